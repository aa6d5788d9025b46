"""A symmetric or upper triangular matrix is saved as its upper triangle, row by row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import require


def form_of(array: Array) -> str | None:
    """``"symmetric"`` or ``"upper"`` if its upper triangle tells all of it, and else None."""
    if array.ndim != 2 or array.dtype.kind != "f" or not 2 < len(array) <= array.shape[1]:
        return None
    # The first column rules out most matrices at little cost.
    if np.array_equal(array[0], array[:, 0]) and np.array_equal(array, array.T):
        return "symmetric"
    return None if array[1:, 0].any() or array[~_upper(array.shape)].any() else "upper"


def packed(matrix: Array) -> Array:
    return np.asarray(matrix[_upper(matrix.shape)])


def unpacked(values: Array, form: str, shape: Sequence[int]) -> Array:
    """Undo `packed`. The matrix is under twice the size of the values, whatever a file claims."""
    height, width = shape
    fits = 0 < height <= width and values.shape == (height * width - height * (height - 1) // 2,)
    is_known = form == "upper" or (form == "symmetric" and height == width)
    require(fits and is_known, "a triangle is misshapen")
    matrix, upper = np.zeros(shape, values.dtype), _upper(shape)
    matrix[upper] = values
    if form == "symmetric":
        matrix.T[upper] = values
    return matrix


def _upper(shape: Sequence[int]) -> Array:
    return ~np.tri(shape[0], shape[1], -1, bool)
