"""The two trackers: of a QB and its subspace, and of a Ridge and its coefficients."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

from streamsketch.errors import InputError, SketchError
from streamsketch.integrations.river._subspace import Subspace
from streamsketch.integrations.river._tracker import Tracker
from streamsketch.lowrank.qb import QB, finished
from streamsketch.numerics.arrays import Array, Matrix
from streamsketch.regression.ridge import Regressing, Ridge

_MOST_FEATURES = 4096  # of a regression, whose refresh costs the cube of their number


class SubspaceTracker(Tracker[QB]):
    align = whiten = False

    def __init__(self, sketch: QB, half_life: float | None, window_size: int | None) -> None:
        super().__init__(sketch, half_life, window_size)
        self.subspace = Subspace.blank(sketch.rank)

    def merge(self, other: Tracker[QB]) -> None:
        other = cast(SubspaceTracker, other)
        if other.has_learned and not self.count and other.whiten == self.whiten:
            self.subspace = other.subspace  # so that the outputs continue the other's
        super().merge(other)

    def to_state(self) -> dict[str, Any]:
        return super().to_state() | {name: getattr(self.subspace, name) for name in Subspace.SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        self.subspace = Subspace(**{name: state[name] for name in Subspace.SAVED if name in state})
        super().restore(state)

    def _empty_model(self, positions: Array) -> None:
        self.subspace = self.subspace.emptied(positions)

    def _refit(self) -> None:
        # Exponential weights are worth 2 / ln 2 rows for each row of the half-life.
        rows = min(self.count, 2.9 * (self._half_life or math.inf))
        try:
            result = finished(self._sketch).result()
        except SketchError:
            # There is no result before the first feature or weight, or once a stream has been
            # constant for so many half-lives that its variance underflows.
            return
        self.subspace = self.subspace.followed_by(result, rows, self.align, self.whiten)


class RidgeTracker(Tracker[Ridge]):
    """``coef`` ends with a zero, for the features that no refresh has seen."""

    def __init__(self, sketch: Ridge, half_life: float | None, window_size: int | None) -> None:
        super().__init__(sketch, half_life, window_size)
        self.coef, self.intercept = np.zeros(1), 0.0

    def predictions(self, values: Matrix, positions: Array) -> Any:
        """The prediction for one row, or for each row of a matrix."""
        return values @ self.coef.take(positions, mode="clip") + self.intercept

    def to_state(self) -> dict[str, Any]:
        return super().to_state() | {"coef": self.coef, "intercept": self.intercept}

    def restore(self, state: dict[str, Any]) -> None:
        self.coef, self.intercept = state["coef"], state["intercept"]
        super().restore(state)

    def _check_width(self, width: int) -> None:
        if width > _MOST_FEATURES:
            raise InputError(
                f"this OnlineRidge would have {width:,} features, and takes at most "
                f"{_MOST_FEATURES:,}, since its memory grows with their square",
                "shorten the rows first, as in RandomProjector(256, seed=0) | OnlineRidge()",
            )
        self._sketch._driver.check_memory([width, 1])

    def _empty_model(self, positions: Array) -> None:
        self.coef, self.intercept = np.zeros(1), 0.0

    def _refit(self) -> None:
        if self.has_learned:
            coef, intercept = cast(Regressing, self._sketch._driver.algorithm).quick_fit()
            self.coef, self.intercept = np.append(coef, 0.0), intercept.item()
