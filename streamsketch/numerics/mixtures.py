"""Two independent random sketches of a block's rows, from one sweep."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import csr
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.buckets import grouped
from streamsketch.numerics.dense import as_lines, is_by_rows
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.pool import run_split
from streamsketch.numerics.rows import Rows


def scatter_twice(out: Array, rows: Rows, buckets: Array, signs: Array, count: int) -> Array:
    """Add ``signs[0, i] * X[i]`` to ``out[buckets[i]]``, without X's offset.

    Returns ``count`` mixtures: ``signs[1, i] * X[i]`` joins number ``buckets[i] % count``.
    """
    mixtures, data = np.zeros((count, rows.width), out.dtype), rows.data
    factors = signs if rows.scale is None else signs * rows.scale
    if rows.is_dense and not is_by_rows(data):
        Rows(data).scatter(out, buckets[:, None], factors[0, :, None])
        weights = np.zeros((len(rows), count), rows.dtype)
        weights[np.arange(len(rows)), buckets % count] = signs[1]
        return rows.back(weights)
    starts, order, _ = grouped(buckets[:, None], factors[0], len(out))
    plan = (starts, order, np.ascontiguousarray(factors[:, order], out.dtype))
    if rows.is_dense:
        run_split(_dense, count, data.size, out, mixtures, *as_lines(data)[:2], *plan)
    else:
        run_split(_sparse, count, 4 * data.nnz, out, mixtures, *csr.buffers(data), *plan)
    if rows.offset is not None:
        mixtures -= np.outer(np.bincount(buckets % count, factors[1], count), rows.offset)
    return mixtures


@kernel
def _dense(
    out: Array,
    mixtures: Array,
    flat: Array,
    step: int,
    starts: Array,
    rows: Array,
    factors: Array,
    start: int,
    stop: int,
) -> None:
    first, second, zero = factors[0], factors[1], np.float32(0)
    for group in range(start, stop):
        mixture = mixtures[group]
        for bucket in range(group, len(out), len(mixtures)):
            target, last = out[bucket], starts[bucket + 1] - 1
            for e in range(starts[bucket], last + 1, 4):
                f, g, h = min(e + 1, last), min(e + 2, last), min(e + 3, last)
                a, k = first[e], second[e]
                b, m = (first[f], second[f]) if f > e else (zero, zero)
                c, n = (first[g], second[g]) if g > f else (zero, zero)
                d, o = (first[h], second[h]) if h > g else (zero, zero)
                p, q = flat[rows[e] * step :], flat[rows[f] * step :]
                r, s = flat[rows[g] * step :], flat[rows[h] * step :]
                for j in range(len(target)):
                    w, x, y, z = p[j], q[j], r[j], s[j]
                    target[j] += a * w + b * x + c * y + d * z
                    mixture[j] += k * w + m * x + n * y + o * z


@kernel
def _sparse(
    out: Array,
    mixtures: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    starts: Array,
    rows: Array,
    factors: Array,
    start: int,
    stop: int,
) -> None:
    for group in range(start, stop):
        mixture = mixtures[group]
        for bucket in range(group, len(out), len(mixtures)):
            target = out[bucket]
            for entry in range(starts[bucket], starts[bucket + 1]):
                i, first, second = rows[entry], factors[0, entry], factors[1, entry]
                for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                    column, value = np.uint64(indices[k]), data[k]
                    target[column] += first * value
                    mixture[column] += second * value
