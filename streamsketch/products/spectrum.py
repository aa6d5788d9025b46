"""A product's singular values, and the spectral norm of its error E, for its plot.

By Weyl's inequality each singular value is within ‖E‖₂ of the true one, so that norm is the one to
draw beside them. A product knows the Frobenius norm ‖E‖, which is 1 to √min(shape) times as large.
Where in that range ‖E‖₂ lies depends on the method, as `Product.plot` tells.
"""

from __future__ import annotations

import math

import numpy as np

from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import bits, centered_uniforms, counters

_DRAWS, _ITERATIONS = 16, 30


def compressed(left: Array, right: Array) -> tuple[Array, Array]:
    """The same terms in orthonormal bases of their spans, which keeps all singular values."""
    return np.linalg.qr(left.astype(float)).R, np.linalg.qr(right.T.astype(float)).R.T


def resampled_share(left: Array, right: Array, weights: Array | None) -> float | None:
    """‖E‖₂ / ‖E‖ for a sum of random terms, by a wild bootstrap. None if the terms do not vary.

    Term i is Tᵢ = left[:, i] right[i], and its weight wᵢ is 0 if it is certain. A draw of the error
    is Σ ±√wᵢ (Tᵢ - T), where T is the terms' weighted mean. Power iteration finds its norm.
    """
    weights = np.ones(len(right)) if weights is None else weights
    left, right, weights = left[:, weights > 0], right[weights > 0], weights[weights > 0]
    if not (left.any() and right.any()):
        return None
    left, right = left / abs(left).max(), right / abs(right).max()
    total = float(weights @ ((left**2).sum(axis=0) * (right**2).sum(axis=1)))
    mean_square = total - sum_squares(left * weights @ right) / weights.sum()
    if mean_square <= 1e-9 * total:
        return None
    random = centered_uniforms(bits(np.uint64(0), counters(_DRAWS)), sum(right.shape))
    signs, vectors = np.sign(random[:, : len(right)]), random[:, len(right) :]
    factors = signs * np.sqrt(weights)
    factors -= factors.sum(axis=1, keepdims=True) * weights / weights.sum()
    for _ in range(_ITERATIONS):
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-300)
        images = (vectors @ right.T * factors) @ left.T
        vectors = (images @ left * factors) @ right
    return min(math.sqrt(sum_squares(images) / _DRAWS / mean_square), 1.0)


def most_in_sum(product: Array, values: Array, error: float) -> float:
    """About the most that ‖E‖₂ can be in a sum of random terms, which has these singular values.

    Random errors do not cancel the product, so they show in σ₁. A symmetric sum is taken for a
    sample of AᵀA. For c Gaussian rows that has ‖E‖ ≈ Σσ / √c, and ‖E‖₂ up to 2 √(σ₁ Σσ / c).
    """
    is_square = product.shape[0] == product.shape[1]
    if is_square and abs(product - product.T).max() <= 1e-5 * abs(product).max():
        return 2 * math.sqrt(values[0] / values.sum()) * error
    return float(values[0])
