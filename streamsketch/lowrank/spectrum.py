"""What either route of a QB knows at the end, before a rank is chosen."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsketch.errors import SketchError
from streamsketch.lowrank.blur import Blur
from streamsketch.numerics import blas
from streamsketch.numerics.arrays import Array


@dataclass(frozen=True)
class Spectrum:
    """Singular ``values``, none of them zero, with their components.

    Those are ``rows``, or ``weights @ rows``, which is formed only as far as it is asked for.
    """

    values: Array
    rows: Array
    rest: float  # the sum of squares that they leave
    left: Array | None = None  # their left singular vectors, over the kept rows
    weights: Array | None = None
    # For the sketch Z of `tiered.residual`, if anything was truncated: Z times each component, ZZᵀ.
    residual_along: Array | None = None
    residual_gram: Array | None = None
    blur: Blur | None = None  # if they come from a summed AᵀA

    def components(self, count: int | None = None) -> Array:
        """The leading ones, or all, as a new array that is stored by rows."""
        if self.weights is None:
            return self.rows[:count].copy()
        return blas.matmul(self.weights[:count], self.rows)

    def errors(self, count: int) -> Array:
        """‖A - QB‖ for each number of components from none to ``count``."""
        values = np.concatenate([self.values, np.zeros(max(count - len(self.values), 0))])
        return tail_norms(values, self.rest)[: count + 1]

    @cached_property
    def sums_of_squares(self) -> tuple[Array, Array]:
        """The data's sum of squares along each component, s² + ‖Zv‖², and its standard error."""
        if (along := self.residual_along) is None:
            return self.values**2, np.zeros(len(self.values))
        lost = np.einsum("ij,ij->j", along, along)
        # It cannot exceed the rest, but that is a difference, known only up to its rounding.
        if lost.sum() > (most := self.rest + 1e-14 * float(self.values @ self.values)):
            lost *= most / lost.sum()
        fitted = _isotonic(self.values**2 + lost)
        # Pooling can also hide that two components are truly out of order.
        moved = fitted - self.values**2 - lost
        noise = math.sqrt(2 / len(along)) * (lost + moved.clip(min=0))
        return fitted, np.maximum(noise, abs(moved) / 2)


def tail_norms(values: Array, rest: float) -> Array:
    """The error of keeping none of these singular values, then one, and so on up to all."""
    return np.asarray(np.sqrt(rest + np.cumsum(np.append(values**2, 0.0)[::-1])[::-1]))


def rank_within(errors: Array, tolerance: float) -> int:
    """The fewest components within the tolerance, given the error of each number from none up."""
    if not (enough := np.flatnonzero(errors[1:] <= tolerance * errors[0])).size:
        raise SketchError(
            f"tolerance {tolerance:g} is out of reach: all {len(errors) - 1} components held "
            f"give a relative error of {errors[-1] / errors[0]:.3g}",
            "use a larger rank",
        )
    return int(enough[0]) + 1


def _isotonic(values: Array) -> Array:
    """Decreasing isotonic regression, by pooling adjacent violators. SciPy's is slow to import."""
    pools: list[tuple[float, int]] = []
    for value in values.tolist():
        total, count = value, 1
        while pools and pools[-1][0] / pools[-1][1] < total / count:
            before, length = pools.pop()
            total, count = total + before, count + length
        pools.append((total, count))
    return np.array([total / count for total, count in pools for _ in range(count)])
