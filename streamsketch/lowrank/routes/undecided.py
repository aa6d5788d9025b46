"""Where every QB begins. It holds nothing, and its first block hands over to another route."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch import tuning
from streamsketch.core.algorithm import MergeContext
from streamsketch.core.tally import WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank import diagnostics
from streamsketch.lowrank.exact.scatter import fits_memory
from streamsketch.lowrank.plan import narrow_width
from streamsketch.lowrank.routes.base import QBSettings, Route, RouteState
from streamsketch.lowrank.routes.exact import Exact, ShortStream
from streamsketch.lowrank.routes.tiered import Oblivious, Tiered
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.lowrank.tiered.residual import residual_rows
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import Tree, require

_ROUTES: dict[str, type[Route[Any]]] = {kind.name: kind for kind in (Exact, Tiered, Oblivious)}


class Undecided(Route[None]):
    """The settings and the width choose the route if they can, and otherwise the first block."""

    has_begun = False

    @classmethod
    def blank(cls, settings: QBSettings, widths: Sequence[int]) -> RouteState[None]:
        return RouteState(None)

    def without_trial(self) -> Route[Any]:
        """The route that needs no trial, which is the exact one where the width leaves it open."""
        return self.becomes(_ROUTES[self.route_for(self.width) or "exact"])

    def take(self, block: Block) -> Any:
        if self.route_for(self.width) is not None or self._is_narrow_sample:
            return self.without_trial().take(block)
        # Fit tiers to the first half of the block, and judge them by the second half.
        tiers, middle = self.becomes(Tiered), len(block) // 2
        with serial_blas(tiers.wants_serial_blas(block)):
            first, second = map(self.weigh, (block[:middle], block[middle:]))
            suffice, power = _tiers_suffice(tiers, first, second)
            if suffice or not fits_memory(self.width):
                self.stream.take(len(first))  # advance the random stream, as a fold would
                tiers.fold(second, least_power=power // 2)
                if not suffice:
                    diagnostics.warn_of_memory(self.width)
                return tiers
        del tiers  # which makes room for AᵀA
        with serial_blas((exact := self.becomes(Exact)).wants_serial_blas()):
            return exact.fold(first).fold(second)

    @property
    def _is_narrow_sample(self) -> bool:
        """Multiplying is a small part of a sample's cost, so there tiers must save more."""
        most = tuning.SAMPLED_NARROW * self.settings.narrow_share * narrow_width(self.settings.size)
        return bool(self.settings.sample) and self.width <= most and fits_memory(self.width)

    def fold(self, block: WeightedBlock) -> Any:
        return self.without_trial().fold(block)

    def combine(self, other: Route[Any], merge: MergeContext) -> Route[Any]:
        """This side has no weight, so the mean correction is zero."""
        return self.becomes(type(other), other.state.summary)

    def spectrum(self, count: int) -> Spectrum:
        return self.without_trial().spectrum(count)

    def as_rows(self) -> Array:
        return np.zeros((0, self.width))

    @property
    def defers_rows(self) -> bool:
        return self.settings.method != "oblivious" and not self.settings.both_factors

    @property
    def is_exact(self) -> bool:
        return self.route_for(self.context.features[0].width) in ("exact", None)

    def awaits_more(self, rows: int) -> bool:
        """The more rows a trial has, the better it chooses."""
        width = self.context.features[0].width
        return self.route_for(width) is None and rows < width

    def flushing(self, rows: int, nbytes: int) -> Route[Any] | None:
        """Rows stay as they are, while that is smaller than the saved state that they would give.

        Far fewer rows than features are too few for a trial, and fold without loss. So do rows
        whose tier would be as large as AᵀA.
        """
        width, size = self.context.features[0].width, self.settings.size
        triangle, tier = 4 * width * (width + 1), 8 * width * (size + residual_rows(size, width))
        route = self.route_for(width)
        is_exact = route == "exact" or (route is None and (3 * rows < width or triangle <= tier))
        if self.defers_rows and nbytes < (triangle if is_exact or self.awaits_more(rows) else tier):
            return None
        return self.becomes(Exact) if is_exact and fits_memory(width) else self

    def ending(self, rows: int) -> Route[Any]:
        width = self.context.features[0].width
        is_short = self.route_for(width) is None and (fits_memory(width) or rows < 2)
        return self.becomes(ShortStream) if is_short else self

    def restored(self, tree: Tree) -> Any:
        if tree["route"] is None:
            return super().restored(tree)
        in_tiers = Oblivious if self.settings.method == "oblivious" else Tiered
        return self.becomes(Exact if "matrix" in tree["route"] else in_tiers).restored(tree)

    def check(self) -> None:
        require(not self.tally.weight, "its state is missing")


def _tiers_suffice(tiers: Tiered, first: WeightedBlock, second: WeightedBlock) -> tuple[bool, int]:
    """Cross-validate, and leave ``first`` in the tiers. Also returns the iterations that it took.

    A direction that is only noise stands above the floor in the rows that gave it, and falls far
    below it in others.
    """

    def held_out(least_power: int) -> tuple[float, int]:
        plan = tiers.plan(0, least_power)  # a fixed key, so that the rows alone make the choice
        basis = tiers.state.summary = tiers.blank(tiers.settings, tiers.context.widths).summary
        basis.fold(first, plan)
        return basis.held_out(second, tiers.settings.rank, plan), plan.power

    ratio, power = held_out(1)
    if ratio >= tuning.CLEARLY_STRONG or ratio < tuning.CLEARLY_TOO_WEAK:
        return ratio >= tuning.CLEARLY_STRONG, power
    ratio, power = held_out(tuning.SECOND_TRIAL_POWER)  # one understates directions near the floor
    return ratio >= tuning.STRONG_ENOUGH, power
