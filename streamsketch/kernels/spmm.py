"""The product of a CSR matrix with a dense one (SpMM)."""

from __future__ import annotations

import numpy as np

from streamsketch.kernels import simd
from streamsketch.kernels.buffers import Array, Matrix, csr_parts, read_only
from streamsketch.kernels.jit import jitable, kernel, stand_in
from streamsketch.kernels.pool import run_split


def is_tall(matrix: Matrix) -> bool:
    """Whether columns hold so many entries that a fixed cost for each column is negligible."""
    return bool(matrix.nnz >= 128 * matrix.shape[1])


@stand_in(lambda matrix, dense: np.asarray(matrix @ dense, dense.dtype))
def times_dense(matrix: Matrix, dense: Array) -> Array:
    """``matrix @ dense``, in the type of ``dense``."""
    short = dense.shape[1] * dense.itemsize < simd.BYTES
    factor = simd.padded(dense) if short or is_tall(matrix) else np.ascontiguousarray(dense)
    out = np.empty((matrix.shape[0], factor.shape[1]), dense.dtype)
    work = matrix.nnz * out.shape[1]
    run_split(_times_dense, len(out), work, out, *csr_parts(matrix), read_only(factor.reshape(-1)))
    return out[:, : dense.shape[1]]


@kernel
def _times_dense(
    out: Array, indptr: Array, indices: Array, data: Array, flat: Array, start: int, stop: int
) -> None:
    for i in range(start, stop):
        _gather(out[i], flat, indices, data, indptr[i], indptr[i + 1])


@jitable
def _gather(row: Array, flat: Array, indices: Array, data: Array, first: int, stop: int) -> None:
    """``row = data[first:stop] @ M[indices[first:stop]]``, for M in ``flat``.

    M is at least one vector wide. Five vectors at a time fill most of AVX2's registers, and the
    last vector may overlap the one before.
    """
    width, size = len(row), simd.length(row)
    whole = width - width % (5 * size)
    for j in range(0, whole, 5 * size):
        a = b = c = d = e = simd.zero(flat)
        for k in range(first, stop):
            value, at = simd.at(data, k), simd.at(indices, k) * width + j
            a = a + value * simd.load(flat, at)
            b = b + value * simd.load(flat, at + size)
            c = c + value * simd.load(flat, at + 2 * size)
            d = d + value * simd.load(flat, at + 3 * size)
            e = e + value * simd.load(flat, at + 4 * size)
        simd.store(row, j, a)
        simd.store(row, j + size, b)
        simd.store(row, j + 2 * size, c)
        simd.store(row, j + 3 * size, d)
        simd.store(row, j + 4 * size, e)
    for left in range(whole, width, 2 * size):
        j, h = min(left, width - size), min(left + size, width - size)
        a = b = simd.zero(flat)
        for k in range(first, stop):
            value, at = simd.at(data, k), simd.at(indices, k) * width
            a, b = a + value * simd.load(flat, at + j), b + value * simd.load(flat, at + h)
        simd.store(row, j, a)
        simd.store(row, h, b)
