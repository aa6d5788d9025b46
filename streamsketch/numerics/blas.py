"""Large matrix products while `serial_blas` keeps BLAS to one thread.

A threaded BLAS call waits for its slowest thread. Here a product is cut into a slice for each
thread, and a thread that is done takes a slice that is not yet begun. The cuts depend only on the
number of threads, so the result is the same on a busy machine.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamsketch.kernels.pool import run_split
from streamsketch.kernels.threads import lent_threads
from streamsketch.numerics.arrays import Array

# A basis with more rows than this makes fewer and larger calls, and gains from BLAS's own threads.
MOST_BASIS_ROWS = 192
_GRAIN = 64  # slices start at multiples of this, which fills BLAS's registers
_LEAST_WORK = 2**23  # multiplications in a slice
_READ_COST = 16  # reading a number from memory costs as much as this many multiplications


def matmul(left: Array, right: Array) -> Array:
    """``left @ right`` for two matrices, cut along the longest of their three dimensions."""
    (height, inner), width = left.shape, right.shape[1]
    longest, read = max(height, inner, width), left.size + right.size
    count = slice_count(longest, max(height * inner * width, _READ_COST * read))
    if count == 1 or left.dtype != right.dtype:
        return np.asarray(left @ right)
    if longest > max(height, width):
        terms = np.empty((count, height, width), left.dtype)
        in_slices(lambda i, own: np.matmul(left[:, own], right[own], out=terms[i]), inner, count)
        return np.asarray(terms.sum(axis=0))
    out = np.empty((height, width), left.dtype)
    if longest == height:
        in_slices(lambda _, own: np.matmul(left[own], right, out=out[own]), height, count)
    else:
        in_slices(lambda _, own: np.matmul(left, right[:, own], out=out[:, own]), width, count)
    return out


def inner_products(rows: Array) -> Array:
    """The Gram matrix ``rows @ rows.T``."""
    return matmul(rows, rows.T) if rows.shape[1] > len(rows) else np.asarray(rows @ rows.T)


def slice_count(length: int, work: int) -> int:
    """How many slices to make of a product of ``work`` multiplications, along this ``length``."""
    most = min(work // _LEAST_WORK, length // (2 * _GRAIN))
    return 1 if most <= 1 else min(most, lent_threads())


def in_slices(multiply: Callable[[int, slice], object], length: int, count: int) -> None:
    """Call ``multiply`` with each slice's number and span, on the threads that BLAS has lent."""
    cuts = [length * part // count // _GRAIN * _GRAIN for part in range(count)] + [length]
    errors = np.geterr()

    def run(start: int, stop: int) -> None:
        with np.errstate(**errors):  # NumPy's error state is per thread
            for part in range(start, stop):
                multiply(part, slice(cuts[part], cuts[part + 1]))

    run_split(run, count, count * _LEAST_WORK, threads=lent_threads())
