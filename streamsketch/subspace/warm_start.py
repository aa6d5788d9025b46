"""A warm start for a long sparse block, by shifted subspace iteration on its heaviest features.

In text and other counts a few features hold most of the energy. Iterating on those is cheap, since
their loadings stay in the cache and there is little to orthogonalize. The rare ones join in the
step that follows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamsketch import tuning
from streamsketch.kernels import simd
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import bits, centered_uniforms, counters
from streamsketch.numerics.rows import Rows
from streamsketch.subspace import range_finder


@dataclass(frozen=True)
class WarmStart:
    """Directions that are zero outside the ``head``, a few of ``width`` features."""

    head: Array
    loadings: Array
    width: int

    def to_array(self) -> Array:
        directions = np.zeros((self.width, len(self.loadings)))
        directions[self.head] = self.loadings.T
        return directions.T


def sparse_warm_start(block: Rows, energy: float, size: int, key: int) -> WarmStart | None:
    """``size`` orthonormal directions near the leading ones, or None where this would not pay."""
    tried, count = size + range_finder.sample_count(size), block.width // tuning.HEAD_SHARE
    if block.is_dense or len(block) <= tuning.LONG_BLOCK or count < 4 * tried:
        return None
    weights = np.ones(len(block)) if block.scale is None else block.scale**2
    cells = np.repeat(weights, np.diff(block.data.indptr)) * np.square(block.data.data, dtype=float)
    energies = np.bincount(block.data.indices, cells, block.width)
    # Energies that differ only by rounding must tie, and ties go by place.
    head = np.sort(np.argsort(-energies.astype(np.float32), kind="stable")[:count])
    if energies[head].sum() < energies.sum() / 2:
        return None
    rows = Rows(
        block.data[:, head], block.scale, None if block.offset is None else block.offset[head]
    )
    columns = centered_uniforms(bits(np.uint64(key), counters(count)), tried)
    images = columns * np.sqrt(energies[head] / energies.max())[:, None]
    held = shift = 0.0
    for iteration in range(tuning.MOST_HEAD_ITERATIONS):
        directions = linalg.orthonormal(images.T)
        # With whole SIMD vectors, the long product between these two need not be copied.
        images = rows.rmatmat(rows.matmat(simd.padded(directions.T / energy).T)).T[:, :tried]
        squares, rotation = linalg.eigen(directions @ images)
        gain, held = squares[:size].sum() - held, squares[:size].sum()
        if not squares[-1] > 1e-6 * squares[0]:
            return None
        # Half of the least value can be taken off all, and no direction that was dropped grows.
        shift = max(shift, squares[-1] / 2)
        images = (images - shift * directions.T) @ rotation.T
        if iteration and range_finder.should_stop(0, gain / 4, held, 1.0, len(block)):
            break
    return WarmStart(head, linalg.orthonormal(images.T[:size]), block.width)
