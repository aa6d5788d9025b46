"""All that sampling needs to know of dense rows, from one sweep of their deviations d = x - origin.

For each row that is Σ fⱼ dⱼ², and its products with four probes. For each column it is Σ wᵢ dᵢ and
Σ wᵢ dᵢ². All sums are in float64.
"""

from __future__ import annotations

import numpy as np

from streamsketch.kernels.buffers import Array, as_lines, read_only
from streamsketch.kernels.jit import kernel, stand_in
from streamsketch.kernels.pool import run_split

PROBES = 4
# The rows are cut into parts by the matrix's shape alone, so any thread count gives equal sums.
_PART_ENTRIES, _MOST_PARTS = 2**17, 12
_RUN = 512  # rows of a matrix stored by columns, whose sums stay in the first cache


def _plain_deviation_sums(matrix: Array, weights: Array, vectors: Array) -> tuple[Array, Array]:
    by_row, by_column = np.empty((1 + PROBES, len(matrix))), np.zeros((2, matrix.shape[1]))
    for start in range(0, len(matrix), 128):  # so that the temporaries stay in cache
        own = slice(start, start + 128)
        gaps = matrix[own] - vectors[0]
        by_row[1:, own] = vectors[2:] @ gaps.T
        by_column[0] += weights[own] @ gaps
        by_row[0, own] = np.square(gaps, out=gaps) @ vectors[1]
        by_column[1] += weights[own] @ gaps
    return by_row, by_column


@stand_in(_plain_deviation_sums)
def deviation_sums(matrix: Array, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """The five sums of each row, and the two of each column, as arrays of so many rows.

    The six rows of ``vectors`` are the origin, the factors f, and the probes.
    """
    parts = min(max(matrix.size // _PART_ENTRIES, 1), _MOST_PARTS, -(-len(matrix) // 32))
    by_row, by_column = np.zeros((1 + PROBES, len(matrix))), np.zeros((parts, 2, matrix.shape[1]))
    if matrix.size:
        flat, step, by_rows = as_lines(matrix)
        given = (read_only(np.ascontiguousarray(array)) for array in (weights, vectors))
        loop = _by_rows if by_rows else _by_columns
        run_split(loop, parts, matrix.size, flat, step, *given, by_row, by_column)
    return by_row, by_column.sum(axis=0)


@kernel
def _by_rows(
    flat: Array,
    step: int,
    weights: Array,
    vectors: Array,
    by_row: Array,
    by_column: Array,
    start: int,
    stop: int,
) -> None:
    """Take a row from each half of a part at a time. An odd row is repeated, with no weight."""
    origin, factors = vectors[0], vectors[1]
    a, b, c, d = vectors[2], vectors[3], vectors[4], vectors[5]
    norms, of_a, of_b, of_c, of_d = by_row[0], by_row[1], by_row[2], by_row[3], by_row[4]
    for part in range(start, stop):
        sums, squares = by_column[part, 0], by_column[part, 1]
        first = len(weights) * part // len(by_column)
        end = len(weights) * (part + 1) // len(by_column)
        half = (end - first + 1) // 2
        for i in range(first, first + half):
            k = min(i + half, end - 1)
            p, q, u, v = flat[i * step :], flat[k * step :], weights[i], weights[k]
            v *= i + half < end
            pp = pa = pb = pc = pd = qq = qa = qb = qc = qd = 0.0
            for j in range(len(origin)):
                x, y = p[j] - origin[j], q[j] - origin[j]
                xx, yy = x * x, y * y
                pp, qq = pp + xx * factors[j], qq + yy * factors[j]
                pa, pb, pc, pd = pa + x * a[j], pb + x * b[j], pc + x * c[j], pd + x * d[j]
                qa, qb, qc, qd = qa + y * a[j], qb + y * b[j], qc + y * c[j], qd + y * d[j]
                sums[j] += u * x + v * y
                squares[j] += u * xx + v * yy
            norms[i], of_a[i], of_b[i], of_c[i], of_d[i] = pp, pa, pb, pc, pd
            norms[k], of_a[k], of_b[k], of_c[k], of_d[k] = qq, qa, qb, qc, qd


@kernel
def _by_columns(
    flat: Array,
    step: int,
    weights: Array,
    vectors: Array,
    by_row: Array,
    by_column: Array,
    start: int,
    stop: int,
) -> None:
    for part in range(start, stop):
        end = len(weights) * (part + 1) // len(by_column)
        for first in range(len(weights) * part // len(by_column), end, _RUN):
            last = min(first + _RUN, end)
            own, norms = weights[first:last], by_row[0, first:last]
            pa, pb = by_row[1, first:last], by_row[2, first:last]
            pc, pd = by_row[3, first:last], by_row[4, first:last]
            for j in range(vectors.shape[1]):
                column, total, square = flat[j * step + first :], 0.0, 0.0
                origin, factor = vectors[0, j], vectors[1, j]
                a, b, c, d = vectors[2, j], vectors[3, j], vectors[4, j], vectors[5, j]
                for i in range(len(own)):
                    x = column[i] - origin
                    norms[i] += x * x * factor
                    pa[i], pb[i] = pa[i] + x * a, pb[i] + x * b
                    pc[i], pd[i] = pc[i] + x * c, pd[i] + x * d
                    total, square = total + own[i] * x, square + own[i] * x * x
                by_column[part, 0, j] += total
                by_column[part, 1, j] += square
