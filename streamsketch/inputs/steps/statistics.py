"""Each feature's statistics over a whole stream, from which steps learn."""

from __future__ import annotations

import dataclasses
import enum
from dataclasses import dataclass

import numpy as np

from streamsketch.inputs.named import NamedMatrix
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.columns import Moments
from streamsketch.numerics.weights import Weights


class Statistic(enum.Flag):
    """What a step needs to know of each feature."""

    NONE = 0
    NONZERO = enum.auto()  # the weight of the rows in which the feature is not zero
    MOMENTS = enum.auto()  # the mean and the variance of x
    COUNTS = enum.auto()  # the mean and the variance of exp(x) - 1
    ALL = NONZERO | MOMENTS | COUNTS


@dataclass(frozen=True)
class FeatureMoments(Moments):
    """Moments over rows of these ``weights``. Gaps are filled before any step needs a variance."""

    weights: Weights
    lost_bits: Array  # see `numerics.cancellation`

    def varies(self, lost_bits: Array | float = 0.0) -> Array:
        return super().varies(np.maximum(lost_bits, self.lost_bits))

    def adding(self, weight: Array, value: Array) -> FeatureMoments:
        """The moments after each feature has also taken one value, with the given weight."""
        both = self.pooled(Moments(weight, value, np.zeros(len(weight))))
        return FeatureMoments(both.weight, both.mean, both.squares, self.weights, self.lost_bits)

    def only(self, columns: Array) -> FeatureMoments:
        parts = self.weight[columns], self.mean[columns], self.squares[columns]
        return FeatureMoments(*parts, self.weights, self.lost_bits[columns])

    def _weights(self) -> Weights:
        return self.weights


@dataclass(frozen=True)
class FeatureStatistics:
    """The statistics of the features that ``layout`` describes, over rows of total ``weight``.

    ``values`` and ``counts`` are the moments of x and of exp(x) - 1, without the missing values.
    ``grid`` is as in `Cells`. A statistic that no step has asked for is not computed.
    """

    layout: NamedMatrix
    grid: NamedMatrix
    weight: float
    nonzero: Array
    missing: Array
    values: FeatureMoments
    counts: FeatureMoments

    def filled(self, fills: Array) -> FeatureStatistics:
        """The statistics of the same rows with each feature's gaps filled by its number."""
        with np.errstate(all="ignore"):  # what overflows here has been refused, or is not used
            counts = self.counts.adding(self.missing, np.expm1(fills))
        return dataclasses.replace(
            self,
            nonzero=self.nonzero + self.missing * (fills != 0),
            missing=np.zeros(len(fills)),
            values=self.values.adding(self.missing, fills),
            counts=counts,
        )

    def times(self, factors: Array) -> FeatureStatistics:
        old = self.values
        values = dataclasses.replace(old, mean=old.mean * factors, squares=old.squares * factors**2)
        return dataclasses.replace(self, nonzero=self.nonzero * (factors != 0), values=values)

    def only(self, columns: Array) -> FeatureStatistics:
        names = tuple(map(self.layout.name, columns.tolist()))
        return dataclasses.replace(
            self,
            layout=NamedMatrix(np.empty((0, len(names))), names, self.layout.open),
            nonzero=self.nonzero[columns],
            missing=self.missing[columns],
            values=self.values.only(columns),
            counts=self.counts.only(columns),
        )
