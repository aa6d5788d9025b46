"""Read a batch for a fitted model: just the model's features, in the model's order."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs import convert
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Features
from streamsketch.inputs.gap_columns import as_lists, untyped_lists, with_gaps
from streamsketch.inputs.named import Columns, MapColumn, NamedMatrix, Names
from streamsketch.inputs.reader import UNOBSERVED, Reader
from streamsketch.inputs.selection import Name, Selection, column_of
from streamsketch.inputs.values.foreign import has
from streamsketch.numerics.arrays import Array, is_dense, observed
from streamsketch.numerics.rows import row_squares


@dataclass(frozen=True)
class FittedReader:
    """Reads batches for a model that ``reader`` fitted on ``features``.

    Columns that the model does not use are not even converted. A table must have the others, unless
    the model fills gaps. An absent key of a dict is zero, and a batch without names must have the
    model's width.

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
            source = dataclasses.replace(source, names=self._retyped(source.names or ()))
        if not (isinstance(source, NamedMatrix) and self._has_its_coordinates(source)):
            source = source if self._has_its_names(source) else convert.by_name(source)
        block = self._plain.read(dataclasses.replace(self._chosen(source), row_keys=keys))
        if not block.offered:
            return dataclasses.replace(block, sides=(np.empty((0, self.features.width)),))
        block = _aligned(block, block.given[0], self.raw)
        return self._preprocessed(block) if self.reader.steps else block

    def held(self, block: Block) -> Array:
        """The places among the `raw` features in which a block from `read` was given a value."""
        given = block.given[0]
        cells = observed(given.data)
        if is_dense(given.data) and not given.open and self.reader.missing != UNOBSERVED:
            cells.eliminate_zeros()
        places = self.raw.align(given).apply(cells).indices
        return np.asarray(places[places < self.raw.width])

    def _retyped(self, keys: Names) -> Names:
        """Give the keys of `Entries` the model's types, since text files do not tell 7 from "7"."""
        if not keys or type(keys[0]) is type(next(iter(self._origin), keys[0])):
            return keys
        by_text = {str(name): name for name in self._origin}
        return tuple(key if key in self._origin else by_text.get(str(key), key) for key in keys)

    def _preprocessed(self, block: Block) -> Block:
        """Apply the steps, to the same features that they saw in the fit."""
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
        """The model's ``feature_dims``, or None for flat rows, as ``inverse_transform`` gives."""
        if (dims := self.reader.feature_dims) is None or not has(X, "shape"):
            return dims
        return None if len(X.shape) <= 2 and X.shape[-1:] == (self.raw.width,) else dims

    def _has_its_names(self, source: NamedMatrix | Columns) -> bool:
        """Whether the batch is a matrix of just the model's features, in their order."""
        is_plain = isinstance(source, NamedMatrix) and not source.open and self.reader.by == "rows"
        return is_plain and source.names == self.raw.names

    def _has_its_coordinates(self, source: NamedMatrix) -> bool:
        """Whether the batch lines up by its coordinates, and not by its column names."""
        axes = source.feature_axes(self.reader.by)
        return self._selection.takes_all and self.raw.match(source, axes, "the batch") is not None

    @cached_property
    def _plain(self) -> Reader:
        return Reader(self.reader.by, missing=self.reader.missing, steps=self.reader.steps)

    @cached_property
    def _selection(self) -> Selection:
        return self.reader.without_targets().selection

    @cached_property
    def _origin(self) -> dict[Hashable, Hashable]:
        """For each feature, the list column that it would come from, or else its own name."""
        names = self.raw.names or range(self.raw.width)
        return {name: column_of(name) for name in names}

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        """Each feature, and each list column that features come from, with its first place."""
        pairs = reversed(list(enumerate(self._origin.items())))
        return {name: place for place, names in pairs for name in names}

    def _columns(self, names: Sequence[Any], strict: bool) -> list[Any]:
        present = set(names)
        if not strict and self.raw.names is not None:  # a few keys must not cost a pass over all
            wanted = [name for name in present if name in self._places]
            return sorted(wanted, key=self._places.__getitem__)
        if self.raw.names is None and not self._are_positions(present, strict):
            return self._selection.split(names, strict)[0]
        origins = (name if name in present else column for name, column in self._origin.items())
        columns = list(dict.fromkeys(origins))
        absent = [name for name in columns if name not in present] if strict else []
        if absent and (maps := self._maps(names)):
            return [name for name in columns if name in present] + maps
        if absent and not (self._fills and len(absent) < len(columns)):
            raise InputError(
                f"the batch lacks the known column {listed(absent)}, on which the model was fitted",
                f"add it. The columns are {listed(names)}",
            )
        return [name for name in columns if name in present]

    def _maps(self, names: Sequence[Any]) -> list[Any]:
        """The map columns in which features may be, if the model was fitted on maps or dicts."""
        if self.raw.maps:
            return list(self.raw.maps) if set(self.raw.maps) <= set(names) else []
        maps = [name for name in names if isinstance(name, MapColumn)] if self.raw.open else []
        return dataclasses.replace(self._selection, features=None).split(maps, strict=False)[0]

    def _are_positions(self, present: set[Any], strict: bool) -> bool:
        """Whether these names are column positions, as a model without names needs."""
        if strict:
            return len(present) >= self.raw.width and self._origin.keys() <= present
        return any(isinstance(name, int | np.integer) for name in present)

    def _chosen(self, source: NamedMatrix | Columns) -> NamedMatrix:
        if isinstance(source, NamedMatrix):
            return source
        if self.reader.by == "columns" and source.strict and not source.vector:
            names = self._selection.split(source.names)[0]  # the columns are observations
        else:
            names = self._columns(source.names, source.strict)
        side = convert.take(source, names, self._selection)
        if side.maps:  # a map's keys are known only once it is converted
            source = cast(Columns, convert.by_name(side))
            side = side.only([name for name in side.names or () if name in self._origin])
        if side.open:
            self._warn_of_no_known_key(source, side)
        if self.reader.by == "rows" and self.raw.names not in (None, side.names):
            if columns := untyped_lists(side, known := self.raw.names):
                side = as_lists(side, columns, known, np.nan)
            self._check_lengths(side)
            side = self._with_absent(side) if self._fills and not side.open else side
        return side

    @property
    def _fills(self) -> bool:
        takes_gaps = self.reader.steps.fills or self.reader.missing == UNOBSERVED
        return takes_gaps and self.reader.by == "rows" and self.raw.names is not None

    def _with_absent(self, side: NamedMatrix) -> NamedMatrix:
        """The table with a gap in every row for each feature whose whole column it lacks."""
        present = {*(side.names or ()), *map(column_of, side.names or ())}
        absent = [
            name for name, column in self._origin.items() if present.isdisjoint((name, column))
        ]
        if absent:
            columns = dict.fromkeys(map(column_of, absent))
            outcome = "its mean is used" if self.reader.steps.fills else "it counts as unobserved"
            warn(
                f"the batch lacks the known column {listed(columns)}, so {outcome}",
                "check the spelling of the columns",
            )
        return with_gaps(side, absent)

    def _warn_of_no_known_key(self, source: Columns, side: NamedMatrix) -> None:
        """Warn if a dict had only unknown keys. ``side`` holds the values of the known ones."""
        if source.sizes is None or side.data.shape[1] == len(source.names):
            return
        data = side.data
        is_blank = not data.shape[1] if is_dense(data) else np.diff(data.indptr) == 0
        if (is_blank & (source.sizes() > 0)).any():
            kind = "gaps" if self.reader.missing == UNOBSERVED else "zeros"
            warn(
                f"an observation shares no key with the model, and so is scored as a row of {kind}",
                f"the model's keys are {listed(self._origin, 3)}, so check their spelling and type",
            )

    def _check_lengths(self, side: NamedMatrix) -> None:
        if longer := [name for name in side.names or () if name not in self._origin]:
            raise InputError(
                f"column {column_of(longer[0])!r} holds lists, or longer ones than the model was "
                f"fitted on: it has no feature {listed(longer)}",
                "give one number in each cell, as in the fit"
                if column_of(longer[0]) in self._origin
                else "cut them to length",
            )


def _aligned(block: Block, given: NamedMatrix, features: Features) -> Block:
    data = features.align(given).apply(block.sides[0])
    if data.shape[1] > features.width:
        data = data[:, : features.width]
        return dataclasses.replace(block, sides=(data,), squares=(row_squares(data),))
    return dataclasses.replace(block, sides=(data,))
