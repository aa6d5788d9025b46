"""One number of the product that a sample knows exactly, and can check itself against.

A sample judges its error by how much its terms differ. If nearly all terms agree it can miss the
few that do not, and then looks exact. So uᵀPv is summed over all rows, where u and v are the
directions of the first term. What the sample's own uᵀPv lacks of that is certainly error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.numerics import dense
from streamsketch.numerics.arrays import Array, Matrix, Sides, is_dense
from streamsketch.numerics.rows import row_squares

_EXPECTED = 4  # a squared gap of this many variances is no news


@dataclass
class Gauge:
    """``directions`` has no row until the first term comes. ``total`` is the one number.

    Observations before ``start`` came in an older release, and keep the error that it gave them.
    """

    directions: Sides = weighted(0)
    total: Array = weighted(1)
    start: int = 0

    @classmethod
    def blank(cls, widths: Sequence[int]) -> Gauge:
        return cls(Sides.zeros(0, widths), np.zeros(1))

    @property
    def aimed(self) -> bool:
        return len(self.directions[0]) > 0

    def aim(self, rows: Sequence[Array], held: Sides, factors: Array) -> None:
        """Take the directions of ``rows``. What came before is known only by its sample."""
        self.directions = Sides(_unit(row) for row in rows)
        if factors.any():
            self.total = self.total + factors @ self.terms(held)

    def take(self, block: WeightedBlock) -> None:
        sweep, dots = block.source.sweep, []
        for rows, (direction,) in zip(block.sides, self.directions, strict=True):
            found = sweep.found(rows.data, direction) if isinstance(sweep, GaugingSweep) else None
            found = _dots(rows.data, direction) if found is None else found
            found = found if rows.offset is None else found - rows.offset @ direction
            dots.append(found if rows.scale is None else found * rows.scale)
        self.total = self.total + (dots[0] * dots[-1]).sum()

    def absorb(self, other: Gauge, held: Sides, factors: Array) -> None:
        """Add the other's sample, and as much of its known error as lies along our directions."""
        self.total = self.total + factors @ self.terms(held)
        if other.aimed:
            lack = other.total - factors @ other.terms(held)
            self.total += lack * self.terms(other.directions)

    def terms(self, sides: Sequence[Array]) -> Array:
        """(aᵢ·u)(bᵢ·v) for each row."""
        dots = [_dots(rows, u) for rows, (u,) in zip(sides, self.directions, strict=True)]
        terms: Array = dots[0] * dots[-1]
        return terms

    def missed(self, terms: Array, doubts: Array) -> float:
        """The squared error that a sample with these `terms` has, and does not show."""
        if not doubts.any():
            return 0.0
        variance = doubts @ (terms - doubts @ terms / doubts.sum()) ** 2
        return max(float((terms.sum() - self.total[0]) ** 2 - _EXPECTED * variance), 0.0)


class GaugingSweep:
    """Stands in for `row_squares` as a batch is validated, and spares the gauge a second sweep."""

    def __init__(self, gauge: Gauge) -> None:
        self._foreseen = list(gauge.directions) if gauge.aimed else []
        self._found: list[tuple[Matrix, Array, Array]] = []

    def __call__(self, matrix: Matrix) -> Array:
        foreseen = self._foreseen.pop(0) if self._foreseen else None
        if not (is_dense(matrix) and matrix.size):
            return row_squares(matrix)
        if foreseen is None or foreseen.shape[1] != matrix.shape[1]:
            with np.errstate(all="ignore"):  # the row has not been checked yet
                foreseen = _unit(matrix[:1].astype(np.float64))
        squares, dots = dense.squares_and_dots(matrix, foreseen[0])
        self._found.append((matrix, foreseen[0], dots))
        return squares

    def found(self, data: Matrix, direction: Array) -> Array | None:
        for matrix, foreseen, dots in self._found:
            if matrix is data and np.array_equal(foreseen, direction):
                return dots
        return None


def _unit(row: Array) -> Array:
    row = row / (abs(row).max() or 1.0)
    unit: Array = row / (np.linalg.norm(row) or 1.0)
    return unit


def _dots(data: Matrix, direction: Array) -> Array:
    if is_dense(data):
        return dense.squares_and_dots(data, direction)[1]
    dots: Array = data @ direction
    return dots
