"""Weighted reservoirs. They choose among scores, and never see the rows.

Both keep, for each slot, an adjusted weight: the item's score over its chance of being there.
`offer`, `absorb` and `refill` return, for each slot, the newcomer that took it, or -1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsketch.core.state import weighted
from streamsketch.kernels.sampling import varopt
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import Stream, bits, counters, uniform


@dataclass
class Independent:
    """Sampling with replacement: every slot is its own one-item reservoir.

    An item that entered when the scores summed to W is still there at a sum of W' with
    probability W / W'. So each slot draws the sum at which it next changes, and waits for it.
    """

    total: float = weighted(1)
    limits: Array = weighted(1)

    @classmethod
    def blank(cls, size: int) -> Self:
        return cls(0.0, np.zeros(size))

    @property
    def threshold(self) -> float:
        return self.total / len(self.limits)

    def adjusted(self) -> Array:
        return np.full(len(self.limits), self.threshold)

    def offer(self, scores: Array, key: int, start: int) -> Array:
        sums = np.cumsum(np.concatenate([[self.total], scores]))[1:]
        self.total = float(sums[-1])
        source = np.full(len(self.limits), -1)
        slots = np.flatnonzero(self.limits < self.total)
        while len(slots):
            source[slots] = rows = np.searchsorted(sums, self.limits[slots], side="right")
            words = bits(np.uint64(key), (start + rows).astype(np.uint64))
            self.limits[slots] = sums[rows] / uniform(words, slots.astype(np.uint64))
            slots = slots[self.limits[slots] < self.total]
        return source

    def absorb(self, other: Self, key: int) -> Array:
        size = len(self.limits)
        self.total += other.total
        side, wait = uniform(np.uint64(key), counters(2 * size)).reshape(2, size)
        self.limits = self.total / wait
        return np.where(side * self.total < other.total, np.arange(size), -1)

    def refill(self, other: Self, stream: Stream) -> Array:
        """Fill this blank reservoir from one that is larger or empty.

        Slots are independent and alike, so the first ones are a sample of the smaller size.
        """
        size = len(self.limits)
        if not other.total:
            return np.full(size, -1)
        self.total, self.limits = other.total, other.limits[:size].copy()
        return np.arange(size)


@dataclass
class VarOpt:
    """Sampling without replacement, with the least variance that any scheme can have.

    An item scored above the threshold is heavy, and kept for certain. Any other is light: it is
    kept with probability score / threshold, and then weighs the threshold.
    """

    filled: int
    light: Array
    threshold: float = weighted(1)
    weights: Array = weighted(1)

    @classmethod
    def blank(cls, size: int) -> Self:
        return cls(0, np.zeros(size, bool), 0.0, np.zeros(size))

    def adjusted(self) -> Array:
        return np.where(self.light, self.threshold, self.weights)

    def offer(self, scores: Array, key: int, start: int) -> Array:
        # One spare slot holds the newcomer while an item is chosen to go.
        weights, light = np.append(self.weights, 0.0), np.append(self.light, False)
        source = np.full(len(weights), -1)
        self.threshold, self.filled = varopt(
            scores, np.uint64(key), start, weights, light, source, self.threshold, self.filled
        )
        self.weights, self.light = weights[:-1], light[:-1]
        return source[:-1]

    def absorb(self, other: Self, key: int) -> Array:
        return self.offer(other.adjusted(), key, 0)

    def refill(self, other: Self, stream: Stream) -> Array:
        """Fill this blank reservoir from one that is larger or has dropped nothing.

        A VarOpt sample of a VarOpt sample's adjusted weights is a VarOpt sample of the stream.
        If items must go, the draws use up positions of ``stream``, so that none is made again.
        """
        draws = other.filled if other.filled > len(self.weights) else 0
        return self.offer(other.adjusted(), stream.key, stream.take(draws))
