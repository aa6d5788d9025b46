"""Counter-based randomness: every draw is a pure function of a key and a position.

Saved sketches continue these streams, so known-answer tests pin every function here.

Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", 2011.
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from streamsketch.errors import SketchError
from streamsketch.kernels.draws import bits as bits
from streamsketch.kernels.draws import uniform as uniform
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array

Seed: TypeAlias = "int | np.integer[Any] | np.random.Generator | np.random.SeedSequence | None"
_LINEAGE_BYTES = 512
_CACHED_DRAWS = 2**14


def counters(length: int, start: int = 0) -> Array:
    return np.arange(start, start + length, dtype=np.uint64)


def centered_uniforms(keys: Array, count: int) -> Array:
    """For each key, a row of ``count`` numbers between -1/2 and 1/2."""
    out = np.empty((len(keys), count))
    step, places = max(_CACHED_DRAWS // max(count, 1), 1), counters(count)
    for start in range(0, len(keys), step):
        out[start : start + step] = uniform(keys[start : start + step, None], places) - 0.5
    return out


def shuffled(sketch: Array, key: int) -> Array:
    """The same sketch in a fresh order and with fresh signs, which makes it safe to add."""
    words = bits(np.uint64(key), counters(len(sketch)))
    return np.asarray(sketch[np.argsort(words)] * (1.0 - 2.0 * (words & 1))[:, None])


def derive(*parts: int | str) -> int:
    """Hash the parts to a 64-bit key. Different parts give unrelated keys."""
    text = "/".join(map(str, parts)).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def plain_seed(seed: Seed) -> int:
    """Any accepted seed as an integer. ``None`` draws fresh entropy."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool) and seed >= 0:
        return int(seed)
    if isinstance(seed, np.random.Generator):
        return int.from_bytes(seed.bytes(8), "little")
    if seed is None or isinstance(seed, np.random.SeedSequence):
        return int((seed or np.random.SeedSequence()).generate_state(1, np.uint64)[0])
    raise SketchError(
        f"seed must be a non-negative integer, a NumPy Generator or SeedSequence, or None, "
        f"not {seed!r}"
    )


@dataclass
class Stream:
    """A sketch's randomness.

    ``seed`` is the same in spawned shards, and decides the draws that they share. ``key`` is each
    shard's own, and ``position`` counts the draws made from it. ``lineage`` has one bit for every
    key that went into the state: two states with no bit in common are certainly independent.
    """

    seed: int
    key: int
    position: int
    lineage: Array

    @classmethod
    def start(cls, seed: int, key: int | None = None) -> Stream:
        key = derive("stream", seed) if key is None else key
        lineage = np.zeros(_LINEAGE_BYTES, np.uint8)
        lineage[key // 8 % _LINEAGE_BYTES] = 1 << key % 8
        return cls(seed, key, 0, lineage)

    @property
    def shared_key(self) -> int:
        return derive("shared", self.seed)

    def take(self, length: int) -> int:
        """Use up ``length`` positions, and return the first."""
        undo.attributes(self)
        self.position += length
        return self.position - length

    def child(self, index: int) -> Stream:
        # Consecutive keys give siblings different bits of the lineage.
        return self.start(self.seed, (derive("spawn", self.key, self.position) + index) % 2**64)

    def may_overlap(self, other: Stream) -> bool:
        return bool((self.lineage & other.lineage).any())

    def join(self, other: Stream, witness: float) -> int:
        """Move to a key that neither side has used, and return another for the merge itself.

        ``witness`` is a number that depends on the data. Without it, all the merges on one level
        of a tree of equally seeded shards would draw alike. Only its leading digits count, so
        that rounding does not change the draws.
        """
        digits = round(math.frexp(witness)[0] * 2**20) % 2**19
        self.key = derive("join", self.key, self.position, other.key, other.position, digits)
        self.position = 0
        self.lineage = self.lineage | other.lineage
        return derive("merge", self.key)
