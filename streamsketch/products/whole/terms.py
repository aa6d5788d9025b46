"""A product to an accuracy, from a sample of its terms.

Term i has the norm wᵢ = ‖aᵢ‖‖bᵢ‖, and W is the sum of those. Drawn in proportion to wᵢ, c terms
have the mean squared error (W² - ‖P‖²) / c. A pilot sample gives the two things that are unknown:

- ‖P‖² / W², which is the mean inner product of two terms of unit norm.
- In how many directions the terms differ. The squared error is about a mean of so many squared
  normal variates (Satterthwaite, 1946), so with one direction it needs several times as many terms.

Drineas, Kannan and Mahoney, "Fast Monte Carlo algorithms for matrices I", 2006.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from streamsketch import tuning
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import counters, derive, uniform
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import MarkovBound, inner
from streamsketch.products.whole.pair import READ, Estimate, Pair, chi_squared

_PILOT_SHARE = 0.01  # of the exact product's cost
_MOST_DRAWS = 8  # for each term of the product


@dataclass(frozen=True)
class Sampling:
    """A plan for ``count`` draws. It takes ``margin`` times as many as the mean error needs."""

    pair: Pair
    sizes: Array
    accuracy: float
    margin: float
    count: float

    @classmethod
    def planned(cls, pair: Pair, sizes: Array, accuracy: float, key: int) -> Sampling:
        """``sizes`` are the terms' norms. The count is infinite where a sample cannot do."""
        affordable = math.sqrt(_PILOT_SHARE * pair.costs().sum() / pair.widths)
        length = int(np.clip(min(affordable, len(pair) / 8), *tuning.PILOT_TERMS))
        drawn = _drawn(sizes, length, derive("pilot", key))
        cosines = _cosines(pair.a[drawn])
        products = cosines * (cosines if pair.b is pair.a else _cosines(pair.b[drawn]))
        np.fill_diagonal(products, 0.0)
        means, pairs = products.sum(axis=1) / (length - 1), length * (length - 1)
        mean, square = float(means.mean()), sum_squares(products) / pairs
        # The variance of a U-statistic, and what rare terms that the pilot missed could take away.
        noise = math.sqrt(4 * means.var() / length + 2 * max(square - mean**2, 0.0) / pairs)
        least = (mean - tuning.PILOT_DEVIATIONS * noise) * (1 - tuning.PILOT_MISSED / length)
        # With C the terms' covariance, these are tr C and tr C².
        spread, second = 1 - mean, square - 2 * float(means @ means) / length + mean**2
        freedom = max(spread**2 / max(second, 1e-9), 1.0)
        plan = cls(pair, sizes, accuracy, chi_squared(freedom, tuning.MISS_CHANCE), math.inf)
        return replace(plan, count=plan._count_for(least))

    @property
    def cost(self) -> float:
        """That of the terms that are drawn at least once, and of gathering them."""
        if self.count > _MOST_DRAWS * len(self.sizes):
            return math.inf
        chances = -np.expm1(self.sizes * (-self.count / self.sizes.sum()))
        gathering = 4 * READ * self.pair.widths * (self.pair.a.is_dense or self.pair.b.is_dense)
        return float(chances @ (self.pair.costs() + gathering))

    def run(self, budget: float, key: int) -> Estimate | None:
        """The estimate, with more terms if its own norm calls for them. None beyond the budget."""
        plan, total = self, float(self.sizes.sum())
        while plan.cost < budget:
            count = math.ceil(plan.count)
            drawn = _drawn(self.sizes, count, derive(key, count))
            places, times = np.unique(drawn, return_counts=True)
            weights = times / self.sizes[places] * (total / count)
            left, right = self.pair.terms(places, weights).multiplied()
            share = (_norm(left, right) / total) ** 2
            share = min((share * count - 1) / (count - 1), 1.0)  # less the noise that it holds
            if (needed := self._count_for(share)) <= count:
                norm, variance = total * math.sqrt(share), total**2 / count
                error, bound = variance * (1 - share), MarkovBound(variance)
                is_rounded = self.pair.hides(self.accuracy * norm / 2, total)
                return None if is_rounded else Estimate("sampled", left, right, error, bound, norm)
            budget, plan = budget - plan.cost, replace(self, count=1.5 * needed)
        return None

    def _count_for(self, share: float) -> float:
        """The draws that are needed if ‖P‖² is this share of W²."""
        if share <= 0:
            return math.inf
        usual = (1 / share - 1) / self.accuracy / self.accuracy
        return max(self.margin * usual, fewest(self.accuracy))


def fewest(accuracy: float) -> float:
    """With fewer draws, one rare term among them could be the whole error."""
    return tuning.LEAST_DRAWS / accuracy


def _drawn(sizes: Array, count: int, key: int) -> Array:
    """The places of ``count`` independent draws, in proportion to the sizes."""
    sums = np.cumsum(sizes)
    targets = np.sort(uniform(np.uint64(key), counters(count))) * sums[-1]
    return np.asarray(np.searchsorted(sums, targets))


def _cosines(rows: Rows) -> Array:
    """Those between the rows, of which none is zero."""
    if rows.is_dense:
        data = rows.data / abs(rows.data).max(axis=1, keepdims=True)
        gram = (data @ data.T).astype(np.float64)
    else:
        data = rows.data.astype(np.float64)
        gram = (data @ data.T).toarray()
        if rows.offset is not None:
            dots = data @ rows.offset
            gram += rows.offset @ rows.offset - dots - dots[:, None]
    norms = np.sqrt(gram.diagonal().clip(min=1e-300))
    return np.asarray((gram / norms / norms[:, None]).clip(-1, 1))


def _norm(left: Array, right: Array | None) -> float:
    """That of a product, summed in float64 so that it does not overflow."""
    if right is None:
        return math.sqrt(np.einsum("ij,ij->", left, left, dtype=np.float64))
    factors = left.astype(np.float64), right.astype(np.float64)
    return math.sqrt(max(inner(factors, factors), 0.0))
