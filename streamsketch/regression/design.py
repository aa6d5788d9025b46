"""A `Scatter` that stays fast, and sparse, for a design in which a few columns depend on the rest.

One-hot columns and exact targets leave the scatter matrix singular, so no certificate holds, and
every block would need a dense QR. But the matrix still serves for a well conditioned set B of the
columns. The others are X_B C + Z, and only the residuals Z have to be formed from the rows:

    R = [R_B  R_B C]
        [ 0    R_Z ]

C is refined once, as in Björck's corrected seminormal equations (1987), so Z is orthogonal to B.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamsketch.lowrank.exact import certificates
from streamsketch.lowrank.exact.scatter import SAFE_RATIO, Scatter
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.gram import gram
from streamsketch.numerics.rows import Rows

_LEAST_PIVOT = 1e-4  # the share of a column's energy that lies outside the columns before it in B
_LEAST_WIDTH = 32  # QR of fewer columns costs as little
_RUN_ENTRIES = 2**18


class Design(Scatter):
    def _add(self, term: Callable[[], Array], kind: int, size: int, scales: Array | None) -> bool:
        """Also decline if a column's squares underflow, which its other products then show."""
        before = self.matrix, self.rows
        is_added = super()._add(term, kind, size, scales)
        if is_added and self.matrix[self.matrix.diagonal() == 0].any():
            self.matrix, self.rows = before
            return False
        return is_added

    def _factor_in(self, rows: Rows) -> None:
        is_long = len(rows) > 2 * rows.width >= 2 * _LEAST_WIDTH
        factor = _factor(rows) if is_long else None
        super()._factor_in(rows if factor is None else Rows(factor))


def _factor(rows: Rows) -> Array | None:
    """R with the scatter of these rows, or None if QR would be as fast, or B is ill conditioned."""
    from scipy.linalg import cho_solve, lapack

    matrix = gram(rows)
    is_used, norms = np.count_nonzero(matrix, axis=0) > 0, np.sqrt(matrix.diagonal().clip(min=0))
    norms = np.where(norms > 1e-140, norms, np.inf)  # a column that may underflow stays out of B
    factor, order, rank, _ = lapack.dpstrf(certificates.scaled(matrix, norms).T, tol=_LEAST_PIVOT)
    basis, rest = order[:rank] - 1, (order[rank:] - 1)[is_used[order[rank:] - 1]]
    factor = np.triu(factor[:rank, :rank])
    if rank <= len(rest) or (lapack.dtrtri(factor)[0] ** 2).sum() * SAFE_RATIO > 1:
        return None
    factor *= norms[basis]
    out = np.zeros((rank + len(rest), rows.width))
    out[:rank, basis] = factor
    if not len(rest):
        return out
    null = np.zeros((len(rest), rows.width))  # [-Cᵀ I], so that Zᵀ = null Xᵀ
    null[np.arange(len(rest)), rest] = 1
    null[:, basis] = -cho_solve((factor, False), matrix[np.ix_(basis, rest)]).T
    step = max(_RUN_ENTRIES // len(rest), 2 * rows.width)
    runs = [slice(start, start + step) for start in range(0, len(rows), step)]
    left = sum(rows[run].rmatmat(rows[run].matmat(null)) for run in runs)
    null[:, basis] -= cho_solve((factor, False), np.asarray(left)[:, basis].T).T
    out[:rank, rest] = -factor @ null[:, basis].T
    for run in runs:
        stack = np.concatenate([out[rank:, rest], rows[run].matmat(null).T])
        out[rank:, rest] = np.linalg.qr(stack, mode="r")
    return out
