"""Loops over dense matrices in either layout: row norms, a sparse scatter, Walsh-Hadamard.

A matrix reaches a kernel as a flat buffer and a step between its contiguous lines. So slices
need no copy, inner loops are vectorized, and each kernel compiles once for each float type.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from streamsketch.numerics.arrays import Array, read_only
from streamsketch.numerics.buckets import grouped
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.pool import run_split
from streamsketch.numerics.threads import thread_count

_CACHED_ENTRIES = 2**21
# A strip of the output stays in cache up to this size. Rows are slow to fetch in narrower pieces.
_STRIP_ROWS, _STRIP_WIDTH, _LEAST_STRIP_WIDTH = 256, 1024, 512


def has_lines(matrix: Array) -> bool:
    """Whether the rows, or else the columns, are each contiguous and follow one another."""
    return bool(matrix.flags.aligned) and (is_by_rows(matrix) or is_by_rows(matrix.T))


def is_by_rows(matrix: Array) -> bool:
    down, across = matrix.strides
    return across == matrix.itemsize and down >= matrix.shape[1] * across and down % across == 0


def as_lines(matrix: Array) -> tuple[Array, int, bool]:
    """The flat buffer, the step from line to line, and whether the lines are rows."""
    if not has_lines(matrix):
        matrix = matrix.copy()
    by_rows = is_by_rows(matrix)
    lines = matrix if by_rows else matrix.T
    if lines.flags.c_contiguous:
        return read_only(lines.reshape(-1)), lines.shape[1], by_rows
    step = lines.strides[0] // lines.itemsize
    length = (len(lines) - 1) * step + lines.shape[1]
    return as_strided(lines, (length,), (lines.itemsize,), writeable=False), step, by_rows


def row_squares(matrix: Array) -> Array:
    """Each row's sum of squares, in float64. It is finite only if the whole row is."""
    out = np.zeros(len(matrix))
    if matrix.size:
        flat, step, by_rows = as_lines(matrix)
        loop = _squares_by_rows if by_rows else _squares_by_columns
        run_split(loop, len(matrix), matrix.size, flat, step, matrix.shape[1], out)
    return out


@kernel
def _squares_by_rows(flat: Array, step: int, width: int, out: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        row = flat[i * step : i * step + width]
        total = 0.0
        for j in range(width):
            total += np.float64(row[j]) * np.float64(row[j])
        out[i] = total


@kernel
def _squares_by_columns(
    flat: Array, step: int, width: int, out: Array, start: int, stop: int
) -> None:
    totals = out[start:stop]
    for j in range(width):
        column = flat[j * step + start : j * step + stop]
        for i in range(len(column)):
            totals[i] += np.float64(column[i]) * np.float64(column[i])


def squares_and_dots(matrix: Array, direction: Array) -> tuple[Array, Array]:
    """`row_squares` and ``matrix @ direction``, in float64 and in one sweep."""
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
    """Two rows at a time, from the two halves, which keeps memory busy."""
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


def scatter(
    out: Array, matrix: Array, buckets: Array, values: Array, base: Array | None = None
) -> Array | None:
    """For every i and z, add ``values[i, z] * matrix[i]`` to ``out[buckets[i, z]]``.

    If the rows are contiguous, `row_squares` comes from the same sweep, and is returned. With
    ``base``, ``out`` starts as a copy of that, which is made on the way.
    """
    if base is not None and not (matrix.size and is_by_rows(matrix) and has_lines(matrix)):
        out[...], base = base, None
    if not matrix.size:
        return None
    flat, step, by_rows = as_lines(matrix)
    if not by_rows:
        work = matrix.size * buckets.shape[1]
        run_split(_scatter_by_columns, matrix.shape[1], work, out, flat, step, buckets, values)
        return None
    strips = thread_count() * -(-matrix.shape[1] // (_STRIP_WIDTH * thread_count()))
    short = len(out) <= min(_STRIP_ROWS, len(matrix) // 4)
    if buckets.shape[1] == 4 and short and matrix.shape[1] >= strips * _LEAST_STRIP_WIDTH:
        parts, start_from = np.zeros((strips, len(matrix))), out if base is None else base
        arguments = (out, start_from, parts, flat, step, buckets, values)
        run_split(_scatter_by_strips, strips, 4 * matrix.size, *arguments)
        return np.asarray(parts.sum(axis=0))
    squares = np.empty(len(matrix))
    # A row with several buckets is read once for each, so take as many as stay in the cache.
    cached = max(_CACHED_ENTRIES // matrix.shape[1], 4 * len(out))
    length = cached if buckets.shape[1] > 1 else len(matrix)
    for start in range(0, len(matrix), length):
        slab = slice(start, start + length)
        plan = grouped(buckets[slab], values[slab], len(out))
        work, rest = buckets[slab].size * matrix.shape[1], flat[start * step :]
        first = out[:0] if base is None or start else base
        run_split(_scatter_by_rows, len(out), work, out, first, squares[slab], rest, step, *plan)
    return squares


@kernel
def _scatter_by_rows(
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
    """Four rows at a time, which keeps memory busy. A short group repeats its last, times zero."""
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
def _scatter_by_strips(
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
    """For four buckets to a row. Each strip of columns is read once, and by one thread."""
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
def _scatter_by_columns(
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


def copy_rows(out: Array, slots: Array, matrix: Array, chosen: Array) -> None:
    """``out[slots] = matrix[chosen]``, with no array in between."""
    if not (matrix.size and is_by_rows(matrix)):
        out[slots] = matrix[chosen]
        return
    flat, step, _ = as_lines(matrix)
    run_split(_copy_rows, len(slots), len(slots) * out.shape[1], out, slots, flat, step, chosen)


@kernel
def _copy_rows(
    out: Array, slots: Array, flat: Array, step: int, chosen: Array, start: int, stop: int
) -> None:
    for i in range(start, stop):
        target, row = out[slots[i]], flat[chosen[i] * step :]
        for j in range(len(target)):
            target[j] = row[j]


def scaled_rows(matrix: Array, chosen: Array, factors: Array) -> Array:
    """``matrix[chosen] * factors[:, None]``, with no array in between."""
    out = np.empty((len(chosen), matrix.shape[1]))
    run_split(_scaled_rows, len(out), out.size, out, np.ascontiguousarray(matrix), chosen, factors)
    return out


@kernel
def _scaled_rows(
    out: Array, matrix: Array, chosen: Array, factors: Array, start: int, stop: int
) -> None:
    for i in range(start, stop):
        target, row, factor = out[i], matrix[chosen[i]], factors[i]
        for j in range(len(target)):
            target[j] = row[j] * factor


def walsh_hadamard(matrix: Array) -> None:
    """Multiply, in place, by the ±1 Hadamard matrix. The number of rows is a power of two."""
    run_split(_walsh_hadamard, matrix.shape[1], matrix.size * 8, matrix)


@kernel
def _walsh_hadamard(matrix: Array, start: int, stop: int) -> None:
    tile = max(64, 2**16 // len(matrix))  # columns that stay in cache through every level
    for left in range(start, stop, tile):
        right = min(left + tile, stop)
        half = 1
        while half < len(matrix):
            for i in range(len(matrix)):
                if not i & half:
                    upper, lower = matrix[i, left:right], matrix[i + half, left:right]
                    for j in range(right - left):
                        upper[j], lower[j] = upper[j] + lower[j], upper[j] - lower[j]
            half *= 2
