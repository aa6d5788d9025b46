"""A converted batch, before validation."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from streamsketch.errors import InputError, listed
from streamsketch.numerics.arrays import Matrix

Names = tuple[Hashable, ...]


@dataclass(frozen=True)
class NamedMatrix:
    """A matrix with the names of its columns, if they have any. Sketches take it as a batch.

    ``open`` gives it the meaning of a dict: an absent feature is zero, and a new one is added.
    ``partial`` marks a table with a list column of only nulls, whose length is thus unknown.
    ``vector`` tells that it came with one dimension, as a single observation.
    ``labels`` are those of a series that are no names: they count only to put it in order.
    """

    data: Matrix
    names: Names | None = None
    open: bool = False
    partial: bool = False
    vector: bool = False
    labels: Sequence[Hashable] | None = None

    def name(self, column: int) -> Hashable:
        return column if self.names is None else self.names[column]

    def only(self, names: Sequence[Hashable]) -> NamedMatrix:
        if (names := tuple(names)) == self.names:
            return self
        place = {name: j for j, name in enumerate(self.names or ())}
        data = self.data[:, [place[name] for name in names]]
        return dataclasses.replace(self, data=data, names=names)


@dataclass(frozen=True)
class Columns:
    """A container with names, from which columns can be converted without touching the others.

    It is ``strict`` unless it holds dicts, whose keys may come later. ``vector`` is as above.
    """

    names: list[Any]
    convert: Callable[[list[Any]], NamedMatrix]
    strict: bool = True
    vector: bool = False

    def take(self, names: list[Any]) -> NamedMatrix:
        if len(set(self.names)) < len(self.names):
            chosen = set(names)
            check_distinct([name for name in self.names if name in chosen])
        return self.convert(names)


def check_distinct(names: Sequence[Hashable]) -> None:
    if len(set(names)) < len(names):
        repeated = [name for name, times in collections.Counter(names).items() if times > 1]
        raise InputError(f"more than one column is named {listed(repeated)}; rename them")
