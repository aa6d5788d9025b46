"""The parts of the kernels that make XᵀX; see `cross`.

A run of rows is copied, shifted and summed into panels that are one cache line wide. The upper
triangle is then made in tiles of six lines, which stay in registers.
"""

from __future__ import annotations

from streamsketch.numerics import lanes
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.jit import jitable

TILE = 6
RUN = 129  # odd, so that the panels do not compete for the same places in the cache

# A part of the product: its first row, the row after its last, and the same for its columns.
Area = tuple[int, int, int, int]


@jitable
def pack(panels: Array, sums: Array, rows: Array, count: int, width: int, minus: Array) -> None:
    """The last panel runs on into the next row. What that adds to the results is never read."""
    line = lanes.length(rows)
    for j in range(0, width, line):
        whole = min(count, max((len(rows) - j - line) // width + 1, 0))
        shift, total = lanes.load(minus, j), lanes.zero(rows)
        for k in range(whole):
            shifted = lanes.load(rows, k * width + j) + shift
            lanes.store(panels, j * RUN + k * line, shifted)
            total = total + shifted
        lanes.add(sums, j, total)
        for k in range(whole, count):  # here a whole line would pass the end of the data
            for column in range(j, width):
                value = rows[k * width + column] + minus[column]
                panels[_place(column, line) + k * line] = value
                sums[column] += value


@jitable
def multiply(
    out: Array, panels: Array, count: int, area: Area, coming: Array, fetches: int
) -> None:
    """Add the tiles of ``area`` to ``out``, and with each fetch some lines of what is coming."""
    line, (top, bottom, left, end) = lanes.length(panels), area
    corner = ahead = 0
    for j in range(left, end, line):
        for i in range(top, min(j + line, bottom), TILE):
            for _ in range(fetches):
                lanes.fetch(coming, ahead)
                ahead += line
            p0, p1, p2 = _place(i, line), _place(i + 1, line), _place(i + 2, line)
            p3, p4, p5 = _place(i + 3, line), _place(i + 4, line), _place(i + 5, line)
            s0 = s1 = s2 = s3 = s4 = s5 = lanes.zero(panels)
            for k in range(0, count * line, line):
                right = lanes.load(panels, j * RUN + k)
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
            corner += TILE * line


@jitable
def _place(column: int, line: int) -> int:
    """Where a column's first entry lies among the panels."""
    return (column - column % line) * RUN + column % line


@jitable
def spread(product: Array, tiles: Array, area: Area) -> None:
    """Copy the tiles that `multiply` made to both triangles of the product."""
    line, (top, bottom, left, end) = lanes.length(tiles), area
    for j in range(left, end, line):
        stop, height = min(j + line, end), min(j + line, bottom) - top
        for i in range(height):
            row, source = product[top + i, j:stop], tiles[i * line :]
            for column in range(len(row)):
                row[column] = source[column]
        for column in range(j, stop):
            row = product[column, top : min(column, bottom)]
            for i in range(len(row)):
                row[i] = tiles[i * line + column - j]
        tiles = tiles[(height + -height % TILE) * line :]
