"""Ridge coefficients by one Cholesky factor, for a caller that solves after every block of rows.

That is many times as fast as `solving`, but squares the condition number. So it declines unless
there is a penalty, and the system, scaled to a unit diagonal, leaves about seven digits.
"""

from __future__ import annotations

import numpy as np

from streamsketch.lowrank.exact.certificates import scaled
from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.numerics.arrays import Array

_MOST_CONDITION = 1e9


def solve(scatter: Scatter, features: Array, targets: slice, alpha: float) -> Array | None:
    """The coefficients of those columns of [X Y], with a row for each, or None to decline."""
    if not (len(features) and alpha):
        return None
    X, Y = scatter.rows[:, features], scatter.rows[:, targets]
    if not len(scatter.matrix) and len(X) < len(features):  # (XᵀX + α)⁻¹Xᵀ = Xᵀ(XXᵀ + α)⁻¹
        dual = _penalized(X @ X.T, Y, alpha)
        return None if dual is None else X.T @ dual
    gram, right = X.T @ X, X.T @ Y
    if len(scatter.matrix):
        gram += scatter.matrix.take(features, axis=0).take(features, axis=1)
        right += scatter.matrix[features, targets]
    return _penalized(gram, right, alpha)


def _penalized(gram: Array, right: Array, alpha: float) -> Array | None:
    """(gram + α)⁻¹ right, if that is well conditioned."""
    from scipy.linalg import lapack

    if not len(gram):
        return None
    norms = np.sqrt(gram.diagonal().clip(min=0) + alpha)
    system = scaled(gram, norms)
    np.fill_diagonal(system, 1.0)
    try:
        factor = np.linalg.cholesky(system.T).T  # which is upper, and stored by columns
    except np.linalg.LinAlgError:
        return None
    if lapack.dpocon(factor, abs(system).sum(axis=0).max())[0] * _MOST_CONDITION < 1:
        return None
    return np.asarray(lapack.dpotrs(factor, right / norms[:, None])[0] / norms[:, None])
