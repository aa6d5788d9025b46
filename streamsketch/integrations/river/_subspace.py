"""The mean and the principal axes that transform and score rows between two refreshes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamsketch import tuning
from streamsketch.kernels.jit import uncompiled
from streamsketch.lowrank.factorization import Factorization
from streamsketch.numerics.arrays import Array, Matrix, is_dense, sum_squares
from streamsketch.numerics.rows import row_squares

# A squared distance found by subtraction is recomputed if it is under this share of its terms.
_CANCELLED = 1e-6
# The mean square of a row's standardized coordinates is 1. Beyond this, the row is far out.
_USUAL = 3.0
# If 1 - leverage is under this, a feature lies in the subspace and its residual is rounding.
_LEAST_FREE = 1e-12


@dataclass(frozen=True, eq=False)
class Subspace:
    """A mean and principal ``axes``, a column for each output. The first have the ``variances``.

    Any further axes have no variance and are not in use. They give zero, but keep their last
    direction, so that they have the same sign when they are used again. ``noise`` is the mean
    variance along the directions left out. ``whitening``, if there is one, is the symmetric matrix
    that makes the coordinates uncorrelated and of unit variance.

    Methods take values with the positions of their features. A position past the end is a
    feature that the sketch has not seen: its mean and its loadings are zero.
    """

    mean: Array
    axes: Array
    variances: Array
    noise: float
    whitening: Array | None = None
    rows: float = math.inf  # about how many it was fitted to

    SAVED: ClassVar = ("mean", "axes", "variances", "noise", "whitening", "rows")

    @classmethod
    def blank(cls, n_components: int) -> Subspace:
        return cls(np.zeros(0), np.zeros((0, n_components)), np.zeros(0), 0.0)

    def emptied(self, positions: Array) -> Subspace:
        """A blank subspace over the features at ``positions``, whose axes keep their directions."""
        axes = np.pad(self.axes, ((0, 1), (0, 0))).take(positions, axis=0, mode="clip")
        return Subspace(np.zeros(len(positions)), axes, np.zeros(0), 0.0, self.whitening)

    def followed_by(
        self, result: Factorization, rows: float, align: bool, whiten: bool
    ) -> Subspace:
        """The subspace of ``result``, fitted to about ``rows`` rows, turned to match this one."""
        spread, components = np.sqrt(result.explained_variance), result.components
        of_mean = np.sqrt(np.einsum("kj,kj,j->k", components, components, result.mean**2))
        real = spread > 1e-10 * spread[0] + 1e-14 * of_mean  # the rest are rounding
        spread, components, rank = spread[real], components[real], int(real.sum())
        axes = np.pad(self.axes, ((0, len(result.mean) - len(self.axes)), (0, 0)))
        overlaps = (components @ axes[:, :rank]).T
        if align and whiten and self.whitening is not None:
            # The covariances of the old outputs with the new whitened scores, in any unit.
            overlaps = self.whitening[:rank] @ (components @ axes).T * spread
            overlaps /= abs(overlaps).max(initial=0.0) or 1.0
        turn = _procrustes(overlaps) if align else _matching(overlaps, spread, rows)
        axes[:, :rank] = (turn @ components).T
        noise = 0.0
        if 0 < rank < len(axes) and result.relative_error > 1e-6:
            noise = result._unexplained / (len(axes) - rank)
        unused = (0, axes.shape[1] - rank)
        whitening = np.pad(turn / spread @ turn.T, unused) if whiten else None
        return Subspace(result.mean, axes, turn**2 @ spread**2, noise, whitening, rows)

    def outputs(self, values: Matrix, positions: Array) -> Array:
        """The `coordinates`, after any whitening.

        Each of n fitted rows has a whitened length under √n, since its leverage is at most 1. A
        longer row shows that the fit has not yet seen its direction vary, and is cut to √n.
        """
        along = self.coordinates(values, positions)
        if self.whitening is None:
            return along
        along = along @ self.whitening
        excess = np.hypot.reduce(abs(along), axis=-1, keepdims=True) / math.sqrt(self.rows)
        return np.asarray(along / np.maximum(excess, 1.0))

    def coordinates(self, values: Matrix, positions: Array) -> Array:
        """The coordinates along the axes of one row, or of each row of a matrix."""
        out: Array = values @ self._loadings.take(positions, axis=0, mode="clip") - self._origin
        return out

    def score(self, values: Array, positions: Array) -> float:
        """One row's score: the root of its squared residual (the Q statistic) plus `_excess`."""
        along = self.coordinates(values, positions)
        square, accurate = self._by_pythagoras(values, positions, values @ values, along)
        distance = square if accurate else self._by_residual(values, positions)
        return math.sqrt(distance + self._excess(along))

    @uncompiled()
    def scores(self, values: Matrix, positions: Array) -> Array:
        along = self.coordinates(values, positions)
        squares, accurate = self._by_pythagoras(values, positions, row_squares(values), along)
        for i in np.flatnonzero(~accurate):
            row = values[i] if is_dense(values) else values[i : i + 1].toarray()[0]
            squares[i] = self._by_residual(row, positions)
        return np.asarray(np.sqrt(squares + self._excess(along)))

    def contributions(self, values: Array, positions: Array) -> Array:
        """One row's squared score, split among the known features and then the row's unseen ones.

        A fault in one feature spreads over the residuals of all that vary with it. Dividing each
        squared residual by 1 - leverage undoes that, so the faulty feature gets the most: see
        Alcala and Qin, "Reconstruction-based contribution for process monitoring", 2009.
        """
        residual, unseen = self._residual(values, positions)
        axes, along = self._loadings[:-1], self.coordinates(values, positions)
        free = np.maximum(1 - np.vecdot(axes, axes), _LEAST_FREE)
        parts = _shared_out(sum_squares(residual), residual / np.sqrt(free))
        rank = len(self.variances)
        whitened = axes[:, :rank] @ (along[:rank] / np.sqrt(self.variances))  # its square is T²
        return np.concatenate([parts + _shared_out(self._excess(along), whitened), unseen**2])

    def _excess(self, along: Array) -> Any:
        # Frequent anomalies become a component and leave no residual, but Hotelling's T² shows
        # them. Times the noise variance, it is zero for data that lies in the subspace.
        rank = len(self.variances)
        square = along[..., :rank] ** 2 @ (self.noise / self.variances)
        return np.maximum(square - _USUAL * rank * self.noise, 0.0)

    def _by_pythagoras(
        self, values: Matrix, positions: Array, norms: Array, along: Array
    ) -> tuple[Array, Array]:
        """‖x - mean‖² - ‖coordinates‖², from the features present, and whether it is accurate."""
        total = norms + self._mean_square
        cross = values @ self._padded_mean.take(positions, mode="clip")
        squares = total - 2 * cross - np.vecdot(along, along)
        return squares, squares >= _CANCELLED * total

    def _by_residual(self, values: Array, positions: Array) -> float:
        return sum(map(sum_squares, self._residual(values, positions)))

    def _residual(self, values: Array, positions: Array) -> tuple[Array, Array]:
        """A row's residual in each known feature, and its values in the unseen features."""
        known = positions < len(self.mean)
        centered = -self.mean
        centered[positions[known]] += values[known]
        axes = self._loadings[:-1]
        return centered - axes @ (centered @ axes), values[~known]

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


def _matching(overlaps: Array, spread: Array, rows: float) -> Array:
    """The signed permutation that keeps each axis's sign, and the order of tied variances.

    ``overlaps[i, j]`` is the inner product of old axis i and new component j.
    """
    ratios = (spread[:, None] / spread) ** 2
    tied = np.maximum(ratios, ratios.T) < 1 + tuning.TIED_VARIANCES / math.sqrt(rows)
    gains = np.where(tied, overlaps**2 + 1e-6 * np.eye(len(spread)), -np.inf)
    pairs = linear_sum_assignment(gains, maximize=True)
    turn = np.zeros(overlaps.shape)
    turn[pairs] = np.where(overlaps[pairs] < -1e-9, -1.0, 1.0)
    return turn


def _procrustes(overlaps: Array) -> Array:
    """The orthogonal matrix that takes the new components nearest to the old axes."""
    # The small multiple of I settles the directions that no old axis has a part in.
    u, _, vt = np.linalg.svd(overlaps + 1e-9 * np.eye(len(overlaps)))
    return np.asarray(u @ vt)


def _shared_out(total: float, sizes: Array) -> Array:
    """``total`` in parts that are proportional to the squares of ``sizes``."""
    squares = (sizes / (abs(sizes).max(initial=0.0) or 1.0)) ** 2
    return np.asarray(total * (squares / (squares.sum() or 1.0)))
