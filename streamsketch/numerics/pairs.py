"""One step of a low-rank product. A pair of short matrices L and R stands for LᵀR.

Every pair that is returned is an SVD: its rows are orthogonal, longest first, and each has the
square root of its singular value as its length.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.randomness import bits, centered_uniforms, counters
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.steps import fresh_count

# Iterate on a block again while an iteration wins this share of what was being lost before it.
_WORTH_ANOTHER = 0.5
_MOST_ITERATIONS = 4


def cut(pair: Sides, size: int) -> tuple[Sides, Array]:
    """The best ``size`` rows of a short pair, and all its singular values."""
    basis = linalg.orthonormal(pair[0])
    return _factored(basis, basis @ pair[0].T @ pair[1], size)


class Step(NamedTuple):
    pair: Sides
    values: Array
    probed: Array


def step(kept: Sides, a: Rows, b: Rows, guide: Array, size: int, key: int, probes: Array) -> Step:
    """As `cut` for LᵀR + AᵀB, by subspace iteration from the right directions ``guide``.

    AᵀB is also applied to ``probes``. They steer nothing, and only share a sweep of the rows.
    """
    tried = min(size + fresh_count(size), b.width)
    if len(kept[0]) + len(a) <= tried:
        parts = zip(kept, (a, b), strict=True)
        stacked = Sides(np.concatenate([old, new.to_array()]) for old, new in parts)
        return Step(*cut(stacked, size), a.mix(b.dots(probes)))
    known = min(len(guide), tried)
    fresh = centered_uniforms(bits(np.uint64(key), counters(tried - known)), b.width)
    directions = linalg.orthonormal(np.concatenate([guide[:known], fresh]))
    both = a.mix(b.dots(np.concatenate([directions, probes])))
    applied, probed = np.split(both, [len(directions)])
    loss = None
    for iteration in range(_MOST_ITERATIONS):
        if iteration:
            applied = a.mix(b.dots(directions))
        images = directions @ kept[1].T @ kept[0] + applied
        if loss is None:  # the fresh directions are a sample of all that the guide leaves
            loss = sum_squares(images[known:]) * (b.width - known) / max(tried - known, 1)
        basis = linalg.orthonormal(images)
        pair, values = _factored(basis, basis @ kept[0].T @ kept[1] + b.mix(a.dots(basis)), tried)
        held = sum_squares(values[:size])
        gain = held - sum_squares(images[:known])
        if len(values) < tried or gain <= max(_WORTH_ANOTHER * loss, 1e-14 * held):
            break
        loss = max(loss - gain, 4 * sum_squares(values[size:]))
        directions, known = pair[1] / np.sqrt(values)[:, None], size
    return Step(Sides(side[:size] for side in pair), values, probed)


def _factored(basis: Array, rows: Array, size: int) -> tuple[Sides, Array]:
    """The SVD of ``basis.T @ rows``, for an orthonormal basis."""
    rotation, values = linalg.left_singular(rows)
    rotation, roots = rotation[:size], np.sqrt(values[:size])[:, None]
    return Sides([rotation * roots @ basis, rotation / roots @ rows]), values
