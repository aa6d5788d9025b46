"""Loops over CSR matrices: row norms with a check of the structure, a scatter, two products."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import lanes
from streamsketch.numerics.arrays import Array, Matrix, read_only
from streamsketch.numerics.buckets import grouped
from streamsketch.numerics.jit import jitable, kernel
from streamsketch.numerics.pool import run_split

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


def is_tall(matrix: Matrix) -> bool:
    """Whether each column is met so often that work for each column hardly counts."""
    return bool(matrix.nnz >= 32 * PARTS * matrix.shape[1])


def times_dense(matrix: Matrix, dense: Array) -> Array:
    """``matrix @ dense``, in the type of ``dense``."""
    short = dense.shape[1] * dense.itemsize < lanes.BYTES
    factor = lanes.lined(dense) if short or is_tall(matrix) else np.ascontiguousarray(dense)
    out = np.empty((matrix.shape[0], factor.shape[1]), dense.dtype)
    work = matrix.nnz * out.shape[1]
    run_split(_times_dense, len(out), work, out, *buffers(matrix), read_only(factor.reshape(-1)))
    return out[:, : dense.shape[1]]


@kernel
def _times_dense(
    out: Array, indptr: Array, indices: Array, data: Array, flat: Array, start: int, stop: int
) -> None:
    for i in range(start, stop):
        gather(out[i], flat, indices, data, indptr[i], indptr[i + 1])


def transposed_times(matrix: Matrix, dense: Array) -> Array:
    """``matrix.T @ dense``, in the type of ``dense``. It keeps a sum for each part."""
    factor = lanes.lined(dense)
    parts = lanes.zeros((PARTS, matrix.shape[1], factor.shape[1]), dense.dtype)
    run_split(_transposed_times, PARTS, matrix.nnz * len(dense.T), parts, *buffers(matrix), factor)
    # Its columns become the rows of a basis, and all later work runs along those.
    return np.asfortranarray(parts[:, :, : dense.shape[1]].sum(axis=0))


@kernel
def _transposed_times(
    parts: Array, indptr: Array, indices: Array, data: Array, dense: Array, start: int, stop: int
) -> None:
    for part in range(start, stop):
        flat = parts[part].reshape(-1)
        for i in range(len(dense) * part // len(parts), len(dense) * (part + 1) // len(parts)):
            spread(dense[i], flat, indices, data, indptr[i], indptr[i + 1])


@jitable
def gather(row: Array, flat: Array, indices: Array, data: Array, first: int, stop: int) -> None:
    """``row = data[first:stop] @ M[indices[first:stop]]``, for M in ``flat``, a line wide or more.

    Five lines at a time fill most of AVX2's registers. The last line may overlap the one before.
    """
    width, size = len(row), lanes.length(row)
    whole = width - width % (5 * size)
    for j in range(0, whole, 5 * size):
        a = b = c = d = e = lanes.zero(flat)
        for k in range(first, stop):
            value, at = lanes.at(data, k), lanes.at(indices, k) * width + j
            a = a + value * lanes.load(flat, at)
            b = b + value * lanes.load(flat, at + size)
            c = c + value * lanes.load(flat, at + 2 * size)
            d = d + value * lanes.load(flat, at + 3 * size)
            e = e + value * lanes.load(flat, at + 4 * size)
        lanes.store(row, j, a)
        lanes.store(row, j + size, b)
        lanes.store(row, j + 2 * size, c)
        lanes.store(row, j + 3 * size, d)
        lanes.store(row, j + 4 * size, e)
    for left in range(whole, width, 2 * size):
        j, h = min(left, width - size), min(left + size, width - size)
        a = b = lanes.zero(flat)
        for k in range(first, stop):
            value, at = lanes.at(data, k), lanes.at(indices, k) * width
            a, b = a + value * lanes.load(flat, at + j), b + value * lanes.load(flat, at + h)
        lanes.store(row, j, a)
        lanes.store(row, h, b)


@jitable
def spread(row: Array, flat: Array, indices: Array, data: Array, first: int, stop: int) -> None:
    """``M[indices[k]] += data[k] * row`` over that range, for M in ``flat``, in whole lines."""
    width, size = len(row), lanes.length(row)
    whole = width - width % (5 * size)
    for j in range(0, whole, 5 * size):
        a, b, c = lanes.load(row, j), lanes.load(row, j + size), lanes.load(row, j + 2 * size)
        d, e = lanes.load(row, j + 3 * size), lanes.load(row, j + 4 * size)
        for k in range(first, stop):
            value, at = lanes.at(data, k), lanes.at(indices, k) * width + j
            lanes.add(flat, at, value * a)
            lanes.add(flat, at + size, value * b)
            lanes.add(flat, at + 2 * size, value * c)
            lanes.add(flat, at + 3 * size, value * d)
            lanes.add(flat, at + 4 * size, value * e)
    for k in range(first, stop if whole < width else first):
        value, at = lanes.at(data, k), lanes.at(indices, k) * width
        for j in range(whole, width, size):
            lanes.add(flat, at + j, value * lanes.load(row, j))
