"""What the rounding Δ in a summed AᵀA does to the components that no certificate covers.

An eigenvalue λ with the vector v moves by about vᵀΔv + ‖Δ‖² / (λ + ‖Δ‖), so one that is as small
as Δ may move by all of ‖Δ‖. A squared error moves as the eigenvalues that it omits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamsketch.numerics.arrays import Array

_DOUBLE = 1e-15  # a float64 product's rounding, as a share of its diagonal
_ERASED = 4e-15  # a factor of AᵀA omits eigenvalues under this share of the trace
_SLIGHT = 1e-3  # of a squared error; the bound on its rounding is about five times too high


@dataclass(frozen=True)
class Blur:
    """Each feature's part in vᵀΔv, and in ‖Δ‖. A component weighs them by its squared loadings."""

    direct: Array
    norm: Array

    @classmethod
    def of(cls, rounding: Array, diagonal: Array | None) -> Blur:
        """From `Scatter.rounding`, and the diagonal of the matrix if that is still held."""
        direct = rounding if diagonal is None else np.maximum(rounding, _DOUBLE * diagonal)
        summed, m = direct / _DOUBLE if diagonal is None else diagonal, len(direct)
        return cls(direct, math.sqrt(m) / 2 * direct + m * _ERASED * summed)

    def of_squares(self, components: Array, squares: Array) -> Array:
        """How far the sums of ``squares`` along these components may be off."""
        direct, norm = (components**2 @ np.column_stack([self.direct, self.norm])).T
        doubt = direct + norm * (norm / (squares + norm + 1e-300))
        return np.asarray(doubt * (direct > 1e-20 * self.direct.max()))  # else loadings' rounding

    def of_errors(self, components: Array, errors: Array, floor: float) -> Array:
        """How far the squared ``errors`` of no component, one and so on may be off, or 0 if little.

        The ``floor`` is the share of ‖A‖ under which no error is promised anyway.
        """
        kept = np.pad(components**2 @ self.direct, (1, len(errors) - 1 - len(components)))
        doubt = self.direct.sum() - kept.cumsum()
        return np.asarray(doubt * (doubt > _SLIGHT * errors**2 + (floor * errors[0]) ** 2))
