"""A sketch's state is a dataclass of numbers, arrays, lists of arrays and such dataclasses.

That one rule lets the life cycle measure, realign, save and restore the state of any sketch.
Field names are part of the saved format.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from streamsketch.arrays import Array, Sides
from streamsketch.errors import FormatError

State = TypeVar("State")


def leaves(value: Any) -> Iterator[Any]:
    """Every field that is not itself a dataclass."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from leaves(getattr(value, field.name))
    else:
        yield value


def nbytes(state: Any) -> int:
    groups = (leaf if isinstance(leaf, list) else [leaf] for leaf in leaves(state))
    return sum(item.nbytes for group in groups for item in group if isinstance(item, np.ndarray))


def move_features(state: Any, move: Callable[[int, Array], Array]) -> None:
    """Replace each array that runs over features by ``move(side, array)``."""
    for leaf in leaves(state):
        if isinstance(leaf, Sides):
            leaf[:] = [move(side, array) for side, array in enumerate(leaf)]


def to_tree(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: to_tree(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, list):
        return list(value)
    return value.item() if isinstance(value, np.generic) else value


def from_tree(tree: Any, blank: State) -> State:
    """Rebuild a state, checking each part against the same part of an empty one.

    An array with no rows in ``blank`` may have any number, and a plain list any matrices.
    """
    return cast(State, _rebuilt(tree, blank))


def _rebuilt(tree: Any, blank: Any) -> Any:
    if dataclasses.is_dataclass(blank) and not isinstance(blank, type):
        names = [field.name for field in dataclasses.fields(blank)]
        require(set(tree) == set(names), "its state has the wrong fields")
        return type(blank)(**{name: _rebuilt(tree[name], getattr(blank, name)) for name in names})
    if isinstance(blank, Sides):
        return Sides(_rebuilt(part, empty) for part, empty in zip(tree, blank, strict=True))
    if isinstance(blank, list):
        return [array_like(part, np.empty((0, part.shape[1]))) for part in tree]
    if isinstance(blank, np.ndarray):
        return array_like(tree, blank)
    require(type(tree) is type(blank), "a number in its state has the wrong type")
    require(tree is None or (tree >= 0 and tree != math.inf), "a number is out of range")
    return tree


def array_like(array: Any, blank: Array) -> Array:
    """A writable copy of ``array``, which must be finite and shaped like ``blank``."""
    require(isinstance(array, np.ndarray) and array.ndim == blank.ndim, "an array is missing")
    fits = array.shape[1:] == blank.shape[1:] and len(blank) in (0, len(array))
    require(fits, f"an array has shape {array.shape} where {blank.shape} belongs")
    widened = array.dtype.kind == blank.dtype.kind == "u" and blank.dtype == np.uint8
    require(widened or array.dtype == blank.dtype, f"an array has the wrong type, {array.dtype}")
    require(bool(np.isfinite(array).all()), "an array is not finite")
    return np.array(array, order="K")


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise FormatError(f"the saved sketch is damaged: {fault}; restore it from a copy")
