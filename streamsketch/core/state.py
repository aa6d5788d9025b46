"""A sketch's state is a dataclass of numbers ≥ 0, arrays, lists of arrays and such dataclasses.

That one rule lets the life cycle measure, realign, decay, save and restore the state of any sketch,
and undo a change to it that was interrupted.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Sides

Move = Callable[[int, Array], Array]  # of a side's number, and an array over its features
Owner = TypeVar("Owner")
_IMMUTABLE = frozenset({type(None), bool, int, float, str, type, np.float64})


def weighted(power: float, saved_as: str | None = None, **options: Any) -> Any:
    """A field that grows as this power of the rows' weights, which tells `decay` how to fade it.

    A `Sides` that is not marked holds rows, and grows as the square root.
    """
    renamed = {"saved_as": saved_as} if saved_as else {}
    return dataclasses.field(metadata={"power": power} | renamed, **options)


def saved_as(name: str, **options: Any) -> Any:
    """A field that saved files know by another name."""
    return dataclasses.field(metadata={"saved_as": name}, **options)


def decay(state: Any, factor: float) -> None:
    """Multiply the weight of all that the state holds."""
    for owner, field in _fields(state):
        value = getattr(owner, field.name)
        if isinstance(value, Sides):
            setattr(owner, field.name, value.times(factor ** field.metadata.get("power", 0.5)))
        elif "power" in field.metadata:
            setattr(owner, field.name, value * factor ** field.metadata["power"])


def nbytes(state: Any) -> int:
    values = (getattr(owner, field.name) for owner, field in _fields(state))
    groups = (value if isinstance(value, list) else [value] for value in values)
    return sum(item.nbytes for group in groups for item in group if isinstance(item, np.ndarray))


def move_features(state: Any, move: Move) -> None:
    """Replace each array that runs over features by ``move(side, array)``."""
    for owner, field in _fields(state):
        if isinstance(sides := getattr(owner, field.name), Sides):
            sides[:] = [move(side, array) for side, array in enumerate(sides)]


def copied(owner: Owner, memo: dict[int, Any]) -> Owner:
    """As ``copy.deepcopy`` of a plain object, and several times as fast on a small state."""
    clone = memo[id(owner)] = object.__new__(type(owner))
    vars(clone).update({name: _copy(value, memo) for name, value in vars(owner).copy().items()})
    return clone


def _copy(value: Any, memo: dict[int, Any]) -> Any:
    if (kind := type(value)) in _IMMUTABLE:
        return value
    if id(value) in memo:
        return memo[id(value)]
    if kind is np.ndarray:
        return memo.setdefault(id(value), value.copy("K"))
    if kind is list or kind is Sides:
        return memo.setdefault(id(value), kind([_copy(each, memo) for each in value]))
    if hasattr(kind, "__dataclass_fields__") and not hasattr(kind, "__deepcopy__"):
        return copied(value, memo)
    return copy.deepcopy(value, memo)


def protect(state: Any) -> None:
    """Put all of a state in the `undo` log, before it is changed.

    Its arrays are copied, except in the fields that a dataclass names in its ``not_copied``. Those
    are large, so its code must either replace them or call `undo.before_writing`.
    """
    undo.attributes(state)
    not_copied = getattr(state, "not_copied", ())
    for name, value in vars(state).items():
        if isinstance(value, list):
            undo.record(value.__setitem__, slice(None), value[:])
        for part in value if isinstance(value, list) else (value,):
            if isinstance(part, np.ndarray):
                undo.watch(part) if name in not_copied else undo.contents(part)
            elif hasattr(part, "__dataclass_fields__"):
                protect(part)


def _fields(state: Any) -> Iterator[tuple[Any, dataclasses.Field[Any]]]:
    """Every field that does not itself hold dataclasses, with the object that has it."""
    for field in dataclasses.fields(state):
        value = getattr(state, field.name)
        parts = value if isinstance(value, list) else [value]
        if parts and dataclasses.is_dataclass(parts[0]):
            for part in parts:
                yield from _fields(part)
        else:
            yield state, field
