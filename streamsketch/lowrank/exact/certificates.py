"""Certificates that rounding in a scatter matrix G spares its leading eigenvalues.

Rounding moves entry (i, j) by a small multiple of √(dᵢdⱼ), for the diagonal d. That is harmless if

- the last eigenvalue that matters is large beside d (Weyl's inequality), or
- G is well conditioned once it is scaled to a unit diagonal (Demmel and Veselić, "Jacobi's method
  is more accurate than QR", 1992).

More rows only raise eigenvalues, so either certificate holds until d passes a bound. The factor by
which d may still grow is the certificate's headroom.

Eigenvalues are counted without being computed. If a k × k principal submatrix of Gᵖ(G - t) has a
Cholesky factor, then G has k eigenvalues above t, by Cauchy's interlacing theorem. A higher power
p leans toward the leading eigenvectors, so it certifies more matrices, and costs more.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterator

import numpy as np

from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.leading import has_cholesky

_HEADROOMS = (1.5, 3.0, 8.0, 64.0, 1024.0)
_WORTH_POWERS = 256  # the width under which all eigenvalues cost as little
_WORTH_ITERATING = 1024  # the width from which they cost too much
_ITERATIONS = 4


def diagonal_bound(
    matrix: Array, count: int, margin: float, scales: Array | None, is_first: bool
) -> Array | None:
    """How large the diagonal may grow with ``count`` eigenvalues safe; None if they are not now.

    ``margin`` is the least safe ratio of an eigenvalue to the diagonal. A certificate needs some
    headroom, unless it ``is_first``: the next block then doubles the matrix, and needs its own.
    """
    if scales is not None:
        bound = diagonal_bound(scaled(matrix, scales), count, margin, None, is_first)
        return None if bound is None else bound * scales * scales
    diagonal = matrix.diagonal()
    used = np.argsort(-diagonal, kind="stable")[: np.count_nonzero(diagonal)]
    if not len(used) or diagonal[used[-1]] < 1e-280:  # squares may have underflowed
        return None
    largest, enough = diagonal[used[0]], len(used) >= count
    factors = (1.0, *_HEADROOMS) if is_first else _HEADROOMS
    for upper, lower in _submatrices(matrix, used, count, margin) if enough else ():
        if headroom := _headroom(upper, margin * lower, factors):
            return np.full(len(matrix), headroom * largest)
    is_wide = len(used) >= max(_WORTH_ITERATING, 4 * count)
    if is_wide and (most := _ritz_value(matrix, used, count) / margin) >= _HEADROOMS[0] * largest:
        return np.full(len(matrix), most)
    if headroom := _conditioned_headroom(matrix, margin):
        return np.asarray(headroom * diagonal)
    most = np.linalg.eigvalsh(matrix)[-count] / margin if enough and not is_wide else 0.0
    return np.full(len(matrix), most) if most >= _HEADROOMS[0] * largest else None


def scaled(matrix: Array, scales: Array) -> Array:
    """The scatter matrix of the same rows, with each feature divided by its scale."""
    out: Array = matrix / scales
    out /= scales[:, None]
    return out


def _submatrices(
    matrix: Array, used: Array, count: int, margin: float
) -> Iterator[tuple[Array, Array]]:
    """Principal submatrices of Gᵖ⁺¹ and Gᵖ for p = 0, 1 and 2, on the first features in ``used``.

    G is divided by its largest diagonal entry. From p = 1 the second matrix is raised a little, so
    that rounding errors cannot pass for eigenvalues.
    """
    largest, chosen, one = matrix[used[0], used[0]], np.sort(used[:count]), np.eye(count)
    principal = matrix[chosen].take(chosen, axis=1) / largest
    yield principal, one
    if len(used) <= _WORTH_POWERS:
        return
    span = matrix[chosen] / largest
    squared = span @ span.T
    if margin > 1e-3:  # the square of a smaller one would drown in rounding
        # G(G - t) is also positive along eigenvalues that rounding has made negative.
        yield squared, principal + one * (margin / 32)
    if len(used) > 2 * count:
        cubed = span @ matrix @ span.T / largest
        yield cubed, squared + one * (1e-12 * cubed.trace() / margin)


def _ritz_value(matrix: Array, used: Array, count: int) -> float:
    """A lower bound on eigenvalue number ``count``, by subspace iteration (Rayleigh-Ritz)."""
    largest = matrix[used[0], used[0]]
    image = matrix[used[: count + count // 4 + 8]] / largest
    for _ in range(_ITERATIONS):
        basis = linalg.orthonormal(image)
        image = basis @ matrix / largest
    return float(np.linalg.eigvalsh(image @ basis.T)[-count] * largest)


def _conditioned_headroom(matrix: Array, margin: float) -> float:
    """The last of `_HEADROOMS` that the least eigenvalue of the correlations allows, or 0."""
    norms = np.sqrt(matrix.diagonal())
    norms = np.where(norms > 0, norms, 1.0)

    def fails(factor: float) -> bool:
        correlations = scaled(matrix, norms)  # the one large array, which LAPACK overwrites
        np.fill_diagonal(correlations, 1 - factor * margin)
        return not has_cholesky(correlations)

    likely = [factor for factor in _HEADROOMS if factor * margin < 1]
    return [0.0, *likely][bisect.bisect_left(likely, True, key=fails)]


def _headroom(matrix: Array, floor: Array, factors: tuple[float, ...]) -> float:
    """The last of the ``factors`` f for which ``matrix - f * floor`` is positive definite, or 0."""

    def fails(factor: float) -> bool:
        try:
            np.linalg.cholesky((matrix - factor * floor).T)  # LAPACK works by columns
        except np.linalg.LinAlgError:
            return True
        return False

    most = (matrix.diagonal() / floor.diagonal()).min()
    likely = [factor for factor in factors if factor < most]
    if len(likely) == len(factors) and not fails(likely[-1]):  # as is usual in float64
        return likely[-1]
    return [0.0, *likely][bisect.bisect_left(likely, True, key=fails)]
