"""XᵀX and the column sums of dense rows less an origin, from one sweep of the rows.

BLAS needs three sweeps for that, and its threads wait for each other. Here each thread takes the
next share that is left: of the rows if they are narrow, and else of the product.
"""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import lanes, panels
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.dense import as_lines
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.panels import RUN, TILE
from streamsketch.numerics.pool import run_helped, run_split
from streamsketch.numerics.threads import has_openblas

NARROW = range(32, 401)  # the whole product of these stays in each core's cache
_WIDE = range(401, 1601)  # beyond these OpenBLAS is as fast
_SIDE = 96  # of a share of the product: a multiple of a tile's height and width
_BEGUN, _DONE = 0, 1  # counters of parts
_ROWS_AT_ONCE = 8  # as many as the processor will follow through memory


def is_for(width: int) -> bool:
    """Whether the kernels beat BLAS at this width. Others than OpenBLAS may use a matrix unit."""
    return width in NARROW or (width in _WIDE and has_openblas())


def suits(data: Array) -> bool:
    """Whether these rows are laid out for the kernels, and many enough to be worth compiling."""
    return data.flags.c_contiguous and len(data) >= 1024 and is_for(data.shape[1])


def gram_and_sums(data: Array, origin: Array) -> tuple[Array, Array]:
    """Both are in the precision of ``data``, which ``origin`` shares.

    The shares do not depend on the number of threads, and so neither does the rounding.
    """
    width = len(origin)
    minus = np.zeros(width + -width % lanes.length(data), data.dtype)
    np.negative(origin, out=minus[:width])
    product = np.empty((width, width), data.dtype)
    sums = (_by_areas if width >= _WIDE.start else _by_rows)(product, as_lines(data)[0], minus)
    return product, sums[:width]


def _by_rows(product: Array, flat: Array, minus: Array) -> Array:
    parts = 2 ** sum(len(flat) * len(product) >= work for work in (2**23, 2**25, 2**27))
    # Each part holds its sums, and then its tiles in the order in which they are made.
    size = len(minus) * (1 + TILE + (len(minus) + lanes.length(flat)) // 2)
    outs = np.empty((parts, size), flat.dtype)
    run_helped(_take_rows, parts, product, outs, np.zeros(2, np.int64), flat, minus)
    return np.asarray(outs[0])


@kernel
def _take_rows(
    product: Array, outs: Array, counters: Array, flat: Array, minus: Array, leads: bool
) -> None:
    width, padded, line = len(product), len(minus), lanes.length(flat)
    length, area = len(flat) // width, (0, width, 0, width)
    room = np.zeros((padded + line) * RUN + line, flat.dtype)
    packed = room[line - np.int64(room.ctypes.data) % lanes.BYTES // flat.itemsize :]
    for _ in range(len(outs)):
        part = lanes.count(counters, _BEGUN, 1)
        if part >= len(outs):
            break
        out, last = outs[part], length * (part + 1) // len(outs)
        out[:] = 0
        for first in range(length * part // len(outs), last, RUN):
            rows, count = flat[first * width :], min(RUN, last - first)
            panels.pack(packed, out, rows, count, width, minus)
            fetches = 2 * TILE * count // padded + 1
            panels.multiply(out[padded:], packed, count, area, rows[count * width :], fetches)
        lanes.count(counters, _DONE, 1)
    if leads:
        done, total = 0, outs[0]
        while done < len(outs):
            done = lanes.count(counters, _DONE, 0)
        for part in range(1, len(outs)):
            other = outs[part]
            for j in range(len(total)):
                total[j] += other[j]
        panels.spread(product, total[padded:], area)


def _by_areas(product: Array, flat: Array, minus: Array) -> Array:
    width, length = len(product), len(flat) // len(product)
    runs = -(-length // RUN)
    packed = lanes.empty((runs, (len(minus) + lanes.length(flat)) * RUN), flat.dtype)
    sums = np.zeros((runs, len(minus)), flat.dtype)
    run_split(_pack_runs, runs, len(flat), packed, sums, flat, width, minus)
    # Those on the diagonal are half the work. They come last, so that the threads end together.
    gaps = range(0, width, _SIDE)[::-1]
    areas = np.array([(top, top + gap) for gap in gaps for top in range(0, width - gap, _SIDE)])
    work = len(flat) * width
    run_split(_take_areas, len(areas), work, product, packed, length, areas, singly=True)
    return np.asarray(sums.sum(axis=0))


@kernel
def _pack_runs(
    packed: Array, sums: Array, flat: Array, width: int, minus: Array, start: int, stop: int
) -> None:
    for run in range(start, stop):
        count = min(RUN, len(flat) // width - run * RUN)
        for k in range(0, count, _ROWS_AT_ONCE):
            out, rows = packed[run, k * lanes.length(flat) :], flat[(run * RUN + k) * width :]
            panels.pack(out, sums[run], rows, min(_ROWS_AT_ONCE, count - k), width, minus)


@kernel
def _take_areas(
    product: Array, packed: Array, length: int, areas: Array, start: int, stop: int
) -> None:
    width = len(product)
    for share in range(start, stop):
        top, left = areas[share, 0], areas[share, 1]
        area = (top, min(top + _SIDE, width), left, min(left + _SIDE, width))
        out = np.zeros(_SIDE * _SIDE, packed.dtype)
        for run in range(len(packed)):
            panels.multiply(out, packed[run], min(RUN, length - run * RUN), area, out, 0)
        panels.spread(product, out, area)
