"""Line up the features of two arrays by the names and the coordinates of their axes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.named import Axes, Axis
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import from_names, require, to_names

_ROUNDING = float(np.finfo(np.float32).eps)


class Match(NamedTuple):
    """``positions`` says where each given feature goes, or is None if they are in place.

    ``compared`` counts the axes with coordinates on both sides, and ``differing`` names those of
    them whose values are not the same.
    """

    positions: Array | None
    compared: int
    differing: list[str]


def match(known: Axes, given: Axes, what: str) -> Match:
    """Line up two grids of equal size. An axis whose coordinates differ is taken by position.

    >>> lat = np.array([-30.0, 30.0])
    >>> match((Axis("lat", 2, lat),), (Axis("lat", 2, lat[::-1]),), "it").positions
    array([1, 0])
    """
    if len(known) != len(given) and 1 in (len(known), len(given)):  # one side is already flat
        return Match(None, 0, [])
    names, given_names = [axis.name for axis in known], [axis.name for axis in given]
    by_name = set(names) == set(given_names) and len(set(names)) == len(given_names)
    turn = list(map(names.index, given_names)) if by_name else list(range(len(known)))
    if tuple(known[k].length for k in turn) != shape(given):
        is_turned = not by_name and sorted(shape(known)) == sorted(shape(given))
        raise InputError(
            f"{what} has features of shape {shape(given)} where {shape(known)} was expected",
            *["transpose it"] * is_turned,
            "put it on the same grid",
        )
    places = np.arange(math.prod(shape(known))).reshape(shape(known)).transpose(turn)
    compared, differing = 0, []
    for number, (k, axis) in enumerate(zip(turn, given, strict=True)):
        ours, theirs = plain(known[k].values), plain(axis.values)
        if ours is None or theirs is None:
            continue
        compared += 1
        if (order := _permutation(ours, theirs)) is None:
            differing.append(axis.name or f"axis {number}")
        else:
            places = places.take(order, number)
    positions = places.ravel()
    in_place = (positions == np.arange(len(positions))).all()
    return Match(None if in_place else positions, compared, differing)


def shape(axes: Axes) -> tuple[int, ...]:
    return tuple(axis.length for axis in axes)


def says_more(given: Axes, known: Axes | None) -> bool:
    """Whether ``given`` has more dimensions than ``known`` or, with as many, more coordinates."""

    def detail(axes: Axes) -> tuple[int, int]:
        return len(axes), sum(axis.values is not None for axis in axes)

    return detail(given) > detail(known or ())


def of_names(names: Sequence[Hashable] | None) -> Axes | None:
    """Column names as one coordinate axis; None if they are only the positions 0, 1, ..."""
    if not names or all(name == j for j, name in enumerate(names)):
        return None
    return (Axis(None, len(names), np.fromiter(names, object, len(names))),)


def owned(axes: Axes) -> Axes:
    """A copy that shares no memory with the user's array, in types that can be saved."""
    return tuple(Axis(axis.name, int(axis.length), plain(axis.values)) for axis in axes)


def to_tree(axes: Axes) -> Any:
    values = [None if axis.values is None else tuple(axis.values.tolist()) for axis in axes]
    return from_names([(*axis[:2], each) for axis, each in zip(axes, values, strict=True)])


def from_tree(tree: Any, width: int) -> Axes:
    saved: Any = to_names(tree)
    axes = tuple(Axis(name, n, None if v is None else np.array(v)) for name, n, v in saved)
    are_whole = all(type(n) is int and n >= 0 for n in shape(axes))
    are_full = all(axis.values is None or axis.values.shape == (axis.length,) for axis in axes)
    require(are_whole and are_full and math.prod(shape(axes)) == width, "its axes are miscounted")
    return owned(axes)


def plain(values: Array | None) -> Array | None:
    """Coordinates as integers, finite floats or text."""
    if values is None:
        return None
    if values.dtype == object and all(isinstance(v, int | float | np.number) for v in values):
        values = np.array(values.tolist())
    if values.dtype.kind in "iu":
        return values.astype(np.int64)
    if values.dtype.kind == "f":
        return values.astype(np.float64) if np.isfinite(values).all() else None
    if values.dtype.kind in "mM":  # in one unit, so that equal times are equal text
        values = values.astype(f"{values.dtype.kind}8[us]")
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]
    return np.array(texts)


def _permutation(known: Array, given: Array) -> Array | None:
    """The place in ``known`` of each given value, or None if they are not the same values."""
    kinds = {known.dtype.kind, given.dtype.kind}
    if "U" in kinds and len(kinds) > 1:
        return None
    ours, theirs = np.argsort(known, kind="stable"), np.argsort(given, kind="stable")
    if "f" in kinds:
        # Allow for rounding to float32, up to a quarter of the smallest step between values.
        steps = np.diff(known[ours])
        room = min(_ROUNDING * abs(known).max(initial=0), steps[steps > 0].min(initial=2**62) / 4)
        is_same = (abs(known[ours] - given[theirs]) <= room).all()
    else:
        is_same = (known[ours] == given[theirs]).all()
    order = np.empty_like(ours)
    order[theirs] = ours
    # Repeated values are ambiguous, so they match only if the order is unchanged.
    is_clear = (order == np.arange(len(order))).all() or len(np.unique(known)) == len(known)
    return order if is_same and is_clear else None
