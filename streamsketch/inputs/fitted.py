"""Reading for a fitted model: its own features, in its own order, from whatever holds them."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs import convert
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import Columns, MapColumn, NamedMatrix, Names
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.selection import Selection, column_of
from streamsketch.inputs.values.foreign import has
from streamsketch.numerics.arrays import is_dense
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
        source = convert.open_batch(X, self._feature_dims(X))
        keys = source.row_keys if isinstance(source, NamedMatrix) else None
        if isinstance(source, NamedMatrix) and keys is not None:
            source = dataclasses.replace(source, names=self._spelled(source.names or ()))
        if not (isinstance(source, NamedMatrix) and self._has_its_coordinates(source)):
            source = source if self._has_its_names(source) else convert.by_name(source)
        block = self._plain.read(dataclasses.replace(self._chosen(source), row_keys=keys))
        if not block.offered:
            return dataclasses.replace(block, sides=(np.empty((0, self.features.width)),))
        block = _aligned(block, block.given[0], self.raw)
        return self._preprocessed(block) if self.reader.steps else block

    def _spelled(self, keys: Names) -> Names:
        """The keys of `Entries` in the model's type: a text file does not tell 7 from "7"."""
        if not keys or type(keys[0]) is type(next(iter(self._homes), keys[0])):
            return keys
        by_text = {str(name): name for name in self._homes}
        return tuple(key if key in self._homes else by_text.get(str(key), key) for key in keys)

    def _preprocessed(self, block: Block) -> Block:
        """The steps see just the features that they saw in the fit."""
        given, data = block.given, block.sides[0]
        named = dataclasses.replace(
            self.raw.as_batch(self.raw), data=data, row_keys=given[0].row_keys
        )
        block = dataclasses.replace(block, given=[named])
        block, (rows,) = self.reader.preprocess(block, Features())
        block = _aligned(block, dataclasses.replace(rows, raw=None), self.features)
        return dataclasses.replace(block, given=given)

    @property
    def raw(self) -> Features:
        """The features that a batch must bring: those before any steps."""
        return self.features.raw or self.features

    def needed(self, names: Sequence[Name]) -> list[Name]:
        """The columns of a table that must be decoded, in its order. It must have them all."""
        wanted = set(self._columns(names, strict=True))
        return [name for name in names if name in wanted]

    def _feature_dims(self, X: Any) -> int | None:
        """Rows that are flat already, as ``inverse_transform`` gives them, are taken as well."""
        if (dims := self.reader.feature_dims) is None or not has(X, "shape"):
            return dims
        return None if len(X.shape) <= 2 and X.shape[-1:] == (self.raw.width,) else dims

    def _has_its_names(self, source: NamedMatrix | Columns) -> bool:
        """Whether the batch is a matrix of just the model's features, in their order."""
        is_plain = isinstance(source, NamedMatrix) and not source.open and self.reader.by == "rows"
        return is_plain and source.names == self.raw.names

    def _has_its_coordinates(self, source: NamedMatrix) -> bool:
        """Whether coordinates line the batch up, and not the names that are made of them."""
        axes = source.feature_axes(self.reader.by)
        return self._selection.takes_all and self.raw.go_by_coordinates(source, axes)

    @cached_property
    def _plain(self) -> Reader:
        return Reader(self.reader.by, missing=self.reader.missing, steps=self.reader.steps)

    @cached_property
    def _selection(self) -> Selection:
        return self.reader.without_targets().selection

    @cached_property
    def _homes(self) -> dict[Hashable, Hashable]:
        """Each feature, and the column that it is in unless one has its very name."""
        names = self.raw.names or range(self.raw.width)
        return {name: column_of(name) for name in names}

    def _columns(self, names: Sequence[Any], strict: bool) -> list[Any]:
        present = set(names)
        if self.raw.names is None and not self._are_places(present, strict):
            return self._selection.split(names, strict)[0]
        homes = (name if name in present else home for name, home in self._homes.items())
        columns = list(dict.fromkeys(homes))
        absent = [name for name in columns if name not in present] if strict else []
        if absent and (maps := self._maps(names)):
            return [name for name in columns if name in present] + maps
        if absent:
            raise InputError(
                f"the batch lacks the known column {listed(absent)}, on which the model was "
                f"fitted; add it. The columns are {listed(names)}"
            )
        return [name for name in columns if name in present]

    def _maps(self, names: Sequence[Any]) -> list[Any]:
        """The map columns in which features may be, if the model was fitted on maps or dicts."""
        if self.raw.maps:
            return list(self.raw.maps) if set(self.raw.maps) <= set(names) else []
        maps = [name for name in names if isinstance(name, MapColumn)] if self.raw.open else []
        return dataclasses.replace(self._selection, features=None).split(maps, strict=False)[0]

    def _are_places(self, present: set[Any], strict: bool) -> bool:
        """Whether these names are the numbers of the columns of a model that has no names."""
        if strict:
            return len(present) >= self.raw.width and self._homes.keys() <= present
        return any(isinstance(name, int | np.integer) for name in present)

    def _chosen(self, source: NamedMatrix | Columns) -> NamedMatrix:
        if isinstance(source, NamedMatrix):
            return source
        if self.reader.by == "columns" and source.strict and not source.vector:
            names = self._selection.split(source.names)[0]  # they are observations
        else:
            names = self._columns(source.names, source.strict)
        side = convert.take(source, names, self._selection)
        if side.maps:  # only now are their keys known
            source = cast(Columns, convert.by_name(side))
            side = side.only([name for name in side.names or () if name in self._homes])
        if side.open:
            self._warn_of_strangers(source, side)
        if self.reader.by == "rows" and self.raw.names not in (None, side.names):
            self._check_lengths(side)
        return side

    def _warn_of_strangers(self, source: Columns, side: NamedMatrix) -> None:
        """``side`` is what is left of the source's dicts, once the unknown keys are dropped."""
        if source.sizes is None or side.data.shape[1] == len(source.names):
            return
        data = side.data
        is_blank = not data.shape[1] if is_dense(data) else np.diff(data.indptr) == 0
        if (is_blank & (source.sizes() > 0)).any():
            warn(
                "an observation shares no key with the model, and so is scored as a row of zeros; "
                f"the model's keys are {listed(self._homes, 3)}, so check their spelling and type"
            )

    def _check_lengths(self, side: NamedMatrix) -> None:
        if longer := [name for name in side.names or () if name not in self._homes]:
            raise InputError(
                f"column {column_of(longer[0])!r} holds lists, or longer ones than the model was "
                f"fitted on: it has no feature {listed(longer)}; cut them to length"
            )


def _aligned(block: Block, given: NamedMatrix, features: Features) -> Block:
    data = features.align(given).apply(block.sides[0])
    if data.shape[1] > features.width:
        data = data[:, : features.width]
        return dataclasses.replace(block, sides=(data,), squares=(row_squares(data),))
    return dataclasses.replace(block, sides=(data,))
