"""A block as QB's steps see it, after scaling, and what it holds beyond a few kept rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamsketch.core.tally import WeightedBlock
from streamsketch.lowrank.dispatch import Plan
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.columns import column_moments
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.subspace import krylov
from streamsketch.subspace.range_finder import Operator

# Shares of the energy of the columns that a direction draws on, under which it is their rounding.
SINGLE_ROUNDING, DOUBLE_ROUNDING = 1e-12, 1e-26


@dataclass(frozen=True)
class ScaledBlock:
    rows: Rows
    scales: Array | None
    energy: float  # the sum of squares, after centering and scaling
    mean_energy: float = 0.0  # that of the mean which is taken off the rows
    weight: float = 0.0
    key: int = 0
    blur: float = 0.0  # the share of its energy that precision="single" cannot tell from nothing

    @classmethod
    def of(cls, block: WeightedBlock, plan: Plan, in_double: bool = False) -> ScaledBlock:
        rows, energy = block.sides[0], float(block.energy[0])
        if plan.scales is not None and block.by_feature is not None:
            energy = float((block.by_feature / plan.scales / plan.scales).sum())
        of_mean = (
            0.0 if rows.offset is None else block.weight * sum_squares(plan.scaled(rows.offset))
        )
        rows, blur = rows.in_double() if in_double else rows, 1e-10 * (plan.precision == "single")
        return cls(
            rows, plan.scales, energy, of_mean, block.weight, derive("floor", plan.key), blur
        )

    @property
    def operator(self) -> Operator:
        return self.rows.scaled(self.scales)

    def strongest_outside(self, kept: Array, rounding: float = SINGLE_ROUNDING) -> float:
        """The energy of its strongest direction outside ``kept``, or 0 if that is rounding."""
        value, direction = krylov.largest_outside(self.operator, kept, self.key)
        whole = self.energy + self.mean_energy
        if value <= self.blur * whole:
            return 0.0
        if value > rounding * whole:
            return value
        # It is tiny beside the whole, but it may be real, if one feature dwarfs the others.
        weights = np.ones(len(self.rows)) if self.rows.scale is None else self.rows.scale**2
        means, squares = column_moments(self.rows.data, weights)
        loadings = direction if self.scales is None else direction / self.scales
        return value * bool(value > rounding * (squares + weights.sum() * means**2) @ loadings**2)
