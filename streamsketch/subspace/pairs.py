"""One step of a low-rank product. A pair of short matrices L and R stands for LᵀR.

Every pair that is returned is an SVD: its rows are orthogonal, longest first, and each has the
square root of its singular value as its length.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamsketch import tuning
from streamsketch.numerics import blas, linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.randomness import bits, centered_uniforms, counters
from streamsketch.subspace.range_finder import Operator, sample_count


def truncate(pair: Sides, size: int) -> tuple[Sides, Array]:
    """The best ``size`` rows of a short pair, and all its singular values."""
    basis = linalg.orthonormal(pair[0])
    return _factored(basis, _applied(pair[0], pair[1], basis), size)


class PairStep(NamedTuple):
    pair: Sides
    values: Array
    probed: Array


def step(
    kept: Sides, a: Operator, b: Operator, start: Array, size: int, key: int, probes: Array
) -> PairStep:
    """As `truncate` for LᵀR + AᵀB, by subspace iteration from right directions ``start``.

    AᵀB is also applied to ``probes``. They steer nothing, and only share a sweep of the rows.
    """
    tried = min(size + sample_count(size), b.width)
    if len(kept[0]) + len(a) <= tried:
        parts = zip(kept, (a, b), strict=True)
        stacked = Sides(np.concatenate([old, new.to_array()]) for old, new in parts)
        return PairStep(*truncate(stacked, size), a.rmatmat(b.matmat(probes)))
    known = min(len(start), tried)
    fresh = centered_uniforms(bits(np.uint64(key), counters(tried - known)), b.width)
    directions = linalg.orthonormal(np.concatenate([start[:known], fresh]))
    both = a.rmatmat(b.matmat(np.concatenate([directions, probes])))
    applied, probed = np.split(both, [len(directions)])
    loss = None
    for iteration in range(tuning.MOST_PAIR_ITERATIONS):
        if iteration:
            applied = a.rmatmat(b.matmat(directions))
        images = _applied(kept[1], kept[0], directions) + applied
        if loss is None:  # the fresh directions are a sample of all that the warm start leaves
            loss = sum_squares(images[known:]) * (b.width - known) / max(tried - known, 1)
        basis = linalg.orthonormal(images)
        pair, values = _factored(
            basis, _applied(kept[0], kept[1], basis) + b.rmatmat(a.matmat(basis)), tried
        )
        held = sum_squares(values[:size])
        gain = held - sum_squares(images[:known])
        if len(values) < tried or gain <= max(tuning.WORTH_ITERATING_PAIR * loss, 1e-14 * held):
            break
        loss = max(loss - gain, 4 * sum_squares(values[size:]))
        directions, known = pair[1] / np.sqrt(values)[:, None], size
    return PairStep(Sides(side[:size] for side in pair), values, probed)


def _factored(basis: Array, rows: Array, size: int) -> tuple[Sides, Array]:
    """The SVD of ``basis.T @ rows``, for an orthonormal basis."""
    rotation, values = linalg.left_singular(rows)
    rotation, roots = rotation[:size], np.sqrt(values[:size])[:, None]
    return Sides(
        [blas.matmul(rotation * roots, basis), blas.matmul(rotation / roots, rows)]
    ), values


def _applied(first: Array, second: Array, directions: Array) -> Array:
    return blas.matmul(blas.matmul(directions, first.T), second)
