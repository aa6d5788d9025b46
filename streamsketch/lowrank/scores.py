"""The coordinates of observations: of one batch, or of a whole stream as Arrow batches."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.checks import settings
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, SketchError, listed
from streamsketch.inputs.block import Block
from streamsketch.inputs.fitted import FittedReader
from streamsketch.inputs.parts import KeepingSource, Part
from streamsketch.inputs.selection import Patterns
from streamsketch.numerics.arrays import Array, is_dense
from streamsketch.numerics.rows import Rows
from streamsketch.storage import tables
from streamsketch.storage.atomic import identity

_CACHED_ENTRIES = 2**17
_MILD_MEAN = 1e3  # in spreads; taking it off the scores then costs at most three digits


@dataclass(frozen=True)
class Scorer:
    """Scores are (x - ``mean``) @ ``directions``.T, after the columns in ``keep``.

    ``spreads`` are the standard deviations of the scores.
    """

    fitted: FittedReader
    mean: Array
    directions: Array
    spreads: Array
    keep: Patterns = ()

    def keeping(self, keep: Any) -> Scorer:
        if keep is None or (isinstance(keep, list | tuple | set) and not keep):
            return self
        keep, fitted = settings.patterns("keep", keep), self.fitted
        check_collisions(keep, len(self.names))
        if fitted.features.names is None:  # then every column but the kept ones is a feature
            chosen = fitted.reader.selection
            chosen = dataclasses.replace(chosen, exclude=(*(chosen.exclude or ()), *keep))
            reader = dataclasses.replace(fitted.reader, selection=chosen)
            fitted = FittedReader(reader, fitted.features)
        return dataclasses.replace(self, fitted=fitted, keep=keep)

    @cached_property
    def names(self) -> list[str]:
        return score_names(len(self.directions))

    def of_block(self, block: Block) -> Array:
        """A row for each component, and a column for each observation: NaN if it was skipped."""
        found = self._dots(block.sides[0]) if len(block) else np.empty((len(self.directions), 0))
        if len(block) == block.offered:
            return found
        out = np.full((len(self.directions), block.offered), np.nan)
        out[:, block.index] = found
        return out

    def source(self, on_file: Callable[[Path], None] = lambda path: None) -> KeepingSource:
        reader = self.fitted.reader
        return KeepingSource(
            reader.by, self.fitted.needed, reader.missing, keep=self.keep, on_file=on_file
        )

    def batches(self, parts: Iterable[Part]) -> Iterator[pa.RecordBatch]:
        """A batch for each part. The types of kept columns may differ from one to the next."""
        origin, start = None, 0
        for part in parts:
            if part.origin != origin:
                origin, start = part.origin, 0
            try:
                batch = self._batch(part)
            except InputError as error:
                places = [repr(origin)] if origin else []
                places += [f"the batch that starts at observation {start:,}"] if start else []
                raise InputError(f"in {', '.join(places)}: {error}" if places else error) from None
            start += batch.num_rows
            yield batch

    def in_one_schema(self, batches: Iterable[pa.RecordBatch]) -> tables.Stream:
        kept = [(str(name), pa.null()) for name in self.keep]
        empty = pa.schema([*kept, *((name, pa.float64()) for name in self.names)])
        return tables.in_one_schema(batches, empty)

    def reader(self, source: Any, progress: bool) -> pa.RecordBatchReader:
        batches = _shown(self.batches(self.source().parts(source)), progress)
        return pa.RecordBatchReader.from_batches(*self.in_one_schema(batches))

    def write(self, source: Any, path: str | os.PathLike[str], progress: bool) -> None:
        target = Path(os.path.expanduser(path))
        check_output(target, self.keep)
        real = Path(os.path.realpath(target))
        taken = set(map(identity, (real, *real.parents)))

        def check_input(file: Path) -> None:
            if identity(file) in taken:
                raise SketchError(
                    f"{str(target)!r} is an input, or lies in one, and would be overwritten; "
                    "give another path"
                )

        self.write_batches(self.batches(self.source(check_input).parts(source)), target, progress)

    def write_batches(
        self,
        batches: Iterable[pa.RecordBatch],
        path: Path,
        progress: bool,
        total: int | None = None,
    ) -> None:
        with progress_bar(progress, "rows", total) as advance:
            tables.write(*self.in_one_schema(_counted(batches, advance)), path, self.names)

    def _batch(self, part: Part) -> pa.RecordBatch:
        data = part.a if part.gaps is None else part.a.filter(~part.gaps)
        block = self.fitted.read(data)
        values, rows, length = self.of_block(block), block.index, block.offered
        if part.gaps is not None:
            places, length = np.flatnonzero(~part.gaps), len(part.gaps)
            found, values, rows = values, np.full((len(values), length), np.nan), places[rows]
            values[:, places] = found
        valid = None
        if len(rows) < length:
            marks = np.zeros(length, bool)
            marks[rows] = True
            valid = pa.py_buffer(np.packbits(marks, bitorder="little"))
        columns = [
            pa.Array.from_buffers(pa.float64(), length, [valid, pa.py_buffer(row)])
            for row in np.ascontiguousarray(values)
        ]
        if part.kept is None:
            return pa.RecordBatch.from_arrays(columns, schema=self._schema)
        check_collisions(part.kept.schema.names, len(self.names))
        if part.kept.num_rows != length:
            raise InputError("the kept columns do not have a value for each row; give a table")
        schema = pa.schema([*part.kept.schema, *self._schema])
        return pa.RecordBatch.from_arrays([*part.kept.columns, *columns], schema=schema)

    @cached_property
    def _schema(self) -> pa.Schema:
        return pa.schema((name, pa.float64()) for name in self.names)

    @cached_property
    def _would_cancel(self) -> bool:
        return bool((abs(self.directions) @ abs(self.mean) > _MILD_MEAN * self.spreads).any())

    def _dots(self, data: Any) -> Array:
        if not is_dense(data) or (data.dtype == np.float64 and not self._would_cancel):
            return Rows(data, offset=self.mean).dots(self.directions)
        # Rows are centered, and widened to float64, in runs that stay in the cache.
        out = np.empty((len(self.directions), len(data)))
        step = max(_CACHED_ENTRIES // max(data.shape[1], 1), 256)
        for start in range(0, len(data), step):
            run = slice(start, start + step)
            np.matmul(self.directions, (data[run] - self.mean).T, out=out[:, run])
        return out


def score_names(rank: int) -> list[str]:
    return [f"component_{k}" for k in range(rank)]


def check_collisions(kept: Iterable[Any], rank: int) -> None:
    kept = [name for name in kept if str(name).startswith("component_")]
    if kept and (both := sorted(set(kept).intersection(score_names(rank)))):
        raise InputError(
            f"the kept column {listed(both)} has the name of a score; rename it, or do not keep it"
        )


def check_output(path: Path, keep: Any) -> None:
    if (suffix := path.suffix.lower()) not in tables.SUFFIXES:
        raise SketchError(f"{str(path)!r} must end in one of {listed(tables.SUFFIXES)}")
    if keep and suffix == ".npy":
        raise SketchError(
            "a .npy file holds only the scores; to keep columns, write .parquet, .arrow or .csv"
        )


def _shown(batches: Iterable[pa.RecordBatch], progress: bool) -> Iterator[pa.RecordBatch]:
    with progress_bar(progress, "rows") as advance:
        yield from _counted(batches, advance)


def _counted(
    batches: Iterable[pa.RecordBatch], advance: Callable[[int], None]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        advance(batch.num_rows)
        yield batch
