"""The directions in which a period differs most from a reference, and by how much.

Let C and μ be the reference's covariance and mean, and M the period's mean square about μ, so that
a shift of the mean counts too. With c the mean of the features' variances, the directions solve

    (M - C) v = θ (C + cI) v

Without C on the right, the noise of the first component would hide all else. Without c, that of the
last would. A direction's *size* is |√(1 + θ) - 1|, the relative change of its standard deviation.
Noise in n rows of d like features takes 1 + θ to (1 ± √(d / n))², by the law of Marchenko and
Pastur. So sizes, unlike θ, treat rises and falls alike, and shrink as 1 / √n even for few rows.
The period's *change* is the largest size over √(1 / n₁ + 1 / n₂), for the two numbers of rows.

How large a change is by chance depends on fourth moments, which no sketch holds. So each of the
reference's own periods is compared with the others too, and those changes are the yardstick.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from streamsketch.checks import limits
from streamsketch.comparing.periods import Period, pooled, pooled_mean, without
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import centered_uniforms, counters

LEAST_PERIODS = 5  # with fewer, a usual period would exceed them all at least one time in five
_ROUNDING = 1e-28  # a variance under this share of the mean square about zero is rounding
_LEAST_SIZE = 1e-9  # and so is a direction of smaller size
_LANCZOS_WIDTH, _LANCZOS_SHARE = 256, 1 / 16  # Lanczos wins from this width, up to this share


def find(reference: Sequence[Period], current: Period, rank: int) -> tuple[Array, Array]:
    """The ``rank`` directions of largest change, as unit rows, and the changes.

    Those are each reference period's and then the current one's, or none if the periods are few.
    """
    width, origin = len(current.mean), pooled_mean(reference)[1]
    rank, rounding = min(rank, width), _ROUNDING * sum_squares(origin)
    if (basis := _span([*reference, current], rank)) is not None:
        *reference, current = (period.within(basis, origin) for period in (*reference, current))

    def change(usual: Period, period: Period, count: int = 1) -> tuple[float, Array]:
        shift, covariance = period.mean - usual.mean, usual.covariance()
        least = rounding + _ROUNDING * (period.variance + sum_squares(shift))
        ridge = max(usual.variance / width, least) or 1.0
        difference = (period.covariance() + np.outer(shift, shift) - covariance) / ridge
        covariance /= ridge
        covariance[np.diag_indices(len(shift))] += 1
        sizes, vectors = _largest(difference, covariance, count)
        size = sizes[0] if sizes[0] > _LEAST_SIZE + least / ridge else 0.0
        return size / math.sqrt(1 / usual.count + 1 / period.count), vectors

    total = pooled(reference)
    own, directions = change(total, current, rank)
    directions = directions if basis is None else directions @ basis
    directions *= linalg.leading_signs(directions) / np.linalg.norm(directions, axis=1)[:, None]
    if len(reference) < LEAST_PERIODS:
        return directions, np.zeros(0)
    usual = [change(without(total, reference, k), one)[0] for k, one in enumerate(reference)]
    return directions, np.array([*usual, own])


def ratios(before: Array, after: Array, reference: Sequence[Period]) -> Array:
    """``after / before``, for mean squares. Where both are only rounding, it is 1."""
    shares, mean = pooled_mean(reference)
    least = _ROUNDING * (sum_squares(mean) + shares @ [period.variance for period in reference])
    with np.errstate(all="ignore"):
        return np.where(before > least, after / before, np.where(after > least, np.inf, 1.0))


def _span(periods: Sequence[Period], least: int) -> Array | None:
    """At least ``least`` orthonormal rows that span the periods' rows and shifts.

    It is None if they would be no fewer than the features.
    """
    width, parts = len(periods[0].mean), [rows for period in periods for rows in period.parts]
    has_matrix = any(period.matrix is not None for period in periods)
    size = width if has_matrix else min(sum(map(len, parts)) + len(periods), width)
    what = f"comparing {len(periods):,} periods of {width:,} features"
    can_merge = len(periods) > 2 and not has_matrix  # AᵀA is as large for any number of periods
    cure = "merge them into fewer periods" if can_merge else "sketch fewer features"
    limits.check_memory(8 * size * (6 * size + 3 * width), what, cure)
    if size == width:
        return None
    shifts = [period.mean - periods[0].mean for period in periods[1:]]
    stack = np.vstack([*(rows.to_array() for rows in parts), *shifts])
    stack = stack[stack.any(axis=1)]
    return linalg.completed(linalg.orthonormal(stack), max(len(stack), least))


def _largest(left: Array, right: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` largest sizes of solutions to left v = θ right v, and each v as a row."""
    from scipy.linalg import blas, cholesky, eigh, solve_triangular
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    width, found = len(left), None
    if width >= _LANCZOS_WIDTH and count <= _LANCZOS_SHARE * width:
        upper = cholesky(right.T, check_finite=False)

        def whitened(vector: Array) -> Array:
            image = blas.dsymv(1.0, left.T, blas.dtrsv(upper, vector))
            return np.asarray(blas.dtrsv(upper, image, trans=1))

        operator = LinearOperator(left.shape, whitened, dtype=np.float64)
        start = centered_uniforms(counters(1), width)[0]
        with contextlib.suppress(ArpackError):  # as where nothing changed, so that left is zero
            given = {"which": "BE", "v0": start, "maxiter": width // 8, "tol": 1e-9}
            values, vectors = eigsh(operator, 2 * count, **given)  # from both ends
            found = values, solve_triangular(upper, vectors)
    values, vectors = found or eigh(left, right)
    sizes = abs(np.sqrt((1 + values).clip(min=0)) - 1)
    order = np.argsort(-sizes, kind="stable")[:count]
    return sizes[order], vectors.T[order]
