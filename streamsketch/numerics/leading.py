"""The leading eigenpairs or singular triplets of a matrix, without paying for the others."""

from __future__ import annotations

import numpy as np

from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import centered_uniforms, counters

_LEAST_WIDTH = 256  # in a narrower matrix, finding all eigenpairs costs as little
_MOST_SHARE = {np.float32: 1 / 2, np.float64: 1 / 4}  # for more eigenpairs, finding all is as fast
_WORTH_THREADS = 1600  # the width from which SciPy's threads pay, though NumPy's compete with them
_LANCZOS_WIDTH, _LANCZOS_SHARE = 1024, 1 / 64  # Lanczos wins from this width, up to this share
_APART = 1e-9  # eigenvalues that differ by a smaller share count as equal
_GRAM_RANGE = 1e-6  # eigenvalues down to this share of the first give singular values to 1e-9
_MOST_RESIDUAL = 1e-6  # a triplet's relative residual; its value's error is the square of that
_LEAST_SIDE = 512  # a matrix with a shorter side gets a whole SVD
_FLAT = 64  # the widest ratio of eigenvalues for float32, which then moves each by under 1e-5
_LEAST_REST = 0.01  # the share of the trace that float32 eigenvectors must leave

Leading = tuple[Array, Array, float]


def leading_eigen(gram: Array, count: int, single: bool) -> Leading:
    """As `linalg.eigen`, for the ``count`` largest only. The sum of the others comes third.

    If the matrix came from ``single`` precision products and its spectrum is flat, the eigenvectors
    may be found in single precision too. The sum is right to about 1e-15 of the trace.
    """
    if len(gram) >= _LEAST_WIDTH and gram.trace() > 1e-280:
        is_few = len(gram) >= _LANCZOS_WIDTH and count <= _LANCZOS_SHARE * len(gram)
        if is_few and (found := _by_lanczos(gram, count)):
            return found
        for dtype in (np.float32, np.float64) if single else (np.float64,):
            if count <= _MOST_SHARE[dtype] * len(gram) and (found := _in_part(gram, count, dtype)):
                return found
    values, vectors = linalg.eigen(gram)
    return values[:count], vectors[:count], float(values[count:].sum())


def leading_svd(rows: Array, count: int) -> Leading:
    """As `linalg.graded_svd`, for the ``count`` largest only. The energy of the others comes third.

    The left vectors of a large matrix come from its Gram matrix, which resolves only eigenvalues
    within `_GRAM_RANGE` of the first. Those are deflated, and the search goes on in what is left.
    If the triplets' residuals show a loss of digits, a whole SVD takes over.
    """
    basis, rest, sizes = np.zeros((0, len(rows))), rows, abs(rows).max(axis=0, initial=0.0)
    while min(rows.shape) >= max(_LEAST_SIDE, 2 * (len(basis) + count)):
        squares, left, _ = leading_eigen(rest @ rest.T, count, single=False)
        if not squares[0] > 1e-280:
            break
        found = left[squares > _GRAM_RANGE * squares[0]]
        basis = linalg.orthonormal(np.concatenate([basis, found]))
        for _ in range(2):  # the second time removes the rounding errors of the first
            rest = rest - basis.T @ (basis @ rest)
        rest[:, abs(rest).max(axis=0) < linalg.NEGLIGIBLE * sizes] = 0.0  # it is only rounding
        if len(found) == count:
            values, vectors = linalg.graded_svd(basis @ rows)
            values, others, vectors = values[:count], values[count:], vectors[:count]
            if (np.linalg.norm(rest @ vectors.T, axis=0) > _MOST_RESIDUAL * values).any():
                break
            return values, vectors, sum_squares(others) + sum_squares(rest)
    values, vectors = linalg.graded_svd(rows)
    return values[:count], vectors[:count], sum_squares(values[count:])


def _by_lanczos(gram: Array, count: int) -> Leading | None:
    """The leading eigenpairs by ARPACK's Lanczos method; None if it is slow, or if values tie.

    Lanczos can miss an eigenvalue. To rule that out, deflate the eigenpairs that it found, and test
    by Cholesky that all remaining eigenvalues are under the last one found.
    """
    from scipy.linalg import blas
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    width, trace, length = len(gram), float(gram.trace()), max(2 * count + 1, 60)
    matrix = np.divide(gram, trace, out=np.empty(gram.shape)).T
    operator = LinearOperator(gram.shape, lambda v: blas.dsymv(1.0, matrix, v), dtype=np.float64)
    start = centered_uniforms(counters(1), width)[0]
    try:
        given = {"v0": start, "ncv": length, "maxiter": width // (3 * length), "tol": 1e-13}
        values, vectors = eigsh(operator, count, which="LA", **given)
    except ArpackError:
        return None
    values, vectors = values[::-1], vectors[:, ::-1]
    if values[-1] < _GRAM_RANGE * values[0] or (values[1:] > (1 - _APART) * values[:-1]).any():
        return None
    matrix = blas.dsyrk(1.0, vectors * np.sqrt(values), -1.0, matrix, overwrite_c=True)
    matrix[np.diag_indices(width)] += (1 - _APART) * values[-1]
    if not has_cholesky(matrix):
        return None
    return values * trace, np.ascontiguousarray(vectors.T), max(1 - values.sum(), 0) * trace


def _in_part(gram: Array, count: int, dtype: type[np.floating]) -> Leading | None:
    """The leading eigenpairs by LAPACK's partial solver; None if ``dtype`` would lose digits."""
    from scipy.linalg import eigh

    trace, width, single = float(gram.trace()), len(gram), dtype == np.float32
    matrix = np.divide(gram, trace, out=np.empty(gram.shape, dtype), casting="same_kind")
    if single and not _may_be_flat(matrix):
        return None
    wanted = (width - count, width - 1)
    try:
        with serial_blas(width < _WORTH_THREADS):
            vectors = eigh(matrix.T, subset_by_index=wanted, overwrite_a=True)[1]
    except np.linalg.LinAlgError:  # inverse iteration can fail among many equal values
        return None
    vectors = linalg.orthonormal(vectors.T[::-1].astype(np.float64))
    values = np.vecdot(vectors @ gram, vectors)  # Rayleigh quotients, which float32 has not rounded
    order, rest = np.argsort(-values, kind="stable"), trace - float(values.sum())
    if len(values) < count:
        return None
    if single and (_FLAT * values.min() < values.max() or rest < _LEAST_REST * trace):
        return None
    return values[order].clip(min=0), vectors[order], max(rest, 0.0)


def has_cholesky(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive definite. It may be overwritten.

    Only the upper triangle counts if the matrix is stored by columns.
    """
    from scipy.linalg.lapack import dpotrf

    with serial_blas(len(matrix) < _WORTH_THREADS):
        by_columns = matrix if matrix.flags.f_contiguous else matrix.T
        return bool(dpotrf(by_columns, clean=False, overwrite_a=True)[1] == 0)


def _may_be_flat(matrix: Array) -> bool:
    """Whether the first eigenvalue, by power iteration, is near the mean one. The trace is 1."""
    direction = np.ones(len(matrix), matrix.dtype)
    with np.errstate(all="ignore"):
        for _ in range(4):
            direction = matrix @ (direction / np.linalg.norm(direction))
        return bool(np.linalg.norm(direction) * len(matrix) < 0.75 * _FLAT)
