"""Arrays that carry the names of their columns: xarray's and AnnData."""

from __future__ import annotations

import dataclasses
import sys
from typing import Any

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs import frames
from streamsketch.inputs.identity import plain_name
from streamsketch.inputs.kinds import Kind, has, kind_of
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.inputs.numbers import from_array


def unwrap(value: Any) -> tuple[Any, Names | None]:
    """The matrix inside, which is not read yet, and the names of its columns if it has any."""
    if kind_of(value) is Kind.ANNOTATED:
        return inner(value), _numbered(value.var_names)
    if not _is_xarray(value) or len(value.dims) != 2:
        return value, None
    labels = _labels(value)
    return inner(value), labels if labels and len(set(labels)) == len(labels) else None


def inner(value: Any) -> Any:
    if _is_xarray(value):
        return value.variable if value.chunks is None else value.data
    if kind_of(value) is not Kind.ANNOTATED:
        return value
    if (matrix := value.X) is None:
        raise InputError('this AnnData has no X; give one of its layers, as x.layers["name"]')
    return matrix


def from_labelled(value: Any) -> NamedMatrix:
    if _is_xarray(value) and len(value.dims) == 1 and (labels := _labels(value)):
        return frames.labelled(from_array(value), labels)
    return with_names(*unwrap(value))


def with_names(matrix: Any, names: Names | None) -> NamedMatrix:
    converted = from_array(matrix)
    return converted if names is None else dataclasses.replace(converted, names=names)


def _is_xarray(value: Any) -> bool:
    return has(value, "dims", "indexes", "variable")


def _labels(array: Any) -> Names | None:
    index = array.indexes.get(array.dims[-1])
    return None if index is None else tuple(map(_name, index.tolist()))


def _name(label: Any) -> Any:
    try:
        return plain_name(label)
    except InputError:  # a date, an interval or NaN
        return tuple(map(_name, label)) if isinstance(label, tuple) else str(label)


def _numbered(index: Any) -> Names:
    if not index.is_unique:
        repeated = listed(index[index.duplicated()].unique())
        warn(f"var_names repeats {repeated}; the repeats are named with -1, -2, ...")
        index = sys.modules["anndata.utils"].make_index_unique(index)
    return tuple(index.tolist())
