"""What either route of a QB knows at the end, before a rank is chosen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsketch.errors import SketchError
from streamsketch.lowrank.cuts import sums_of_squares
from streamsketch.numerics.arrays import Array


@dataclass(frozen=True)
class Spectrum:
    """Singular ``values``, none of them zero, with their ``components``.

    ``rest`` is the energy that they leave. ``left`` holds their left vectors over the kept rows,
    and ``cuts`` the sketch of what was cut; see `streamsketch.lowrank.cuts`.
    """

    values: Array
    components: Array
    rest: float
    left: Array | None = None
    cuts: Array | None = None

    def errors(self, count: int) -> Array:
        """‖A - QB‖ for each number of components from none to ``count``."""
        squares = np.pad(self.values**2, (0, max(count - len(self.values), 0) + 1))
        errors: Array = np.sqrt(self.rest + np.cumsum(squares[::-1])[::-1])[: count + 1]
        return errors

    @cached_property
    def cuts_along(self) -> Array | None:
        return None if self.cuts is None else self.cuts @ self.components.T

    @cached_property
    def sums_of_squares(self) -> tuple[Array, Array]:
        """The data's sum of squares along each component, and the standard deviation of that."""
        if self.cuts_along is None:
            return self.values**2, np.zeros(len(self.values))
        return sums_of_squares(self.values, self.cuts_along, self.rest)

    def rank_within(self, tolerance: float, most: int) -> int:
        errors = self.errors(most)
        if not (enough := np.flatnonzero(errors[1:] <= tolerance * errors[0])).size:
            raise SketchError(
                f"tolerance {tolerance:g} is out of reach: all {most} components held "
                f"give a relative error of {errors[-1] / errors[0]:.3g}; use a larger rank"
            )
        return int(enough[0]) + 1
