"""S @ A for a sparse S with a few entries in each column, such as a CountSketch.

Column i of S has ``values[i]`` in the rows ``buckets[i]``, so the product is a scatter-add: for
every i and z, ``values[i, z] * A[i]`` is added to ``out[buckets[i, z]]``.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from streamsketch.kernels.buffers import Array, Matrix, as_lines, csr_parts, has_lines, is_by_rows
from streamsketch.kernels.jit import kernel, stand_in
from streamsketch.kernels.pool import run_split
from streamsketch.kernels.threads import thread_count

_CACHED_ENTRIES = 2**21
# The most rows and columns of a strip of output that stays in cache, and the least useful width.
_STRIP_ROWS, _STRIP_WIDTH, _LEAST_STRIP_WIDTH = 256, 1024, 512


def _formed(size: int, buckets: Array, values: Array) -> Matrix:
    """S as a sparse matrix of ``size`` rows."""
    starts = np.arange(len(buckets) + 1) * buckets.shape[1]
    return sparse.csc_array((values.ravel(), buckets.ravel(), starts), (size, len(buckets)))


def _plain_add_dense(
    out: Array, matrix: Array, buckets: Array, values: Array, base: Array | None = None
) -> None:
    signs = _formed(len(out), buckets, values)
    product = (signs if is_by_rows(matrix) else signs.toarray()) @ matrix  # or SciPy would copy
    np.add(out if base is None else base, product, out=out)


@stand_in(_plain_add_dense)
def add_dense(
    out: Array, matrix: Array, buckets: Array, values: Array, base: Array | None = None
) -> Array | None:
    """Add ``S @ matrix`` to ``out``, or with ``base``, set ``out`` to ``base + S @ matrix``.

    If the rows are contiguous, their sums of squares come from the same sweep, and are returned.
    """
    if base is not None and not (matrix.size and is_by_rows(matrix) and has_lines(matrix)):
        out[...], base = base, None
    if not matrix.size:
        return None
    flat, step, by_rows = as_lines(matrix)
    if not by_rows:
        work = matrix.size * buckets.shape[1]
        run_split(_by_columns, matrix.shape[1], work, out, flat, step, buckets, values)
        return None
    strips = thread_count() * -(-matrix.shape[1] // (_STRIP_WIDTH * thread_count()))
    short = len(out) <= min(_STRIP_ROWS, len(matrix) // 4)
    if buckets.shape[1] == 4 and short and matrix.shape[1] >= strips * _LEAST_STRIP_WIDTH:
        parts, start_from = np.zeros((strips, len(matrix))), out if base is None else base
        arguments = (out, start_from, parts, flat, step, buckets, values)
        run_split(_by_strips, strips, 4 * matrix.size, *arguments)
        return np.asarray(parts.sum(axis=0))
    squares = np.empty(len(matrix))
    # A row with several buckets is read once for each, so take as many as stay in the cache.
    cached = max(_CACHED_ENTRIES // matrix.shape[1], 4 * len(out))
    length = cached if buckets.shape[1] > 1 else len(matrix)
    for start in range(0, len(matrix), length):
        slab = slice(start, start + length)
        starts, order, factors = _by_bucket(buckets[slab], values[slab], len(out))
        plan = (starts, order // buckets.shape[1], factors)
        work, rest = buckets[slab].size * matrix.shape[1], flat[start * step :]
        first = out[:0] if base is None or start else base
        run_split(_by_rows, len(out), work, out, first, squares[slab], rest, step, *plan)
    return squares


def _plain_add_sparse(
    out: Array, matrix: Matrix, buckets: Array, values: Array, old: Array
) -> None:
    if old.size:
        old[...] = out[np.repeat(buckets.T, np.diff(matrix.indptr), axis=1), matrix.indices]
    out += (_formed(len(out), buckets, values).tocsr() @ matrix).toarray()


@stand_in(_plain_add_sparse)
def add_sparse(out: Array, matrix: Matrix, buckets: Array, values: Array, old: Array) -> None:
    """Add ``S @ matrix`` to ``out``, for a CSR matrix.

    Unless ``old`` is empty, ``old[z, k]`` gets the number that stored entry k is added to in its
    bucket z. That costs far less than fetching those numbers beforehand.
    """
    work, plan = 4 * matrix.nnz * buckets.shape[1], _by_bucket(buckets, values, len(out))
    run_split(_sparse, len(out), work, out, old, *csr_parts(matrix), buckets.shape[1], *plan)


def undo_sparse(out: Array, matrix: Matrix, buckets: Array, old: Array) -> None:
    """Undo as much of an `add_sparse` as was done. ``old`` was all NaN before it."""
    band, entry = np.nonzero(~np.isnan(old))
    row = np.searchsorted(matrix.indptr, entry, "right") - 1
    order = np.argsort(-entry, kind="stable")  # the first addition to a number is undone last
    out[buckets[row, band][order], matrix.indices[entry][order]] = old[band, entry][order]


def _by_bucket(buckets: Array, values: Array, count: int) -> tuple[Array, Array, Array]:
    """S by rows: where each bucket starts, and each entry's index in ``buckets`` and its value.

    In that order each output row stays in cache while it is used, and threads that take different
    buckets never write to the same memory.
    """
    flat, starts = buckets.ravel(), np.zeros(count + 1, np.intp)
    np.cumsum(np.bincount(flat, minlength=count), out=starts[1:])
    order = np.argsort(flat.astype(np.min_scalar_type(count)), kind="stable")  # a radix sort
    return starts, order, values.ravel()[order]


@kernel
def _by_rows(
    out: Array,
    base: Array,
    squares: Array,
    flat: Array,
    step: int,
    starts: Array,
    rows: Array,
    values: Array,
    start: int,
    stop: int,
) -> None:
    """Add four rows at a time, to overlap their loads. A short group is padded with zero terms."""
    for bucket in range(start, stop):
        target, last = out[bucket], starts[bucket + 1] - 1
        before, copying = (base if len(base) else out)[bucket], len(base) > 0
        if copying and last < starts[bucket]:
            for j in range(len(target)):
                target[j] = before[j]
        for e in range(starts[bucket], last + 1, 4):
            f, g, h = min(e + 1, last), min(e + 2, last), min(e + 3, last)
            a, b, c, d = values[e], values[f] * (f > e), values[g] * (g > f), values[h] * (h > g)
            p, q = flat[rows[e] * step :], flat[rows[f] * step :]
            r, s = flat[rows[g] * step :], flat[rows[h] * step :]
            pp = qq = rr = ss = 0.0
            for j in range(len(target)):
                w, x, y, z = np.float64(p[j]), np.float64(q[j]), np.float64(r[j]), np.float64(s[j])
                term = a * w + b * x + c * y + d * z
                if copying:
                    target[j] = before[j] + term
                else:
                    target[j] += term
                pp, qq, rr, ss = pp + w * w, qq + x * x, rr + y * y, ss + z * z
            squares[rows[e]], squares[rows[f]], squares[rows[g]], squares[rows[h]] = pp, qq, rr, ss
            copying = False


@kernel
def _by_strips(
    out: Array,
    base: Array,
    squares: Array,
    flat: Array,
    step: int,
    buckets: Array,
    values: Array,
    start: int,
    stop: int,
) -> None:
    """The product where each row has four buckets. One thread reads each strip of columns, once."""
    for strip in range(start, stop):
        left = out.shape[1] * strip // len(squares)
        width = out.shape[1] * (strip + 1) // len(squares) - left
        sums = np.zeros((len(out), width))
        for i in range(len(buckets)):
            p, q = sums[buckets[i, 0]], sums[buckets[i, 1]]
            r, s = sums[buckets[i, 2]], sums[buckets[i, 3]]
            a, b, c, d = values[i, 0], values[i, 1], values[i, 2], values[i, 3]
            row, square = flat[i * step + left :], 0.0
            for j in range(width):
                x = np.float64(row[j])
                p[j] += a * x
                q[j] += b * x
                r[j] += c * x
                s[j] += d * x
                square += x * x
            squares[strip, i] = square
        for bucket in range(len(out)):
            target, before = out[bucket, left:], base[bucket, left:]
            for j in range(width):
                target[j] = before[j] + sums[bucket, j]


@kernel
def _by_columns(
    out: Array, flat: Array, step: int, buckets: Array, values: Array, start: int, stop: int
) -> None:
    totals = np.zeros(len(out))
    for j in range(start, stop):
        column = flat[j * step : j * step + len(buckets)]
        for i in range(len(column)):
            for z in range(buckets.shape[1]):
                totals[np.uint64(buckets[i, z])] += values[i, z] * column[i]
        for bucket in range(len(out)):
            out[bucket, j] += totals[bucket]
            totals[bucket] = 0.0


@kernel
def _sparse(
    out: Array,
    old: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    bands: int,
    starts: Array,
    order: Array,
    values: Array,
    start: int,
    stop: int,
) -> None:
    for bucket in range(start, stop):
        target = out[bucket]
        for entry in range(starts[bucket], starts[bucket + 1]):
            (i, band), value = divmod(order[entry], bands), values[entry]
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                column = np.uint64(indices[k])
                if len(old):
                    old[band, k] = target[column]
                target[column] += value * data[k]
