"""Columns of gaps for the known features that a table lacks, as when its lists are all null."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse

from streamsketch.inputs.features import empty_columns
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.inputs.selection import column_of
from streamsketch.numerics.arrays import is_dense


def with_null_lists(rows: NamedMatrix, known: Names | None) -> NamedMatrix:
    """Widen each column of only null lists, read as one NaN, to all its ``known`` elements."""
    null = {column_of(rows.name(j)) for j in empty_columns(rows.data).tolist()}
    given = set(rows.names or ())
    absent = [name for name in known or () if name not in given and column_of(name) in null]
    return with_gaps(rows, absent)


def untyped_lists(rows: NamedMatrix, known: Names | None) -> set[Hashable]:
    """The ``known`` list columns that this table has as plain columns of only nulls.

    pandas and JSON cannot tell that such a column is one of lists.
    """
    if rows.open or not known or rows.names in (None, known):
        return set()
    null = set(map(rows.name, empty_columns(rows.data).tolist())).difference(known)
    return null and null.intersection(map(column_of, known))


def as_lists(rows: NamedMatrix, columns: set[Hashable], known: Names, gap: float) -> NamedMatrix:
    """Replace these `untyped_lists` by their known elements, with the value ``gap``."""
    rest = rows.only([name for name in rows.names or () if name not in columns])
    return with_gaps(rest, [name for name in known if column_of(name) in columns], gap)


def with_gaps(rows: NamedMatrix, absent: Sequence[Hashable], gap: float = np.nan) -> NamedMatrix:
    """Add a column of gaps for each of these names."""
    if not absent or rows.names is None:
        return rows
    gaps = np.full((rows.data.shape[0], len(absent)), gap, rows.data.dtype)
    if is_dense(rows.data):
        data = np.hstack([rows.data, gaps])
    else:
        data = sparse.hstack([rows.data, sparse.csr_array(gaps)], format="csr")
    return dataclasses.replace(rows, data=data, names=(*rows.names, *absent))
