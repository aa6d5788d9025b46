"""Arrow tables and data frames, as float matrices with named columns."""

from __future__ import annotations

import collections
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.checks import limits
from streamsketch.errors import InputError, listed
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.numbers import as_floats, from_array, from_sparse
from streamsketch.numerics.arrays import Array

_LISTS = (pa.ListType, pa.LargeListType, pa.ListViewType, pa.LargeListViewType)
_TENSOR_TYPES = {pa.float32(), pa.float64(), pa.int64(), pa.int32(), pa.int16(), pa.uint8()}


def column_names(schema: Any) -> list[str]:
    """The names in an Arrow schema, without those of a pandas index."""
    described = b"pandas" in (schema.metadata or {})
    index = schema.pandas_metadata.get("index_columns", []) if described else []
    names = [name for name in schema.names if name not in index]
    return [name for name in names if not name.startswith("__index_level_")]


def check_distinct(names: Sequence[Hashable]) -> None:
    if len(set(names)) < len(names):
        repeated = [name for name, times in collections.Counter(names).items() if times > 1]
        raise InputError(f"more than one column is named {listed(repeated)}; rename them")


def from_arrow(table: Any, names: list[str]) -> NamedMatrix:
    """The named columns of a table or a record batch."""
    if names != table.schema.names:
        table = table.select(names)
    types = set(table.schema.types)
    if len(types) == 1 and types <= _TENSOR_TYPES and table.num_rows:
        batches = table.to_batches() if isinstance(table, pa.Table) else [table]
        if len(batches) == 1:
            # Column-major is one memcpy for each column; row-major is ten times slower.
            nulls = types <= {pa.float32(), pa.float64()} or _has_nulls(batches[0])
            tensor = batches[0].to_tensor(null_to_nan=nulls, row_major=False)
            return NamedMatrix(as_floats(tensor.to_numpy()), tuple(names))
    return _from_columns(table.columns, names, table.num_rows)


def _has_nulls(batch: Any) -> bool:
    return any(column.null_count for column in batch.columns)


def from_pandas(frame: Any, names: list[Any]) -> NamedMatrix:
    if names != list(frame.columns):
        frame = frame.loc[:, names] if frame.columns.nlevels > 1 else frame[_index(frame, names)]
    types = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types):
        single = types == {np.dtype(np.float32)}
        values = frame.to_numpy(np.float32 if single else np.float64)
        return NamedMatrix(from_array(values).data, tuple(names))
    if all(getattr(dtype, "fill_value", None) == 0 for dtype in types):
        return NamedMatrix(from_sparse(frame.sparse.to_coo()).data, tuple(names))
    columns = [series_to_arrow(series, name) for name, series in frame.items()]
    return _from_columns(columns, names, len(frame))


def _index(frame: Any, names: list[Any]) -> Any:
    return frame.columns[frame.columns.get_indexer(names)]


def series_to_arrow(series: Any, name: Hashable) -> Any:
    if hasattr(series, "sparse"):
        series = series.sparse.to_dense()
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        cells = series.to_numpy(object)
        return pa.array(as_floats(cells, lambda row: f"row {row} of column {name!r}"))


def from_column(column: Any) -> NamedMatrix:
    """A lone Arrow array: a list array is a batch, and any other is a vector."""
    values, _ = _convert(column, "the array")
    return from_array(values)


def _from_columns(columns: Sequence[Any], names: Sequence[Hashable], length: int) -> NamedMatrix:
    converted = [_convert(column, name) for column, name in zip(columns, names, strict=True)]
    arrays = [values for values, _ in converted]
    partial = any(unknown for _, unknown in converted)
    limits.check_width(sum(math.prod(values.shape[1:]) for values in arrays))
    features: list[Hashable] = []
    for name, values in zip(names, arrays, strict=True):
        features += [name] if values.ndim == 1 else [f"{name}[{j}]" for j in range(values.shape[1])]
    check_distinct(features)
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return NamedMatrix(arrays[0], tuple(features), partial=partial)
    matrix = np.empty((length, len(features)), order="F")
    start = 0
    for values in arrays:
        block = values[:, None] if values.ndim == 1 else values
        matrix[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return NamedMatrix(matrix, tuple(features), partial=partial)


def _convert(column: Any, name: Hashable) -> tuple[Array, bool]:
    """A column's values with NaN for null, and whether it is a list of unknown length."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column.type, pa.FixedShapeTensorType):
        return _convert_tensor(column, name), False
    if isinstance(column, pa.ExtensionArray):
        return _convert(column.storage, name)
    if isinstance(column.type, pa.DictionaryType):
        return _convert(column.dictionary_decode(), name)
    if isinstance(column.type, pa.RunEndEncodedType):
        return _convert(_compute().run_end_decode(column), name)
    if isinstance(column.type, (*_LISTS, pa.FixedSizeListType)):
        return _convert_list(column, name)
    kind = column.type
    if pa.types.is_decimal(kind):
        # Through text, since Arrow's direct cast can miss the nearest float.
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_boolean(kind) or pa.types.is_null(kind):
        column = column.cast(pa.float64())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        raise InputError(
            f"column {name!r} holds {str(kind)!r}, not numbers; "
            "name the numeric columns with features=, or encode this one"
        )
    return as_floats(column.to_numpy(zero_copy_only=False)), False


def _convert_tensor(column: Any, name: Hashable) -> Array:
    values, _ = _convert_list(column.storage, name)
    order = column.type.permutation
    if order is None:
        return values
    logical = values.reshape(-1, *column.type.shape).transpose(0, *(axis + 1 for axis in order))
    return logical.reshape(values.shape)


def _convert_list(column: Any, name: Hashable) -> tuple[Array, bool]:
    present = column.drop_null() if column.null_count else column
    elements, unknown = _convert(present.flatten(), name)
    if isinstance(column.type, pa.FixedSizeListType):
        length = column.type.list_size
    elif len(present) == 0:
        length, unknown = 1, True
    else:
        lengths = present.value_lengths().to_numpy()
        length = int(lengths[0])
        if (odd := np.flatnonzero(lengths != length)).size:
            row = np.flatnonzero(_is_valid(column))[odd[0]]
            raise InputError(
                f"column {name!r} has lists of different lengths: {lengths[odd[0]]} in row {row} "
                f"and {length} before it; pad them to one length"
            )
    values = elements.reshape(len(present), length * math.prod(elements.shape[1:]))
    if len(present) == len(column):
        return values, unknown
    padded = np.full((len(column), values.shape[1]), np.nan)
    padded[_is_valid(column)] = values
    return padded, unknown


def _is_valid(column: Any) -> Array:
    return np.asarray(column.is_valid())


def _compute() -> Any:
    import pyarrow.compute

    return pyarrow.compute
