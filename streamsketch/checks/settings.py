"""Checks on arguments. Each returns the value in the plain form in which it is saved."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from streamsketch.errors import SketchError, listed, warn

GivenPatterns = str | int | Iterable[str | int] | None  # a user's column names or globs
_Given = ParamSpec("_Given")
_Made = TypeVar("_Made")
_Choice = TypeVar("_Choice", bound=str)


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SketchError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def fraction(name: str, value: Any, allow_one: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not (0 < value < 1 or (allow_one and value == 1)):
        raise SketchError(f"{name} must be in (0, 1{']' if allow_one else ')'}, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < value < np.inf:
        raise SketchError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def choice(name: str, value: Any, allowed: Sequence[_Choice]) -> _Choice:
    if not isinstance(value, str) or value not in allowed:
        raise SketchError(f"{name} must be one of {listed(allowed)}, not {value!r}")
    return cast(_Choice, str(value))


def precision(value: Any) -> str:
    return choice("precision", value, ("auto", "double", "single"))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SketchError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def unknown_keyword(caller: str, keyword: str, known: Sequence[str]) -> TypeError:
    hints = [f"; did you mean {near!r}?" for near in difflib.get_close_matches(keyword, known, 1)]
    error = TypeError(f"{caller}() got an unexpected keyword argument {keyword!r}{''.join(hints)}")
    vars(error).update(keyword=keyword, known=known)
    return error


def forwards_keywords(function: Callable[_Given, _Made]) -> Callable[_Given, _Made]:
    """Decorate a function that hands ``**options`` to a sketch, so that a TypeError names it."""

    @functools.wraps(function)
    def calling(*arguments: _Given.args, **options: _Given.kwargs) -> _Made:
        try:
            return function(*arguments, **options)
        except TypeError as error:
            if (keyword := vars(error).get("keyword")) not in options:
                raise
            known = [*inspect.signature(function).parameters, *vars(error)["known"]]
            raise unknown_keyword(function.__qualname__, str(keyword), known) from None

    return calling


def column(name: str, value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise SketchError(f"{name} must be the name of a column, not {value!r:.60}")
    return str(value) if isinstance(value, str) else int(value)


def is_numeric_mask(items: Collection[Any]) -> bool:
    """Whether these are only zeros and ones, and repeat, as no list of columns would."""
    are_bits = all(isinstance(item, numbers.Real) and item in (0, 1) for item in items)
    return are_bits and len(set(items)) < len(items)


def patterns(name: str, value: Any) -> tuple[str | int, ...] | None:
    if value is None:
        return None
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        cures = "give the columns' names, such as frame.columns[mask]", "slice an array first"
        if len(set(items)) < len(items) or not all(type(item) is bool for item in items):
            raise SketchError(f"{name} takes names, not a mask of True and False", *cures)
        warn(f"{name} takes True and False for the columns named 1 and 0, not as a mask", *cures)
    elif is_numeric_mask(items):
        cure = "for a mask, give the columns' names, such as frame.columns[mask == 1]"
        warn(f"{name} takes zeros and ones for the columns named 0 and 1, not as a mask", cure)
    if not items or not all(isinstance(item, str | numbers.Integral) for item in items):
        raise SketchError(f"{name} must be a column name, a glob or a list of them, not {value!r}")
    if isinstance(value, set | frozenset):
        items.sort(key=str)  # a set's order differs from one process to the next
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)
