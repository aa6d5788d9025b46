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

from streamsketch.arrays import Array, sum_squares
from streamsketch.kernels import linalg
from streamsketch.kernels.randomness import bits, counters, uniform

# Iterate on a block again while an iteration wins this share of what is still being lost.
_WORTH_ANOTHER = 0.05
_MOST_EXTRA = 4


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

    def q(self) -> Array:
        """Qᵀ: its first columns belong to the old kept rows, and the rest to the block."""
        return self.rotation if self.basis is None else self.rotation @ self.basis


def fresh_count(size: int) -> int:
    """How many directions a step tries beyond the ``size`` that it keeps."""
    return max(8, size // 4)


def exact_step(kept: Array, rows: Array, size: int) -> Step:
    """Keep the best ``size`` rows of a short stack."""
    return _truncated(np.concatenate([kept, rows]), None, size)


def fixed_step(kept: Array, block: Operator, directions: Array, size: int) -> Step:
    """Q spans MΩ for the given Ω, one direction to a row."""
    basis, rows, _ = _project(kept, block, directions)
    return _truncated(rows, basis, size)


def adaptive_step(
    kept: Array, block: Operator, energy: float, size: int, power: int, key: int
) -> Step:
    """Ω spans the kept rows and random mixtures of the block's, whose ‖X‖² is ``energy``."""
    tried = size + fresh_count(size)
    if len(kept) + len(block) <= tried:
        return exact_step(kept, block.to_array(), size)
    if block.width <= tried:
        return fixed_step(kept, block, np.eye(block.width), size)
    rows = _with_mixtures(kept, block, tried, len(kept) == size, key)
    before = sum_squares(kept)
    known = len(kept)
    for iteration in range(power + _MOST_EXTRA + 1):
        basis, rows, captured = _project(kept, block, linalg.orthonormal(rows))
        rotation, values = linalg.left_singular(rows)
        held = sum_squares(values[:size])
        gain = held - captured[:known].sum()
        loss = max(before + energy - held, 1e-9 * held)
        if (iteration >= power and gain <= _WORTH_ANOTHER * loss) or not len(values):
            break
        if iteration < power + _MOST_EXTRA:
            rows, known = linalg.combine(rotation, rows), size
    return Step(linalg.combine(rotation[:size], rows), rotation[:size], basis)


def _with_mixtures(kept: Array, block: Operator, count: int, settled: bool, key: int) -> Array:
    """The kept rows, then random mixtures of the block's rows, ``count`` in all."""
    fresh = count - len(kept)
    words = bits(np.uint64(key), counters(len(block)))
    if settled:  # one sweep: each row joins one mixture
        mixtures = np.zeros((fresh, block.width))
        buckets = ((words >> 1) % fresh).astype(np.intp)
        block.scatter(mixtures, buckets[:, None], 1.0 - 2.0 * (words & 1)[:, None])
    else:  # while there is room for every direction, none may be lost to a collision
        mixtures = block.mix(uniform(words, counters(fresh)[:, None]) - 0.5)
    rows = np.empty(
        (count, block.width), order="F" if (kept.flags.fnc or mixtures.flags.fnc) else "C"
    )
    return np.concatenate([kept, mixtures], out=rows)


def _project(kept: Array, block: Operator, directions: Array) -> tuple[Array, Array, Array]:
    """Qᵀ for the span of MΩ, then QᵀM, and the energy of M along each direction."""
    sketch = linalg.side_by_side(directions @ kept.T, block.dots(directions))
    basis = linalg.orthonormal(sketch)
    rows = block.mix(basis[:, len(kept) :])
    if len(kept):
        rows += linalg.combine(basis[:, : len(kept)], kept)
    return basis, rows, np.einsum("ij,ij->i", sketch, sketch)


def _truncated(rows: Array, basis: Array | None, size: int) -> Step:
    rotation = linalg.left_singular(rows)[0][:size]
    return Step(linalg.combine(rotation, rows), rotation, basis)
