"""Matching a step's names, masks and arrays with the columns of a batch."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from streamsketch.errors import InputError, listed, worded
from streamsketch.inputs.named import NamedMatrix
from streamsketch.numerics.arrays import Array


def find(step: object, wanted: Collection[Hashable], layout: NamedMatrix) -> Array:
    """The columns that have these names. Only dicts may lack some, and those are left out.

    A column also answers to its number, unless the columns are named by other numbers. A number
    may be written in digits, as it is in a file of names.
    """
    width, names = layout.data.shape[1], layout.names
    place = {name: j for j, name in enumerate(names or ())}
    by_number = not layout.open and not any(isinstance(name, int | np.integer) for name in place)

    def column(name: Hashable) -> int:
        if name in place:
            return place[name]
        if isinstance(name, str) and name.isdecimal():
            return column(int(name)) if names is None else place.get(int(name), -1)
        return name if by_number and isinstance(name, int) and 0 <= name < width else -1

    columns = np.fromiter(map(column, wanted), np.intp, len(wanted))
    if layout.open:
        return columns[columns >= 0]
    if absent := [name for name, j in zip(wanted, columns.tolist(), strict=True) if j < 0]:
        known = f"{width:,} columns without names" if names is None else listed(names)
        raise InputError(
            f"the step {step!r} asks for {listed(absent)}, but the features that reach it are "
            f"{known}; "
            + worded("check the spelling, and what earlier steps and {features} have left out")
        )
    if len(np.unique(columns)) < len(columns):
        raise InputError(f"the step {step!r} gives one feature by name and by number; drop one")
    return columns


def broadcast(
    step: object,
    array: Array,
    dims: tuple[str, ...] | None,
    layout: NamedMatrix,
    grid: NamedMatrix,
) -> Array:
    """The element of ``array`` for each column of ``layout``, which are some of those of ``grid``.

    ``dims`` are the names of the array's axes, if it came with any.
    """
    width, names = layout.data.shape[1], layout.names
    if array.size == 1:
        return np.full(width, array.item())
    if layout.open:
        return array.ravel()[_numbers(step, names or (), array.size)]
    axes = (grid.axes or ()) if grid.names is None else ()
    shape = tuple(axis.length for axis in axes) or (width,)
    array = _along(step, array, dims, [axis.name for axis in axes])
    if _fits(array.shape, shape):
        flat = np.broadcast_to(array, shape).ravel()
        return flat[np.array(names)] if axes and names is not None else flat
    if array.shape == (width,):
        return array
    raise InputError(
        f"the step {step!r} has an array of shape {array.shape}, which does not broadcast to the "
        f"features that reach it, of shape {shape}"
        + ("; give one number for each" if len(shape) < 2 else "; add an axis, as in x[:, None]")
    )


def as_mapping(given: Any) -> Mapping[Any, Any] | None:
    """A mapping, or a pandas series that is labelled by text as one. Anything else is None."""
    if isinstance(given, Mapping):
        return given
    is_series = hasattr(given, "iloc") and getattr(given, "ndim", 0) == 1
    return (
        dict(given.items()) if is_series and all(isinstance(n, str) for n in given.index) else None
    )


def as_mask(given: Any) -> Array | None:
    try:
        array = np.array(given)
    except ValueError:  # names of several kinds
        return None
    return np.atleast_1d(array) if array.dtype == bool else None


def as_list(given: Any) -> list[Any]:
    return given if isinstance(given, list) else list(np.atleast_1d(np.asarray(given, object)))


def _numbers(step: object, keys: Collection[Hashable], size: int) -> Array:
    if wrong := [k for k in keys if not (isinstance(k, int | np.integer) and 0 <= k < size)]:
        raise InputError(
            f"the step {step!r} has an array of {size:,} numbers, and none is for the key "
            f"{listed(wrong)}; dicts have no order, so give the step names"
        )
    return np.array(list(keys), np.intp)


def _along(
    step: object, array: Array, dims: tuple[str, ...] | None, names: list[str | None]
) -> Array:
    """The array with its axes where the features have theirs, if both name them."""
    if dims is None or len(names) < 2 or None in names:
        return array
    if strange := [dim for dim in dims if dim not in names]:
        raise InputError(
            f"the step {step!r} has an array along {listed(strange)}, but the features lie along "
            f"{listed(names)}; rename its dimensions"
        )
    ordered = array.transpose([dims.index(name) for name in names if name in dims])
    return ordered.reshape([array.shape[dims.index(n)] if n in dims else 1 for n in names])


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in pairs)
