"""From folds to coefficients, and to their errors on the fitted and the held-out rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamsketch.numerics.arrays import Array
from streamsketch.regression.folds import Fold, held_out
from streamsketch.regression.solving import Solver, norms

# A column's rounding, as shares of its norm about its mean and of its mean's norm. The first grows
# as the root of the number of rows, each of which may have been an update of its own.
_OF_SPREAD, _PER_ROW, _OF_MEAN = 1e-13, 1e-15, 1e-15
_STORED = 2.0**-23  # and that of storing it in float32, as a share of its whole norm


class Fitting(NamedTuple):
    """``varies`` marks the columns of [X y] that are more than rounding in the whole stream.

    ``single`` is the share of the weight for which X came as float32.
    """

    center: bool
    scale: bool
    varies: Array
    single: float


class Fit:
    """The regression of one fold's targets on its features, for any penalty."""

    def __init__(self, fold: Fold, kind: Fitting) -> None:
        self.width = width = fold.features
        self.origin, self.rest = fold.mean * kind.center, fold.rest * kind.center
        self.rows = fold.scatter.as_rows()
        self.spreads = norms(self.rows)
        share = np.where(kind.varies, _OF_SPREAD + _PER_ROW * math.sqrt(fold.count), 2.0)
        of_mean = math.sqrt(fold.weight) * abs(fold.mean)
        self.noise = share * self.spreads + _OF_MEAN * of_mean
        self.varies = self.spreads > self.noise
        deviations = self.spreads / math.sqrt(fold.weights.divisor)
        self.scales = np.where(self.varies & kind.scale, deviations, 1.0)[:width]
        if not kind.center:
            self.rows = self.about_origin(fold, self.rows)
        self.stored = _STORED * math.sqrt(kind.single) * (self.spreads + of_mean)

    @cached_property
    def _penalized(self) -> Solver:
        return self._solver(self.noise)

    def _solver(self, noise: Array) -> Solver:
        X, Y = np.split(self.rows, [self.width], axis=1)
        return Solver(X / self.scales, Y, noise[: self.width] / self.scales)

    def about_origin(self, fold: Fold, rows: Array) -> Array:
        """Turn rows with a fold's scatter about its mean into rows with that about `origin`."""
        return np.vstack([math.sqrt(fold.weight) * fold.gap(self.origin, self.rest), rows])

    def coef(self, alpha: float) -> Array:
        """A row for each feature, in raw units.

        With no penalty, float32's rounding in dependent columns would get huge coefficients.
        """
        solver = self._penalized if alpha else self._solver(self.noise + self.stored)
        return np.asarray(solver.solve(alpha) / self.scales[:, None])

    def is_copy(self, target: int, feature: int) -> bool:
        """Whether that target has the very values of that feature."""
        x, y = self.rows[:, feature], self.rows[:, self.width + target]
        return bool(abs(x - y).max(initial=0) < 1e-6 * abs(y).max(initial=0))

    def errors(self, rows: Array, coef: Array) -> Array:
        """The norm of each target's residuals."""
        return norms(rows[:, : self.width] @ coef - rows[:, self.width :])

    def r2(self, coef: Array) -> Array:
        """As in scikit-learn, a constant target has 1 if it is fitted exactly, and otherwise 0."""
        errors, own = self.errors(self.rows, coef), slice(self.width, None)
        shares = (errors > 4 * self.noise[own]).astype(float)
        np.divide(errors, self.spreads[own], out=shares, where=self.varies[own])
        return np.asarray(1 - shares**2)


def cv_errors(folds: Sequence[Fold], kind: Fitting, alphas: Sequence[float]) -> Array:
    """Each alpha's root-mean-square error, when each fold is predicted from all the others."""
    errors = []
    for training, held in held_out(folds):
        fit = Fit(training, kind)
        rows = fit.about_origin(held, held.scatter.as_rows())
        errors.append(np.transpose([fit.errors(rows, fit.coef(alpha)) for alpha in alphas]))
    weight = sum(fold.weight for fold in folds) * len(errors[0])
    return np.asarray(norms(np.concatenate(errors)) / math.sqrt(weight))
