"""A stream for a fitted model: each batch, with the columns that pass through beside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, listed
from streamsketch.inputs import frames, scans
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.keep import OBS_NAMES, kept_among
from streamsketch.inputs.kinds import Kind, kind_of
from streamsketch.inputs.named import check_distinct
from streamsketch.inputs.selection import Patterns, unmatched
from streamsketch.inputs.sources import Source
from streamsketch.numerics.arrays import Array


@dataclass
class Part(Batch):
    """``gaps`` marks the rows of a text file that have only empty cells, and are no data."""

    kept: pa.RecordBatch | None = None
    gaps: Array | None = None


@dataclass(frozen=True)
class KeepingSource(Source):
    """``on_file`` is told of each file, or thing that is stored in one, before it is read."""

    keep: Patterns = ()
    on_file: Callable[[Path], None] = lambda path: None

    def __post_init__(self) -> None:
        if self.keep and self.by == "columns":
            raise InputError('keep needs a model that reads by="rows"; drop it')

    def parts(self, source: Any) -> Iterator[Part]:
        return map(self._part, self.batches(source))

    def of(self, file: Any) -> Iterator[Part]:
        """Those of one path, which is taken as it is, a piece of a file, or an open stream."""
        return map(self._part, self._file(file))

    def _file(self, file: Any) -> Iterator[Part]:
        from streamsketch.inputs import files

        is_path = isinstance(file, Path | files.Piece)
        origin = str(file) if is_path else "standard input"
        if is_path:
            self.on_file(files.locate(file if isinstance(file, Path) else file.path)[0])
        if is_path and self.by == "rows" and (present := files.observation_columns(file)):
            names = self._annotations(present)
            for data, columns in files.read_annotated(file, names, self.needed):
                yield Part(data, origin=origin, kept=pa.record_batch(columns))
            return
        options: dict[str, Any] = {"by": self.by, "missing": self.missing, "keep": self.keep}
        for batch in files.read(file, self.needed, every_row=True, **options):
            data, kept, gaps = files.taken_apart(batch)
            yield Part(data, origin=origin, kept=kept, gaps=gaps)

    def _files(self, source: Any) -> Iterator[Batch]:
        from streamsketch.inputs import files

        for file in [source] if isinstance(source, files.Piece) else files.expand(source):
            yield from self._file(file)

    def _container(self, source: Any) -> Iterator[Batch]:
        for path in _stored_in(source):
            self.on_file(path)
        batches = super()._container(source)
        if kind_of(source) in (Kind.TABLE, Kind.FRAME) and self.by == "rows" and not len(source):
            batches = iter([Batch(source)])  # for the types of its kept columns
        if kind_of(source) is Kind.ANNOTATED and self.by == "rows":
            names = self._annotations([OBS_NAMES, *source.obs.columns])
            return _beside(batches, _of_frame(source.obs.rename_axis(OBS_NAMES), names))
        if kind_of(source) is Kind.FRAME and self.keep:  # whole, so that its types are settled
            frame = frames.as_pandas(source)
            labels = [n for n in frame.index.names if n is not None and n not in frame.columns]
            return _beside(batches, _of_frame(frame, self._chosen([*labels, *frame.columns])))
        return batches

    def _scan(self, source: Any) -> Iterator[Batch]:
        def needed(names: Sequence[str]) -> list[str]:
            wanted = {*self.needed(names), *self._chosen(names)}
            return [name for name in names if name in wanted]

        return Source(self.by, needed, self.missing)._scan(source)

    def _part(self, batch: Batch) -> Part:
        if batch.b is not None:
            raise InputError("a model scores one matrix; of pairs, give (a for a, b in pairs)")
        part = batch if isinstance(batch, Part) else Part(batch.a)
        if self.keep and part.kept is None:
            part.kept = self._kept(part.a)
        if self.keep and part.kept is None:
            raise InputError(
                f"keep asks for {listed(self.keep)}, but {part.origin or 'a batch'!r} has no named "
                "columns that can be kept; give tables, frames or dicts, or drop keep"
            )
        return part

    def _kept(self, batch: Any) -> pa.RecordBatch | None:
        if kind_of(batch) is Kind.ARROW:
            batch = scans.as_arrow(batch)
            if pa.types.is_struct(getattr(batch, "type", pa.null())):
                batch = pa.table(batch.flatten(), [field.name for field in batch.type])
        match kind_of(batch):
            case Kind.TABLE:
                table = pa.table(batch).select(self._chosen(batch.schema.names))
                return _in_one_batch(table.replace_schema_metadata(None))
            case Kind.FRAME:
                return _of_frame(batch, self._chosen(list(batch.columns)))
            case Kind.MAPPING:
                return self._of_dicts([batch])
            case Kind.SERIES if frames.is_text(batch.index.tolist()):
                return self._of_dicts([batch.to_dict()])
            case Kind.SEQUENCE | Kind.SERIES if all(isinstance(row, Mapping) for row in batch):
                return self._of_dicts(list(batch))
            case Kind.ARRAY if names := getattr(getattr(batch, "dtype", None), "names", None):
                fields = {name: np.asarray(batch[name]) for name in self._chosen(names)}
                return _of_columns({n: v if v.ndim == 1 else list(v) for n, v in fields.items()})
        return None

    def _of_dicts(self, rows: list[Any]) -> pa.RecordBatch:
        """A key that a dict lacks is null."""
        keys = list(dict.fromkeys(key for row in rows for key in row))
        names = self._chosen(keys + unmatched(self.keep, keys))
        return _of_columns({name: [row.get(name) for row in rows] for name in names})

    def _annotations(self, present: list[str]) -> list[str]:
        return list(dict.fromkeys([OBS_NAMES, *self._chosen(present)]))

    def _chosen(self, names: Sequence[Any]) -> list[Any]:
        chosen = kept_among(self.keep, names)
        check_distinct([name for name in names if name in chosen])
        return chosen


def _beside(batches: Iterator[Batch], kept: pa.RecordBatch) -> Iterator[Part]:
    start = 0
    for batch in batches:
        length = (batch.a if hasattr(batch.a, "shape") else batch.a.data).shape[0]
        yield Part(batch.a, kept=kept.slice(start, length))
        start += length


def _of_frame(frame: Any, names: list[Any]) -> pa.RecordBatch:
    return _of_columns(
        {n: frame[n] if n in frame.columns else frame.index.get_level_values(n) for n in names}
    )


def _of_columns(columns: Mapping[Any, Any]) -> pa.RecordBatch:
    arrays = []
    for name, values in columns.items():
        try:
            arrays.append(pa.array(values))
        except (pa.ArrowException, OverflowError, TypeError) as error:
            raise InputError(
                f"the column {name!r} cannot be kept ({str(error)[:160]!r}); give it one type"
            ) from None
    return _in_one_batch(pa.table(arrays, list(map(str, columns))))


def _in_one_batch(table: pa.Table) -> pa.RecordBatch:
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    return pa.RecordBatch.from_arrays(columns, schema=table.schema)


def _stored_in(source: Any) -> list[Path]:
    """The files behind a memory map, an HDF5 dataset, a backed AnnData or an Arrow dataset."""
    if kind_of(source) not in (Kind.ARRAY, Kind.ANNOTATED, Kind.SCAN):
        return []
    if kind_of(source) is Kind.SCAN:
        names = source.files if hasattr(type(source), "files") else []
    else:
        names = [getattr(each, "filename", 0) for each in (source, getattr(source, "file", None))]
    return [Path(name) for name in names if isinstance(name, str | Path)]
