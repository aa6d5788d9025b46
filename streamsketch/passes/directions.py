"""The algorithms of a further pass, which multiplies the rows by directions that are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamsketch.core.algorithm import Algorithm, MergeContext
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.lowrank.routes.base import QBSettings
from streamsketch.lowrank.routes.tiered import Tiered, wants_serial_blas
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.numerics.arrays import Array, Sides


@dataclass(frozen=True, eq=False, kw_only=True)
class PassSettings(QBSettings):
    """Those of the first pass, and what the passes so far have found."""

    directions: Array  # one to a row
    known_scales: Array | None = None
    floor: Floor | None = None

    def omega(self, width: int) -> Array:
        return _as_wide(self.directions, width, 0.0)

    def scales(self, width: int) -> Array | None:
        scales = self.known_scales
        return None if scales is None else _as_wide(scales[None], width, 1.0)[0]


class PowerIteration(Tiered):
    """The QB whose Q spans AΩ, for the given directions Ω."""

    settings: PassSettings

    def omega(self) -> Array:
        return self.settings.omega(self.width)

    def scales(self) -> Array | None:
        return self.settings.scales(self.width)

    def floor(self) -> Floor | None:
        return self.settings.floor


@dataclass
class _Sums:
    sums: Sides = weighted(1)


class GramProduct(Algorithm[PassSettings, _Sums, Array]):
    """The directions times AᵀA, in float64, for the Krylov iteration."""

    depends_on_width = True

    @classmethod
    def blank(cls, settings: PassSettings, widths: Sequence[int]) -> _Sums:
        return _Sums(Sides.zeros(len(settings.directions), widths))

    def fold(self, block: WeightedBlock) -> Self:
        rows, width = block.sides[0].in_double(), self.context.widths[0]
        operator = rows.scaled(self.settings.scales(width))
        self.state.sums[0] += operator.rmatmat(operator.matmat(self.settings.omega(width)))
        return self

    def combine(self, other: Any, merge: MergeContext) -> Self:
        self.state.sums[0] += other.state.sums[0]
        return self.fold(merge.mean_correction) if merge.mean_correction else self

    def result(self) -> Array:
        return self.state.sums[0]

    def blocking(self, block: Block) -> Blocking:
        return Amortized(self.settings.size, self.settings.block_rows)

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return wants_serial_blas(self.settings.size, block)


def _as_wide(rows: Array, width: int, filler: float) -> Array:
    # Dicts reveal their features bit by bit; a changed source may even bring more.
    extra = max(width - rows.shape[1], 0)
    return np.pad(rows, ((0, 0), (0, extra)), constant_values=filler) if extra else rows[:, :width]
