"""Arrow tables and other sets of columns, as float matrices with named columns."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError
from streamsketch.inputs import columns
from streamsketch.inputs.columns import Values
from streamsketch.inputs.kinds import has
from streamsketch.inputs.named import Columns, NamedMatrix, Names, check_distinct
from streamsketch.inputs.numbers import as_floats, from_array

_FLOATS = {pa.float32(), pa.float64()}
_TENSOR_TYPES = _FLOATS | {pa.int64(), pa.int32(), pa.int16(), pa.uint8()}


@dataclass(frozen=True)
class _Layout:
    """What a schema says. ``uniform`` is the type of all columns, if Arrow can join them itself."""

    schema: Any
    names: list[str]
    without_index: list[str]
    extensions: list[str | None]
    uniform: Any


# The batches of a stream share a schema, and comparing two is far cheaper than reading one.
_RECENT: collections.deque[_Layout] = collections.deque(maxlen=4)


def _layout(schema: Any) -> _Layout:
    for layout in tuple(_RECENT):
        if layout.schema.equals(schema, check_metadata=True):
            return layout
    described = b"pandas" in (schema.metadata or {})
    index = schema.pandas_metadata.get("index_columns", []) if described else []
    names = schema.names
    data = [name for name in names if name not in index and not name.startswith("__index_level_")]
    extensions, types = list(map(columns.extension_of, schema)), schema.types
    plain = not any(extensions) and not any(isinstance(t, pa.BaseExtensionType) for t in types)
    uniform = plain and len(set(types)) == 1 and types[0] in _TENSOR_TYPES
    layout = _Layout(schema, names, data, extensions, types[0] if uniform else None)
    _RECENT.appendleft(layout)
    return layout


def column_names(schema: Any) -> list[str]:
    """The names in an Arrow schema, without those of a pandas index."""
    return list(_layout(schema).without_index)


def open_table(table: Any) -> Columns:
    return Columns(column_names(table.schema), functools.partial(from_arrow, table))


def from_arrow(table: Any, names: list[str]) -> NamedMatrix:
    """The named columns of a table or a record batch."""
    layout = _layout(table.schema)
    if names != layout.names:
        table = table.select(names)
        layout = _layout(table.schema)
    if layout.uniform is not None and table.num_rows:
        batches = table.to_batches() if isinstance(table, pa.Table) else [table]
        if len(batches) == 1:
            # Column-major is one memcpy for each column; row-major is ten times slower.
            nulls = layout.uniform in _FLOATS or _has_nulls(batches[0])
            tensor = batches[0].to_tensor(null_to_nan=nulls, row_major=False).to_numpy()
            values = tensor if layout.uniform in _FLOATS else tensor.astype(np.float64, copy=False)
            return NamedMatrix(values, tuple(names))
    converted = map(columns.convert, table.columns, names, layout.extensions)
    return joined(list(converted), names, table.num_rows)


def _has_nulls(batch: Any) -> bool:
    return any(column.null_count for column in batch.columns)


def from_column(column: Any) -> NamedMatrix:
    """A lone Arrow array: a list array is a batch, and any other is a vector."""
    return from_array(columns.convert(column, "the array").data)


def from_arrays(arrays: Mapping[Any, Any] | Any, length: int, names: list[Any]) -> NamedMatrix:
    """The named members of a dict of arrays, or the named fields of a record array."""
    converted = []
    for name in names:
        try:
            values = as_floats(arrays[name])
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None
        if values.shape[:1] != (length,):
            raise InputError(
                f"column {name!r} has shape {values.shape} in a batch of {length:,} rows; "
                "leave it out with exclude="
            )
        flat = values.reshape(length, math.prod(values.shape[1:])) if values.ndim > 2 else values
        converted.append(Values(flat))
    return joined(converted, names, length)


def joined(converted: Sequence[Values], names: Sequence[Hashable], length: int) -> NamedMatrix:
    """Columns side by side: in float32 if all are, and sparse if any is."""
    arrays = [values.data for values in converted]
    partial = any(values.unknown for values in converted)
    limits.check_width(sum(math.prod(values.shape[1:]) for values in arrays))
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return NamedMatrix(arrays[0], _elements(names[0], arrays[0].shape[1]), partial=partial)
    features: list[Hashable] = []
    for name, values in zip(names, arrays, strict=True):
        features += [name] if values.ndim == 1 else _elements(name, values.shape[1])
    check_distinct(features)
    blocks = [values[:, None] if values.ndim == 1 else values for values in arrays]
    if any(map(sparse.issparse, blocks)):
        matrix = sparse.hstack(list(map(sparse.csr_array, blocks)), "csr", np.float64)
        return NamedMatrix(matrix, tuple(features), partial=partial)
    single = bool(blocks) and all(block.itemsize == 4 for block in blocks)
    matrix = np.empty((length, len(features)), np.float32 if single else np.float64, order="F")
    start = 0
    for block in blocks:
        matrix[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return NamedMatrix(matrix, tuple(features), partial=partial)


@functools.lru_cache(maxsize=8, typed=True)
def _elements(name: Hashable, width: int) -> Names:
    return tuple(f"{name}[{j}]" for j in range(width))


def import_arrow(value: Any) -> Any:
    """What speaks the Arrow PyCapsule interface, as a reader, a table or a column."""
    if isinstance(value, pa.Array | pa.ChunkedArray):
        return value
    is_stream = has(value, "__arrow_c_stream__")
    try:
        if not has(value, "dtype"):
            try:  # as a table, since only so does it say which columns are pandas' index
                return (pa.RecordBatchReader.from_stream if is_stream else pa.record_batch)(value)
            except pa.ArrowInvalid:
                pass
        return pa.chunked_array(value) if is_stream else pa.array(value)
    except pa.ArrowException as error:
        raise InputError(
            f"Arrow cannot read this {type(value).__name__} ({str(error)[:160]!r}); "
            "cast its columns to floats"
        ) from error
