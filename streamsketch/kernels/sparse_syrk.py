"""The upper triangle of AᵀWA, dense, for a CSR matrix A and diagonal weights W.

Row j of the result is a combination of the rows of A that have an entry in column j, from that
entry on. So it is summed in the first-level cache, and threads take different rows of the result.

Gustavson, "Two fast algorithms for sparse matrices", 1978.
"""

from __future__ import annotations

import itertools

import numpy as np

from streamsketch.kernels import simd
from streamsketch.kernels.buffers import Array, Matrix, csr_parts, read_only
from streamsketch.kernels.jit import jitable, kernel, stand_in
from streamsketch.kernels.pool import run_split

_RUN = 256  # rows that are summed before they join the result, which keeps rounding small
_BAND_ENTRIES = 2**19
_AHEAD = 2  # how many rows ahead to prefetch


def _plain_upper_gram(matrix: Matrix, weights: Array) -> Array:
    """By BLAS on dense tiles, which at a few percent of entries is faster than SciPy's product."""
    total = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(weights), 4096):
        tile = matrix[start : start + 4096].astype(np.float64).toarray()
        tile *= np.sqrt(weights[start : start + 4096, None])
        total += tile.T @ tile
    return np.triu(total)


@stand_in(_plain_upper_gram)
def upper_gram(matrix: Matrix, weights: Array) -> Array:
    """The upper triangle of AᵀWA, in float64. The entries under the diagonal are zero."""
    width, lengths = matrix.shape[1], np.diff(matrix.indptr).astype(np.int64)
    indptr, indices, data = csr_parts(matrix)
    out, weights = np.zeros((width, width)), read_only(weights)
    # Rows are fetched in no order, so they are taken in bands that stay in the last-level cache.
    bands = max(matrix.nnz // max(_BAND_ENTRIES, _RUN * width), 1)
    for top, end in itertools.pairwise(len(lengths) * np.arange(bands + 1) // bands):
        bounds, work = indptr[top : end + 1], int(lengths[top:end] @ lengths[top:end])
        given = (out, bounds, indices, data, weights[top:end], *_by_column(bounds, indices, width))
        run_split(_upper_gram, width, work, *given)
    return out


@kernel
def _by_column(indptr: Array, indices: Array, width: int) -> tuple[Array, Array]:
    """A counting sort: where each column starts, and each entry's row and place in the matrix."""
    starts = np.zeros(width + 2, np.int64)
    for k in range(indptr[0], indptr[-1]):
        starts[indices[k] + 2] += 1
    for j in range(width):
        starts[j + 2] += starts[j + 1]
    entries = np.empty((starts[-1], 2), indptr.dtype)
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            place = starts[indices[k] + 1]
            entries[place, 0], entries[place, 1] = i, k
            starts[indices[k] + 1] = place + 1
    return starts[:-1], entries


@kernel
def _upper_gram(
    out: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    starts: Array,
    entries: Array,
    start: int,
    stop: int,
) -> None:
    sums = np.zeros(len(out))
    for j in range(start, stop):
        end = starts[j + 1]
        for run in range(starts[j], end, _RUN):
            for entry in range(run, min(run + _RUN, end)):
                coming = entries[min(entry + _AHEAD, end - 1), 1]
                for line in range(0, 48, 16):
                    simd.prefetch(indices, coming + line)
                    simd.prefetch(data, coming + line)
                i, first = entries[entry, 0], entries[entry, 1]
                _add_row(sums, weights[i] * data[first], indices, data, first, indptr[i + 1])
            row, part = out[j, j:], sums[j:]
            for column in range(len(row)):
                row[column] += part[column]
                part[column] = 0.0


@jitable
def _add_row(sums: Array, factor: float, indices: Array, data: Array, first: int, end: int) -> None:
    """Add a multiple of a row to ``sums``. Its columns are distinct, so four go at a time."""
    whole = end - (end - first) % 4
    for k in range(first, whole, 4):
        a, b = np.uint64(simd.at(indices, k)), np.uint64(simd.at(indices, k + 1))
        c, d = np.uint64(simd.at(indices, k + 2)), np.uint64(simd.at(indices, k + 3))
        sums[a], sums[b], sums[c], sums[d] = (
            sums[a] + factor * simd.at(data, k),
            sums[b] + factor * simd.at(data, k + 1),
            sums[c] + factor * simd.at(data, k + 2),
            sums[d] + factor * simd.at(data, k + 3),
        )
    for k in range(whole, end):
        sums[np.uint64(simd.at(indices, k))] += factor * simd.at(data, k)
