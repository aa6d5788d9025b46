"""From folds to coefficients, and to their errors on the fitted and the held-out rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamsketch.numerics.arrays import Array
from streamsketch.regression.folds import Fold, held_out
from streamsketch.regression.solving import Solver, norms

# A column's rounding, as shares of its norm about its mean and of its mean's norm. The first grows
# as the root of the number of rows, each of which may have been an update of its own.
_OF_SPREAD, _PER_ROW, _OF_MEAN = 1e-13, 1e-15, 1e-15


class Fitting(NamedTuple):
    """``varies`` marks the columns of [X y] that are more than rounding in the whole stream."""

    center: bool
    scale: bool
    varies: Array


class Fit:
    """The regression of one fold's targets on its features, for any penalty."""

    def __init__(self, fold: Fold, kind: Fitting) -> None:
        self.width = width = fold.features
        self.origin, self.rest = fold.mean * kind.center, fold.rest * kind.center
        self.rows = fold.scatter.as_rows()
        self.spreads = norms(self.rows)
        share = np.where(kind.varies, _OF_SPREAD + _PER_ROW * math.sqrt(fold.count), 2.0)
        self.noise = share * self.spreads + _OF_MEAN * math.sqrt(fold.weight) * abs(fold.mean)
        self.varies = self.spreads > self.noise
        deviations = self.spreads / math.sqrt(fold.weights.divisor)
        self.scales = np.where(self.varies & kind.scale, deviations, 1.0)[:width]
        if not kind.center:
            self.rows = self.about_origin(fold, self.rows)
        X, Y = self.rows[:, :width] / self.scales, self.rows[:, width:]
        self.solver = Solver(X, Y, self.noise[:width] / self.scales)

    def about_origin(self, fold: Fold, rows: Array) -> Array:
        """Turn rows with a fold's scatter about its mean into rows with that about `origin`."""
        return np.vstack([math.sqrt(fold.weight) * fold.gap(self.origin, self.rest), rows])

    def coef(self, alpha: float) -> Array:
        """A row for each feature, in raw units."""
        return np.asarray(self.solver.solve(alpha) / self.scales[:, None])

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
