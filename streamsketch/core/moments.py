"""Each feature's mean and spread, for sketches that scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.core.state import weighted
from streamsketch.numerics.arrays import Array, Matrix, Sides
from streamsketch.numerics.columns import column_moments

# A spread under this share of the mean is rounding, and its feature is constant.
_CONSTANT = 4e-16


def degrees(weight: float) -> float:
    """What sums of squares are divided by: W - 1 from a total weight of 2, W up to 1, else 1."""
    return max(weight - 1, min(weight, 1.0)) or 1.0


@dataclass
class Moments:
    """``squares`` are the weighted sums of squares about ``means``."""

    means: Sides = weighted(0)
    squares: Sides = weighted(1)

    @classmethod
    def blank(cls, widths: Sequence[int]) -> Moments:
        return cls(Sides(map(np.zeros, widths)), Sides(map(np.zeros, widths)))

    def take(self, side: int, data: Matrix, weights: Array, before: float) -> None:
        """Add rows of positive total weight to those so far, which weigh ``before``."""
        self._pool(side, *column_moments(data, weights), float(weights.sum()), before)

    def absorb(self, other: Moments, weight: float, before: float) -> None:
        for side in range(len(self.means) if weight else 0):
            self._pool(side, other.means[side], other.squares[side], weight, before)

    def deviations(self, side: int, weight: float) -> Array:
        """The standard deviations, with 1 for a constant feature."""
        return self._deviations(side, weight, 1.0)

    def scales(self, weight: float, centered: bool, side: int = 0) -> Array:
        """The `deviations`, but a centered constant gets its own size, which hides its rounding."""
        otherwise = np.maximum(abs(self.means[side]), 1) if centered else 1.0
        return self._deviations(side, weight, otherwise)

    def nonzero(self, side: int, weight: float, centered: bool) -> Array:
        """Which features are not all zero, as the sketch sees the rows."""
        varies = self._deviations(side, weight, 0.0) > 0
        return varies if centered else varies | (self.means[side] != 0)

    def energies(self, side: int, weight: float, centered: bool) -> Array:
        """Each feature's sum of squares, as the sketch sees the rows."""
        return self.squares[side] + (0.0 if centered else weight * self.means[side] ** 2)

    def _deviations(self, side: int, weight: float, otherwise: Array | float) -> Array:
        squares = self.squares[side]
        varies = squares > weight * (_CONSTANT * self.means[side]) ** 2
        return np.where(varies, np.sqrt(squares) / np.sqrt(degrees(weight)), otherwise)

    def _pool(self, side: int, mean: Array, squares: Array, weight: float, before: float) -> None:
        gap, share = mean - self.means[side], weight / (before + weight)
        self.squares[side] = self.squares[side] + squares + before * share * gap**2
        self.means[side] = self.means[side] + share * gap if before else mean
