"""The state of a regression: for each fold of the rows, the mean and the scatter of [X y].

A fold is always centered about its own mean. A model without an intercept puts the mean back.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamsketch.core import centering
from streamsketch.core.state import Move, weighted
from streamsketch.inputs.block import Block
from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.numerics import randomness
from streamsketch.numerics.arrays import Array, Matrix, is_dense, padded, widened
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.weights import Weights
from streamsketch.regression.design import Design


@dataclass
class Fold:
    """Some rows of [X y], in which X has so many ``features``.

    Their mean is ``mean + rest``, so that gaps between means keep their digits under a large
    offset. ``weight`` and ``typical_weight`` are the parts of their `Weights`.
    """

    scatter: Scatter
    mean: Array
    rest: Array
    features: int
    count: int = 0
    weight: float = weighted(1, default=0.0)
    typical_weight: float = weighted(1, default=0.0)

    @classmethod
    def blank(cls, widths: Sequence[int]) -> Fold:
        width = sum(widths)
        return cls(Design.of(np.zeros((0, width))), np.zeros(width), np.zeros(width), widths[0])

    @property
    def weights(self) -> Weights:
        return Weights(self.weight, self.typical_weight)

    def take(self, data: Matrix, weights: Array | None) -> None:
        """Add rows of positive weight, shifted as in `centering`. Dense ones are overwritten."""
        added = Weights.of(weights, length := data.shape[0])
        data, origin, own = _near_zero(data, np.ones(length) if weights is None else weights)
        offset = own - centering.pull(self.weight, added.total) * self.gap(origin, own)
        self._add(Rows(data, None if weights is None else np.sqrt(weights), offset))
        self._count(length, added, origin, own)

    def absorb(self, other: Fold) -> None:
        """Add another fold, and a row for the gap between the means (Chan, Golub and LeVeque)."""
        if not other.weight:
            return
        if self.weight:
            share = other.weight / (self.weight + other.weight)
            self.scatter.absorb(other.scatter, len(self.mean), None)
            self._add(Rows(math.sqrt(self.weight * share) * self.gap(other.mean, other.rest)[None]))
        else:
            self.scatter = copy.copy(other.scatter)
        self._count(other.count, other.weights, other.mean, other.rest)

    def gap(self, mean: Array, rest: Array) -> Array:
        """``mean + rest``, less this fold's mean."""
        return np.asarray((mean - self.mean) + (rest - self.rest))

    def move_features(self, move: Move) -> None:
        def both(_: int, array: Array) -> Array:
            X, y = np.split(array, [self.features], axis=-1)
            return np.concatenate([move(0, X), move(1, y)], axis=-1)

        self.scatter.move_features(both)
        features = len(move(0, self.mean[: self.features]))
        self.mean, self.rest, self.features = both(0, self.mean), both(0, self.rest), features

    def _add(self, rows: Rows) -> None:
        self.scatter.fold(rows, rows.width, None)  # a regression needs every component

    def _count(self, count: int, added: Weights, mean: Array, rest: Array) -> None:
        """Count rows with this mean. The new mean is found from the heavier side's."""
        both, gap = self.weights + added, self.gap(mean, rest)
        if added.total > self.weight:
            shift = rest - gap * (self.weight / both.total)
        else:
            mean, shift = self.mean, self.rest + gap * (added.total / both.total)
        self.mean = mean + shift
        self.rest = (mean - self.mean) + shift
        self.count, self.weight, self.typical_weight = self.count + count, both.total, both.typical


def _near_zero(data: Matrix, weights: Array) -> tuple[Matrix, Array, Array]:
    """The rows less an origin, that origin, and their mean then. A constant column becomes zero.

    Rounding in the mean would hide that columns depend on each other. So it is found from shifted
    rows if they are dense, and by NumPy's pairwise sums if they are sparse.
    """
    shares = weights / weights.sum()
    if is_dense(data):
        mean, row = shares @ data, data[weights.argmax()]
        origin = np.where(abs(row - mean) <= 1e-12 * abs(mean), row, mean)
        data -= origin
        return data, origin, shares @ data
    own = np.zeros(data.shape[1])
    data, _, rough, mean, _ = centering.center(data, np.zeros(len(shares)), weights, own, 0.0)
    columns = data.tocsc()
    stored = np.flatnonzero(np.diff(columns.indptr))
    own[stored] = np.add.reduceat(columns.data * shares[columns.indices], columns.indptr[stored])
    return data, mean - rough, own


def pooled(folds: Sequence[Fold]) -> Fold:
    """A new fold with the rows of all these."""
    total = copy.copy(folds[0])
    total.scatter = copy.copy(total.scatter)
    for fold in folds[1:]:
        total.absorb(fold)
    return total


def held_out(folds: Sequence[Fold], others: Sequence[Fold] = ()) -> Iterator[tuple[Fold, Fold]]:
    """Each of two or more folds, after all the rest pooled. Halving makes it k log k merges."""
    if len(folds) == 1:
        yield others[0], folds[0]
        return
    first, second = folds[: len(folds) // 2], folds[len(folds) // 2 :]
    yield from held_out(first, [pooled([*others, *second])])
    yield from held_out(second, [pooled([*others, *first])])


def assigned(key: int, start: int, length: int, count: int) -> Array:
    """The folds of the rows from position ``start``. Each run of ``count`` is a random shuffle."""
    skipped = start % count
    places = randomness.counters(-(-(skipped + length) // count) * count, start - skipped)
    draws = randomness.bits(np.uint64(key), places).reshape(-1, count)
    return np.asarray(draws.argsort(axis=1).ravel()[skipped : skipped + length])


def by_count(folds: Sequence[Fold], key: int) -> list[Fold]:
    """The folds from the emptiest to the fullest, with ties in a random order."""
    shuffled = (folds[place] for place in assigned(key, 0, len(folds), len(folds)))
    return sorted(shuffled, key=lambda fold: fold.count)


def joined(block: Block, widths: Sequence[int]) -> Matrix:
    """[X y] as a new float64 matrix, which is sparse if X is."""
    sides = list(map(padded, block.sides, widths))
    if is_dense(sides[0]):
        return np.hstack([s if is_dense(s) else s.toarray() for s in sides], dtype=np.float64)
    return sparse.hstack(list(map(widened, sides, widths)), format="csr", dtype=np.float64)
