"""Arrays, sequences and sparse matrices, as float matrices."""

from __future__ import annotations

import copy
import decimal
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError
from streamsketch.inputs.foreign import in_memory
from streamsketch.inputs.kinds import Kind, is_cell, kind_of
from streamsketch.inputs.named import NamedMatrix
from streamsketch.numerics.arrays import Array, Matrix, stack
from streamsketch.numerics.dense import has_lines

_KINDS = {"c": "complex numbers", "U": "text", "S": "text", "T": "text", "M": "dates"}
_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_PLAIN = {float, int, bool, list, tuple, np.ndarray, np.float64, np.float32, np.int64}
_RAGGED = "the rows have different lengths; give them all the same width"


def from_array(values: Any) -> NamedMatrix:
    """An array of any library, or a sequence of numbers or of rows."""
    if type(values) is np.ndarray and values.dtype in _FLOATS and values.ndim == 2:
        return NamedMatrix(values if has_lines(values) else values.copy())
    if kind_of(values) is Kind.ARRAY:
        check_dimensions(values)
    gathered = _gathered(values)
    if sparse.issparse(gathered):
        return from_sparse(gathered)
    array = _floats(gathered)
    check_dimensions(array)
    if array.ndim == 1 and not array.size:
        return NamedMatrix(np.empty((0, 0)))
    matrix = np.atleast_2d(array)
    return NamedMatrix(matrix if has_lines(matrix) else matrix.copy(), vector=array.ndim < 2)


def check_dimensions(array: Any) -> None:
    if len(shape := tuple(getattr(array, "shape", None) or ())) > 2:
        first = "" if isinstance(array, np.ndarray) else "x = numpy.asarray(x) and then "
        raise InputError(
            f"expected one observation or a two-dimensional batch, got an array of shape "
            f"{shape}; flatten each observation with {first}x.reshape(len(x), -1)"
        )


def from_sparse(matrix: Any) -> NamedMatrix:
    if matrix.ndim > 2:
        raise InputError(f"expected a two-dimensional batch, got shape {matrix.shape}")
    limits.check_width(matrix.shape[-1])
    dtype, vector = float_type(matrix.dtype), matrix.ndim == 1
    matrix = workable(matrix)
    if vector:
        matrix = matrix.reshape(1, -1)
    if matrix.format not in ("csr", "csc"):
        matrix = _as_csr(matrix, dtype)
    return NamedMatrix(sparse.csr_array(_holding(matrix, float_type(matrix.dtype))), vector=vector)


def workable(matrix: Any) -> Any:
    """The same sparse matrix in a form that SciPy can cut and convert, and lose nothing."""
    dtype = float_type(matrix.dtype)
    if matrix.format not in ("csr", "csc"):
        return _as_csr(matrix.tocoo(), dtype) if matrix.ndim == 2 else matrix.tocoo()
    if matrix.indices.dtype.kind != "i" or matrix.indices.dtype != matrix.indptr.dtype:
        matrix = copy.copy(matrix)
        matrix.indices = matrix.indices.astype(np.int64)
        matrix.indptr = matrix.indptr.astype(np.int64)
    is_known = matrix.dtype.isnative and matrix.dtype != np.float16
    return matrix if is_known else _holding(matrix, dtype)


def _as_csr(cells: Any, dtype: Any) -> Any:
    """Converting adds up duplicates, which in a narrow type could wrap or round."""
    matrix = _holding(cells, np.float64).tocsr()
    return _holding(matrix, dtype) if matrix.nnz == cells.nnz else matrix


def _holding(matrix: Any, dtype: Any) -> Any:
    """Unlike ``astype``, this neither adds up duplicates first nor copies the indices."""
    if matrix.dtype != dtype:
        matrix = copy.copy(matrix)
        matrix.data = matrix.data.astype(dtype)
    return matrix


def as_floats(values: Any, where: Callable[[int], str] = "item {}".format) -> Array:
    """An array of float32 if its type is that or a narrower float, and else of float64.

    Nulls and masked cells become NaN.
    """
    if type(values) is np.ndarray:
        return _floats(values, where)
    gathered = _gathered(values)
    return _floats(gathered.toarray() if sparse.issparse(gathered) else gathered, where)


def float_type(dtype: np.dtype[Any]) -> type[np.floating[Any]]:
    """What values of this type are read as. Any but real numbers are refused."""
    # bfloat16 and its kin are no part of NumPy, and have no kind of their own.
    if dtype.kind == "f" or dtype.name.startswith(("bfloat", "float")):
        return np.float32 if dtype.itemsize <= 4 else np.float64
    if dtype.kind not in "biu":
        raise InputError(
            f"expected real numbers, got {_KINDS.get(dtype.kind, 'values')} of type {dtype}; "
            "convert them to floats first"
        )
    return np.float64


def is_null(cell: Any) -> bool:
    pandas_null = getattr(sys.modules.get("pandas"), "NA", None)
    return cell is None or cell is np.ma.masked or cell is pandas_null


def first_present(cells: Any) -> Any:
    """The first that is neither null nor NaN, which pandas writes for an absent vector."""
    return next((cell for cell in cells if not _is_gap(cell)), None)


def _is_gap(cell: Any) -> bool:
    return is_null(cell) or (isinstance(cell, float) and cell != cell)


def _gathered(values: Any) -> Any:
    """One NumPy array or SciPy matrix, in which nothing is masked that was not before."""
    kind = kind_of(values)
    if kind is Kind.SPARSE:
        return values
    if kind is Kind.ARRAY:
        values = in_memory(values)
        is_column = values.ndim == 1 or values.shape[1:] == (1,)
        if values.dtype == object and is_column and not is_cell(first_present(values.flat)):
            return _stacked(list(values.flat))
        return values
    if isinstance(values, Sequence) and kind is Kind.SEQUENCE and type(values) is not memoryview:
        types = set(map(type, values))
        if not types <= _PLAIN and not is_cell(first_present(values)):
            return _stacked(values)
        if not types <= _PLAIN and any(kind_of(cell) is Kind.ARRAY for cell in values):
            return np.fromiter(values, object, len(values))
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(_RAGGED) from None
    except (RuntimeError, TypeError):  # from tensors further in
        return _stacked(values)


def _stacked(rows: Any) -> Matrix:
    """Vectors of any kind, one under the other. A null one is missing throughout."""
    parts = [None if _is_gap(row) else _row(row) for row in rows]
    present = [part for part in parts if part is not None]
    if len({part.shape[1:] for part in present}) > 1:
        raise InputError(_RAGGED)
    gap = np.full(present[0].shape, np.nan, np.float32)
    filled = [gap if part is None else part for part in parts]
    return stack(filled) if any(map(sparse.issparse, present)) else np.concatenate(filled)


def _row(row: Any) -> Matrix:
    values = _gathered(row)
    if not sparse.issparse(values):
        return _floats(values)[None]
    if values.ndim > 1 and values.shape[0] != 1:
        raise InputError(
            "expected a list of rows, got one of sparse matrices; "
            "give it to consume(), or join them with scipy.sparse.vstack"
        )
    return from_sparse(values).data


def _floats(array: Array, where: Callable[[int], str] = "item {}".format) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(array)
        data = array.filled(0) if array.dtype == object else array.data
        return np.where(gaps, np.nan, _floats(data, where))
    array = np.asarray(array)
    if array.dtype in _FLOATS:
        return array
    if array.dtype == object:
        cells = [_as_float(cell, index, where) for index, cell in enumerate(array.flat)]
        return np.array(cells).reshape(array.shape)
    try:
        with np.errstate(over="raise"):
            return array.astype(float_type(array.dtype))
    except FloatingPointError:
        raise InputError("the values overflow float64; rescale them") from None


def _as_float(cell: Any, index: int, where: Callable[[int], str]) -> float:
    if is_null(cell):
        return np.nan
    if not isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        if kind_of(cell) is Kind.ARRAY and is_cell(cell):
            return _as_float(in_memory(cell)[()], index, where)
        raise InputError(
            f"expected real numbers, but {where(index)} is the {type(cell).__name__} "
            f"{cell!r:.60}; encode it as a number, or leave it out with features= or exclude="
        )
    try:
        return float(cell)
    except OverflowError:
        raise InputError(f"{where(index)} overflows float64; rescale it") from None
