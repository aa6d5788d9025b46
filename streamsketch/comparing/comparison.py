"""The result of `compare`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from streamsketch.comparing.changes import LEAST_PERIODS
from streamsketch.core.result import Result, saved_array
from streamsketch.core.saving import Restore
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import Names
from streamsketch.inputs.steps import pipeline
from streamsketch.inputs.steps.base import Step
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import Tree, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """How the current period differs from the reference.

    Attributes
    ----------
    directions
        Unit rows in feature space, largest change first, as many as the current sketch's rank or
        the features allow. They need not be orthogonal. Each one's largest loading is positive.
    variance_ratio
        Along each direction, the current rows' mean square over the reference's. Both are taken
        about the reference's mean, so a shift counts too. It is infinite where only the current
        rows vary.
    mean_shift
        The current mean less the reference's.
    """

    directions: Array
    variance_ratio: Array
    mean_shift: Array
    _changes: Array  # of each reference period and then the current one; empty if they are few
    _counts: Array  # their numbers of observations
    _features: Features
    _steps: tuple[Step, ...]

    @property
    def score(self) -> float | None:
        """The largest change over the largest among the reference's own periods.

        Over 1 is unusual. It is None if the reference has fewer than five periods.
        """
        if not len(self._changes):
            return None
        *usual, own = self._changes.tolist()
        return float(own / max(usual) if any(usual) else math.inf if own else 0.0)

    @property
    def features(self) -> Names | None:
        """The names of all periods' features, or None if they had none."""
        return self._features.names

    @property
    def preprocess(self) -> list[Step]:
        """The current period's steps. The other attributes describe the rows after these."""
        return list(self._steps)

    def plot(self) -> Figure:
        """A matplotlib figure of the ratios and of each period's change (the plot extra).

        If the features have two axes, it shows the mean's shift and the leading directions as
        images. Otherwise it shows the largest entries of the shift and of the first direction.
        """
        from streamsketch.display import figures

        figure = figures.changes_and_ratios(self._changes, self.score, self.variance_ratio)
        if len(axes := (self._features.raw or self._features).axes or ()) == 2:
            maps = self._features.in_raw_shape(np.vstack([self.mean_shift, self.directions]))
            titles = [f"direction {k}: ratio {r:.3g}" for k, r in enumerate(self.variance_ratio)]
            figures.add_images(figure, maps, ["shift of the mean", *titles], axes)
        else:
            figures.add_loadings(figure, self.directions[0], self.mean_shift, self.features)
        return figure

    def __repr__(self) -> str:
        count = len(self._counts) - 1
        score = "no score (under five periods)" if self.score is None else f"score {self.score:.3g}"
        return (
            f"<Comparison with {count:,} period{'s' * (count != 1)}: {len(self.mean_shift):,} "
            f"features, {score}, "
            f"first variance ratio {self.variance_ratio[0]:.3g}>"
        )

    def _to_tree(self) -> Tree:
        return {
            "directions": self.directions,
            "variance_ratio": self.variance_ratio,
            "mean_shift": self.mean_shift,
            "changes": self._changes,
            "counts": self._counts,
            "features": self._features.to_tree(),
        } | pipeline.saved({"preprocess": self._steps})

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        features, ratios = Features.from_tree(tree["features"]), tree["variance_ratio"]
        directions = saved_array(tree["directions"], None, features.width)
        require(0 < len(directions) <= features.width, "its directions are miscounted")
        lengths = np.linalg.norm(directions.clip(-2, 2), axis=1)
        require(bool((abs(lengths - 1) < 1e-9).all()), "a direction is not of unit length")
        require(isinstance(ratios, np.ndarray) and ratios.dtype.kind == "f", "an array is missing")
        saved_array(ratios.clip(max=1), len(directions))  # a ratio may be infinite
        counts = saved_array(tree["counts"], None, kinds="i")
        require(len(counts) >= 2 and counts.min() >= 1, "a count is out of range")
        changes = saved_array(tree["changes"], len(counts) * (len(counts) > LEAST_PERIODS))
        require(ratios.min() >= 0 and changes.min(initial=0) >= 0, "a number is out of range")
        steps = pipeline.from_trees(tree["preprocess"])
        require(all(step.learned for step in steps), "a step has not learned")
        shift = saved_array(tree["mean_shift"], features.width)
        ratios = np.require(ratios, requirements="A")
        return cls(directions, ratios, shift, changes, counts, features, steps)
