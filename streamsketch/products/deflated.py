"""A product whose dominant part is exact, and whose rest is projected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.keywords import Seeded
from streamsketch.core.matrix_sketch import Meeting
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
from streamsketch.storage.trees import require


@dataclass
class _Deflated:
    kept: Sides
    rest: Images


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
        ``"single"`` multiplies dense rows in float32, up to twice as fast.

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
        precision: str = "double",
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
        return _Deflated(Sides.zeros(0, widths), Images(Sides.zeros(self.size - self.rank, widths)))

    def _fold(self, block: WeightedBlock) -> None:
        joint = Balanced(block.sides, self._tally.energy)
        key = derive("mixtures", self._stream.key, self._stream.position)
        kept, energy = joint.join(self._state.kept), joint.energy(block.energy)
        self._take_step(steps.adaptive_step(kept, joint, energy, self.rank, 0, key), joint)

    def _combine(self, other: Self, meeting: Meeting) -> None:
        ours, theirs = self._residual(meeting.energy), other._residual(other._tally.energy)
        self._state.rest.absorb(other._state.rest, meeting, ours, theirs)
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

    def _result(self) -> Product:
        kept, rest = self._state.kept, self._state.rest
        sides = [np.concatenate(parts) for parts in zip(kept, rest.sides, strict=True)]
        residual = self._residual(self._tally.energy)
        projected = np.repeat([0.0, 1.0], [len(kept[0]), len(rest)])
        rounding = 1e-6 if self._options["precision"] == "single" else ROUNDING
        # A residual found by subtraction is itself uncertain by rounding.
        variance = rest.variance(residual + rounding / 100 * self._tally.energy)
        bound = MarkovBound(variance, rounding * self._magnitude)
        return self._product(sides, rest.spread(residual, weights=projected), bound)

    def _blocking(self) -> Blocking:
        return Amortized(self.rank)

    def _witness(self) -> float:
        return sum(map(sum_squares, self._state.kept))

    def _floats(self, widths: Sequence[int]) -> int:
        return (self.size + 3 * self.rank) * (sum(widths) + 1)

    def _check_restored(self) -> None:
        kept = self._state.kept
        require(len(kept[0]) == len(kept[-1]) <= self.rank, "its kept rows are miscounted")
