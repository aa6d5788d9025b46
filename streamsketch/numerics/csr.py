"""Loops over CSR matrices: row norms with a check of the structure, a scatter, a product."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array, Matrix, read_only
from streamsketch.numerics.buckets import grouped
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.threads import run_split

# What `row_squares` gives for a row that no other kernel may be handed.
UNSORTED = -1.0
MALFORMED = -2.0
PARTS = 4  # a fixed number, so that the number of threads cannot change a digit


def buffers(matrix: Matrix) -> tuple[Array, ...]:
    parts = (matrix.indptr, matrix.indices, matrix.data)
    return tuple(read_only(np.ascontiguousarray(part)) for part in parts)


def row_squares(matrix: Matrix) -> Array:
    """Each row's sum of squares, or a negative mark if its indices are not canonical."""
    out = np.empty(matrix.shape[0])
    run_split(_row_squares, len(out), 2 * matrix.nnz, *buffers(matrix), matrix.shape[1], out)
    return out


@kernel
def _row_squares(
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


def scatter(out: Array, matrix: Matrix, buckets: Array, values: Array) -> None:
    """For every i and z, add ``values[i, z] * matrix[i]`` to ``out[buckets[i, z]]``."""
    work = 4 * matrix.nnz * buckets.shape[1]
    run_split(_scatter, len(out), work, out, *buffers(matrix), *grouped(buckets, values, len(out)))


@kernel
def _scatter(
    out: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    starts: Array,
    rows: Array,
    values: Array,
    start: int,
    stop: int,
) -> None:
    for bucket in range(start, stop):
        target = out[bucket]
        for entry in range(starts[bucket], starts[bucket + 1]):
            i, value = rows[entry], values[entry]
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                target[np.uint64(indices[k])] += value * data[k]


def times_dense(matrix: Matrix, dense: Array) -> Array:
    """``matrix @ dense``, in the type of ``dense``."""
    out = np.empty((matrix.shape[0], dense.shape[1]), dense.dtype)
    factor = read_only(np.ascontiguousarray(dense))
    run_split(_times_dense, len(out), matrix.nnz * out.shape[1], out, *buffers(matrix), factor)
    return out


@kernel
def _times_dense(
    out: Array, indptr: Array, indices: Array, data: Array, dense: Array, start: int, stop: int
) -> None:
    """Four rows at a time, which keeps memory busy. A short group repeats its last, times zero."""
    zero = np.float32(0)
    for i in range(start, stop):
        target, last = out[i], indptr[i + 1] - 1
        for j in range(len(target)):
            target[j] = 0.0
        for e in range(indptr[i], last + 1, 4):
            f, g, h = min(e + 1, last), min(e + 2, last), min(e + 3, last)
            a, b = data[e], data[f] if f > e else zero
            c, d = data[g] if g > f else zero, data[h] if h > g else zero
            p, q, r, s = dense[indices[e]], dense[indices[f]], dense[indices[g]], dense[indices[h]]
            for j in range(len(target)):
                target[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]


def is_tall(matrix: Matrix) -> bool:
    """Whether `transposed_times` beats making the transpose, as it keeps a sum for each part."""
    return bool(matrix.nnz >= 32 * PARTS * matrix.shape[1])


def transposed_times(matrix: Matrix, dense: Array) -> Array:
    """``matrix.T @ dense``, in the type of ``dense``."""
    parts = np.zeros((PARTS, matrix.shape[1], dense.shape[1]), dense.dtype)
    factor = read_only(np.ascontiguousarray(dense))
    run_split(
        _transposed_times, PARTS, matrix.nnz * dense.shape[1], parts, *buffers(matrix), factor
    )
    total: Array = parts.sum(axis=0)
    return total


@kernel
def _transposed_times(
    parts: Array, indptr: Array, indices: Array, data: Array, dense: Array, start: int, stop: int
) -> None:
    width = np.uint64(dense.shape[1])
    for part in range(start, stop):
        out = parts[part].reshape(-1)
        for i in range(len(dense) * part // len(parts), len(dense) * (part + 1) // len(parts)):
            row = dense[i]
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                value, at = data[k], np.uint64(indices[k]) * width
                for j in range(width):
                    out[at + j] += value * row[j]
