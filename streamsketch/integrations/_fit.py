"""What `StreamingPCA` has learned, and the fitted attributes that follow from it."""

from __future__ import annotations

import copy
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
    components than rows. Otherwise there are always as many as the sketch's rank.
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
    ) -> None:
        self.sketch, self.mean, self.variance, self.grows = sketch, mean, variance, grows
        self.weight = float(sketch.count) if weight is None else weight
        self.shown = shown or {}
        self._spectrum: Components | None = None

    def attribute(self, name: str) -> Any:
        if name not in self.shown:
            self.shown[name] = copy.copy(self._computed(name))
        return self.shown[name]

    def _computed(self, name: str) -> Any:
        return getattr(self if name in ("mean", "variance") else self.spectrum(), name)

    @property
    def n_components(self) -> int:
        return min(self.sketch.rank, self.sketch.count) if self.grows else self.sketch.rank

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
        total = rows.shape[0] if weights is None else float(weights.sum())
        if total:
            self._pool(total, *_moments(self.in_order(rows, axes), weights))
        self._forget()

    def merge(self, other: Fit) -> None:
        self.sketch.merge(other.sketch)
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
        fields = ("sketch", "mean", "variance", "grows", "weight")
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
        result, count, rank = self.sketch.finalize(), self.sketch.count, self.n_components
        components = result.components
        if result.rank < rank:
            components = linalg.completed(components, rank)
            components = components * linalg.leading_signs(components)
        ratios, variances = result.explained_variance_ratio, result.explained_variance
        squares, unexplained = squares_and_rest(result)
        values = (np.sqrt(squares), variances, ratios)
        singular, explained, ratio = (np.pad(v, (0, rank - len(v))) for v in values)
        left_out = min(count, len(self.mean)) - rank
        noise = unexplained / left_out if left_out > 0 else 0.0
        return Components(components, singular, explained, ratio, noise, result.scale)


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
