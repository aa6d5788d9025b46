"""XᵀX (BLAS's SYRK) and the column sums of narrow dense rows, from one sweep of the rows.

BLAS needs three sweeps for that, since the mean must be subtracted first, and it divides a small
product badly among threads. Here threads take shares of the rows. A run of rows is shifted, summed
and packed into panels that are one SIMD vector wide. The upper triangle is then made in tiles of
six vectors, which stay in registers.

Goto and van de Geijn, "Anatomy of high-performance matrix multiplication", 2008.
"""

from __future__ import annotations

import bisect

import numpy as np

from streamsketch.kernels import simd
from streamsketch.kernels.buffers import Array, Matrix, read_only
from streamsketch.kernels.jit import jitable, kernel, stand_in
from streamsketch.kernels.pool import run_split

WIDTHS = range(32, 401)  # the widths at which the whole product stays in each core's cache
_TILE = 6
_RUN = 129  # rows that are packed at a time; an odd stride between panels avoids cache conflicts


@stand_in(lambda data: False)  # which leaves the rows to BLAS, as at other widths
def suits(data: Matrix) -> bool:
    """Whether these rows are laid out for the kernel, and many enough to be worth compiling it.

    Sparse rows are laid out so once they are made dense.
    """
    is_contiguous = not isinstance(data, np.ndarray) or data.flags.c_contiguous
    return is_contiguous and data.shape[0] >= 1024 and data.shape[1] in WIDTHS


def gram_and_sums(data: Array, origin: Array) -> tuple[Array, Array]:
    """XᵀX and the column sums of X = ``data - origin``, all in the precision of ``data``.

    The shares do not depend on the number of threads, and so neither does the rounding.
    """
    width, size, work = len(origin), simd.length(data), data.size * len(origin)
    # With an odd number of parts the caller takes the last one, and need not wait for a helper.
    parts = (1, 3, 5, 7, 11)[bisect.bisect((2**23, 2**25, 2**26, 2**27), work)]
    padded = width + -width % size
    # Each part holds its column sums, and then its tiles in the order in which they are made.
    outs = np.empty((parts, padded * (1 + _TILE + (padded + size) // 2)), data.dtype)
    run_split(_take_rows, parts, work, outs, read_only(data.reshape(-1)), origin)
    return _assemble(outs, width)


@kernel
def _take_rows(outs: Array, flat: Array, origin: Array, start: int, stop: int) -> None:
    width, size = len(origin), simd.length(flat)
    length, padded = len(flat) // width, width + -width % size
    minus = np.zeros(padded, flat.dtype)
    for j in range(width):
        minus[j] = -origin[j]
    unaligned = np.zeros((padded + size) * _RUN + size, flat.dtype)
    panels = unaligned[size - np.int64(unaligned.ctypes.data) % simd.BYTES // flat.itemsize :]
    for part in range(start, stop):
        out, last = outs[part], length * (part + 1) // len(outs)
        out[:] = 0
        for first in range(length * part // len(outs), last, _RUN):
            rows, count = flat[first * width :], min(_RUN, last - first)
            _pack(panels, out, rows, count, width, minus)
            _multiply(out[padded:], panels, count, width, rows[count * width :])


@jitable
def _pack(panels: Array, sums: Array, rows: Array, count: int, width: int, minus: Array) -> None:
    """Shift rows into panels, and sum them. The last panel's padding is junk that is never read."""
    size = simd.length(rows)
    for j in range(0, width, size):
        whole = min(count, max((len(rows) - j - size) // width + 1, 0))
        shift, total = simd.load(minus, j), simd.zero(rows)
        for k in range(whole):
            shifted = simd.load(rows, k * width + j) + shift
            simd.store(panels, j * _RUN + k * size, shifted)
            total = total + shifted
        simd.add(sums, j, total)
        for k in range(whole, count):  # here a whole vector would pass the end of the data
            for column in range(j, width):
                value = rows[k * width + column] + minus[column]
                panels[_place(column, size) + k * size] = value
                sums[column] += value


@jitable
def _multiply(tiles: Array, panels: Array, count: int, width: int, coming: Array) -> None:
    """Add the product of ``count`` packed rows to the tiles, and prefetch the coming rows."""
    size = simd.length(panels)
    corner, ahead, prefetches = 0, 0, 2 * _TILE * count // width + 1
    for j in range(0, width, size):
        for i in range(0, min(j + size, width), _TILE):
            for _ in range(prefetches):
                simd.prefetch(coming, ahead)
                ahead += size
            p0, p1, p2 = _place(i, size), _place(i + 1, size), _place(i + 2, size)
            p3, p4, p5 = _place(i + 3, size), _place(i + 4, size), _place(i + 5, size)
            s0 = s1 = s2 = s3 = s4 = s5 = simd.zero(panels)
            for k in range(0, count * size, size):
                right = simd.load(panels, j * _RUN + k)
                s0 = s0 + simd.at(panels, p0 + k) * right
                s1 = s1 + simd.at(panels, p1 + k) * right
                s2 = s2 + simd.at(panels, p2 + k) * right
                s3 = s3 + simd.at(panels, p3 + k) * right
                s4 = s4 + simd.at(panels, p4 + k) * right
                s5 = s5 + simd.at(panels, p5 + k) * right
            simd.add(tiles, corner, s0)
            simd.add(tiles, corner + size, s1)
            simd.add(tiles, corner + 2 * size, s2)
            simd.add(tiles, corner + 3 * size, s3)
            simd.add(tiles, corner + 4 * size, s4)
            simd.add(tiles, corner + 5 * size, s5)
            corner += _TILE * size


@jitable
def _place(column: int, size: int) -> int:
    """Where a column's first entry lies among the panels."""
    return (column - column % size) * _RUN + column % size


@kernel
def _assemble(outs: Array, width: int) -> tuple[Array, Array]:
    """Add up the parts, and copy their tiles to both triangles of the product."""
    total, size, product = outs[0], simd.length(outs), np.empty((width, width), outs.dtype)
    for part in range(1, len(outs)):
        other = outs[part]
        for j in range(len(total)):
            total[j] += other[j]
    tiles = total[width + -width % size :]
    for j in range(0, width, size):
        stop = min(j + size, width)
        for i in range(stop):
            row, source = product[i, j:stop], tiles[i * size :]
            for column in range(len(row)):
                row[column] = source[column]
        for column in range(j, stop):
            row = product[column, :column]
            for i in range(len(row)):
                row[i] = tiles[i * size + column - j]
        tiles = tiles[(stop + -stop % _TILE) * size :]
    return product, total[:width]
