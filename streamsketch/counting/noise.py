"""The variance that random rounding has added to a count, through merges and decay."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import derive

_BUCKETS = 32


@dataclass
class Noise:
    """Counters that drew from one key err alike, so their deviations add, not their variances.

    ``fresh`` is the variance drawn from the counter's present key, and ``settled`` the sum of all
    earlier ones. ``echoes`` sums their deviations, in a bucket for each key, and is empty until
    there are any. Its spread is an unbiased estimate of Σ (a key's deviations, added up)².
    """

    fresh: float = 0.0
    settled: float = 0.0
    echoes: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def variance(self) -> float:
        echoed = _BUCKETS * float(self.echoes.var(ddof=1)) if len(self.echoes) else 0.0
        return self.fresh + max(self.settled, echoed)

    @property
    def intact(self) -> bool:
        return len(self.echoes) in (0, _BUCKETS)

    def settle(self, key: int) -> None:
        """Nothing more will be drawn from ``key``."""
        if self.fresh:
            echoes = np.zeros(_BUCKETS)
            echoes[derive("echo", key) % _BUCKETS] = math.sqrt(self.fresh)
            self.absorb(Noise(0.0, self.fresh, echoes))
            self.fresh = 0.0

    def absorb(self, other: Noise) -> None:
        """Add what the other has settled."""
        self.settled += other.settled
        if len(other.echoes):
            self.echoes = other.echoes + (self.echoes if len(self.echoes) else 0.0)

    def decay(self, factor: float, added: float) -> None:
        self.fresh = factor**2 * self.fresh + added
        self.settled *= factor**2
        self.echoes = self.echoes * factor
