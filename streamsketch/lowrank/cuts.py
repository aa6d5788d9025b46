"""The variance that a QB has cut away.

A cut takes a stack M, keeps N = QᵀM and discards R = M - QN, so AᵀA = BᵀB + Σ RᵀR exactly. The
sketch keeps Z = Σ SR, with a fresh CountSketch S for each cut. Along a component v with singular
value s, the data's sum of squares is then estimated without bias by s² + ‖Zv‖².
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.mixtures import scatter_twice
from streamsketch.numerics.randomness import bits, counters
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.steps import Step

ROWS = 128
_GROUPS = 8
_TILE = 1024  # features of Z that are updated at one time, so that no second Z is made


class Record:
    """One cut's term SM - (SQ)N, for M in the parts ``stack``. Its last part is the long one."""

    def __init__(self, stack: list[Rows], key: int) -> None:
        self._stack, self._image = stack, np.zeros((0, 0))
        words = bits(np.uint64(key), counters(sum(map(len, stack))))
        self._buckets = ((words >> 2) % ROWS).astype(np.intp)
        self._signs = 1.0 - np.stack([(words & 1) << 1, words & 2])
        self._swept = False

    def mixtures(self, count: int, cuts: Callable[[], Array]) -> Array:
        """Random mixtures of the long part, with signs of their own, from the sweep that S needs.

        In float64 that sweep goes straight into ``cuts()``, and `add_to` must then follow.
        """
        rows, own = self._stack[-1], slice(-len(self._stack[-1]), None)
        if rows.dtype == np.float32:
            out = self._image = np.zeros((ROWS, rows.width), np.float32)
        else:
            out, self._swept = cuts(), True
        return scatter_twice(out, rows, self._buckets[own], self._signs[:, own], count)

    @property
    def is_owed(self) -> bool:
        return self._swept

    def add_to(self, cuts: Array, step: Step) -> None:
        buckets, signs = self._buckets[:, None], self._signs[0, :, None]
        basis = step.rotation if step.basis is None else step.basis
        image = np.zeros((ROWS, len(basis)))
        Rows(basis.T).scatter(image, buckets, signs)
        # All that is to be taken off, as factors: SQ and N, and each part's mean.
        left: list[Array] = [image if step.basis is None else image @ step.rotation.T]
        right, start = [step.kept], 0
        single = basis.dtype == np.float32 and len(self._image) > 0
        for part in filter(len, self._stack):
            own, start = slice(start, start + len(part)), start + len(part)
            if part is not self._stack[-1] or not (single or self._swept):
                Rows(part.data, part.scale).scatter(cuts, buckets[own], signs[own])
            if part.offset is not None:
                weights = signs[own, 0] * (1.0 if part.scale is None else part.scale)
                left.append(np.bincount(buckets[own, 0], weights, ROWS)[:, None])
                right.append(part.offset[None])
        factor = np.hstack(left).astype(np.float32 if single else np.float64)
        for first in range(0, cuts.shape[1], _TILE):
            tile = slice(first, first + _TILE)
            taken = factor @ linalg.stacked([rows[:, tile] for rows in right], factor.dtype)
            if single:
                taken -= self._image[:, tile]
            cuts[:, tile] -= taken


def shuffled(cuts: Array, key: int) -> Array:
    """The same sketch in a fresh order and with fresh signs, which makes it safe to add."""
    words = bits(np.uint64(key), counters(len(cuts)))
    turned: Array = cuts[np.argsort(words)] * (1.0 - 2.0 * (words & 1))[:, None]
    return turned


def sums_of_squares(values: Array, along: Array, rest: float) -> tuple[Array, Array]:
    """The data's sum of squares along each component, and the standard deviation of that.

    ``along`` is Z times the components, and ``rest`` all the energy that they do not hold.
    """
    cut = np.einsum("ij,ij->j", along, along)
    if cut.sum() > rest:
        cut *= rest / cut.sum()
    fitted = _falling(values**2 + cut)
    # Pooling can also hide that two components are truly out of order.
    moved = fitted - values**2 - cut
    return fitted, np.maximum(math.sqrt(2 / ROWS) * (cut + moved.clip(min=0)), abs(moved) / 2)


def longest_missed(cuts: Array, along: Array) -> float:
    """The sum of squares along the strongest cut direction that is outside the components.

    Each group of Z's rows measures a direction that the others chose, so noise does not inflate it.
    """
    gram = cuts @ cuts.T - along @ along.T
    if not (size := gram.trace()) > 1e-9 * float(np.vdot(along, along)):
        return 0.0
    gram /= size
    choosing = np.arange(ROWS)[:, None] % _GROUPS != np.arange(_GROUPS)
    mixtures = choosing * 1.0
    for _ in range(20):  # power iteration; a direction that stands out needs few
        mixtures = gram @ mixtures * choosing
        mixtures /= np.linalg.norm(mixtures, axis=0) + 1e-300
    seen = gram @ mixtures
    lengths = np.einsum("ij,ij->j", mixtures, seen).clip(min=1e-9)
    return float(size * ((seen * ~choosing) ** 2 / lengths).sum())


def _falling(values: Array) -> Array:
    """The nearest sequence that never rises. SciPy's takes half a second to import."""
    pools: list[tuple[float, int]] = []
    for value in values.tolist():
        total, count = value, 1
        while pools and pools[-1][0] / pools[-1][1] < total / count:
            before, length = pools.pop()
            total, count = total + before, count + length
        pools.append((total, count))
    return np.array([total / count for total, count in pools for _ in range(count)])
