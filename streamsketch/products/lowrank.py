"""The best product of a given rank that one pass can find."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core import state
from streamsketch.core.keywords import Seeded
from streamsketch.core.meeting import Meeting
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.core.tiers import Tiers
from streamsketch.numerics import linalg, pairs, steps
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.products import probes
from streamsketch.products.accuracy import ROUNDING, Bound, MarkovBound, ProbedBound, Spread
from streamsketch.products.base import ProductSketch
from streamsketch.products.probes import Probes
from streamsketch.products.product import Product

# float32 products are off by up to this share of ‖A‖‖B‖, taken before centering.
_SINGLE_ROUNDING = 2e-7


@dataclass
class _Whole:
    product: Array = weighted(1)


@dataclass
class _Factored:
    """``smooth`` tells that the last block lost too little for products in float32."""

    tiers: Tiers
    probes: Probes
    smooth: bool = False


@dataclass
class _State:
    """``rounding`` is what products in float32 may have added to the error."""

    route: _Whole | _Factored
    rounding: float = weighted(1, default=0.0)


class LowRankProduct(ProductSketch[_State]):
    """The product with the least error for its size. It is biased toward zero.

    The result is an SVD: the columns of ``left`` and the rows of ``right`` are orthogonal, largest
    first, and each has the square root of its singular value as its length. So they are the
    leading directions of a cross-covariance. Narrow data is summed exactly and cut at the end.
    Wide data gathers in tiers, as in `QB`, and its error is measured on fixed probes.

    Parameters
    ----------
    size
        The rank of the result. The sketch holds a few times as many rows.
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

    def __init__(self, size: int, *, precision: str = "auto", **shared: Unpack[Seeded]) -> None:
        size = settings.whole("size", size)
        self._tier_rows = size + max(size // 4, 8)
        super().__init__(shared, size=size, precision=settings.precision(precision))

    @property
    def size(self) -> int:
        return int(self._options["size"])

    @property
    def _exact_rows(self) -> int:
        """The exact product is kept while it is no larger than this many rows of A and B."""
        return 4 * self._tier_rows + 64

    def _is_exact(self, widths: Sequence[int]) -> bool:
        return widths[0] * widths[-1] <= self._exact_rows * (widths[0] + widths[-1])

    def _blank(self, widths: Sequence[int]) -> _State:
        if self._is_exact(widths):
            return _State(_Whole(np.zeros((widths[0], widths[-1]))))
        return _State(_Factored(Tiers.blank(widths), Probes.blank(widths[0])))

    def _fold(self, block: WeightedBlock) -> None:
        route, sides, auto = self._state.route, block.sides, self._options["precision"] == "auto"
        key = derive("directions", self._stream.key, self._stream.take(len(block)))
        norms = [math.sqrt(block.source.weights_or_ones() @ squares) for squares in block.squares]
        rounding = _SINGLE_ROUNDING * norms[0] * norms[-1]
        if auto and (isinstance(route, _Whole) or route.smooth):
            sides = [rows.in_double() for rows in sides]
        if isinstance(route, _Whole):
            route.product += sides[0].cross(sides[-1])
        else:
            guide = route.tiers.open(block.weight, self._tier_rows, self._cut)
            kept, omega = route.tiers.youngest(), route.probes.omega(sides, self._features[-1])
            given = (kept, (guide or kept)[-1], block.energy[0], key, omega)
            rows, lost, probed = self._step(sides, *given)
            route.smooth = lost < 100 * rounding
            if auto and route.smooth and any(side.single for side in sides):
                sides = [side.in_double() for side in sides]
                rows, _, probed = self._step(sides, *given)
            route.tiers.grow(rows, block.weight)
            route.probes.add(probed)
        self._state.rounding += rounding * any(side.single and side.is_dense for side in sides)

    def _step(
        self, sides: list[Rows], kept: Sides, guide: Array, energy: float, key: int, omega: Array
    ) -> tuple[Sides, float, Array]:
        """The youngest tier with a block in it, a floor under the norm of what that lost, and the
        block's product applied to ``omega``.
        """
        if len(sides) == 2:
            step = pairs.step(kept, sides[0], sides[1], guide, self._tier_rows, key, omega)
            return step.pair, math.sqrt(sum_squares(step.values[self._tier_rows :])), step.probed
        start = None if guide is kept[0] else guide
        new = steps.adaptive_step(kept[0], sides[0], energy, self._tier_rows, 0, key, start).kept
        lost = sum_squares(kept[0]) + energy - sum_squares(new)
        floor = float(lost) / math.sqrt(min(sides[0].width, len(sides[0]) + len(new)))
        return Sides([new]), floor, sides[0].mix(sides[0].dots(omega))

    def _cut(self, span: slice | None, rows: Sides, size: int | None = None) -> Sides:
        if len(rows) == 2:
            return pairs.cut(rows, size or self._tier_rows)[0]
        return Sides([steps.exact_step(rows[0][:0], rows[0], size or self._tier_rows).kept])

    def _combine(self, other: Self, meeting: Meeting) -> None:
        ours, theirs = self._state.route, other._state.route
        bridge = meeting.bridge.sides if meeting.bridge else []
        self._state.rounding += other._state.rounding
        if isinstance(ours, _Whole) and isinstance(theirs, _Whole):
            ours.product += theirs.product + (bridge[0].cross(bridge[-1]) if bridge else 0.0)
        elif isinstance(ours, _Factored) and isinstance(theirs, _Factored):  # widths are equal
            ours.probes.absorb(
                theirs.probes, ours.tiers.rows, theirs.tiers.rows, self._features[-1]
            )
            if bridge:
                ours.probes.take(bridge, self._features[-1])
                theirs.tiers.prepend(Sides(rows.to_array() for rows in bridge))
            ours.tiers.unite(theirs.tiers)
            ours.tiers.settle(self._tier_rows, self._cut)

    def _result(self) -> Product:
        route = self._state.route
        rounding = ROUNDING * self._magnitude + self._state.rounding
        bound: Bound
        if isinstance(route, _Whole):
            rows, error = self._truncated(route.product, self.size)
            bound = MarkovBound(certain=error + rounding)
        else:
            rows = self._cut(None, route.tiers.rows, self.size)
            error = route.probes.error(rows, self._features[-1])
            bound = ProbedBound(error, probes.COUNT, rounding)
        signs = linalg.leading_signs(rows[0])
        values = np.einsum("ij,ij->i", rows[0], rows[0])
        error = math.hypot(error, self._state.rounding)
        norm = math.hypot(float(np.linalg.norm(values)), error)
        return self._product([side * signs for side in rows], Spread(error**2), bound, norm=norm)

    def _truncated(self, product: Array, size: int) -> tuple[Sides, float]:
        """The best rows for a formed product, and the norm of what they leave."""
        u, values, vt = linalg.small_svd(product)
        count = min(size, linalg.numerical_rank(values))
        roots = np.sqrt(values[:count])[:, None]
        sides = Sides([roots * u.T[:count], roots * vt[:count]][: len(self._held)])
        return sides, float(np.linalg.norm(values[count:]))

    def _move_features(self, move: state.Move) -> None:
        route = self._state.route
        if isinstance(route, _Whole) and self._is_exact(self._held):
            route.product = move(-1, move(0, route.product.T).T)
            return
        if isinstance(route, _Whole):  # it has outgrown the exact route
            product, widths = route.product, route.product.shape[: len(self._held)]
            route = self._state.route = _Factored(Tiers.blank(widths), Probes.blank(widths[0]))
            if product.size:
                rows = self._truncated(product, min(product.shape))[0]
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
        if isinstance(route := self._state.route, _Factored):
            route.tiers.check(self._tier_rows)
            route.probes.check()
