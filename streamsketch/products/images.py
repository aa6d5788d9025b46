"""The images SA and SB of an oblivious projection, and how two shards' images are merged."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streamsketch.core.algorithm import MergeContext
from streamsketch.core.state import weighted
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.randomness import shuffled
from streamsketch.products.accuracy import Spread, correlated_excess

Energy = Array | tuple[float, ...]  # ‖A‖² and ‖B‖² of the rows that were projected


@dataclass
class Images:
    """SA and SB. ``excess`` bounds the variance added by merging shards that shared a seed."""

    sides: Sides
    excess: float = weighted(2, default=0.0)
    not_copied = ("sides",)

    def __len__(self) -> int:
        return len(self.sides[0])

    def variance(self, energy: Energy) -> float:
        """An upper bound on the mean squared error."""
        return float(2 * energy[0] * energy[-1] / len(self) + self.excess)

    def spread(self, energy: Energy, squares: float = 0.0, weights: Array | None = None) -> Spread:
        """The mean squared error, (‖A‖²‖B‖² + ‖P‖² - 2 Σ ‖aᵢ‖²‖bᵢ‖²) / size.

        ``squares`` is that sum. The estimate's squared norm is on average ‖P‖² plus this error.
        """
        base = float(energy[0] * energy[-1] - 2 * squares)
        return Spread(base / (len(self) + 1), 1 / (len(self) + 1), weights)

    def absorb(self, other: Images, merge: MergeContext, ours: Energy, theirs: Energy) -> None:
        """Add the other's rows, in a fresh order and with fresh signs.

        Plain addition would be biased wherever the two sides had drawn the same columns of S.
        """
        for image, theirs_image in zip(self.sides, other.sides, strict=True):
            undo.before_writing(image)
            image += shuffled(theirs_image, merge.key)
        self._merge_excess(other, merge.correlated, ours, theirs)

    def _merge_excess(self, other: Images, correlated: bool, ours: Energy, theirs: Energy) -> None:
        if correlated:
            self.excess += correlated_excess(self.variance(ours), other.variance(theirs))
            # The cross terms' two factors are then correlated too, by at most 2 / size.
            self.excess += float(4 * (ours[0] * theirs[-1] + theirs[0] * ours[-1]) / len(self) ** 2)
        self.excess += other.excess


@dataclass
class ScaledImages(Images):
    """Images whose units are not known until the end, so ``excess`` is a share of the variance."""

    excess: float = weighted(0, default=0.0)

    def variance(self, energy: Energy) -> float:
        return float(2 * energy[0] * energy[-1] / len(self) * (1 + self.excess))

    def _merge_excess(self, other: Images, correlated: bool, ours: Energy, theirs: Energy) -> None:
        """The same terms, at their largest over all ways in which the shards can split the energy.

        With shares p and 1 - p they are x p² + y (1 - p)² + 2 h p (1 - p).
        """
        x, y = self.excess, other.excess
        h = math.sqrt((1 + x) * (1 + y)) + 2 / len(self) if correlated else 0.0
        self.excess = (h * h - x * y) / (2 * h - x - y) if h > max(x, y) else max(x, y)
