"""A and B side by side, scaled so that neither drowns the other in a joint factorization."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.rows import Rows


class Balanced:
    """The operator [A / ‖A‖, B / ‖B‖], where ``energy`` is ‖A‖² and ‖B‖² of the stream so far.

    With ``deviations``, each feature is first divided by its own, and ``energy`` is in those units.
    """

    def __init__(self, sides: list[Rows], energy: Array, deviations: Sides | None) -> None:
        self.sides, self._deviations = sides, deviations
        usable = len(sides) > 1 and bool(energy.all())
        self._scales = 1 / np.sqrt(energy) if usable else np.ones(len(sides))
        self._edges = np.cumsum([rows.width for rows in sides])

    def __len__(self) -> int:
        return len(self.sides[0])

    @property
    def width(self) -> int:
        return int(self._edges[-1])

    def join(self, parts: Sequence[Array]) -> Array:
        if self._deviations:
            parts = list(map(np.divide, parts, self._deviations))
        if len(parts) == 1:
            return parts[0]
        return np.hstack([part * scale for part, scale in zip(parts, self._scales, strict=True)])

    def split(self, joint: Array) -> Sides:
        parts = Sides(part / scale for part, scale in self._parts(joint))
        return Sides(map(np.multiply, parts, self._deviations)) if self._deviations else parts

    def energy(self, of_sides: Array) -> float:
        return float(of_sides * self._scales @ self._scales)

    def to_array(self) -> Array:
        return self.join([rows.to_array() for rows in self.sides])

    def matmat(self, directions: Array) -> Array:
        if self._deviations:
            directions = directions / np.concatenate(self._deviations)
        parts = zip(self.sides, self._parts(directions), strict=True)
        first, *others = (rows.matmat(part) * scale for rows, (part, scale) in parts)
        total: Array = sum(others, first)
        return total

    def rmatmat(self, weights: Array) -> Array:
        return self.join([rows.rmatmat(weights) for rows in self.sides])

    def scatter_add(self, out: Array, buckets: Array, values: Array) -> None:
        parts = Sides.zeros(len(out), [rows.width for rows in self.sides])
        for rows, part in zip(self.sides, parts, strict=True):
            rows.scatter_add(part, buckets, values)
        out += self.join(parts)

    def _parts(self, joint: Array) -> list[tuple[Array, float]]:
        return list(zip(np.split(joint, self._edges[:-1], axis=1), self._scales, strict=True))
