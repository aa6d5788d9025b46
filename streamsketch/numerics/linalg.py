"""Small dense linear algebra on short, wide matrices, whose rows are the vectors.

Each routine goes through a Gram matrix, which is many times faster than Householder reflections,
and falls back on those where that would cost accuracy. All of it runs on NumPy's BLAS, since
alternating with SciPy's makes their two thread pools fight.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.numerics import blas
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import bits, centered_uniforms, counters

# A singular value this far under the largest is rounding error.
NEGLIGIBLE = 2e-14
# Squared condition numbers up to which one, or two, Cholesky passes reach working precision.
_ONE_PASS, _TWO_PASSES = 2e3, 1e8
_TILE_ENTRIES, _VERY_LARGE = 2**20, 2**23


def combine(weights: Array, rows: Array) -> Array:
    """``weights @ rows``, laid out in memory as ``rows`` is."""
    return blas.matmul(rows.T, weights.T).T if rows.flags.fnc else blas.matmul(weights, rows)


def combine_in_place(weights: Array, rows: Array) -> Array:
    """As `combine`, but it may overwrite ``rows``. The result must have no more rows than they.

    Large rows that are stored by columns, as those of wide sparse data are, need no second array.
    Nor do very large ones that are stored by rows.
    """
    if rows.flags.c_contiguous and rows.size > _VERY_LARGE:
        for tile in _tiles(rows):
            rows[: len(weights), tile] = blas.matmul(weights, rows[:, tile])
        return rows[: len(weights)]
    if not rows.flags.fnc or rows.size < 2 * _TILE_ENTRIES:
        return combine(weights, rows)
    shape = (rows.shape[1], len(weights))
    out = rows.T.reshape(-1)[: shape[0] * shape[1]].reshape(shape)
    for tile in _tiles(rows):  # what is written never overtakes what is read
        out[tile] = blas.matmul(rows.T[tile], weights.T)
    return out.T


def add_combined(out: Array, weights: Array, rows: Array) -> None:
    """``out += weights @ rows``, with no second array like a very large ``out``."""
    for tile in _tiles(out) if out.size > _VERY_LARGE else [slice(None)]:
        out[:, tile] += combine(weights, rows[:, tile])


def _tiles(rows: Array) -> list[slice]:
    step = max(_TILE_ENTRIES // len(rows), 1)
    return [slice(start, start + step) for start in range(0, rows.shape[1], step)]


def lower_inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix. NumPy's own does six times the work."""
    if (half := len(lower) // 2) < 24:
        return np.linalg.inv(lower)
    out = np.zeros_like(lower)
    first = out[:half, :half] = lower_inverse(lower[:half, :half])
    second = out[half:, half:] = lower_inverse(lower[half:, half:])
    out[half:, :half] = -second @ lower[half:, :half] @ first
    return out


def inverse_cholesky(gram: Array) -> tuple[Array | None, float]:
    """The inverse Cholesky factor F, with F @ gram @ F.T = I, or None if there is none.

    The second result bounds the condition number of ``gram``, scaled to a unit diagonal.
    """
    lengths = np.sqrt(gram.diagonal())
    if lengths.min() < 1e-140:
        return None, np.inf
    try:
        inverse = lower_inverse(np.linalg.cholesky(gram / lengths / lengths[:, None]))
    except np.linalg.LinAlgError:
        return None, np.inf
    return inverse / lengths, sum_squares(inverse)


def side_by_side(first: Array, second: Array) -> Array:
    """``hstack``, laid out in memory as ``second`` is."""
    shape = (len(second), first.shape[1] + second.shape[1])
    out = np.empty(shape, order="F" if second.flags.fnc else "C")
    return np.concatenate([first, second], axis=1, out=out)


def stacked(parts: Sequence[Array], dtype: Any = np.float64) -> Array:
    """``vstack``, by columns in memory if any part is. A lone part with rows is not copied."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0].astype(dtype, copy=False)
    shape = (sum(map(len, parts)), parts[0].shape[1])
    by_columns = any(len(part) > 1 and part.strides[0] < part.strides[1] for part in parts)
    return np.concatenate(parts, out=np.empty(shape, dtype, order="F" if by_columns else "C"))


def orthonormal(rows: Array, overwrite: bool = False) -> Array:
    """Orthonormal rows, of which the first j span what the first j of ``rows`` span."""
    factor, basis = cholesky_qr2(rows, overwrite)
    if factor is None:
        return basis
    return (combine_in_place if overwrite or basis is not rows else combine)(factor, basis)


def cholesky_qr2(rows: Array, overwrite: bool = False) -> tuple[Array | None, Array]:
    """`orthonormal` as ``factor @ basis``, by CholeskyQR2 (Fukaya and others, 2014).

    The last product is left to the caller, which can often avoid it. Where the rows are too ill
    conditioned, Householder QR takes over and ``factor`` is None.
    """
    if 0 < len(rows) <= rows.shape[1]:
        for _ in range(2):
            factor, condition = inverse_cholesky(blas.inner_products(rows))
            if factor is None or not condition < _TWO_PASSES:
                break
            if condition < max(_ONE_PASS, 8 * len(rows)):
                return factor, rows
            rows = (combine_in_place if overwrite else combine)(factor, rows)
    q, r = np.linalg.qr(rows.T)
    return None, (q * np.where(r.diagonal() < 0, -1.0, 1.0)).T


def small_svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer can fail to converge; QR iteration is surer
        from scipy.linalg import svd

        u, values, vt = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, values, vt


def svd(rows: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, without the singular values that are rounding error."""
    factor, basis = cholesky_qr2(rows)
    factor = np.eye(len(basis)) if factor is None else factor
    u, values, vt = small_svd(blas.matmul(rows, basis.T) @ factor.T)
    rank = numerical_rank(values)
    return u[:, :rank], values[:rank], combine(vt[:rank] @ factor, basis)


def refined_svd(span: Array, values: Array, rows: Array) -> tuple[Array, Array, Array]:
    """The SVD UΣVᵀ of ``span @ rows``, given nearly right singular ``values``, without forming Vᵀ.

    Returns U, Σ and the weights W with Vᵀ = W @ rows. One pass of CholeskyQR restores the
    orthogonality that `left_singular` lost to its Gram matrix.
    """
    weights, gram = span / values[:, None], np.zeros((len(span), len(span)))
    for tile in _tiles(rows):
        gram += blas.inner_products(combine(weights, rows[:, tile]))
    lower = np.linalg.cholesky(gram)
    u, values, vt = small_svd(values[:, None] * lower)
    return u, values, vt @ lower_inverse(lower) @ weights


def graded_svd(rows: Array) -> tuple[Array, Array]:
    """Singular values and right vectors, each accurate to its own size in any units of the columns.

    That takes Jacobi's method (Drmač and Veselić, 2008), which is slow, so it runs only where
    the units call for it.
    """
    norms = abs(rows).max(axis=0, initial=0.0)
    used = np.flatnonzero(norms)
    part = rows[:, used]
    _, values, vt = small_svd(part)
    if len(used) and values[-1] < 1e-5 * values[0] and norms[used].min() < 1e-3 * norms.max():
        from scipy.linalg.lapack import dgejsv

        tall = len(part) >= len(used)
        scaled, u, v, work, _, failed = dgejsv(part if tall else part.T, joba=2, jobr=0, jobp=0)
        if not failed:
            values, vt = scaled * (work[0] / work[1]), (v if tall else u).T
    vectors = np.zeros((len(values), rows.shape[1]))
    vectors[:, used] = vt
    return values, vectors


def eigen(gram: Array) -> tuple[Array, Array]:
    """A Gram matrix's eigenvalues, largest first, and its eigenvectors, one to a row."""
    try:
        values, vectors = np.linalg.eigh(gram)
    except np.linalg.LinAlgError:
        return small_svd(gram)[1:]
    return values[::-1].clip(min=0), vectors.T[::-1].copy()


def left_singular(rows: Array, factor: Array | None = None) -> tuple[Array, Array]:
    """Uᵀ @ factor and Σ, for the SVD of ``factor @ rows`` without its negligible part."""
    gram = blas.inner_products(rows)
    squares, vectors = eigen(gram if factor is None else factor @ gram @ factor.T)
    values = np.sqrt(squares)
    if not (len(squares) and squares[-1] > max(1e-10 * squares[0], 1e-280)):
        u, values, _ = svd(rows if factor is None else combine(factor, rows))
        vectors = u.T
    return vectors if factor is None else vectors @ factor, values


def leading_signs(rows: Array) -> Array:
    """The sign of each row's largest entry, as a column. Of near ties, the first counts."""
    highest, lowest = rows.max(axis=1, initial=0), rows.min(axis=1, initial=0)
    lean, large = highest + lowest, (1 - 1e-9) * np.maximum(highest, -lowest)
    for tied in np.flatnonzero((np.minimum(highest, -lowest) >= large) & (large > 0)):
        lean[tied] = rows[tied, (abs(rows[tied]) >= large[tied]).argmax()]
    return np.where(lean < 0, -1.0, 1.0)[:, None]


def steady_signs(rows: Array) -> Array:
    """A column of signs that orients each row the same way, whichever sign LAPACK gave it."""
    highest, lowest = rows.max(axis=1, initial=0), rows.min(axis=1, initial=0)
    lean = highest + lowest
    if (tied := abs(lean) <= 1e-5 * highest).any():  # as where one feature is minus another
        lean[tied] = rows[tied] @ np.cos(np.arange(rows.shape[1]))
    return np.where(lean < 0, -1.0, 1.0)[:, None]


def numerical_rank(values: Array) -> int:
    return int(np.count_nonzero(values > NEGLIGIBLE * values.max(initial=0.0)))


def completed(rows: Array, count: int) -> Array:
    """Extend orthonormal ``rows`` to ``count``. The new ones depend only on the span of the old."""
    if len(rows) >= count:
        return rows[:count]
    words = bits(np.uint64(0), counters(count - len(rows)))
    filler = centered_uniforms(words, rows.shape[1])
    return orthonormal(np.concatenate([rows, filler]))
