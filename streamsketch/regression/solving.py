"""Ridge solutions for any penalty, from rows [X Y] that have the data's scatter matrix.

Each step is unaffected by the columns' units. One SVD would serve all penalties, but it is not, and
would lose the features in small units.

1. Pivoted QR finds columns B that span the others, up to each column's rounding: X = X_B E.
2. The fit depends only on g = E b. The shortest b with that g is Eᵀ(EEᵀ)⁻¹g, and its length is
   ‖U⁻¹g‖, where UUᵀ = EEᵀ. So no penalty, however small, lets rounding into the null space.
3. For each penalty α, g is the least-squares solution of [√α U⁻¹; X_B] g = [0; Y], by QR.
"""

from __future__ import annotations

import math

import numpy as np

from streamsketch.numerics.arrays import Array

_CANCELLED = 1e-13  # a difference under this share of its terms is zero
_MOST_MULTIPLE = 4.0  # a larger entry of E has its column replace one of B
_PANEL = 32  # LAPACK's block size


def norms(rows: Array) -> Array:
    """The columns' norms, even where their squares would underflow."""
    largest = abs(rows).max(axis=0, initial=0.0)
    return np.asarray(largest * np.linalg.norm(rows / np.where(largest > 0, largest, 1.0), axis=0))


class Solver:
    """Minimizes ‖Xb - Y‖² + α‖b‖². ``noise`` has the norm of each column's rounding."""

    def __init__(self, X: Array, Y: Array, noise: Array) -> None:
        from scipy.linalg import solve_triangular

        self.shape = X.shape[1], Y.shape[1]
        used = np.flatnonzero((norms(X) > noise) & (noise > 0))
        self.order, self.multiples = used, np.zeros((len(used), 0))
        self.factor = _triangle(X[:, used], Y)
        if not _is_independent(self.factor[:, : len(used)] / noise[used]):
            order, self.multiples = _dependence(X[:, used] / noise[used], noise[used])
            self.order = used[order]
            self.factor = _triangle(X[:, self.order[: len(self.multiples)]], Y)
        self.penalty = np.eye(len(self.multiples))
        if self.multiples.size:
            outer = self.penalty + self.multiples @ self.multiples.T
            upper = np.linalg.cholesky(outer[::-1, ::-1])[::-1, ::-1]
            self.penalty = solve_triangular(upper, self.penalty)

    def solve(self, alpha: float) -> Array:
        """The coefficients, with a row for each feature. For α = 0 they have the least norm."""
        from scipy.linalg import lapack

        factor, rank, out = self.factor, len(self.factor), np.zeros(self.shape)
        if not rank:
            return out
        if alpha:  # with the penalty's rows on top, heavily shrunk coefficients keep their digits
            top = np.zeros((factor.shape[1],) * 2, order="F")
            top[:rank, :rank] = math.sqrt(alpha) * self.penalty
            factor = lapack.dtpqrt(rank, min(_PANEL, rank), top, factor, overwrite_a=True)[0]
        found = lapack.dtrtrs(factor[:rank, :rank], factor[:rank, rank:])[0]
        if self.multiples.size:
            found = self.penalty.T @ (self.penalty @ found)
        out[self.order] = np.concatenate([found, self.multiples.T @ found])
        return out


def _triangle(X: Array, Y: Array) -> Array:
    """[R QᵀY], for X = QR."""
    return np.asfortranarray(np.linalg.qr(np.hstack([X, Y]), mode="r")[: X.shape[1]])


def _is_independent(triangle: Array) -> bool:
    """Whether every combination of these columns, in units of their rounding, is far above it."""
    from scipy.linalg import lapack

    if len(triangle) < triangle.shape[1] or not len(triangle):
        return not triangle.shape[1]
    inverse_norm = lapack.dtrcon(triangle)[0] * abs(triangle).sum(axis=0).max()
    return bool(inverse_norm > 10 * len(triangle))


def _dependence(columns: Array, units: Array) -> tuple[Array, Array]:
    """An order that puts B first, and C of E = [I C]. X is ``columns * units``.

    An entry of C that is only rounding becomes zero. Otherwise the shortest solution would use it
    to move the large coefficient of a feature in small units onto an unrelated pair in large ones.
    """
    from scipy.linalg import qr, solve_triangular

    factor, order = qr(columns, mode="r", pivoting=True)
    rank = int(np.cumprod(abs(factor.diagonal()) > 1).sum())
    basis, rest = factor[:rank, :rank], factor[:rank, rank:]
    multiples = solve_triangular(basis, rest)
    is_real = (
        abs(multiples) > np.linalg.norm(solve_triangular(basis, np.eye(rank)), axis=1)[:, None]
    )
    cleaned = multiples * is_real
    for j in np.flatnonzero(norms(basis @ cleaned - rest) > 1):  # fit again without those entries
        cleaned[is_real[:, j], j] = np.linalg.lstsq(basis[:, is_real[:, j]], rest[:, j], 0.0)[0]
    multiples = np.where(norms(basis @ cleaned - rest) > 1, multiples, cleaned)
    return _exchanged(order, multiples * units[order[rank:]] / units[order[:rank], None])


def _exchanged(order: Array, multiples: Array) -> tuple[Array, Array]:
    """Exchange columns in and out of B until C is small, so that EEᵀ is well conditioned."""
    while multiples.size:
        i, j = divmod(int(abs(multiples).argmax()), multiples.shape[1])
        if abs(pivot := multiples[i, j]) <= _MOST_MULTIPLE:
            break
        row, column = multiples[i] / pivot, multiples[:, j].copy()
        change = np.outer(column, row)
        multiples -= change
        multiples[abs(multiples) <= _CANCELLED * abs(change)] = 0.0
        multiples[i], multiples[:, j] = row, -column / pivot
        multiples[i, j] = 1 / pivot
        order[[i, len(multiples) + j]] = order[[len(multiples) + j, i]]
    return order, multiples
