"""The scatter matrix XᵀX of weighted, centered rows."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array
from streamsketch.numerics.rows import Rows

_TILE_ROWS = 4096  # no longer a run is summed in float32
_SPARSE_SHARE = 1 / 32  # with more entries stored, BLAS on a dense tile is faster


def gram(rows: Rows) -> Array:
    """A new float64 array. The mean is taken off first, so that nothing large cancels."""
    if not rows.is_dense and rows.data.nnz < _SPARSE_SHARE * len(rows) * rows.width:
        return rows.cross(rows)
    total = np.zeros((rows.width, rows.width))
    for start in range(0, len(rows), _TILE_ROWS):
        tile = rows[start : start + _TILE_ROWS].to_array()
        tile = tile.astype(np.float32) if rows.single else tile
        total += tile.T @ tile
    return total
