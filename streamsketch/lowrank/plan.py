"""What QB's steps are given: the plan for a block or a merge, and that block after scaling."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamsketch import tuning
from streamsketch.core.tally import WeightedBlock
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.columns import column_moments
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.subspace import krylov
from streamsketch.subspace.range_finder import Operator, sample_count

# Shares of the energy of the columns that a direction draws on, under which it is their rounding.
SINGLE_ROUNDING, DOUBLE_ROUNDING = 1e-12, 1e-26


@dataclass(frozen=True)
class Plan:
    """What the tiers need to know to take one block or one merge."""

    size: int  # the rows that a tier keeps: rank + oversample
    key: int  # fresh randomness
    centered: bool = False
    scales: Array | None = None  # steps see features divided by these; kept rows are unscaled
    power: int = 0
    omega: Array | None = None  # a fixed test matrix, one direction to a row; then only one tier
    oblivious: bool = False
    precision: str = "double"
    measures_floor: bool = True
    tier_blocks: float = tuning.TIER_BLOCKS
    least_tier_block: int = 0  # in sizing a tier, a shorter block counts as this many rows
    seeks_outliers: bool = False  # see `range_finder.outlier_emphasis`

    def scaled(self, rows: Array) -> Array:
        return rows if self.scales is None else rows / self.scales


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
        of_mean = 0.0 if rows.offset is None else sum_squares(plan.scaled(rows.offset))
        rows, blur = rows.in_double() if in_double else rows, 1e-10 * (plan.precision == "single")
        key = derive("floor", plan.key)
        return cls(rows, plan.scales, energy, block.weight * of_mean, block.weight, key, blur)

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


def narrow_width(size: int) -> int:
    """Up to here a scatter matrix is as fast as tiers, and no larger than they can get."""
    return tuning.NARROW_PER_ROW * size + tuning.NARROW_EXTRA


def may_be_fast(plan: Plan, needs_double: bool) -> bool:
    """Whether a block may take the fast step, if there is a warm start for it."""
    return plan.omega is None and plan.scales is None and not needs_double


def attempts(
    rows: Rows, warm_rows: int, plan: Plan, needs_double: bool
) -> Iterator[tuple[bool, Rows]]:
    """For each step to try on a block: whether it is the fast one, and the rows in its precision.

    `Basis._step` accepts the first whose residual is far above float32's rounding, or the last.
    """
    is_large = min(len(rows), rows.width) > plan.size + sample_count(plan.size)
    if may_be_fast(plan, needs_double) and warm_rows == plan.size and is_large:
        yield True, rows
        if plan.precision == "auto" and rows.single:  # as the rows' float64 copy would
            yield True, rows.in_double()
    elif plan.precision == "auto" and rows.single and not needs_double:
        yield False, rows
    yield False, rows.in_double() if plan.precision == "auto" else rows
