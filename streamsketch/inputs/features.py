"""The features that a sketch knows, and how a batch or another shard lines up with them."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.checks import limits
from streamsketch.errors import InputError, listed
from streamsketch.inputs.identity import name_ids, plain_name
from streamsketch.inputs.named import NamedMatrix, Names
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

    def apply(self, data: Matrix) -> Matrix:
        if self.positions is None:
            return data
        if is_dense(data) and data.shape[1] < self.width:
            data = widened(data, data.shape[1])
        return place(data, self.positions, self.width)


class Features:
    """The names, or only the number, of one side's features.

    ``open`` features have come from dicts, so that one which is absent elsewhere is zero here.
    ``labels`` are those of the first series, by which later ones are put in its order.
    """

    labels: Names | None = None

    def __init__(self, width: int = 0, names: Iterable[Hashable] | None = None, open: bool = False):
        self.width = width
        self.open = open
        self._positions = None if names is None else {name: j for j, name in enumerate(names)}

    def __deepcopy__(self, memo: Any) -> Features:
        clone = Features(self.width, None, self.open)
        clone._positions = None if self._positions is None else self._positions.copy()
        clone.labels = self.labels
        return clone

    @property
    def names(self) -> Names | None:
        return None if self._positions is None else tuple(self._positions)

    def to_tree(self) -> Tree:
        tree = {"width": self.width, "names": from_names(self.names), "open": self.open}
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
        return features

    def ids(self) -> Array:
        return counters(self.width) if self._positions is None else name_ids(list(self._positions))

    def as_batch(self, other: Features) -> NamedMatrix:
        """An empty batch with these features, to align with ``other`` in a merge."""
        if not self.width:  # as in a counter that was only incremented
            return NamedMatrix(np.empty((0, 0)), (), open=self.open, partial=True)
        labels = self.labels if len(self.labels or ()) == self.width else None
        empty = np.empty((0, self.width))
        return NamedMatrix(empty, self.names, open=self.open or other.open, labels=labels)

    def align(self, batch: NamedMatrix, what: str = "the batch") -> Alignment:
        """Plan how ``batch`` lines up. Nothing changes until the plan is given to `accept`."""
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
        elif names is None and known is not None and self._named_by_place():
            names = tuple(range(width))
        if names is None or known is None:
            if width != self.width:
                raise InputError(
                    f"{what} has {width:,} features where {self.width:,} were expected; "
                    "only dicts can add features or leave them out"
                )
            added = tuple(map(plain_name, names or ()))
            return Alignment(width, None, added, batch.open, self._first_labels(batch))
        if width == self.width and names == tuple(known):
            return Alignment(width, opens=batch.open)
        positions = np.array([known.get(name, -1) for name in names], np.intp)
        new = np.flatnonzero(positions < 0)
        added = tuple(plain_name(names[j]) for j in new)
        if width - len(added) < self.width and not (batch.open or batch.partial):
            present = set(names)
            raise InputError(
                f"{what} lacks the known column {listed(n for n in known if n not in present)}; "
                "add it, or name the columns to use with features="
            )
        if added and not (batch.open or self.open):
            raise InputError(
                f"{what} has the unknown column {listed(added)}; "
                "leave it out with exclude=, or name the columns to use with features="
            )
        limits.check_width(self.width + len(added))
        positions[new] = self.width + np.arange(len(added))
        if added and self._positions is None:
            added = (*known, *added)
        return Alignment(self.width + len(new), positions, added, batch.open)

    def _by_labels(self, batch: NamedMatrix) -> Array | None:
        """Where a batch's columns go, if on either side labels are the other's in some order."""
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

    def _named_by_place(self) -> bool:
        """Whether the names are column numbers, which an unnamed batch has too."""
        known = self._positions or {}
        return _are_integers(known) and (self.open or all(j in known for j in range(self.width)))

    def accept(self, alignment: Alignment) -> None:
        if alignment.added or (alignment.opens and alignment.width == 0):
            self._positions = self._positions or {}
            self._positions.update(zip(alignment.added, itertools.count(len(self._positions))))
        self.width = alignment.width
        self.open |= alignment.opens
        self.labels = self.labels or alignment.labels


def _are_integers(names: Iterable[Hashable]) -> bool:
    return all(isinstance(name, int | np.integer) for name in names)
