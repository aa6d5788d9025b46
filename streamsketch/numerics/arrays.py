"""The array types that the package passes around, and a few operations on them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from streamsketch.kernels.buffers import Array as Array
from streamsketch.kernels.buffers import Matrix as Matrix
from streamsketch.kernels.buffers import read_only as read_only


class Sides(list[Array]):
    """One array for A and, in a sketch of a pair, one for B. Features run along the last axis.

    A sketch finds every ``Sides`` in its own state, and widens or reorders it when new
    features arrive or shards are aligned. ``sides[-1]`` is B, which is A again without a pair.
    """

    @classmethod
    def zeros(cls, rows: int, widths: Sequence[int]) -> Sides:
        return cls(np.zeros((rows, width)) for width in widths)

    def times(self, factor: float) -> Sides:
        return Sides(side * factor for side in self)


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def sum_squares(array: Array) -> float:
    flat = array.ravel(order="K")
    return float(flat @ flat)


def place(matrix: Matrix, positions: Array, width: int) -> Matrix:
    """Move column j to ``positions[j]`` of a matrix ``width`` wide. Other columns are zero."""
    if is_dense(matrix):
        placed = np.zeros((*matrix.shape[:-1], width), matrix.dtype)
        placed[..., positions] = matrix
        return placed
    parts = (matrix.data.copy(), positions[matrix.indices], matrix.indptr)
    moved = sparse.csr_array(parts, shape=(matrix.shape[0], width))
    moved.sort_indices()
    return moved


def stack(matrices: Sequence[Matrix]) -> Matrix:
    """Stack rows, padding narrower matrices with zeros. The result is sparse if any part is."""
    width = max(matrix.shape[1] for matrix in matrices)
    if all(is_dense(matrix) and matrix.shape[1] == width for matrix in matrices):
        return np.concatenate(matrices)
    return sparse.vstack([widened(matrix, width) for matrix in matrices], format="csr")


def all_stored(matrix: Matrix) -> Matrix:
    """The matrix as CSR. If it is dense, even its zeros are stored."""
    if not is_dense(matrix):
        return sparse.csr_array(matrix)
    length, width = matrix.shape
    parts = matrix.ravel(), np.tile(np.arange(width), length), width * np.arange(length + 1)
    return sparse.csr_array(parts, matrix.shape)


def observed(matrix: Matrix) -> Matrix:
    """What `all_stored` gives, in float64 and without the NaNs."""
    cells = all_stored(matrix)
    kept = np.flatnonzero(~np.isnan(cells.data))
    parts = cells.data.take(kept), cells.indices.take(kept), np.searchsorted(kept, cells.indptr)
    return sparse.csr_array(parts, matrix.shape, np.float64)


def reach(matrix: Matrix) -> int:
    """The matrix's width, without any trailing sparse columns that store nothing."""
    return int(matrix.shape[1] if is_dense(matrix) else matrix.indices.max(initial=-1) + 1)


def padded(matrix: Matrix, width: int) -> Matrix:
    """The matrix itself if it has this width, and else `widened`."""
    return matrix if matrix.shape[1] == width else widened(matrix, width)


def widened(matrix: Matrix, width: int) -> Matrix:
    """The matrix as CSR, with zero columns added or removed to make it ``width`` wide."""
    csr = sparse.csr_array(matrix, dtype=np.float64) if is_dense(matrix) else matrix
    if csr.shape[1] == width:
        return csr
    return sparse.csr_array((csr.data, csr.indices, csr.indptr), shape=(csr.shape[0], width))
