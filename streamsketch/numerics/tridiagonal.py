"""The leading eigenvalues and eigenvectors of a symmetric tridiagonal matrix of norm at most 1.

LAPACK finds them one after another, waiting on each division, which takes longer than finding all.
Here the innermost loops run over the eigenvalues, so that they go through the matrix side by side.
"""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array
from streamsketch.numerics.jit import jitable, kernel
from streamsketch.numerics.pool import run_split

_TOGETHER = 32  # the fewest eigenvalues that keep the divider busy
_TINY = 1e-30  # stands in for a zero that would be divided by


def eigenvalues(diagonal: Array, beside: Array, count: int, bits: int) -> Array:
    """The ``count`` largest, in falling order, to so many bits. Negative ones come out as zero."""
    values = np.zeros(count + -count % _TOGETHER)
    work = bits * len(diagonal) * count
    run_split(_bisect, len(values) // _TOGETHER, work, values, diagonal, beside, bits)
    return values[:count]


@kernel
def _bisect(out: Array, diagonal: Array, beside: Array, bits: int, start: int, stop: int) -> None:
    first, count, step = start * _TOGETHER, (stop - start) * _TOGETHER, 1.0
    values, pivots, above = np.zeros(count), np.zeros(count), np.zeros(count)
    for _ in range(bits):
        step /= 2
        for j in range(count):
            pivots[j], above[j] = 1.0, 0.0
        for i in range(len(diagonal)):
            entry, square = diagonal[i] - step, beside[i - 1] ** 2 if i else 0.0
            # As many eigenvalues lie above a shift as the shifted matrix has positive pivots.
            for j in range(count):
                pivots[j] = _nonzero(entry - values[j] - square / pivots[j])
                above[j] += pivots[j] > 0
        for j in range(count):
            values[j] += step * (above[j] > first + j)
    for j in range(count):
        out[first + j] = values[j]


@kernel
def eigenvectors(diagonal: Array, beside: Array, values: Array) -> Array:
    """One to a column, of any length, by Fernando's twisted factorization.

    Two of them overlap by about the error of their values over the gap between those.
    """
    width, count = len(diagonal), len(values)
    down, up = np.zeros((width, count)), np.zeros((width, count))
    for i in range(width):
        back = width - 1 - i
        for j in range(count):
            taken = beside[i - 1] ** 2 / down[i - 1, j] if i else 0.0
            down[i, j] = _nonzero(diagonal[i] - values[j] - taken)
        for j in range(count):
            taken = beside[back] ** 2 / up[back + 1, j] if i else 0.0
            up[back, j] = _nonzero(diagonal[back] - values[j] - taken)
    # The eliminations from both ends meet where the vector is largest, and it is 1 there.
    least, twists = np.zeros(count), np.zeros(count)
    for i in range(width):
        for j in range(count):
            size = abs(down[i, j] + up[i, j] - (diagonal[i] - values[j]))
            if i == 0 or size < least[j]:
                least[j], twists[j] = size, i
    vectors = down
    for i in range(width - 1, -1, -1):
        for j in range(count):
            vectors[i, j] = -beside[i] * vectors[i + 1, j] / down[i, j] if i < twists[j] else 1.0
    for i in range(1, width):
        for j in range(count):
            if i > twists[j]:
                vectors[i, j] = -beside[i - 1] * vectors[i - 1, j] / up[i, j]
    return vectors


@jitable
def _nonzero(pivot: float) -> float:
    return pivot if abs(pivot) > _TINY else -_TINY
