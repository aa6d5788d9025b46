"""`adaptive_step` at little more than the cost of its two products, for data that loses much.

It relies on kept rows that are orthogonal, and works in the block's own precision throughout. That
blurs the last digits, so the caller must check that the step lost far more than those.
"""

from __future__ import annotations

import math

import numpy as np

from streamsketch.numerics import linalg, steps
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.rows import Rows

# How far from orthogonal the columns of MΩ may be: the mean of their inverse Gram's diagonal.
_MOST_OVERLAP = {np.float32: 8, np.float64: 1000}
_WORTH_ANOTHER = 0.1


def quick_step(
    kept: Array, block: Rows, energy: float, guide: Array, mixtures: Array, size: int, power: int
) -> steps.Step | None:
    """Ω starts from the orthogonal rows ``guide``, which are ``kept`` if any are, and ``mixtures``.

    Returns None where the block is too unlike the guide for this to be accurate.
    """
    lengths = np.sqrt(np.einsum("ij,ij->i", guide, guide))
    safe = float(np.finfo(block.dtype).max) ** (1 / 3)
    if not 1 / safe < lengths.min() <= lengths.max() < safe:
        return None
    shape = (size + len(mixtures), block.width)
    directions = np.empty(shape, block.dtype, order="C" if block.is_dense else "F")
    own = np.multiply(guide, 1 / lengths[:, None], out=directions[:size], casting="same_kind")
    if abs(own @ own.sum(axis=0) - 1).max() > 1e-3:  # a merge has added a row, and made no cut
        return None
    fresh = mixtures.astype(block.dtype, copy=False)
    directions[size:] = linalg.orthonormal((fresh - fresh @ own.T @ own).astype(np.float64))
    total, known = float(lengths @ lengths) * bool(len(kept)) + energy, len(guide)
    lengths = lengths[: len(kept)].astype(block.dtype)
    old = np.eye(len(kept), len(directions), dtype=block.dtype) * lengths[:, None]  # kept @ Ω.T
    for iteration in range(power + steps.MOST_EXTRA + 1):
        new = block.times(directions)
        gram = (new.T @ new).astype(np.float64)
        rows = block.back(new)
        if iteration and len(kept):
            gram += old.T @ old
            rows += linalg.combine(old.T * lengths, own)
        elif len(kept):
            gram[np.diag_indices(len(kept))] += lengths.astype(np.float64) ** 2
            rows[: len(kept)] += own * (lengths**2)[:, None]
        factor, overlap = linalg.whitener(gram)
        if factor is None or overlap > _MOST_OVERLAP[block.dtype] * len(gram):
            return None
        # A power of two keeps fourth powers of the data within range, and changes no digit.
        exponent = math.frexp(gram.trace())[1]
        shrink = 2.0 ** (-exponent // 2) if abs(exponent) > np.finfo(rows.dtype).maxexp / 3 else 1.0
        if shrink != 1:
            rows *= shrink
        factor /= shrink
        squares, vectors = linalg.eigen(factor @ (rows @ rows.T) @ factor.T)
        if not squares[-1] > 1e-9 * squares[0]:
            return None
        rotation, held = vectors @ factor, float(squares[:size].sum())
        gain = held - gram.diagonal()[:known].sum()
        if steps.is_settled(iteration - power, gain, held, total, len(block), _WORTH_ANOTHER):
            break
        directions = linalg.combine((rotation / np.sqrt(squares)[:, None]).astype(rows.dtype), rows)
        old, known = (own[: len(kept)] @ directions.T) * lengths[:, None], size
    rotation = rotation[:size].astype(rows.dtype)
    new_kept = linalg.combine(rotation, rows).astype(np.float64, copy=False)
    basis = np.concatenate([old, new]).T if len(kept) else new.T
    return steps.Step(new_kept, rotation.astype(np.float64) * shrink, basis)
