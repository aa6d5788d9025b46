"""Krylov iteration: the leading eigenvectors of AᵀA, from few products with it.

See Musco and Musco, "Randomized block Krylov methods", 2015, and, for the bounds, Parlett, "The
symmetric eigenvalue problem", chapter 11.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamsketch import tuning
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import bits, centered_uniforms, counters
from streamsketch.subspace.range_finder import Operator, with_samples

_MOST_BLOCKS, _BLOCKS_AFTER_RESTART = 5, 3
_EXCUSED = 1e-14  # of the largest eigenvalue: a singular value under 1e-7 of the largest
_ROUNDING = 1e-15  # of the largest eigenvalue


def block_length(size: int, width: int) -> int:
    """How many directions to iterate on, in order to find ``size``."""
    return min(size + max(size // 2, 12), width)


def refine(
    matmat: Callable[[Array], Array],
    block: Array,
    rank: int,
    accuracy: float,
    most: int,
    warm: int = 0,
) -> tuple[Array, float]:
    """Block Lanczos with thick restarts, in at most ``most`` products with AᵀA.

    ``block`` has orthonormal rows: ``warm`` known directions, then random ones. It stops when
    ``rank`` singular values are within ``accuracy`` of themselves. Returns the best directions, as
    many as were given, and the worst relative error that may remain.
    """
    count, basis, images, best, bound = len(block), block[:0], block[:0], block, np.inf
    is_complete = False  # whether it is known that no larger value is missing
    for _ in range(most):
        basis, images = np.concatenate([basis, block]), np.concatenate([images, matmat(block)])
        squares, rotation = linalg.eigen(basis @ images.T)
        best = rotation[:count] @ basis
        residuals = rotation[:count] @ images - squares[:count, None] * best
        block = _new_directions(residuals, basis, squares[0])
        restarts = len(basis) >= _MOST_BLOCKS * count
        if not (is_complete := is_complete or restarts or not len(block)):
            least = max(squares[rank - 1] * (1 + 2 * accuracy), _EXCUSED * squares[0])
            gaps = np.maximum(abs(least - squares), 2 * accuracy * squares) + _ROUNDING * squares[0]
            is_complete = _excludes(gaps, squares, rotation, basis, images, slice(warm, count))
        if is_complete:
            bound = _error_bound(squares, np.linalg.norm(residuals, axis=1), rank)
        if bound <= accuracy or not len(block):
            break
        if restarts:
            rotation = rotation[: _BLOCKS_AFTER_RESTART * count]
            basis, images = rotation @ basis, rotation @ images
    return best, bound


def leading_directions(
    X: Operator, size: int, rank: int, accuracy: float, most: int
) -> tuple[Array, float]:
    """`refine` for rows that are at hand, from random samples of them."""
    count = block_length(size, X.width)
    start = linalg.orthonormal(with_samples(np.zeros((0, X.width)), X, count, False, key=0))
    return refine(lambda block: X.rmatmat(X.matmat(block)), start, rank, accuracy, most)


def largest_outside(X: Operator, kept: Array, key: int) -> tuple[float, Array]:
    """The most energy that X has along a direction orthogonal to ``kept``, and that direction.

    ``kept`` has orthogonal rows. A few Lanczos steps give a value that is a little low.
    """
    squares = np.einsum("ij,ij->i", kept, kept)
    if len(kept) and squares.min() < 1e-8 * squares.max():  # rounding has tilted the short rows
        kept, squares = linalg.orthonormal(kept), np.ones(len(kept))
    basis, images = np.zeros((0, X.width)), np.zeros((0, len(X)))
    vector = X.rmatmat(centered_uniforms(bits(np.uint64(key), counters(1)), len(X)))
    for _ in range(tuning.FLOOR_LANCZOS_STEPS):
        if len(basis):
            vector = X.rmatmat(images[-1:] / np.linalg.norm(images[-1]))
        for _ in range(2):  # again only if the first projection cancelled
            before = sum_squares(vector)
            vector -= (vector @ kept.T / squares) @ kept + vector @ basis.T @ basis
            if (after := sum_squares(vector)) > 1e-4 * before:
                break
        else:
            break
        vector /= np.sqrt(after)
        basis, images = np.concatenate([basis, vector]), np.concatenate([images, X.matmat(vector)])
        if not sum_squares(images[-1]):
            break
    if not len(basis):
        return 0.0, np.zeros(X.width)
    values, vectors = linalg.eigen(images @ images.T)
    return float(values[0]), vectors[0] @ basis


def _error_bound(squares: Array, residuals: Array, rank: int) -> float:
    """How much the ``rank`` largest singular values may still rise, relative to themselves.

    A Ritz value is off by at most its residual, and by about that squared over its gap to what
    the block does not hold. One that is further down may yet pass those above it.
    """
    held = squares[: len(residuals)]
    gaps = held - held[-1] - residuals[-1]
    rises = residuals**2 / np.maximum(gaps, residuals + 1e-300)
    highest = np.sort(held + rises)[::-1][:rank]
    excess = np.maximum(highest - held[:rank], rises[:rank]) * (highest > _EXCUSED * squares[0])
    return float((excess / (2 * held[:rank] + 1e-300)).max())


def _excludes(
    gaps: Array, squares: Array, rotation: Array, basis: Array, images: Array, random: slice
) -> bool:
    """Whether the Ritz pairs rule out an unseen eigenvalue μ that is ``gaps`` from their values.

    Small residuals alone do not. But its eigenvector u has uᵀy = uᵀr / (μ - θ) for each Ritz vector
    y with value θ and residual r. That bounds its overlap with the ``random`` rows of the basis.
    If the bound is far under what chance would have given, there is no such u.
    """
    weights = rotation[:, random].T / gaps
    overlaps = weights @ rotation @ images - (weights * squares) @ rotation @ basis
    largest = linalg.eigen(overlaps @ overlaps.T)[0].max(initial=0.0)
    return bool(largest <= tuning.LEAST_OVERLAP * len(overlaps) / basis.shape[1])


def _new_directions(vectors: Array, basis: Array, largest: float) -> Array:
    """Orthonormal rows for what ``vectors`` add to the basis, beyond rounding."""
    _, values, rows = linalg.svd(vectors - vectors @ basis.T @ basis)
    rows = rows[values > _ROUNDING * largest][: basis.shape[1] - len(basis)]
    return linalg.orthonormal(rows - rows @ basis.T @ basis) if len(rows) else rows
