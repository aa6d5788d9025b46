"""The iteration of `range_finder.adaptive_step`, at little more than the cost of its two products.

It orthonormalizes by one pass of CholeskyQR, uses that the kept rows are orthogonal, and works in
the block's own precision throughout. That blurs the last digits, so the caller must check that the
step's residual is far larger than those.
"""

from __future__ import annotations

import math

import numpy as np

from streamsketch import tuning
from streamsketch.numerics import blas, linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.rows import Rows
from streamsketch.subspace.range_finder import RangeStep, should_stop

# How ill-conditioned MΩ may be for CholeskyQR: the mean diagonal entry of its inverse Gram matrix.
_MOST_CONDITION = {np.float32: 8, np.float64: 1000}


def fast_step(
    kept: Array,
    block: Rows,
    energy: float,
    warm_start: Array,
    samples: Array,
    power: int,
    is_late: bool = False,
) -> RangeStep | None:
    """Keep as many rows as ``warm_start`` has. It is ``kept``, unless that is empty.

    Ω begins as the warm start's directions and the ``samples``. Returns None where the block is
    too unlike the warm start for this to be accurate. A block that ``is_late`` is a small part of
    the stream so far, and gets fewer iterations.
    """
    size, lengths = len(warm_start), np.sqrt(np.einsum("ij,ij->i", warm_start, warm_start))
    safe = float(np.finfo(block.dtype).max) ** (1 / 3)
    if not 1 / safe < lengths.min() <= lengths.max() < safe:
        return None
    shape = (size + len(samples), block.width)
    omega = np.empty(shape, block.dtype, order="C" if block.is_dense else "F")
    unit = np.multiply(warm_start, 1 / lengths[:, None], out=omega[:size], casting="same_kind")
    if abs(unit @ unit.sum(axis=0) - 1).max() > 1e-3:  # not orthogonal: a merge has added a row
        return None
    del warm_start  # here and below, arrays as large as Ω go as soon as they can
    samples = samples.astype(block.dtype, copy=False)
    omega[size:] = linalg.orthonormal((samples - samples @ unit.T @ unit).astype(np.float64))
    unit = unit if len(kept) else np.zeros((0, block.width), block.dtype)
    total = float(lengths @ lengths) * bool(len(kept)) + energy
    lengths = lengths[: len(kept)].astype(block.dtype)
    # Y = MΩ is [upper; lower], for the kept rows and the block. At first ``upper`` is diagonal.
    upper = np.eye(len(kept), len(omega), dtype=block.dtype) * lengths[:, None]
    for iteration in range(power + tuning.MOST_EXTRA_ITERATIONS + 1):
        lower = block.native_matmat(omega).T
        del omega
        gram = blas.inner_products(lower.T).astype(np.float64)  # YᵀY
        rows = block.native_rmatmat(lower.T)  # YᵀM
        if iteration and len(kept):
            gram += upper.T @ upper
            linalg.add_combined(rows, upper.T * lengths, unit)
        elif len(kept):
            gram[np.diag_indices(len(kept))] += lengths.astype(np.float64) ** 2
            rows[: len(kept)] += unit * (lengths**2)[:, None]
        factor, condition = linalg.inverse_cholesky(gram)  # Qᵀ = factor @ Yᵀ
        if factor is None or condition > _MOST_CONDITION[block.dtype] * len(gram):
            return None
        # A power of two keeps fourth powers of the data within range, and changes no digit.
        exponent = math.frexp(gram.trace())[1]
        shrink = 2.0 ** (-exponent // 2) if abs(exponent) > np.finfo(rows.dtype).maxexp / 3 else 1.0
        if shrink != 1:
            rows *= shrink
        factor /= shrink
        squares, vectors = linalg.eigen(factor @ blas.inner_products(rows) @ factor.T)  # Ritz pairs
        if not squares[-1] > 1e-9 * squares[0]:
            return None
        rotation, held = vectors @ factor, float(squares[:size].sum())
        gain = held - gram.diagonal()[:size].sum()
        worth = tuning.WORTH_ITERATING_LATE if is_late else tuning.WORTH_ITERATING_FAST
        if should_stop(iteration - power, gain, held, total, len(block), worth):
            break
        weights = (rotation / np.sqrt(squares)[:, None]).astype(rows.dtype)
        omega = linalg.combine_in_place(weights, rows)
        rows = lower = np.empty((0, 0))
        upper = blas.matmul(unit, omega.T) * lengths[:, None]
    del unit
    rotation = rotation[:size].astype(rows.dtype)
    new_kept = linalg.combine_in_place(rotation, rows).astype(np.float64, copy=False)
    basis = np.concatenate([upper, lower]).T if len(kept) else lower.T
    return RangeStep(new_kept, rotation.astype(np.float64) * shrink, basis, float(squares[size]))
