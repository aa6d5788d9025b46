"""The moments of each column's nonzero values, in one sweep.

Each column's first value is subtracted from its others, so a constant column gives exactly zero and
a large mean loses no digits. Threads take separate columns, so any thread count gives equal sums.

The two kernels repeat their inner lines, since numba counts references at each call of a helper
that takes arrays, which costs far more than those lines do.
"""

from __future__ import annotations

import numpy as np

from streamsketch.kernels.buffers import Array, Matrix, as_lines, csr_parts, read_only
from streamsketch.kernels.jit import kernel
from streamsketch.kernels.pool import run_split


def nonzero_moments(matrix: Matrix, weights: Array) -> tuple[Array, Array]:
    """Rows of each column's weight, mean and centered sum of squares; and its weight of NaNs."""
    width, weights = matrix.shape[1], read_only(np.ascontiguousarray(weights))
    sums, missing = np.zeros((width, 4)), np.zeros(width)
    if not isinstance(matrix, np.ndarray):
        run_split(_sparse, width, matrix.nnz, *csr_parts(matrix), weights, sums, missing)
    elif matrix.size:
        run_split(_dense, width, matrix.size, *as_lines(matrix), weights, sums, missing)
    weight, origin, first, second = sums.T
    shift = first / np.where(weight > 0, weight, 1.0)
    return np.array([weight, origin + shift, (second - first * shift).clip(min=0)]), missing


@kernel
def _sparse(
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    sums: Array,
    missing: Array,
    start: int,
    stop: int,
) -> None:
    for i in range(len(weights)):
        columns, values = indices[indptr[i] : indptr[i + 1]], data[indptr[i] : indptr[i + 1]]
        weight = weights[i]
        if weight > 0:
            for k in range(np.searchsorted(columns, start), np.searchsorted(columns, stop)):
                j, value = np.uint64(columns[np.uint64(k)]), np.float64(values[np.uint64(k)])
                if value != value:
                    missing[j] += weight
                elif value != 0:
                    if sums[j, 0] == 0:
                        sums[j, 1] = value
                    gap = value - sums[j, 1]
                    sums[j, 0] += weight
                    sums[j, 2] += weight * gap
                    sums[j, 3] += weight * gap * gap


@kernel
def _dense(
    flat: Array,
    step: int,
    by_rows: bool,
    weights: Array,
    sums: Array,
    missing: Array,
    start: int,
    stop: int,
) -> None:
    down, across = (step, 1) if by_rows else (1, step)
    for i in range(len(weights)):
        weight = weights[i]
        if weight > 0:
            for column in range(start, stop):
                j, value = np.uint64(column), np.float64(flat[i * down + column * across])
                if value != value:
                    missing[j] += weight
                elif value != 0:
                    if sums[j, 0] == 0:
                        sums[j, 1] = value
                    gap = value - sums[j, 1]
                    sums[j, 0] += weight
                    sums[j, 2] += weight * gap
                    sums[j, 3] += weight * gap * gap
