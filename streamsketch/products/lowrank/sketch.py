"""The best product of a given rank: summed exactly while that is small, and else in tiers."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar, Unpack

import numpy as np

from streamsketch import tuning
from streamsketch.checks import settings
from streamsketch.core.algorithm import Context, MergeContext, TierSettings
from streamsketch.core.keywords import Precision, Seeded
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.state import Move, saved_as, weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics import blas, linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import ROUNDING, Bound, MarkovBound, ProbedBound, Spread
from streamsketch.products.base import (
    ProductAlgorithm,
    SizedProductSketch,
    cannot_grow,
    scale_and_precision,
)
from streamsketch.products.lowrank.probes import Probes, Scaling
from streamsketch.products.product import Product
from streamsketch.subspace import pairs, range_finder
from streamsketch.subspace.tiers import Tiers

# float32 products are off by up to this share of ‖A‖‖B‖, taken before centering.
_SINGLE_ROUNDING = 2e-7
Kept = TypeVar("Kept")


@dataclass(frozen=True)
class LowRankSettings(TierSettings):
    size: int
    scale: bool = False
    precision: str = "auto"

    @property
    def tier_rows(self) -> int:
        return self.size + max(self.size // 4, 8)

    def is_narrow(self, widths: Sequence[int]) -> bool:
        """Whether the exact product takes no more room than tiers and their probes would."""
        rows = self.narrow_share * (4 * self.tier_rows + 64)
        return widths[0] * widths[-1] <= rows * (widths[0] + widths[-1])


@dataclass
class _Formed:
    product: Array = weighted(1)  # in the raw units, also if the sketch scales


@dataclass
class _Probed:
    """``needs_double`` is True if the last block's residual was too small to measure in float32."""

    tiers: Tiers
    probes: Probes
    needs_double: bool = saved_as("smooth", default=False)


@dataclass
class _ScaledProbed(_Probed):
    scaling: Scaling = field(kw_only=True)


@dataclass
class _State(Generic[Kept]):
    """``rounding`` is what products in float32 may have added to the error."""

    summary: Kept = saved_as("route")
    rounding: float = weighted(1, default=0.0)


class LowRankProduct(SizedProductSketch):
    """The product with the least error for its size. It is biased toward zero.

    The result is an SVD: the columns of ``left`` and the rows of ``right`` are orthogonal, largest
    first, and each has the square root of its singular value as its length. So they are the
    leading directions of a cross-covariance. Narrow data is summed exactly and then truncated.
    Wide data goes through subspace iteration and merge-and-reduce tiers, as in `QB`, and its error
    is measured on fixed probes.

    Parameters
    ----------
    size
        The rank of the result. The sketch holds a few times as many rows.
    scale
        Divide each feature and target by its standard deviation, or by 1 if it is constant. All
        products are then in float64, whatever ``precision`` says. The sketch chooses what to keep
        by the deviations so far, and reports the result and its errors in the final ones.

        The probes cannot follow each target's scale exactly. So ``error_bound`` widens by as much
        as the scales moved unevenly: a little on steady data, and several times on heavy-tailed or
        sparse data. ``error`` assumes that the error so far is spread evenly over the targets. It
        is too low if the error lies in a few targets whose scales stay while the others' grow.
        Without ``center``, it is too high if large targets were long constant and then varied.
    precision
        ``"auto"`` multiplies float32 input in float32 while rounding stays under a hundredth of
        the error. ``"double"`` never does, and ``"single"`` does so for any dense input.

    Examples
    --------
    >>> import streamsketch as ss
    >>> sketch = ss.LowRankProduct(1, seed=0)
    >>> sketch.update([[2, 0], [0, 1]], [[4, 0], [0, 3]])
    >>> product = sketch.finalize()
    >>> product.to_array().round(9).tolist(), product.error
    ([[8.0, 0.0], [0.0, 0.0]], 3.0)
    """

    def __init__(
        self,
        size: int,
        *,
        scale: bool = False,
        precision: Precision = "auto",
        **shared: Unpack[Seeded],
    ) -> None:
        size = settings.whole("size", size)
        chosen = LowRankSettings(size, **scale_and_precision(scale, precision))
        super().__init__(NarrowProduct, chosen, shared)

    def resized(self, size: int) -> Self:
        """A copy of rank ``size``, which merges with sketches that were built with that size.

        A larger size is refused unless the sketch still holds the whole product, up to rounding.
        It does so for narrow data, and for wide data of which nothing has been truncated.

        Examples
        --------
        >>> import streamsketch as ss
        >>> sketch = ss.LowRankProduct(1, seed=0)
        >>> sketch.update([[2, 0], [0, 1]], [[4, 0], [0, 3]])
        >>> sketch.resized(2).finalize().to_array().round(9).tolist()
        [[8.0, 0.0], [0.0, 3.0]]
        """
        return self._resized(size=settings.whole("size", size))


class _ProductRoute(ProductAlgorithm[LowRankSettings, _State[Kept]]):
    method = "lowrank"
    depends_on_width = True
    result_spares_state = True

    @classmethod
    def start(cls, settings: LowRankSettings, context: Context) -> _ProductRoute[Any]:
        kind: type[_ProductRoute[Any]] = (
            NarrowProduct if settings.is_narrow(context.widths) else WideProduct
        )
        return kind(settings, context, kind.blank(settings, context.widths))

    @classmethod
    def floats(cls, settings: LowRankSettings, widths: Sequence[int]) -> int:
        if settings.is_narrow(widths):
            return 3 * widths[0] * widths[-1]
        return (4 * settings.tier_rows + 2 * tuning.LOW_RANK_PROBES) * sum(widths)

    def blocking(self, block: Block) -> Blocking:
        return Amortized(self.settings.tier_rows, self.settings.block_rows)

    def _count_rounding(self, block: WeightedBlock, sides: list[Rows]) -> None:
        self.state.rounding += _rounding(block) * any(s.single and s.is_dense for s in sides)

    @property
    def _certain_rounding(self) -> float:
        return ROUNDING * self.magnitude + self.state.rounding

    def _error_and_norm(self, rows: Sides, error: float) -> tuple[float, float]:
        """The error with its rounding, and ‖P‖ if that error is orthogonal to the estimate."""
        values = np.einsum("ij,ij->i", rows[0], rows[0])
        error = math.hypot(error, self.state.rounding)
        return error, math.hypot(float(np.linalg.norm(values)), error)

    def _signed(self, rows: Sides, bound: Bound, error: float, norm: float) -> Product:
        signs = linalg.leading_signs(rows[0])
        return self.product([side * signs for side in rows], Spread(error**2), bound, norm=norm)


def _rounding(block: WeightedBlock) -> float:
    norms = [math.sqrt(block.source.weights_or_ones() @ squares) for squares in block.squares]
    return _SINGLE_ROUNDING * norms[0] * norms[-1]


class NarrowProduct(_ProductRoute[_Formed]):
    """The product itself, truncated only at the end. It hands over to tiers if dicts widen it."""

    @classmethod
    def blank(cls, settings: LowRankSettings, widths: Sequence[int]) -> _State[_Formed]:
        return _State(_Formed(np.zeros((widths[0], widths[-1]))))

    def fold(self, block: WeightedBlock) -> Self:
        self.stream.take(len(block))
        auto = self.settings.precision == "auto"
        sides = [rows.in_double() for rows in block.sides] if auto else block.sides
        self.state.summary.product += sides[0].inner_products(sides[-1])
        self._count_rounding(block, sides)
        return self

    def combine(self, other: Self, merge: MergeContext) -> Self:
        row = merge.mean_correction
        term = row.sides[0].inner_products(row.sides[-1]) if row else 0.0
        self.state.summary.product += other.state.summary.product + term
        self.state.rounding += other.state.rounding
        return self

    def result(self) -> Product:
        rows, error = self._truncated_svd(self.settings.size)
        bound = MarkovBound(certain=error + self._certain_rounding)
        return self._signed(rows, bound, *self._error_and_norm(rows, error))

    def widen(self, move: Move) -> _ProductRoute[Any]:
        product, widths = self.state.summary.product, self.context.widths
        if self.settings.is_narrow(widths):
            self.state.summary.product = move(-1, move(0, product.T).T)
            return self
        state = WideProduct.blank(self.settings, product.shape[: len(widths)])
        state.rounding = self.state.rounding
        tiered = WideProduct(self.settings, self.context, state)
        if product.size:
            tiered.begin_with(self._truncated_svd(min(product.shape))[0])
        return tiered.widen(move)

    def resized(self, settings: LowRankSettings) -> _ProductRoute[Any]:
        """At a smaller size the same widths may count as wide, and `widen` then makes tiers."""
        self.settings = settings
        return self.widen(lambda side, array: array)

    def _truncated_svd(self, size: int) -> tuple[Sides, float]:
        """The truncated SVD of the product, once scaled, and the norm of what it leaves."""
        product = self.state.summary.product
        if scales := self.tally.scales():
            product = product / scales[0][:, None] / scales[-1]
        u, values, vt = linalg.small_svd(product)
        count = min(size, linalg.numerical_rank(values))
        roots = np.sqrt(values[:count])[:, None]
        sides = Sides([roots * u.T[:count], roots * vt[:count]][: len(self.context.widths)])
        return sides, float(np.linalg.norm(values[count:]))


class WideProduct(_ProductRoute[_Probed]):
    """Subspace iteration in merge-and-reduce tiers, with probes that measure the error."""

    @classmethod
    def blank(cls, settings: LowRankSettings, widths: Sequence[int]) -> _State[_Probed]:
        parts = Tiers.blank(widths), Probes.blank(widths[0])
        if settings.scale:
            return _State(_ScaledProbed(*parts, scaling=Scaling.blank(widths)))
        return _State(_Probed(*parts))

    def begin_with(self, rows: Sides) -> None:
        """Take the SVD of the product of all rows so far."""
        self._rescale(summary := self.state.summary)
        summary.probes.take(list(map(Rows, rows)), self.context.features[-1])
        leading = Sides(side[: self.settings.tier_rows] for side in rows)
        summary.tiers.grow(leading, self.tally.weight)

    def fold(self, block: WeightedBlock) -> Self:
        summary, sides, settings = self.state.summary, block.sides, self.settings
        key = derive("directions", self.stream.key, self.stream.take(len(block)))
        if (auto := settings.precision == "auto") and summary.needs_double:
            sides = [rows.in_double() for rows in sides]
        self._rescale(summary)
        older = summary.tiers.open(
            block.weight, settings.tier_rows, self._truncate, settings.tier_blocks
        )
        kept, omega = (
            summary.tiers.youngest(),
            summary.probes.omega(sides, self.context.features[-1]),
        )
        given = (kept, (older or kept)[-1], self.energy(block)[0], key, omega)
        rows, lost, probed = self._step(sides, *given)
        summary.needs_double = lost < 100 * _rounding(block)
        if auto and summary.needs_double and any(side.single for side in sides):
            sides = [side.in_double() for side in sides]
            rows, _, probed = self._step(sides, *given)
        summary.tiers.grow(rows, block.weight)
        summary.probes.add(probed)
        self._count_rounding(block, sides)
        return self

    def combine(self, other: Self, merge: MergeContext) -> Self:
        ours, theirs, targets = self.state.summary, other.state.summary, self.context.features[-1]
        self.state.rounding += other.state.rounding
        self._rescale(ours)
        self._rescale(theirs)
        if isinstance(ours, _ScaledProbed) and isinstance(theirs, _ScaledProbed):
            ours.scaling.slack += theirs.scaling.slack
        ours.probes.absorb(theirs.probes, ours.tiers.rows, theirs.tiers.rows, targets)
        if merge.mean_correction:
            scaled = self.scaled_rows(merge.mean_correction.sides)
            ours.probes.take(scaled, targets)
            theirs.tiers.prepend(Sides(rows.to_array() for rows in scaled))
        ours.tiers.unite(theirs.tiers)
        ours.tiers.reduce(self.settings.tier_rows, self._truncate)
        return self

    def result(self) -> Product:
        (summary, slack), targets = self._in_present_scales(), self.context.features[-1]
        rows = self._truncate(None, summary.tiers.rows, self.settings.size)
        error = summary.probes.error(rows, targets)
        bound = ProbedBound(error + slack, tuning.LOW_RANK_PROBES, self._certain_rounding)
        error, norm = self._error_and_norm(rows, error)
        # This error need not be orthogonal to the estimate, so the probes check the norm.
        return self._signed(rows, bound, error, summary.probes.norm(rows, targets, norm))

    def widen(self, move: Move) -> Self:
        summary = self.state.summary
        places = np.arange(1.0, summary.tiers.rows[-1].shape[1] + 1)
        if (move(-1, places)[: len(places)] != places).any():
            summary.probes.forget_places(summary.tiers.rows, self.context.features[-1])
        super().widen(move)
        return self

    def resized(self, settings: LowRankSettings) -> _ProductRoute[Any]:
        """Truncate each tier, or form the product if the new size makes the widths narrow.

        The probes hold the true product, so they go on measuring the error at any size.
        """
        size, summary = self.settings.size, self.state.summary
        lost = self._truncation() if settings.size > size else 0.0
        if lost > self._certain_rounding:
            raise cannot_grow(size, settings.size, "the sketch has already truncated the product")
        if settings.is_narrow(self.context.widths):
            rows, rounding = summary.tiers.rows, self.state.rounding
            if isinstance(summary, _ScaledProbed):
                rows = Sides(map(np.multiply, rows, summary.scaling.scales))
            else:  # the probes are dropped, so what they measured counts as rounding from now on
                rounding += lost
            state = _State(_Formed(rows[0].T @ rows[-1]), rounding)
            return NarrowProduct(settings, self.context, state)
        self.settings = settings
        summary.tiers.reduce(settings.tier_rows, self._truncate, spared=len(summary.tiers))
        return self

    def _truncation(self) -> float:
        """How far the sum of all the tiers is from the product, as the probes measure it."""
        summary, slack = self._in_present_scales()
        return summary.probes.error(summary.tiers.rows, self.context.features[-1]) + slack

    def _in_present_scales(self) -> tuple[_Probed, float]:
        """The summary and its slack. If it scales, it is a copy, since `decay` moves the scales."""
        if not isinstance(summary := self.state.summary, _ScaledProbed):
            return summary, 0.0
        self._rescale(summary := copy.deepcopy(summary))
        return summary, summary.scaling.slack

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return self.settings.tier_rows <= blas.MOST_BASIS_ROWS

    def check(self) -> None:
        self.state.summary.tiers.check(self.settings.tier_rows)
        self.state.summary.probes.check()

    def _rescale(self, summary: _Probed) -> None:
        """If the sketch scales, bring the tiers of this or another shard to its present scales."""
        moments, scales, context = self.tally.moments, self.tally.scales(), self.context
        if isinstance(summary, _ScaledProbed) and moments and scales:
            live = [  # the features that are not all zero, as the sketch sees the rows
                moments.varies(side, self.tally.weight) | ((mean != 0) & (not context.centered))
                for side, mean in enumerate(moments.means)
            ]
            targets = context.features[-1]
            summary.scaling.convert(summary.tiers, summary.probes, targets, scales, live)

    def _step(
        self, raw: list[Rows], kept: Sides, start: Array, energy: float, key: int, omega: Array
    ) -> tuple[Sides, float, Array]:
        """Fold a block into the ``kept`` rows of the youngest tier, by subspace iteration.

        Returns the new rows, a lower bound on the norm of what they leave out, and (AᵀBΩ)ᵀ.
        """
        sides = self.scaled_rows(raw)
        if len(sides) == 2:
            step = pairs.step(kept, sides[0], sides[1], start, self.settings.tier_rows, key, omega)
            return (
                step.pair,
                math.sqrt(sum_squares(step.values[self.settings.tier_rows :])),
                step.probed,
            )
        size, warm = self.settings.tier_rows, None if start is kept[0] else start
        new = range_finder.adaptive_step(kept[0], sides[0], energy, size, 0, key, warm).kept
        lost = sum_squares(kept[0]) + energy - sum_squares(new)
        least = float(lost) / math.sqrt(min(sides[0].width, len(sides[0]) + len(new)))
        return Sides([new]), least, sides[0].rmatmat(sides[0].matmat(omega))

    def _truncate(self, span: slice | None, rows: Sides, size: int | None = None) -> Sides:
        size = size or self.settings.tier_rows
        with serial_blas(self.wants_serial_blas()):
            if len(rows) == 2:
                return pairs.truncate(rows, size)[0]
            return Sides([range_finder.truncation_step(rows[0][:0], rows[0], size).kept])
