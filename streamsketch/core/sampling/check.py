"""The check sample: a few rows, drawn apart from those that are multiplied, to judge the result by.

Each row has one uniform draw u and three scores. It is held while score / u is among the largest
for any of them, so its chance of being held is the largest score / threshold, up to 1. The rows
that are held do not depend on the batches. The scores are:

1. The second, but bounded. It spreads most of the sample over the stream.
2. The score by which the row was sampled. It keeps the rows that stood out from those before them.
3. The row's size. It keeps the largest rows of all, in whichever shard they were.

Duffield, Lund and Thorup, "Priority sampling for estimation of arbitrary subset sums", 2007.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamsketch import tuning
from streamsketch.inputs.block import matrix_from_tree, matrix_to_tree
from streamsketch.numerics.arrays import Array, Matrix, is_dense, padded, place, stack
from streamsketch.numerics.randomness import counters, uniform
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import Tree, array_like, require

# The columns of what is held of a row: its bounded score, its `Facts`, and the bytes that it takes.
_SCORES, _SIZE, _WEIGHT, _CHANCE, _DRAW, _BYTES = slice(0, 3), 2, 3, 4, 5, 6
_FACTS = 7
# Rows that have lost their place are removed once all take the first number of bytes.
_MOST_BYTES, _PRUNED_BYTES = 64_000_000, 56_000_000


class Facts(NamedTuple):
    """For each row that is offered. ``chances`` are those of being multiplied."""

    scores: Array
    sizes: Array
    weights: Array
    chances: Array
    draws: Array


@dataclass(frozen=True)
class CheckSample:
    """The rows as they came, in ``parts``, and ``facts`` about each. No array is written to."""

    parts: tuple[Matrix, ...] = ()
    facts: Array = field(default_factory=lambda: np.zeros((0, _FACTS)))
    thresholds: Array = field(default_factory=lambda: np.zeros(3))

    def __len__(self) -> int:
        return len(self.facts)

    @property
    def nbytes(self) -> int:
        parts = ([p] if is_dense(p) else [p.data, p.indices, p.indptr] for p in self.parts)
        return self.facts.nbytes + sum(array.nbytes for arrays in parts for array in arrays)

    @property
    def chances(self) -> Array:
        """Each row's chance of having been multiplied."""
        return self.facts[:, _CHANCE]

    @property
    def inclusions(self) -> Array:
        """Each row's chance of being here."""
        scores, thresholds = self.facts[:, _SCORES], self.thresholds
        shares = np.divide(scores, thresholds, out=1.0 * (scores > 0), where=scores < thresholds)
        return np.asarray(shares.max(axis=1))

    @property
    def weights(self) -> Array:
        """With these weights, the rows' scatter estimates the stream's."""
        return self.facts[:, _WEIGHT] / self.inclusions

    def rows(self, width: int, offset: Array | None = None) -> Rows:
        """The weighted rows of a `pruned` sample."""
        data = padded(self.parts[0], width) if self.parts else np.zeros((0, width))
        return Rows(data, np.sqrt(self.weights), offset)

    def offered(self, data: Matrix, given: Facts, stands_for: float = 1.0) -> CheckSample:
        """The sample after these rows, each of which ``stands_for`` so many of the stream."""
        least, largest, draws = self.thresholds[:2].min(), self.thresholds[2], given.draws
        new = np.flatnonzero((given.scores > least * draws) | (given.sizes > largest * draws))
        if not len(new):
            return self
        bounded = given.scores[new].clip(max=tuning.MOST_CHECK_SCORE * stands_for)
        # Count dense numbers as float64, so that float32 rows and their copy give one sample.
        words = (
            np.full(len(new), data.shape[1]) if is_dense(data) else 2 * np.diff(data.indptr)[new]
        )
        columns = (bounded, *(each[new] for each in given), 8 * (words + _FACTS + 1))
        facts = np.column_stack(columns)
        both = np.concatenate([self.facts, facts])
        if len(both) <= 2 * sum(tuning.CHECK_ROWS) and both[:, _BYTES].sum() <= _MOST_BYTES:
            return CheckSample((*self.parts, data[new]), both, self.thresholds)
        thresholds = _raised(both, self.thresholds)
        stays, older = _are_held(facts, thresholds), self._above(thresholds)
        facts = np.concatenate([older.facts, facts[stays]])
        return CheckSample((*older.parts, data[new[stays]]), facts, thresholds)

    def pruned(self) -> CheckSample:
        """The sample in one part, without the rows that have lost their place."""
        held = self._above(_raised(self.facts, self.thresholds))
        return (
            held if len(held.parts) < 2 else dataclasses.replace(held, parts=(stack(held.parts),))
        )

    def resized(self, measure: Callable[[Matrix, Array], Array]) -> CheckSample:
        """In a `pruned` sample, raise the sizes of the rows that are here for certain.

        That biases nothing. ``measure`` gives the sizes of rows with weights.
        """
        facts, sure = self.facts.copy(), np.flatnonzero(self.inclusions == 1)
        if len(sure):
            sizes = measure(self.parts[0][sure], facts[sure, _WEIGHT])
            facts[sure, _SIZE] = np.maximum(facts[sure, _SIZE], sizes)
        return dataclasses.replace(self, facts=facts)

    def united(self, other: CheckSample, key: int) -> CheckSample:
        """One sample of both streams. The other's rows get new draws, as it may share our seed."""
        theirs = other.facts.copy()
        theirs[:, _DRAW] = other.inclusions * uniform(np.uint64(key), counters(len(other)))
        thresholds = np.maximum(self.thresholds, other.thresholds)
        facts = np.concatenate([self.facts, theirs])
        return CheckSample(self.parts + other.parts, facts, thresholds).pruned()

    def moved(self, positions: Array, width: int) -> CheckSample:
        """With feature j at ``positions[j]``."""
        parts = (place(padded(part, len(positions)), positions, width) for part in self.parts)
        return dataclasses.replace(self, parts=tuple(parts))

    def decayed(self, factor: float) -> CheckSample:
        facts = self.facts.copy()
        facts[:, : _WEIGHT + 1] *= factor
        return CheckSample(self.parts, facts, self.thresholds * factor)

    def to_tree(self) -> Tree:
        held = self.pruned()
        rows = matrix_to_tree(held.parts[0]) if held.parts else None
        return {"rows": rows, "facts": held.facts, "thresholds": held.thresholds}

    @classmethod
    def from_tree(cls, tree: Tree, width: int) -> CheckSample:
        facts = array_like(tree["facts"], np.zeros((0, _FACTS)))
        thresholds = array_like(tree["thresholds"], np.zeros(3))
        is_positive = (facts >= 0).all() and (thresholds >= 0).all()
        require(bool(is_positive and facts[:, _CHANCE:].all()), "its check sample is out of range")
        parts = (matrix_from_tree(tree["rows"], len(facts), width),) if len(facts) else ()
        return cls(parts, facts, thresholds)

    def _above(self, thresholds: Array) -> CheckSample:
        held = _are_held(self.facts, thresholds)
        masks = np.split(held, np.cumsum([part.shape[0] for part in self.parts]))
        pairs = zip(self.parts, masks, strict=False)
        parts = tuple(part if mask.all() else part[mask] for part, mask in pairs if mask.any())
        return CheckSample(parts, self.facts[held], thresholds)


def _are_held(facts: Array, thresholds: Array) -> Array:
    return np.asarray((facts[:, _SCORES] / facts[:, _DRAW, None] > thresholds).any(axis=1))


def _raised(facts: Array, thresholds: Array) -> Array:
    """For each score, the largest priority that does not fit in its share of rows and of bytes."""
    raised = thresholds.copy()
    for which, rows in enumerate(tuning.CHECK_ROWS):
        priorities = facts[:, which] / facts[:, _DRAW]
        order = np.argsort(-priorities)
        room = _PRUNED_BYTES * rows // sum(tuning.CHECK_ROWS)
        fitting = min(rows, int(np.searchsorted(facts[order, _BYTES].cumsum(), room)))
        if fitting < len(order):
            raised[which] = max(raised[which], priorities[order[fitting]])
    return raised
