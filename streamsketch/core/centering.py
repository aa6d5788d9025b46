"""Centering as a change of the stream, so that no sketch has to know of it.

Take n₁ rows with mean μ₁, then a block of n₂ rows with mean μ₂. Subtract from the block the point

    s = μ₂ + √(n₁ / (n₁ + n₂)) (μ₁ - μ₂).

The products of the shifted rows are then exactly what the block adds to the centered product of
the whole stream: its own scatter, and n₁n₂ / (n₁ + n₂) (μ₁ - μ₂)ᵀ(μ₁ - μ₂). Each observation
stays one row, and no large term is subtracted at the end.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.columns import column_sums
from streamsketch.numerics.rows import Rows, row_squares

# A dense block is shifted implicitly unless its mean holds all but this share of its energy.
_SAFE_SHARE = 1 / 64
# The same for float32 rows, if no product of theirs will be made in float32 before the shift.
_SAFE_FORMED_SHARE = 2.0**-14
_AFFORDABLE_ENTRIES = 2**20


def pull(weight_before: float, weight: float) -> float:
    """How far a block's shift lies from its own mean, toward the mean before it."""
    return math.sqrt(weight_before / (weight_before + weight))


def center(
    data: Matrix,
    squares: Array,
    weights: Array,
    mean: Array,
    weight_before: float,
    own: Array | None = None,
    is_formed: bool = False,
) -> tuple[Matrix, Array, Array, Array, float]:
    """Center a block of positive total weight, which follows rows with the given ``mean``.

    ``own`` is the block's own mean, if that is known. If it ``is_formed``, its rows will be shifted
    before they are multiplied. Returns the block's data and squared row norms (changed if part of
    the shift had to be explicit), the offset left to subtract, the new mean, and the shifted rows'
    weighted energy.
    """
    weight = float(weights.sum())
    shares = weights / weight
    origin = None
    if not is_dense(data):
        own = shares @ data
        if (filled := _mostly_stored(data, shares)).any():
            origin = _origin(data, shares, own) * filled
            data = _subtract_sparse(data, origin)
    elif own is None:
        own = column_sums(data, shares)
    safe = _SAFE_FORMED_SHARE if is_formed and data.dtype == np.float32 else _SAFE_SHARE
    if is_dense(data) and own @ own > (1 - safe) * _mean(shares, squares):
        origin = _origin(data, shares, own)
        data = data - origin
    if origin is not None:
        squares, own = row_squares(data), np.asarray(shares @ data)
    step = own - (mean if origin is None else mean - origin)
    lag = pull(weight_before, weight) * step
    energy = weight * (max(_mean(shares, squares) - own @ own, 0.0) + lag @ lag)
    new_mean = mean + step * (weight / (weight_before + weight))
    return data, squares, own - lag, new_mean, float(energy)


def _mean(shares: Array, values: Array) -> float:
    """Without BLAS, whose threads would wake for a long block and then slow the next sweep."""
    return float((shares * values).sum())


def _origin(data: Matrix, shares: Array, mean: Array) -> Array:
    """The mean, but a constant column's own value, so that such a column becomes exactly zero."""
    heaviest = int(shares.argmax())
    row = Rows(data[heaviest : heaviest + 1]).to_array()[0]
    return np.where(abs(row - mean) <= 1e-12 * abs(mean), row, mean)


def _mostly_stored(data: Matrix, shares: Array) -> Array:
    """The sparse columns that are mostly stored, and so can be shifted at little cost.

    In any other column the zeros keep the mean under the standard deviation, so an implicit
    shift cancels nothing. Rows count by weight, unless a few heavy ones would fill the block.
    """
    length, width = data.shape
    pattern = sparse.csr_array((np.ones(len(data.indices)), data.indices, data.indptr), data.shape)
    filled = shares @ pattern > 0.5
    if length * np.count_nonzero(filled) > max(4 * data.nnz, _AFFORDABLE_ENTRIES):
        filled &= np.bincount(data.indices, minlength=width) > length / 4
    return np.asarray(filled)


def _subtract_sparse(data: Matrix, origin: Array) -> Matrix:
    if not origin.any():
        return data
    # Copies of one sorted row, since SciPy subtracts sorted rows several times as fast.
    shifted = data - sparse.csr_array(origin[None])[np.zeros(data.shape[0], np.intp)]
    shifted.sum_duplicates()
    return shifted
