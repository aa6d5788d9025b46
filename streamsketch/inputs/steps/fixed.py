"""The steps that learn nothing."""

from __future__ import annotations

import types
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from streamsketch.checks import settings
from streamsketch.errors import SketchError
from streamsketch.inputs.identity import plain_name
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.steps import layouts
from streamsketch.inputs.steps.base import Step
from streamsketch.inputs.steps.cells import Cells, log1p, stored
from streamsketch.inputs.steps.summary import Statistic, Summary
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

    norm: str = "l2"
    total: float = 1.0

    def __post_init__(self) -> None:
        norm = settings.choice("norm", self.norm, ("l1", "l2"))
        self._set(norm=norm, total=settings.positive("total", self.total))

    @property
    def carries(self) -> Statistic:
        return Statistic.NONZERO

    def apply(self, cells: Cells) -> None:
        norms = np.sqrt(row_squares(cells.data)) if self.norm == "l2" else _absolute_sums(cells)
        cells.divide_rows(np.where(norms > 0, norms / self.total, 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Log1p(Step):
    """Replace each value x by log(1 + x). It refuses x ≤ -1."""

    @property
    def carries(self) -> Statistic:
        return Statistic.NONZERO

    def apply(self, cells: Cells) -> None:
        if not cells.is_nonnegative() and (marks := stored(cells.data) <= -1).any():
            raise cells.refusal(self, marks, "log(1 + x) needs x above -1; shift or clip the data")
        cells.map(log1p)


@dataclass(frozen=True, eq=False, repr=False)
class _ByFeature(Step):
    """A step that takes an array over the features, and keeps what xarray or pandas said of it."""

    linear = True

    _labels: layouts.Labels = field(default=layouts.Labels(), init=False)

    def to_tree(self) -> Tree:
        tree = super().to_tree() | {"dims": from_names(self._labels.dims)}
        return tree | ({"labels": from_names(self._labels.values)} if self._labels.values else {})

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        step = super().from_tree(tree)
        step._set(_labels=layouts.Labels(to_names(tree["dims"]), to_names(tree.get("labels"))))
        return step


@dataclass(frozen=True, eq=False, repr=False)
class Weight(_ByFeature):
    """Multiply each feature by its own number. For area weights, give their square roots.

    Parameters
    ----------
    weights
        An array that broadcasts to the features' shape; a ``DataArray`` or a ``Series`` does so by
        its dimensions and labels. Or a mapping from names to numbers, which leaves the other
        features as they are.
    """

    weights: Any

    def __post_init__(self) -> None:
        given = layouts.as_mapping(self.weights)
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
            raise SketchError("weights must be finite; give 0 for a feature that is not to count")
        if names is None:
            self._set(_labels=layouts.Labels.of(self.weights))
            self._set(weights=read_only(np.atleast_1d(values)))
        else:
            pairs = zip(map(plain_name, names), values.tolist(), strict=True)
            self._set(weights=types.MappingProxyType(dict(pairs)))

    @property
    def by_position(self) -> bool:
        return not isinstance(self.weights, Mapping) and self.weights.size > 1

    @property
    def carries(self) -> Statistic:
        return Statistic.NONZERO | Statistic.MOMENTS

    def carry(self, summary: Summary) -> Summary:
        return summary.times(self._factors(summary.layout, summary.grid))

    def apply(self, cells: Cells) -> None:
        cells.multiply_columns(self._factors(cells.layout, cells.grid))

    def _factors(self, layout: NamedMatrix, grid: NamedMatrix) -> Array:
        if not isinstance(self.weights, Mapping):
            return layouts.broadcast(self, self.weights, self._labels, layout, grid)
        if layout.open:
            return np.array([self.weights.get(name, 1.0) for name in layout.names or ()])
        factors = np.ones(layout.data.shape[1])
        factors[layouts.find(self, self.weights, layout)] = list(self.weights.values())
        return factors


@dataclass(frozen=True, eq=False, repr=False)
class Select(_ByFeature):
    """Keep these features. Unlike with ``features=``, earlier steps see all the others too.

    Parameters
    ----------
    features
        Names, or the numbers of columns, in the order in which to keep them. Or a Boolean mask
        that broadcasts to the features' shape.
    """

    features: Any

    def __post_init__(self) -> None:
        given = self.features
        if isinstance(given, set | frozenset):  # whose order differs from one process to the next
            given = sorted(given, key=lambda name: (str(type(name)), name))
        elif isinstance(given, str) or not isinstance(given, Iterable):
            given = [given]
        elif not hasattr(given, "__array__"):
            given = list(given)
        if (mask := layouts.as_mask(given)) is not None:
            self._set(_labels=layouts.Labels.of(given))
            chosen: Any = read_only(mask)
            count = mask.sum()
        else:
            chosen = tuple(dict.fromkeys(map(plain_name, layouts.as_list(given))))
            count = len(chosen)
        if not count:
            raise SketchError("Select needs at least one feature to keep")
        self._set(features=chosen)

    @property
    def by_position(self) -> bool:
        return not isinstance(self.features, tuple) or isinstance(self.features[0], int)

    @property
    def carries(self) -> Statistic:
        return Statistic.ALL

    def carry(self, summary: Summary) -> Summary:
        return summary.only(self._columns(summary.layout, summary.grid))

    def apply(self, cells: Cells) -> None:
        cells.keep(self._columns(cells.layout, cells.grid))

    def _columns(self, layout: NamedMatrix, grid: NamedMatrix) -> Array:
        if isinstance(self.features, tuple):
            return layouts.find(self, self.features, layout)
        return np.flatnonzero(layouts.broadcast(self, self.features, self._labels, layout, grid))


def _absolute_sums(cells: Cells) -> Array:
    data = cells.data
    values = stored(data) if cells.is_nonnegative() else abs(stored(data))
    if is_dense(data):
        return np.asarray(values.sum(axis=1, dtype=np.float64))
    sums, filled = np.zeros(data.shape[0]), np.flatnonzero(np.diff(data.indptr))
    sums[filled] = np.add.reduceat(values, data.indptr[filled], dtype=np.float64)
    return sums
