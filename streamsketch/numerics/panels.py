"""XᵀX and the column sums of narrow dense rows less an origin, in one sweep.

BLAS needs three sweeps for that, and its threads wait for each other on so small a product. Here a
run of rows is copied, shifted and summed into panels that are one cache line wide. The upper
triangle is then made in tiles of six lines, which stay in registers, while the next run is fetched.
"""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import lanes
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.dense import as_lines
from streamsketch.numerics.jit import jitable, kernel
from streamsketch.numerics.pool import run_helped

WIDTHS = range(32, 401)  # beyond these BLAS is as fast
_TILE = 6
_BEGUN, _DONE = 0, 1  # counters of parts
_RUN = 129  # odd, so that the panels do not compete for the same places in the cache


def suits(data: Array) -> bool:
    """Whether these rows are laid out for the kernel, and many enough to be worth compiling it."""
    return data.flags.c_contiguous and data.shape[1] in WIDTHS and len(data) >= 1024


def gram_and_sums(data: Array, origin: Array) -> tuple[Array, Array]:
    """Both are in the precision of ``data``, which ``origin`` shares."""
    width = len(origin)
    line = lanes.length(data)
    padded = width + -width % line
    # The parts do not depend on the number of threads, and so neither does the rounding.
    parts = 2 ** sum(data.size * width >= work for work in (2**23, 2**25, 2**27))
    # Each part holds its sums, and then its tiles in the order in which they are made.
    outs = np.empty((parts, padded * (1 + _TILE + (padded + line) // 2)), data.dtype)
    product, counters = np.empty((width, width), data.dtype), np.zeros(2, np.int64)
    run_helped(_make, parts, product, outs, counters, as_lines(data)[0], origin, padded)
    return product, outs[0, :width]


@kernel
def _make(
    product: Array,
    outs: Array,
    counters: Array,
    flat: Array,
    origin: Array,
    padded: int,
    leads: bool,
) -> None:
    width, line = len(origin), lanes.length(flat)
    length, minus = len(flat) // width, np.zeros(padded, flat.dtype)
    for j in range(width):
        minus[j] = -origin[j]
    room = np.zeros((padded + line) * _RUN + line, flat.dtype)
    panels = room[line - np.int64(room.ctypes.data) % lanes.BYTES // flat.itemsize :]
    for _ in range(len(outs)):
        part = lanes.count(counters, _BEGUN, 1)
        if part >= len(outs):
            break
        out, last = outs[part], length * (part + 1) // len(outs)
        out[:] = 0
        for first in range(length * part // len(outs), last, _RUN):
            rows, count = flat[first * width :], min(_RUN, last - first)
            _pack(panels, out, rows, count, width, minus)
            _multiply(out, panels, rows, count, width, padded)
        lanes.count(counters, _DONE, 1)
    if leads:
        done = 0
        while done < len(outs):
            done = lanes.count(counters, _DONE, 0)
        _total(product, outs, padded)


@jitable
def _pack(panels: Array, sums: Array, rows: Array, count: int, width: int, minus: Array) -> None:
    """The last panel runs on into the next row. What that adds to the results is never read."""
    line = lanes.length(rows)
    for j in range(0, width, line):
        whole = min(count, max((len(rows) - j - line) // width + 1, 0))
        shift, total = lanes.load(minus, j), lanes.zero(rows)
        for k in range(whole):
            shifted = lanes.load(rows, k * width + j) + shift
            lanes.store(panels, j * _RUN + k * line, shifted)
            total = total + shifted
        lanes.add(sums, j, total)
        for k in range(whole, count):  # here a whole line would pass the end of the data
            for column in range(j, width):
                value = rows[k * width + column] + minus[column]
                panels[_place(column, line) + k * line] = value
                sums[column] += value


@jitable
def _multiply(out: Array, panels: Array, rows: Array, count: int, width: int, padded: int) -> None:
    line = lanes.length(rows)
    corner, ahead, fetches = padded, count * width, 2 * _TILE * count // padded + 1
    for j in range(0, width, line):
        for i in range(0, min(j + line, width), _TILE):
            for _ in range(fetches):
                lanes.fetch(rows, ahead)
                ahead += line
            p0, p1, p2 = _place(i, line), _place(i + 1, line), _place(i + 2, line)
            p3, p4, p5 = _place(i + 3, line), _place(i + 4, line), _place(i + 5, line)
            s0 = s1 = s2 = s3 = s4 = s5 = lanes.zero(rows)
            for k in range(0, count * line, line):
                right = lanes.load(panels, j * _RUN + k)
                s0 = s0 + lanes.at(panels, p0 + k) * right
                s1 = s1 + lanes.at(panels, p1 + k) * right
                s2 = s2 + lanes.at(panels, p2 + k) * right
                s3 = s3 + lanes.at(panels, p3 + k) * right
                s4 = s4 + lanes.at(panels, p4 + k) * right
                s5 = s5 + lanes.at(panels, p5 + k) * right
            lanes.add(out, corner, s0)
            lanes.add(out, corner + line, s1)
            lanes.add(out, corner + 2 * line, s2)
            lanes.add(out, corner + 3 * line, s3)
            lanes.add(out, corner + 4 * line, s4)
            lanes.add(out, corner + 5 * line, s5)
            corner += _TILE * line


@jitable
def _place(column: int, line: int) -> int:
    """Where a column's first entry lies among the panels."""
    return (column - column % line) * _RUN + column % line


@jitable
def _total(product: Array, outs: Array, padded: int) -> None:
    """Add the parts into the first, and spread its tiles over both triangles."""
    total, width, line = outs[0], len(product), lanes.length(outs)
    for part in range(1, len(outs)):
        other = outs[part]
        for j in range(len(total)):
            total[j] += other[j]
    tiles = total[padded:]
    for j in range(0, width, line):
        stop = min(j + line, width)
        for i in range(stop):
            row, source = product[i, j:stop], tiles[i * line :]
            for column in range(len(row)):
                row[column] = source[column]
        for column in range(j, stop):
            row = product[column, :column]
            for i in range(len(row)):
                row[i] = tiles[i * line + column - j]
        tiles = tiles[(stop + -stop % _TILE) * line :]
