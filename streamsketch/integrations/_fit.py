"""What `StreamingPCA` has learned, and the fitted attributes that follow from it."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.sparsefuncs import mean_variance_axis

from streamsketch.core import internal
from streamsketch.inputs.named import Axes, NamedMatrix
from streamsketch.inputs.values.numbers import from_array, from_sparse
from streamsketch.lowrank.factorization import squares_and_rest
from streamsketch.lowrank.qb import QB
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.columns import column_moments

_MOST_ENTRIES = 2**22  # in the components, if weights alone would call for more of them


@dataclass(frozen=True)
class Components:
    components: Array
    singular_values: Array
    explained_variance: Array
    explained_variance_ratio: Array
    noise_variance: float
    scale: Array


class Fit:
    """A centered sketch, and each feature's mean and variance.

    The sketch is finalized only when its spectrum is read. If ``grows``, there are no more
    components than ``rows``, which counts them as `rows_worth` does. Otherwise there are always as
    many as the sketch's rank, or with a ``share`` the fewest that explain more than that.
    ``shown`` holds the copies of fitted attributes that the user has read, and may have changed.
    """

    def __init__(
        self,
        sketch: QB,
        mean: Array,
        variance: Array,
        grows: bool,
        weight: float | None = None,
        shown: dict[str, Any] | None = None,
        rows: int | None = None,
        share: float | None = None,
    ) -> None:
        self.sketch, self.mean, self.variance, self.grows = sketch, mean, variance, grows
        self.weight = float(sketch.count) if weight is None else weight
        self.rows = sketch.count if rows is None else rows
        self.shown, self.share = shown or {}, share
        self._spectrum: Components | None = None

    def attribute(self, name: str) -> Any:
        if name not in self.shown:
            self.shown[name] = copy.copy(self._computed(name))
        return self.shown[name]

    def _computed(self, name: str) -> Any:
        return getattr(self if name in ("mean", "variance") else self.spectrum(), name)

    @property
    def n_components(self) -> int:
        if self.share:
            return len(self.spectrum().components)
        most = most_components(self.rows, self.sketch.count, len(self.mean))
        return min(self.sketch.rank, most) if self.grows else self.sketch.rank

    @property
    def scales(self) -> bool:
        return bool(internal.settings(self.sketch)["scale"])

    def in_order(self, rows: Matrix, axes: Axes | None) -> Matrix:
        """Put the columns of ``rows``, whose coordinates are ``axes``, in the sketch's order."""
        if axes is None:
            return rows
        return internal.features(self.sketch).align(NamedMatrix(rows, axes=axes)).apply(rows)

    def update(self, rows: Matrix, axes: Axes | None, weights: Array | None) -> None:
        batch = rows if axes is None else NamedMatrix(from_array(rows).data, axes=axes)
        self.sketch.update(batch, weights=weights)
        self.rows += rows_worth(weights, rows.shape[0])
        total = rows.shape[0] if weights is None else float(weights.sum())
        if total:
            self._pool(total, *_moments(self.in_order(rows, axes), weights))
        self._forget()

    def merge(self, other: Fit) -> None:
        self.sketch.merge(other.sketch)
        self.rows += other.rows
        moments = np.array([other.mean, other.variance])
        if other.weight:
            self._pool(other.weight, *self.in_order(moments, internal.features(other.sketch).axes))
        self._forget()

    def spectrum(self) -> Components:
        if self._spectrum is None:
            self._spectrum = self._finalized()
        return self._spectrum

    def to_state(self) -> dict[str, Any]:
        """The arguments that build it again."""
        changed = {k: v for k, v in self.shown.items() if not np.array_equal(v, self._computed(k))}
        fields = ("sketch", "mean", "variance", "grows", "weight", "rows", "share")
        return {name: getattr(self, name) for name in fields} | {"shown": changed}

    def _forget(self) -> None:
        self._spectrum, self.shown = None, {}

    def _pool(self, weight: float, mean: Array, variance: Array) -> None:
        """Pool the mean and the variance with those of further rows, of this total weight."""
        self.weight += weight
        share, gap = weight / self.weight, mean - self.mean
        self.mean = self.mean + share * gap
        self.variance = (1 - share) * (self.variance + share * gap**2) + share * variance

    def _finalized(self) -> Components:
        if self.share:  # as in PCA, a share that is met exactly is not enough
            result = self.sketch.finalize(tolerance=math.sqrt(max(1 - self.share - 1e-14, 2e-14)))
            rank = result.rank
        else:
            result, rank = self.sketch.finalize(), self.n_components
        components = result.components[:rank]
        if result.rank < rank:  # fill up anew, so that the number of rows makes no difference
            components = linalg.completed(components[result.singular_values > 0], rank)
            components = components * linalg.leading_signs(components)
        ratios, variances = result.explained_variance_ratio, result.explained_variance
        squares, unexplained = squares_and_rest(result)
        values = (np.sqrt(squares), variances, ratios)
        singular, explained, ratio = (np.pad(v, (0, rank))[:rank] for v in values)
        left_out = min(self.rows, len(self.mean)) - rank
        noise = unexplained / left_out if left_out > 0 else 0.0
        return Components(components, singular, explained, ratio, noise, result.scale)


def rows_worth(weights: Array | None, length: int) -> int:
    """How many rows there would be if each were repeated for its weight, rounded up."""
    return length if weights is None else int(np.ceil(weights.clip(max=2**31)).sum())


def most_components(rows: int, count: int, width: int) -> int:
    """The default number of components, for ``count`` rows that are worth so many ``rows``.

    Those beyond ``count`` have no variance, so they are not worth much memory.
    """
    return max(min(rows, width, max(count, _MOST_ENTRIES // width)), 1)


def _moments(rows: Matrix, weights: Array | None) -> tuple[Array, Array]:
    """Each column's mean, and its variance with the total weight as the divisor."""
    if not is_dense(rows):
        rows = from_sparse(rows).data.copy()
        rows.data = rows.data.astype(np.float64, copy=False)
        rows.sum_duplicates()
        mean, variance = mean_variance_axis(rows, axis=0, weights=weights)
        return mean, variance
    weights = np.ones(len(rows)) if weights is None else weights
    mean, squares = column_moments(from_array(rows).data, weights)
    return mean, squares / weights.sum()
