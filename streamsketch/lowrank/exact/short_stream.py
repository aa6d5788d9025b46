"""The exact route for a stream that ended within its first block, so that all rows are at hand."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.lowrank.scaled_block import DOUBLE_ROUNDING, SINGLE_ROUNDING, ScaledBlock
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.rows import Rows
from streamsketch.subspace import krylov, range_finder

# The singular values' accuracy. The aim is far higher than the need, for the components' sake.
_AIM, _NEED = 1e-15, 1e-10
_LEAST_ITERATIONS = 12  # with no more than these to spend, the iteration would rarely converge


@dataclass
class ShortStream:
    """The state of a copy that is being finalized. It is never saved."""

    rows: Rows

    def spectrum(self, count: int, energy: float, scales: Array | None, means: Array) -> Spectrum:
        """As `Scatter.spectrum`, by Krylov iteration if that converges sooner than AᵀA would."""
        state, rest = Scatter.of(np.zeros((0, self.rows.width))), 0.0
        if (kept := self._converged(count, energy + sum_squares(means), scales)) is None:
            state.fold(self.rows, count, scales)
        else:
            state = Scatter.of(kept if scales is None else kept * scales)
            rest = max(energy - sum_squares(kept), 0.0)
        spectrum = state.spectrum(count, scales, means)
        return dataclasses.replace(spectrum, rest=spectrum.rest + rest)

    def _converged(self, count: int, energy: float, scales: Array | None) -> Array | None:
        rows = self.rows.in_double()
        X, length = rows.scaled(scales), krylov.block_length(count + 10, rows.width)
        most = min(len(rows), rows.width) // (2 * length)  # these cost as much as AᵀA and its SVD
        if most < _LEAST_ITERATIONS or not 1e-100 < energy < 1e100:
            return None
        directions, bound = krylov.leading_directions(X, count + 10, count, _AIM, most)
        if bound > _NEED:
            return None
        kept = range_finder.fixed_step(directions[:0], X, directions, length).kept
        if len(kept) >= count and sum_squares(kept[count - 1]) > 1e-13 * sum_squares(kept[0]):
            return kept
        # The iteration excuses such small values, so they are right only if nothing is left.
        rounding = SINGLE_ROUNDING if rows.data.dtype == np.float32 else DOUBLE_ROUNDING
        block = ScaledBlock(rows, scales, energy)
        return None if block.strongest_outside(kept, rounding) else kept
