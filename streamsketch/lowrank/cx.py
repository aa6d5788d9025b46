"""The CX decomposition: a matrix in terms of a few of its own columns.

For the columns C, least squares gives X = G[C, C]⁻¹ G[C, :], where G = AᵀA. A factorization knows G
only within the span of V, the rows of B at unit length. An X that ignored the rest of A would
amplify it, so the rest is modelled as independent noise in each column, outside that span:

    G = FᵀF, with F = [diag(s) V; D (I - VᵀV)].

Here s holds the norms of A along V, and the diagonal D the size of each column's noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamsketch import tuning
from streamsketch.checks import settings
from streamsketch.display.text import brief
from streamsketch.errors import SketchError
from streamsketch.inputs.named import Names
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares

_ROUNDING = 1e-14  # of the energy; to allow for so small a rest would only blur an exact X
_LEAST_NOISE = 1e-6  # so that the rest has a place where every leverage is 0 or 1


class _Parts(NamedTuple):
    indices: Array
    names: Names | None
    X: Array


class CX(_Parts):
    """A ≈ ``A[:, indices] @ X``, as the named tuple ``(indices, names, X)``.

    `Factorization.cx` picks the columns by pivoted QR of B. It fits X by least squares, and takes
    what the factorization omitted for independent noise in each column.

    Attributes
    ----------
    indices
        The positions of the chosen columns.
    names
        Their names, or None if they had none.
    X
        A row for each chosen column, and a column for each column of A.
    """

    _errors = math.nan, math.nan

    @property
    def error(self) -> float:
        """An estimate of ‖A - A[:, indices] @ X‖.

        It is NaN in a tuple that was built or changed by hand, or whose pickle did not record it.
        """
        return self._errors[0]

    @property
    def relative_error(self) -> float:
        """``error`` / ‖A‖."""
        return self._errors[1]

    def __repr__(self) -> str:
        chosen = f"indices={brief(self.indices.tolist())}, names={brief(self.names)}"
        return f"CX({chosen}, X=<{len(self.X):,} x {self.X.shape[1]:,}>)"


CX.__module__ = "streamsketch"  # so that pickles hold no private name


def choose_columns(b: Array, n: int, most: int) -> Array:
    """Choose ``n`` columns of B by pivoted QR. As A ≈ QB, the same columns nearly span A.

    No factorization of A has a rank above ``most``.
    """
    from scipy.linalg import qr

    if settings.whole("n", n) > len(b):
        raise SketchError(
            f"a factorization of rank {len(b)} cannot choose {n} columns",
            f"ask for at most {len(b)}",
            *["use a larger rank"] * (n <= most),
        )
    return np.asarray(qr(b, mode="r", pivoting=True)[1][:n], np.intp)


def fitted_cx(
    v: Array, squares: Array, rest: float, energy: float, indices: Array, names: Names | None
) -> CX:
    """The CX of a matrix whose ``energy`` is these ``squares`` along V, and a ``rest`` outside."""
    k, m = v.shape
    leverages, known = np.einsum("kj,kj->j", v, v), np.sqrt(squares)[:, None] * v
    shares = leverages**tuning.LEVERAGE_POWER + _LEAST_NOISE
    rest *= k < m and rest > _ROUNDING * energy
    noise = np.sqrt(shares * (rest and rest / (shares @ (1 - leverages))))
    outside = -v.T @ v[:, indices]
    outside[indices, np.arange(len(indices))] += 1
    # F[:, C] = U diag(values) Wᵀ, and so X = W diag(1 / values) UᵀF. F itself is never formed.
    u, values, wt = linalg.small_svd(np.vstack([known[:, indices], noise[:, None] * outside]))
    kept = values > 1e-13 * values[0]
    top, bottom = u[:k, kept].T, u[k:, kept].T
    along = bottom * noise - (bottom * noise) @ v.T @ v  # the lower block's part in UᵀF
    image = top @ known + along
    x = (wt[kept].T / values[kept]) @ image
    # ‖F - UUᵀF‖², by blocks: the upper one would lose half of its digits in a difference.
    lower = rest - 2 * np.vdot(along, image) + np.vdot(bottom @ bottom.T, image @ image.T)
    error = math.sqrt(sum_squares(known - top.T @ image) + max(lower, 0.0))
    cx = CX(indices, None if names is None else tuple(names[j] for j in indices), x)
    cx._errors = error, error and error / math.sqrt(energy)
    return cx
