"""The features that a sketch knows, and how a batch or another shard lines up with them."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError, Phrase, listed, warn
from streamsketch.inputs import coordinates
from streamsketch.inputs.identity import name_ids, plain_name
from streamsketch.inputs.named import Axes, NamedMatrix, Names
from streamsketch.inputs.selection import column_of
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Matrix, is_dense, place, widened
from streamsketch.numerics.randomness import counters
from streamsketch.storage.trees import Tree, from_names, require, to_names


@dataclass(frozen=True)
class Alignment:
    """Where a batch's columns go (``None``: they are in place), and the names that it adds."""

    width: int
    positions: Array | None = None
    added: Names = ()
    opens: bool = False
    labels: Names | None = None
    axes: Axes | None = None
    empty: Array | None = None
    maps: Names = ()
    raw: Alignment | None = None
    null_lists: bool = False

    @property
    def moves(self) -> bool:
        """Whether any column changes its place."""
        places = self.positions
        return places is not None and bool((places != np.arange(len(places))).any())

    def apply(self, data: Matrix) -> Matrix:
        if self.positions is None:
            return data
        if is_dense(data) and data.shape[1] < self.width:
            data = widened(data, data.shape[1])
        return place(data, self.positions, self.width)


class Features:
    """The names, or only the number, of one side's features.

    ``open`` features have come from dicts, so that one which is absent elsewhere is zero here.
    With ``null_lists`` no dict has come, but a list column of only nulls, whose length was unknown.
    If that came first, the features are ``open`` too, but only to more elements of a list.
    ``labels`` are the index of the first series, into whose order later series are put.
    ``axes`` are the dimensions and coordinates of the first array that had any.
    ``empty`` holds the positions of the features that have been NaN in every row, if any have.
    ``maps`` names the map columns that have brought features.
    ``raw`` are the features before the preprocessing steps, if there are any.
    """

    labels: Names | None = None
    axes: Axes | None = None
    empty: Array | None = None
    maps: Names = ()
    raw: Features | None = None
    null_lists: bool = False
    _is_complete = False
    _names: Names | None = None  # the keys of _positions, kept from one batch to the next
    _last_match: tuple[Axes, coordinates.Match] | None = None  # a file's batches share their axes

    def __init__(self, width: int = 0, names: Iterable[Hashable] | None = None, open: bool = False):
        self.width = width
        self.open = open
        self._positions = None if names is None else {name: j for j, name in enumerate(names)}

    def __deepcopy__(self, memo: Any) -> Features:
        clone = Features(self.width, None, self.open)
        clone._positions = None if self._positions is None else self._positions.copy()
        clone.labels, clone.raw = self.labels, copy.deepcopy(self.raw)
        clone.axes, clone.empty, clone.maps = self.axes, self.empty, self.maps
        clone.null_lists, clone._is_complete = self.null_lists, self._is_complete
        return clone

    def as_complete(self) -> Features:
        """A copy for reading the stream again. Its first tables may lack keys that dicts added."""
        clone = copy.deepcopy(self)
        clone._is_complete, clone.raw = True, self.raw and self.raw.as_complete()
        return clone

    @property
    def names(self) -> Names | None:
        if self._names is None and self._positions is not None:
            self._names = tuple(self._positions)
        return self._names

    @property
    def has_dicts(self) -> bool:
        return self.open and not self.null_lists

    @property
    def is_labelled(self) -> bool:
        """Whether a batch can line up with these by more than position."""
        own = self._positions is not None or bool(self.labels or self.axes)
        return own or (self.raw is not None and self.raw.is_labelled)

    @property
    def shape(self) -> tuple[int, ...]:
        return coordinates.shape(self.axes) if self.axes else (self.width,)

    def in_raw_shape(self, values: Array) -> Array:
        """Reshape rows to the features before the steps, with NaN for dropped and empty ones."""
        raw = self.raw or self
        out = np.full((len(values), raw.width), np.nan)
        if raw is self or self.names is None:
            out[:] = values
        else:
            place = raw._positions or {j: j for j in range(raw.width)}
            places = np.array([place.get(name, -1) for name in self.names], np.intp)
            out[:, places[places >= 0]] = values[:, places >= 0]
        if raw.empty is not None:
            out[:, raw.empty] = np.nan
        return out.reshape(len(values), *raw.shape)

    def to_tree(self) -> Tree:
        tree: Tree = {"width": self.width, "names": from_names(self.names), "open": self.open}
        tree |= {"axes": coordinates.to_tree(self.axes)} if self.axes else {}
        tree |= {"maps": from_names(self.maps)} if self.maps else {}
        tree |= {"null_lists": True} if self.null_lists else {}
        tree |= {} if self.empty is None else {"empty": from_names(self.empty.tolist())}
        tree |= {} if self.raw is None else {"raw": self.raw.to_tree()}
        return tree if self.labels is None else tree | {"labels": from_names(self.labels)}

    @classmethod
    def from_tree(cls, tree: Tree) -> Features:
        width, names = tree["width"], to_names(tree["names"])
        require(type(width) is int and width >= 0, "its width is not a count")
        limits.check_width(width)
        require(names is None or len(set(names)) == len(names) == width, "its names are miscounted")
        features = cls(width, names, bool(tree["open"]))
        if (labels := to_names(tree.get("labels"))) is not None:
            require(len(set(labels)) == len(labels) <= width, "its labels are miscounted")
            features.labels = tuple(labels)
        features.maps = to_names(tree.get("maps")) or ()
        features.null_lists = bool(tree.get("null_lists"))
        if "axes" in tree:
            features.axes = coordinates.from_tree(tree["axes"], width)
        if empty := to_names(tree.get("empty")):
            require(all(type(j) is int and 0 <= j < width for j in empty), "a gap is misplaced")
            features.empty = np.array(empty, np.intp)
        features.raw = cls.from_tree(tree["raw"]) if "raw" in tree else None
        return features

    def ids(self) -> Array:
        return counters(self.width) if self._positions is None else name_ids(list(self._positions))

    def as_batch(self, other: Features) -> NamedMatrix:
        """These features as a batch of one row, NaN where empty, for `align` in a merge."""
        raw = None if self.raw is None else self.raw.as_batch(other.raw or Features())
        if not self.width:  # as in a counter that was only incremented
            return NamedMatrix(np.empty((0, 0)), (), open=self.open, partial=True, raw=raw)
        labels = self.labels if len(self.labels or ()) == self.width else None
        gaps = np.empty(0, np.intp) if self.empty is None else self.empty
        row = sparse.csr_array((np.full(len(gaps), np.nan), gaps, [0, len(gaps)]), (1, self.width))
        names = tuple(range(self.width)) if self.open and self.names is None else self.names
        traits = names, self.has_dicts or other.has_dicts, self.null_lists
        return NamedMatrix(row, *traits, labels=labels, axes=self.axes, maps=self.maps, raw=raw)

    def align(self, batch: NamedMatrix, what: str = "the batch") -> Alignment:
        """Plan how ``batch`` lines up. Nothing changes until the plan is given to `accept`."""
        raw = None if batch.raw is None else (self.raw or Features()).align(batch.raw, what)
        plan = self._by_coordinates(batch, what) or self._by_names(batch, what)
        plan = plan if raw is None else dataclasses.replace(plan, raw=raw)
        is_first = self.width == 0 and not self.open
        if is_first or self.empty is not None:
            plan = dataclasses.replace(plan, empty=self._still_empty(batch.data, plan))
        if batch.axes and plan.positions is None and coordinates.says_more(batch.axes, self.axes):
            plan = dataclasses.replace(plan, axes=coordinates.owned(batch.axes))
        has_null_lists = self.null_lists or (batch.partial and batch.data.shape[1] > 0)
        if has_null_lists and not (batch.open or self.has_dicts):
            plan = dataclasses.replace(plan, null_lists=True)
        return dataclasses.replace(plan, maps=batch.maps) if batch.maps else plan

    def match(self, batch: NamedMatrix, axes: Axes | None, what: str) -> coordinates.Match | None:
        """Compare the batch's feature ``axes``, or names, with ours. None if they cannot decide."""
        if not (axes or self.axes) or batch.open or batch.partial or self.open:
            return None
        if self._last_match and self._last_match[0] is axes:
            return self._last_match[1]
        known, given = self.axes or coordinates.of_names(self.names), axes
        given = given or coordinates.of_names(batch.names)
        if not known or not given or math.prod(coordinates.shape(given)) != self.width:
            return None
        found = coordinates.match(known, given, what)
        are_named = batch.names is not None and self._positions is not None
        if not found.compared and (batch.names is not None or batch.labels is not None):
            return None
        if found.differing:
            if are_named or not (axes and self.axes):
                return None
            warn(
                f"{what} has other coordinates along {listed(found.differing)} than were first "
                "seen, so its features are taken by position",
                "if they are other places, put all the data on one grid",
            )
        self._last_match = None if axes is None else (axes, found)
        return found

    def _by_coordinates(self, batch: NamedMatrix, what: str) -> Alignment | None:
        if (found := self.match(batch, batch.axes, what)) is None:
            return None
        names, added = batch.names, cast("Names", ())
        if self._positions is None and names is not None and not _are_integers(names):
            order = range(self.width) if found.positions is None else np.argsort(found.positions)
            added = tuple(plain_name(names[j]) for j in order)
        return Alignment(self.width, found.positions, added)

    def _still_empty(self, data: Matrix, plan: Alignment) -> Array | None:
        columns = empty_columns(data)
        columns = columns if plan.positions is None else plan.positions[columns]
        columns = columns if self.empty is None else np.intersect1d(columns, self.empty)
        return columns if len(columns) else None

    def _by_names(self, batch: NamedMatrix, what: str) -> Alignment:
        width, names = batch.data.shape[1], batch.names
        limits.check_width(width)
        if self.width == 0 and not self.open:
            opens = batch.open or batch.partial
            added = tuple(map(plain_name, names or ()))
            return Alignment(width, None, added, opens, self._first_labels(batch))
        if (order := self._by_labels(batch)) is not None:
            in_place = (order == np.arange(width)).all()
            return Alignment(width, None if in_place else order, opens=batch.open)
        known = self._positions
        if known is None and names is not None and _are_integers(names):
            known = {j: j for j in range(self.width)}
        elif names is None and known is not None and self._named_by_position():
            names = tuple(range(width))
        if names is None or known is None:
            if width != self.width:
                raise InputError(
                    f"{what} has {width:,} features where {self.width:,} were expected",
                    Phrase("only dicts can add features or leave them out", "same columns"),
                )
            added = tuple(map(plain_name, names or ()))
            return Alignment(width, None, added, batch.open, self._first_labels(batch))
        if width == self.width and (names is self.names or names == (self.names or tuple(known))):
            return Alignment(width, opens=batch.open)
        positions = np.array([known.get(name, -1) for name in names], np.intp)
        new = np.flatnonzero(positions < 0)
        added = tuple(plain_name(names[j]) for j in new)
        is_free = batch.open or (self._is_complete and self.has_dicts)
        if not is_free and (width or not batch.partial):
            self._check_columns(names, known, added, batch.partial, what)
        limits.check_width(self.width + len(added))
        _warn_of_retyped_keys(added, known, what)
        positions[new] = self.width + np.arange(len(added))
        if added and self._positions is None:
            added = (*known, *added)
        return Alignment(self.width + len(new), positions, added, batch.open)

    def _check_columns(
        self, names: Names, known: Collection[Hashable], added: Names, is_partial: bool, what: str
    ) -> None:
        """Refuse a table with other columns. Null lists on one side excuse only their elements."""
        present = set(names)
        absent = [name for name in known if name not in present]
        if absent := _outside_lists(absent, names) if is_partial else absent:
            raise InputError(
                f"{what} lacks the known column {listed(absent)}",
                "add it",
                Phrase("name the columns to use with {features}")
                if _outside_lists(absent, names)
                else Phrase("leave those elements out of the longer lists"),
            )
        unknown = _outside_lists(added, known) if self.open else added
        if self.has_dicts or not unknown:
            return
        if not _outside_lists(unknown, known):
            cause = f"{what} has longer lists, with the unknown column {listed(unknown)}"
            raise InputError(cause, "cut or pad all lists to one length")
        raise InputError(
            f"{what} has the unknown column {listed(unknown)}",
            Phrase("leave it out with {exclude}"),
            Phrase("name the columns to use with {features}"),
        )

    def _by_labels(self, batch: NamedMatrix) -> Array | None:
        """Where a batch's columns go, if its labels or names permute the known ones."""
        if batch.names is None:
            given, candidates = batch.labels, [self._positions, self.labels]
        elif self._positions is None and _are_integers(batch.names):
            given, candidates = batch.names, [self.labels]
        else:
            return None
        for known in candidates if given is not None else ():
            if known and given and len(known) == len(given) == self.width:
                place = {label: j for j, label in enumerate(known)}
                if place.keys() == set(given):
                    return np.array([place[label] for label in given], np.intp)
        return None

    def _first_labels(self, batch: NamedMatrix) -> Names | None:
        if self.labels is not None or batch.labels is None:
            return None
        try:
            labels = tuple(map(plain_name, batch.labels))
        except InputError:  # dates, say, which cannot be saved
            return None
        return labels if len(set(labels)) == len(labels) else None

    def _named_by_position(self) -> bool:
        """Whether the names are column numbers, which an unnamed batch has too."""
        known = self._positions or {}
        return _are_integers(known) and (self.open or all(j in known for j in range(self.width)))

    def accept(self, alignment: Alignment) -> None:
        undo.attributes(self)
        if alignment.added or (alignment.opens and alignment.width == 0):
            self._positions, self._names = self._positions or {}, None
            undo.before_appending(self._positions)
            self._positions.update(zip(alignment.added, itertools.count(len(self._positions))))
        self.axes = alignment.axes or (self.axes if alignment.width == self.width else None)
        self.empty = alignment.empty
        if alignment.maps:
            self.maps = tuple(dict.fromkeys([*self.maps, *map(plain_name, alignment.maps)]))
        if alignment.axes or alignment.added or alignment.width != self.width:
            self._last_match = None
        self.width = alignment.width
        self.open |= alignment.opens
        self.null_lists = alignment.null_lists
        self.labels = self.labels or alignment.labels
        if alignment.raw is not None:
            self.raw = self.raw or Features()
            self.raw.accept(alignment.raw)


def empty_columns(data: Matrix) -> Array:
    """The columns that are NaN in every row."""
    if is_dense(data):
        suspects = np.flatnonzero(np.isnan(data[:16]).all(axis=0))
        return np.asarray(suspects[np.isnan(data[:, suspects]).all(axis=0)])
    columns, counts = np.unique(data.indices[np.isnan(data.data)], return_counts=True)
    return np.asarray(columns[counts >= data.shape[0]])


def _outside_lists(names: Collection[Hashable], others: Iterable[Hashable]) -> list[Hashable]:
    """The names that are not elements of a list column of which ``others`` has an element."""
    lists = {column for name in others if (column := column_of(name)) != name} if names else ()
    return [name for name in names if column_of(name) == name or column_of(name) not in lists]


def _warn_of_retyped_keys(added: Names, known: Collection[Hashable], what: str) -> None:
    """Warn if integer keys meet the same keys as text, as where one shard came through JSON."""
    if not added or {type(added[0]), type(next(iter(known), None))} != {int, str}:
        return
    for name in added:
        is_number = isinstance(name, str) and len(name) < 20 and name.removeprefix("-").isdecimal()
        twin = int(name) if isinstance(name, str) and is_number else str(name)
        if twin in known:
            warn(
                f"{what} has the key {name!r}, which is another feature than the known {twin!r}",
                "if they are the same, give all keys one type",
            )
            return


def _are_integers(names: Iterable[Hashable]) -> bool:
    return all(isinstance(name, int | np.integer) for name in names)
