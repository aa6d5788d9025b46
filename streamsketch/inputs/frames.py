"""pandas' frames and series, and Polars' on their way to Arrow."""

from __future__ import annotations

import dataclasses
import functools
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs import columns, mappings, tables
from streamsketch.inputs.columns import Values
from streamsketch.inputs.kinds import is_cell, is_from
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.numbers import (
    as_floats,
    first_present,
    float_type,
    from_array,
    from_sparse,
)

_ARROW_READS = {list, tuple, dict, np.ndarray, float, type(None)}


def as_pandas(frame: Any) -> Any:
    return frame if is_from(frame, "pandas", "DataFrame") else frame.to_pandas()


def open_frame(frame: Any) -> Columns:
    frame = as_pandas(frame)
    present = frame.columns.tolist()  # once, since a name that is NaN equals only itself
    return Columns(present, functools.partial(_from_pandas, frame, present))


def _from_pandas(frame: Any, present: list[Any], names: list[Any]) -> NamedMatrix:
    if names != present:
        place = {name: j for j, name in enumerate(present)}
        frame = frame.iloc[:, [place[name] for name in names]]
    types = set(frame.dtypes)
    if all(_is_real(dtype) for dtype in types):
        single = set(map(float_type, types)) == {np.float32}
        values = frame.to_numpy(np.float32 if single else np.float64)
        return NamedMatrix(from_array(values).data, tuple(names))
    if all(map(_is_sparse, types)):
        return NamedMatrix(_sparse_columns(frame), tuple(names))
    return tables.joined([_column(*pair) for pair in frame.items()], names, len(frame))


def _is_real(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _is_sparse(dtype: Any) -> bool:
    """Whether a column stores numbers, and leaves out zeros."""
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, int | float | np.generic) and fill == 0 and _is_real(dtype.subtype)


def _sparse_columns(frame: Any) -> Any:
    arrays = [series.array for _, series in frame.items()]
    values = [as_floats(array.sp_values) for array in arrays]
    rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
    starts = np.cumsum([0, *map(len, values)])
    return from_sparse(sparse.csc_array((np.concatenate(values), rows, starts), frame.shape)).data


def _column(name: Hashable, series: Any) -> Values:
    if hasattr(series, "sparse"):
        series = series.sparse.to_dense()
    if _is_real(series.dtype):
        return Values(as_floats(series.to_numpy()))
    holds_vectors = series.dtype == object and not is_cell(first_present(series))
    # Arrow would drop the masks of masked rows, and knows no tensors.
    if not holds_vectors or set(map(type, series)) <= _ARROW_READS:
        try:
            column = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            pass
        else:
            return columns.convert(column, name)
    cells = series.to_numpy(object)
    if not holds_vectors:
        return Values(as_floats(cells, lambda row: f"row {row} of column {name!r}"))
    try:
        return Values(from_array(cells).data)
    except InputError as error:
        raise InputError(f"column {name!r}: {error}") from None


def open_series(series: Any) -> NamedMatrix | Columns:
    """A series of vectors is a batch, and one of numbers is a row. Text labels are its names."""
    labels = series.index.tolist()
    first = first_present(series) if series.dtype == object else None
    if is_text(labels) and not _is_batch(series, first):
        if _is_real(series.dtype):
            return labelled(from_array(series.to_numpy()), labels)
        row = mappings.open_mappings([series.to_dict()], vector=True)

        def convert(names: list[Any]) -> NamedMatrix:
            return dataclasses.replace(row.convert(names), open=False)

        return Columns(labels, convert, vector=True)
    if isinstance(first, dict) and sorted(map(str, first)) != columns.VECTOR_FIELDS:
        return mappings.open_mappings(series.tolist(), vector=False)
    name = "the array" if series.name is None else series.name
    return labelled(from_array(_column(name, series).data), labels)


def _is_batch(series: Any, first: Any) -> bool:
    """Whether its cells are all vectors, unlike those of a row with a list in it."""
    if series.dtype != object:
        return hasattr(getattr(series.dtype, "pyarrow_dtype", None), "value_field")
    return not is_cell(first) and first_present(filter(is_cell, series)) is None


def is_text(labels: Sequence[Any]) -> bool:
    return all(isinstance(label, str) for label in labels) and 0 < len(set(labels)) == len(labels)


def labelled(row: NamedMatrix, labels: Sequence[Any]) -> NamedMatrix:
    """A vector with its labels: as names if they are text, and else only to put it in order."""
    if not row.vector:
        return row
    if is_text(labels):
        return dataclasses.replace(row, names=tuple(labels))
    return dataclasses.replace(row, labels=labels)


def in_one_order(rows: Sequence[Any]) -> list[Any]:
    """A list of series, with those that have the labels of the first put in its order."""
    order = rows[0].index

    def is_shuffled(row: Any) -> bool:
        if not is_from(row, "pandas", "Series") or row.index.equals(order):
            return False
        return len(row) == len(order) and set(row.index) == set(order)

    return [row.reindex(order) if order.is_unique and is_shuffled(row) else row for row in rows]


def polars_columns(frame: Any, present: list[str], names: list[str]) -> Any:
    """Some columns of an eager or lazy frame, by place: Polars reads some names as patterns."""
    if names == present:
        return frame
    place = {name: j for j, name in enumerate(present)}
    return frame.select(sys.modules["polars"].nth([place[name] for name in names]))


def polars_to_arrow(frame: Any) -> Any:
    """Arrow has no 128-bit integers, so they become decimals, or floats if they are too long."""
    polars = sys.modules["polars"]
    for series in [frame[:, j] for j, dtype in enumerate(frame.dtypes) if "Int128" in str(dtype)]:
        try:
            series = series.cast(_narrowed(series.dtype, polars.Decimal(38, 0)))
        except polars.exceptions.PolarsError:
            series = series.cast(_narrowed(series.dtype, polars.Float64))
        frame = frame.with_columns(series)
    return pa.table(frame)


def _narrowed(dtype: Any, leaf: Any) -> Any:
    polars = sys.modules["polars"]
    if isinstance(dtype, polars.Array):
        return polars.Array(_narrowed(dtype.inner, leaf), dtype.size)
    if isinstance(dtype, polars.List):
        return polars.List(_narrowed(dtype.inner, leaf))
    if isinstance(dtype, polars.Struct):
        return polars.Struct({field.name: _narrowed(field.dtype, leaf) for field in dtype.fields})
    return leaf if "Int128" in str(dtype) else dtype
