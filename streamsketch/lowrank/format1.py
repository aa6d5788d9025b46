"""QB sketches of format 1, which summary a single basis and no residual sketch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamsketch.core.driver import Driver
from streamsketch.core.state import saved_as
from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.lowrank.routes.base import QBSettings, RouteState
from streamsketch.lowrank.routes.undecided import Undecided
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.lowrank.tiered.long_factor import LongFactor
from streamsketch.numerics.arrays import Sides, sum_squares
from streamsketch.numerics.randomness import derive
from streamsketch.storage import trees
from streamsketch.subspace import range_finder
from streamsketch.subspace.tiers import Tiers


@dataclass
class _OneBasis:
    kept: Sides
    long_factor: LongFactor | None = saved_as("history")

    def as_basis(self, weight: float) -> Basis:
        no_residual = Sides.zeros(0, self.kept[0].shape[1:])
        return Basis(Tiers.of(self.kept, weight), no_residual, self.long_factor)


def restore(driver: Driver, tree: trees.Tree) -> None:
    """Give a restored driver the route that has the saved result, and goes on in today's way."""
    settings: QBSettings = driver.settings
    long_factor = LongFactor() if settings.both_factors else None
    old = trees.from_tree(tree, _OneBasis(Sides.zeros(0, driver.context.widths), long_factor))
    old.as_basis(0.0).check(settings.size)
    if not driver.count:
        return
    if driver.pending.rows and settings.method != "oblivious":
        _fold_waiting(driver, old)
    kept, tally = old.kept[0], driver.context.tally
    route = Undecided(settings, driver.context, RouteState(None, by_width=True)).without_trial()
    route.state.summary = Scatter.of(kept) if route.name == "exact" else old.as_basis(tally.weight)
    # Where there was room for all, a small difference is only rounding.
    had_room, energy = len(kept) < settings.size or kept.shape[1] <= settings.size, tally.energy[0]
    if (lost := float(energy - sum_squares(kept))) > (1e-11 if had_room else 1e-14) * energy:
        route.state.uncounted = lost
    driver.algorithm = route


def _fold_waiting(driver: Driver, old: _OneBasis) -> None:
    """Take the rows that still waited in one step, as the release that saved them would."""
    driver.widen()
    settings, context = driver.settings, driver.context
    kept = np.pad(old.kept[0], ((0, 0), (0, context.widths[0] - old.kept[0].shape[1])))
    block = context.tally.take(driver.pending.drain(), context.widths, settings.precision)
    key = derive("mixtures", context.stream.key, context.stream.take(len(block)))
    step = range_finder.adaptive_step(
        kept, block.sides[0], block.energy[0], settings.size, settings.power, key
    )
    old.kept = Sides([step.kept])
    if old.long_factor is not None:
        old.long_factor.take(step, block, context.centered)
