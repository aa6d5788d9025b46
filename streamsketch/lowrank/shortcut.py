"""The exact route's way with a plain array, at little more than the cost of its one product.

On narrow data the checks and the sweep of the usual path cost half as much as that product. Here
the product is the check: NaN, infinity or an outlier pushes its diagonal past any ceiling that can
be proven. No rows have been added by then, and the batch goes the usual way.
"""

from __future__ import annotations

import numpy as np

from streamsketch.checks import limits
from streamsketch.core.tally import SINGLE_RANGE, Tally
from streamsketch.lowrank.scatter import Scatter
from streamsketch.numerics import cross
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.gram import TILE_ROWS, padded_gram
from streamsketch.numerics.jit import kernel

_SMALL_MEAN = 1 / 4  # a squared mean under this share of the variance need not be taken off first
_TYPES = (np.dtype(np.float32), np.dtype(np.float64))


def take(array: Array, scatter: Scatter, tally: Tally, size: int, allows_single: bool) -> bool:
    """Add the rows to both, and tell whether that was done."""
    length, width = array.shape
    if width != len(scatter.matrix) or length > TILE_ROWS or array.dtype not in _TYPES:
        return False
    single = array.dtype == np.float32
    if (single and not allows_single) or tally.moments:
        return False
    if tally.weight < length:  # moving the origin would cancel more than one bit
        return False
    if not scatter.is_trusted(single):  # the product would be made in vain
        return False
    # With no centering the mean stays at zero, as it would after rows of infinite weight.
    mean, weight = (tally.means[0], tally.weight) if tally.means else (np.zeros(width), np.inf)
    origin = np.zeros(width, array.dtype)
    with np.errstate(all="ignore"):
        if tally.means and (cross.suits(array) or not _is_small(mean, scatter.matrix, weight)):
            origin = mean.astype(array.dtype)
        product, sums = _gram_and_sums(array, origin, bool(tally.means))
    least, most = SINGLE_RANGE if single else (limits.MIN_SQUARE, limits.MAX_SQUARE)
    given = (product, sums, origin, length, weight, least * length, most)
    energy = _add(scatter.matrix, mean, scatter.ceiling(single), *given)
    if energy < 0:  # the diagonal may only have outgrown the last proof
        total = scatter.matrix.copy()
        is_sound = _add(total, mean.copy(), np.full(width, np.inf), *given) >= 0
        if is_sound and scatter.prove(total, single, size, None):
            energy = _add(scatter.matrix, mean, scatter.ceiling(single), *given)
    if energy < 0:
        return False
    tally.count_rows(length)
    tally.offered += length
    tally.weight += length
    tally.energy += energy
    return True


def _gram_and_sums(array: Array, origin: Array, centered: bool) -> tuple[Array, Array]:
    """Those of the rows less ``origin``. Without centering, the sums count as zero."""
    if cross.suits(array):
        product, sums = cross.gram_and_sums(array, origin)
        return product, sums if centered else origin
    array = array - origin if origin.any() else array
    return padded_gram(array), np.ones(len(array), array.dtype) @ array if centered else origin


@kernel
def _is_small(mean: Array, matrix: Array, weight: float) -> bool:
    large = 0
    for j in range(len(mean)):
        large += weight * mean[j] ** 2 > _SMALL_MEAN * matrix[j, j]
    return large == 0


@kernel
def _add(
    matrix: Array,
    mean: Array,
    ceilings: Array,
    product: Array,
    sums: Array,
    origin: Array,
    length: int,
    weight: float,
    least: float,
    most: float,
) -> float:
    """Take the ``product`` and ``sums`` of rows less ``origin``. Gives their energy, or else -1."""
    trace = 0.0
    for j in range(len(mean)):
        trace += product[j, j]
        if not matrix[j, j] + product[j, j] <= ceilings[j]:
            return -1.0
    if not least < trace < most:
        return -1.0
    own, step = np.empty(len(mean)), np.empty(len(mean))
    for j in range(len(mean)):
        own[j] = np.float64(sums[j]) / length
        step[j] = own[j] - (mean[j] - origin[j])
    share, energy = length / (weight + length), 0.0
    for i in range(len(mean)):
        row, addend, before = matrix[i], product[i], matrix[i, i]
        for j in range(len(row)):
            row[j] += addend[j] + length * ((1 - share) * step[i] * step[j] - own[i] * own[j])
        row[i] = max(row[i], before)
        energy += row[i] - before
        mean[i] += share * step[i]
    return energy
