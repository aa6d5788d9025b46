"""The exact product."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.algorithm import MergeContext, Settings
from streamsketch.core.keywords import Centered, Precision
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.state import Move, weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import Words
from streamsketch.inputs.block import Block
from streamsketch.numerics.arrays import Array
from streamsketch.products.accuracy import MarkovBound, Spread
from streamsketch.products.base import ProductAlgorithm, ProductSketch
from streamsketch.products.product import Product


@dataclass(frozen=True)
class ExactSettings(Settings):
    scale: bool = False
    precision: str = "double"


@dataclass
class _Sum:
    product: Array = weighted(1)
    not_copied = ("product",)


class ExactProduct(ProductSketch):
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
        self, *, scale: bool = False, precision: Precision = "double", **shared: Unpack[Centered]
    ) -> None:
        scale, is_single = settings.flag("scale", scale), settings.precision(precision) == "single"
        super().__init__(Summing, ExactSettings(scale, "single" if is_single else "double"), shared)


class Summing(ProductAlgorithm[ExactSettings, _Sum]):
    method = "exact"

    @classmethod
    def blank(cls, settings: ExactSettings, widths: Sequence[int]) -> _Sum:
        return _Sum(np.zeros((widths[0], widths[-1])))

    @classmethod
    def is_lossless(cls, settings: ExactSettings, widths: Sequence[int]) -> bool:
        return True

    def fold(self, block: WeightedBlock) -> Self:
        self._add_to(block.sides[0].inner_products(block.sides[-1]))
        return self

    def combine(self, other: Self, merge: MergeContext) -> Self:
        self._add_to(other.state.product)
        if merge.mean_correction:
            self.fold(merge.mean_correction)
        return self

    def _add_to(self, term: Array) -> None:
        """The term's array becomes the sum, so that the old sum stays whole until the end."""
        term += self.state.product
        self.state.product = term

    def result(self) -> Product:
        product = self.state.product
        if self.tally.moments:
            product /= self.tally.deviations(0, len(product))[:, None]
            product /= self.tally.deviations(-1, product.shape[1])
        return Product(product, None, Spread(), MarkovBound(), **self.labels())

    def widen(self, move: Move) -> Self:
        self.state.product = move(-1, move(0, self.state.product.T).T)
        return self

    @classmethod
    def floats(cls, settings: ExactSettings, widths: Sequence[int]) -> int:
        return 2 * widths[0] * widths[-1]  # the sum, and each batch's term

    @classmethod
    def memory_remedy(cls, settings: ExactSettings) -> Words:
        return "use a low-rank or a deflated product, or fewer features"

    def blocking(self, block: Block) -> Blocking:
        """Each block costs a pass over the sum, so rows wait until they take half of its room."""
        widths = self.context.seen_widths
        return AtLeast(min(max(widths[0] * widths[-1] // max(sum(widths), 1) // 2, 256), 2000))
