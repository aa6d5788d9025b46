"""QB sketches of format 1, which held a single basis and no residual sketch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from streamsketch.core.saving import Restore
from streamsketch.core.state import saved_as
from streamsketch.lowrank.dispatch import Route
from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.lowrank.routed import State
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.lowrank.tiered.long_factor import LongFactor
from streamsketch.numerics.arrays import Sides, sum_squares
from streamsketch.numerics.randomness import derive
from streamsketch.storage import trees
from streamsketch.subspace import range_finder
from streamsketch.subspace.tiers import Tiers

Sketch = TypeVar("Sketch")


@dataclass
class _OneBasis:
    kept: Sides
    long_factor: LongFactor | None = saved_as("history")


def opened(kind: type[Sketch], saved: trees.Tree, restore: Restore) -> Sketch:
    """The QB of class ``kind`` that gives the saved one's result, and goes on in today's way."""
    options, width = saved["settings"], saved["widths"][0]
    if options["method"] == "adaptive":  # it has no use for a projection
        options = options | {"projection": "gaussian"}
    empty: Any = kind(**options)
    blank = _OneBasis(Sides.zeros(0, [width]), LongFactor() if options["both_factors"] else None)
    old = trees.from_tree(saved["state"], blank)
    _as_basis(old, 0.0).check(empty._size)
    empty._check_memory([width])
    empty._clear([width])
    state = trees.to_tree(State(empty._blank_route(_is_exact(empty, width)), by_width=True))
    sketch = empty._from_tree(saved | {"settings": options, "state": state}, restore)
    if sketch._pending.rows and not sketch._oblivious:
        _fold_waiting(sketch, old)
    kept, energy = old.kept[0], float(sketch._tally.energy[0])
    exact = _is_exact(sketch, kept.shape[1])
    if not sketch.count:
        sketch._state = State()
    else:
        sketch._state.route = Scatter.of(kept) if exact else _as_basis(old, sketch._tally.weight)
    # Where there was room for all, a small difference is only rounding.
    had_room = len(kept) < sketch._size or kept.shape[1] <= sketch._size
    if (lost := energy - sum_squares(kept)) > (1e-11 if had_room else 1e-14) * energy:
        sketch._state.uncounted = lost
    whole: Sketch = sketch
    return whole


def _is_exact(sketch: Any, width: int) -> bool:
    return sketch._routing.by_width(width) is Route.EXACT


def _as_basis(old: _OneBasis, weight: float) -> Basis:
    return Basis(Tiers.of(old.kept, weight), Sides.zeros(0, old.kept[0].shape[1:]), old.long_factor)


def _fold_waiting(sketch: Any, old: _OneBasis) -> None:
    """Take the rows that still waited in one step, as the release that saved them would."""
    sketch._widen([None], sketch._widths)
    kept = np.pad(old.kept[0], ((0, 0), (0, sketch._held[0] - old.kept[0].shape[1])))
    block = sketch._tally.take(sketch._pending.drain(), sketch._held, sketch._options["precision"])
    key = derive("mixtures", sketch._stream.key, sketch._stream.take(len(block)))
    power = sketch._options["power"]
    step = range_finder.adaptive_step(
        kept, block.sides[0], block.energy[0], sketch._size, power, key
    )
    old.kept = Sides([step.kept])
    if old.long_factor is not None:
        old.long_factor.take(step, block, sketch._center)
