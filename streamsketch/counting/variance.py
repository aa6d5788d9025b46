"""The variance that random rounding has added to a count, through merges and decay."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamsketch.core.state import saved_as
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import derive

_BUCKETS = 32


@dataclass
class RoundingVariance:
    """Counters that drew from one key err alike, so their standard deviations add.

    ``fresh`` is the variance drawn from the counter's present key, and ``settled`` the sum of those
    from earlier keys. ``deviations`` sums the earlier standard deviations in a bucket that the key
    hashes to, and is empty until there are any. As in the second-moment sketch of Thorup and Zhang
    (2004), the variance of the buckets estimates Σ (the sum of a key's deviations)² without bias.
    """

    fresh: float = 0.0
    settled: float = 0.0
    deviations: Array = saved_as("echoes", default_factory=lambda: np.zeros(0))

    @property
    def variance(self) -> float:
        correlated = _BUCKETS * float(self.deviations.var(ddof=1)) if len(self.deviations) else 0.0
        return self.fresh + max(self.settled, correlated)

    @property
    def intact(self) -> bool:
        return len(self.deviations) in (0, _BUCKETS)

    def settle(self, key: int) -> None:
        """Move the fresh variance to the settled: nothing more will be drawn from ``key``."""
        if self.fresh:
            deviations = np.zeros(_BUCKETS)
            deviations[derive("echo", key) % _BUCKETS] = math.sqrt(self.fresh)
            self.absorb(RoundingVariance(0.0, self.fresh, deviations))
            self.fresh = 0.0

    def absorb(self, other: RoundingVariance) -> None:
        """Add what the other has settled."""
        self.settled += other.settled
        if len(other.deviations):
            self.deviations = other.deviations + (self.deviations if len(self.deviations) else 0.0)

    def decay(self, factor: float, added: float) -> None:
        self.fresh = factor**2 * self.fresh + added
        self.settled *= factor**2
        self.deviations = self.deviations * factor
