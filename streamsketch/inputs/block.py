"""The one validated type that every input becomes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.arrays import Array, Matrix, is_dense, stack

Sweep = Callable[[Matrix], Array]  # gives squared row norms, and may do more on its way


@dataclass(frozen=True)
class Block:
    """Finite observations, one to a row. Its arrays are never written to.

    ``sides`` holds A, or A and B, and ``squares`` their squared row norms. ``index`` gives each
    row's number among all that were offered, skipped ones included. ``sweep`` is what found
    the norms; a cut, copied or joined block has none.
    """

    sides: tuple[Matrix, ...]
    squares: tuple[Array, ...]
    index: Array
    weights: Array | None = None
    keys: Array | None = None
    scores: Array | None = None
    sweep: Sweep | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice | Array) -> Block:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return self._map(lambda array: array[rows])

    def __deepcopy__(self, memo: Any) -> Block:
        return self

    def owned(self) -> Block:
        """A copy that shares no memory with the user's batch."""
        return self._map(lambda array: array.copy("K") if is_dense(array) else array.copy())

    def weights_or_ones(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    def decayed(self, factor: float) -> Block:
        if factor == 1:
            return self
        return dataclasses.replace(self, weights=self.weights_or_ones() * factor)

    @property
    def nbytes(self) -> int:
        arrays = [*self.squares, self.index, self.weights, self.keys, self.scores]
        for side in self.sides:
            arrays += [side] if is_dense(side) else [side.data, side.indices, side.indptr]
        return sum(array.nbytes for array in arrays if array is not None)

    @staticmethod
    def join(blocks: Sequence[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        weighted = any(block.weights is not None for block in blocks)

        def joined(arrays: list[Any]) -> Array | None:
            return None if arrays[0] is None else np.concatenate(arrays)

        return Block(
            tuple(map(stack, zip(*(block.sides for block in blocks), strict=True))),
            tuple(map(np.concatenate, zip(*(block.squares for block in blocks), strict=True))),
            np.concatenate([block.index for block in blocks]),
            joined([block.weights_or_ones() for block in blocks]) if weighted else None,
            joined([block.keys for block in blocks]),
            joined([block.scores for block in blocks]),
        )

    def _map(self, function: Callable[[Any], Any]) -> Block:
        optional = (self.weights, self.keys, self.scores)
        return Block(
            tuple(map(function, self.sides)),
            tuple(map(function, self.squares)),
            function(self.index),
            *(None if array is None else function(array) for array in optional),
        )
