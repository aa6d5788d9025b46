"""The leading eigenvalues and eigenvectors of a Gram matrix, without paying for the others."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics import linalg, tridiagonal
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.threads import serial_blas

_LEAST_WIDTH = 256  # under this, all of them cost as little
_WORTH_THREADS = 1600  # the width from which SciPy's gain more than they lose to NumPy's
_FLAT = 64  # float32 moves each eigenvalue by about 1e-7 of the first, so at most 1e-5 of these
_BITS = {np.float32: 42, np.float64: 56}  # to which the values are found, as shares of the trace
_LEAST_GAP = 2**12  # in the last of those bits; the vectors of closer values may come out alike
_LEAST_REST = {np.float32: 0.01, np.float64: 1e-6}  # it is a difference, and would lose digits

Leading = tuple[Array, Array, float]


def leading_eigen(gram: Array, count: int, rough: bool) -> Leading:
    """As `linalg.eigen`, for the ``count`` largest only. The sum of the others comes third.

    A ``rough`` matrix came from float32 products, and a flat one of those is decomposed in float32.
    """
    if len(gram) >= max(_LEAST_WIDTH, 1.5 * count) and gram.trace() > 1e-280:
        for dtype in (np.float32, np.float64) if rough else (np.float64,):
            if found := _in_part(gram, count, dtype):
                return found
    values, vectors = linalg.eigen(gram)
    return values[:count], vectors[:count], float(values[count:].sum())


def _in_part(gram: Array, count: int, dtype: type[np.floating]) -> Leading | None:
    """By way of a tridiagonal matrix. None where that would lose digits in this precision."""
    from scipy.linalg import get_lapack_funcs

    trace, single = float(gram.trace()), dtype == np.float32
    matrix = np.divide(gram, trace, out=np.empty(gram.shape, dtype), casting="same_kind")
    if single and not _may_be_flat(matrix):
        return None
    reduce, reflect = get_lapack_funcs(("sytrd", "ormqr"), dtype=dtype)
    with serial_blas(len(gram) < _WORTH_THREADS):
        mirrors, *bands, factors, _ = reduce(matrix.T, lwork=24 * len(gram), overwrite_a=True)
        diagonal, beside = (band.astype(np.float64) for band in bands)
        values = tridiagonal.eigenvalues(diagonal, beside, count, _BITS[dtype])
        rest = float(diagonal.sum() - values.sum())
        is_apart = (-np.diff(values, append=0) > _LEAST_GAP * 2.0 ** -_BITS[dtype]).all()
        is_flat = _FLAT * values[-1] > values[0]
        if not (is_apart and rest > _LEAST_REST[dtype] and (is_flat or not single)):
            return None
        vectors = tridiagonal.eigenvectors(diagonal, beside, values).T
        # Read backwards, the reflections are those of a QR factorization. They skip the last entry.
        given = (mirrors[-2::-1, :0:-1], factors[::-1], vectors[:, -2::-1])
        vectors[:, -2::-1] = reflect("R", "T", *given, 64 * (count + 65))[0]
    return values * trace, linalg.orthonormal(vectors), rest * trace


def _may_be_flat(matrix: Array) -> bool:
    """Sets a rough first eigenvalue beside the mean one, for a trace of 1."""
    direction = np.ones(len(matrix), matrix.dtype)
    with np.errstate(all="ignore"):
        for _ in range(4):
            direction = matrix @ (direction / np.linalg.norm(direction))
        return bool(np.linalg.norm(direction) * len(matrix) < 0.75 * _FLAT)
