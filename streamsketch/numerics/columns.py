"""Sums down the columns of a matrix, dense or sparse."""

from __future__ import annotations

import numpy as np

from streamsketch.kernels.buffers import is_by_rows
from streamsketch.kernels.sums import squares_and_dots, squares_and_sums
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.rows import row_squares

_TILE_ENTRIES = 2**16


class SummingSweep:
    """Finds the row norms that validate a batch, and sums its columns in the same sweep."""

    def __init__(self) -> None:
        self._sums: list[tuple[Matrix, Array]] = []

    def __call__(self, matrix: Matrix) -> Array:
        if not (is_dense(matrix) and matrix.size and is_by_rows(matrix)):
            return row_squares(matrix)
        squares, sums = squares_and_sums(matrix, np.ones(len(matrix)))
        self._sums.append((matrix, sums))
        return squares

    def mean_of(self, matrix: Matrix) -> Array | None:
        """The plain mean of its rows, if this very matrix was swept."""
        return next((sums / len(seen) for seen, sums in self._sums if seen is matrix), None)


def column_sums(matrix: Array, weights: Array) -> Array:
    """``weights @ matrix`` for a dense matrix, in float64."""
    if matrix.dtype == np.float64 or not matrix.size:
        return np.asarray(weights @ matrix)
    if is_by_rows(matrix):
        return squares_and_sums(matrix, weights)[1]
    return squares_and_dots(matrix.T, weights)[1]


def column_moments(data: Matrix, weights: Array) -> tuple[Array, Array]:
    """The weighted means, and the sums of squares about them.

    All is measured from the heaviest row, so a constant column gives its value and exactly zero.
    """
    total, heaviest = weights.sum(), int(weights.argmax())
    if not is_dense(data):
        return _sparse_moments(data, weights, data[heaviest : heaviest + 1].toarray()[0])
    origin = data[heaviest].astype(np.float64)
    step = max(_TILE_ENTRIES // max(data.shape[1], 1), 8)
    tiles = [slice(start, start + step) for start in range(0, len(data), step)]
    mean = origin + sum(weights[tile] @ (data[tile] - origin) for tile in tiles) / total
    squares = np.zeros_like(mean)
    for tile in tiles:
        gaps = data[tile] - mean
        squares += weights[tile] @ np.square(gaps, out=gaps)
    return mean, squares


def _sparse_moments(data: Matrix, weights: Array, origin: Array) -> tuple[Array, Array]:
    width, columns, total = data.shape[1], data.indices, weights.sum()
    each, values = np.repeat(weights, np.diff(data.indptr)), data.data.astype(np.float64)
    full = np.bincount(columns, each > 0, width) == np.count_nonzero(weights)
    absent = np.where(full, 0.0, total - np.bincount(columns, each, width)).clip(min=0)
    origin = origin * full
    mean = origin + np.bincount(columns, each * (values - origin[columns]), width) / total
    stored = np.bincount(columns, each * (values - mean[columns]) ** 2, width)
    return mean, stored + absent * mean**2
