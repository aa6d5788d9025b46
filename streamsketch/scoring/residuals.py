"""Each row's distance from an affine subspace."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsketch.inputs.block import Block
from streamsketch.inputs.steps.cells import with_values
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.scoring.projection import Projector, in_runs

# A difference of squares under this share of its terms has lost too many digits.
_CANCELLED = 1e-6
_DENSE_ENTRIES = 2**20


@dataclass(frozen=True)
class OrthogonalProjector(Projector):
    """Its ``directions`` times ``scale`` are orthonormal, and distances are in units of ``scale``.

    The squared distance of x is ‖(x - mean) / scale‖² less that of its scores. That keeps sparse
    rows sparse, but cancels for rows near the subspace, which are then subtracted in full.
    """

    scale: Array

    def rows(self, scores: Array) -> Array:
        return np.asarray(scores.T @ self._components * self.scale + self.mean)

    def residuals(self, block: Block, scores: Array) -> Array:
        if is_dense(data := block.sides[0]):
            return self._subtracted(data, scores)
        center, values = self.mean / self.scale, data.data / self.scale[data.indices]
        changes = values * (values - 2 * center[data.indices])
        stored = with_values(data, changes).sum(axis=1)
        whole = stored + self._of_zeros
        squares = whole - np.einsum("ki,ki->i", scores, scores)
        near = np.flatnonzero(squares < _CANCELLED * (whole + self._of_zeros))
        out, step = np.sqrt(squares.clip(min=0)), _DENSE_ENTRIES // data.shape[1] + 1
        for start in range(0, len(near), step):
            rows = near[start : start + step]
            out[rows] = self._subtracted(data[rows].toarray(), scores[:, rows])
        return np.asarray(out)

    def _subtracted(self, data: Matrix, scores: Array) -> Array:
        out = np.empty(len(data))

        def measure(run: slice) -> None:
            rest = data[run] - self.mean
            rest /= self.scale
            rest -= scores[:, run].T @ components
            out[run] = np.sqrt(np.einsum("ij,ij->i", rest, rest))

        components = self._components
        in_runs(measure, data)
        return out

    @cached_property
    def _components(self) -> Array:
        return np.asarray(self.directions * self.scale)

    @cached_property
    def _of_zeros(self) -> float:
        return float(((self.mean / self.scale) ** 2).sum())
