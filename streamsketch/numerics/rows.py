"""What a sketch's algorithm sees: weighted, centered rows, dense or sparse alike."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.numerics import csr, dense
from streamsketch.numerics.arrays import Array, Matrix, is_dense

# Down contiguous columns a scatter cannot be vectorized, so up to here a dense product is faster.
_FEW_BUCKETS = 32
_CACHED_ENTRIES = 2**15


def row_squares(matrix: Matrix) -> Array:
    return dense.row_squares(matrix) if is_dense(matrix) else csr.row_squares(matrix)


@dataclass(frozen=True)
class Rows:
    """The matrix X = diag(scale) (data - offset), which is not formed.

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
        if self.is_dense and self.offset is None and self.scale is None:
            dense.copy_rows(out, slots, self.data, chosen)
        else:
            out[slots] = self[chosen].to_array()

    def squares(self, of_data: Array) -> Array:
        """The squared norms of the rows of X, given those of ``data``."""
        squares = of_data
        if self.offset is not None:
            cross = Rows(self.data).dots(self.offset[None])[0]
            ceiling = squares + self.offset @ self.offset
            # What cancels to less than its own rounding error is given that size, not zero.
            squares = np.maximum(ceiling - 2 * cross, 1e-15 * ceiling)
        return squares if self.scale is None else squares * self.scale**2

    def dots(self, directions: Array) -> Array:
        """``directions @ X.T``."""
        if self.is_dense:
            out = self._multiply(directions, self._operand.T)
        else:
            out = csr.times_dense(self.data, directions.T).T
        if self.offset is not None:
            out -= (directions @ self.offset)[:, None]
        if self.scale is not None:
            out *= self.scale
        return out

    def mix(self, weights: Array) -> Array:
        """``weights @ X``."""
        if self.scale is not None:
            weights = weights * self.scale
        if self.is_dense:
            out = self._multiply(weights, self._operand)
        else:
            out = self._transposed_times(weights.T).T
        self._take_offset(out, weights.sum(axis=1) if self.offset is not None else None)
        return out

    @property
    def dtype(self) -> type[np.floating[Any]]:
        """That of `times` and `back`."""
        narrow = self.is_dense or self.data.dtype == np.float32
        return np.float32 if self.single and narrow else np.float64

    def times(self, directions: Array) -> Array:
        """``X @ directions.T``, all in `dtype`."""
        if self.is_dense:
            out: Array = self._operand @ directions.T
        else:
            out = csr.times_dense(self.data, directions.T)
        if self.offset is not None:
            out -= directions @ self.offset.astype(out.dtype)
        if self.scale is not None:
            out *= self.scale[:, None].astype(out.dtype)
        return out

    def back(self, columns: Array) -> Array:
        """``columns.T @ X``, all in `dtype`."""
        if self.scale is not None:
            columns = columns * self.scale[:, None].astype(columns.dtype)
        out: Array = (
            columns.T @ self._operand if self.is_dense else self._transposed_times(columns).T
        )
        if self.offset is not None:
            self._take_offset(out, np.ones(len(columns), columns.dtype) @ columns)
        return out

    def scatter(self, out: Array, buckets: Array, values: Array) -> None:
        """For every i and z, add ``values[i, z] * X[i]`` to ``out[buckets[i, z]]``.

        A row's buckets are distinct.
        """
        if self.scale is not None:
            values = values * self.scale[:, None]
        if not self.is_dense:
            csr.scatter(out, self.data, buckets, values)
        elif dense.is_by_rows(self.data) or len(out) > _FEW_BUCKETS or self.data.itemsize < 8:
            dense.scatter(out, self.data, buckets, values)
        else:
            weights = np.zeros((len(out), len(self)))
            weights[buckets, np.arange(len(self))[:, None]] = values
            out += weights @ self.data
        if self.offset is not None:
            self._take_offset(out, np.bincount(buckets.ravel(), values.ravel(), len(out)))

    def cross(self, other: Rows) -> Array:
        """``X.T @ Y`` for the matching rows Y of ``other``."""
        if self.is_dense and other.is_dense:
            left = self._formed()
            return np.asarray(left.T @ (left if other is self else other._formed()), np.float64)
        if self.is_dense:
            return other.mix(self.to_array().T)
        if other.is_dense:
            return other.cross(self).T
        weights = np.ones(len(self)) if self.scale is None else self.scale**2
        out: Array = (self._transposed @ other.data.multiply(weights[:, None])).toarray()
        other._take_offset(out, self._transposed @ weights)
        if self.offset is not None:
            out -= np.outer(self.offset, other.mix(np.sqrt(weights)[None]))
        return out

    def _take_offset(self, out: Array, shares: Array | None) -> None:
        if self.offset is not None and shares is not None:
            target, down, across = out, shares, self.offset.astype(out.dtype)
            if out.flags.fnc:
                target, down, across = out.T, across, down
            step = max(_CACHED_ENTRIES // max(len(across), 1), 1)
            for start in range(0, len(down), step):
                target[start : start + step] -= down[start : start + step, None] * across

    def _transposed_times(self, columns: Array) -> Array:
        if csr.is_tall(self.data):
            return csr.transposed_times(self.data, columns)
        return csr.times_dense(self._transposed, columns)

    def _multiply(self, factor: Array, operand: Array) -> Array:
        return np.asarray(factor.astype(operand.dtype, copy=False) @ operand, np.float64)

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
    """Rows with each feature divided by its unit, which are not formed."""

    rows: Rows
    units: Array

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return self.rows.width

    def to_array(self) -> Array:
        return np.asarray(self.rows.to_array() / self.units)

    def dots(self, directions: Array) -> Array:
        return self.rows.dots(directions / self.units)

    def mix(self, weights: Array) -> Array:
        return np.asarray(self.rows.mix(weights) / self.units)

    def scatter(self, out: Array, buckets: Array, values: Array) -> None:
        raw = np.zeros(out.shape)
        self.rows.scatter(raw, buckets, values)
        out += raw / self.units
