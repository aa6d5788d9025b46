"""Row norms, which validate a batch, and other sums that can share their sweep through memory.

All sums are in float64. A row's sum of squares is finite only if the whole row is.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from streamsketch.kernels.buffers import Array, Matrix, as_lines, csr_parts, is_by_rows, read_only
from streamsketch.kernels.jit import kernel, stand_in
from streamsketch.kernels.pool import run_split

# The marks that `sparse_squares` gives to rows that are unsafe for the other kernels.
UNSORTED = -1.0
MALFORMED = -2.0
# The rows are cut into parts by the matrix's shape alone, so any thread count gives equal sums.
_PART_ENTRIES, _MOST_PARTS = 2**17, 16


def _plain_squares_and_dots(matrix: Array, direction: Array) -> tuple[Array, Array]:
    if matrix.dtype == np.float64 and is_by_rows(matrix):
        return np.vecdot(matrix, matrix), matrix @ direction
    squares = np.einsum("ij,ij->i", matrix, matrix, dtype=np.float64)
    return squares, np.einsum("ij,j->i", matrix, direction) if direction.any() else 0 * squares


@stand_in(_plain_squares_and_dots)
def squares_and_dots(matrix: Array, direction: Array) -> tuple[Array, Array]:
    """Each dense row's sum of squares, and ``matrix @ direction``."""
    squares, dots = np.zeros((2, len(matrix)))
    if matrix.size:
        flat, step, by_rows = as_lines(matrix)
        loop = _dots_by_rows if by_rows else _dots_by_columns
        direction = read_only(np.ascontiguousarray(direction))
        run_split(loop, len(matrix), matrix.size, flat, step, direction, squares, dots)
    return squares, dots


@kernel
def _dots_by_rows(
    flat: Array, step: int, direction: Array, squares: Array, dots: Array, start: int, stop: int
) -> None:
    """Take a row from each half of the range at a time, so that their loads overlap."""
    half = (stop - start + 1) // 2
    for i in range(start, start + half):
        k = min(i + half, stop - 1)
        p, q = flat[i * step :], flat[k * step :]
        pp = qq = pd = qd = 0.0
        for j in range(len(direction)):
            x, y = np.float64(p[j]), np.float64(q[j])
            pp, qq, pd, qd = pp + x * x, qq + y * y, pd + x * direction[j], qd + y * direction[j]
        squares[i], squares[k], dots[i], dots[k] = pp, qq, pd, qd


@kernel
def _dots_by_columns(
    flat: Array, step: int, direction: Array, squares: Array, dots: Array, start: int, stop: int
) -> None:
    own_squares, own_dots = squares[start:stop], dots[start:stop]
    for j in range(len(direction)):
        column, factor = flat[j * step + start : j * step + stop], direction[j]
        for i in range(len(column)):
            own_squares[i] += np.float64(column[i]) * np.float64(column[i])
            own_dots[i] += np.float64(column[i]) * factor


def _plain_squares_and_sums(matrix: Array, weights: Array) -> tuple[Array, Array]:
    sums = weights @ matrix if matrix.dtype == np.float64 else np.einsum("i,ij->j", weights, matrix)
    return squares_and_dots(matrix, np.zeros(matrix.shape[1]))[0], sums


@stand_in(_plain_squares_and_sums)
def squares_and_sums(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """Each row's sum of squares, and ``weights @ matrix``, for contiguous dense rows."""
    parts = min(max(matrix.size // _PART_ENTRIES, 1), _MOST_PARTS, -(-len(matrix) // 32))
    squares, sums = np.empty(len(matrix)), np.zeros((parts, matrix.shape[1]))
    flat, step, _ = as_lines(matrix)
    run_split(_squares_and_sums, parts, matrix.size, flat, step, read_only(weights), squares, sums)
    return squares, sums.sum(axis=0)


@kernel
def _squares_and_sums(
    flat: Array, step: int, weights: Array, squares: Array, sums: Array, start: int, stop: int
) -> None:
    """Four rows at a time. A short group repeats its last row, with a weight of zero."""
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


def _plain_sparse_squares(matrix: Matrix) -> Array:
    parts = (np.square(matrix.data, dtype=np.float64), matrix.indices, matrix.indptr)
    try:
        (squares := sparse.csr_array(parts, matrix.shape)).check_format()
    except ValueError:
        return np.full(matrix.shape[0], MALFORMED)
    if not squares.has_canonical_format:
        return np.full(matrix.shape[0], UNSORTED)
    return np.asarray(squares.sum(axis=1))


@stand_in(_plain_sparse_squares)
def sparse_squares(matrix: Matrix) -> Array:
    """Each CSR row's sum of squares, or a negative mark if its indices are not canonical."""
    out = np.empty(matrix.shape[0])
    run_split(_sparse_squares, len(out), 2 * matrix.nnz, *csr_parts(matrix), matrix.shape[1], out)
    return out


@kernel
def _sparse_squares(
    indptr: Array, indices: Array, data: Array, width: int, out: Array, start: int, stop: int
) -> None:
    for i in range(start, stop):
        if not 0 <= indptr[i] <= indptr[i + 1] <= min(len(indices), len(data)):
            out[i] = MALFORMED
            continue
        columns, values = indices[indptr[i] : indptr[i + 1]], data[indptr[i] : indptr[i + 1]]
        total, outside, descents = 0.0, 0, 0
        for k in range(len(values)):
            total += np.float64(values[k]) * np.float64(values[k])
            outside += bool(np.uint64(columns[k]) >= np.uint64(width))
        for k in range(len(values) - 1):
            descents += columns[k] >= columns[k + 1]
        out[i] = MALFORMED if outside else UNSORTED if descents else total
