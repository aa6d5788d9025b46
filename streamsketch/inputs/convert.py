"""Open a batch through its adapter, and choose the columns of A and B."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsketch.errors import InputError, Phrase, listed
from streamsketch.inputs.containers import adapt
from streamsketch.inputs.containers.grids import dims_of_b
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.selection import Selection, column_of, excluded_in_vain
from streamsketch.inputs.values import numbers, tables
from streamsketch.numerics.arrays import Array, is_dense


def convert(
    a: Any, b: Any, selection: Selection, feature_dims: int | None = None
) -> list[NamedMatrix]:
    """Convert A, or A and B, to matrices. Nothing is transposed or validated yet."""
    if b is not None:
        for_a = for_b = selection
        if not selection.takes_all:
            for_a = dataclasses.replace(selection, targets=None, ignored=None)
            exclude = tuple(
                p for p in selection.exclude or () if p not in (selection.targets or ())
            )
            for_b = Selection(selection.targets, None, None, selection.targets and exclude, True)
        b_dims = dims_of_b(a, b, feature_dims)
        first, second = convert(a, None, for_a, feature_dims)[0], convert(b, None, for_b, b_dims)[0]
        if found := {*(for_b.exclude or ())} - {*second.unmatched}:
            rest = tuple(pattern for pattern in first.unmatched if pattern not in found)
            first = dataclasses.replace(first, unmatched=rest)
        return [first, second]
    source = open_batch(a, feature_dims)
    if selection.takes_all:
        return [source if isinstance(source, NamedMatrix) else source.take(source.names)]
    source = by_name(source)
    if isinstance(source, NamedMatrix):
        excludes = selection.exclude and not selection.lenient
        if source.data.shape[0] and (selection.features or selection.targets or excludes):
            rule = Phrase("{features}, {targets} and {exclude} select columns by name")
            cure = "pass a table, or slice the array and build the sketch without them"
            raise InputError(rule + ", but this batch has no names", Phrase(cure, "drop selection"))
        return [dataclasses.replace(source, unmatched=selection.exclude or ())]
    features, targets = selection.split(source.names, source.strict)
    sides = [take(source, features, selection)]
    if unmatched := excluded_in_vain(selection.exclude, source.names):
        sides = [dataclasses.replace(sides[0], unmatched=unmatched)]
    with _indispensable():
        return sides + ([] if selection.targets is None else [take(source, targets, selection)])


@contextlib.contextmanager
def _indispensable() -> Iterator[None]:
    """Drop the advice to leave a column out of the features, for a target or a weight."""
    try:
        yield
    except InputError as error:
        raise error.with_remedies(*(r for r in error.remedies if not [*r.settings])) from None


def by_name(source: NamedMatrix | Columns) -> NamedMatrix | Columns:
    """Turn a matrix with names into `Columns`, so that some of them can be chosen."""
    if isinstance(source, Columns) or source.names is None:
        return source
    sizes = None if is_dense(source.data) else lambda: np.diff(source.data.indptr)
    return Columns(list(source.names), source.only, not source.open, source.vector, sizes=sizes)


def take(source: Columns, names: list[Any], selection: Selection) -> NamedMatrix:
    """Convert these columns, and drop the elements of list columns that ``exclude`` names."""
    side = source.take(names)
    if not (gone := selection.elements(names)):
        return side
    features = list(side.names or ())
    if side.partial:
        # A column of only null lists is one NaN feature. Rename it, or the gap would be dropped.
        for column in dict.fromkeys(map(column_of, gone)):
            if f"{column}[0]" in features and f"{column}[1]" not in features:
                spare = (f"{column}[{j}]" for j in itertools.count())
                features[features.index(f"{column}[0]")] = next(n for n in spare if n not in gone)
        side = dataclasses.replace(side, names=tuple(features))
    elif source.strict and (absent := [name for name in gone if name not in features]):
        asks = Phrase("{exclude!s} asks for {absent}", absent=listed(absent))
        raise InputError(
            asks + f", but there is no such element; the features are {listed(features)}"
        )
    return side.only([name for name in features if name not in gone])


def number_column(table: Any, name: Any) -> Array:
    """One column or index level of a `Columns`, as float64. A dict that lacks the key gives NaN."""
    with _indispensable():
        if table.strict and name not in table.index:
            values = table.take([name]).data
        else:
            values = tables.from_arrow(table.originals([name]), [str(name)]).data
    if values.shape[1] != 1:
        raise InputError(f"the column {name!r} must have one number for each row, and no lists")
    return np.array((values if is_dense(values) else values.toarray())[:, 0], np.float64)


def open_batch(value: Any, feature_dims: int | None = None) -> NamedMatrix | Columns:
    """Convert a batch or, if it is a table, get ready to convert some of its columns."""
    if type(value) is np.ndarray and value.dtype.kind == "f" and feature_dims is None:
        return numbers.from_array(value)  # a shortcut for the most common batch
    return adapt(value, feature_dims).open()
