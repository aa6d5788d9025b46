"""Two matrices at hand, what it costs to multiply them, and their exact product.

Costs are counted in the multiplications of a large dense product.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from streamsketch.checks import limits
from streamsketch.core.tally import term_sizes
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.gram import formed
from streamsketch.numerics.randomness import bits, centered_uniforms, counters
from streamsketch.numerics.rows import Rows, row_squares
from streamsketch.products.accuracy import Bound, MarkovBound

# The costs of reading a number, of writing a new one, and of a multiplication by a sparse matrix.
READ, _WRITE, _BY_SPARSE, _BOTH_SPARSE = 24, 40, 12, 400
_THIN = 1.3  # the cost of a multiplication in a product with a few vectors
# Rounding in float32 moves a product by under this share of the sum of its terms' norms.
_SINGLE_ROUNDING = 2e-6
_NORM_PROBES = 4


@dataclass(frozen=True)
class Estimate:
    """The product ``left @ right``, or ``left`` alone, and what is known of its error."""

    method: str
    left: Array
    right: Array | None = None
    squared_error: float = 0.0
    bound: Bound = field(default_factory=MarkovBound)
    norm: float | None = None  # of the true product


@dataclass(frozen=True)
class Pair:
    """The product aᵀb, which has a term for each row. For a Gram matrix, ``b`` is ``a`` itself."""

    a: Rows
    b: Rows

    @classmethod
    def of(cls, sides: list[Rows], scales: list[Array] | None = None) -> Pair:
        """Dense rows are formed, after division by any ``scales``, in the precision of both."""
        single = all(side.single and side.is_dense for side in sides)
        found = [
            _prepared(dataclasses.replace(side, single=single), scales[number] if scales else None)
            for number, side in enumerate(sides)
        ]
        return cls(found[0], found[-1])

    def __len__(self) -> int:
        return len(self.a)

    @property
    def sides(self) -> list[Rows]:
        return [self.a] if self.b is self.a else [self.a, self.b]

    @property
    def entries(self) -> int:
        """Those of the product."""
        return self.a.width * self.b.width

    @property
    def widths(self) -> int:
        return self.a.width + self.b.width

    @property
    def fits_memory(self) -> bool:
        """Whether there is room for the exact product, formed or as its factors."""
        return 8 * min(self.entries, len(self) * self.widths) <= limits.memory_limit()

    def sizes(self) -> Array:
        """The terms' norms."""
        return term_sizes([side.squares(row_squares(side.data)) for side in self.sides])

    def terms(self, places: Array, weights: Array) -> Pair:
        """Only these terms, each multiplied by its weight."""
        scale = np.sqrt(weights)
        return Pair.of([dataclasses.replace(side[places], scale=scale) for side in self.sides])

    def costs(self) -> Array:
        """What each term adds to the cost of the exact product."""
        if self.a.is_dense and self.b.is_dense:
            return np.full(len(self), self.entries / (2 if self.b is self.a else 1))
        first, second = (_stored(side) for side in (self.a, self.b))
        each = _BY_SPARSE if self.a.is_dense or self.b.is_dense else _BOTH_SPARSE
        return np.asarray(first * second * each)

    @property
    def writing_cost(self) -> float:
        """That of writing the product out."""
        return _WRITE * self.entries

    def probing_cost(self, count: int) -> float:
        """That of multiplying so many vectors by one matrix, and then by the other."""
        sides = (self.a, self.b)
        dense = sum(side.data.size for side in sides if side.is_dense)
        stored = sum(side.data.nnz + len(side) for side in sides if not side.is_dense)
        return float(
            dense * (_THIN * count + READ)
            + stored * count * _BY_SPARSE
            + 4 * _WRITE * count * self.widths
        )

    def times(self, vectors: Array) -> Array:
        """The product times each of the vectors, which are rows, as is the result."""
        return self.a.rmatmat(self.b.matmat(vectors))

    def factors(self) -> tuple[Array, Array]:
        """The two matrices, dense, and sharing no memory with the user's."""
        cure = f"use a size well under their shared dimension, {len(self):,}"
        limits.check_memory(8 * len(self) * self.widths, "the pair of factors", cure)
        dense = [np.array(side.data) if side.is_dense else side.to_array() for side in self.sides]
        return dense[0].T, dense[-1]

    def multiplied(self) -> tuple[Array, Array | None]:
        """The product, or its factors if those are dense and far smaller."""
        a, b = self.a, self.b
        is_dense = a.is_dense and b.is_dense
        are_smaller = len(self) * self.widths * (2 if is_dense else 16) < self.entries
        if self.fits_memory and (are_smaller or 8 * self.entries > limits.memory_limit()):
            return self.factors()
        what = f"the {a.width:,} x {b.width:,} product, which has no smaller form at this accuracy,"
        cures = "ask for less accuracy", "multiply by a few columns of B at a time"
        limits.check_memory(a.dtype().itemsize * self.entries, what, *cures)
        with np.errstate(all="ignore"):  # the values may not have been checked
            return a.data.T @ b.data if is_dense else a.inner_products(b), None

    def hides(self, error: float, total: float) -> bool:
        """Whether rounding may exceed this error, where the terms' norms sum to ``total``."""
        return self.a.single and not error > _SINGLE_ROUNDING * total

    def exact(self, accuracy: float, total: float) -> Estimate | None:
        """The exact product. None if it is not finite, or if rounding may spoil the accuracy."""
        left, right = self.multiplied()
        with np.errstate(all="ignore"):
            if right is None:
                norm = math.sqrt(sum_squares(left))
            else:  # roughly, and each number counts
                keys = bits(np.uint64(0), counters(_NORM_PROBES))
                images = self.times(centered_uniforms(keys, self.b.width))
                norm = math.sqrt(12 * sum_squares(images) / _NORM_PROBES)
        is_safe = math.isfinite(norm) and not self.hides(accuracy * norm / 2, total)
        return Estimate("exact", left, right) if is_safe else None

    def in_double(self) -> Pair:
        return Pair.of([side.in_double() for side in self.sides])


def _prepared(rows: Rows, scales: Array | None) -> Rows:
    """The rows with each feature divided by its scale. Dense ones are also formed."""
    if rows.is_dense:
        data = formed(rows)
        return Rows(
            data if scales is None else data / scales.astype(data.dtype), single=rows.single
        )
    if scales is None:
        return rows
    data = rows.data.astype(np.float64)
    data.data /= scales[data.indices]
    return Rows(data, rows.scale, None if rows.offset is None else rows.offset / scales)


def chi_squared(freedom: float, chance: float) -> float:
    """What a mean of so many squared normal variates exceeds with this chance."""
    from scipy.special import chdtri

    return float(chdtri(freedom, chance)) / freedom


def _stored(side: Rows) -> Array:
    return (
        np.full(len(side), 1.0 * side.width) if side.is_dense else 1.0 * np.diff(side.data.indptr)
    )
