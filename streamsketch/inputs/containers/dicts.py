"""Dicts of features, and the dicts and lists of tensors that a torch ``DataLoader`` yields."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.named import Columns, NamedMatrix, as_arrow
from streamsketch.inputs.values import tables
from streamsketch.inputs.values.foreign import is_cell, is_tensor
from streamsketch.inputs.values.numbers import as_floats, plain_floats


def open_dicts(rows: Sequence[Mapping[Any, Any]], vector: bool) -> Columns:
    """Dicts as a table whose columns are their keys, in the order of first appearance."""
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("the batch mixes dicts with other things", "make every row a dict")
    keys = list(dict.fromkeys(itertools.chain.from_iterable(rows)))

    def originals(names: list[Any]) -> Any:
        return as_arrow({name: [row.get(name) for row in rows] for name in names})

    convert = functools.partial(_convert, rows, vector=vector)
    return Columns(
        keys, convert, False, vector, originals, sizes=lambda: np.array([*map(len, rows)])
    )


def _convert(rows: Sequence[Mapping[Any, Any]], names: list[Any], vector: bool) -> NamedMatrix:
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
    if (floats := plain_floats(cells)) is not None:
        return floats
    for cell, column in zip(cells, columns, strict=True):
        if not is_cell(cell) and not isinstance(cell, Mapping):
            raise InputError(
                f"a dict is one observation, but its key {names[column]!r} holds a sequence",
                "give the matrix in it, as in x[key]"
                if getattr(cell, "ndim", 0) > 1
                else "for a dict of columns, pass pyarrow.table(columns)",
            )
    boxed = np.fromiter(cells, object, len(cells))
    return as_floats(boxed, lambda index: f"the value of {names[columns[index]]!r}")


def collation(source: Any) -> str:
    """The name of a ``DataLoader``'s ``collate_fn``, or "" for any other source."""
    return str(getattr(getattr(source, "collate_fn", None), "__name__", ""))


def unpack(element: Any, collated_by: str, pairs: bool) -> Any:
    """Turn what a ``DataLoader`` yields into a batch or an (A, B) pair. Leave all else alone."""
    stacked = collated_by == "default_collate"  # so the first dimension runs over samples
    if isinstance(element, Mapping):
        return (open_fields(element, stacked) or element) if stacked else element
    if is_tensor(element):
        return element[:, None] if stacked and element.ndim == 1 else element
    is_fields = isinstance(element, list | tuple) and element and is_tensor(element[0])
    if not is_fields or not (stacked or collated_by == "default_convert" or element[0].ndim > 1):
        return element
    if len(element) == 1:
        return unpack(element[0], collated_by, pairs)
    if stacked and element[0].ndim == 1:
        raise InputError(
            f"each batch is a list of {len(element)} tensors with one number for each sample",
            "if they are the features, give (torch.stack(batch, 1) for batch in loader)",
        )
    if len(element) == 2 and pairs:
        return tuple(element)
    cure = "(batch[0] for batch in loader)"
    if pairs:
        cure += " or, for A and B, ((batch[0], batch[1]) for batch in loader)"
    raise InputError(
        f"each batch is a list of {len(element)} tensors, and it is unclear which to take",
        f"give {cure}",
    )


def open_fields(fields: Mapping[Any, Any], stacked: bool = False) -> Columns | None:
    """A dict of tensors of one length as a table, or None if it may be a single observation."""
    if not stacked and not all(is_tensor(v) or _is_text(v) for v in fields.values()):
        return None
    # A loader turns each sample's list of numbers into a tensor for each place in it.
    tensors = [v[0] if _is_tensor_list(v) else v for v in fields.values()]
    shapes = [tensor.shape for tensor in tensors if is_tensor(tensor)]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        return None
    if not stacked and len(fields) == 1 and len(shapes[0]) == 1:
        return None
    return Columns(list(fields), functools.partial(_from_tensors, fields, shapes[0][0]))


def _from_tensors(fields: Mapping[Any, Any], length: int, names: list[Any]) -> Any:
    arrays = {
        name: np.moveaxis(as_floats(value), 0, 1) if _is_tensor_list(value) else value
        for name in names
        for value in [fields[name]]
    }
    return tables.from_arrays(arrays, length, names)


def _is_tensor_list(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_tensor, value))


def _is_text(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(cell, str) for cell in value)
