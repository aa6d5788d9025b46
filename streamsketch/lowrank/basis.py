"""The route of a QB for wide data: a few rows B = QᵀA in tiers, and a sketch of what they left."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from streamsketch.core.tally import WeightedBlock
from streamsketch.core.tiers import Cut, Tiers
from streamsketch.lowrank import cuts
from streamsketch.lowrank.cuts import Record
from streamsketch.lowrank.history import History
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics import linalg, steps
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.head import head_start
from streamsketch.numerics.quick import quick_step
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows, Scaled
from streamsketch.numerics.threads import serial_blas
from streamsketch.storage.trees import require

# float32 products blur a block's energy by up to 1e-6 of it. Where a step loses this share, that
# is under 1e-4 of the error.
_ROUGH = 1 / 200
# Tiers that a merge leaves apart. `spectrum` loses less by taking them at once, and more of them
# would make the state larger than that of a single pass.
_SPARED = 3


@dataclass(frozen=True)
class Plan:
    """How to take one block or one merge.

    ``units`` are the features' scales so far. They steer, but what is kept stays in raw units.
    ``directions`` is a fixed Ω, with which there is only one tier.
    """

    size: int
    key: int
    centered: bool = False
    units: Array | None = None
    power: int = 0
    directions: Array | None = None
    counts_cuts: bool = True
    auto: bool = False

    def scaled(self, rows: Array) -> Array:
        return rows if self.units is None else rows / self.units


@dataclass
class Basis:
    """``smooth`` tells that the last block lost too little for a rough step."""

    tiers: Tiers
    cuts: Sides
    history: History | None
    smooth: bool = False

    @classmethod
    def blank(cls, width: int, both_factors: bool) -> Basis:
        history = History() if both_factors else None
        return cls(Tiers.blank([width]), Sides.zeros(0, [width]), history)

    @property
    def rows(self) -> Array:
        return self.tiers.rows[0]

    def fold(self, block: WeightedBlock, plan: Plan) -> None:
        rows = block.sides[0]
        # With this many entries the sparse products outweigh all the work on the basis.
        with serial_blas(
            not rows.is_dense and 2 * rows.data.nnz > plan.size * sum(rows.data.shape)
        ):
            self._fold(block, plan)

    def _fold(self, block: WeightedBlock, plan: Plan) -> None:
        guide = None
        if plan.directions is None:
            guide = self.tiers.open(block.weight, plan.size, self._cutter(plan))
        kept = self.tiers.youngest()[0]
        record = Record([Rows(kept), block.sides[0]], derive("cuts", plan.key))
        start = None if guide is None else plan.scaled(guide[0])
        step = self._account(
            self._step(plan.scaled(kept), start, block, record, plan), record, plan
        )
        self.tiers.grow(Sides([step.kept]), block.weight)
        if self.history is not None:
            self.history.take(step, block, plan.centered)

    def absorb(self, other: Basis, bridge: Array, plan: Plan) -> None:
        """Take in the other's tiers, and ``bridge``, the row for the gap between means, if any."""
        theirs, held = other.tiers, len(other.rows)
        theirs.prepend(Sides([bridge]))
        if len(other.cuts[0]):
            self._cuts()[...] += cuts.shuffled(other.cuts[0], plan.key)
        if self.history is not None and other.history is not None:
            new, roots = other.history.times(np.eye(held))
            if len(bridge):  # that row stands for all of the other's
                new = np.column_stack([roots / (np.linalg.norm(roots) or 1.0), new])
            self.history.extend(np.zeros((0, new.shape[1])), new, roots, plan.centered)
        if plan.directions is not None:
            step = steps.fixed_step(
                plan.scaled(self.rows),
                Rows(plan.scaled(theirs.rows[0])),
                plan.directions,
                plan.size,
            )
            record = Record([Rows(self.rows), Rows(theirs.rows[0])], derive("cuts", plan.key))
            step = self._account(step, record, plan)
            self.tiers.grow(Sides([step.kept]), theirs.weights.sum())
            if self.history is not None:
                self.history.turn(step.q().T)
            return
        order = self.tiers.unite(theirs)
        if self.history is not None and len(moved := np.flatnonzero(np.diff(order) < 0)):
            first = int(order[moved + 1].min())
            self.history.turn(np.eye(len(order) - first)[:, order[first:] - first])
        self.settle(plan)

    def settle(self, plan: Plan) -> None:
        self.tiers.settle(plan.size, self._cutter(plan), spared=_SPARED)

    def spectrum(self, energy: float, plan: Plan) -> Spectrum:
        """All tiers at once. What this cuts is orthogonal to the components: no record needed."""
        rows = plan.scaled(self.rows)
        if plan.directions is not None and not plan.counts_cuts:
            # Where AΩ lacks full rank, steps fill Q with whatever their blocks suggest. Leave
            # that out, so that the result does not depend on the blocks.
            span, values = linalg.svd(rows @ plan.directions.T)[0].T, np.zeros(0)
        else:
            span, values = (part[: plan.size] for part in linalg.left_singular(rows))
        rows = linalg.combine(span, rows)
        if len(values) and values[-1] > 1e-2 * values[0]:
            left, components = span.T, np.divide(rows, values[:, None], out=rows)
        else:
            u, values, components = linalg.svd(rows)
            left = span.T @ u
        record = plan.scaled(self.cuts[0]) if len(self.cuts[0]) else None
        return Spectrum(values, components, max(energy - sum_squares(values), 0.0), left, record)

    def check(self, size: int) -> None:
        self.tiers.check(size)
        require(len(self.cuts[0]) in (0, cuts.ROWS), "its record of cuts is misshapen")
        if self.history is not None:
            self.history.check(len(self.rows))

    def _step(
        self, kept: Array, guide: Array | None, block: WeightedBlock, record: Record, plan: Plan
    ) -> steps.Step:
        """A rough step where that is safe, which its own loss shows, and else a careful one."""
        rows, size, fresh = block.sides[0], plan.size, steps.fresh_count(plan.size)
        energy, shift = _energies(block, plan)
        least_loss, total = _ROUGH * (energy + shift), sum_squares(kept) + energy
        guide = kept if guide is None else guide

        def careful(rows: Rows) -> steps.Step:
            operator = rows if plan.units is None else Scaled(rows, plan.units)
            if plan.directions is not None:
                return steps.fixed_step(kept, operator, plan.directions, size)
            return steps.adaptive_step(kept, operator, energy, size, plan.power, plan.key, guide)

        step = None
        plain = plan.directions is None and plan.units is None and not self.smooth
        if plain and energy and not len(guide):
            with serial_blas(not rows.is_dense):
                found = head_start(rows, energy, size, plan.key)
            guide = guide if found is None else found
        if plain and len(guide) == size and min(len(rows), rows.width) > size + fresh:
            mixtures = record.mixtures(min(fresh, cuts.ROWS), self._cuts)
            step = quick_step(kept, rows, energy, guide, mixtures, size, plan.power)
        elif plan.auto and rows.single and not self.smooth:
            step = careful(rows)
        if step is None or total - sum_squares(step.kept) < least_loss:
            step = careful(rows.in_double() if plan.auto else rows)
        self.smooth = bool(total - sum_squares(step.kept) < least_loss)
        return step

    def _cutter(self, plan: Plan) -> Cut:
        def cut(span: slice, sides: Sides) -> Sides:
            rows, after = sides[0], len(self.rows) - span.stop
            step = steps.exact_step(rows[:0], plan.scaled(rows), plan.size)
            key = derive("cuts", plan.key, span.start, len(self.rows))
            step = self._account(step, Record([Rows(rows)], key), plan)
            if self.history is not None:
                link = np.zeros((len(rows) + after, len(step.kept) + after))
                link[: len(rows), : len(step.kept)] = step.rotation.T
                link[len(rows) :, len(step.kept) :] = np.eye(after)
                self.history.turn(link)
            return Sides([step.kept])

        return cut

    def _account(self, step: steps.Step, record: Record, plan: Plan) -> steps.Step:
        """Record what a step cut, and return the step in raw units."""
        # Kept rows meet a CountSketch in the next cut, so their signs must not be left to LAPACK.
        kept, signs = step.kept, linalg.steady_signs(step.kept)
        kept *= signs
        if plan.units is not None:
            kept *= plan.units
        step = dataclasses.replace(step, rotation=step.rotation * signs)
        full = len(kept) == plan.size or plan.directions is not None
        lossy = full and len(kept) < min(step.length, kept.shape[1])
        if record.is_owed or (plan.counts_cuts and lossy):
            record.add_to(self._cuts(), step)
        return step

    def _cuts(self) -> Array:
        if not len(self.cuts[0]):
            self.cuts = Sides.zeros(cuts.ROWS, [self.rows.shape[1]])
        return self.cuts[0]


def _energies(block: WeightedBlock, plan: Plan) -> tuple[float, float]:
    """The block's energy in the plan's units, and that of the mean which is taken off it."""
    offset = block.sides[0].offset
    shift = 0.0 if offset is None else block.weight * sum_squares(plan.scaled(offset))
    if plan.units is None or block.by_feature is None:
        return float(block.energy[0]), shift
    return float((block.by_feature / plan.units / plan.units).sum()), shift
