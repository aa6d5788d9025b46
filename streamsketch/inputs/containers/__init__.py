"""Objects in memory: an adapter for each kind of container, and the table that finds it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.inputs.containers import arrays, corpora, frames, plain, tables
from streamsketch.inputs.containers.base import Container
from streamsketch.inputs.containers.plain import is_file as is_file
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.values.foreign import is_array, is_cell

# An object gets the first adapter that accepts it, so specific ones come before general ones.
ADAPTERS: list[type[Container]] = [
    *(plain.Converted, plain.Dict, tables.ArrowTable, frames.PandasSeries, plain.Unreadable),
    *(tables.ArrowReader, tables.ArrowFile, tables.ParquetFile, tables.ArrowDataset),
    *(tables.DaskFrame, tables.PolarsFrame),
    *(tables.HubDataset, frames.PandasFrame, arrays.AnnData, tables.ArrowExporter),
    *(arrays.DataArray, arrays.NetCDFVariable, arrays.AnyArray, corpora.Corpus, plain.RowList),
]
# A shortcut for the types that streams of small batches are made of.
_BY_TYPE: dict[type, type[Container]] = {
    **dict.fromkeys([np.ndarray, sparse.csr_array, sparse.csr_matrix], arrays.AnyArray),
    pa.RecordBatch: tables.ArrowTable,
    NamedMatrix: plain.Converted,
    str: plain.Unreadable,
    dict: plain.Dict,
    list: plain.RowList,
    tuple: plain.RowList,
}


def adapt(value: Any, feature_dims: int | None = None) -> Container:
    """Wrap any object in its adapter. Nothing is read yet.

    >>> [type(adapt(value)).__name__ for value in (np.eye(2), {"a": 1}, iter([]))]
    ['AnyArray', 'Dict', 'Unreadable']
    """
    if (adapter := _BY_TYPE.get(tuple if isinstance(value, tuple) else type(value))) is None:
        adapter = next((each for each in ADAPTERS if each.accepts(value)), plain.Unreadable)
    return adapter(value, feature_dims)


def is_container(value: Any) -> bool:
    """Whether the value is one matrix or table, and so cannot be meant as a stream of batches."""
    return adapt(value).is_matrix and not _is_listing(value)


def is_stream(value: Any) -> bool:
    """Whether the value is an iterable whose elements are batches or paths."""
    if plain.Unreadable.accepts(value):
        return False
    is_one = is_container(value) or is_cell(value) or plain.is_open_file(value)
    return hasattr(type(value), "__iter__") and not is_one


def is_pair(value: Any) -> bool:
    """Whether the value is a tuple (A, B) of batches, and not an observation of two numbers."""
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    return isinstance(value[0], list | tuple | np.ndarray) or _is_batch(value[0])


def is_nested(value: Any) -> bool:
    """Whether the value is a matrix written as a list of lists of numbers."""
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(row, list | tuple) and row and is_cell(row[0]) for row in value)
        and not _is_batch(value[0][0])
    )


def _is_batch(value: Any) -> bool:
    """Whether the value is a container, other than an array with no dimensions."""
    return is_container(value) and not (is_array(value) and is_cell(value))


def _is_listing(value: Any) -> bool:
    """Whether the value is a series or an array that holds paths or batches, and not numbers."""
    if getattr(value, "ndim", 0) != 1:
        return False
    if getattr(getattr(value, "dtype", None), "kind", "") not in ("O", "U", "T"):
        return False
    first = next(iter(value), None)
    if is_file(first):  # a row of a frame may begin with text too
        return all(map(is_file, value))
    return is_pair(first) or (is_container(first) and len(getattr(first, "shape", ())) > 1)
