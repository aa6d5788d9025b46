"""Each feature's statistics over a whole stream, from which steps learn."""

from __future__ import annotations

import dataclasses
import enum
from dataclasses import dataclass

import numpy as np

from streamsketch.inputs.named import NamedMatrix
from streamsketch.numerics.arrays import Array

# A spread under this share of the mean is rounding, and its feature is constant.
_CONSTANT = 4e-16


class Statistic(enum.Flag):
    """What a step needs to know of each feature."""

    NONE = 0
    NONZERO = enum.auto()  # the weight of the rows in which it is not zero
    MOMENTS = enum.auto()  # the mean and the variance of x
    COUNTS = enum.auto()  # those of exp(x) - 1
    ALL = NONZERO | MOMENTS | COUNTS


@dataclass(frozen=True)
class Moments:
    """For each feature, a total weight, a mean, and the weighted sum of squares about it."""

    weight: Array
    mean: Array
    squares: Array

    def pooled(self, other: Moments) -> Moments:
        """The moments of both sets of values, by the update of Chan, Golub and LeVeque."""
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / np.where(weight > 0, weight, 1.0)
        squares = self.squares + other.squares + self.weight * share * gap**2
        return Moments(weight, self.mean + share * gap, squares)

    def adding(self, weight: Array, value: Array) -> Moments:
        """The moments after each feature has also taken one value, with the given weight."""
        return self.pooled(Moments(weight, value, np.zeros(len(weight))))

    def variance(self) -> Array:
        """Over W - 1, as a sketch's variances are. It is exactly zero for a constant feature."""
        degrees = np.maximum(self.weight - 1, np.minimum(self.weight, 1.0))
        varies = self.squares > self.weight * (_CONSTANT * self.mean) ** 2
        return np.where(varies, self.squares / np.where(degrees > 0, degrees, 1.0), 0.0)

    def only(self, columns: Array) -> Moments:
        return Moments(self.weight[columns], self.mean[columns], self.squares[columns])


@dataclass(frozen=True)
class Summary:
    """The statistics of the features that ``layout`` describes, over rows of total ``weight``.

    ``values`` and ``counts`` are the moments of x and of exp(x) - 1, without the missing values.
    ``grid`` is as in `Cells`. A statistic that no step has asked for holds no meaning.
    """

    layout: NamedMatrix
    grid: NamedMatrix
    weight: float
    nonzero: Array
    missing: Array
    values: Moments
    counts: Moments

    def filled(self, fills: Array) -> Summary:
        """The summary of the same rows with each feature's gaps filled by its number."""
        with np.errstate(all="ignore"):  # what overflows here has been refused, or is not used
            counts = self.counts.adding(self.missing, np.expm1(fills))
        return dataclasses.replace(
            self,
            nonzero=self.nonzero + self.missing * (fills != 0),
            missing=np.zeros(len(fills)),
            values=self.values.adding(self.missing, fills),
            counts=counts,
        )

    def times(self, factors: Array) -> Summary:
        old = self.values
        values = Moments(old.weight, old.mean * factors, old.squares * factors**2)
        return dataclasses.replace(self, nonzero=self.nonzero * (factors != 0), values=values)

    def only(self, columns: Array) -> Summary:
        names = tuple(map(self.layout.name, columns.tolist()))
        return dataclasses.replace(
            self,
            layout=NamedMatrix(np.empty((0, len(names))), names, self.layout.open),
            nonzero=self.nonzero[columns],
            missing=self.missing[columns],
            values=self.values.only(columns),
            counts=self.counts.only(columns),
        )
