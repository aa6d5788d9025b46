"""Sums down the columns of a matrix, dense or sparse."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array, Matrix, is_dense

_TILE_ENTRIES = 2**16


def column_moments(data: Matrix, weights: Array) -> tuple[Array, Array]:
    """The weighted means, and the sums of squares about them.

    All is measured from the heaviest row, so a constant column gives its value and exactly zero.
    """
    total, heaviest = weights.sum(), int(weights.argmax())
    if not is_dense(data):
        return _sparse_moments(data, weights, data[heaviest : heaviest + 1].toarray()[0])
    origin = data[heaviest].astype(np.float64)
    step = max(_TILE_ENTRIES // max(data.shape[1], 1), 8)
    tiles = [slice(start, start + step) for start in range(0, len(data), step)]
    mean = origin + sum(weights[tile] @ (data[tile] - origin) for tile in tiles) / total
    squares = np.zeros_like(mean)
    for tile in tiles:
        gaps = data[tile] - mean
        squares += weights[tile] @ np.square(gaps, out=gaps)
    return mean, squares


def _sparse_moments(data: Matrix, weights: Array, origin: Array) -> tuple[Array, Array]:
    width, columns, total = data.shape[1], data.indices, weights.sum()
    each, values = np.repeat(weights, np.diff(data.indptr)), data.data.astype(np.float64)
    full = np.bincount(columns, each > 0, width) == np.count_nonzero(weights)
    absent = np.where(full, 0.0, total - np.bincount(columns, each, width)).clip(min=0)
    origin = origin * full
    mean = origin + np.bincount(columns, each * (values - origin[columns]), width) / total
    stored = np.bincount(columns, each * (values - mean[columns]) ** 2, width)
    return mean, stored + absent * mean**2
