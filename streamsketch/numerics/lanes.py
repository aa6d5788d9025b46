"""A cache line of floats as one value, for kernels whose sums must stay in registers.

numba vectorizes only an innermost loop, which leaves the sums of a matrix product in memory. In a
kernel these functions become vector instructions of whatever width the processor has; see
`intrinsics`. Lines can be added, and multiplied by a number on their left. Nothing
checks bounds. The bodies here say what they mean, and run when compilation is switched off.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsketch.numerics.arrays import Array

BYTES = 64
_counting = threading.Lock()


def length(flat: Array) -> int:
    """The numbers in a line. A kernel knows this as it is compiled, unlike ``flat.itemsize``."""
    return BYTES // flat.itemsize


def load(flat: Array, start: int) -> Array:
    """The line that starts at ``flat[start]``."""
    return flat[start : start + length(flat)].copy()


def at(flat: Array, place: int) -> Any:
    """``flat[place]``, without the test for a negative index."""
    return flat[place]


def store(flat: Array, start: int, line: Array) -> None:
    flat[start : start + len(line)] = line


def zero(flat: Array) -> Array:
    return np.zeros(length(flat), flat.dtype)


def add(flat: Array, start: int, line: Array) -> None:
    store(flat, start, load(flat, start) + line)


def fetch(flat: Array, place: int) -> None:
    """Start to bring that place into the cache. It may lie beyond the array."""


def count(counters: Array, place: int, step: int) -> int:
    """Add to a counter that threads share, and return what it was."""
    with _counting:
        counters[place] += step
        return int(counters[place] - step)


def lined(matrix: Array) -> Array:
    """A copy whose rows are filled up with zeros to whole cache lines."""
    width = matrix.shape[1]
    out = zeros((len(matrix), width + -width % length(matrix)), matrix.dtype)
    out[:, :width] = matrix
    return out


def zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that starts on a cache line, so that no load straddles two."""
    return _aligned(np.zeros, shape, dtype)


def empty(shape: tuple[int, ...], dtype: Any) -> Array:
    return _aligned(np.empty, shape, dtype)


def _aligned(make: Callable[..., Array], shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = make(size + BYTES, np.uint8)
    start = -raw.ctypes.data % BYTES
    return np.asarray(raw[start : start + size].view(dtype).reshape(shape))
