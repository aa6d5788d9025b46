"""The exact product."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.folding import MergeContext
from streamsketch.core.keywords import Centered
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.state import Move, weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.numerics.arrays import Array
from streamsketch.products.accuracy import MarkovBound, Spread
from streamsketch.products.base import ProductSketch
from streamsketch.products.product import Product


@dataclass
class _Sum:
    product: Array = weighted(1)
    not_copied = ("product",)


class ExactProduct(ProductSketch[_Sum]):
    """The exact product, in width × width memory: the right choice for narrow data.

    Parameters
    ----------
    scale
        Divide each feature and target by its standard deviation, or by 1 if it is constant.
    precision
        ``"single"`` multiplies dense rows in float32, about twice as fast, and sums in float64.
        The reported error stays zero: it does not count rounding. ``"auto"`` is ``"double"``.

    Examples
    --------
    >>> import streamsketch as ss
    >>> scatter = ss.ExactProduct(center=True)
    >>> scatter.update([[1, 0], [3, 4]])
    >>> scatter.finalize().to_array()
    array([[2., 4.],
           [4., 8.]])
    """

    def __init__(
        self, *, scale: bool = False, precision: str = "double", **shared: Unpack[Centered]
    ) -> None:
        scale, precision = settings.flag("scale", scale), settings.precision(precision)
        super().__init__(
            shared, scale=scale, precision="double" if precision == "auto" else precision
        )

    def _blank(self, widths: Sequence[int]) -> _Sum:
        return _Sum(np.zeros((widths[0], widths[-1])))

    def _fold(self, block: WeightedBlock) -> None:
        self._add_to(block.sides[0].inner_products(block.sides[-1]))

    def _combine(self, other: Self, merge: MergeContext) -> None:
        self._add_to(other._state.product)
        if merge.mean_correction:
            self._fold(merge.mean_correction)

    def _add_to(self, term: Array) -> None:
        """The term's array becomes the sum, so that the old sum stays whole until the end."""
        term += self._state.product
        self._state.product = term

    def _result(self) -> Product:
        product = self._state.product
        if self._tally.moments:
            product /= self._tally.deviations(0, len(product))[:, None]
            product /= self._tally.deviations(-1, product.shape[1])
        return Product(product, None, Spread(), MarkovBound(), **self._labels())

    def _move_features(self, move: Move) -> None:
        self._state.product = move(-1, move(0, self._state.product.T).T)

    def _floats(self, widths: Sequence[int]) -> int:
        return 2 * widths[0] * widths[-1]  # the sum, and each batch's term

    def _blocking(self) -> Blocking:
        return AtLeast(256)
