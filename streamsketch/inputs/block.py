"""The one validated type that every input becomes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.inputs.named import NamedMatrix
from streamsketch.numerics.arrays import Array, Matrix, is_dense, stack
from streamsketch.numerics.rows import row_squares
from streamsketch.storage.trees import Tree, array_like, require

Sweep = Callable[[Matrix], Array]  # returns squared row norms, and may compute more as it reads
_PER_ROW = {"index": np.int64, "weights": np.float64, "keys": np.uint64, "scores": np.float64}


@dataclass(frozen=True)
class Block:
    """Finite observations, one to a row. Its arrays are never written to.

    ``sides`` holds A, or A and B, and ``squares`` their squared row norms. ``index`` gives each
    row's number among all that were offered, skipped ones included. ``given`` holds the sides as
    they came, with their names and any skipped rows, and ``sweep`` is what found the norms. A cut,
    copied or joined block has neither.
    """

    sides: tuple[Matrix, ...]
    squares: tuple[Array, ...]
    index: Array
    weights: Array | None = None
    keys: Array | None = None
    scores: Array | None = None
    sweep: Sweep | None = None
    given: Sequence[NamedMatrix] = ()

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice | Array) -> Block:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return self._map(lambda array: array[rows])

    def take(self, rows: Array) -> Block:
        """A copy of these rows, in which dense ones are stored by rows."""
        return self._map(lambda array: _taken(array, rows))

    def __deepcopy__(self, memo: Any) -> Block:
        return self

    @property
    def offered(self) -> int:
        return int(self.given[0].data.shape[0])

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

    def to_tree(self) -> Tree:
        sides = {"sides": list(map(matrix_to_tree, self.sides)), "squares": list(self.squares)}
        return sides | {name: getattr(self, name) for name in _PER_ROW}

    @classmethod
    def from_tree(cls, tree: Tree, widths: Sequence[int]) -> Block:
        rows, saved = len(tree["index"]), zip(tree["sides"], widths, strict=True)
        sides = tuple(matrix_from_tree(side, rows, width) for side, width in saved)
        squares = tuple(array_like(squares, np.empty(rows)) for squares in tree["squares"])
        require(rows > 0 and len(squares) == len(sides), "its pending rows are miscounted")
        per_row: dict[str, Any] = {
            name: array_like(tree[name], np.empty(rows, dtype))
            for name, dtype in _PER_ROW.items()
            if tree[name] is not None
        }
        return cls(sides, squares, **per_row)

    def _map(self, function: Callable[[Any], Any]) -> Block:
        arrays = {name: getattr(self, name) for name in _PER_ROW}
        per_row = {name: function(array) for name, array in arrays.items() if array is not None}
        return Block(
            tuple(map(function, self.sides)), tuple(map(function, self.squares)), **per_row
        )


def _taken(array: Matrix, rows: Array) -> Matrix:
    """NumPy's ``take`` is several times as fast as indexing, but only from rows that are whole."""
    return np.ascontiguousarray(array).take(rows, axis=0) if is_dense(array) else array[rows]


def matrix_to_tree(matrix: Matrix) -> Any:
    if is_dense(matrix):
        return matrix
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    return parts | {"width": int(matrix.shape[1])}


def matrix_from_tree(tree: Any, rows: int, width: int) -> Matrix:
    values = tree if is_dense(tree) else tree["data"]
    dtype = np.float32 if getattr(values, "dtype", None) == np.float32 else np.float64
    if is_dense(tree):
        matrix: Matrix = array_like(tree, np.empty((0, tree.shape[1]), dtype))
    else:
        parts = (array_like(values, np.empty(0, dtype)), tree["indices"], tree["indptr"])
        matrix = sparse.csr_array(parts, shape=(rows, tree["width"]), copy=True)
        require(bool((row_squares(matrix) >= 0).all()), "its sparse rows are malformed")
    require(matrix.shape[0] == rows and matrix.shape[1] <= width, "its pending rows are misshapen")
    return matrix
