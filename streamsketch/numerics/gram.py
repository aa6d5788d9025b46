"""The scatter matrix XᵀX of weighted, centered rows."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import cross, lanes
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.dense import as_lines
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.pool import run_split
from streamsketch.numerics.rows import Rows

TILE_ROWS = 4096  # no longer a run is summed in float32
_SPARSE_SHARE = 1 / 32  # with more entries stored, BLAS on a dense tile is faster


def gram(rows: Rows) -> Array:
    """A new array, in float32 only if one tile in float32 made it.

    The mean is taken off first, so that nothing large cancels.
    """
    if not rows.is_dense and rows.data.nnz < _SPARSE_SHARE * len(rows) * rows.width:
        return rows.cross(rows)
    if len(rows) <= TILE_ROWS:
        tile = _formed(rows)
        # Weighted rows were centered by BLAS, whose threads still spin on the kernel's cores.
        if cross.suits(tile) and (rows.scale is None or rows.width in cross.NARROW):
            return cross.gram_and_sums(tile, np.zeros(rows.width, tile.dtype))[0]
        return padded_gram(tile)[:, : rows.width]
    total = np.zeros((rows.width, rows.width))
    for start in range(0, len(rows), TILE_ROWS):
        total += gram(rows[start : start + TILE_ROWS])
    return total


def padded_gram(tile: Array) -> Array:
    """``tile.T @ tile``, followed by columns that mean nothing.

    NumPy fills one triangle from the other, which at widths such as 768 and 1,024 keeps hitting
    the same few places in the cache. Rows of an odd number of cache lines do not.
    """
    width, line = tile.shape[1], lanes.length(tile)
    out = np.empty((width, (-(-width // line) | 1) * line), tile.dtype)
    np.matmul(tile.T, tile, out=out[:, :width])
    return out


def _formed(rows: Rows) -> Array:
    data = rows.data if rows.is_dense else rows.data.toarray()
    if rows.offset is None and rows.scale is None:
        return np.asarray(data, rows.dtype)
    offset = np.zeros(rows.width) if rows.offset is None else rows.offset
    scale = np.ones(len(rows)) if rows.scale is None else rows.scale
    flat, step, by_rows = as_lines(data)
    out = np.empty(data.shape if by_rows else data.shape[::-1], rows.dtype)
    run_split(_form, len(out), data.size, out, flat, step, by_rows, offset, scale)
    return out if by_rows else out.T


@kernel
def _form(
    out: Array,
    flat: Array,
    step: int,
    by_rows: bool,
    offset: Array,
    scale: Array,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        target, line = out[i], flat[i * step :]
        if by_rows:
            factor = scale[i]
            for j in range(len(target)):
                target[j] = (line[j] - offset[j]) * factor
        else:
            shift = offset[i]
            for j in range(len(target)):
                target[j] = (line[j] - shift) * scale[j]
