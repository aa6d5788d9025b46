"""The steps that learn nothing from the data."""

from __future__ import annotations

import contextlib
import types
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self, cast

import numpy as np

from streamsketch.checks import settings
from streamsketch.errors import InputError, Phrase, SketchError, listed, warn
from streamsketch.inputs import coordinates
from streamsketch.inputs.identity import plain_name
from streamsketch.inputs.named import Axes, Axis, NamedMatrix
from streamsketch.inputs.steps.base import Step
from streamsketch.inputs.steps.cells import Cells, log1p, stored
from streamsketch.inputs.steps.statistics import FeatureStatistics, Statistic
from streamsketch.numerics.arrays import Array, is_dense, read_only
from streamsketch.numerics.rows import row_squares
from streamsketch.storage.trees import Tree, from_names, to_names


@dataclass(frozen=True, eq=False, repr=False)
class Normalize(Step):
    """Give each row the norm ``total``. A row of zeros stays zero.

    Parameters
    ----------
    norm
        ``"l2"`` for the length, or ``"l1"`` for the sum of the absolute values.
    total
        The norm that each row is to have.
    """

    carries = Statistic.NONZERO

    norm: Literal["l1", "l2"] = "l2"
    total: float = 1.0

    def __post_init__(self) -> None:
        norm = settings.choice("norm", self.norm, ("l1", "l2"))
        self._set(norm=norm, total=settings.positive("total", self.total))

    def apply(self, cells: Cells) -> None:
        norms = np.sqrt(row_squares(cells.data)) if self.norm == "l2" else _absolute_sums(cells)
        cells.divide_rows(np.where(norms > 0, norms / self.total, 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Log1p(Step):
    """Replace each value x by log(1 + x). It refuses x ≤ -1."""

    carries = Statistic.NONZERO

    def apply(self, cells: Cells) -> None:
        if not cells.is_nonnegative() and (marks := stored(cells.data) <= -1).any():
            raise cells.refusal(
                self, marks, "log(1 + x) needs x above -1", "shift or clip the data"
            )
        cells.map(log1p)


@dataclass(frozen=True)
class AxisLabels:
    """The names of an xarray or pandas object's axes, and the labels along each, if it has any."""

    dims: tuple[Any, ...] | None = None
    values: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, given: Any) -> AxisLabels:
        dims, indexes = None, []
        if isinstance(getattr(given, "dims", None), tuple):
            dims = tuple(map(str, given.dims))
            indexes = [getattr(given, "indexes", {}).get(dim) for dim in given.dims]
        elif hasattr(given, "iloc"):  # a default index only stands for positions
            indexes = [None if _is_default(index) else index for index in given.axes]
        found = [None if each is None else coordinates.plain(np.asarray(each)) for each in indexes]
        values = tuple(None if each is None else tuple(each.tolist()) for each in found)
        return cls(dims or None, values if any(values) else None)

    @cached_property
    def places(self) -> dict[Hashable, int]:
        """The position of each label, if there is one axis and no label repeats; else empty."""
        labels = (self.values[0] or ()) if self.values and len(self.values) == 1 else ()
        places = {label: j for j, label in enumerate(labels)}
        return places if len(places) == len(labels) else {}


@dataclass(frozen=True, eq=False, repr=False)
class _ByFeature(Step):
    """A step whose argument, names or an array, must be matched with the columns of a batch."""

    linear = True

    _labels: AxisLabels = field(default=AxisLabels(), init=False)

    def to_tree(self) -> Tree:
        tree = super().to_tree() | {"dims": from_names(self._labels.dims)}
        return tree | ({"labels": from_names(self._labels.values)} if self._labels.values else {})

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        step = super().from_tree(tree)
        step._set(_labels=AxisLabels(to_names(tree["dims"]), to_names(tree.get("labels"))))
        return step

    def _find(self, wanted: Collection[Hashable], layout: NamedMatrix) -> Array:
        """The positions of the columns with these names. A name that dicts lack is left out.

        A column can also be given by its position, unless the columns are named by other integers.
        An integer may be given as a string of digits, as it is in a file of names.
        """
        width, names = layout.data.shape[1], layout.names
        place = {name: j for j, name in enumerate(names or ())}
        by_number = not (layout.open or any(isinstance(name, int | np.integer) for name in place))

        def column(name: Hashable) -> int:
            if name in place:
                return place[name]
            is_place = by_number and isinstance(name, int) and 0 <= name < width
            if is_place and place.get(str(name), name) != name:
                warn(
                    f"the step {self!r} takes {name} for a position, and not for the column "
                    f"that is named {str(name)!r}",
                    "for that column, give the name as text",
                )
            if isinstance(name, str) and name.isdecimal():
                return column(int(name)) if names is None else place.get(int(name), -1)
            return cast(int, name) if is_place else -1

        columns = np.fromiter(map(column, wanted), np.intp, len(wanted))
        if layout.open:
            return columns[columns >= 0]
        if absent := [name for name, j in zip(wanted, columns.tolist(), strict=True) if j < 0]:
            known = f"{width:,} columns without names" if names is None else listed(names)
            raise InputError(
                f"the step {self!r} asks for {listed(absent)}, but the features that reach it are "
                f"{known}",
                Phrase("check the spelling, and what earlier steps and {features} have left out"),
            )
        if len(np.unique(columns)) < len(columns):
            raise InputError(
                f"the step {self!r} gives one feature by name and by number", "drop one"
            )
        return columns

    def _broadcast(self, array: Array, layout: NamedMatrix, grid: NamedMatrix) -> Array:
        """The element of ``array`` for each column of ``layout``. ``grid`` is as in `Cells`.

        A dict's key that the array's labels lack gets a weight of 1, and is not in a mask.
        """
        width, names, labels = layout.data.shape[1], layout.names, self._labels
        if labels.places and (layout.open or grid.names is not None):
            at = np.array([labels.places.get(name, -1) for name in names or ()], np.intp)
            if layout.open or (at >= 0).all():
                return np.where(at >= 0, array[at], array.dtype != bool)
            if (at >= 0).any():
                absent = listed(layout.name(j) for j in np.flatnonzero(at < 0).tolist())
                raise InputError(
                    f"the labels in the step {self!r} lack the feature {absent}", "add it"
                )
        if len(labels.places) == width > 1 and (grid.names is not None or not grid.axes):
            self._warn_of_position(layout, names if grid.names is not None else layout.labels)
        if array.size == 1:
            return np.full(width, array.item())
        if layout.open:
            return array.ravel()[self._key_positions(names or (), array.size)]
        axes = (grid.axes or ()) if grid.names is None else ()
        shape = coordinates.shape(axes) or (width,)
        array = self._along(array, axes)
        with contextlib.suppress(ValueError):  # raised if it does not broadcast
            flat = np.broadcast_to(array, shape).ravel()
            return flat[np.array(names)] if axes and names is not None else flat
        if array.shape == (width,):
            return array
        raise InputError(
            f"the step {self!r} has an array of shape {array.shape}, which does not broadcast to "
            f"the features that reach it, of shape {shape}",
            "add an axis, as in x[:, None]"
            if array.shape == shape[-2:-1]
            else "give one number for each",
        )

    def _warn_of_position(self, layout: NamedMatrix, given: Sequence[Hashable] | None) -> None:
        """Warn if the step's labels, which name no feature, are not just spelled in another way."""
        if given is None or not coordinates.of_names(given):
            return
        values = coordinates.plain(layout.axes[-1].values) if layout.axes else None
        if not _are_alike([*self._labels.places], given if values is None else values.tolist()):
            warn(
                f"the labels in the step {self!r} are not those of the features, "
                f"{listed(given, 3)}, so it goes by position",
                "give it the features' labels, in their type and order",
                "if position is meant, give it a plain array",
            )

    def _key_positions(self, keys: Collection[Hashable], size: int) -> Array:
        if wrong := [k for k in keys if not (isinstance(k, int | np.integer) and 0 <= k < size)]:
            raise InputError(
                f"the step {self!r} has an array of {size:,} numbers, and none is for the key "
                f"{listed(wrong)}",
                "dicts have no order, so give the step names",
            )
        return np.array(list(keys), np.intp)

    def _along(self, array: Array, axes: Axes) -> Array:
        """Transpose and reorder a labelled array to match the features' axes and coordinates."""
        dims, names = self._labels.dims, [axis.name for axis in axes]
        values = self._labels.values or (None,) * array.ndim
        if dims is not None and len(names) > 1 and None not in names:
            if strange := [dim for dim in dims if dim not in names]:
                raise InputError(
                    f"the step {self!r} has an array along {listed(strange)}, but the features lie "
                    f"along {listed(names)}",
                    "rename its dimensions",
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
                        f"the step {self!r} has other coordinates along {listed(found.differing)} "
                        "than the data, so it goes by position",
                        "if they are other places, regrid its array",
                    )
        return array


@dataclass(frozen=True, eq=False, repr=False)
class Weight(_ByFeature):
    """Multiply each feature by its own number. For area weights, give their square roots.

    Parameters
    ----------
    weights
        An array that broadcasts to the features' shape; a ``DataArray`` or a ``Series`` does so by
        its dimensions and labels. Or a mapping from names to numbers, which leaves the other
        features as they are.

    Notes
    -----
    Labels that match no feature, as 7 does not match ``"7"``, go by position, with a warning.

    A plain array goes by position, in the order of the first batch. Later batches, and those that
    are scored, are put in that order by their names or coordinates. Shards whose columns came in
    different orders do not merge if that changed what the steps did. `RandomProjection` remembers
    no batch, so give it names if the order of the columns can change.
    """

    carries = Statistic.NONZERO | Statistic.MOMENTS

    weights: Any

    def __post_init__(self) -> None:
        given = _as_mapping(self.weights)
        names = None if given is None else sorted(given, key=lambda name: repr(plain_name(name)))
        try:
            values = np.array(self.weights if given is None else [given[n] for n in names or ()])
            is_real = values.dtype.kind in "biuf" and not np.ma.is_masked(self.weights)
        except (TypeError, ValueError):
            is_real = False
        if not is_real or not values.size or (names and values.ndim > 1):
            raise SketchError(
                "weights must be an array of numbers, or a mapping from names to numbers, "
                f"not {self.weights!r:.60}"
            )
        if not np.isfinite(values := values.astype(np.float64) + 0.0).all():
            raise SketchError("weights must be finite", "give 0 for a feature that is not to count")
        if names is None:
            self._set(_labels=AxisLabels.of(self.weights))
            self._set(weights=read_only(np.atleast_1d(values)))
        else:
            pairs = zip(map(plain_name, names), values.tolist(), strict=True)
            self._set(weights=types.MappingProxyType(dict(pairs)))

    @property
    def names(self) -> Collection[Hashable]:
        """The features that it asks for by name."""
        return self.weights.keys() if isinstance(self.weights, Mapping) else self._labels.places

    def carry(self, statistics: FeatureStatistics) -> FeatureStatistics:
        return statistics.times(self._factors(statistics.layout, statistics.grid))

    def apply(self, cells: Cells) -> None:
        cells.multiply_columns(self._factors(cells.layout, cells.grid))

    def _factors(self, layout: NamedMatrix, grid: NamedMatrix) -> Array:
        if not isinstance(self.weights, Mapping):
            return self._broadcast(self.weights, layout, grid)
        if layout.open:
            return np.array([self.weights.get(name, 1.0) for name in layout.names or ()])
        factors = np.ones(layout.data.shape[1])
        factors[self._find(self.weights, layout)] = list(self.weights.values())
        return factors


@dataclass(frozen=True, eq=False, repr=False)
class Select(_ByFeature):
    """Keep these features. Unlike with ``features=``, earlier steps see all the others too.

    Parameters
    ----------
    features
        Names, or the numbers of columns, in the order in which to keep them. Or a Boolean mask
        that broadcasts to the features' shape, and is matched with them as the array of `Weight`
        is. Zeros and ones that repeat are refused, since they are probably meant as a mask.
    """

    carries = Statistic.ALL

    features: Any

    def __post_init__(self) -> None:
        given = self.features
        if isinstance(given, set | frozenset):  # a set's order differs from one process to the next
            given = sorted(given, key=lambda name: (str(type(name)), name))
        elif isinstance(given, str) or not isinstance(given, Iterable):
            given = [given]
        elif not hasattr(given, "__array__"):
            given = list(given)
        if (mask := _as_mask(given)) is not None:
            self._set(_labels=AxisLabels.of(given))
            chosen: Any = read_only(mask)
            count = mask.sum()
        else:
            names = given if isinstance(given, list) else np.atleast_1d(np.asarray(given, object))
            if settings.is_numeric_mask(names if isinstance(names, list) else names.ravel()):
                raise SketchError(
                    "Select got only zeros and ones, which are probably a mask and not positions",
                    "give np.asarray(mask, bool)",
                )
            chosen = tuple(dict.fromkeys(map(plain_name, names)))
            count = len(chosen)
        if not count:
            raise SketchError("Select needs at least one feature to keep")
        self._set(features=chosen)

    @property
    def names(self) -> Collection[Hashable]:
        """The features that it asks for by name."""
        return self.features if isinstance(self.features, tuple) else self._labels.places

    def carry(self, statistics: FeatureStatistics) -> FeatureStatistics:
        return statistics.only(self._columns(statistics.layout, statistics.grid))

    def apply(self, cells: Cells) -> None:
        cells.keep(self._columns(cells.layout, cells.grid))

    def _columns(self, layout: NamedMatrix, grid: NamedMatrix) -> Array:
        if isinstance(self.features, tuple):
            return self._find(self.features, layout)
        return np.flatnonzero(self._broadcast(self.features, layout, grid))


def _are_alike(labels: Sequence[Any], given: Sequence[Any]) -> bool:
    """Whether these are the same labels in the same order, as text or as coordinates."""
    if len(labels) != len(given) or list(map(str, labels)) == list(map(str, given)):
        return len(labels) == len(given)
    own, theirs = ((Axis(None, len(each), np.fromiter(each, object)),) for each in (labels, given))
    found = coordinates.match(own, theirs, "the batch")
    return not found.differing and found.positions is None


def _absolute_sums(cells: Cells) -> Array:
    data = cells.data
    values = stored(data) if cells.is_nonnegative() else abs(stored(data))
    if is_dense(data):
        return np.asarray(values.sum(axis=1, dtype=np.float64))
    sums, filled = np.zeros(data.shape[0]), np.flatnonzero(np.diff(data.indptr))
    sums[filled] = np.add.reduceat(values, data.indptr[filled], dtype=np.float64)
    return sums


def _as_mapping(given: Any) -> Mapping[Any, Any] | None:
    """A mapping as it is, a pandas series with text labels as a dict, and anything else as None."""
    is_series = hasattr(given, "iloc") and getattr(given, "ndim", 0) == 1
    if is_series and all(isinstance(label, str) for label in given.index):
        return dict(given.items())
    return given if isinstance(given, Mapping) else None


def _as_mask(given: Any) -> Array | None:
    try:
        array = np.array(given)
    except ValueError:  # names of several kinds
        return None
    return np.atleast_1d(array) if array.dtype == bool else None


def _is_default(index: Any) -> bool:
    return (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)
