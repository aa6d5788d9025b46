"""A stream for a fitted model: each batch, with the columns that pass through beside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamsketch.errors import InputError, listed, option, warn, worded
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.containers import adapt
from streamsketch.inputs.keep import Keys, after_obs_names, asker, distinct_among, kept_from
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.selection import Patterns
from streamsketch.inputs.sources import Source, is_one_shot
from streamsketch.numerics.arrays import Array
from streamsketch.storage.locations import Location


@dataclass
class Part(Batch):
    """A batch and its ``kept`` columns. ``gaps`` marks a text file's rows of empty cells.

    If it ``is_text``, the kept columns are a text file's cells as written, whatever they hold.
    """

    kept: pa.RecordBatch | None = None
    gaps: Array | None = None
    is_text: bool = False


@dataclass(frozen=True)
class KeepingSource(Source):
    """A source that also reads the columns to ``keep``. ``on_file`` gets each path first."""

    keep: Patterns = ()
    on_file: Callable[[Location], None] = lambda path: None

    def __post_init__(self) -> None:
        if self.keep and self.by == "columns":
            raise InputError(
                option("keep") + worded(" needs a model that reads {by:rows}; drop it")
            )

    def parts(self, source: Any) -> Iterator[Part]:
        return _noticing_none(map(self._part, self.batches(source)), source)

    def of(self, file: Any) -> Iterator[Part]:
        """The parts of one path (which is not read as a glob), piece of a file or open stream."""
        return map(self._part, self._file(file))

    def _file(self, file: Any) -> Iterator[Part]:
        from streamsketch.inputs import files
        from streamsketch.inputs.files.columns import is_written

        is_path = isinstance(file, Location | files.Piece)
        origin = str(file) if is_path or isinstance(file, files.OpenFile) else "standard input"
        if is_path:
            self.on_file(files.locate(file if isinstance(file, Location) else file.path)[0])
        dims = self.feature_dims
        if is_path and self.by == "rows" and (present := files.observation_columns(file, dims)):
            names = after_obs_names(self.keep, present)
            for data, columns in files.read_annotated(file, names, self.needed, dims):
                yield Part(data, origin=origin, kept=pa.record_batch(columns))
            return
        options: dict[str, Any] = {"by": self.by, "missing": self.missing, "keep": self.keep}
        for batch in files.read(file, self.needed, every_row=True, feature_dims=dims, **options):
            data, kept, gaps = files.taken_apart(batch)
            yield Part(data, origin=origin, kept=kept, gaps=gaps, is_text=is_written(batch))

    def _container(self, source: Any) -> Iterator[Batch]:
        container = adapt(source)
        for path in container.files():
            if isinstance(path, str | Path):
                self.on_file(Path(path))
        batches = super()._container(source)
        if self.by != "rows":
            return batches
        if container.is_table and not len(source):
            batches = iter([Batch(source)])  # for the types of its kept columns
        annotations = container.annotations(self.keep)
        return batches if annotations is None else _beside(batches, annotations)

    def _columns(self, names: Sequence[str]) -> list[str]:
        wanted = {*self.needed(names), *distinct_among(self.keep, names)}
        return [name for name in names if name in wanted]

    def _part(self, batch: Batch) -> Part:
        if batch.b is not None:
            raise InputError("a model scores one matrix; of pairs, give (a for a, b in pairs)")
        part = batch if isinstance(batch, Part) else Part(batch.a)
        if isinstance(part.a, NamedMatrix) and (keys := part.a.row_keys) is not None:
            distinct_among(self.keep, keys.schema.names)
            part.kept = keys
        if self.keep and part.kept is None:
            part.kept = kept_from(adapt(part.a).open(), self.keep)
        if self.keep and part.kept is None:
            cure = "give tables, frames or dicts"
            if not isinstance(self.keep, Keys):
                cure = worded(f"{cure}, or drop keep", "drop --keep")
            raise InputError(
                f"{asker(self.keep)} asks for {listed(self.keep)}, but {part.origin or 'a batch'!r}"
                f" has no named columns that can be kept; {cure}"
            )
        return part


def _noticing_none(parts: Iterator[Part], source: Any) -> Iterator[Part]:
    is_empty = True
    for part in parts:
        is_empty = False
        yield part
    if is_empty and is_one_shot(source):
        warn(
            f"this {type(source).__name__} gave no rows. It can be read only once, so if the fit "
            "has used it up, open it again"
        )


def _beside(batches: Iterator[Batch], kept: pa.RecordBatch) -> Iterator[Part]:
    start = 0
    for batch in batches:
        length = (batch.a if hasattr(batch.a, "shape") else batch.a.data).shape[0]
        yield Part(batch.a, kept=kept.slice(start, length))
        start += length
