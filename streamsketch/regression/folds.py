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
from streamsketch.numerics.rows import Rows, row_squares
from streamsketch.numerics.weights import Weights


@dataclass
class Fold:
    """Some rows of [X y], in which X has so many ``features``.

    ``weight`` and ``typical_weight`` are the parts of their `Weights`.
    """

    scatter: Scatter
    mean: Array
    features: int
    count: int = 0
    weight: float = weighted(1, default=0.0)
    typical_weight: float = weighted(1, default=0.0)

    @property
    def weights(self) -> Weights:
        return Weights(self.weight, self.typical_weight)

    def take(self, data: Matrix, weights: Array | None) -> None:
        """Add rows of positive weight. A dense ``data`` is overwritten."""
        added = Weights.of(weights, length := data.shape[0])
        each = np.ones(length) if weights is None else weights
        if is_dense(data):
            # With one of the rows taken off, a constant column is exactly zero.
            origin = data[each.argmax()].copy()
            data -= origin
            own = each / added.total @ data
            step = own - (self.mean - origin)
            offset = own - centering.pull(self.weight, added.total) * step
            mean = origin + own - step * (self.weight / (self.weight + added.total))
        else:
            known = each, self.mean, self.weight
            data, _, offset, mean, _ = centering.center(data, row_squares(data), *known)
        self._add(Rows(data, None if weights is None else np.sqrt(weights), offset))
        self._count(length, added, mean)

    def absorb(self, other: Fold) -> None:
        """Add another fold, and a row for the gap between the means (Chan, Golub and LeVeque)."""
        if not self.weight:
            self.scatter = copy.copy(other.scatter)
            self._count(other.count, other.weights, other.mean)
        elif other.weight:
            gap, share = other.mean - self.mean, other.weight / (self.weight + other.weight)
            self.scatter.absorb(other.scatter, len(gap), None)
            self._add(Rows(math.sqrt(self.weight * share) * gap[None]))
            self._count(other.count, other.weights, self.mean + share * gap)

    def move_features(self, move: Move) -> None:
        def both(_: int, array: Array) -> Array:
            X, y = np.split(array, [self.features], axis=-1)
            return np.concatenate([move(0, X), move(1, y)], axis=-1)

        self.scatter.move_features(both)
        self.mean, self.features = both(0, self.mean), len(move(0, self.mean[: self.features]))

    def _add(self, rows: Rows) -> None:
        self.scatter.fold(rows, rows.width, None)  # a regression needs every component

    def _count(self, count: int, added: Weights, mean: Array) -> None:
        both = self.weights + added
        self.count, self.mean = self.count + count, mean
        self.weight, self.typical_weight = both.total, both.typical


@dataclass
class Halves:
    """Several folds, as a balanced tree."""

    first: Folds
    second: Folds


Folds = Fold | Halves


def blank(count: int, widths: Sequence[int]) -> Folds:
    if count == 1:
        return Fold(Scatter.of(np.zeros((0, sum(widths)))), np.zeros(sum(widths)), widths[0])
    return Halves(blank(count // 2, widths), blank(count - count // 2, widths))


def listed(folds: Folds) -> list[Fold]:
    return [folds] if isinstance(folds, Fold) else listed(folds.first) + listed(folds.second)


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
