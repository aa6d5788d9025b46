"""The noise floor of the tiers: the most variance that a direction can have and still be lost.

A step keeps ℓ directions of a block, and so loses any that lie under its (ℓ + 1)-th eigenvalue. For
b rows of unit noise that eigenvalue is near (1 + √(m / b))² a row, the Marchenko-Pastur edge.
A real component under that edge looks like noise in every block (Baik, Ben Arous and Péché, 2005),
though the whole stream would show it. So a component is trusted only if it stands above the floor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from streamsketch import tuning
from streamsketch.core.state import weighted
from streamsketch.lowrank.plan import SINGLE_ROUNDING, ScaledBlock
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import sum_squares
from streamsketch.subspace.range_finder import RangeStep, fixed_step, sample_count, with_samples


@dataclass
class Floor:
    """``total`` is the floor as a sum of squares over the whole stream, if it is ``known``.

    Measuring a block's floor costs half a step. So most blocks borrow that of the last measured
    one, in proportion to their residuals.
    """

    total: float = weighted(1, default=0.0)
    known: bool = True
    peak: float = weighted(1, default=0.0)  # the largest part of the total that one block has
    # The last measured block: its floor and its residual's energy per weight, and its length.
    level: float = 0.0
    residual: float = 0.0
    length: int = 0
    # What has come since.
    weight_since: float = weighted(1, default=0.0)
    blocks_since: int = 0

    def add(
        self, block: ScaledBlock, step: RangeStep, residual: float, stream_weight: float
    ) -> None:
        """Count a block whose step left a ``residual`` of this energy."""
        self.weight_since += block.weight
        self.blocks_since += 1
        residual /= block.weight
        if (level := self._borrowed(block, residual, stream_weight)) is None:
            expected = block.weight * self._in_proportion(residual) if self.residual else math.inf
            level = self.level = _measured(block, step, expected) / block.weight
            self.residual, self.length = residual, len(block.rows)
            self.weight_since, self.blocks_since = 0.0, 0
        part = max(block.weight * level, _dropped(step) / tuning.OLDER_BLOCKS)
        self.total, self.peak = self.total + part, max(self.peak, part)

    def cover(self, step: RangeStep, share: float) -> None:
        """Count a merge of tiers that have this ``share`` of all the weight.

        What it dropped matters only beyond what their blocks could already hide.
        """
        self.total += max(_dropped(step) - share * self.total, 0.0)

    def forget_level(self) -> None:
        """Have the next block measured, since the tiers now keep another number of rows."""
        self.level = self.residual = 0.0

    def absorb(self, other: Floor) -> None:
        self.total, self.peak = self.total + other.total, max(self.peak, other.peak)
        self.known &= other.known

    def _borrowed(self, block: ScaledBlock, residual: float, stream_weight: float) -> float | None:
        """The block's floor per weight, by the last measured one. None if that cannot tell."""
        if not (
            _is_within(residual, self.residual, tuning.FLOOR_RESIDUAL_FACTOR)
            and self.weight_since < tuning.MOST_UNMEASURED_SHARE * stream_weight
            and self.blocks_since < tuning.MOST_UNMEASURED_BLOCKS
        ):
            return None
        level, length = self._in_proportion(residual), len(block.rows)
        if _is_within(length, self.length, tuning.FLOOR_LENGTH_FACTOR):
            return level
        # A shorter block, as the last one is, has a higher floor per weight, and most so in noise.
        rise = _noise_edge(length, block.rows.width) / _noise_edge(self.length, block.rows.width)
        if not 0 < (rise - 1) * length < tuning.MOST_FLOOR_EXCESS * self.length:
            return None
        self.blocks_since = tuning.MOST_UNMEASURED_BLOCKS  # a run of short blocks is measured
        return level * rise

    def _in_proportion(self, residual: float) -> float:
        return self.level * residual / self.residual


def _noise_edge(length: int, width: int) -> float:
    return (1 + math.sqrt(width / length)) ** 2


def _measured(block: ScaledBlock, step: RangeStep, expected: float) -> float:
    """About the block's (ℓ + 1)-th eigenvalue: its largest outside its ℓ leading directions.

    ``expected`` is what the last measured block suggests.
    """
    value, size = block.strongest_outside(step.kept), len(step.kept)
    # If it is far above that, the step may have dropped a clear direction for the sake of the
    # tier's older rows, and the block needs a step of its own.
    if not (value > tuning.FLOOR_SURPRISE * expected and 4 * size <= len(block.rows) < step.length):
        return value
    omega = with_samples(step.kept, block.operator, size + sample_count(size), True, block.key)
    own = fixed_step(step.kept[:0], block.operator, linalg.orthonormal(omega, overwrite=True), size)
    return max(block.strongest_outside(own.kept), value / tuning.OLDER_BLOCKS)


def _dropped(step: RangeStep) -> float:
    """The energy of the strongest direction that a step dropped, unless that is rounding."""
    return step.dropped * (step.dropped > SINGLE_ROUNDING * sum_squares(step.kept))


def _is_within(value: float, reference: float, factor: float) -> bool:
    return reference / factor < value < reference * factor
