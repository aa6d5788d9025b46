"""Dicts of features, one to an observation."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.kinds import is_cell
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.numbers import as_floats


def open_mappings(rows: Sequence[Mapping[Any, Any]], vector: bool) -> Columns:
    """The columns are the keys, in the order of their first appearance."""
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("the batch mixes dicts with other things; make every row a dict")
    keys = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
    return Columns(keys, functools.partial(from_mappings, rows, vector=vector), False, vector)


def from_mappings(rows: Sequence[Mapping[Any, Any]], names: list[Any], vector: bool) -> NamedMatrix:
    """The values under ``names``: dense if every row has every name, and else sparse."""
    position = dict(zip(names, itertools.count()))
    keys = list(itertools.chain.from_iterable(rows))
    columns = np.fromiter(map(position.get, keys, itertools.repeat(-1)), np.intp, len(keys))
    wanted = columns >= 0
    cells = itertools.chain.from_iterable(row.values() for row in rows)
    row_numbers = np.repeat(np.arange(len(rows)), list(map(len, rows)))[wanted]
    columns = columns[wanted]
    values = _numbers(list(itertools.compress(cells, wanted.tolist())), names, columns)
    shape = (len(rows), len(names))
    if len(values) == len(rows) * len(names):
        data = np.empty(shape)
        data[row_numbers, columns] = values
    else:
        data = sparse.csr_array((values, (row_numbers, columns)), shape=shape)
    return NamedMatrix(data, tuple(names), open=True, vector=vector)


def _numbers(cells: list[Any], names: list[Any], columns: Any) -> Any:
    if set(map(type, cells)) <= {float, np.float64, bool}:
        return np.array(cells, np.float64)
    for cell, column in zip(cells, columns, strict=True):
        if not is_cell(cell) and not isinstance(cell, Mapping):
            raise InputError(
                f"a dict is one observation, but its key {names[column]!r} holds a sequence; "
                "for a dict of columns, pass pyarrow.table(columns)"
            )
    boxed = np.fromiter(cells, object, len(cells))
    return as_floats(boxed, lambda index: f"the value of {names[columns[index]]!r}")
