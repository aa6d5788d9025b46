"""The cheapest way to a product of a given accuracy: a sample, a low rank, or the exact product."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from streamsketch.checks import limits
from streamsketch.core.algorithm import MergeContext, Settings
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.tally import SINGLE_RANGE, WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import Spread
from streamsketch.products.base import ProductAlgorithm
from streamsketch.products.product import Origin, Product
from streamsketch.products.whole import ranges, terms
from streamsketch.products.whole.pair import READ, Estimate, Pair

# A look at both matrices, for their terms' norms, may take the first share of the exact product's
# cost. It may take the second if a glance at a few terms shows that a sample is likely to do.
_LOOK_SHARE, _PROMISING_LOOK_SHARE = 0.2, 0.7
_LOOK_OVERHEAD = 2**28  # with that of a pilot sample and of the search for a low rank
_GLANCED_TERMS = 64


@dataclass(frozen=True)
class WholeSettings(Settings):
    """Without an ``accuracy``, the result is the two matrices themselves."""

    accuracy: float | None
    scale: bool = False
    precision: str = "double"


@dataclass
class _Nothing:
    pass


class Choosing(ProductAlgorithm[WholeSettings, _Nothing]):
    """It takes both matrices as one block, which it does not copy, and is never merged or saved."""

    result_spares_state = forms_rows = True
    _block: WeightedBlock

    @classmethod
    def blank(cls, settings: WholeSettings, widths: Sequence[int]) -> _Nothing:
        return _Nothing()

    def blocking(self, block: Block) -> Blocking:
        return AtLeast(1)

    def fold(self, block: WeightedBlock) -> Self:
        self._block = block
        return self

    def combine(self, other: Any, merge: MergeContext) -> Self:
        raise NotImplementedError

    def result(self) -> Product:
        self.require_magnitude()
        pair = Pair.of(self._block.sides, scales := self.tally.scales())
        if (accuracy := self.settings.accuracy) is None:
            found = Estimate("exact", *pair.factors())
        else:
            sizes = self._block.sizes() if scales is None else pair.sizes()
            found = _cheapest(pair, sizes, accuracy, self.stream.key)
        origin = Origin(False, self.context.centered, scales is not None)
        return _product(found, **self.labels() | {"origin": origin})


def unexamined(A: Array, B: Array, accuracy: float) -> Product | None:
    """The exact product of two float arrays, if it is too cheap to repay a look at them.

    None also if it shows that their values need that look, to be refused or multiplied in float64.
    """
    if not (A.size and B.size) or A.shape[1] != len(B) or A.dtype != B.dtype:
        return None
    a = Rows(A.T, single=A.dtype == np.float32)
    pair = Pair(a, a if is_transpose(A, B) else Rows(B, single=a.single))
    cost = len(B) * pair.entries * len(pair.sides) / 2 + pair.writing_cost
    look = READ * sum(side.data.size for side in pair.sides) / cost
    if look + _LOOK_OVERHEAD / cost <= _LOOK_SHARE or not pair.fits_memory:
        return None
    step = -(-len(B) // _GLANCED_TERMS)
    with np.errstate(all="ignore"):
        first, second = (side[::step].astype(np.float64) for side in (A.T, B))
        grams = first @ first.T, second @ second.T
        products = grams[0] * grams[1]  # those of the terms with one another
        total = float(np.sqrt(products.diagonal()).sum())
        agreement = (products.sum() - products.trace()) / (total * total - products.trace())
    least, most = SINGLE_RANGE if a.single else (limits.MIN_SQUARE, limits.MAX_SQUARE)
    if not all(least < gram.diagonal().max() < most for gram in grams):
        return None
    is_promising = 8 * terms.fewest(accuracy) < len(B) and agreement * accuracy**2 * len(B) > 16
    if is_promising and look + _LOOK_OVERHEAD / 4 / cost <= _PROMISING_LOOK_SHARE:
        return None
    if (found := pair.exact(accuracy, step * total)) is None:
        return None
    means = [np.zeros(len(A)), np.zeros(B.shape[1])]
    return _product(found, count=len(B), features=None, targets=None, means=means, origin=Origin())


def is_transpose(A: Any, B: Any) -> bool:
    """Whether A is a view of Bᵀ, so that half of the product gives the other half."""
    if not (type(A) is type(B) is np.ndarray and A.ndim == 2):
        return False
    keys = ("data", "shape", "typestr")
    ours, theirs = A.T.__array_interface__, B.__array_interface__
    return A.T.strides == B.strides and all(ours[key] == theirs[key] for key in keys)


def _cheapest(pair: Pair, sizes: Array, accuracy: float, key: int) -> Estimate:
    total, exact, found = float(sizes.sum()), float(pair.costs().sum()), None
    if total:
        if not pair.fits_memory:
            exact = math.inf
        plan = None
        if 2 * terms.fewest(accuracy) < len(pair):
            plan = terms.Sampling.planned(pair, sizes, accuracy, key)
        budget = min(exact, plan.cost) if plan else exact
        found = ranges.low_rank(pair, accuracy, total, budget, derive("range", key))
        if found is None and plan:
            found = plan.run(0.8 * exact, derive("terms", key))
    found = found or pair.exact(accuracy, total)
    return found or cast(Estimate, pair.in_double().exact(accuracy, total))


def _product(found: Estimate, **labels: Any) -> Product:
    spread, labels["method"] = Spread(found.squared_error), found.method
    return Product(found.left, found.right, spread, found.bound, norm=found.norm, **labels)
