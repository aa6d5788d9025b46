"""The additions of a scatter, grouped by the output row that they go to.

Taken in that order, each output row stays in cache while it is used, and threads that take
different buckets never write to the same memory.
"""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array


def grouped(buckets: Array, values: Array, count: int) -> tuple[Array, Array, Array]:
    """Where each of ``count`` buckets starts, and each addition's input row and factor."""
    flat = buckets.ravel()
    order = np.argsort(flat.astype(np.min_scalar_type(count)), kind="stable")
    starts = np.searchsorted(flat[order], np.arange(count + 1))
    return starts, order // buckets.shape[1], values.ravel()[order]
