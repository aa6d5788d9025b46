"""The scatter matrix XᵀX of weighted, centered rows."""

from __future__ import annotations

import numpy as np

from streamsketch.kernels import simd, sparse_syrk, syrk
from streamsketch.kernels.threads import thread_count
from streamsketch.numerics import blas
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.rows import Rows

TILE_ROWS = 4096  # the most rows that are summed in float32
_SPARSE_COST = 24  # a multiplication in the sparse kernel costs as much as this many in BLAS
_MOST_CANCELLED = 64  # the factor by which centering may shrink a sparse column's sum of squares
_STRIP = 128


def gram(rows: Rows) -> Array:
    """XᵀX as a new array. It is float32 only if the rows are single and fit in one dense tile."""
    if stays_sparse(rows) and (product := _sparse_gram(rows)) is not None:
        return product
    total = _dense_gram(rows if len(rows) <= TILE_ROWS else rows[:TILE_ROWS])
    for start in range(TILE_ROWS, len(rows), TILE_ROWS):
        total = total.astype(np.float64, copy=False)
        total += _dense_gram(rows[start : start + TILE_ROWS])
    return total


def stays_sparse(rows: Rows) -> bool:
    """Whether the sparse product, which is always in float64, is faster than a dense one."""
    if rows.is_dense:
        return False
    lengths = np.diff(rows.data.indptr).astype(np.float64)
    return bool(_SPARSE_COST * np.square(lengths).sum() < len(rows) * rows.width**2)


def _sparse_gram(rows: Rows) -> Array | None:
    """XᵀX by the sparse kernel, or None if subtracting the mean from it would cancel digits.

    For data D with weights W, their sum w, the mean m and the offset o,
    XᵀX = DᵀWD - w mmᵀ + w (m - o)(m - o)ᵀ. Centering shifts the columns that are mostly stored
    beforehand, and in the others w m² is at most half of the sum of squares.
    """
    weights = np.ones(len(rows)) if rows.scale is None else rows.scale**2
    out, weight = sparse_syrk.upper_gram(rows.data, weights), weights.sum()
    terms = np.zeros((0, rows.width))
    if rows.offset is not None and weight:
        mean = weights @ rows.data / weight
        gap = mean - rows.offset
        centered = out.diagonal() + weight * (gap**2 - mean**2)
        if (_MOST_CANCELLED * centered < out.diagonal()).any():
            return None
        terms = np.sqrt(weight) * np.array([mean, gap])
    for top in range(0, rows.width, _STRIP):  # a strip stays in cache until it is mirrored
        own, strip = slice(top, top + _STRIP), out[top : top + _STRIP, top:]
        if len(terms):
            strip += np.einsum("ki,kj->ij", terms[:, own] * [[-1], [1]], terms[:, top:])
        out[own, own] = np.triu(out[own, own]) + np.triu(out[own, own], 1).T
        out[top + _STRIP :, own] = strip[:, _STRIP:].T
    return out


def _dense_gram(rows: Rows) -> Array:
    """XᵀX of one tile. The mean is subtracted before the product, so nothing large cancels."""
    tile = _formed(rows)
    if syrk.suits(tile):
        return syrk.gram_and_sums(tile, np.zeros(rows.width, tile.dtype))[0]
    return blas_gram(tile)


def blas_gram(tile: Array) -> Array:
    """``tile.T @ tile`` by BLAS's SYRK, as a view of an array with longer rows.

    NumPy copies one triangle to the other, which causes cache conflicts at widths such as 768 and
    1,024. Padding each row to an odd number of cache lines avoids them.
    """
    width, line = tile.shape[1], simd.length(tile)
    count = blas.slice_count(len(tile), tile.size * width // 2)
    parts = np.empty((count, width, (-(-width // line) | 1) * line), tile.dtype)[:, :, :width]
    blas.in_slices(lambda i, own: np.matmul(tile[own].T, tile[own], out=parts[i]), len(tile), count)
    for part in parts[1:]:
        parts[0] += part
    return np.asarray(parts[0])


def suits_slices(width: int) -> bool:
    """Whether `blas_gram` under `serial_blas` is as fast as BLAS's own threads.

    Each thread fills a whole width × width matrix, which pays only if it has enough rows.
    """
    return width in syrk.WIDTHS or width * thread_count() <= TILE_ROWS


def _formed(rows: Rows) -> Array:
    """The rows as a dense array in their working precision, which may be their own data."""
    data = rows.data if rows.is_dense else rows.data.toarray()
    if rows.offset is None and rows.scale is None:
        return np.asarray(data, rows.dtype)
    out = np.empty_like(data, rows.dtype)
    np.subtract(
        data, np.zeros(1) if rows.offset is None else rows.offset, out=out, casting="same_kind"
    )
    if rows.scale is not None:
        out *= rows.scale[:, None].astype(out.dtype)
    return out
