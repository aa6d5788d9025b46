"""The exact totals that every sketch keeps, and the step from a block to the rows it folds."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from streamsketch.core import centering, state
from streamsketch.inputs.block import Block
from streamsketch.inputs.steps.filling import Filling
from streamsketch.numerics import cancellation
from streamsketch.numerics.arrays import Array, Sides, padded
from streamsketch.numerics.columns import Moments, SummingSweep, column_moments
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.weights import Weights

# Outside this range of squared norms, float32 products would overflow or lose digits.
SINGLE_RANGE = (1e-24, 1e30)
MOST_IDS = 4096
MEAN_CORRECTION = -1  # the index of the row that a centered merge adds


@dataclass(frozen=True)
class WeightedBlock:
    """Weighted and centered rows of A, or of A and B, and the block that they came from."""

    sides: list[Rows]
    source: Block
    squares: list[Array]  # of each side's data, before its offset and scale
    energy: Array
    by_feature: Array | None = None  # A's energy in each feature, if the sketch scales
    by_target: Array | None = None  # and B's, if there is a B

    def __len__(self) -> int:
        return len(self.source)

    @property
    def weight(self) -> float:
        weights = self.source.weights
        return float(len(self) if weights is None else weights.sum())

    def sizes(self) -> Array:
        """‖aᵢ‖ ‖bᵢ‖, the norm of each row's term in the product."""
        squares = [rows.squares(s) for rows, s in zip(self.sides, self.squares, strict=True)]
        return term_sizes(squares)


def term_sizes(squares: Sequence[Array]) -> Array:
    """‖aᵢ‖ ‖bᵢ‖, from the squared row norms of A and, if there is one, of B."""
    return squares[0] if len(squares) == 1 else np.sqrt(squares[0]) * np.sqrt(squares[1])


@dataclass
class Spreads:
    """For a sketch that scales: each side's `Moments`, whose weight is that of the `Tally`.

    ``zeros`` are the sums of `cancellation.count_zeros`.
    """

    means: Sides = state.weighted(0)
    squares: Sides = state.weighted(1)
    zeros: Sides = state.weighted(1)

    @classmethod
    def blank(cls, widths: Sequence[int]) -> Spreads:
        means, squares = (Sides(map(np.zeros, widths)) for _ in range(2))
        return cls(means, squares, Sides.zeros(3, widths))

    def of(self, side: int, weight: float) -> Moments:
        return Moments(weight, self.means[side], self.squares[side])

    def add(self, side: int, new: Moments, zeros: Array, before: float) -> None:
        """Take in rows of positive total weight. Those so far weigh ``before``."""
        both = (old := self.of(side, before)).pooled(new)
        self.means[side], self.squares[side] = both.mean if before else new.mean, both.squares
        self.zeros[side] = cancellation.pooled(self.zeros[side], old, zeros, new)

    def varies(self, side: int, weight: float) -> Array:
        return self.of(side, weight).varies(cancellation.lost_bits(self.zeros[side]))

    def deviations(self, side: int, weights: Weights, constant: Array | float = 1.0) -> Array:
        """The standard deviations, with ``constant`` for a feature that does not vary."""
        spread = np.sqrt(self.squares[side]) / np.sqrt(weights.divisor)
        return np.where(self.varies(side, weights.total), spread, constant)


@dataclass
class Tally:
    """Totals over the stream.

    ``count``, ``offered`` and ``filling`` include pending rows, and the rest do not. ``energy`` is
    each side's weighted, centered sum of squares. ``means`` is empty unless the sketch centers, and
    ``moments`` is None unless it scales. ``ids`` has one for each sketch whose rows are here, up
    to a bound. They affect no result: an id that two sketches share shows that they overlap.
    ``weight``, ``typical_weight`` and ``knows_typical`` are the parts of its `weights`.
    """

    count: int
    offered: int
    keyed: bool
    weight: float
    energy: Array
    means: Sides
    moments: Spreads | None
    ids: Array
    typical_weight: float = 0.0
    knows_typical: bool = True
    single_weight: float = 0.0  # of the rows of A that came as float32
    filling: Filling = field(default_factory=Filling)

    @classmethod
    def blank(cls, widths: Sequence[int], center: bool, scale: bool) -> Tally:
        means = Sides(np.zeros(width) for width in widths if center)
        moments = Spreads.blank(widths) if scale else None
        return cls(0, 0, False, 0.0, np.zeros(len(widths)), means, moments, np.zeros(0, np.uint64))

    @property
    def weights(self) -> Weights:
        return Weights(self.weight, self.typical_weight, self.knows_typical)

    @weights.setter
    def weights(self, new: Weights) -> None:
        self.weight, self.typical_weight, self.knows_typical = new.total, new.typical, new.known

    @property
    def result_weights(self) -> Weights:
        """Those whose divisor turns a result's sums of squares into variances."""
        return self.weights if self.means else self.weights.uncentered()

    def count_rows(self, count: int, filling: Filling | None = None) -> None:
        self.count += count
        self.filling += filling or Filling(float(count))
        if count and not len(self.ids):
            self.ids = np.frombuffer(os.urandom(8), np.uint64).copy()

    def mean(self, side: int, width: int) -> Array:
        """What is taken off each feature, as a new array."""
        return self.means[side].copy() if self.means else np.zeros(width)

    def deviations(self, side: int, width: int) -> Array:
        """What each feature is divided by."""
        return self.moments.deviations(side, self.weights) if self.moments else np.ones(width)

    def scales(self) -> Sides | None:
        """Each side's `deviations`, if the sketch scales.

        A centered constant feature is divided by its mean, so that its rounding stays negligible.
        """
        if (moments := self.moments) is None:
            return None
        constants = (np.maximum(abs(mean), 1) if self.means else 1.0 for mean in moments.means)
        return Sides(moments.deviations(side, self.weights, c) for side, c in enumerate(constants))

    def by_feature(self, side: int = 0) -> Array | None:
        """A side's energy in each feature, if the sketch scales."""
        if (moments := self.moments) is None:
            return None
        of_mean = 0.0 if self.means else self.weight * moments.means[side] ** 2
        return moments.squares[side] + of_mean

    def scaled_energy(self, scales: Array | None) -> float:
        """A's sum of squares after centering, and after division by ``scales`` if it scales."""
        if scales is None or (by_feature := self.by_feature()) is None:
            return float(self.energy[0])
        return float((by_feature / scales / scales).sum())

    def take(
        self,
        block: Block,
        widths: Sequence[int],
        precision: str = "double",
        is_formed: bool = False,
    ) -> WeightedBlock:
        """Add a block to the totals, and return its rows weighted and centered.

        Under ``"auto"``, float32 rows are marked single; the algorithm may overrule that.
        """
        weights, added = block.weights_or_ones(), Weights.of(block.weights, len(block))
        weight = added.total
        scale = None if block.weights is None else np.sqrt(block.weights)
        sides, squares, energy = [], list(block.squares), np.zeros(len(widths))
        before = list(map(self.by_feature, range(len(widths))))
        sweep = block.sweep if block.weights is None else None
        for side, (data, width) in enumerate(zip(block.sides, widths, strict=True)):
            data, offset = padded(data, width), None
            single = precision == "single" or (precision == "auto" and data.dtype == np.float32)
            if self.moments and weight > 0 and block.index[0] != MEAN_CORRECTION:
                new = Moments(weight, *column_moments(data, weights))
                zeros = cancellation.count_zeros(data, weights, new)
                self.moments.add(side, new, zeros, self.weight)
            if self.means and weight > 0:
                own = sweep.mean_of(data) if isinstance(sweep, SummingSweep) else None
                data, squares[side], offset, self.means[side], energy[side] = centering.center(
                    data, squares[side], weights, self.means[side], self.weight, own, is_formed
                )
            else:
                energy[side] = (weights * squares[side]).sum()
            safe = single and SINGLE_RANGE[0] < squares[side].max() < SINGLE_RANGE[1]
            sides.append(Rows(data, scale, offset, bool(safe and _is_mild(scale))))
        self.weights += added
        self.single_weight += weight * (block.sides[0].dtype == np.float32)
        self.energy += energy
        changes = ((old, self.by_feature(side)) for side, old in enumerate(before))
        gained = [(new - old).clip(min=0) for old, new in changes if new is not None]
        return WeightedBlock(sides, block, squares, energy, *gained)

    def absorb(self, other: Tally, widths: Sequence[int]) -> WeightedBlock | None:
        """Add the other's totals. When centering, return the row for the gap between the means.

        That row is the other's mean, taken as one observation with all of the other's weight.
        """
        self.count += other.count
        self.offered += other.offered
        self.filling += other.filling
        self.energy += other.energy
        self.single_weight += other.single_weight
        self.ids = np.union1d(self.ids, other.ids)[:MOST_IDS]
        if self.moments and other.moments and other.weight:
            for side in range(len(widths)):
                new, zeros = other.moments.of(side, other.weight), other.moments.zeros[side]
                self.moments.add(side, new, zeros, self.weight)
        both, correction = self.weights + other.weights, None
        if self.means:
            sides = tuple(mean[None] for mean in other.means)
            squares = tuple(np.array([mean @ mean]) for mean in other.means)
            row = Block(sides, squares, np.array([MEAN_CORRECTION]), np.array([other.weight]))
            correction = self.take(row, widths)
        self.weights = both  # those of the other's rows, and not of the one that stands for them
        return correction

    def decay(self, factor: float) -> None:
        self.weights = self.weights.times(factor)
        self.energy *= factor
        self.single_weight *= factor
        self.filling = self.filling.times(factor)
        if self.moments:
            state.decay(self.moments, factor)


def _is_mild(scale: Array | None) -> bool:
    return scale is None or 1e-3 < scale.max() < 1e3
