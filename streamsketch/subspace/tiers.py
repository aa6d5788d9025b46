"""Merge-and-reduce (Bentley and Saxe, 1980) over low-rank summaries of parts of a stream.

A single running summary loses what comes late: after a long stream, even its shortest row
outweighs anything in one block, so a new direction is truncated every time. Here new rows gather in
a young summary, a *tier*, and tiers of like weight merge as a binary counter carries. A direction
then has to compete only with about as many rows as it has had to grow in.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch import tuning
from streamsketch.core.state import weighted
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.linalg import stacked
from streamsketch.storage.trees import require

# Gets the place of some rows among all, and those rows. Returns as many as a tier may hold.
Truncate = Callable[[slice, Sides], Sides]


@dataclass
class Tiers:
    """``rows`` stacks all the tiers, oldest first. Each has its length and its total weight."""

    rows: Sides
    lengths: Array
    weights: Array = weighted(1)
    not_copied = ("rows",)

    @classmethod
    def blank(cls, widths: Sequence[int]) -> Tiers:
        return cls(Sides.zeros(0, widths), np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def of(cls, rows: Sides, weight: float) -> Tiers:
        return cls(rows, np.array([len(rows[0])], np.int64), np.array([weight], np.float64))

    def __len__(self) -> int:
        return len(self.lengths)

    def youngest(self) -> Sides:
        return self._part(self._span(max(len(self) - 1, 0), len(self)))

    def open(self, weight: float, size: int, truncate: Truncate, blocks: float) -> Sides | None:
        """Make the youngest tier one that weighs less than so many ``blocks`` of this weight.

        If that is a new and empty one, return the rows of the tier before it, as a warm start.
        """
        if len(self) and (self.weights[-1] < blocks * weight or not weight):
            return None
        previous = self.youngest()
        self.reduce(size, truncate, tuning.MOST_TIERS - 1)
        self.lengths, self.weights = np.append(self.lengths, 0), np.append(self.weights, 0.0)
        return previous

    def grow(self, rows: Sides, weight: float) -> None:
        """Replace the youngest tier by ``rows``, which stand for ``weight`` more."""
        first = max(len(self) - 1, 0)
        self._replace(first, len(self), rows, self.weights[first:].sum() + weight)

    def prepend(self, rows: Sides) -> None:
        """Add rows of no weight to the oldest tier, which `reduce` then truncates to size."""
        self.rows = Sides(map(np.concatenate, zip(rows, self.rows, strict=True)))
        if not len(self):
            self.lengths, self.weights = np.zeros(1, np.int64), np.zeros(1)
        self.lengths[0] += len(rows[0])

    def unite(self, other: Tiers) -> Array:
        """Take in the other's tiers, heaviest first. Returns the new order of both sides' rows."""
        lengths = np.concatenate([self.lengths, other.lengths])
        weights = np.concatenate([self.weights, other.weights])
        ranking = np.argsort(-weights, kind="stable")
        places = np.split(np.arange(lengths.sum()), lengths.cumsum()[:-1])
        order = np.concatenate([np.zeros(0, np.intp), *(places[tier] for tier in ranking)])
        sides = zip(self.rows, other.rows, strict=True)
        self.rows = Sides(np.concatenate(pair)[order] for pair in sides)
        self.lengths, self.weights = lengths[ranking], weights[ranking]
        return order

    def reduce(
        self, size: int, truncate: Truncate, most: int = tuning.MOST_TIERS, spared: int = 1
    ) -> None:
        """Merge neighbours of like weight, then the nearest until ``most`` are left.

        Up to ``spared`` tiers stay apart even if they are alike.
        """
        while len(self) > spared:
            with np.errstate(all="ignore"):
                ratios = np.nan_to_num(self.weights[:-1] / self.weights[1:], nan=1.0)
            alike = np.flatnonzero(ratios < tuning.TIERS_ALIKE)
            if not len(alike) and len(self) <= most:
                break
            first = int(alike[-1] if len(alike) else ratios.round(6).argmin())
            self._join(first, first + 2, truncate)
        for tier in np.flatnonzero(self.lengths > size).tolist():
            self._join(tier, tier + 1, truncate)

    def share(self, span: slice) -> float:
        """The share of all the weight that the tiers with these rows have."""
        ends = self.lengths.cumsum()
        inside = (ends > span.start) & (ends <= span.stop)
        return float(self.weights[inside].sum() / (self.weights.sum() or 1.0))

    def check(self, size: int) -> None:
        fits = len(self.weights) == len(self) <= tuning.MOST_TIERS and bool(
            (self.weights >= 0).all()
        )
        fits &= bool(((self.lengths >= 0) & (self.lengths <= size)).all())
        whole = all(len(side) == self.lengths.sum() for side in self.rows)
        require(fits and whole, "its tiers are miscounted")

    def _join(self, first: int, stop: int, truncate: Truncate) -> None:
        span = self._span(first, stop)
        self._replace(first, stop, truncate(span, self._part(span)), self.weights[first:stop].sum())

    def _span(self, first: int, stop: int) -> slice:
        return slice(int(self.lengths[:first].sum()), int(self.lengths[:stop].sum()))

    def _part(self, span: slice) -> Sides:
        return Sides(side[span] for side in self.rows)

    def _replace(self, first: int, stop: int, rows: Sides, weight: float) -> None:
        span, sides = self._span(first, stop), zip(self.rows, rows, strict=True)
        self.rows = Sides(stacked([old[: span.start], new, old[span.stop :]]) for old, new in sides)
        self.lengths = np.concatenate([self.lengths[:first], [len(rows[0])], self.lengths[stop:]])
        self.weights = np.concatenate([self.weights[:first], [weight], self.weights[stop:]])
