"""The exact route's shortcut: plain rows go straight into XᵀX, with no validating sweep.

On narrow data that sweep and the usual checks cost half as much as XᵀX. Here the product is the
check: NaN, infinity or an outlier pushes its diagonal past any bound that can be certified. No rows
have been added by then, and the batch takes the usual path.
"""

from __future__ import annotations

import numpy as np

from streamsketch.checks import limits
from streamsketch.core.tally import SINGLE_RANGE, Tally
from streamsketch.kernels import syrk
from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.gram import gram_and_sums
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.weights import Weights

_SMALL_MEAN = 1 / 4  # a squared mean under this share of the variance need not be taken off first


def take(array: Array, scatter: Scatter, tally: Tally, size: int, allows_single: bool) -> bool:
    """Add float rows to the scatter matrix and the tally, if that is safe. Return if it was."""
    length, width = array.shape
    if width != len(scatter.matrix):
        return False
    single = array.dtype == np.float32
    if (single and not allows_single) or tally.moments:
        return False
    if tally.weight < length:  # moving the origin would cancel more than one bit
        return False
    if not scatter.is_trusted(single):  # the product would be made in vain
        return False
    before, origin = scatter.matrix.diagonal(), np.zeros(width, array.dtype)
    with np.errstate(all="ignore"):
        if tally.means and (syrk.suits(array) or not _is_small(tally, before)):
            origin = tally.means[0].astype(array.dtype)
        rows = Rows(array, offset=origin if origin.any() else None, single=single)
        product, sums = gram_and_sums(rows, bool(tally.means))
        diagonal, total = before + product.diagonal(), scatter.matrix + product
        least, most = SINGLE_RANGE if single else (limits.MIN_SQUARE, limits.MAX_SQUARE)
        if not least * length < float(product.trace()) < most:
            return False
    if tally.means:  # the pairwise update of Chan, Golub and LeVeque (1979)
        own, share = sums / np.float64(length), length / (tally.weight + length)
        gap = own - (tally.means[0] - origin)
        terms = np.sqrt([[length * (1 - share)], [length]]) * np.array([gap, own])
        total += (terms * [[1], [-1]]).T @ terms
        total.flat[:: width + 1] = np.maximum(total.diagonal(), before)  # whatever the rounding
    undo.attributes(scatter, tally)
    is_covered = (diagonal <= scatter.bound(single)).all()
    if not is_covered and scatter.certify(total, single, size, None):  # the last one had expired
        is_covered = (diagonal <= scatter.bound(single)).all()
    if not is_covered:
        return False
    scatter.matrix, energy = total, (total.diagonal() - before).sum()
    scatter.count_rounding(diagonal - before, single)
    if tally.means:
        tally.means = Sides([tally.means[0] + share * gap])
    tally.count_rows(length)
    tally.offered += length
    tally.weights += Weights.of(None, length)
    tally.single_weight += length * single
    tally.energy = tally.energy + energy
    return True


def _is_small(tally: Tally, diagonal: Array) -> bool:
    """Whether every feature's mean is so far within its spread that XᵀX cancels no digits."""
    return bool((tally.weight * tally.means[0] ** 2 <= _SMALL_MEAN * diagonal).all())
