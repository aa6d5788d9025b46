"""A converted batch, before validation."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamsketch.errors import InputError, listed, worded
from streamsketch.numerics.arrays import Array, Matrix

Names = tuple[Hashable, ...]


class MapColumn(str):
    """The name of a column whose cells map keys to numbers. The keys name its features."""


class Axis(NamedTuple):
    """One dimension of an array, with its name and its coordinate values where it has them."""

    name: str | None
    length: int
    values: Array | None = None


Axes = tuple[Axis, ...]


@dataclass(frozen=True)
class NamedMatrix:
    """A matrix with the names of its columns, if they have any. Sketches take it as a batch.

    ``open`` gives it the meaning of a dict: an absent feature is zero, and a new one is added.
    ``partial`` marks a table with a list column of only nulls, whose length is thus unknown.
    ``vector`` tells that it came with one dimension, as a single observation.
    ``labels`` are a series' index if that is not text. They fix the order, but name nothing.
    ``axes`` are the dimensions that the features were flattened from, in C order. An array in
    memory, which may be read either way, has the dimension of its rows in ``row_axes``.
    ``maps`` names the map columns whose keys are among the names, and ``null_rows`` marks the rows
    in which one of them is null. ``row_keys`` is an Arrow batch that goes before the rows' scores.
    ``raw`` is the batch from which preprocessing steps made this one.
    """

    data: Matrix
    names: Names | None = None
    open: bool = False
    partial: bool = False
    vector: bool = False
    labels: Sequence[Hashable] | None = None
    axes: Axes | None = None
    row_axes: Axes | None = None
    maps: Names = ()
    null_rows: Array | None = None
    row_keys: Any = None
    raw: NamedMatrix | None = None

    def name(self, column: int) -> Hashable:
        return column if self.names is None else self.names[column]

    def feature_axes(self, by: str) -> Axes | None:
        return self.axes if by == "rows" or self.row_axes is None else self.row_axes

    def only(self, names: Sequence[Hashable]) -> NamedMatrix:
        if (names := tuple(names)) == self.names:
            return self
        place = {name: j for j, name in enumerate(self.names or ())}
        data = self.data[:, [place[name] for name in names]]
        return dataclasses.replace(self, data=data, names=names, axes=None)


@dataclass(frozen=True)
class Columns:
    """A container with names, from which columns can be converted without touching the others.

    It is ``strict`` unless it holds dicts, whose keys may come later. ``vector`` is as above.
    ``originals`` gives some columns unconverted, as an Arrow batch. It also serves those of the
    ``index``, which label the rows and are never features. ``sizes`` gives the number of keys
    in each row, if the rows are dicts.
    """

    names: list[Any]
    convert: Callable[[list[Any]], NamedMatrix]
    strict: bool = True
    vector: bool = False
    originals: Callable[[list[Any]], Any] | None = None
    index: Sequence[Any] = ()
    sizes: Callable[[], Array] | None = None

    def take(self, names: list[Any]) -> NamedMatrix:
        if len(set(self.names)) < len(self.names):
            chosen = set(names)
            check_distinct([name for name in self.names if name in chosen])
        return self.convert(names)


def on_grid(data: Matrix, axes: Sequence[Axis]) -> NamedMatrix:
    """A flat batch whose features lie along ``axes``."""
    return NamedMatrix(data, axes=tuple(axes))


def too_many_dimensions(shape: Sequence[int], how: str = "") -> InputError:
    """``how`` is what must be done to the object before it can be reshaped."""
    setting = worded("feature_dims=", "--feature-dims ")
    return InputError(
        f"expected one observation or a two-dimensional batch, got an array of shape "
        f"{tuple(shape)}; {worded('give the sketch', 'give')} {setting}{len(shape) - 1} if only "
        f"the first axis runs over observations, as in (time, lat, lon), or {setting}1 if only the "
        "last runs over features, as in (y, x, channel)"
        + worded(f"; or flatten it with {how}x.reshape(len(x), -1)", "")
    )


def check_distinct(names: Sequence[Hashable]) -> None:
    if len(set(names)) < len(names):
        repeated = [name for name, times in collections.Counter(names).items() if times > 1]
        raise InputError(f"more than one column is named {listed(repeated)}; rename them")
