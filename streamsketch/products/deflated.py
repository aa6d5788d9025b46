"""A product whose dominant part is exact, and whose rest is projected."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.algorithm import MergeContext, Settings
from streamsketch.core.keywords import Precision, Seeded
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import SketchError
from streamsketch.inputs.block import Block
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.projections import Projection
from streamsketch.numerics.randomness import bits, counters, derive
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import ROUNDING, MarkovBound
from streamsketch.products.base import ProductAlgorithm, SizedProductSketch, scale_and_precision
from streamsketch.products.images import Images, ScaledImages
from streamsketch.products.product import Product
from streamsketch.storage.trees import require
from streamsketch.subspace import range_finder
from streamsketch.subspace.range_finder import RangeStep

_DOUBLE, _SINGLE = 1e-15, 1e-6  # the usual rounding of a product, as a share of ‖A‖ ‖B‖
_MARGIN = 4  # a safety factor on estimates of rounding, where a bound relies on them
_TOLERATED = 0.01  # the share of the error that rounding may reach under "auto"


class Balanced:
    """The operator [A / ‖A‖, B / ‖B‖], where ``energy`` is ‖A‖² and ‖B‖² of the stream so far.

    With ``deviations``, each feature is first divided by its own, and ``energy`` is in those units.
    """

    def __init__(self, sides: list[Rows], energy: Array, deviations: Sides | None) -> None:
        self.sides, self._deviations = sides, deviations
        usable = len(sides) > 1 and bool(energy.all())
        self._scales = 1 / np.sqrt(energy) if usable else np.ones(len(sides))
        self._edges = np.cumsum([rows.width for rows in sides])

    def __len__(self) -> int:
        return len(self.sides[0])

    @property
    def width(self) -> int:
        return int(self._edges[-1])

    def join(self, parts: Sequence[Array]) -> Array:
        if self._deviations:
            parts = list(map(np.divide, parts, self._deviations))
        if len(parts) == 1:
            return parts[0]
        return np.hstack([part * scale for part, scale in zip(parts, self._scales, strict=True)])

    def split(self, joint: Array) -> Sides:
        parts = Sides(part / scale for part, scale in self._parts(joint))
        return Sides(map(np.multiply, parts, self._deviations)) if self._deviations else parts

    def energy(self, of_sides: Array) -> float:
        return float(of_sides * self._scales @ self._scales)

    def to_array(self) -> Array:
        return self.join([rows.to_array() for rows in self.sides])

    def matmat(self, directions: Array) -> Array:
        if self._deviations:
            directions = directions / np.concatenate(self._deviations)
        parts = zip(self.sides, self._parts(directions), strict=True)
        first, *others = (rows.matmat(part) * scale for rows, (part, scale) in parts)
        return np.asarray(sum(others, first))

    def rmatmat(self, weights: Array) -> Array:
        return self.join([rows.rmatmat(weights) for rows in self.sides])

    def scatter_add(self, out: Array, buckets: Array, values: Array) -> None:
        parts = Sides.zeros(len(out), [rows.width for rows in self.sides])
        for rows, part in zip(self.sides, parts, strict=True):
            rows.scatter_add(part, buckets, values)
        out += self.join(parts)

    def _parts(self, joint: Array) -> list[tuple[Array, float]]:
        return list(zip(np.split(joint, self._edges[:-1], axis=1), self._scales, strict=True))


@dataclass
class Rounding:
    """The rounding errors of the product and of each side's ‖K‖², summed over the steps.

    A step should keep K = QᵀM, and keeps K + E. That moves the estimate of AᵀB by about K_AᵀE_B +
    E_AᵀK_B. No formula gives E: on nearly equal rows the roundings of a sum pile up instead of
    cancelling, as far as the BLAS in use lets them.
    """

    product: float = weighted(1)
    energy: Array = weighted(1)

    @classmethod
    def blank(cls, sides: int) -> Rounding:
        return cls(0.0, np.zeros(sides))

    @classmethod
    def of(cls, step: RangeStep, old: Sides, joint: Balanced, key: int) -> Rounding:
        """Measure a step's rounding: recompute one random combination of K's rows for each side.

        Each row's coefficient is its norm on that side, with a random sign. So the combination
        for A differs from its float64 value, in the columns of B, by about ‖K_AᵀE_B‖.
        """
        new = joint.split(step.kept)
        signs = 1.0 - 2.0 * (bits(np.uint64(key), counters(len(step.kept))) & 1)
        coefficients = np.array([np.linalg.norm(kept, axis=1) * signs for kept in new])
        weights = coefficients @ step.rotation
        weights = weights if step.basis is None else weights @ step.basis
        of_kept, of_block = np.split(weights, [len(old[0])], axis=1)
        buckets, gaps = np.tile(np.arange(len(new)), (len(joint), 1)), []
        for before, after, rows in zip(old, new, joint.sides, strict=True):
            gap = of_kept @ before - coefficients @ after
            rows.scatter_add(gap, buckets, np.ascontiguousarray(of_block.T))
            gaps.append(np.linalg.norm(gap, axis=1))
        # A trace is at most √rank times the Frobenius norm.
        energy = 2 * math.sqrt(len(signs)) * np.diagonal(gaps)
        return cls(float(gaps[0][-1] + gaps[-1][0]), energy)

    def add(self, other: Rounding) -> None:
        self.product += other.product
        self.energy = self.energy + other.energy


@dataclass(frozen=True)
class DeflatedSettings(Settings):
    size: int
    rank: int
    scale: bool = False
    precision: str = "auto"


@dataclass
class _Deflated:
    kept: Sides
    rest: Images
    rounding: Rounding


class DeflatedProduct(SizedProductSketch):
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
        products are then in float64, whatever ``precision`` says. The sketch chooses what to keep
        by the deviations so far, and reports the result and its errors in the final ones.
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
        precision: Precision = "auto",
        **shared: Unpack[Seeded],
    ) -> None:
        size = settings.whole("size", size, least=2)
        rank = max(1, size // 4) if rank is None else settings.whole("rank", rank)
        if rank >= size:
            raise SketchError(f"rank must be under size, which covers it; got {rank} and {size}")
        chosen = DeflatedSettings(size, rank, **scale_and_precision(scale, precision))
        super().__init__(Deflating, chosen, shared)

    @property
    def rank(self) -> int:
        """The number of rows that hold the dominant part."""
        return int(self._driver.settings.rank)


class Deflating(ProductAlgorithm[DeflatedSettings, _Deflated]):
    method = "deflated"

    @classmethod
    def blank(cls, settings: DeflatedSettings, widths: Sequence[int]) -> _Deflated:
        kind = ScaledImages if settings.scale else Images
        rest = kind(Sides.zeros(settings.size - settings.rank, widths))
        return _Deflated(Sides.zeros(0, widths), rest, Rounding.blank(len(widths)))

    def fold(self, block: WeightedBlock) -> Self:
        if any(rows.single and rows.is_dense for rows in block.sides):
            headroom = self._headroom(block) if self.settings.precision == "auto" else math.inf
            if headroom > _MARGIN * _SINGLE * np.sqrt(block.energy[[0, -1]]).prod():
                step, joint = self._step(block.sides, block.energy)
                rounding = Rounding.of(step, self.state.kept, joint, self._key("rounding"))
                if rounding.product <= headroom:
                    self.state.rounding.add(rounding)
                    self._take_step(step, joint)
                    return self
        sides = [dataclasses.replace(rows, single=False) for rows in block.sides]
        self._take_step(*self._step(sides, self.energy(block)))
        return self

    def _headroom(self, block: WeightedBlock) -> float:
        """How much more rounding ``"auto"`` may add, judged by the error before this block."""
        known = self._residual(self.tally.energy - block.energy) - self._residual_error()
        least = math.sqrt(self.state.rest.spread(known.clip(min=0)).base)
        return _TOLERATED * least / 2 - self.state.rounding.product  # half, as it is an estimate

    def _step(self, sides: list[Rows], energy: Array) -> tuple[RangeStep, Balanced]:
        joint = Balanced(sides, self.energy(), self.tally.scales())
        kept, key = joint.join(self.state.kept), self._key("mixtures")
        return range_finder.adaptive_step(
            kept, joint, joint.energy(energy), self.settings.rank, 0, key
        ), joint

    def _key(self, purpose: str) -> int:
        return derive(purpose, self.stream.key, self.stream.position)

    def combine(self, other: Self, merge: MergeContext) -> Self:
        # `ScaledImages` ignores these norms, which are in no final units.
        ours, theirs = self._residual(merge.energy), other._residual(other.energy())
        ours, theirs = ours + self.state.rounding.energy, theirs + other.state.rounding.energy
        self.state.rest.absorb(other.state.rest, merge, ours, theirs)
        self.state.rounding.add(other.state.rounding)
        sides = list(other.state.kept)
        if merge.mean_correction:
            corrections = zip(sides, merge.mean_correction.sides, strict=True)
            sides = [np.concatenate([rows.to_array(), kept]) for kept, rows in corrections]
        joint = Balanced(list(map(Rows, sides)), self.energy(), self.tally.scales())
        kept = joint.join(self.state.kept)
        step = range_finder.truncation_step(kept, joint.to_array(), self.settings.rank)
        self._take_step(step, joint)
        return self

    def _take_step(self, step: RangeStep, joint: Balanced) -> None:
        """Project the residual of M = [kept; joint] as SM - (SQ)(QᵀM), without forming it."""
        # Kept rows meet S again in the next step, so their signs must not be left to LAPACK.
        signs = linalg.leading_signs(step.kept)
        old, new, q = self.state.kept, joint.split(step.kept * signs), (step.q() * signs).T
        rest, held = self.state.rest.sides, len(old[0])
        projection = Projection("sparse", len(self.state.rest), self.stream.key)
        old_ids, joint_ids = self._positions(self.settings.rank)[:held], self._positions(len(joint))
        small = np.zeros((projection.size, held + q.shape[1]))
        small[:, :held] = projection.matrix(old_ids)
        projected_q = small[:, :held] @ q[:held]
        projection.add([projected_q], [Rows(q[held:])], joint_ids)
        small[:, held:] = -projected_q
        for side, image in enumerate(rest):  # into new arrays, which need no undo log
            rest[side] = small @ np.concatenate([old[side], new[side]])
            rest[side] += image
        projection.add(rest, joint.sides, joint_ids)
        self.state.kept = new

    def _positions(self, length: int) -> range:
        start = self.stream.take(length)
        return range(start, start + length)

    def _residual(self, energy: Array) -> Array:
        """‖R_A‖² and ‖R_B‖²: each side's squared norm, less that of its kept rows."""
        kept = list(map(sum_squares, self.scaled(self.state.kept)))
        return np.asarray((energy - kept).clip(min=0))

    def _residual_error(self) -> Array:
        """A bound on the rounding error of `_residual`, whose subtraction can cancel."""
        unmeasured = self._unmeasured / 100 * self.energy()
        return np.asarray(_MARGIN * self.state.rounding.energy + unmeasured)

    @property
    def _unmeasured(self) -> float:
        """A share of ‖A‖ ‖B‖ that bounds allow for rounding, whatever was measured."""
        return _SINGLE if self.settings.precision == "single" else ROUNDING

    def result(self) -> Product:
        kept, rest = self.state.kept, self.state.rest
        sides = self.scaled(list(map(np.concatenate, zip(kept, rest.sides, strict=True))))
        residual, slack = self._residual(self.energy()), self._residual_error()
        # Within that slack, ‖SR‖² is the better estimate of ‖R‖².
        sketched = [sum_squares(side[len(kept[0]) :]) for side in sides]
        likely = np.clip(sketched, residual - slack, residual + slack)
        projected = np.repeat([0.0, 1.0], [len(kept[0]), len(rest)])
        spread, measured = rest.spread(likely, weights=projected), self.state.rounding.product
        rounding = measured + _DOUBLE * self.magnitude
        spread = dataclasses.replace(spread, base=spread.base + rounding**2)
        # More rounding than "auto" tolerates shows that a "single" sketch was merged into this one.
        is_single = measured > _TOLERATED * math.sqrt(spread.base)
        certain = _MARGIN * measured + (_SINGLE if is_single else self._unmeasured) * self.magnitude
        return self.product(sides, spread, MarkovBound(rest.variance(residual + slack), certain))

    def blocking(self, block: Block) -> Blocking:
        return Amortized(self.settings.rank)

    def witness(self) -> float:
        return sum(map(sum_squares, self.state.kept))

    @classmethod
    def floats(cls, settings: DeflatedSettings, widths: Sequence[int]) -> int:
        return (settings.size + 3 * settings.rank) * (sum(widths) + 1)

    def check(self) -> None:
        kept = self.state.kept
        require(len(kept[0]) == len(kept[-1]) <= self.settings.rank, "its kept rows are miscounted")
