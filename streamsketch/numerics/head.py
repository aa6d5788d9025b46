"""A start for the search in a long sparse block, found among its heaviest features alone.

In text and other counts a few features hold most of the energy. Iterating on those is cheap, since
their loadings stay in the cache and there is little to orthogonalize. The rare ones join in the
step that follows.
"""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import csr, lanes, linalg, steps
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.jit import kernel
from streamsketch.numerics.pool import run_split
from streamsketch.numerics.randomness import bits, centered_uniforms, counters
from streamsketch.numerics.rows import Rows

_HEAD_SHARE = 8  # one feature in this many
_MOST_ITERATIONS = 8


def head_start(block: Rows, energy: float, size: int, key: int) -> Array | None:
    """``size`` orthonormal directions near the leading ones, or None where this would not pay."""
    tried, count = size + steps.fresh_count(size), block.width // _HEAD_SHARE
    if block.is_dense or len(block) <= steps.LONG_BLOCK or count < 4 * tried:
        return None
    weights = np.ones(len(block)) if block.scale is None else block.scale**2
    cells = np.repeat(weights, np.diff(block.data.indptr)) * np.square(block.data.data, dtype=float)
    energies = np.bincount(block.data.indices, cells, block.width)
    # Energies that differ only by rounding must tie, and ties go by place.
    head = np.sort(np.argsort(-energies.astype(np.float32), kind="stable")[:count])
    if energies[head].sum() < energies.sum() / 2:
        return None
    data, offset = block.data[:, head], None if block.offset is None else block.offset[head]
    columns = centered_uniforms(bits(np.uint64(key), counters(count)), tried)
    images = columns * np.sqrt(energies[head] / energies.max())[:, None]
    held = shift = 0.0
    for iteration in range(_MOST_ITERATIONS):
        directions = linalg.orthonormal(images.T)
        images = _scatter_times(data, weights / energy, offset, directions.T)
        squares, rotation = linalg.eigen(directions @ images)
        gain, held = squares[:size].sum() - held, squares[:size].sum()
        if not squares[-1] > 1e-6 * squares[0]:
            return None
        # Half of the least value can be taken off all, and no direction that was dropped grows.
        shift = max(shift, squares[-1] / 2)
        images = (images - shift * directions.T) @ rotation.T
        if iteration and steps.is_settled(0, gain / 4, held, 1.0, len(block)):
            break
    guide = np.zeros((block.width, size))
    guide[head] = linalg.orthonormal(images.T[:size]).T
    return guide.T


def _scatter_times(data: Array, weights: Array, offset: Array | None, columns: Array) -> Array:
    """XᵀX @ columns in one sweep, with each row still in the cache for its second use."""
    count, columns = columns.shape[1], lanes.lined(columns)
    origin = np.zeros(columns.shape[1]) if offset is None else offset @ columns
    parts = lanes.zeros((csr.PARTS, len(columns) + 1, columns.shape[1]), np.float64)
    given = (*csr.buffers(data), weights, origin, columns)
    run_split(_there_and_back, csr.PARTS, 2 * data.size * columns.shape[1], parts, *given)
    total: Array = parts[:, :, :count].sum(axis=0)
    return total[:-1] if offset is None else total[:-1] - np.outer(offset, total[-1])


@kernel
def _there_and_back(
    parts: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    origin: Array,
    columns: Array,
    start: int,
    stop: int,
) -> None:
    """The last row of each part sums the rows' images."""
    flat, image = columns.reshape(-1), np.empty(len(origin))
    for part in range(start, stop):
        out, sums = parts[part].reshape(-1), parts[part, -1]
        for i in range(len(weights) * part // len(parts), len(weights) * (part + 1) // len(parts)):
            csr.gather(image, flat, indices, data, indptr[i], indptr[i + 1])
            for j in range(len(image)):
                image[j] = (image[j] - origin[j]) * weights[i]
                sums[j] += image[j]
            csr.spread(image, out, indices, data, indptr[i], indptr[i + 1])
