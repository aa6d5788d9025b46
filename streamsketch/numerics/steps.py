"""One step of a streaming QB factorization.

A step takes the rows kept so far, B, and a block X. It finds an orthonormal Q for the stack
M = [B; X] and keeps QᵀM. As every step is orthogonal, the kept rows are always QᵀA for some
orthonormal Q, and what has been lost is exactly ‖A‖² - ‖B‖².

Bases are stored transposed, one vector to a row.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import bits, centered_uniforms, counters

# Iterate on a block again while an iteration wins this share of what is still being lost.
# A long block, as of wide sparse data, has few after it to make up for what it leaves.
_WORTH_ANOTHER, _WORTH_ANOTHER_IF_LONG = 0.05, 0.003
LONG_BLOCK = 16384
MOST_EXTRA = 4


class Operator(Protocol):
    """What a step needs of X; see `Rows`."""

    @property
    def width(self) -> int: ...
    def __len__(self) -> int: ...
    def to_array(self) -> Array: ...
    def dots(self, directions: Array) -> Array: ...
    def mix(self, weights: Array) -> Array: ...
    def scatter(self, out: Array, buckets: Array, values: Array) -> None: ...


@dataclass(frozen=True)
class Step:
    """The new kept rows, orthogonal and longest first, and the two factors of their Qᵀ."""

    kept: Array
    rotation: Array
    basis: Array | None = None

    @property
    def length(self) -> int:
        """The number of rows that the step took, old and new."""
        return int((self.rotation if self.basis is None else self.basis).shape[1])

    def q(self) -> Array:
        """Qᵀ: its first columns belong to the old kept rows, and the rest to the block."""
        return self.rotation if self.basis is None else self.rotation @ self.basis


def fresh_count(size: int) -> int:
    """How many directions a step tries beyond the ``size`` that it keeps."""
    return max(6, size // 10)


def exact_step(kept: Array, rows: Array, size: int) -> Step:
    """Keep the best ``size`` rows of a short stack."""
    stack = linalg.stacked([kept, rows])
    rotation = linalg.left_singular(stack)[0][:size]
    return Step(linalg.combine(rotation, stack), rotation)


def fixed_step(kept: Array, block: Operator, directions: Array, size: int) -> Step:
    """Q spans MΩ for the given Ω, one direction to a row."""
    return _project(kept, block, directions).truncated(size)


def adaptive_step(
    kept: Array,
    block: Operator,
    energy: float,
    size: int,
    power: int,
    key: int,
    guide: Array | None = None,
) -> Step:
    """Ω spans the kept rows, or a guide's, and random mixtures of the block's.

    ``energy`` is the block's ‖X‖².
    """
    tried = size + fresh_count(size)
    if len(kept) + len(block) <= tried:
        return exact_step(kept, block.to_array(), size)
    if block.width <= tried:
        return fixed_step(kept, block, np.eye(block.width), size)
    guide = kept if guide is None else guide
    directions = linalg.orthonormal(with_mixtures(guide, block, tried, len(guide) == size, key))
    total, known, iteration = sum_squares(kept) + energy, len(guide), 0
    while True:
        found = _project(kept, block, directions)
        if len(found.values) < len(guide) and not len(kept):  # it led outside the block's rows
            return adaptive_step(kept, block, energy, size, power, key)
        held = sum_squares(found.values[:size])
        gain = held - found.along[:known].sum()
        if is_settled(iteration - power, gain, held, total, len(block)) or not len(found.values):
            return found.truncated(size)
        directions = linalg.combine(found.rotation / found.values[:, None], found.rows)
        known, iteration = size, iteration + 1
        del found  # its arrays are the largest, and the next iteration makes its own


def is_settled(
    extra: int, gain: float, held: float, total: float, length: int, worth: float = _WORTH_ANOTHER
) -> bool:
    """Whether to stop on a block of ``length`` rows, after ``extra`` unasked iterations."""
    worth = worth if length <= LONG_BLOCK else _WORTH_ANOTHER_IF_LONG
    return extra == MOST_EXTRA or (extra >= 0 and gain <= worth * max(total - held, 1e-9 * held))


def with_mixtures(kept: Array, block: Operator, count: int, settled: bool, key: int) -> Array:
    """The kept rows, then random mixtures of the block's rows, ``count`` in all."""
    fresh = count - len(kept)
    words = bits(np.uint64(key), counters(len(block)))
    if settled:  # one sweep: each row joins one mixture
        mixtures = np.zeros((fresh, block.width))
        buckets = ((words >> 1) % fresh).astype(np.intp)
        block.scatter(mixtures, buckets[:, None], 1.0 - 2.0 * (words & 1)[:, None])
    else:  # while there is room for every direction, none may be lost to a collision
        mixtures = block.mix(centered_uniforms(words, fresh).T)
    rows = np.empty(
        (count, block.width), order="F" if (kept.flags.fnc or mixtures.flags.fnc) else "C"
    )
    return np.concatenate([kept, mixtures], out=rows)


@dataclass(frozen=True)
class _Projection:
    """Qᵀ = rotation @ basis spans MΩ, and QᵀM = rotation @ rows has the singular ``values``.

    ``along`` is the energy of M along each direction of Ω.
    """

    rotation: Array
    basis: Array
    rows: Array
    values: Array
    along: Array

    def truncated(self, size: int) -> Step:
        rotation = self.rotation[:size]
        return Step(linalg.combine(rotation, self.rows), rotation, self.basis)


def _project(kept: Array, block: Operator, directions: Array) -> _Projection:
    sketch = block.dots(directions)
    if len(kept):
        sketch = linalg.side_by_side(directions @ kept.T, sketch)
    factor, basis = linalg.factored_orthonormal(sketch)
    rows = block.mix(basis[:, len(kept) :])
    if len(kept):
        rows += linalg.combine(basis[:, : len(kept)], kept)
    rotation, values = linalg.left_singular(rows, factor)
    return _Projection(rotation, basis, rows, values, np.einsum("ij,ij->i", sketch, sketch))
