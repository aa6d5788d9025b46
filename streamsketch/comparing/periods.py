"""A period's mean and covariance, as far as its QB sketch knows them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.lowrank.routes.base import Route
from streamsketch.lowrank.routes.exact import ShortStream
from streamsketch.lowrank.routes.tiered import Tiered
from streamsketch.numerics.arrays import Array, place, sum_squares
from streamsketch.numerics.gram import gram
from streamsketch.numerics.rows import Rows


@dataclass(frozen=True)
class Period:
    """Observations whose covariance is ``unit`` (``matrix`` + Σ RᵀR + ``floor`` I).

    R runs over the ``parts``. ``variance`` is the sum of the features' variances. Both divide by
    the total ``weight``. ``count`` is how many rows of equal weight would be as noisy.
    """

    weight: float
    count: float
    mean: Array
    variance: float
    matrix: Array | None = None
    parts: tuple[Rows, ...] = ()
    floor: float = 0.0
    unit: float = 1.0

    def covariance(self) -> Array:
        """The covariance, as a new square array."""
        width = len(self.mean)
        total = np.zeros((width, width)) if self.matrix is None else self.matrix.copy()
        for rows in filter(len, self.parts):
            total += gram(rows)
        total[np.diag_indices(width)] += self.floor
        return np.multiply(total, self.unit, out=total)

    def variances(self, directions: Array) -> Array:
        """The variance along each of these unit rows."""
        squares = self.floor * np.vecdot(directions, directions)
        for rows in filter(len, self.parts):
            squares += np.square(rows.matmat(directions)).sum(axis=1)
        if self.matrix is not None:
            squares += np.vecdot(directions @ self.matrix, directions).clip(min=0)
        return np.asarray(self.unit * squares)

    def placed(self, positions: Array, width: int) -> Period:
        """With feature j at ``positions[j]`` of ``width``. It must have no ``matrix``."""
        parts = tuple(
            Rows(
                place(rows.data, positions, width),
                rows.scale,
                None if rows.offset is None else place(rows.offset, positions, width),
            )
            for rows in self.parts
        )
        return replace(self, mean=place(self.mean, positions, width), parts=parts)

    def within(self, basis: Array, origin: Array) -> Period:
        """In the coordinates of orthonormal rows. It must have no ``matrix``."""
        parts = tuple(Rows(rows.matmat(basis).T) for rows in filter(len, self.parts))
        return replace(self, mean=basis @ (self.mean - origin), parts=parts)


def whole(route: Route[Any], as_rows: bool = False) -> Period:
    """All that a finished route holds. With ``as_rows``, the period gets no ``matrix``.

    In tiers, the residual sketch stands for what was truncated. That gives the variance along any
    one direction without bias, but is too noisy to search for directions in.
    """
    period, summary = _totals(route), route.state.summary
    if isinstance(route, ShortStream):
        return replace(period, parts=(route._rows.in_double(),))
    if isinstance(route, Tiered):
        return replace(period, parts=(Rows(summary.rows), Rows(route.samples_of_residual())))
    if as_rows or not len(summary.matrix):
        return replace(period, parts=(Rows(route.as_rows()),))
    return replace(period, matrix=summary.matrix, parts=(Rows(summary.rows),))


def leading(route: Route[Any], count: int) -> Period:
    """The ``count`` leading components, with every other direction as strong as the last of them.

    Unlike an even spread of what was truncated, this hardly changes when two components of like
    variance swap places at the cut. No direction gets more than all that was truncated.
    """
    spectrum = route.spectrum(count)
    squares = spectrum.sums_of_squares[0][:count]
    truncated = float(spectrum.errors(count)[-1] ** 2)
    floor = float(squares.min(initial=truncated))
    rows = np.sqrt(squares - floor)[:, None] * spectrum.components(count)
    return replace(_totals(route), parts=(Rows(rows),), floor=floor)


def _totals(route: Route[Any]) -> Period:
    """A period with no covariance yet. Its ``unit`` scales a sample to the exact total variance."""
    totals, count = route.context.totals, float(route.tally.count)
    variance, unit = float(totals.energy[0]) / totals.weight, 1 / totals.weight
    if route.context.exact and (sampler := route.context.sampler):
        unit = variance / (route.energy() or 1.0)
        # Kish's effective size, where the first block is kept whole and the rest is thinned evenly.
        first = min(route.settings.block_rows, sampler.counts.kept - 1)
        count = count**2 / (first + (count - first) ** 2 / (sampler.counts.kept - first))
    if totals.knows_typical and 0 < totals.typical_weight < 1:  # as after a decay: W² / Σw² rows
        count *= totals.weight / totals.typical_weight / route.tally.count
    return Period(totals.weight, count, totals.mean(0, route.width), variance, unit=unit)


def pooled_mean(periods: Sequence[Period]) -> tuple[Array, Array]:
    """Each period's share of the weight, and the mean of them all."""
    weights, first = np.array([period.weight for period in periods]), periods[0].mean
    shares = weights / weights.sum()
    return shares, first + shares @ np.array([period.mean - first for period in periods])


def pooled(periods: Sequence[Period]) -> Period:
    """The rows of all these periods as one. A period of negative weight is taken out."""
    shares, mean = pooled_mean(periods)
    gaps = np.array([period.mean - mean for period in periods])
    matrix, variance, noise = (gaps.T * shares) @ gaps, 0.0, 0.0
    for share, gap, period in zip(shares.tolist(), gaps, periods, strict=True):
        matrix += replace(period, unit=share * period.unit).covariance()
        variance += share * (period.variance + sum_squares(gap))
        noise += share * abs(share) / period.count
    return Period(sum(period.weight for period in periods), 1 / noise, mean, variance, matrix)


def without(total: Period, periods: Sequence[Period], index: int) -> Period:
    """All the ``periods`` but one, given their ``total``."""
    one = periods[index]
    share = one.weight / total.weight
    energy = share * (one.variance + sum_squares(one.mean - total.mean))
    if share > 0.5 or energy > total.variance / 4 or share**2 / one.count > 0.5 / total.count:
        return pooled([*periods[:index], *periods[index + 1 :]])  # subtracting would lose digits
    return pooled([total, replace(one, weight=-one.weight)])
