"""The routes for wide data, which keep a few rows B = QᵀA in a `Basis`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from streamsketch import tuning
from streamsketch.core.algorithm import MergeContext
from streamsketch.core.pending import has_long_rows
from streamsketch.core.tally import WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank import diagnostics
from streamsketch.lowrank.factorization import RouteName
from streamsketch.lowrank.plan import Plan
from streamsketch.lowrank.routes.base import QBSettings, Route, RouteState
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, is_dense
from streamsketch.numerics.blas import MOST_BASIS_ROWS
from streamsketch.numerics.projections import Projection
from streamsketch.numerics.randomness import derive


def wants_serial_blas(size: int, block: Block | None) -> bool:
    """Whether the kernels' threads make the products of this block with ``size`` directions."""
    return size <= MOST_BASIS_ROWS or (block is not None and not is_dense(block.sides[0]))


class Tiered(Route[Basis]):
    """Each step chooses its own test matrix Ω, and tiers of like weight merge."""

    name: RouteName = "tiers"
    sums_scatter = False

    @classmethod
    def blank(cls, settings: QBSettings, widths: Sequence[int]) -> RouteState[Basis]:
        return RouteState(Basis.blank(widths[0], settings.both_factors))

    def fold(self, block: WeightedBlock, least_power: int = 0) -> Self:
        key = derive("mixtures", self.stream.key, self.stream.take(len(block)))
        plan, rows = self.plan(key, least_power), block.sides[0]
        if has_long_rows(rows.data.size / len(rows)):
            plan = dataclasses.replace(plan, least_tier_block=tuning.LEAST_BLOCK_ROWS)
        self.state.summary.fold(block, plan)
        return self

    def combine(self, other: Any, merge: MergeContext) -> Self:
        if other.has_begun:
            theirs = other.in_tiers(other.tally.weight, self.scales()).state.summary
            correction = merge.correction_row(self.width)
            with serial_blas(self.wants_serial_blas()):
                self.state.summary.absorb(theirs, correction, self.plan(merge.key))
        return self

    @property
    def has_dropped(self) -> bool:
        return super().has_dropped or len(self.state.summary.residual[0]) > 0

    def resized(self, settings: QBSettings) -> Self:
        shrinks = settings.size < self.settings.size
        super().resized(settings)
        if shrinks:
            key = derive("resized", self.stream.key, self.stream.position, settings.size)
            with serial_blas(self.wants_serial_blas()):
                self.state.summary.shrink(self.plan(key))
        return self

    def samples_of_residual(self) -> Array:
        return self.plan(0).scaled(self.state.summary.residual[0])

    def in_tiers(self, weight: float, scales: Array | None) -> Self:
        return self

    def spectrum(self, count: int) -> Spectrum:
        return self.state.summary.spectrum(self.energy(), self.plan(0))

    def verdict(self, spectrum: Spectrum, rank: int) -> diagnostics.Verdict:
        names = self.context.features[0].names
        return diagnostics.judge(spectrum, rank, self.floor(), self.mean_norms(), names)

    def long_factor(self, spectrum: Spectrum, rank: int) -> Array | None:
        if (kept := self.state.summary.long_factor) is None or spectrum.left is None:
            return None
        return linalg.completed(linalg.orthonormal(kept.times(spectrum.left[:, :rank])[0].T), rank)

    def drop_residual(self) -> None:
        self.state.summary.residual.clear()

    def floor(self) -> Floor | None:
        floor = self.state.summary.floor
        return floor if floor.known and not self.state.uncounted else None

    def omega(self) -> Array | None:
        """A fixed test matrix, one direction to a row; None where each step chooses its own."""
        return None

    def plan(self, key: int, least_power: int = 0) -> Plan:
        settings, was_chosen = self.settings, self.route_for(self.width) is None
        return Plan(
            settings.size,
            key,
            centered=self.context.centered,
            scales=self.scales(),
            power=max(settings.power, least_power, bool(settings.sample)),  # few blocks follow
            omega=self.omega(),
            oblivious=self.name == "oblivious",
            precision=settings.precision,
            measures_floor=settings.measures_floor,
            tier_blocks=settings.tier_blocks,
            least_tier_block=settings.block_rows if was_chosen else 0,
            # A sketch from before format 3 goes on folding as it did.
            seeks_outliers=settings.measures_floor and not self.state.by_width,
        )

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return wants_serial_blas(self.settings.size, block)

    def check(self) -> None:
        self.state.summary.check(self.settings.size)


class Oblivious(Tiered):
    """The classical range finder: one tier, and a random Ω that the seed and the names fix."""

    name = "oblivious"

    @property
    def knows_residual(self) -> bool:
        return False

    def omega(self) -> Array:
        size, scales = self.settings.size, self.scales()
        if self.width <= size:
            return np.eye(self.width)
        projection = Projection(self.settings.projection, size, self.stream.shared_key)
        directions = projection.matrix(self.context.features[0].ids()[: self.width])
        return directions if scales is None else directions * scales  # fixed before scaling
