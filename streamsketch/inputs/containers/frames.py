"""pandas' frames and series."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.errors import InputError, warn
from streamsketch.inputs.containers import dicts
from streamsketch.inputs.containers.base import Container, Needed, cut
from streamsketch.inputs.named import Columns, MapColumn, NamedMatrix, as_arrow
from streamsketch.inputs.selection import Patterns, kept_from
from streamsketch.inputs.values import columns, numbers, tables
from streamsketch.inputs.values.columns import Values
from streamsketch.inputs.values.foreign import exports_arrow, has, is_cell, is_from
from streamsketch.inputs.values.numbers import as_floats, first_present, from_array

_ARROW_READS = {list, tuple, dict, np.ndarray, float, type(None)}


class PandasFrame(Container):
    """A pandas frame, or another library's table that can be read only through ``to_pandas``."""

    is_table = True

    @classmethod
    def accepts(cls, value: Any) -> bool:
        is_pandas = is_from(value, "pandas", "DataFrame")
        return is_pandas or (has(value, "columns", "to_pandas") and not exports_arrow(value))

    @functools.cached_property
    def _frame(self) -> Any:
        return self.value if is_from(self.value, "pandas", "DataFrame") else self.value.to_pandas()

    def open(self) -> Columns:
        frame = self._frame
        present = column_names(frame)  # listed once, since a NaN name matches only by identity
        levels = [name for name in frame.index.names if name is not None and name not in present]
        convert = functools.partial(_from_pandas, frame, present)
        originals = functools.partial(columns_of, frame)
        return Columns(present, convert, originals=originals, index=levels, rows=frame.index)

    def slices(self, by: str, needed: Needed = list) -> Iterable[Any]:
        frame = self._frame
        return cut(frame.iloc, len(frame), frame.size) if by == "rows" else [frame]

    def annotations(self, keep: Patterns) -> Any:
        """Convert the kept columns whole, since Arrow infers their types from all the values."""
        return kept_from(self.open(), keep) if keep else None


class PandasSeries(Container):
    """A series of vectors is a batch. One of numbers is a row, whose text labels name features."""

    types = (("pandas", "Series"),)

    def is_vector(self) -> bool:
        return numbers.is_real_vector(self.value) and not is_text(self.value.index.tolist())

    def open(self) -> NamedMatrix | Columns:
        series, labels = self.value, self.value.index.tolist()
        first = first_present(series) if series.dtype == object else None
        if is_text(labels) and not _is_batch(series, first):
            return Columns(labels, self._row, vector=True, originals=self._originals)
        if isinstance(first, dict) and sorted(map(str, first)) != columns.VECTOR_FIELDS:
            return dicts.open_dicts(series.tolist(), vector=False)
        name = "the array" if series.name is None else series.name
        return labelled(tables.from_column(_column(name, series), name), labels)

    def _row(self, names: list[Any]) -> NamedMatrix:
        if _is_real((series := self.value).dtype):
            return labelled(from_array(series.to_numpy()), series.index.tolist()).only(names)
        row = dicts.open_dicts([series.to_dict()], vector=True)
        return dataclasses.replace(row.convert(names), open=False)

    def _originals(self, names: list[Any]) -> Any:
        return as_arrow({name: [cell] for name, cell in self.value[names].to_dict().items()})


def column_names(frame: Any) -> list[Any]:
    """The column names of a pandas or a Dask frame. Those of map columns are `MapColumn`."""
    names, kinds = frame.columns.tolist(), frame.dtypes.tolist()
    maps = {kind for kind in set(kinds) if columns.is_map(getattr(kind, "pyarrow_dtype", None))}
    if not maps:
        return list(names)
    pairs = zip(names, kinds, strict=True)
    return [MapColumn(name) if k in maps and isinstance(name, str) else name for name, k in pairs]


def columns_of(frame: Any, names: list[Any]) -> Any:
    """The frame's columns or index levels with these names, as an Arrow batch."""
    level = frame.index.get_level_values
    return as_arrow({name: frame[name] if name in frame.columns else level(name) for name in names})


def _from_pandas(frame: Any, present: list[Any], names: list[Any]) -> NamedMatrix:
    if names != present:
        place = {name: j for j, name in enumerate(present)}
        frame = frame.iloc[:, [place[name] for name in names]]
    types = set(frame.dtypes)
    if all(_is_real(dtype) for dtype in types):
        single = set(map(numbers.float_type, types)) == {np.float32}
        values = frame.to_numpy(np.float32 if single else np.float64)
        return NamedMatrix(from_array(values).data, tuple(names))
    if all(map(_is_sparse, types)):
        return NamedMatrix(_sparse_columns(frame), tuple(names))
    joined = tables.joined([_column(*pair) for pair in frame.items()], names, len(frame))
    return dataclasses.replace(joined, unstored_gaps=any(map(_stores_no_gaps, types)))


def _is_real(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _is_sparse(dtype: Any) -> bool:
    """Whether this is a pandas sparse dtype of real numbers whose fill value is zero."""
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, int | float | np.generic) and fill == 0 and _is_real(dtype.subtype)


def _stores_no_gaps(dtype: Any) -> bool:
    """Whether this is a pandas sparse dtype whose fill value is NaN, as is its default."""
    fill = getattr(dtype, "fill_value", 0)
    return not isinstance(fill, int | float | np.generic) or bool(fill != fill)


def _sparse_columns(frame: Any) -> Any:
    arrays = [series.array for _, series in frame.items()]
    values = [as_floats(array.sp_values) for array in arrays]
    rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
    starts = np.cumsum([0, *map(len, values)])
    matrix = sparse.csc_array((np.concatenate(values), rows, starts), frame.shape)
    return numbers.from_sparse(matrix).data


def _column(name: Hashable, series: Any) -> Values:
    if hasattr(series, "sparse"):
        series = series.sparse.to_dense()
    if _is_real(series.dtype):
        return Values(as_floats(series.to_numpy()))
    holds_vectors = series.dtype == object and not is_cell(first_present(series))
    # Other cells avoid Arrow, which drops the masks of masked arrays and cannot read tensors.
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
        raise error.at(f"column {name!r}") from None


def _is_batch(series: Any, first: Any) -> bool:
    """Whether every cell is a vector. If only some are, the series is one row of a frame."""
    if series.dtype != object:
        return hasattr(getattr(series.dtype, "pyarrow_dtype", None), "value_field")
    return not is_cell(first) and first_present(filter(is_cell, series)) is None


def has_index(row: Any) -> bool:
    """Whether ``itertuples()`` or ``to_records()`` made this row, with the index at its start."""
    if isinstance(row, np.recarray):
        return (row.dtype.names or ())[:1] == ("index",)
    return isinstance(row, tuple) and getattr(row, "_fields", ())[:1] == ("Index",)


def warn_of_index() -> None:
    warn(
        "these rows begin with a frame's index, which is read as a feature",
        "give index=False to itertuples() or to_records()",
        "give the frame itself",
    )


def is_text(labels: Sequence[Any]) -> bool:
    return all(isinstance(label, str) for label in labels) and 0 < len(set(labels)) == len(labels)


def labelled(row: NamedMatrix, labels: Sequence[Any]) -> NamedMatrix:
    """Attach a vector's labels. Text names its features; other labels only fix their order."""
    if not row.vector:
        return row
    if is_text(labels):
        return dataclasses.replace(row, names=tuple(labels))
    return dataclasses.replace(row, labels=labels)


def in_one_order(rows: Sequence[Any]) -> list[Any]:
    """Reorder each series whose labels are a permutation of the first one's."""
    order = rows[0].index

    def is_shuffled(row: Any) -> bool:
        if not PandasSeries.accepts(row) or row.index.equals(order):
            return False
        return len(row) == len(order) and set(row.index) == set(order)

    return [row.reindex(order) if order.is_unique and is_shuffled(row) else row for row in rows]
