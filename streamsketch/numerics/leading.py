"""The leading eigenvalues and eigenvectors of a Gram matrix."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array

_WORTH_SINGLE = 256  # the width from which float32 saves more than it costs
_FLAT = 64  # float32 moves each eigenvalue by about 1e-7 of the first, so at most 1e-5 of these


def leading_eigen(gram: Array, count: int, rough: bool) -> tuple[Array, Array, float]:
    """As `linalg.eigen`, for the ``count`` largest only. The sum of the others comes third.

    A ``rough`` matrix came from float32 products, and a flat one of those is decomposed in float32.
    """
    if rough and len(gram) >= _WORTH_SINGLE and (found := _in_single(gram, count)):
        return found
    values, vectors = linalg.eigen(gram)
    return values[:count], vectors[:count], float(values[count:].sum())


def _in_single(gram: Array, count: int) -> tuple[Array, Array, float] | None:
    # np.linalg.eigh converts to float64 before it calls this, and SciPy's has threads of its own.
    eigh = getattr(getattr(np.linalg, "_umath_linalg", None), "eigh_lo", None)
    if eigh is None or not (trace := gram.trace()) > 0:
        return None
    matrix, direction = (gram / trace).astype(np.float32), np.ones(len(gram), np.float32)
    with np.errstate(all="ignore"):
        for _ in range(4):  # a rough first eigenvalue, to set beside the mean one
            direction = matrix @ (direction / np.linalg.norm(direction))
        if not np.linalg.norm(direction) * len(gram) < 0.75 * _FLAT:
            return None
        # LAPACK works by columns, so transposed views spare it two strided copies.
        ascending, vectors = np.empty(len(gram), np.float32), np.empty_like(matrix)
        eigh(matrix.T, out=(ascending, vectors.T))
    values = ascending[::-1][:count].astype(np.float64)
    if not (_FLAT * values[-1] > values[0] and (rest := 1 - values.sum()) > 0.01):
        return None
    leading = linalg.orthonormal(vectors[::-1][:count].astype(np.float64))
    return values * trace, leading, float(rest * trace)
