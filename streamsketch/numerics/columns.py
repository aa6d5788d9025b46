"""Sums and moments down the columns of a matrix, dense or sparse, and how moments are pooled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.kernels.buffers import is_by_rows
from streamsketch.kernels.deviations import PROBES, deviation_sums
from streamsketch.kernels.sums import squares_and_dots, squares_and_sums
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.rows import row_squares
from streamsketch.numerics.weights import Weights

MOST_CANCELLED = 64  # the factor by which taking off the mean may shrink a sum of squares
# A spread under this share of the mean is rounding, and its feature is constant.
_CONSTANT = 4e-16


@dataclass(frozen=True)
class Moments:
    """For each feature, a total weight, a mean, and the weighted sum of squares about it."""

    weight: Any  # one number, or one for each feature
    mean: Array
    squares: Array

    @classmethod
    def about(cls, origin: Array, weight: float, sums: Array, squares: Array) -> Moments:
        """From the weighted sums of the values less ``origin``, and of the squares of those."""
        shift = sums / (weight or 1.0)
        return cls(weight, origin + shift, (squares - shift * sums).clip(min=0))

    def has_cancelled(self, squares: Array) -> bool:
        """Whether digits were lost in finding these moments from such ``squares``."""
        return bool((squares > MOST_CANCELLED * self.squares).any())

    def pooled(self, other: Moments) -> Moments:
        """The moments of both sets of values, by the update of Chan, Golub and LeVeque."""
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / np.where(weight > 0, weight, 1.0)
        squares = self.squares + other.squares + self.weight * share * gap**2
        return Moments(weight, self.mean + share * gap, squares)

    def varies(self, lost_bits: Array | float = 0.0) -> Array:
        """Which features vary by more than rounding, if their values lack so many last bits."""
        return np.asarray(self.squares > self.weight * (_CONSTANT * 2**lost_bits * self.mean) ** 2)

    def variance(self) -> Array:
        """Each feature's variance, which is exactly 0 if it is constant."""
        return np.where(self.varies(), self.squares / self._weights().divisor, 0.0)

    def _weights(self) -> Weights:
        return Weights(self.weight, known=False)


def pooled_moments(first: Array, second: Array) -> Array:
    """`Moments.pooled`, for states that hold the weights, the means and the squares as rows."""
    both = Moments(*first).pooled(Moments(*second))
    return np.array([both.weight, both.mean, both.squares])


class SummingSweep:
    """Finds the row norms that validate a batch, and sums its columns in the same sweep."""

    def __init__(self) -> None:
        self._sums: list[tuple[Matrix, Array]] = []

    def __call__(self, matrix: Matrix) -> Array:
        if not (is_dense(matrix) and matrix.size and is_by_rows(matrix)):
            return row_squares(matrix)
        squares, sums = squares_and_sums(matrix, np.ones(len(matrix)))
        self._sums.append((matrix, sums))
        return squares

    def mean_of(self, matrix: Matrix) -> Array | None:
        """The unweighted mean of the matrix's rows, or None if this object was not swept."""
        return next((sums / len(seen) for seen, sums in self._sums if seen is matrix), None)


def column_sums(matrix: Array, weights: Array) -> Array:
    """``weights @ matrix`` for a dense matrix, in float64."""
    if matrix.dtype == np.float64 or not matrix.size:
        return np.asarray(weights @ matrix)
    if is_by_rows(matrix):
        return squares_and_sums(matrix, weights)[1]
    return squares_and_dots(matrix.T, weights)[1]


def column_moments(data: Matrix, weights: Array) -> tuple[Array, Array]:
    """The weighted means, and the sums of squares about them.

    The heaviest row is subtracted first, so a constant column gives its value and exactly zero.
    """
    total, heaviest = weights.sum(), int(weights.argmax())
    if not is_dense(data):
        return _sparse_moments(data, weights, data[heaviest : heaviest + 1].toarray()[0])
    vectors, origin = np.zeros((2 + PROBES, data.shape[1])), data[heaviest]
    for _ in range(2):  # again, about the mean, only if that row is an outlier
        vectors[0] = origin
        sums, squares = deviation_sums(data, weights, vectors)[1]
        if not (found := Moments.about(vectors[0], total, sums, squares)).has_cancelled(squares):
            break
        origin = found.mean
    return found.mean, found.squares


def _sparse_moments(data: Matrix, weights: Array, origin: Array) -> tuple[Array, Array]:
    width, columns, total = data.shape[1], data.indices, weights.sum()
    each, values = np.repeat(weights, np.diff(data.indptr)), data.data.astype(np.float64)
    full = np.bincount(columns, each > 0, width) == np.count_nonzero(weights)
    absent = np.where(full, 0.0, total - np.bincount(columns, each, width)).clip(min=0)
    origin = origin * full
    mean = origin + np.bincount(columns, each * (values - origin[columns]), width) / total
    stored = np.bincount(columns, each * (values - mean[columns]) ** 2, width)
    return mean, stored + absent * mean**2
