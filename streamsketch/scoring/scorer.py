"""The coordinates of observations: of one batch, or of a whole stream as Arrow batches."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pyarrow as pa

from streamsketch.checks import gaps, settings
from streamsketch.errors import InputError, Phrase, SketchError, listed, warn
from streamsketch.inputs.block import Block
from streamsketch.inputs.fitted import FittedReader
from streamsketch.inputs.selection import Patterns
from streamsketch.inputs.sources import KeepingSource, Part
from streamsketch.inputs.steps.filling import Filling
from streamsketch.io.locations import Location
from streamsketch.numerics.arrays import Array
from streamsketch.scoring.projection import Projector
from streamsketch.storage import tables

TypeName = Literal["float64", "float32", "float16"]
ScoreType: TypeAlias = "TypeName | type[float | np.floating] | np.dtype[Any] | pa.DataType | None"


@dataclass(frozen=True)
class Style:
    """The scale, type and columns of scores. `ComponentModel.scores` describes the options."""

    whiten: bool = False
    normalize: bool = False
    dtype: TypeName = "float64"
    as_list: str | None = None
    residual: bool = False

    @classmethod
    def checked(
        cls, whiten: Any, normalize: Any, dtype: Any, as_list: Any = None, residual: Any = False
    ) -> Style:
        if as_list is not None and not (isinstance(as_list, str) and as_list):
            raise SketchError(f'as_list must be the name of a column, such as "v", not {as_list!r}')
        if (residual := settings.flag("residual", residual)) and as_list == "residual":
            raise SketchError('the list and the residual cannot both be named "residual"')
        flags = settings.flag("whiten", whiten), settings.flag("normalize", normalize)
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            is_arrow = isinstance(dtype, pa.DataType)
            dtype = np.dtype(dtype.to_pandas_dtype() if is_arrow else dtype).name
        return cls(*flags, settings.choice("dtype", dtype, get_args(TypeName)), as_list, residual)

    def of(self, model: Projector, block: Block) -> Array:
        """The model's scores of these rows: a row for each score, and then any residuals."""
        if not len(block):
            return np.empty((len(model.names) + self.residual, 0), self.dtype)
        scores = model.scores(block, single=self.dtype == "float32" and not self.residual)
        residuals = [model.residuals(block, scores)] if self.residual else []
        if self.whiten:
            scores /= model.divisors[:, None]
        if self.normalize:
            lengths = np.sqrt(np.einsum("ki,ki->i", scores, scores, dtype=np.float64))
            scores /= np.where(lengths > 0, lengths, 1.0)
        scores = np.vstack([scores, *residuals]) if residuals else scores
        if self.dtype == "float64":
            return scores
        with np.errstate(over="ignore"):
            narrow = scores.astype(self.dtype, copy=False)
        if np.isinf(narrow).any():
            cause = f"a score is too large for {self.dtype}"
            raise InputError(cause, Phrase("use a wider {dtype!s}", "wider scores"))
        return narrow

    def schema(self, names: list[str]) -> pa.Schema:
        """The Arrow schema of the scores of the components with these names."""
        kind = pa.type_for_alias(self.dtype)
        fields = [(name, kind) for name in names]
        if self.as_list is not None:
            fields = [(self.as_list, pa.list_(kind, len(names)))]
        return pa.schema(fields + [("residual", kind)] * self.residual)

    def columns(self, scores: Array, valid: pa.Buffer | None) -> list[pa.Array]:
        """The scores as Arrow arrays. ``valid`` is the bitmap of the rows that are not null."""
        kind, length = pa.type_for_alias(self.dtype), scores.shape[1]
        joined = 0 if self.as_list is None else len(scores) - self.residual
        rows = np.ascontiguousarray(scores[joined:])
        columns = [pa.Array.from_buffers(kind, length, [valid, pa.py_buffer(row)]) for row in rows]
        if not joined:
            return columns
        flat, kind = pa.array(scores[:joined].T.ravel(), kind), pa.list_(kind, joined)
        return [pa.Array.from_buffers(kind, length, [valid], children=[flat]), *columns]


@dataclass(frozen=True)
class Scorer:
    """Reads observations, and has the ``model`` score them. It is small enough to send to workers.

    The columns that ``keep`` names are copied from the source, and come before the scores.
    """

    fitted: FittedReader
    model: Projector
    keep: Patterns = ()
    style: Style = Style()

    def styled(self, style: Style) -> Scorer:
        return self if style == self.style else dataclasses.replace(self, style=style)

    def keeping(self, keep: Any) -> Scorer:
        if keep is None or (isinstance(keep, list | tuple | set) and not keep):
            return self
        keep, fitted = settings.patterns("keep", keep), self.fitted
        check_collisions(keep, self.schema)
        if fitted.raw.names is None:  # then every column but the kept ones is a feature
            chosen = fitted.reader.selection
            chosen = dataclasses.replace(chosen, exclude=(*(chosen.exclude or ()), *keep))
            reader = dataclasses.replace(fitted.reader, selection=chosen)
            fitted = FittedReader(reader, fitted.features)
        return dataclasses.replace(self, fitted=fitted, keep=keep)

    def read(self, X: Any) -> Block:
        with gaps.advice(self.model.is_centered, again=True):
            block = self.fitted.read(X)
        self.warn_of_filling(Filling.of(block))
        return block

    def warn_of_filling(self, filling: Filling) -> None:
        filling.warn(self.fitted.features.width, "the scored data")

    def of_block(self, block: Block, style: Style | None = None) -> Array:
        """The scores, a row for each component. A skipped observation's column is NaN."""
        found = (style or self.style).of(self.model, block)
        if len(block) == block.offered:
            return found
        out = np.full((len(found), block.offered), np.nan, found.dtype)
        out[:, block.index] = found
        return out

    def source(self, on_file: Callable[[Location], None] = lambda path: None) -> KeepingSource:
        reader = self.fitted.reader
        return KeepingSource(
            reader.by,
            self.fitted.needed,
            reader.missing_in_files,
            feature_dims=reader.feature_dims,
            keep=self.keep,
            on_file=on_file,
            by_name=self.fitted.raw.names is not None,
        )

    def batches(
        self, parts: Iterable[Part], on_end: Callable[[Filling], None] | None = None
    ) -> Iterator[pa.RecordBatch]:
        """A batch for each part. The types of kept columns may differ from one to the next.

        ``on_end`` takes the place of `warn_of_filling`, for parts that are not the whole source.
        """
        origin, start, has_warned, filling = None, 0, False, Filling()
        with gaps.advice(self.model.is_centered, again=True):
            for part in parts:
                if part.origin != origin:
                    if part.kept is None and not has_warned:
                        has_warned = warn_of_order([origin or "", part.origin or ""])
                    origin, start = part.origin, 0
                try:
                    batch, own = self._batch(part)
                except InputError as error:
                    raise error.in_batch(origin, start) from None
                start, filling = start + batch.num_rows, filling + own
                yield batch
        (on_end or self.warn_of_filling)(filling)

    def in_one_schema(
        self, batches: Iterable[pa.RecordBatch], at_hand: bool
    ) -> tables.SchemaAndBatches:
        """Only a source that is all ``at_hand`` is read ahead, since a live one would stall."""
        kept = [(str(name), pa.null()) for name in self.keep]
        empty = pa.schema([*kept, *self.schema])
        return tables.in_one_schema(batches, empty, look_ahead=at_hand and bool(kept))

    def _batch(self, part: Part) -> tuple[pa.RecordBatch, Filling]:
        data = part.a if part.gaps is None else part.a.filter(~part.gaps)
        block = self.fitted.read(data)
        values, rows, length = self.of_block(block), block.index, block.offered
        if part.gaps is not None:
            places, length = np.flatnonzero(~part.gaps), len(part.gaps)
            found, rows = values, places[rows]
            values = np.full((len(found), length), np.nan, found.dtype)
            values[:, places] = found
        valid = None
        if len(rows) < length:
            marks = np.zeros(length, bool)
            marks[rows] = True
            valid = pa.py_buffer(np.packbits(marks, bitorder="little"))
        columns = self.style.columns(values, valid)
        if part.kept is None:
            return pa.RecordBatch.from_arrays(columns, schema=self.schema), Filling.of(block)
        check_collisions(part.kept.schema.names, self.schema)
        if part.kept.num_rows != length:
            raise InputError("the kept columns do not have a value for each row", "give a table")
        schema = pa.schema([*part.kept.schema, *self.schema])
        columns = [*part.kept.columns, *columns]
        return pa.RecordBatch.from_arrays(columns, schema=schema), Filling.of(block)

    @cached_property
    def schema(self) -> pa.Schema:
        """The schema of the scores, without the kept columns."""
        return self.style.schema(self.model.names)


def warn_of_order(files: Iterable[str]) -> bool:
    """Warn if files that differ only in their numbers come in text order, as 10 before 2."""
    for names in itertools.pairwise(files):
        first, second = (re.split("([0-9]+)", name) for name in names)
        falls = list(map(int, first[1::2])) > list(map(int, second[1::2]))
        if falls and first[::2] == second[::2] and names[0] < names[1]:
            warn(
                f"{names[0]!r} is read before {names[1]!r}, and the scores, which have no ids, "
                "come in that order",
                "list the files in the right order",
                "pad their numbers",
            )
            return True
    return False


def check_collisions(kept: Iterable[Any], scores: pa.Schema) -> None:
    if both := sorted(set(scores.names).intersection(kept)):
        cause = f"the kept column {listed(both)} has the name of a score"
        raise InputError(cause, "rename it", "do not keep it")
