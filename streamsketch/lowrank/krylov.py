"""Restarted block Krylov iteration: the leading eigenvectors of AᵀA, from few products with it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array

_MOST_BLOCKS, _BLOCKS_AFTER_RESTART = 5, 3
_CONVERGED = 1e-14  # of the largest eigenvalue: a singular value under 1e-7 of the largest


def refine(
    times: Callable[[Array], Array], block: Array, rank: int, accuracy: float, most: int
) -> tuple[Array, float]:
    """Improve the orthonormal rows of ``block``, with at most ``most`` calls of ``times``.

    It stops when ``rank`` singular values are within ``accuracy`` of themselves. Returns the best
    directions, as many as were given, and the worst relative error that may remain.
    """
    count, basis, images, best, doubt = len(block), block[:0], block[:0], block, np.inf
    for _ in range(most):
        basis, images = np.concatenate([basis, block]), np.concatenate([images, times(block)])
        squares, rotation = linalg.eigen(basis @ images.T)
        best = rotation[:count] @ basis
        residuals = rotation[:count] @ images - squares[:count, None] * best
        doubt = _doubt(squares, np.linalg.norm(residuals, axis=1), rank)
        block = _outside(residuals, basis, squares[0])
        if not len(block):
            return best, 0.0
        if doubt <= accuracy:
            break
        if len(basis) >= _MOST_BLOCKS * count:
            rotation = rotation[: _BLOCKS_AFTER_RESTART * count]
            basis, images = rotation @ basis, rotation @ images
    return best, doubt


def _doubt(squares: Array, residuals: Array, rank: int) -> float:
    """How much the ``rank`` largest singular values may still rise, relative to themselves.

    An eigenvalue is off by at most its residual, and by about that squared over its gap to what
    the block does not hold. One that is further down may yet pass those above it.
    """
    count = len(residuals)
    held = squares[:count]
    gaps = held - held[-1] - residuals[-1]
    rises = residuals**2 / np.maximum(gaps, residuals + 1e-300)
    highest = np.sort(held + rises)[::-1][:rank]
    excess = (highest - held[:rank] - _CONVERGED * squares[0]).clip(min=0)
    return float((excess / (2 * held[:rank] + 1e-300)).max())


def _outside(vectors: Array, basis: Array, largest: float) -> Array:
    """Orthonormal rows for what ``vectors`` add to the basis, beyond rounding."""
    _, values, rows = linalg.svd(vectors - vectors @ basis.T @ basis)
    rows = rows[values > _CONVERGED / 10 * largest][: basis.shape[1] - len(basis)]
    return linalg.orthonormal(rows - rows @ basis.T @ basis) if len(rows) else rows
