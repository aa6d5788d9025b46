"""Weighted reservoirs. They choose among scores, and never see the rows.

Both keep, for each slot, an adjusted weight: the item's score over its chance of being there.
`offer` and `absorb` return, for each slot, the newcomer that took it, or -1.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamsketch.core.state import weighted
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.randomness import bits, counters, uniform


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
        self.threshold, self.filled = _varopt(
            scores, np.uint64(key), start, weights, light, source, self.threshold, self.filled
        )
        self.weights, self.light = weights[:-1], light[:-1]
        return source[:-1]

    def absorb(self, other: Self, key: int) -> Array:
        return self.offer(other.adjusted(), key, 0)


@kernel
def _varopt(
    scores: Array,
    key: Any,
    start: int,
    weights: Array,
    light: Array,
    source: Array,
    threshold: float,
    filled: int,
) -> tuple[float, int]:
    spare = len(weights) - 1
    heavy = [(weights[slot], slot) for slot in range(filled) if not light[slot]]
    heapq.heapify(heavy)
    lights = filled - len(heavy)
    demoted = np.empty(spare + 1, np.int64)
    for i in range(len(scores)):
        if scores[i] <= 0:
            continue
        weights[filled], light[filled], source[filled] = scores[i], False, i
        if filled < spare:
            heapq.heappush(heavy, (scores[i], filled))
            filled += 1
            continue

        # Raise the threshold until the chances of the size + 1 items add up to size.
        total, moved, waiting = threshold * lights, 0, True
        while waiting or len(heavy):
            slot = (
                spare if waiting and (not len(heavy) or scores[i] <= heavy[0][0]) else heavy[0][1]
            )
            if weights[slot] * (lights + moved - 1) > total:
                break
            if slot == spare:
                waiting = False
            else:
                heapq.heappop(heavy)
            total += weights[slot]
            demoted[moved] = slot
            moved += 1
        threshold = total / (lights + moved - 1)

        # One goes, each with probability 1 - weight / threshold: the same for all old lights.
        word = bits(key, np.uint64(start + i))
        draw, victim = uniform(word, np.uint64(0)), -1
        for j in range(moved):
            draw -= 1 - weights[demoted[j]] / threshold
            if draw < 0 or (lights == 0 and j == moved - 1):
                victim = demoted[j]
                break
        tries = 0
        while victim < 0:
            tries += 1
            slot = int(uniform(word, np.uint64(tries)) * spare)
            victim = slot if light[slot] else -1
        for j in range(moved):
            light[demoted[j]] = True
        lights += moved - 1
        if victim != spare:
            weights[victim], light[victim], source[victim] = scores[i], light[spare], i
            if waiting:
                heapq.heappush(heavy, (scores[i], victim))
    return threshold, filled
