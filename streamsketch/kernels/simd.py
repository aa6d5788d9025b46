"""SIMD vectors of one cache line, for kernels whose sums must stay in registers.

numba vectorizes only an innermost loop, which leaves the sums of a matrix product in memory. In a
kernel these functions become the processor's vector instructions; see `intrinsics`. Vectors can be
added, and multiplied by a number on their left. The bodies here say what the functions mean, and
run when compilation is switched off.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamsketch.kernels.buffers import Array

BYTES = 64


def length(flat: Array) -> int:
    """How many numbers a vector holds. Unlike ``flat.itemsize``, it is a compile-time constant."""
    return BYTES // flat.itemsize


def load(flat: Array, start: int) -> Array:
    """The vector that starts at ``flat[start]``."""
    return flat[start : start + length(flat)].copy()


def at(flat: Array, place: int) -> Any:
    """``flat[place]``, without the test for a negative index."""
    return flat[place]


def store(flat: Array, start: int, vector: Array) -> None:
    flat[start : start + len(vector)] = vector


def zero(flat: Array) -> Array:
    return np.zeros(length(flat), flat.dtype)


def add(flat: Array, start: int, vector: Array) -> None:
    store(flat, start, load(flat, start) + vector)


def prefetch(flat: Array, place: int) -> None:
    """Start to bring ``flat[place]`` into the cache. The place may lie beyond the array."""


def padded(matrix: Array) -> Array:
    """A copy whose rows are padded with zeros to whole vectors."""
    width = matrix.shape[1]
    out = zeros((len(matrix), width + -width % length(matrix)), matrix.dtype)
    out[:, :width] = matrix
    return out


def zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that starts on a cache line, so that no load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + BYTES, np.uint8)
    start = -raw.ctypes.data % BYTES
    return np.asarray(raw[start : start + size].view(dtype).reshape(shape))
