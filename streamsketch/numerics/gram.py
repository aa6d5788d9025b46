"""The scatter matrix XᵀX of weighted, centered rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from streamsketch.kernels import simd, sparse_syrk, syrk
from streamsketch.kernels.pool import run_split
from streamsketch.kernels.threads import thread_count
from streamsketch.numerics import blas
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.columns import MOST_CANCELLED
from streamsketch.numerics.rows import Rows

TILE_ROWS = 4096  # the most rows that are summed in float32
SMALL_WORK = 2**21  # so few multiplications do not repay tiles, threads or float32
_SPARSE_COST = 24  # a multiplication in the sparse kernel costs as much as this many in BLAS
_STRIP = 128


def gram(rows: Rows) -> Array:
    """XᵀX as a new array. It is float32 only if the rows are single and fit in one dense tile."""
    if rows.is_dense and not rows.single and len(rows) * rows.width**2 <= SMALL_WORK:
        return np.asarray((whole := rows.to_array()).T @ whole)
    if stays_sparse(rows) and (product := _sparse_gram(rows)) is not None:
        return product
    return gram_and_sums(rows, wants_sums=False)[0]


def gram_and_sums(rows: Rows, wants_sums: bool = True) -> tuple[Array, Array]:
    """As `gram`, by dense products, and the column sums of X if they are wanted.

    The offset is subtracted before each product, so nothing large cancels.
    """
    if syrk.suits(rows.data):
        if len(rows) <= TILE_ROWS:
            return _kernel_gram(rows)
        return _summed(map(_kernel_gram, _tiles(rows)), len(rows))
    count = blas.slice_count(len(rows), len(rows) * rows.width**2 // 2)
    parts: dict[int, tuple[Array, Array]] = {}

    def multiply(number: int, own: slice) -> None:
        tiles = (
            formed(tile, threads=int(count > 1))
            for tile in _tiles(rows[own] if count > 1 else rows)
        )
        parts[number] = _summed(
            (_blas_gram(tile, wants_sums) for tile in tiles), own.stop - own.start
        )

    blas.in_slices(multiply, len(rows), count)
    return _summed((parts.pop(number) for number in range(count)), len(rows))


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
        if (MOST_CANCELLED * centered < out.diagonal()).any():
            return None
        terms = np.sqrt(weight) * np.array([mean, gap])
    for top in range(0, rows.width, _STRIP):  # a strip stays in cache until it is mirrored
        own, strip = slice(top, top + _STRIP), out[top : top + _STRIP, top:]
        if len(terms):
            strip += np.einsum("ki,kj->ij", terms[:, own] * [[-1], [1]], terms[:, top:])
        out[own, own] = np.triu(out[own, own]) + np.triu(out[own, own], 1).T
        out[top + _STRIP :, own] = strip[:, _STRIP:].T
    return out


def _tiles(rows: Rows) -> Iterator[Rows]:
    """Runs of about equal length, which may each be summed in float32."""
    count = max(-(-len(rows) // TILE_ROWS), 1)
    cuts = [len(rows) * number // count for number in range(count + 1)]
    return (rows[start:stop] if count > 1 else rows for start, stop in itertools.pairwise(cuts))


def _summed(terms: Iterator[tuple[Array, Array]], length: int) -> tuple[Array, Array]:
    """Add up the products and the sums of parts of ``length`` rows, in the first one's arrays."""
    product, sums = next(terms)
    if length > TILE_ROWS:
        product, sums = np.asarray(product, np.float64), np.asarray(sums, np.float64)
    for term in terms:
        product += term[0]
        sums += term[1]
        del term  # before the next is made
    return product, sums


def _kernel_gram(tile: Rows) -> tuple[Array, Array]:
    """The kernel subtracts an offset by itself, if that has the rows' own type."""
    dtype, offset = tile.dtype, tile.offset
    is_plain = tile.is_dense and tile.scale is None and tile.data.dtype == dtype
    if is_plain and offset is not None and offset.dtype == dtype:
        return syrk.gram_and_sums(tile.data, offset)
    return syrk.gram_and_sums(formed(tile), np.zeros(tile.width, dtype))


def _blas_gram(tile: Array, wants_sums: bool) -> tuple[Array, Array]:
    """``tile.T @ tile`` by BLAS's SYRK, as a view of an array with longer rows, and the sums.

    NumPy copies one triangle to the other, which causes cache conflicts at widths such as 768 and
    1,024. Padding each row to an odd number of cache lines avoids them.
    """
    width, line = tile.shape[1], simd.length(tile)
    product = np.empty((width, (-(-width // line) | 1) * line), tile.dtype)[:, :width]
    np.matmul(tile.T, tile, out=product)
    return product, np.ones(len(tile), tile.dtype) @ tile if wants_sums else np.zeros(width)


def suits_slices(width: int) -> bool:
    """Whether `gram` under `serial_blas` is as fast as BLAS's own threads.

    Each thread fills a whole width × width matrix, which pays only if it has enough rows.
    """
    return width in syrk.WIDTHS or width * thread_count() <= TILE_ROWS


def formed(rows: Rows, threads: int = 0) -> Array:
    """The rows as a dense array in their working precision, which may be their own data."""
    data = rows.data if rows.is_dense else rows.data.toarray()
    if rows.offset is None and rows.scale is None:
        return np.asarray(data, rows.dtype)
    out = np.empty_like(data, rows.dtype)
    offset = np.zeros(rows.width) if rows.offset is None else rows.offset
    # NumPy is slow to mix types, so the offset of float32 rows is taken off in two float32 parts.
    high = offset.astype(np.result_type(data, out))
    low = (offset - high).astype(out.dtype)

    def form(start: int, stop: int) -> None:
        with np.errstate(all="ignore"):  # the rows may be unchecked, and this is another thread
            part = np.subtract(data[start:stop], high, out=out[start:stop], casting="same_kind")
        if low.any():
            part -= low
        if rows.scale is not None:
            part *= rows.scale[start:stop, None].astype(out.dtype)

    run_split(form, len(out), out.size, threads=threads)
    return out
