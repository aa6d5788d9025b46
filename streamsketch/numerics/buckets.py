"""The additions of a scatter, grouped by the output row that they go to.

Taken in that order, each output row stays in cache while it is used, and threads that take
different buckets never write to the same memory.
"""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array
from streamsketch.numerics.jit import kernel


def grouped(buckets: Array, values: Array, count: int) -> tuple[Array, Array, Array]:
    """Where each of ``count`` buckets starts, and each addition's input row and factor."""
    flat = np.ascontiguousarray(buckets, np.intp).ravel()
    starts = np.zeros(count + 1, np.intp)
    np.cumsum(np.bincount(flat, minlength=count), out=starts[1:])
    order = _counting_sort(flat, starts[:-1].copy())
    return starts, order // buckets.shape[1], values.ravel()[order]


@kernel
def _counting_sort(buckets: Array, places: Array) -> Array:
    order = np.empty(len(buckets), np.intp)
    for i in range(len(buckets)):
        order[places[buckets[i]]] = i
        places[buckets[i]] += 1
    return order
