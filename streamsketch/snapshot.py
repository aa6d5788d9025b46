"""Feature names and pending rows, as trees of JSON values and arrays, and back."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch import limits
from streamsketch.arrays import Matrix, is_dense
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Features
from streamsketch.pending import Pending
from streamsketch.rows import row_squares
from streamsketch.state import array_like, require

_PER_ROW = {"index": np.int64, "weights": np.float64, "keys": np.uint64, "scores": np.float64}


def of_features(features: Features) -> dict[str, Any]:
    # Names go in an array, so that the header stays small for any vocabulary.
    names = features.names
    text = None if names is None else np.frombuffer(json.dumps(names).encode(), np.uint8)
    return {"width": features.width, "names": text, "open": features.open}


def to_features(tree: dict[str, Any]) -> Features:
    width = tree["width"]
    require(type(width) is int and width >= 0, "its width is not a count")
    limits.check_width(width)
    names = None if tree["names"] is None else _tuples(json.loads(tree["names"].tobytes()))
    require(names is None or len(set(names)) == len(names) == width, "its names are miscounted")
    return Features(width, names, bool(tree["open"]))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def of_pending(pending: Pending) -> dict[str, Any] | None:
    if (block := pending.peek()) is None:
        return None
    return {
        "sides": [_of_matrix(side) for side in block.sides],
        "squares": list(block.squares),
        "entries": pending.entries,
        "reach": pending.reach,
    } | {name: getattr(block, name) for name in _PER_ROW}


def to_pending(tree: dict[str, Any] | None, widths: Sequence[int]) -> Pending:
    if tree is None:
        return Pending()
    rows = len(tree["index"])
    sides = tuple(_to_matrix(side, rows, w) for side, w in zip(tree["sides"], widths, strict=True))
    squares = tuple(array_like(squares, np.empty(rows)) for squares in tree["squares"])
    require(rows > 0 and len(squares) == len(sides), "its pending rows are miscounted")
    per_row: dict[str, Any] = {
        name: array_like(tree[name], np.empty(rows, dtype))
        for name, dtype in _PER_ROW.items()
        if tree[name] is not None
    }
    return Pending(Block(sides, squares, **per_row), int(tree["entries"]), int(tree["reach"]))


def _of_matrix(matrix: Matrix) -> Any:
    if is_dense(matrix):
        return matrix
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    return parts | {"width": int(matrix.shape[1])}


def _to_matrix(tree: Any, rows: int, width: int) -> Matrix:
    if is_dense(tree):
        dtype = np.float32 if tree.dtype == np.float32 else np.float64
        matrix: Matrix = array_like(tree, np.empty((0, tree.shape[1]), dtype))
    else:
        parts = (array_like(tree["data"], np.empty(0)), tree["indices"], tree["indptr"])
        matrix = sparse.csr_array(parts, shape=(rows, tree["width"]), copy=True)
        require(bool((row_squares(matrix) >= 0).all()), "its sparse rows are malformed")
    require(matrix.shape[0] == rows and matrix.shape[1] <= width, "its pending rows are misshapen")
    return matrix
