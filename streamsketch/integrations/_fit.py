"""What `StreamingPCA` has learned, and the fitted attributes that follow from it."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.sparsefuncs import mean_variance_axis

from streamsketch.inputs.numbers import from_sparse
from streamsketch.lowrank.qb import QB
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Matrix, is_dense, read_only


@dataclass(frozen=True)
class Spectrum:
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
    """

    def __init__(self, sketch: QB, mean: Array, variance: Array, grows: bool) -> None:
        self.sketch, self.mean, self.variance, self.grows = sketch, mean, variance, grows
        self._spectrum: Spectrum | None = None

    @property
    def n_components(self) -> int:
        return min(self.sketch.rank, self.sketch.count) if self.grows else self.sketch.rank

    @property
    def scales(self) -> bool:
        return bool(self.sketch._options["scale"])

    def update(self, rows: Matrix) -> None:
        self.sketch.update(rows)
        if is_dense(rows):
            mean = rows.mean(axis=0, dtype=np.float64)
            centered = rows - mean
            variance = np.einsum("ij,ij->j", centered, centered) / len(rows)
        else:
            rows = from_sparse(rows).data.copy()
            rows.data = rows.data.astype(np.float64, copy=False)
            rows.sum_duplicates()
            mean, variance = mean_variance_axis(rows, axis=0)
        self._pool(rows.shape[0], mean, variance)

    def merge(self, other: Fit) -> None:
        self.sketch.merge(other.sketch)
        self._pool(other.sketch.count, other.mean, other.variance)

    def spectrum(self) -> Spectrum:
        if self._spectrum is None:
            self._spectrum = self._finalized()
        return self._spectrum

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("sketch", "mean", "variance", "grows")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Fit:
        return cls(**copy.deepcopy(state))

    def _pool(self, count: int, mean: Array, variance: Array) -> None:
        """Take in the moments of the last ``count`` rows that the sketch took."""
        share, gap = count / self.sketch.count, mean - self.mean
        self.mean = self.mean + share * gap
        self.variance = (1 - share) * (self.variance + share * gap**2) + share * variance
        self._spectrum = None

    def _finalized(self) -> Spectrum:
        result, count, rank = self.sketch.finalize(), self.sketch.count, self.n_components
        components = result.components
        if result.rank < rank:
            components = linalg.completed(components, rank)
            components = components * linalg.leading_signs(components)
        ratios, variances = result.explained_variance_ratio, result.explained_variance
        values = (np.sqrt(result._squares), variances, ratios)
        singular, explained, ratio = (read_only(np.pad(v, (0, rank - len(v)))) for v in values)
        left_out = min(count, len(self.mean)) - rank
        noise = result._unexplained / left_out if left_out > 0 else 0.0
        return Spectrum(read_only(components), singular, explained, ratio, noise, result.scale)
