"""Arrays, sequences and sparse matrices, as float matrices."""

from __future__ import annotations

import contextlib
import copy
import decimal
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError, Phrase
from streamsketch.inputs.named import NamedMatrix, too_many_dimensions
from streamsketch.inputs.values.foreign import in_memory, is_array, is_cell
from streamsketch.kernels.buffers import has_lines
from streamsketch.numerics.arrays import Array, Matrix, stack

_KINDS = {"c": "complex numbers", "M": "dates", "m": "durations"} | dict.fromkeys("UST", "text")
_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_PLAIN = {float, int, bool, list, tuple, np.ndarray, np.float64, np.float32, np.int64}
PLAIN_CELLS = frozenset(
    {float, int, bool, decimal.Decimal, type(None)}
    | {np.bool_, np.float32, np.float64, np.int32, np.int64}
)
_ITEM = "item {}".format  # the place of a cell whose column has no name
_RAGGED = "the rows have different lengths", "give them all the same width"


def from_array(values: Any) -> NamedMatrix:
    """Convert an array of any library, or a sequence of numbers or of rows, to a batch."""
    if type(values) is np.ndarray and values.dtype in _FLOATS and values.ndim == 2:
        return NamedMatrix(values if has_lines(values) else values.copy())
    if is_array(values):
        check_dimensions(values)
    whole = gathered(values)
    if sparse.issparse(whole):
        return from_sparse(whole)
    array = _floats(whole)
    check_dimensions(array)
    if array.ndim == 1 and not array.size:
        return NamedMatrix(np.empty((0, 0)))
    matrix = np.atleast_2d(array)
    return NamedMatrix(matrix if has_lines(matrix) else matrix.copy(), vector=array.ndim < 2)


def check_dimensions(array: Any) -> None:
    if len(shape := tuple(getattr(array, "shape", None) or ())) > 2:
        first = "" if isinstance(array, np.ndarray) else "x = numpy.asarray(x) and then "
        raise too_many_dimensions(shape, first)


def is_real_vector(array: Any) -> bool:
    return getattr(array, "ndim", 0) == 1 and getattr(array.dtype, "kind", "f") in set("biuf")


def from_sparse(matrix: Any) -> NamedMatrix:
    check_dimensions(matrix)
    limits.check_width(matrix.shape[-1])
    dtype, vector = float_type(matrix.dtype), matrix.ndim == 1
    matrix = workable(matrix)
    if vector:
        matrix = matrix.reshape(1, -1)
    if matrix.format not in ("csr", "csc"):
        matrix = _as_csr(matrix, dtype)
    return NamedMatrix(sparse.csr_array(_cast(matrix, float_type(matrix.dtype))), vector=vector)


def workable(matrix: Any) -> Any:
    """The same sparse matrix, in a format and types that SciPy slices and converts exactly."""
    dtype = float_type(matrix.dtype)
    if matrix.format not in ("csr", "csc"):
        return _as_csr(matrix.tocoo(), dtype) if matrix.ndim == 2 else matrix.tocoo()
    if matrix.indices.dtype.kind != "i" or matrix.indices.dtype != matrix.indptr.dtype:
        matrix = copy.copy(matrix)
        matrix.indices = matrix.indices.astype(np.int64)
        matrix.indptr = matrix.indptr.astype(np.int64)
    is_known = matrix.dtype.isnative and matrix.dtype != np.float16
    return matrix if is_known else _cast(matrix, dtype)


def _as_csr(cells: Any, dtype: Any) -> Any:
    """COO to CSR. Duplicates are summed in float64, since a narrow type could wrap or round."""
    matrix = _cast(cells, np.float64).tocsr()
    if matrix.nnz < cells.nnz and np.isnan(matrix.data).any():  # ``missing`` decides their sum
        order, counts = np.argsort(cells.row), np.bincount(cells.row, minlength=cells.shape[0])
        parts = cells.data[order].astype(np.float64), cells.col[order], np.r_[0, counts.cumsum()]
        return sparse.csr_array(parts, cells.shape)
    return _cast(matrix, dtype) if matrix.nnz == cells.nnz else matrix


def _cast(matrix: Any, dtype: Any) -> Any:
    """Cast the values. Unlike ``astype``, this neither sums duplicates nor copies indices."""
    if matrix.dtype != dtype:
        matrix = copy.copy(matrix)
        matrix.data = matrix.data.astype(dtype)
    return matrix


def as_floats(values: Any, where: Callable[[int], str] = _ITEM) -> Array:
    """The values as float32 if they are that or a narrower float, and else as float64.

    Nulls and masked cells become NaN.
    """
    if type(values) is np.ndarray:
        return _floats(values, where)
    whole = gathered(values)
    return _floats(whole.toarray() if sparse.issparse(whole) else whole, where)


def float_type(dtype: np.dtype[Any]) -> type[np.floating[Any]]:
    """The float type that values of this dtype are read as. Refuse all but real numbers."""
    # Types such as bfloat16 come from outside NumPy, and are known only by their names.
    if dtype.kind == "f" or dtype.name.startswith(("bfloat", "float")):
        return np.float32 if dtype.itemsize <= 4 else np.float64
    if dtype.kind not in "biu":
        raise InputError(
            f"expected real numbers, got {_KINDS.get(dtype.kind, 'values')} of type {dtype}",
            "convert them to floats first",
        )
    return np.float64


def is_null(cell: Any) -> bool:
    pandas_null = getattr(sys.modules.get("pandas"), "NA", None)
    return cell is None or cell is np.ma.masked or cell is pandas_null


def first_present(cells: Any) -> Any:
    """The first cell that is neither null nor NaN, which pandas writes for an absent vector."""
    return next((cell for cell in cells if not _is_gap(cell)), None)


def _is_gap(cell: Any) -> bool:
    return is_null(cell) or (isinstance(cell, float) and cell != cell)


def gathered(values: Any) -> Any:
    """Read an array or a sequence into one NumPy array or SciPy matrix, and keep any masks."""
    if sparse.issparse(values):
        return values
    if is_array(values):
        values = in_memory(values)
        is_column = values.ndim == 1 or values.shape[1:] == (1,)
        if values.dtype == object and is_column and not is_cell(first_present(values.flat)):
            return _stacked(list(values.flat))
        return values
    if isinstance(values, Sequence) and not isinstance(values, str | bytes | memoryview):
        types = set(map(type, values))
        if not types <= _PLAIN and not is_cell(first_present(values)):
            return _stacked(values)
        if not types <= _PLAIN and any(is_array(cell) for cell in values):
            return np.fromiter(values, object, len(values))
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(*_RAGGED) from None
    except (RuntimeError, TypeError):  # raised by tensors nested inside the sequence
        return _stacked(values)


def _stacked(rows: Any) -> Matrix:
    """Stack vectors of any kind as rows. A null vector becomes a row of NaN."""
    parts = [None if _is_gap(row) else _row(row) for row in rows]
    present = [part for part in parts if part is not None]
    if len({part.shape[1:] for part in present}) > 1:
        raise InputError(*_RAGGED)
    gap = np.full(present[0].shape, np.nan, np.float32)
    filled = [gap if part is None else part for part in parts]
    return stack(filled) if any(map(sparse.issparse, present)) else np.concatenate(filled)


def _row(row: Any) -> Matrix:
    values = gathered(row)
    if not sparse.issparse(values):
        return _floats(values)[None]
    if values.ndim > 1 and values.shape[0] != 1:
        raise InputError(
            "expected a list of rows, got one of sparse matrices",
            "give it to consume()",
            "join them with scipy.sparse.vstack",
        )
    return from_sparse(values).data


def _floats(array: Array, where: Callable[[int], str] = _ITEM) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(array)
        data = array.filled(0) if array.dtype == object else array.data
        return np.where(gaps, np.nan, _floats(data, where))
    array = np.asarray(array)
    if array.dtype in _FLOATS:
        return array
    if array.dtype == object:
        if (floats := plain_floats(array.ravel().tolist())) is not None:
            return floats.reshape(array.shape)
        cells = [_as_float(cell, index, where) for index, cell in enumerate(array.flat)]
        return np.array(cells).reshape(array.shape)
    try:
        with np.errstate(over="raise"):
            return array.astype(float_type(array.dtype))
    except FloatingPointError:
        raise InputError("the values overflow float64", "rescale them") from None


def plain_floats(cells: list[Any]) -> Array | None:
    """The cells as float64 with NaN for None, or None if they must be converted one by one."""
    if PLAIN_CELLS.issuperset(map(type, cells)):
        with contextlib.suppress(OverflowError, ValueError):  # `_as_float` then names the cell
            return np.array(cells, np.float64)
    return None


def _as_float(cell: Any, index: int, where: Callable[[int], str]) -> float:
    if is_null(cell):
        return np.nan
    is_real = isinstance(cell, numbers.Real | decimal.Decimal | np.bool_)
    if not is_real or isinstance(cell, np.timedelta64):  # which NumPy counts among the integers
        if is_array(cell) and is_cell(cell):
            return _as_float(in_memory(cell)[()], index, where)
        raise InputError(
            f"expected real numbers, but {where(index)} is the {type(cell).__name__} {cell!r:.60}",
            "encode it as a number",
            *([] if where is _ITEM else [Phrase("leave it out with {features} or {exclude}")]),
        )
    try:
        return float(cell)
    except ValueError:  # a Decimal's signalling NaN
        return np.nan
    except OverflowError:
        raise InputError(f"{where(index)} overflows float64", "rescale it") from None
