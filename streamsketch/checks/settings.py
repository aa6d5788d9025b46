"""Checks on arguments. Each returns the value in the plain form in which it is saved."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streamsketch.errors import SketchError, listed


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SketchError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def fraction(name: str, value: Any, allow_one: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not (0 < value < 1 or (allow_one and value == 1)):
        raise SketchError(f"{name} must be in (0, 1{']' if allow_one else ')'}, not {value!r}")
    return float(value)


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise SketchError(f"{name} must be one of {listed(allowed)}, not {value!r}")
    return str(value)


def precision(value: Any) -> str:
    return choice("precision", value, ("auto", "double", "single"))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SketchError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def patterns(name: str, value: Any) -> tuple[str | int, ...] | None:
    if value is None:
        return None
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not items or not all(isinstance(item, str | numbers.Integral) for item in items):
        raise SketchError(f"{name} must be a column name, a glob or a list of them, not {value!r}")
    if isinstance(value, set | frozenset):
        items.sort(key=str)  # a set's order differs from one process to the next
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)
