"""QB's state for wide data: a few rows B = QᵀA in tiers, and a sketch of the residual A - QB."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from streamsketch import tuning
from streamsketch.core.state import saved_as
from streamsketch.core.tally import WeightedBlock
from streamsketch.lowrank.plan import Plan, ScaledBlock, attempts, may_be_fast, narrow_width
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.lowrank.tiered.long_factor import LongFactor
from streamsketch.lowrank.tiered.residual import ResidualTerm, halved, residual_rows
from streamsketch.numerics import blas, linalg, undo
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.randomness import derive, shuffled
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import require
from streamsketch.subspace import krylov, range_finder
from streamsketch.subspace.fast_step import fast_step
from streamsketch.subspace.range_finder import RangeStep
from streamsketch.subspace.tiers import Tiers, Truncate
from streamsketch.subspace.warm_start import sparse_warm_start

# float32 products blur a block's energy by up to 1e-6 of it. Where a step's residual holds this
# share of that energy, the blur is under 1e-4 of the error.
_LEAST_RESIDUAL = 1 / 200
_KEPT_DISCOUNT = 4  # the kept rows are rounded too, but not summed, which blurs them less


@dataclass
class Basis:
    """The kept rows, and what is known of the rest.

    ``needs_double`` is true if the last block's residual was too small to measure in float32, so
    that the next step uses float64.
    """

    tiers: Tiers
    residual: Sides = saved_as("cuts")  # the sketch Z; it has no rows until something is truncated
    long_factor: LongFactor | None = saved_as("history")
    needs_double: bool = saved_as("smooth", default=False)
    floor: Floor = field(default_factory=Floor)
    not_copied = ("residual",)

    @classmethod
    def blank(cls, width: int, both_factors: bool) -> Basis:
        long_factor = LongFactor() if both_factors else None
        return cls(Tiers.blank([width]), Sides.zeros(0, [width]), long_factor)

    @classmethod
    def of_rows(cls, rows: Array, weight: float, plan: Plan) -> Basis:
        """One tier for rows that are all at hand, and stand for this weight."""
        basis = cls.blank(rows.shape[1], both_factors=False)
        basis.floor.known = plan.measures_floor
        if weight and len(rows) > 4 * narrow_width(plan.size):  # too many for an SVD
            X = Rows(plan.scaled(rows))
            omega = krylov.leading_directions(X, plan.size, plan.size, 1e-4, most=30)[0]
            step = range_finder.fixed_step(rows[:0], X, omega, plan.size)
            basis.floor.cover(step, share=1.0)
            rows = basis._add_residual(step, ResidualTerm([Rows(rows)], plan.key), plan).kept
        if weight:
            basis.tiers = Tiers.of(Sides([rows]), weight)
            basis.reduce(plan)
        return basis

    @property
    def rows(self) -> Array:
        return self.tiers.rows[0]

    def fold(self, block: WeightedBlock, plan: Plan) -> None:
        """Take a block into the youngest tier, and what that truncates into the residual sketch."""
        rows = block.sides[0]
        previous = None
        if plan.omega is None:
            weight = block.weight * max(plan.least_tier_block / len(block), 1)
            previous = self.tiers.open(weight, plan.size, self._truncate(plan), plan.tier_blocks)
        kept = self.tiers.youngest()[0]
        term = ResidualTerm([Rows(kept), rows], derive("cuts", plan.key))
        warm_start = None if previous is None else plan.scaled(previous[0])
        # The step gets its own operator, so that the copies which that caches end with the step.
        block = dataclasses.replace(block, sides=[dataclasses.replace(rows)])
        step = self._step(plan.scaled(kept), warm_start, block, term, plan)
        block.sides[0] = rows
        step = self._add_residual(step, term, plan)
        self.tiers.grow(Sides([step.kept]), block.weight)
        if self.long_factor is not None:
            self.long_factor.take(step, block, plan.centered)

    def held_out(self, block: WeightedBlock, rank: int, plan: Plan) -> float:
        """The least variance that a leading direction has in another block, over the floor.

        Each counts only for what those before it do not explain, which is a pivot of the Cholesky
        factor of their covariance. Or else k mixtures of noise and fewer signals would pass for k.
        """
        kept, weight = plan.scaled(self.rows), float(self.tiers.weights.sum())
        if not (len(kept) and weight and block.weight):
            return 0.0
        scaled, floor = ScaledBlock.of(block, plan, self.needs_double), self.floor.total / weight
        if not floor:  # these rows have a low rank, but perhaps only these
            floor = scaled.strongest_outside(kept) / block.weight
        if len(kept) < rank or not floor:
            return 0.0 if floor else np.inf
        # Long runs of like rows have a low floor, but their directions fade outside those runs.
        floor = max(floor, sum_squares(kept[rank - 1]) / weight / tuning.MOST_FADING)
        directions = kept[:rank] / np.linalg.norm(kept[:rank], axis=1, keepdims=True)
        scores = scaled.operator.matmat(directions)
        if (inverse := linalg.inverse_cholesky(blas.inner_products(scores))[0]) is None:
            return 0.0
        return float(inverse.diagonal().max() ** -2) / block.weight / floor

    def absorb(self, other: Basis, mean_correction: Array, plan: Plan) -> None:
        """Take in the other's tiers, and the row, if any, that makes up for different means."""
        theirs, held = other.tiers, len(other.rows)
        theirs.prepend(Sides([mean_correction]))
        self.floor.absorb(other.floor)
        if len(other.residual[0]):
            sketch = self._residual_sketch(plan, most=len(other.residual[0]))
            sketch += shuffled(halved(other.residual[0], len(sketch)), plan.key)
        if self.long_factor is not None and other.long_factor is not None:
            self.long_factor.absorb(other.long_factor, held, plan.centered)
        if plan.omega is not None:
            ours, rows = plan.scaled(self.rows), Rows(plan.scaled(theirs.rows[0]))
            step = range_finder.fixed_step(ours, rows, plan.omega, plan.size)
            term = ResidualTerm([Rows(self.rows), Rows(theirs.rows[0])], derive("cuts", plan.key))
            step = self._add_residual(step, term, plan)
            self.tiers.grow(Sides([step.kept]), theirs.weights.sum())
            if self.long_factor is not None:
                self.long_factor.rotate(step.q().T)
            return
        order = self.tiers.unite(theirs)
        if self.long_factor is not None:
            self.long_factor.permute(order)
        self.reduce(plan)

    def reduce(self, plan: Plan) -> None:
        self.tiers.reduce(plan.size, self._truncate(plan), spared=tuning.SPARED_TIERS)

    def shrink(self, plan: Plan) -> None:
        """Truncate each tier to the plan's size, which is less than they were made with."""
        self.reduce(plan)
        self.floor.forget_level()

    def spectrum(self, energy: float, plan: Plan) -> Spectrum:
        """The SVD of all tiers at once, for data whose sum of squares is ``energy``.

        What this truncates is orthogonal to the components, so the residual sketch can ignore it.
        """
        rows = plan.scaled(self.rows)
        if plan.omega is not None and plan.oblivious:
            # Where AΩ lacks full rank, steps fill Q with whatever their blocks suggest. Leave
            # that out, so that the result does not depend on the blocks.
            span, values = linalg.svd(rows @ plan.omega.T)[0].T, np.zeros(0)
        else:
            span, values = (part[: plan.size] for part in linalg.left_singular(rows))
        u, weights = np.eye(len(span)), None
        if len(values) and values[-1] > 1e-2 * values[0]:
            weights = span / values[:, None]
        elif len(values) and values[-1] > 1e-4 * values[0]:
            u, values, weights = linalg.refined_svd(span, values, rows)
        else:
            u, values, rows = linalg.svd(linalg.combine(span, rows))
        along = gram = None
        if len(sketch := plan.scaled(self.residual[0])):
            along, gram = blas.matmul(sketch, rows.T), blas.inner_products(sketch)
            along = along if weights is None else along @ weights.T
        rest = max(energy - sum_squares(values), 0.0)
        return Spectrum(values, rows, rest, span.T @ u, weights, along, gram)

    def check(self, size: int) -> None:
        self.tiers.check(size)
        rows = len(self.residual[0])
        fits = not rows or (rows >= tuning.LEAST_RESIDUAL_ROWS and not tuning.RESIDUAL_ROWS % rows)
        require(fits, "its residual sketch is misshapen")
        if self.long_factor is not None:
            self.long_factor.check(len(self.rows))

    def _step(
        self, kept: Array, start: Array | None, block: WeightedBlock, term: ResidualTerm, plan: Plan
    ) -> RangeStep:
        """The first of `attempts` whose residual shows that it was accurate enough."""
        scaled = ScaledBlock.of(block, plan)
        size, energy = plan.size, scaled.energy
        total = (held := sum_squares(kept)) + energy
        least = _LEAST_RESIDUAL * (energy + scaled.mean_energy + held / _KEPT_DISCOUNT)
        given, found = kept if start is None else start, None
        if energy and not len(given) and may_be_fast(plan, self.needs_double):
            found = sparse_warm_start(block.sides[0], energy, size, plan.key)
        # It is written out for each attempt, which can then free it.
        warm_start, warm_rows = (found.to_array, size) if found else (lambda: given, len(given))
        step, samples, emphasis = None, None, None
        if plan.seeks_outliers:
            squares = block.squares[0] * block.source.weights_or_ones()
            emphasis = range_finder.outlier_emphasis(squares)
        for is_fast, rows in attempts(block.sides[0], warm_rows, plan, self.needs_double):
            step, X = None, rows.scaled(plan.scales)
            if is_fast:
                if samples is None:
                    count = min(range_finder.sample_count(size), tuning.RESIDUAL_ROWS)
                    samples = term.samples(count, emphasis)
                full_weight = block.weight * max(tuning.BLOCK_ROWS / len(block), 1)
                is_late = bool(self.tiers.weights.sum() > tuning.LONG_STREAM * full_weight)
                step = fast_step(kept, rows, energy, warm_start(), samples, plan.power, is_late)
            elif plan.omega is not None:
                step = range_finder.fixed_step(kept, X, plan.omega, size)
            else:
                step = range_finder.adaptive_step(
                    kept, X, energy, size, plan.power, plan.key, warm_start(), emphasis
                )
            if step is not None and total - sum_squares(step.kept) >= least:
                break
        assert step is not None  # only the fast step gives up, and it is never the last
        self.needs_double = bool(total - sum_squares(step.kept) < least)
        self._raise_floor(step, total, block, plan)
        return step

    def _raise_floor(self, step: RangeStep, total: float, block: WeightedBlock, plan: Plan) -> None:
        """Add the block's floor. ``total`` is the energy of the stack that the step took."""
        self.floor.known &= plan.measures_floor and plan.omega is None
        if self.floor.known and block.weight and len(step.kept) == plan.size:
            # The residual is a difference, and under this share of the total it is rounding.
            blur = 1e-5 if plan.precision == "single" else 1e-13
            lost = float(max(total - sum_squares(step.kept), blur * total))
            stream_weight = float(self.tiers.weights.sum()) + block.weight
            scaled = ScaledBlock.of(block, plan, self.needs_double)
            self.floor.add(scaled, step, lost, stream_weight)

    def _truncate(self, plan: Plan) -> Truncate:
        def truncate(span: slice, sides: Sides) -> Sides:
            rows = sides[0]
            step = range_finder.truncation_step(rows[:0], plan.scaled(rows), plan.size)
            self.floor.cover(step, self.tiers.share(span))
            key = derive("cuts", plan.key, span.start, len(self.rows))
            step = self._add_residual(step, ResidualTerm([Rows(rows)], key), plan)
            if self.long_factor is not None:
                self.long_factor.rotate(step.rotation.T, after=len(self.rows) - span.stop)
            return Sides([step.kept])

        return truncate

    def _add_residual(self, step: RangeStep, term: ResidualTerm, plan: Plan) -> RangeStep:
        """Add a step's residual to the residual sketch, and return the step unscaled."""
        # Kept rows meet a CountSketch in the next step, so their signs must not be left to LAPACK.
        kept, signs = step.kept, linalg.steady_signs(step.kept)
        kept *= signs
        if plan.scales is not None:
            kept *= plan.scales
        step = dataclasses.replace(step, rotation=step.rotation * signs)
        full = len(kept) == plan.size or plan.omega is not None
        lossy = full and len(kept) < min(step.length, kept.shape[1])
        if lossy and not plan.oblivious:
            term.add_to(self._residual_sketch(plan), step)
        return step

    def _residual_sketch(self, plan: Plan, most: int = tuning.RESIDUAL_ROWS) -> Array:
        """Z, with no more rows than its width allows, for the caller to add to."""
        rows = min(residual_rows(plan.size, width := self.rows.shape[1]), most)
        sketch = self.residual[0] if len(self.residual[0]) else np.zeros((rows, width))
        self.residual = Sides([halved(sketch, rows)])
        undo.before_writing(self.residual[0])  # only now, when the step's large arrays are gone
        return self.residual[0]
