"""What a sketch is told when it takes in another."""

from __future__ import annotations

from dataclasses import dataclass

from streamsketch.core.tally import WeightedBlock
from streamsketch.numerics.arrays import Array


@dataclass(frozen=True)
class Meeting:
    """What a merge provides.

    ``key`` is fresh randomness. ``correlated`` tells that the two sides may have drawn the same
    numbers, and ``reordered`` that the other's features had to move. ``energy`` is this side's,
    as it was before. ``bridge`` is the row that makes up for different means, when centering.
    """

    key: int
    correlated: bool
    reordered: bool
    energy: Array
    bridge: WeightedBlock | None
