"""A product whose dominant part is exact, and whose rest is projected."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.keywords import Seeded
from streamsketch.core.meeting import Meeting
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import SketchError
from streamsketch.numerics import linalg, steps
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.projections import Projection
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import ROUNDING, MarkovBound
from streamsketch.products.balanced import Balanced
from streamsketch.products.base import ProductSketch
from streamsketch.products.images import Images
from streamsketch.products.product import Product
from streamsketch.products.rounding import Rounding
from streamsketch.storage.trees import require

_DOUBLE, _SINGLE = 1e-15, 1e-6  # the usual rounding of a product, as a share of ‖A‖ ‖B‖
_MARGIN = 4  # on rounding that was measured or foreseen, where it must not be exceeded
_TOLERATED = 0.01  # the share of the error that rounding may reach under "auto"


@dataclass
class _Deflated:
    kept: Sides
    rest: Images
    rounding: Rounding


class DeflatedProduct(ProductSketch[_Deflated]):
    """An unbiased product that is far more accurate wherever the spectrum decays.

    An adaptive QB of [A, B] keeps the dominant part. What each of its steps discards, R, is
    orthogonal to what it keeps, K, so AᵀB = K_AᵀK_B + Σ R_AᵀR_B exactly. Only the residuals are
    projected, and the error scales with ‖R_A‖‖R_B‖ instead of ‖A‖‖B‖.

    Parameters
    ----------
    size
        The number of rows held, for both parts together.
    rank
        How many of them hold the dominant part; by default a quarter.
    precision
        ``"single"`` multiplies dense rows in float32, which is faster, and ``error`` counts the
        rounding. ``"auto"`` does so only for float32 input, and only while the rounding stays
        under a hundredth of ``error``. ``"double"`` never does.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> A = np.random.default_rng(0).normal(size=(5000, 100)) / np.arange(1, 101)
    >>> sketch = ss.DeflatedProduct(64, seed=0)
    >>> sketch.update(A)
    >>> sketch.finalize().relative_error < 0.01
    True
    """

    def __init__(
        self,
        size: int,
        *,
        rank: int | None = None,
        precision: str = "auto",
        **shared: Unpack[Seeded],
    ) -> None:
        size = settings.whole("size", size, least=2)
        rank = max(1, size // 4) if rank is None else settings.whole("rank", rank)
        if rank >= size:
            raise SketchError(f"rank must be under size, which covers it; got {rank} and {size}")
        precision = settings.precision(precision)
        super().__init__(shared, size=size, rank=rank, precision=precision)

    @property
    def size(self) -> int:
        return int(self._options["size"])

    @property
    def rank(self) -> int:
        return int(self._options["rank"])

    def _blank(self, widths: Sequence[int]) -> _Deflated:
        rest = Images(Sides.zeros(self.size - self.rank, widths))
        return _Deflated(Sides.zeros(0, widths), rest, Rounding.blank(len(widths)))

    def _fold(self, block: WeightedBlock) -> None:
        if any(rows.single and rows.is_dense for rows in block.sides):
            room = self._room(block) if self._options["precision"] == "auto" else math.inf
            if room > _MARGIN * _SINGLE * math.sqrt(block.energy[0]) * math.sqrt(block.energy[-1]):
                step, joint = self._step(block.sides, block.energy)
                rounding = Rounding.of(step, self._state.kept, joint, self._key("rounding"))
                if rounding.product <= room:
                    self._state.rounding.add(rounding)
                    self._take_step(step, joint)
                    return
        sides = [dataclasses.replace(rows, single=False) for rows in block.sides]
        self._take_step(*self._step(sides, block.energy))

    def _room(self, block: WeightedBlock) -> float:
        """How much more rounding the error before this block would hide. No block lowers it."""
        known = self._residual(self._tally.energy - block.energy) - self._doubt()
        least = math.sqrt(self._state.rest.spread(known.clip(min=0)).base)
        return _TOLERATED * least / 2 - self._state.rounding.product  # half, as it is an estimate

    def _step(self, sides: list[Rows], energy: Array) -> tuple[steps.Step, Balanced]:
        joint = Balanced(sides, self._tally.energy)
        kept, key = joint.join(self._state.kept), self._key("mixtures")
        return steps.adaptive_step(kept, joint, joint.energy(energy), self.rank, 0, key), joint

    def _key(self, purpose: str) -> int:
        return derive(purpose, self._stream.key, self._stream.position)

    def _combine(self, other: Self, meeting: Meeting) -> None:
        ours, theirs = self._residual(meeting.energy), other._residual(other._tally.energy)
        ours, theirs = ours + self._state.rounding.energy, theirs + other._state.rounding.energy
        self._state.rest.absorb(other._state.rest, meeting, ours, theirs)
        self._state.rounding.add(other._state.rounding)
        sides = list(other._state.kept)
        if meeting.bridge:
            bridges = zip(sides, meeting.bridge.sides, strict=True)
            sides = [np.concatenate([rows.to_array(), kept]) for kept, rows in bridges]
        joint = Balanced(list(map(Rows, sides)), self._tally.energy)
        kept = joint.join(self._state.kept)
        self._take_step(steps.exact_step(kept, joint.to_array(), self.rank), joint)

    def _take_step(self, step: steps.Step, joint: Balanced) -> None:
        """Project the residual of M = [kept; joint] as SM - (SQ)(QᵀM), without forming it."""
        # Kept rows meet S again in the next step, so their signs must not be left to LAPACK.
        signs = linalg.leading_signs(step.kept)
        old, new, q = self._state.kept, joint.split(step.kept * signs), (step.q() * signs).T
        rest, held = self._state.rest.sides, len(old[0])
        projection = Projection("sparse", len(self._state.rest), self._stream.key)
        old_ids, joint_ids = self._positions(self.rank)[:held], self._positions(len(joint))
        small = np.zeros((projection.size, held + q.shape[1]))
        small[:, :held] = projection.matrix(old_ids)
        projected_q = small[:, :held] @ q[:held]
        projection.add([*rest, projected_q], [*joint.sides, Rows(q[held:])], joint_ids)
        small[:, held:] = -projected_q
        for image, before, after in zip(rest, old, new, strict=True):
            image += small @ np.concatenate([before, after])
        self._state.kept = new

    def _positions(self, length: int) -> range:
        start = self._stream.take(length)
        return range(start, start + length)

    def _residual(self, energy: Array) -> Array:
        """‖R_A‖² and ‖R_B‖²: all that is not kept."""
        residual: Array = (energy - [sum_squares(kept) for kept in self._state.kept]).clip(min=0)
        return residual

    def _doubt(self) -> Array:
        """How far rounding may have moved `_residual`, which is found by subtraction."""
        unmeasured = self._unmeasured / 100 * self._tally.energy
        doubt: Array = _MARGIN * self._state.rounding.energy + unmeasured
        return doubt

    @property
    def _unmeasured(self) -> float:
        """A share of ‖A‖ ‖B‖ that bounds allow for rounding, whatever was measured."""
        return _SINGLE if self._options["precision"] == "single" else ROUNDING

    def _result(self) -> Product:
        kept, rest = self._state.kept, self._state.rest
        sides = [np.concatenate(parts) for parts in zip(kept, rest.sides, strict=True)]
        residual, doubt = self._residual(self._tally.energy), self._doubt()
        # Within that doubt, the images of the residuals tell their norms better.
        likely = np.clip(list(map(sum_squares, rest.sides)), residual - doubt, residual + doubt)
        projected = np.repeat([0.0, 1.0], [len(kept[0]), len(rest)])
        spread, measured = rest.spread(likely, weights=projected), self._state.rounding.product
        rounding = measured + _DOUBLE * self._magnitude
        spread = dataclasses.replace(spread, base=spread.base + rounding**2)
        certain = _MARGIN * measured + self._unmeasured * self._magnitude
        return self._product(sides, spread, MarkovBound(rest.variance(residual + doubt), certain))

    def _blocking(self) -> Blocking:
        return Amortized(self.rank)

    def _witness(self) -> float:
        return sum(map(sum_squares, self._state.kept))

    def _floats(self, widths: Sequence[int]) -> int:
        return (self.size + 3 * self.rank) * (sum(widths) + 1)

    def _check_restored(self) -> None:
        kept = self._state.kept
        require(len(kept[0]) == len(kept[-1]) <= self.rank, "its kept rows are miscounted")
