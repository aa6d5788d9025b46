"""The residual sketch: a CountSketch of all that a QB's steps have truncated.

A step takes a stack M, keeps N = QᵀM and discards R = M - QN, so AᵀA = BᵀB + Σ RᵀR exactly. The
sketch keeps Z = Σ SR, with a fresh CountSketch S for each step (Clarkson and Woodruff, 2013). Along
a component v with singular value s, s² + ‖Zv‖² estimates the data's sum of squares without bias.
"""

from __future__ import annotations

import numpy as np

from streamsketch import tuning
from streamsketch.numerics import blas, linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import bits, counters
from streamsketch.numerics.rows import Rows
from streamsketch.subspace.range_finder import RangeStep

_TILE = 1024  # features of Z that are updated at one time, so that no second Z is made


def residual_rows(size: int, width: int) -> int:
    """How many rows Z has beside tiers of ``size`` rows: fewer, by halves, where they are long."""
    rows, least = tuning.RESIDUAL_ROWS, max(size / 2, tuning.LEAST_RESIDUAL_ROWS)
    while rows * width > tuning.RESIDUAL_NUMBERS and rows // 2 >= least:
        rows //= 2
    return rows


def halved(sketch: Array, rows: int) -> Array:
    """Z with at most so many rows. A CountSketch whose buckets are joined is another one."""
    return sketch if len(sketch) <= rows else sketch.reshape(-1, rows, sketch.shape[1]).sum(axis=0)


class ResidualTerm:
    """One step's term SR = SM - (SQ)N of Z. M is given in parts, of which the block is the last."""

    def __init__(self, stack: list[Rows], key: int) -> None:
        self._stack = stack
        words = bits(np.uint64(key), counters(sum(map(len, stack))))
        self._buckets = ((words >> 2) % tuning.RESIDUAL_ROWS).astype(np.intp)
        self._signs = 1.0 - np.stack([(words & 1) << 1, words & 2])

    def samples(self, count: int, emphasis: Array | None) -> Array:
        """Random combinations of the block's rows for Ω, with signs independent of those of S."""
        rows, own = self._stack[-1], slice(-len(self._stack[-1]), None)
        samples = np.zeros((count, rows.width))
        values = self._signs[1, own] * (1.0 if emphasis is None else emphasis)
        rows.scatter_add(samples, self._buckets[own, None] % count, values[:, None])
        return samples

    def add_to(self, sketch: Array, step: RangeStep) -> None:
        buckets, signs = self._buckets[:, None] % len(sketch), self._signs[0, :, None]
        basis = step.rotation if step.basis is None else step.basis
        image = np.zeros((len(sketch), len(basis)))
        Rows(basis.T).scatter_add(image, buckets, signs)
        # All that is to be taken off, as factors: SQ and N, and each part's mean.
        left: list[Array] = [image if step.basis is None else image @ step.rotation.T]
        right, start = [step.kept], 0
        for part in filter(len, self._stack):
            own, start = slice(start, start + len(part)), start + len(part)
            Rows(part.data, part.scale).scatter_add(sketch, buckets[own], signs[own])
            if part.offset is not None:
                weights = signs[own, 0] * (1.0 if part.scale is None else part.scale)
                left.append(np.bincount(buckets[own, 0], weights, len(sketch))[:, None])
                right.append(part.offset[None])
        factor = np.hstack(left)
        for first in range(0, sketch.shape[1], _TILE):
            tile = slice(first, first + _TILE)
            sketch[:, tile] -= blas.matmul(factor, linalg.stacked([r[:, tile] for r in right]))
