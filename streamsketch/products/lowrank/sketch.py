"""The best product of a given rank that one pass can find."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core import state
from streamsketch.core.folding import MergeContext
from streamsketch.core.keywords import Seeded
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.state import saved_as, weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics import blas, linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import ROUNDING, Bound, MarkovBound, ProbedBound, Spread
from streamsketch.products.base import SizedProductSketch, scale_and_precision
from streamsketch.products.lowrank import probes
from streamsketch.products.lowrank.probes import Probes
from streamsketch.products.lowrank.scaling import Scaling
from streamsketch.products.product import Product
from streamsketch.subspace import pairs, range_finder
from streamsketch.subspace.tiers import Tiers

# float32 products are off by up to this share of ‖A‖‖B‖, taken before centering.
_SINGLE_ROUNDING = 2e-7


@dataclass
class _Exact:
    product: Array = weighted(1)  # in the raw units, also if the sketch scales


@dataclass
class _Tiered:
    """``needs_double`` is True if the last block's residual was too small to measure in float32."""

    tiers: Tiers
    probes: Probes
    needs_double: bool = saved_as("smooth", default=False)


@dataclass
class _ScaledTiers(_Tiered):
    scaling: Scaling = field(kw_only=True)


@dataclass
class _State:
    """``rounding`` is what products in float32 may have added to the error."""

    route: _Exact | _Tiered
    rounding: float = weighted(1, default=0.0)


class LowRankProduct(SizedProductSketch[_State]):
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
        products are then in float64, whatever ``precision`` says.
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

    _routes_by_width = True
    _result_copies = True

    def __init__(
        self, size: int, *, scale: bool = False, precision: str = "auto", **shared: Unpack[Seeded]
    ) -> None:
        size = settings.whole("size", size)
        self._tier_rows = size + max(size // 4, 8)
        super().__init__(shared, size=size, **scale_and_precision(scale, precision))

    @property
    def _exact_rows(self) -> int:
        """The exact product is kept while it is no larger than this many rows of A and B."""
        return 4 * self._tier_rows + 64

    def _is_exact(self, widths: Sequence[int]) -> bool:
        return widths[0] * widths[-1] <= self._exact_rows * (widths[0] + widths[-1])

    def _blank(self, widths: Sequence[int]) -> _State:
        if self._is_exact(widths):
            return _State(_Exact(np.zeros((widths[0], widths[-1]))))
        return _State(self._blank_tiers(widths))

    def _blank_tiers(self, widths: Sequence[int]) -> _Tiered:
        parts = Tiers.blank(widths), Probes.blank(widths[0])
        if self._options["scale"]:
            return _ScaledTiers(*parts, scaling=Scaling.blank(widths))
        return _Tiered(*parts)

    def _rescale(self, route: _Tiered) -> None:
        """If the sketch scales, bring the tiers of this or another shard to its present scales."""
        moments, scales = self._tally.moments, self._scales()
        if isinstance(route, _ScaledTiers) and moments and scales:
            live = [
                moments.nonzero(i, self._tally.weight, self._center) for i in range(len(scales))
            ]
            route.scaling.convert(route.tiers, route.probes, self._features[-1], scales, live)

    def _take_block(self, block: Block) -> None:
        is_small = self._tier_rows <= blas.MOST_BASIS_ROWS
        with serial_blas(is_small and isinstance(self._state.route, _Tiered)):
            super()._take_block(block)

    def _fold(self, block: WeightedBlock) -> None:
        route, sides, auto = self._state.route, block.sides, self._options["precision"] == "auto"
        key = derive("directions", self._stream.key, self._stream.take(len(block)))
        norms = [math.sqrt(block.source.weights_or_ones() @ squares) for squares in block.squares]
        rounding = _SINGLE_ROUNDING * norms[0] * norms[-1]
        if auto and (isinstance(route, _Exact) or route.needs_double):
            sides = [rows.in_double() for rows in sides]
        if isinstance(route, _Exact):
            route.product += sides[0].inner_products(sides[-1])
        else:
            self._rescale(route)
            older = route.tiers.open(block.weight, self._tier_rows, self._truncate)
            kept, omega = route.tiers.youngest(), route.probes.omega(sides, self._features[-1])
            given = (kept, (older or kept)[-1], self._energy(block)[0], key, omega)
            rows, lost, probed = self._step(sides, *given)
            route.needs_double = lost < 100 * rounding
            if auto and route.needs_double and any(side.single for side in sides):
                sides = [side.in_double() for side in sides]
                rows, _, probed = self._step(sides, *given)
            route.tiers.grow(rows, block.weight)
            route.probes.add(probed)
        self._state.rounding += rounding * any(side.single and side.is_dense for side in sides)

    def _step(
        self, raw: list[Rows], kept: Sides, start: Array, energy: float, key: int, omega: Array
    ) -> tuple[Sides, float, Array]:
        """Fold a block into the ``kept`` rows of the youngest tier, by subspace iteration.

        Returns the new rows, a lower bound on the norm of what they leave out, and (AᵀBΩ)ᵀ.
        """
        sides = self._scaled_rows(raw)
        if len(sides) == 2:
            step = pairs.step(kept, sides[0], sides[1], start, self._tier_rows, key, omega)
            return step.pair, math.sqrt(sum_squares(step.values[self._tier_rows :])), step.probed
        size, warm = self._tier_rows, None if start is kept[0] else start
        new = range_finder.adaptive_step(kept[0], sides[0], energy, size, 0, key, warm).kept
        lost = sum_squares(kept[0]) + energy - sum_squares(new)
        least = float(lost) / math.sqrt(min(sides[0].width, len(sides[0]) + len(new)))
        return Sides([new]), least, sides[0].rmatmat(sides[0].matmat(omega))

    def _truncate(self, span: slice | None, rows: Sides, size: int | None = None) -> Sides:
        size = size or self._tier_rows
        with serial_blas(self._tier_rows <= blas.MOST_BASIS_ROWS):
            if len(rows) == 2:
                return pairs.truncate(rows, size)[0]
            return Sides([range_finder.truncation_step(rows[0][:0], rows[0], size).kept])

    def _combine(self, other: Self, merge: MergeContext) -> None:
        ours, theirs = self._state.route, other._state.route
        correction = merge.mean_correction.sides if merge.mean_correction else []
        self._state.rounding += other._state.rounding
        if isinstance(ours, _Exact) and isinstance(theirs, _Exact):
            term = correction[0].inner_products(correction[-1]) if correction else 0.0
            ours.product += theirs.product + term
        elif isinstance(ours, _Tiered) and isinstance(theirs, _Tiered):  # widths are equal
            self._rescale(ours)
            self._rescale(theirs)
            if isinstance(ours, _ScaledTiers) and isinstance(theirs, _ScaledTiers):
                ours.scaling.slack += theirs.scaling.slack
            targets = self._features[-1]
            ours.probes.absorb(theirs.probes, ours.tiers.rows, theirs.tiers.rows, targets)
            if correction:
                scaled = self._scaled_rows(correction)
                ours.probes.take(scaled, targets)
                theirs.tiers.prepend(Sides(rows.to_array() for rows in scaled))
            ours.tiers.unite(theirs.tiers)
            ours.tiers.reduce(self._tier_rows, self._truncate)

    def _result(self) -> Product:
        route = self._state.route
        rounding = ROUNDING * self._magnitude + self._state.rounding
        bound: Bound
        if isinstance(route, _Exact):
            rows, error = self._truncated_svd(route.product, self.size)
            bound = MarkovBound(certain=error + rounding)
        else:
            slack = 0.0
            if isinstance(route, _ScaledTiers):  # `decay` may have moved the scales
                self._rescale(route := copy.deepcopy(route))
                slack = route.scaling.slack
            rows = self._truncate(None, route.tiers.rows, self.size)
            error = route.probes.error(rows, self._features[-1])
            bound = ProbedBound(error + slack, probes.COUNT, rounding)
        signs = linalg.leading_signs(rows[0])
        values = np.einsum("ij,ij->i", rows[0], rows[0])
        error = math.hypot(error, self._state.rounding)
        norm = math.hypot(float(np.linalg.norm(values)), error)
        if isinstance(route, _Tiered):  # whose error need not be orthogonal to the estimate
            norm = route.probes.norm(rows, self._features[-1], norm)
        return self._product([side * signs for side in rows], Spread(error**2), bound, norm=norm)

    def _truncated_svd(self, product: Array, size: int) -> tuple[Sides, float]:
        """The truncated SVD of a formed product, once scaled, and the norm of what it leaves."""
        if scales := self._scales():
            product = product / scales[0][:, None] / scales[-1]
        u, values, vt = linalg.small_svd(product)
        count = min(size, linalg.numerical_rank(values))
        roots = np.sqrt(values[:count])[:, None]
        sides = Sides([roots * u.T[:count], roots * vt[:count]][: len(self._held)])
        return sides, float(np.linalg.norm(values[count:]))

    def _move_features(self, move: state.Move) -> None:
        route = self._state.route
        if isinstance(route, _Exact) and self._is_exact(self._held):
            route.product = move(-1, move(0, route.product.T).T)
            return
        if isinstance(route, _Exact):  # it has outgrown the exact route
            product, widths = route.product, route.product.shape[: len(self._held)]
            route = self._state.route = self._blank_tiers(widths)
            if product.size:
                self._rescale(route)
                rows = self._truncated_svd(product, min(product.shape))[0]
                route.probes.take(list(map(Rows, rows)), self._features[-1])
                route.tiers.grow(Sides(r[: self._tier_rows] for r in rows), self._tally.weight)
        width = route.tiers.rows[-1].shape[1]
        places = np.arange(1.0, width + 1)
        if (move(-1, places)[:width] != places).any():
            route.probes.forget_places(route.tiers.rows, self._features[-1])
        state.move_features(route, move)

    def _blocking(self) -> Blocking:
        return Amortized(self._tier_rows)

    def _floats(self, widths: Sequence[int]) -> int:
        if self._is_exact(widths):
            return 3 * widths[0] * widths[-1]
        return (4 * self._tier_rows + 2 * probes.COUNT) * sum(widths)

    def _check_restored(self) -> None:
        if isinstance(route := self._state.route, _Tiered):
            route.tiers.check(self._tier_rows)
            route.probes.check()
