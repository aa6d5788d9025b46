"""What a sketch's algorithm sees: weighted, centered rows, dense or sparse alike."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.kernels import sampling, scatter_add, spmm, sums
from streamsketch.kernels.buffers import is_by_rows
from streamsketch.numerics import blas, undo
from streamsketch.numerics.arrays import Array, Matrix, is_dense

# Down contiguous columns a scatter-add cannot be vectorized, so up to here BLAS is faster.
_FEW_BUCKETS = 32
_CACHED_ENTRIES = 2**15


def row_squares(matrix: Matrix) -> Array:
    """Each row's sum of squares, in float64; for a malformed sparse row, a negative mark."""
    if is_dense(matrix):
        return sums.squares_and_dots(matrix, np.zeros(matrix.shape[1]))[0]
    return sums.sparse_squares(matrix)


def row_dots(matrix: Matrix, direction: Array) -> Array:
    """``matrix @ direction`` in float64, with no float64 copy of the matrix."""
    if is_dense(matrix):
        return sums.squares_and_dots(matrix, direction)[1]
    return np.asarray(matrix @ direction)


@dataclass(frozen=True)
class Rows:
    """The matrix X = diag(scale) (data - offset), which is not formed.

    It is a linear operator, like SciPy's, except that a block of vectors holds one to a row.
    ``scale`` holds the square roots of the weights. ``single`` asks for products in float32.
    """

    data: Matrix
    scale: Array | None = None
    offset: Array | None = None
    single: bool = False

    def __len__(self) -> int:
        return int(self.data.shape[0])

    def __getitem__(self, index: slice | Array) -> Rows:
        scale = None if self.scale is None else self.scale[index]
        return dataclasses.replace(self, data=self.data[index], scale=scale)

    @property
    def width(self) -> int:
        return int(self.data.shape[1])

    @property
    def is_dense(self) -> bool:
        return is_dense(self.data)

    def in_double(self) -> Rows:
        return dataclasses.replace(self, single=False) if self.single else self

    def scaled(self, scales: Array | None) -> Rows | Scaled:
        return self if scales is None else Scaled(self, scales)

    def to_array(self) -> Array:
        """X as a new float64 array."""
        doubles = self.data.astype(np.float64)
        array: Array = doubles if self.is_dense else doubles.toarray()
        if self.offset is not None:
            array -= self.offset
        if self.scale is not None:
            array *= self.scale[:, None]
        return array

    def copy_into(self, out: Array, slots: Array, chosen: Array) -> None:
        """``out[slots] = X[chosen]``."""
        undo.before_writing(out, slots)
        if self.is_dense and self.offset is None and self.scale is None:
            sampling.copy_rows(out, slots, self.data, chosen, np.ones(len(slots)))
        else:
            out[slots] = self[chosen].to_array()

    def squares(self, of_data: Array, dots: Array | None = None) -> Array:
        """The squared norms of X's rows, given those of ``data``, and perhaps ``data @ offset``."""
        squares = of_data
        if self.offset is not None:
            dots = row_dots(self.data, self.offset) if dots is None else dots
            bound = squares + self.offset @ self.offset
            # What cancels to less than its own rounding error is given that size, not zero.
            squares = np.maximum(bound - 2 * dots, 1e-15 * bound)
        return squares if self.scale is None else squares * self.scale**2

    def matmat(self, directions: Array) -> Array:
        """X times each direction: ``directions @ X.T``, returned in float64."""
        if self.is_dense:
            out = self._multiply(directions, self._operand.T)
        else:
            out = spmm.times_dense(self.data, directions.T).T
        if self.offset is not None:
            out -= (directions @ self.offset)[:, None]
        if self.scale is not None:
            out *= self.scale
        return out

    def rmatmat(self, weights: Array) -> Array:
        """Xᵀ times each row of weights: ``weights @ X``, returned in float64."""
        if self.scale is not None:
            weights = weights * self.scale
        if self.is_dense:
            out = self._multiply(weights, self._operand)
        else:
            out = self._transposed_times(weights.T).T
        if self.offset is not None:
            self._subtract_offset(out, weights.sum(axis=1))
        return out

    @property
    def dtype(self) -> type[np.floating[Any]]:
        """The working precision: float32 if ``single`` asks for it and the data allows it."""
        allowed = self.is_dense or self.data.dtype == np.float32
        return np.float32 if self.single and allowed else np.float64

    def native_matmat(self, directions: Array) -> Array:
        """As `matmat`, with the operand and the result in `dtype`, and no conversions."""
        if self.is_dense:
            out = blas.matmul(self._operand, directions.T)
        else:
            out = spmm.times_dense(self.data, directions.T)
        if self.offset is not None:
            out -= directions @ self.offset.astype(out.dtype)
        if self.scale is not None:
            out *= self.scale[:, None].astype(out.dtype)
        return out.T

    def native_rmatmat(self, weights: Array) -> Array:
        """As `rmatmat`, with the operand and the result in `dtype`, and no conversions."""
        columns = weights.T
        if self.scale is not None:
            columns = columns * self.scale[:, None].astype(columns.dtype)
        if self.is_dense:
            out = blas.matmul(columns.T, self._operand)
        else:
            out = self._transposed_times(columns).T
        if self.offset is not None:
            self._subtract_offset(out, np.ones(len(columns), columns.dtype) @ columns)
        return out

    def scatter_add(self, out: Array, buckets: Array, values: Array) -> None:
        """For every i and z, add ``values[i, z] * X[i]`` to ``out[buckets[i, z]]``.

        A row's buckets are distinct.
        """
        if self.scale is not None:
            values = values * self.scale[:, None]
        if self.offset is not None or (self.is_dense and not is_by_rows(self.data)):
            undo.before_writing(out)
        elif self.is_dense:
            undo.before_writing(out, buckets.ravel())
        if not self.is_dense:
            old = np.empty((0, 0))
            if undo.wants_part(out, self.data.nnz * buckets.shape[1]):
                old = np.full((buckets.shape[1], self.data.nnz), np.nan)
                undo.record(scatter_add.undo_sparse, out, self.data, buckets, old)
            scatter_add.add_sparse(out, self.data, buckets, values, old)
        elif is_by_rows(self.data) or len(out) > _FEW_BUCKETS or self.data.itemsize < 8:
            scatter_add.add_dense(out, self.data, buckets, values)
        else:
            weights = np.zeros((len(out), len(self)))
            weights[buckets, np.arange(len(self))[:, None]] = values
            out += blas.matmul(weights, self.data)
        if self.offset is not None:
            self._subtract_offset(out, np.bincount(buckets.ravel(), values.ravel(), len(out)))

    def inner_products(self, other: Rows) -> Array:
        """``X.T @ Y`` for the matching rows Y of ``other``."""
        if self.is_dense and other.is_dense:
            left = self._formed()
            return np.asarray(left.T @ (left if other is self else other._formed()), np.float64)
        if self.is_dense:
            return other.rmatmat(self.to_array().T)
        if other.is_dense:
            return other.inner_products(self).T
        weights = np.ones(len(self)) if self.scale is None else self.scale**2
        out: Array = (self._transposed @ other.data.multiply(weights[:, None])).toarray()
        other._subtract_offset(out, self._transposed @ weights)
        if self.offset is not None:
            out -= np.outer(self.offset, other.rmatmat(np.sqrt(weights)[None]))
        return out

    def _subtract_offset(self, out: Array, shares: Array) -> None:
        """``out -= outer(shares, offset)``, in runs that stay in the cache."""
        if self.offset is not None:
            target, down, across = out, shares, self.offset.astype(out.dtype)
            if out.flags.fnc:
                target, down, across = out.T, across, down
            step = max(_CACHED_ENTRIES // max(len(across), 1), 1)
            for start in range(0, len(down), step):
                target[start : start + step] -= down[start : start + step, None] * across

    def _transposed_times(self, columns: Array) -> Array:
        if spmm.is_tall(self.data):
            # The result's columns become the rows of a basis, so make each one contiguous.
            return np.asfortranarray(self.data.T @ columns)
        return spmm.times_dense(self._transposed, columns)

    def _multiply(self, factor: Array, operand: Array) -> Array:
        product = blas.matmul(factor.astype(operand.dtype, copy=False), operand)
        return product.astype(np.float64, copy=False)

    def _formed(self) -> Array:
        if self.offset is None and self.scale is None:
            return self._operand
        return self.to_array().astype(np.float32 if self.single else np.float64, copy=False)

    @cached_property
    def _operand(self) -> Array:
        return np.asarray(self.data, np.float32 if self.single else np.float64)

    @cached_property
    def _transposed(self) -> Matrix:
        return self.data.T.tocsr()


@dataclass(frozen=True)
class Scaled:
    """The operator of ``rows`` with each feature divided by its scale."""

    rows: Rows
    scales: Array

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return self.rows.width

    def to_array(self) -> Array:
        return np.asarray(self.rows.to_array() / self.scales)

    def matmat(self, directions: Array) -> Array:
        return self.rows.matmat(directions / self.scales)

    def rmatmat(self, weights: Array) -> Array:
        return np.asarray(self.rows.rmatmat(weights) / self.scales)

    def scatter_add(self, out: Array, buckets: Array, values: Array) -> None:
        raw = np.zeros(out.shape)
        self.rows.scatter_add(raw, buckets, values)
        out += raw / self.scales
