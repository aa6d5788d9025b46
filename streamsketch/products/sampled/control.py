"""A control total: one number of the product that is known exactly, to check a sample against.

A sample judges its error by how much its terms differ. If nearly all terms agree it can miss the
few that do not, and then looks exact. So uᵀPv is summed over all rows, where u and v are the
directions of the first term. The sample's estimate of uᵀPv differs from it only by error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch import tuning
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.kernels.deviations import PROBES, deviation_sums
from streamsketch.kernels.sums import squares_and_dots
from streamsketch.numerics.arrays import Array, Matrix, Sides, is_dense
from streamsketch.numerics.columns import SummingSweep
from streamsketch.numerics.rows import row_dots, row_squares


@dataclass
class Control:
    """``directions`` holds u and v, from the first nonzero term on. ``total`` is uᵀPv.

    Observations before ``start`` came in an older release, and keep the error that it gave them.
    """

    directions: Sides = weighted(0)
    total: Array = weighted(1)
    start: int = 0

    @classmethod
    def blank(cls, widths: Sequence[int]) -> Control:
        return cls(Sides.zeros(0, widths), np.zeros(1))

    @property
    def started(self) -> bool:
        return len(self.directions[0]) > 0

    def begin(self, rows: Sequence[Array], held: Sides, factors: Array) -> None:
        """Take u and v from ``rows``. Earlier rows enter the total by their sample's estimate."""
        self.directions = Sides(_unit(row) for row in rows)
        if factors.any():
            self.total = self.total + factors @ self.terms(held)

    def take(self, block: WeightedBlock) -> None:
        dots = []
        for rows, (direction,) in zip(block.sides, self.directions, strict=True):
            found = dots_of(block, rows.data, direction)
            found = found if rows.offset is None else found - rows.offset @ direction
            dots.append(found if rows.scale is None else found * rows.scale)
        self.total = self.total + (dots[0] * dots[-1]).sum()

    def absorb(self, other: Control, held: Sides, factors: Array) -> None:
        """Add the other's sample, and as much of its known error as lies along our directions."""
        self.total = self.total + factors @ self.terms(held)
        if other.started:
            error = other.total - factors @ other.terms(held)
            self.total += error * self.terms(other.directions)

    def terms(self, sides: Sequence[Array]) -> Array:
        """(aᵢ·u)(bᵢ·v) for each row."""
        dots = [row_dots(rows, u) for rows, (u,) in zip(sides, self.directions, strict=True)]
        return np.asarray(dots[0] * dots[-1])

    def missed(self, terms: Array, fpc: Array) -> float:
        """The squared error in uᵀPv, beyond what the variance of the sample's `terms` explains.

        ``fpc`` is each term's finite population correction, 1 - its chance of being sampled.
        """
        if not fpc.any():
            return 0.0
        variance = fpc @ (terms - fpc @ terms / fpc.sum()) ** 2
        return max(
            float((terms.sum() - self.total[0]) ** 2 - tuning.CONTROL_VARIANCES * variance), 0.0
        )


class ControlSweep(SummingSweep):
    """Replaces `row_squares` while a batch is validated, and finds Au and Bv in the same sweep.

    Given the ``means`` so far, it also finds the rows' products with those, and sums the columns.
    """

    def __init__(self, control: Control, means: Sequence[Array] = ()) -> None:
        super().__init__()
        self._expected = list(control.directions) if control.started else []
        self._means = list(means)
        self._found: list[tuple[Matrix, Array, Array]] = []

    def __call__(self, matrix: Matrix) -> Array:
        expected = self._expected.pop(0) if self._expected else None
        mean = self._means.pop(0) if self._means else None
        if not (is_dense(matrix) and matrix.size):
            return row_squares(matrix)
        if expected is None or expected.shape[1] != matrix.shape[1]:
            with np.errstate(all="ignore"):  # the row has not been checked yet
                expected = _unit(matrix[:1].astype(np.float64))
        if mean is None or len(mean) != matrix.shape[1]:
            squares, dots = squares_and_dots(matrix, expected[0])
        else:
            vectors = np.zeros((2 + PROBES, len(mean)))
            vectors[1], vectors[2], vectors[3] = 1.0, expected[0], mean
            with np.errstate(all="ignore"):
                (squares, dots, *more), sums = deviation_sums(matrix, np.ones(len(matrix)), vectors)
            self._found.append((matrix, mean, more[0]))
            self._sums.append((matrix, sums[0]))
        self._found.append((matrix, expected[0], dots))
        return squares

    def found(self, data: Matrix, direction: Array) -> Array | None:
        for matrix, expected, dots in self._found:
            if matrix is data and np.array_equal(expected, direction):
                return dots
        return None


def dots_of(block: WeightedBlock, data: Matrix, direction: Array) -> Array:
    """``data @ direction`` for a side of the block, from its sweep if that found it."""
    sweep = block.source.sweep
    found = sweep.found(data, direction) if isinstance(sweep, ControlSweep) else None
    return row_dots(data, direction) if found is None else found


def _unit(row: Array) -> Array:
    row = row / (abs(row).max() or 1.0)
    return np.asarray(row / (np.linalg.norm(row) or 1.0))
