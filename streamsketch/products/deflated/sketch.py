"""A product whose dominant part is exact, and whose rest is projected."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.folding import MergeContext
from streamsketch.core.keywords import Seeded
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import SketchError
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.projections import Projection
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import ROUNDING, MarkovBound
from streamsketch.products.base import SizedProductSketch, scale_and_precision
from streamsketch.products.deflated.balanced import Balanced
from streamsketch.products.deflated.rounding import Rounding
from streamsketch.products.images import Images, ScaledImages
from streamsketch.products.product import Product
from streamsketch.storage.trees import require
from streamsketch.subspace import range_finder

_DOUBLE, _SINGLE = 1e-15, 1e-6  # the usual rounding of a product, as a share of ‖A‖ ‖B‖
_MARGIN = 4  # a safety factor on estimates of rounding, where a bound relies on them
_TOLERATED = 0.01  # the share of the error that rounding may reach under "auto"


@dataclass
class _Deflated:
    kept: Sides
    rest: Images
    rounding: Rounding


class DeflatedProduct(SizedProductSketch[_Deflated]):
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
    scale
        Divide each feature and target by its standard deviation, or by 1 if it is constant. All
        products are then in float64, whatever ``precision`` says.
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

    References
    ----------
    Meyer, Musco, Musco and Woodruff, "Hutch++", 2021, which deflates a trace in this way.
    """

    def __init__(
        self,
        size: int,
        *,
        rank: int | None = None,
        scale: bool = False,
        precision: str = "auto",
        **shared: Unpack[Seeded],
    ) -> None:
        size = settings.whole("size", size, least=2)
        rank = max(1, size // 4) if rank is None else settings.whole("rank", rank)
        if rank >= size:
            raise SketchError(f"rank must be under size, which covers it; got {rank} and {size}")
        super().__init__(shared, size=size, rank=rank, **scale_and_precision(scale, precision))

    @property
    def rank(self) -> int:
        return int(self._options["rank"])

    def _blank(self, widths: Sequence[int]) -> _Deflated:
        kind = ScaledImages if self._options["scale"] else Images
        rest = kind(Sides.zeros(self.size - self.rank, widths))
        return _Deflated(Sides.zeros(0, widths), rest, Rounding.blank(len(widths)))

    def _fold(self, block: WeightedBlock) -> None:
        if any(rows.single and rows.is_dense for rows in block.sides):
            headroom = self._headroom(block) if self._options["precision"] == "auto" else math.inf
            if headroom > _MARGIN * _SINGLE * np.sqrt(block.energy[[0, -1]]).prod():
                step, joint = self._step(block.sides, block.energy)
                rounding = Rounding.of(step, self._state.kept, joint, self._key("rounding"))
                if rounding.product <= headroom:
                    self._state.rounding.add(rounding)
                    self._take_step(step, joint)
                    return
        sides = [dataclasses.replace(rows, single=False) for rows in block.sides]
        self._take_step(*self._step(sides, self._energy(block)))

    def _headroom(self, block: WeightedBlock) -> float:
        """How much more rounding ``"auto"`` may add, judged by the error before this block."""
        known = self._residual(self._tally.energy - block.energy) - self._residual_error()
        least = math.sqrt(self._state.rest.spread(known.clip(min=0)).base)
        return _TOLERATED * least / 2 - self._state.rounding.product  # half, as it is an estimate

    def _step(self, sides: list[Rows], energy: Array) -> tuple[range_finder.Step, Balanced]:
        joint = Balanced(sides, self._energy(), self._scales())
        kept, key = joint.join(self._state.kept), self._key("mixtures")
        return range_finder.adaptive_step(
            kept, joint, joint.energy(energy), self.rank, 0, key
        ), joint

    def _key(self, purpose: str) -> int:
        return derive(purpose, self._stream.key, self._stream.position)

    def _combine(self, other: Self, merge: MergeContext) -> None:
        # `ScaledImages` ignores these norms, which are in no final units.
        ours, theirs = self._residual(merge.energy), other._residual(other._energy())
        ours, theirs = ours + self._state.rounding.energy, theirs + other._state.rounding.energy
        self._state.rest.absorb(other._state.rest, merge, ours, theirs)
        self._state.rounding.add(other._state.rounding)
        sides = list(other._state.kept)
        if merge.mean_correction:
            corrections = zip(sides, merge.mean_correction.sides, strict=True)
            sides = [np.concatenate([rows.to_array(), kept]) for kept, rows in corrections]
        joint = Balanced(list(map(Rows, sides)), self._energy(), self._scales())
        kept = joint.join(self._state.kept)
        self._take_step(range_finder.truncation_step(kept, joint.to_array(), self.rank), joint)

    def _take_step(self, step: range_finder.Step, joint: Balanced) -> None:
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
        projection.add([projected_q], [Rows(q[held:])], joint_ids)
        small[:, held:] = -projected_q
        for side, image in enumerate(rest):  # into new arrays, which need no undo log
            rest[side] = small @ np.concatenate([old[side], new[side]])
            rest[side] += image
        projection.add(rest, joint.sides, joint_ids)
        self._state.kept = new

    def _positions(self, length: int) -> range:
        start = self._stream.take(length)
        return range(start, start + length)

    def _residual(self, energy: Array) -> Array:
        """‖R_A‖² and ‖R_B‖²: each side's squared norm, less that of its kept rows."""
        kept = list(map(sum_squares, self._scaled(self._state.kept)))
        residual: Array = (energy - kept).clip(min=0)
        return residual

    def _residual_error(self) -> Array:
        """A bound on the rounding error of `_residual`, whose subtraction can cancel."""
        unmeasured = self._unmeasured / 100 * self._energy()
        return np.asarray(_MARGIN * self._state.rounding.energy + unmeasured)

    @property
    def _unmeasured(self) -> float:
        """A share of ‖A‖ ‖B‖ that bounds allow for rounding, whatever was measured."""
        return _SINGLE if self._options["precision"] == "single" else ROUNDING

    def _result(self) -> Product:
        kept, rest = self._state.kept, self._state.rest
        sides = self._scaled(list(map(np.concatenate, zip(kept, rest.sides, strict=True))))
        residual, slack = self._residual(self._energy()), self._residual_error()
        # Within that slack, ‖SR‖² is the better estimate of ‖R‖².
        sketched = [sum_squares(side[len(kept[0]) :]) for side in sides]
        likely = np.clip(sketched, residual - slack, residual + slack)
        projected = np.repeat([0.0, 1.0], [len(kept[0]), len(rest)])
        spread, measured = rest.spread(likely, weights=projected), self._state.rounding.product
        rounding = measured + _DOUBLE * self._magnitude
        spread = dataclasses.replace(spread, base=spread.base + rounding**2)
        certain = _MARGIN * measured + self._unmeasured * self._magnitude
        return self._product(sides, spread, MarkovBound(rest.variance(residual + slack), certain))

    def _blocking(self) -> Blocking:
        return Amortized(self.rank)

    def _witness(self) -> float:
        return sum(map(sum_squares, self._state.kept))

    def _floats(self, widths: Sequence[int]) -> int:
        return (self.size + 3 * self.rank) * (sum(widths) + 1)

    def _check_restored(self) -> None:
        kept = self._state.kept
        require(len(kept[0]) == len(kept[-1]) <= self.rank, "its kept rows are miscounted")
