"""Sums down the columns of a matrix, dense or sparse."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array, Matrix, is_dense, read_only
from streamsketch.numerics.csr import buffers
from streamsketch.numerics.dense import as_lines, is_by_rows, squares_and_dots
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.pool import run_split
from streamsketch.numerics.rows import row_squares

_TILE_ENTRIES = 2**16
_PART_ENTRIES, _MOST_PARTS = 2**17, 16


class Summing:
    """Stands in for `row_squares` as a batch is validated, and sums its columns in that sweep."""

    def __init__(self) -> None:
        self._sums: list[tuple[Matrix, Array]] = []

    def __call__(self, matrix: Matrix) -> Array:
        if not (is_dense(matrix) and matrix.size and is_by_rows(matrix)):
            return row_squares(matrix)
        squares, sums = _squares_and_sums(matrix, np.ones(len(matrix)))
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
        return _squares_and_sums(matrix, weights)[1]
    return squares_and_dots(matrix.T, weights)[1]


def _squares_and_sums(matrix: Array, weights: Array) -> tuple[Array, Array]:
    # The parts depend on the shape alone, so the number of threads cannot change a digit.
    parts = min(max(matrix.size // _PART_ENTRIES, 1), _MOST_PARTS, -(-len(matrix) // 32))
    squares, sums = np.empty(len(matrix)), np.zeros((parts, matrix.shape[1]))
    flat, step, _ = as_lines(matrix)
    run_split(_sweep, parts, matrix.size, flat, step, read_only(weights), squares, sums)
    return squares, sums.sum(axis=0)


@kernel
def _sweep(
    flat: Array, step: int, weights: Array, squares: Array, sums: Array, start: int, stop: int
) -> None:
    for part in range(start, stop):
        total, last = sums[part], len(squares) * (part + 1) // len(sums) - 1
        for e in range(len(squares) * part // len(sums), last + 1, 4):
            f, g, h = min(e + 1, last), min(e + 2, last), min(e + 3, last)
            a, b = weights[e], weights[f] * (f > e)
            c, d = weights[g] * (g > f), weights[h] * (h > g)
            p, q, r, s = flat[e * step :], flat[f * step :], flat[g * step :], flat[h * step :]
            pp = qq = rr = ss = 0.0
            for j in range(len(total)):
                w, x, y, z = np.float64(p[j]), np.float64(q[j]), np.float64(r[j]), np.float64(s[j])
                total[j] += a * w + b * x + c * y + d * z
                pp, qq, rr, ss = pp + w * w, qq + x * x, rr + y * y, ss + z * z
            squares[e], squares[f], squares[g], squares[h] = pp, qq, rr, ss


def sparse_sums(matrix: Matrix, weights: Array) -> tuple[Array, Array]:
    """``weights @ matrix``, and for each column the weight of the rows that store it."""
    parts = min(max(matrix.nnz // max(_PART_ENTRIES, 8 * matrix.shape[1]), 1), _MOST_PARTS)
    out = np.zeros((parts, matrix.shape[1], 2))
    run_split(_sparse_sums, parts, 4 * matrix.nnz, *buffers(matrix), read_only(weights), out)
    sums, stored = out.sum(axis=0).T.copy()
    return sums, stored


@kernel
def _sparse_sums(
    indptr: Array, indices: Array, data: Array, weights: Array, out: Array, start: int, stop: int
) -> None:
    for part in range(start, stop):
        totals = out[part]
        for i in range(len(weights) * part // len(out), len(weights) * (part + 1) // len(out)):
            weight = weights[i]
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                totals[np.uint64(indices[k]), 0] += weight * data[k]
                totals[np.uint64(indices[k]), 1] += weight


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
