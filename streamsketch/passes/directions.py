"""One further pass, which multiplies the rows by known directions, as a sketch that merges."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamsketch.core import merging
from streamsketch.core.algorithm import Algorithm, AnyAlgorithm, MergeContext, Settings
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError
from streamsketch.inputs.block import Block
from streamsketch.lowrank.routes.base import QBSettings, Route
from streamsketch.lowrank.routes.tiered import Tiered, wants_serial_blas
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.randomness import Stream


class Pass(MatrixSketch[Any]):
    """The engines spawn, pickle and merge it like any sketch. It is never saved."""

    @classmethod
    def after(cls, first: AnyAlgorithm, kind: type[AnyAlgorithm], settings: Settings) -> Self:
        """An empty one, which reads and lines up the rows as the ``first`` pass did."""
        context = dataclasses.replace(first.context, stream=Stream.start(first.stream.seed))
        return cls._around(Driver("QB", kind, settings, context, first.context.features))

    def checked(self, first: Route[Any]) -> AnyAlgorithm:
        """Its algorithm with all rows folded, if those were the rows of the ``first`` pass."""
        self.flush()
        before, after = first.context, self._driver.context
        rounding = 1e-4 if first.name == "exact" else 1e-6  # that route may sum in float32
        same = (
            (before.tally.count, before.seen_widths) == (after.tally.count, after.seen_widths)
            and before.features[0].names == after.features[0].names
            and math.isclose(before.totals.energy[0], after.tally.energy[0], rel_tol=rounding)
        )
        if not same:
            raise self.changed(before.tally.count, after.tally.count)
        after.tally.knows_typical = before.tally.knows_typical  # so that both divide alike
        return self._driver.algorithm

    @staticmethod
    def changed(before: int, after: int, what: str = "observations") -> InputError:
        return InputError(
            f"the source changed between passes ({before:,} {what}, then {after:,})",
            "it must give the same rows and features each time",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self._around, (self._driver,)

    def _prepare_absorb(self, other: Self) -> Commit:
        return merging.prepare(self._driver, other._driver)


@dataclass(frozen=True, eq=False, kw_only=True)
class PassSettings(QBSettings):
    """Those of the first pass, and what the passes so far have found."""

    directions: Array  # one to a row
    known_scales: Array | None = None
    floor: Floor | None = None

    @classmethod
    def after(cls, first: Route[Any], directions: Array, both_factors: bool = False) -> Self:
        arguments = first.settings.arguments()
        arguments.update(method="adaptive", both_factors=both_factors, exact_width=0, sample=None)
        arguments.update(directions=directions, known_scales=first.scales(), floor=first.floor())
        return cls(**arguments, narrow_share=0.0)  # so that any width is in tiers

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
