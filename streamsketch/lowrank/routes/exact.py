"""The exact route, which sums AᵀA in a `Scatter`, and its variant for a short stream."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from streamsketch.core.algorithm import MergeContext
from streamsketch.core.state import Move
from streamsketch.core.tally import WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.kernels import syrk
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank import diagnostics
from streamsketch.lowrank.blur import Blur
from streamsketch.lowrank.exact import shortcut
from streamsketch.lowrank.exact.scatter import Scatter, fits_memory
from streamsketch.lowrank.plan import DOUBLE_ROUNDING, SINGLE_ROUNDING, Plan, ScaledBlock
from streamsketch.lowrank.routes.base import QBSettings, Route, RouteState
from streamsketch.lowrank.routes.tiered import Tiered
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import require
from streamsketch.subspace import krylov, range_finder

# The singular values' accuracy. The aim is far higher than the need, for the components' sake.
_AIM, _NEED = 1e-15, 1e-10
_MOST_PART = 2**17  # rows; if the shortcut declines them, their product was made in vain
_LEAST_ITERATIONS = 12  # with no more than these to spend, the iteration would rarely converge


class Exact(Route[Scatter]):
    """It hands over to tiers if it is merged with those, or if dicts bring too many features."""

    name = "exact"
    sums_scatter = forms_rows = is_exact = True

    @classmethod
    def blank(cls, settings: QBSettings, widths: Sequence[int]) -> RouteState[Scatter]:
        return RouteState(Scatter.of(np.zeros((0, widths[0]))))

    def fold(self, block: WeightedBlock) -> Self:
        self.stream.take(len(block))  # the random stream advances alike on every route
        forced = self.settings.precision == "single"
        self.state.summary.fold(block.sides[0], self.settings.size, self.scales(), forced)
        return self

    def combine(self, other: Route[Any], merge: MergeContext) -> Route[Any]:
        scatter, size, scales = self.state.summary, self.settings.size, self.scales()
        if not other.has_begun:
            return self
        if other.name != self.name:
            weight = max(self.tally.weight - other.tally.weight, 0.0)
            return self.in_tiers(weight, scales).combine(other, merge)
        scatter.absorb(other.state.summary, size, scales)
        scatter.fold(Rows(merge.correction_row(self.width)), size, scales)
        return self

    def adopt(self, settings: QBSettings) -> None:
        if settings.size > self.settings.size:
            self.state.summary.drop_certificates()
        super().adopt(settings)

    def compact(self) -> None:
        self.state.summary.compact(self.settings.size, self.scales())

    def in_tiers(self, weight: float, scales: Array | None) -> Tiered:
        """One tier for all the rows so far, which have this total weight."""
        stream, settings = self.stream, self.settings
        key = derive("outgrown", stream.key, stream.position)
        plan = Plan(settings.size, key, scales=scales, measures_floor=settings.measures_floor)
        return self.becomes(Tiered, Basis.of_rows(self.state.summary.as_rows(), weight, plan))

    def widen(self, move: Move) -> Route[Any]:
        wanted = self.route_for(self.width)
        allowed = fits_memory(self.width) if wanted is None else wanted == self.name
        if allowed or self.width == self.state.summary.width:
            self.state.summary.move_features(move)
            return self
        (tiers := self.in_tiers(self.tally.weight, self.scales())).widen(move)
        if wanted is None:
            diagnostics.warn_of_memory(self.width)
        return tiers

    def spectrum(self, count: int) -> Spectrum:
        scatter, scales, blur = self.state.summary, self.scales(), None
        spectrum = scatter.spectrum(count, scales, self.mean_norms())
        if len(scatter.matrix) or scatter.rounding.any():
            units = 1.0 if scales is None else scales
            diagonal = scatter.matrix.diagonal() / units / units if len(scatter.matrix) else None
            blur = Blur.of(scatter.rounding / units / units, diagonal)
        rest = spectrum.rest * (count < self.tally.count)  # no matrix has more rank than rows
        return dataclasses.replace(spectrum, rest=rest + self.state.uncounted, blur=blur)

    @property
    def shortcut_rows(self) -> int:
        return min(super().shortcut_rows, self.least_exact_block)

    def shortcut_part(self, length: int) -> int:
        """The shortcut takes no more rows than came before. No part is left too short to fold."""
        part = max(min(int(self.tally.weight), _MOST_PART), least := self.least_exact_block)
        return length if length <= part or length < 2 * least else min(part, length - least)

    def as_rows(self) -> Array:
        return self.state.summary.as_rows()

    def take_unchecked(self, rows: Array) -> bool:
        scatter, size, precision = self.state.summary, self.settings.size, self.settings.precision
        if precision == "single" and rows.dtype != np.float32:
            return False
        with serial_blas(scatter.uses_pool and not syrk.suits(rows)):
            is_taken = shortcut.take(rows, scatter, self.tally, size, precision != "double")
        if is_taken:
            self.stream.take(len(rows))
        return is_taken

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return self.state.summary.uses_pool

    def check(self) -> None:
        fits = self.settings.method != "oblivious" and not self.settings.both_factors
        require(fits, "its route does not fit its settings")
        self.state.summary.check()


class ShortStream(Exact):
    """For a stream that ended within its first block, so that all rows are at hand.

    It takes that block in a copy that is being finalized, and is never merged or saved.
    """

    forms_rows = False
    _rows: Rows

    def fold(self, block: WeightedBlock) -> Self:
        self._rows = block.sides[0]
        return self

    def widen(self, move: Move) -> Self:
        return self

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return False

    def spectrum(self, count: int) -> Spectrum:
        """By Krylov iteration if that converges sooner than AᵀA would be formed."""
        energy, scales, means = self.energy(), self.scales(), self.mean_norms()
        state, rest = self.blank(self.settings, [self._rows.width]).summary, 0.0
        if (kept := self._converged(count, energy + sum_squares(means), scales)) is None:
            state.fold(self._rows, count, scales)
        else:
            state = Scatter.of(kept if scales is None else kept * scales)
            rest = max(energy - sum_squares(kept), 0.0)
        spectrum = state.spectrum(count, scales, means)
        return dataclasses.replace(spectrum, rest=spectrum.rest + rest)

    def _converged(self, count: int, energy: float, scales: Array | None) -> Array | None:
        rows = self._rows.in_double()
        X, length = rows.scaled(scales), krylov.block_length(count + 10, rows.width)
        most = min(len(rows), rows.width) // (2 * length)  # these cost as much as AᵀA and its SVD
        if most < _LEAST_ITERATIONS or not 1e-100 < energy < 1e100:
            return None
        directions, bound = krylov.leading_directions(X, count + 10, count, _AIM, most)
        if bound > _NEED:
            return None
        kept = range_finder.fixed_step(directions[:0], X, directions, length).kept
        if len(kept) >= count and sum_squares(kept[count - 1]) > 1e-13 * sum_squares(kept[0]):
            return kept
        # Convergence is not tested for such small values. They are right if nothing is left.
        rounding = SINGLE_ROUNDING if rows.data.dtype == np.float32 else DOUBLE_ROUNDING
        block = ScaledBlock(rows, scales, energy)
        return None if block.strongest_outside(kept, rounding) else kept
