"""Dataclasses of numbers and arrays as trees of plain values, and back with every part checked.

Field names are part of the saved format, so a field that is renamed gives its old name in its
metadata, as ``saved_as``.
"""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from streamsketch.errors import FormatError
from streamsketch.numerics.arrays import Array, Sides

Tree = dict[str, Any]
State = TypeVar("State")


def to_tree(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {_saved_name(f): to_tree(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, list):
        return list(map(to_tree, value))
    return value.item() if isinstance(value, np.generic) else value


def from_tree(tree: Any, blank: State) -> State:
    """Rebuild a state, checking each part against the same part of an empty one.

    An array with no rows in ``blank`` may have any number, and a plain list any matrices.
    """
    return cast(State, _rebuilt(tree, blank))


def _rebuilt(tree: Any, blank: Any) -> Any:
    if dataclasses.is_dataclass(blank) and not isinstance(blank, type):
        names = {_saved_name(field): field.name for field in dataclasses.fields(blank)}
        require(set(tree) == set(names), "its state has the wrong fields")
        return type(blank)(
            **{n: _rebuilt(tree[key], getattr(blank, n)) for key, n in names.items()}
        )
    if isinstance(blank, Sides):
        return Sides(_rebuilt(part, empty) for part, empty in zip(tree, blank, strict=True))
    if isinstance(blank, list) and blank and dataclasses.is_dataclass(blank[0]):
        return [_rebuilt(part, empty) for part, empty in zip(tree, blank, strict=True)]
    if isinstance(blank, list):
        return [array_like(part, np.empty((0, part.shape[1]))) for part in tree]
    if isinstance(blank, np.ndarray):
        return array_like(tree, blank)
    require(type(tree) is type(blank), "a number in its state has the wrong type")
    require(tree is None or (tree >= 0 and tree != math.inf), "a number is out of range")
    return tree


def _saved_name(field: dataclasses.Field[Any]) -> str:
    return str(field.metadata.get("saved_as", field.name))


def array_like(array: Any, blank: Array) -> Array:
    """A writable copy of ``array``, which must be finite and shaped like ``blank``."""
    require(isinstance(array, np.ndarray) and array.ndim == blank.ndim, "an array is missing")
    fits = array.shape[1:] == blank.shape[1:] and len(blank) in (0, len(array))
    require(fits, f"an array has shape {array.shape} where {blank.shape} belongs")
    widened = array.dtype.kind == blank.dtype.kind == "u" and blank.dtype == np.uint8
    require(widened or array.dtype == blank.dtype, f"an array has the wrong type, {array.dtype}")
    require(bool(np.isfinite(array).all()), "an array is not finite")
    return np.array(array, order="K")


def from_names(names: Sequence[Hashable] | None) -> Array | None:
    """Names go in an array, so that the header stays small for any vocabulary."""
    return None if names is None else np.frombuffer(json.dumps(names).encode(), np.uint8)


def to_names(text: Array | None) -> tuple[Hashable, ...] | None:
    return None if text is None else tuple(_tuples(json.loads(text.tobytes())))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise FormatError(f"the saved sketch is damaged: {fault}", "restore it from a copy")
