"""The images SA and SB of an oblivious projection, and how two shards' images are merged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamsketch.core.meeting import Meeting
from streamsketch.core.state import weighted
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.randomness import bits, counters
from streamsketch.products.accuracy import Spread, correlated_excess

Energy = Array | tuple[float, ...]  # ‖A‖² and ‖B‖² of the rows that were projected


@dataclass
class Images:
    """``excess`` is the variance that shards with shared randomness may have added."""

    sides: Sides
    excess: float = weighted(2, default=0.0)

    def __len__(self) -> int:
        return len(self.sides[0])

    def variance(self, energy: Energy) -> float:
        """A ceiling on the mean squared error."""
        return float(2 * energy[0] * energy[-1] / len(self) + self.excess)

    def spread(self, energy: Energy, squares: float = 0.0, weights: Array | None = None) -> Spread:
        """(‖A‖²‖B‖² + ‖P‖² - 2 squares) / size, where the estimate's ‖·‖² is ‖P‖² plus that."""
        base = float(energy[0] * energy[-1] - 2 * squares)
        return Spread(base / (len(self) + 1), 1 / (len(self) + 1), weights)

    def absorb(self, other: Images, meeting: Meeting, ours: Energy, theirs: Energy) -> None:
        """Add the other's rows, in a fresh order and with fresh signs.

        Plain addition would be biased wherever the two sides had drawn the same columns of S.
        """
        words = bits(np.uint64(meeting.key), counters(len(self)))
        order, signs = np.argsort(words), 1.0 - 2.0 * (words & 1)
        for image, theirs_image in zip(self.sides, other.sides, strict=True):
            image += theirs_image[order] * signs[:, None]
        if meeting.correlated:
            self.excess += correlated_excess(self.variance(ours), other.variance(theirs))
            # The cross terms' two factors are then correlated too, by at most 2 / size.
            self.excess += float(4 * (ours[0] * theirs[-1] + theirs[0] * ours[-1]) / len(self) ** 2)
        self.excess += other.excess
