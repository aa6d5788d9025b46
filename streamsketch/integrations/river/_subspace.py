"""The mean and the axes that answer for a stream between two refreshes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamsketch.lowrank.factorization import Factorization
from streamsketch.numerics.arrays import Array, Matrix, is_dense, sum_squares
from streamsketch.numerics.rows import row_squares

# Variances estimated from n rows are tied if their ratio is under 1 + _TIE / √n.
_TIE = 6.0
# A squared distance under this share of the terms that gave it has lost too many digits.
_CANCELLED = 1e-6
# The mean square of a row's standardized coordinates is 1. Beyond this, the row is far out.
_USUAL = 3.0


@dataclass(frozen=True, eq=False)
class Subspace:
    """``axes`` has a column for each output. The first ones are in use, one for each variance.

    The others have no variance. They give zero, and keep their last direction so that they come
    back with the same sign. ``variances`` lie along the axes in use, and ``noise`` is the mean
    variance along the directions left out.

    Methods take values with the positions of their features. A position past the end is a
    feature that the sketch has not seen: its mean and its loadings are zero.
    """

    mean: Array
    axes: Array
    variances: Array
    noise: float

    @classmethod
    def blank(cls, n_components: int) -> Subspace:
        return cls(np.zeros(0), np.zeros((0, n_components)), np.zeros(0), 0.0)

    def followed_by(self, result: Factorization, rows: float) -> Subspace:
        """The components of ``result``, which rests on about ``rows`` rows, turned like these.

        Each keeps its sign, and two with tied variances keep their places.
        """
        spread = np.sqrt(result.explained_variance)
        rounding = 1e-10 * spread[0] + 1e-14 * np.linalg.norm(result.mean)
        rank = int(np.count_nonzero(spread > rounding))
        axes = np.pad(self.axes, ((0, len(result.mean) - len(self.axes)), (0, 0)))
        overlaps = (result.components[:rank] @ axes[:, :rank]).T
        ratios = (spread[:rank, None] / spread[:rank]) ** 2
        tied = np.maximum(ratios, ratios.T) < 1 + _TIE / math.sqrt(rows)
        gains = np.where(tied, overlaps**2 + 1e-6 * np.eye(rank), -np.inf)
        places, chosen = linear_sum_assignment(gains, maximize=True)
        signs = np.where(overlaps[places, chosen] < -1e-9, -1.0, 1.0)
        axes[:, :rank] = result.components[chosen].T * signs
        noise = 0.0
        if 0 < rank < len(axes) and result.relative_error > 1e-6:
            noise = result._unexplained / (len(axes) - rank)
        return Subspace(result.mean, axes, spread[chosen] ** 2, noise)

    def coordinates(self, values: Matrix, positions: Array) -> Array:
        """Those of one row, or of each row of a matrix."""
        out: Array = values @ self._loadings.take(positions, axis=0, mode="clip") - self._origin
        return out

    def score(self, values: Array, positions: Array) -> float:
        """One row's distance from the subspace, and what it adds by being far out along it."""
        along = self.coordinates(values, positions)
        square, sure = self._by_pythagoras(values, positions, values @ values, along)
        distance = square if sure else self._by_residual(values, positions)
        return math.sqrt(distance + self._excess(along))

    def scores(self, values: Matrix, positions: Array) -> Array:
        along = self.coordinates(values, positions)
        squares, sure = self._by_pythagoras(values, positions, row_squares(values), along)
        for i in np.flatnonzero(~sure):
            row = values[i] if is_dense(values) else values[i : i + 1].toarray()[0]
            squares[i] = self._by_residual(row, positions)
        return np.asarray(np.sqrt(squares + self._excess(along)))

    def _excess(self, along: Array) -> Any:
        # Anomalies that are learned become a component, and then lie in the subspace. This finds
        # them there, on the scale of the noise, so it is zero for data that the subspace holds.
        rank = len(self.variances)
        square = along[..., :rank] ** 2 @ (self.noise / self.variances)
        return np.maximum(square - _USUAL * rank * self.noise, 0.0)

    def _by_pythagoras(
        self, values: Matrix, positions: Array, norms: Array, along: Array
    ) -> tuple[Array, Array]:
        """Squared distances at a cost set by the features present, and whether each is sure."""
        total = norms + self._mean_square
        cross = values @ self._padded_mean.take(positions, mode="clip")
        squares = total - 2 * cross - np.vecdot(along, along)
        return squares, squares >= _CANCELLED * total

    def _by_residual(self, values: Array, positions: Array) -> float:
        known = positions < len(self.mean)
        centered = -self.mean
        centered[positions[known]] += values[known]
        axes = self._loadings[:-1]
        return sum_squares(centered - axes @ (centered @ axes)) + sum_squares(values[~known])

    @cached_property
    def _loadings(self) -> Array:
        """The axes in use, and a last row of zeros for unseen features."""
        loadings = np.zeros((len(self.axes) + 1, self.axes.shape[1]))
        loadings[:-1, : len(self.variances)] = self.axes[:, : len(self.variances)]
        return loadings

    @cached_property
    def _padded_mean(self) -> Array:
        return np.append(self.mean, 0.0)

    @cached_property
    def _origin(self) -> Array:
        return np.asarray(self._padded_mean @ self._loadings)

    @cached_property
    def _mean_square(self) -> float:
        return sum_squares(self.mean)
