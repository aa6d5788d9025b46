"""The largest entries of a factored matrix, found a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamsketch.numerics.arrays import Array

_TILE_ROWS, _TILE_COLUMNS = 1024, 1024  # 8 MiB, and large enough for BLAS's full speed


def largest_entries(
    left: Array, right: Array | None, count: int, above_diagonal: bool
) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the ``count`` entries of ``left @ right`` largest in size.

    They come largest first, and equal ones by row and then by column. Without ``right``, ``left``
    is the matrix itself.
    """
    rows, columns, values = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    for top, first, tile in _tiles(left, right, above_diagonal) if count else ():
        least = abs(values[-1]) if len(values) == count else 0.0
        if max(tile.max(), -tile.min()) < least:
            continue
        sizes = abs(tile)
        if above_diagonal and first < top + len(tile):
            sizes[np.tri(len(tile), tile.shape[1], top - first, dtype=bool)] = -1.0
        down, across = np.divmod(_largest_places(sizes.ravel(), count, least), tile.shape[1])
        rows, columns = np.append(rows, top + down), np.append(columns, first + across)
        values = np.append(values, tile[down, across])
        order = np.lexsort((columns, rows, -abs(values)))[:count]
        rows, columns, values = rows[order], columns[order], values[order]
    return rows, columns, values


def _tiles(left: Array, right: Array | None, upper: bool) -> Iterator[tuple[int, int, Array]]:
    """Each tile, after its first row and column. ``upper`` leaves out those under the diagonal."""
    width = (left if right is None else right).shape[1]
    for top in range(0, len(left), _TILE_ROWS):
        band = left[top : top + _TILE_ROWS]
        for first in range(top + 1 if upper else 0, width, _TILE_COLUMNS):
            columns = slice(first, first + _TILE_COLUMNS)
            yield top, first, band[:, columns] if right is None else band @ right[:, columns]


def _largest_places(sizes: Array, count: int, least: float) -> Array:
    """The places of the ``count`` largest sizes that reach ``least``; of equal ones, the first."""
    places = np.flatnonzero(sizes >= least)
    if len(places) <= count:
        return places
    last = np.partition(sizes[places], -count)[-count]
    above = np.flatnonzero(sizes > last)
    return np.append(above, np.flatnonzero(sizes == last)[: count - len(above)])
