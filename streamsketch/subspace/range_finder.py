"""One step of a streaming QB factorization: a randomized range finder with a warm start.

A step takes the rows kept so far, B, and a block X. It finds an orthonormal Q for the leading range
of the stack M = [B; X], and keeps QᵀM. As every step is orthogonal, the kept rows are always QᵀA
for some orthonormal Q, and the squared error is exactly ‖A‖² - ‖B‖².

Bases and the test matrix Ω are stored transposed, one vector to a row. The method is algorithm 4.4
of Halko, Martinsson and Tropp (2011); `lowrank.textbook` has it in plain NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamsketch import tuning
from streamsketch.numerics import blas, linalg
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import bits, centered_uniforms, counters


class Operator(Protocol):
    """What a step needs of X; see `Rows`."""

    @property
    def width(self) -> int: ...
    def __len__(self) -> int: ...
    def to_array(self) -> Array: ...
    def matmat(self, directions: Array) -> Array: ...
    def rmatmat(self, weights: Array) -> Array: ...
    def scatter_add(self, out: Array, buckets: Array, values: Array) -> None: ...


@dataclass(frozen=True)
class RangeStep:
    """The new kept rows, orthogonal and longest first, and Qᵀ as ``rotation @ basis``."""

    kept: Array
    rotation: Array
    basis: Array | None = None
    dropped: float = 0.0  # the energy of the strongest direction that it found and did not keep

    @property
    def length(self) -> int:
        """The number of rows that the step took, old and new."""
        return int((self.rotation if self.basis is None else self.basis).shape[1])

    def q(self) -> Array:
        """Qᵀ: its first columns belong to the old kept rows, and the rest to the block."""
        return self.rotation if self.basis is None else self.rotation @ self.basis


def sample_count(size: int) -> int:
    """How many random directions a step tries beyond the ``size`` that it keeps."""
    return max(tuning.LEAST_SAMPLES, size // tuning.ROWS_PER_SAMPLE)


def truncation_step(kept: Array, rows: Array, size: int) -> RangeStep:
    """Keep the best ``size`` rows of a short stack, by its truncated SVD."""
    stack = linalg.stacked([kept, rows])
    rotation, values = linalg.left_singular(stack)
    rotation, dropped = rotation[:size], sum_squares(values[size : size + 1])
    return RangeStep(linalg.combine(rotation, stack), rotation, None, dropped)


def fixed_step(kept: Array, block: Operator, omega: Array, size: int) -> RangeStep:
    """Q spans MΩ for the given test matrix."""
    return _rayleigh_ritz(kept, block, _sketch(kept, block, omega)).truncated(size)


def adaptive_step(
    kept: Array,
    block: Operator,
    energy: float,
    size: int,
    power: int,
    key: int,
    warm_start: Array | None = None,
    emphasis: Array | None = None,
) -> RangeStep:
    """Subspace iteration from the kept rows, or ``warm_start``, and random samples of the block.

    ``energy`` is the block's ‖X‖². A stack that is no longer or no wider than Ω needs no iteration.
    ``emphasis`` multiplies each row in the samples that follow a full warm start.
    """
    tried = size + sample_count(size)
    if len(kept) + len(block) <= tried:
        return truncation_step(kept, block.to_array(), size)
    if block.width <= tried:
        return fixed_step(kept, block, np.eye(block.width), size)
    start = kept if warm_start is None else warm_start
    omega = with_samples(start, block, tried, len(start) == size, key, emphasis)
    omega = linalg.orthonormal(omega, overwrite=True)
    total, warm_rows, iteration = sum_squares(kept) + energy, len(start), 0
    known = warm_rows
    del start, warm_start
    while True:
        sketch = _sketch(kept, block, omega)
        del omega  # Ω and QᵀM are the largest arrays, and only one is needed at a time
        ritz = _rayleigh_ritz(kept, block, sketch)
        if len(ritz.values) < warm_rows and not len(kept):  # the start lay outside the block
            return adaptive_step(kept, block, energy, size, power, key)
        held = sum_squares(ritz.values[:size])
        gain = held - ritz.along[:known].sum()
        if should_stop(iteration - power, gain, held, total, len(block)) or not len(ritz.values):
            return ritz.truncated(size)
        omega = linalg.combine_in_place(ritz.rotation / ritz.values[:, None], ritz.rows)
        known, iteration = size, iteration + 1
        del ritz, sketch


def should_stop(
    extra: int,
    gain: float,
    held: float,
    total: float,
    length: int,
    worth: float = tuning.WORTH_ITERATING,
) -> bool:
    """Whether to stop on a block of ``length`` rows, after ``extra`` unasked iterations.

    The last iteration raised the energy that is ``held`` by ``gain``, out of the stack's ``total``.
    """
    worth = worth if length <= tuning.LONG_BLOCK else tuning.WORTH_ITERATING_LONG
    return extra == tuning.MOST_EXTRA_ITERATIONS or (
        extra >= 0 and gain <= worth * max(total - held, 1e-9 * held)
    )


def outlier_emphasis(squares: Array) -> Array | None:
    """A factor for each row in Ω's samples, given its squared norm. None if all would be 1.

    A row that is far longer than the others can be a component by itself. In a plain sample it
    drowns among hundreds of ordinary rows, and one iteration then finds only part of it.
    """
    if not squares.max(initial=0.0) > tuning.OUTLIER * (mean := squares.mean()):
        return None
    return np.where(squares > tuning.OUTLIER * mean, squares / mean, 1.0)


def with_samples(
    start: Array, block: Operator, count: int, hashed: bool, key: int, emphasis: Array | None = None
) -> Array:
    """The rows of ``start``, then random combinations of the block's rows, ``count`` in all."""
    needed = count - len(start)
    words = bits(np.uint64(key), counters(len(block)))
    if hashed:  # a CountSketch, which takes one sweep
        samples = np.zeros((needed, block.width))
        buckets = ((words >> 1) % needed).astype(np.intp)
        values = (1.0 - 2.0 * (words & 1)) * (1.0 if emphasis is None else emphasis)
        block.scatter_add(samples, buckets[:, None], values[:, None])
    else:  # while there is room for every direction, none may be lost to a collision
        samples = block.rmatmat(centered_uniforms(words, needed).T)
    if not len(start):
        return samples
    by_columns = start.flags.fnc or samples.flags.fnc
    rows = np.empty((count, block.width), order="F" if by_columns else "C")
    return np.concatenate([start, samples], out=rows)


@dataclass(frozen=True)
class _Ritz:
    """Qᵀ = rotation @ basis spans MΩ, and QᵀM = rotation @ rows has the singular ``values``."""

    rotation: Array
    basis: Array
    rows: Array
    values: Array
    along: Array  # the energy of M along each direction of Ω

    def truncated(self, size: int) -> RangeStep:
        """This uses up ``rows``."""
        rotation, dropped = self.rotation[:size], sum_squares(self.values[size : size + 1])
        return RangeStep(
            linalg.combine_in_place(rotation, self.rows), rotation, self.basis, dropped
        )


def _sketch(kept: Array, block: Operator, omega: Array) -> Array:
    """(MΩ)ᵀ."""
    sketch = block.matmat(omega)
    return linalg.side_by_side(blas.matmul(omega, kept.T), sketch) if len(kept) else sketch


def _rayleigh_ritz(kept: Array, block: Operator, sketch: Array) -> _Ritz:
    factor, basis = linalg.cholesky_qr2(sketch)
    rows = block.rmatmat(basis[:, len(kept) :])
    if len(kept):
        linalg.add_combined(rows, basis[:, : len(kept)], kept)
    rotation, values = linalg.left_singular(rows, factor)
    return _Ritz(rotation, basis, rows, values, np.einsum("ij,ij->i", sketch, sketch))
