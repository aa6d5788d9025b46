"""Reading for a fitted model: its own features, in its own order, from whatever holds them."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from streamsketch.errors import InputError, listed
from streamsketch.inputs import convert
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.selection import Selection, column_of
from streamsketch.numerics.rows import row_squares

Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True)
class FittedReader:
    """Reads batches for a model that ``reader`` fitted on ``features``.

    Columns that the model does not use are not even converted. A table must have the others, an
    absent key of a dict is zero, and a batch without names must have the model's width.

    >>> fitted = FittedReader(Reader(), Features(2, ["b", "a"]))
    >>> fitted.read({"a": 1, "b": 2, "note": "text"}).sides[0].tolist()
    [[2.0, 1.0]]
    >>> fitted.needed(["id", "a", "b"])
    ['a', 'b']
    """

    reader: Reader
    features: Features

    def read(self, X: Any) -> Block:
        """A block whose one side has just the model's features, in its order."""
        source = convert.by_name(convert.open_batch(X))
        block = Reader(self.reader.by, missing=self.reader.missing).read(self._chosen(source))
        width = self.features.width
        if not block.offered:
            return dataclasses.replace(block, sides=(np.empty((0, width)),))
        data = self.features.align(block.given[0]).apply(block.sides[0])
        if data.shape[1] > width:
            data = data[:, :width]
            return dataclasses.replace(block, sides=(data,), squares=(row_squares(data),))
        return dataclasses.replace(block, sides=(data,))

    def needed(self, names: Sequence[Name]) -> list[Name]:
        """The columns of a table that must be decoded, in its order. It must have them all."""
        wanted = set(self._columns(names, strict=True))
        return [name for name in names if name in wanted]

    @cached_property
    def _selection(self) -> Selection:
        return self.reader.without_targets().selection

    @cached_property
    def _homes(self) -> dict[Hashable, Hashable]:
        """Each feature, and the column that it is in unless one has its very name."""
        names = self.features.names or range(self.features.width)
        return {name: column_of(name) for name in names}

    def _columns(self, names: Sequence[Any], strict: bool) -> list[Any]:
        present = set(names)
        if self.features.names is None and not self._are_places(present, strict):
            return self._selection.split(names, strict)[0]
        homes = (name if name in present else home for name, home in self._homes.items())
        columns = list(dict.fromkeys(homes))
        if strict and (absent := [name for name in columns if name not in present]):
            raise InputError(
                f"the batch lacks the known column {listed(absent)}, on which the model was "
                f"fitted; add it. The columns are {listed(names)}"
            )
        return [name for name in columns if name in present]

    def _are_places(self, present: set[Any], strict: bool) -> bool:
        """Whether these names are the numbers of the columns of a model that has no names."""
        if strict:
            return len(present) >= self.features.width and self._homes.keys() <= present
        return any(isinstance(name, int | np.integer) for name in present)

    def _chosen(self, source: NamedMatrix | Columns) -> NamedMatrix:
        if isinstance(source, NamedMatrix):
            return source
        if self.reader.by == "columns" and source.strict and not source.vector:
            names = self._selection.split(source.names)[0]  # they are observations
        else:
            names = self._columns(source.names, source.strict)
        side = convert.take(source, names, self._selection)
        if self.reader.by == "rows" and self.features.names not in (None, side.names):
            self._check_lengths(side)
        return side

    def _check_lengths(self, side: NamedMatrix) -> None:
        if longer := [name for name in side.names or () if name not in self._homes]:
            raise InputError(
                f"column {column_of(longer[0])!r} holds lists, or longer ones than the model was "
                f"fitted on: it has no feature {listed(longer)}; cut them to length"
            )
