"""Matching a step's names, masks and arrays with the columns of a batch."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.errors import InputError, listed, warn, worded
from streamsketch.inputs import coordinates
from streamsketch.inputs.named import Axes, Axis, NamedMatrix
from streamsketch.numerics.arrays import Array


@dataclass(frozen=True)
class Labels:
    """The names of an array's axes, and the labels along each, as far as it came with any."""

    dims: tuple[Any, ...] | None = None
    values: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, given: Any) -> Labels:
        dims, indexes = None, []
        if isinstance(getattr(given, "dims", None), tuple):
            dims = tuple(map(str, given.dims))
            indexes = [getattr(given, "indexes", {}).get(dim) for dim in given.dims]
        elif hasattr(given, "iloc"):  # a default index only stands for positions
            indexes = [None if _is_default(index) else index for index in given.axes]
        axes = (Axis(None, 0, None if index is None else np.asarray(index)) for index in indexes)
        found = [axis.values for axis in coordinates.owned(tuple(axes))]
        values = tuple(None if each is None else tuple(each.tolist()) for each in found)
        return cls(dims or None, values if any(values) else None)

    @cached_property
    def places(self) -> dict[Hashable, int]:
        """Where each label is, if there is one axis and no label repeats."""
        labels = (self.values[0] or ()) if self.values and len(self.values) == 1 else ()
        places = {label: j for j, label in enumerate(labels)}
        return places if len(places) == len(labels) else {}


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
    labels: Labels,
    layout: NamedMatrix,
    grid: NamedMatrix,
) -> Array:
    """The element of ``array`` for each column of ``layout``, which are some of those of ``grid``.

    A dict's key that the array's ``labels`` lack gets a weight of 1, and is not in a mask.
    """
    width, names = layout.data.shape[1], layout.names
    if labels.places and (layout.open or grid.names is not None):
        at = np.array([labels.places.get(name, -1) for name in names or ()], np.intp)
        if layout.open or (at >= 0).all():
            return np.where(at >= 0, array[at], array.dtype != bool)
        if (at >= 0).any():
            absent = listed(layout.name(j) for j in np.flatnonzero(at < 0).tolist())
            raise InputError(f"the labels in the step {step!r} lack the feature {absent}; add it")
    if array.size == 1:
        return np.full(width, array.item())
    if layout.open:
        return array.ravel()[_numbers(step, names or (), array.size)]
    axes = (grid.axes or ()) if grid.names is None else ()
    shape = tuple(axis.length for axis in axes) or (width,)
    array = _along(step, array, labels, axes)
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


def _is_default(index: Any) -> bool:
    return (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)


def _along(step: object, array: Array, labels: Labels, axes: Axes) -> Array:
    """The array with its axes and its labels where the features have theirs, if both have any."""
    dims, names = labels.dims, [axis.name for axis in axes]
    values = labels.values or (None,) * array.ndim
    if dims is not None and len(names) > 1 and None not in names:
        if strange := [dim for dim in dims if dim not in names]:
            raise InputError(
                f"the step {step!r} has an array along {listed(strange)}, but the features lie "
                f"along {listed(names)}; rename its dimensions"
            )
        ordered = array.transpose([dims.index(name) for name in names if name in dims])
        array = ordered.reshape([array.shape[dims.index(n)] if n in dims else 1 for n in names])
        values = tuple(values[dims.index(name)] if name in dims else None for name in names)
    for k in range(-min(len(axes), len(values)), 0):
        if len(values[k] or ()) == axes[k].length:
            own = axes[k]._replace(values=np.array(values[k]))
            found = coordinates.match((own,), (axes[k],), "the batch")
            array = array if found.positions is None else array.take(found.positions, k)
            if found.differing:
                warn(
                    f"the step {step!r} has other coordinates along {listed(found.differing)} than "
                    "the data, so it goes by position; if they are other places, regrid its array"
                )
    return array


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in pairs)
