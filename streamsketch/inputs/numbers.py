"""NumPy arrays, sequences and SciPy sparse matrices, as float matrices."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError
from streamsketch.inputs.named import NamedMatrix
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.dense import has_lines

_KINDS = {"c": "complex numbers", "U": "text", "S": "text", "T": "text", "M": "dates"}


def from_array(values: Any) -> NamedMatrix:
    array = as_floats(values)
    if array.ndim > 2:
        raise InputError(
            f"expected one observation or a two-dimensional batch, got an array of shape "
            f"{array.shape}; flatten each observation with reshape(len(array), -1)"
        )
    if array.ndim == 1 and not array.size:
        return NamedMatrix(np.empty((0, 0)))
    matrix = np.atleast_2d(array)
    return NamedMatrix(matrix if has_lines(matrix) else matrix.copy(), vector=array.ndim < 2)


def from_sparse(matrix: Any) -> NamedMatrix:
    if matrix.ndim > 2:
        raise InputError(f"expected a two-dimensional batch, got shape {matrix.shape}")
    _check_real(matrix.dtype)
    limits.check_width(matrix.shape[-1])
    vector = matrix.ndim == 1
    if vector:
        matrix = matrix.reshape(1, -1)
    if matrix.dtype != np.float64:
        # Not astype: it would first add up duplicates in the narrow type, where they can wrap.
        matrix = matrix if matrix.format in ("csr", "csc", "coo") else matrix.tocoo()
        matrix = matrix.copy()
        matrix.data = matrix.data.astype(np.float64)
    return NamedMatrix(sparse.csr_array(matrix), vector=vector)


def as_floats(values: Any, where: Callable[[int], str] = "item {}".format) -> Array:
    """An array of float32 if it is one already, and else of float64. Nulls become NaN."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data))
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("the rows have different lengths; give them all the same width") from None
    if array.dtype in (np.float32, np.float64):
        return array
    if array.dtype == object:
        cells = [_as_float(cell, index, where) for index, cell in enumerate(array.flat)]
        return np.array(cells).reshape(array.shape)
    _check_real(array.dtype)
    try:
        with np.errstate(over="raise"):
            return array.astype(np.float64)
    except FloatingPointError:
        raise InputError("the values overflow float64; rescale them") from None


def _as_float(cell: Any, index: int, where: Callable[[int], str]) -> float:
    if cell is None or cell is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if not isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        raise InputError(
            f"expected real numbers, but {where(index)} is the {type(cell).__name__} "
            f"{cell!r:.60}; encode it as a number, or leave it out with features="
        )
    try:
        return float(cell)
    except OverflowError:
        raise InputError(f"{where(index)} overflows float64; rescale it") from None


def _check_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise InputError(
            f"expected real numbers, got {_KINDS.get(dtype.kind, 'values')} of type {dtype}; "
            "convert them to floats first"
        )
