"""Proofs that rounding in a scatter matrix G spares its leading eigenvalues.

Rounding moves entry (i, j) by a small share of √(dᵢdⱼ), for the diagonal d. That is harmless if

- the last eigenvalue that matters is large beside d, or
- G is well conditioned once scaled to a unit diagonal.

More rows only raise eigenvalues, so either proof holds until d passes a ceiling.

If a k × k corner of Gᵖ(G - t) is positive definite, then G has k eigenvalues above t. A higher
power p leans toward the leading eigenvectors, so it proves more, and costs more.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterator

import numpy as np

from streamsketch.numerics.arrays import Array

_ROOMS = (1.5, 3.0, 8.0, 64.0, 1024.0)
_WORTH_POWERS = 256  # the width under which all eigenvalues cost as little


def ceiling(
    matrix: Array, count: int, margin: float, units: Array | None, is_first: bool
) -> Array | None:
    """How large the diagonal may grow with ``count`` eigenvalues safe; None if they are not now.

    ``margin`` is the least safe ratio of an eigenvalue to the diagonal. A proof must leave room
    to grow, unless it ``is_first``: the next block then doubles the matrix, and needs its own.
    """
    if units is not None:
        scaled = ceiling(divided(matrix, units), count, margin, None, is_first)
        return None if scaled is None else scaled * units * units
    diagonal = matrix.diagonal()
    used = np.argsort(-diagonal, kind="stable")[: np.count_nonzero(diagonal)]
    if not len(used) or diagonal[used[-1]] < 1e-280:  # squares may have underflowed
        return None
    largest, enough = diagonal[used[0]], len(used) >= count
    rooms = (1.0, *_ROOMS) if is_first else _ROOMS
    for corner, metric in _corners(matrix, used, count, margin) if enough else ():
        if room := _room(corner, margin * metric, rooms):
            return np.full(len(matrix), room * largest)
    unit = divided(matrix[np.ix_(used, used)], np.sqrt(diagonal[used]))
    if room := _room(unit, margin * np.eye(len(used)), _ROOMS):
        return np.asarray(room * diagonal)
    if enough and (most := np.linalg.eigvalsh(matrix)[-count] / margin) >= _ROOMS[0] * largest:
        return np.full(len(matrix), most)
    return None


def divided(matrix: Array, units: Array) -> Array:
    """The scatter matrix of the same rows, with each feature divided by its unit."""
    scaled: Array = matrix / units / units[:, None]
    return scaled


def _corners(
    matrix: Array, used: Array, count: int, margin: float
) -> Iterator[tuple[Array, Array]]:
    """Those of Gᵖ⁺¹ and Gᵖ, for a largest diagonal entry of 1, over the first features used.

    From p = 1 the second is raised a little, so that rounding proves nothing.
    """
    largest, chosen, one = matrix[used[0], used[0]], np.sort(used[:count]), np.eye(count)
    corner = matrix[chosen].take(chosen, axis=1) / largest
    yield corner, one
    if len(used) <= _WORTH_POWERS:
        return
    span = matrix[chosen] / largest
    squared = span @ span.T
    if margin > 1e-3:  # the square of a smaller one would drown in rounding
        # G(G - t) is also positive along eigenvalues that rounding has made negative.
        yield squared, corner + one * (margin / 32)
    if len(used) > 2 * count:
        cubed = span @ matrix @ span.T / largest
        yield cubed, squared + one * (1e-12 * cubed.trace() / margin)


def _room(matrix: Array, floor: Array, rooms: tuple[float, ...]) -> float:
    """The last of the ``rooms`` r for which ``matrix - r * floor`` is positive definite, or 0."""

    def fails(room: float) -> bool:
        try:
            np.linalg.cholesky((matrix - room * floor).T)  # LAPACK works by columns
        except np.linalg.LinAlgError:
            return True
        return False

    likely = [room for room in rooms if (room * floor.diagonal() < matrix.diagonal()).all()]
    return [0.0, *likely][bisect.bisect_left(likely, True, key=fails)]
