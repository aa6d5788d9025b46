"""How many of a column's last binary digits were lost before it got here.

The difference of two large numbers is only as fine as they were, so its last bits are all zero. So
are those of a float32 that is held as a float64. A column that varies by about one step of such a
coarse grid shows nothing but rounding. Its spread alone cannot tell that: the steps between 5,000
multiples of 0.1 vary by 2e-13 of their mean, and so do times that lie within a millisecond.
"""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.columns import Moments

# A value that ends in more zeros than this, or that has no more binary places than the second
# number, is taken to be exact. Such are whole numbers, halves and so on.
_MOST_LOST, _EXACT_PLACES = 32, 10
_TILE_ENTRIES = 2**16
_FAR = 2.0**-19  # No lost digits explain a value that is further from its mean, as a share of that.


def count_zeros(data: Matrix, weights: Array, moments: Moments) -> Array:
    """Three sums for each column, which `pooled` adds up over a stream.

    They are the weight of its inexact values, their weighted sum of trailing zeros, and the weight
    of the blocks in which it really varied, however rarely. The zeros are not counted in those.
    """
    sums = np.zeros((3, data.shape[1]))
    sums[2] = moments.weight * moments.varies(_MOST_LOST)
    is_filled = (moments.mean != 0) & (2 * moments.weight > weights.sum())
    suspects = np.flatnonzero(is_filled & ~moments.varies(_MOST_LOST))
    step = max(_TILE_ENTRIES // len(weights), 1)
    for start in range(0, len(suspects), step):
        part = data[:, columns := suspects[start : start + step]]
        part, mean = (
            np.nan_to_num(part if is_dense(part) else part.toarray()),
            moments.mean[columns],
        )
        is_far = (part != 0) & (abs(part - mean) > _FAR * abs(mean))
        fractions, exponents = np.frexp(part)
        digits = np.ldexp(abs(fractions), 53).astype(np.int64)
        zeros = np.frexp(digits & -digits)[1] - 1
        is_inexact = (digits > 0) & (zeros <= _MOST_LOST) & (53 - zeros - exponents > _EXACT_PLACES)
        sums[:, columns] = weights @ is_inexact, weights @ (zeros * is_inexact), weights @ is_far
    return sums


def pooled(sums: Array, moments: Moments, more: Array, others: Moments) -> Array:
    """The sums for two runs of rows together. A column also varies if their means lie far apart."""
    both, is_far = sums + more, abs(moments.mean - others.mean) > _FAR * abs(others.mean)
    both[2] += np.minimum(moments.weight, others.weight) * is_far
    return np.asarray(both)


def lost_bits(sums: Array) -> Array:
    """From what `count_zeros` gave. Any numbers end in one zero on average, by chance."""
    zeros = sums[1] / np.where(sums[0] > 0, sums[0], 1.0)
    return np.where(sums[2] > 0, 0.0, (zeros - 1).clip(0, _MOST_LOST))
