"""Random numbers and hashes from SplitMix64, each a pure function of a key and a counter.

Saved sketches continue these streams, so known-answer tests pin every function here.

Steele, Lea and Flood, "Fast splittable pseudorandom number generators", 2014.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import numpy as np

from streamsketch.kernels.buffers import Array, read_only
from streamsketch.kernels.jit import jitable, kernel, stand_in
from streamsketch.kernels.pool import run_split

_FEW_TEXTS = 32  # so few are hashed sooner one by one than by NumPy's calls on all of them


@jitable
def bits(key: Any, counter: Any) -> Any:
    """Output number ``counter`` of SplitMix64 seeded with ``key``. Both are uint64, or arrays."""
    z = key + (counter + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jitable
def uniform(key: Any, counter: Any) -> Any:
    """A number strictly between 0 and 1."""
    return ((bits(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


def _plain_normals(keys: Array, count: int) -> Array:
    out = np.empty((len(keys), count + count % 2))
    places = np.arange(out.shape[1], dtype=np.uint64)
    for start in range(0, len(keys), 128):  # so that the temporaries stay in cache
        part = slice(start, start + 128)
        uniforms = uniform(keys[part, None], places)
        radius, angle = np.sqrt(-2 * np.log(uniforms[:, ::2])), 2 * np.pi * uniforms[:, 1::2]
        out[part, ::2], out[part, 1::2] = radius * np.cos(angle), radius * np.sin(angle)
    return out[:, :count]


@stand_in(_plain_normals)
def normals(keys: Array, count: int) -> Array:
    """For each key, a row of ``count`` standard normals, by the Box-Muller transform."""
    out = np.empty((len(keys), count + count % 2))
    run_split(_box_muller, len(out), 16 * out.size, keys, out)
    return out[:, :count]


@kernel
def _box_muller(keys: Array, out: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        for j in range(0, out.shape[1], 2):
            radius = math.sqrt(-2.0 * math.log(uniform(keys[i], np.uint64(j))))
            angle = 2.0 * math.pi * uniform(keys[i], np.uint64(j + 1))
            out[i, j] = radius * math.cos(angle)
            out[i, j + 1] = radius * math.sin(angle)


def _int_bits(key: int, counter: int) -> int:
    """`bits` of Python's integers, which is many times as fast as that of NumPy's scalars."""
    z = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB % 2**64
    return z ^ (z >> 31)


def _plain_hash_texts(text: Array, starts: Array) -> Array:
    lengths = np.diff(starts)
    if len(lengths) <= _FEW_TEXTS:
        texts = (text[start:stop].tolist() for start, stop in itertools.pairwise(starts))
        hashes = (functools.reduce(_int_bits, each, _int_bits(0, len(each))) for each in texts)
        return np.fromiter(hashes, np.uint64, len(lengths))
    out: Array = bits(np.uint64(0), lengths.astype(np.uint64))
    for place in range(lengths.max()):
        longer = np.flatnonzero(lengths > place)
        out[longer] = bits(out[longer], text[starts[longer] + place].astype(np.uint64))
    return out


@stand_in(_plain_hash_texts)
def hash_texts(text: Array, starts: Array) -> Array:
    """A 64-bit hash of the bytes ``text[starts[i] : starts[i + 1]]``, for each i."""
    out = np.empty(len(starts) - 1, np.uint64)
    _hash_texts(read_only(text), read_only(starts), out)
    return out


@kernel
def _hash_texts(text: Array, starts: Array, out: Array) -> None:
    for i in range(len(out)):
        state = bits(np.uint64(0), np.uint64(starts[i + 1] - starts[i]))
        for k in range(starts[i], starts[i + 1]):
            state = bits(state, np.uint64(text[k]))
        out[i] = state
