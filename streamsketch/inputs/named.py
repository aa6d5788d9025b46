"""A converted batch before validation: a matrix with names, or columns to choose from."""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, listed
from streamsketch.io.batching import in_one_batch
from streamsketch.io.records import Axis as Axis
from streamsketch.io.records import MapColumn as MapColumn
from streamsketch.io.records import too_many_dimensions as too_many_dimensions
from streamsketch.numerics.arrays import Array, Matrix

Names = tuple[Hashable, ...]
Axes = tuple[Axis, ...]
_UNCONVERTIBLE = (pa.ArrowException, OverflowError, TypeError, ValueError)


@dataclass(frozen=True)
class NamedMatrix:
    """A matrix with the names of its columns, if they have any. Sketches take it as a batch.

    ``open`` gives it the meaning of a dict: an absent feature is zero, and a new one is added.
    ``partial`` marks a table with a list column of only nulls, whose length is thus unknown.
    ``vector`` tells that it came with one dimension, as a single observation.
    ``labels`` are a series' index if that is not text. They align features, but are not names.
    ``axes`` are the dimensions that the features were flattened from, in C order. An array in
    memory, which may be read either way, has the dimension of its rows in ``row_axes``.
    ``maps`` names the map columns whose keys are among the names, and ``null_rows`` marks the rows
    in which one of them is null. ``row_keys`` is an Arrow batch that goes before the rows' scores.
    ``raw`` is the batch from which preprocessing steps made this one. ``unstored_gaps`` tells that
    NaN may stand for the cells that a sparse column does not store. ``unmatched`` are the
    patterns of ``exclude`` that found no column in the batch.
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
    unstored_gaps: bool = False
    unmatched: tuple[str | int, ...] = ()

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
    in each row, if the rows are dicts. ``rows`` is a pandas index, if the table has one.
    """

    names: list[Any]
    convert: Callable[[list[Any]], NamedMatrix]
    strict: bool = True
    vector: bool = False
    originals: Callable[[list[Any]], Any] | None = None
    index: Sequence[Any] = ()
    sizes: Callable[[], Array] | None = None
    rows: Any = None

    def take(self, names: list[Any]) -> NamedMatrix:
        if len(set(self.names)) < len(self.names):
            chosen = set(names)
            check_distinct([name for name in self.names if name in chosen])
        return self.convert(names)


def check_distinct(names: Sequence[Hashable]) -> None:
    if len(set(names)) < len(names):
        repeated = [name for name, times in collections.Counter(names).items() if times > 1]
        raise InputError(f"more than one column is named {listed(repeated)}", "rename them")


def as_arrow(columns: Mapping[Any, Any]) -> pa.RecordBatch:
    arrays = []
    for name, values in columns.items():
        try:
            arrays.append(_as_column(values))
        except _UNCONVERTIBLE as error:
            raise InputError(
                f"the column {name!r} cannot be kept as it is ({str(error)[:160]!r})",
                "give it one type",
            ) from None
    return in_one_batch(pa.table(arrays, list(map(str, columns))))


def arrow_array(values: Any) -> pa.Array:
    """As ``pyarrow.array``, which of itself takes no Python integer of 2**63 or more."""
    try:
        return pa.array(values)
    except OverflowError:
        return pa.array(values, pa.uint64())


def _as_column(values: Any) -> Any:
    """Arrow gives Python's dates and times the type of the first, and drops what does not fit."""
    try:
        column = arrow_array(values)
    except _UNCONVERTIBLE:  # it may hold pandas' nulls, or NumPy's days
        are_days = isinstance(values, list) and {*map(type, values)} == {np.datetime64}
        column = pa.array(np.array(values) if are_days else values, from_pandas=True)
    if not pa.types.is_temporal(column.type) or str(getattr(values, "dtype", "object")) != "object":
        return column
    present = list(itertools.compress(values, column.is_valid().to_pylist()))
    kinds = {
        (hasattr(v, "year"), hasattr(v, "hour"), bool(getattr(v, "tzinfo", 0))) for v in present
    }
    if len(kinds) > 1 or (False, True, True) in kinds:
        raise TypeError("it mixes kinds of dates and times, or has times of day with a zone")
    if pa.types.is_timestamp(column.type) and any(getattr(v, "nanosecond", 0) for v in present):
        return pa.array(values, pa.timestamp("ns", column.type.tz), from_pandas=True)
    return column
