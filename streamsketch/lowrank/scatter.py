"""The exact route of a QB, for narrow data: AᵀA itself, or rows R with RᵀR = AᵀA.

The scatter matrix AᵀA is many times faster to add to, but squares the condition number. So it is
used only while the singular values that matter are shown to keep their digits; see `proofs`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsketch.core.state import Move, weighted
from streamsketch.lowrank import proofs
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics import cross, linalg
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.gram import gram
from streamsketch.numerics.leading import leading_eigen
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.threads import serial_blas
from streamsketch.storage.trees import require

# The least ratio of an eigenvalue to the diagonal that keeps singular values right to 1e-9 in
# float64, and to 1e-5 in float32. These index `Scatter.ceilings` and `Scatter.retries`.
_DOUBLE, _SINGLE = 0, 1
_MARGINS = (1e-6, 1 / 32)


@dataclass
class Scatter:
    """Holds ``matrix`` or ``rows``, and the other is empty.

    For each precision, ``ceilings`` bound the diagonal, and ``retries`` is the trace from which a
    proof that failed is worth another try.
    """

    matrix: Array = weighted(1)
    rows: Array = weighted(0.5)
    ceilings: Array = weighted(1)
    retries: Array = weighted(1)

    @classmethod
    def of(cls, rows: Array) -> Scatter:
        width = rows.shape[1]
        return cls(np.zeros((0, width)), rows, np.zeros((2, width)), np.zeros(2))

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @property
    def uses_kernel(self) -> bool:
        """Whether a kernel makes its products, which BLAS's threads would only hinder."""
        return cross.is_for(self.width)

    def ceiling(self, single: bool) -> Array:
        """The diagonal up to which products in that precision are known to be safe."""
        return np.asarray(self.ceilings[_SINGLE if single else _DOUBLE])

    def is_trusted(self, single: bool) -> bool:
        """Whether products in that precision have been proven safe, and not refused lately."""
        kind = _SINGLE if single else _DOUBLE
        return bool(self.ceilings[kind].any() and self.matrix.trace() >= self.retries[kind])

    def prove(self, total: Array, single: bool, size: int, units: Array | None) -> bool:
        """Try to set new ceilings from ``total``, the matrix that it is about to hold."""
        kind = _SINGLE if single else _DOUBLE
        with serial_blas(self.uses_kernel):
            found = proofs.ceiling(total, size + 1, _MARGINS[kind], units, not len(self.matrix))
        if found is None:
            self.retries[kind] = 2 * total.trace()
        else:
            self.ceilings[kind] = found
        return found is not None

    def fold(self, rows: Rows, size: int, units: Array | None, forced: bool = False) -> None:
        """Add rows. If ``forced``, those marked single are multiplied in float32 without proof."""
        if len(self.matrix) or 2 * (len(self.rows) + len(rows)) > self.width:
            if rows.single and forced:
                self._keep(self._as_matrix() + gram(rows))
                return
            if rows.single and self._add(lambda: gram(rows), _SINGLE, size, units):
                return
            if self._add(lambda: gram(rows.in_double()), _DOUBLE, size, units):
                return
        step = max(4 * self.width, 1024)
        for start in range(0, len(rows), step):
            self._append(rows[start : start + step].to_array())

    def absorb(self, other: Scatter, size: int, units: Array | None) -> None:
        if not len(other.matrix):
            self.fold(Rows(other.rows), size, units)
        elif not self._add(lambda: other.matrix, _DOUBLE, size, units):
            self._append(other.as_rows())

    def as_rows(self) -> Array:
        """Rows with the same scatter matrix, found in a way that suits any units."""
        if not len(self.matrix):
            return self.rows
        norms = np.sqrt(self.matrix.diagonal().clip(min=0))
        used = np.flatnonzero(norms)
        values, vectors = linalg.eigen(proofs.divided(self.matrix[np.ix_(used, used)], norms[used]))
        real = values > 2e-15 * values.max(initial=0.0)
        rows = np.zeros((np.count_nonzero(real), self.width))
        rows[:, used] = np.sqrt(values[real])[:, None] * vectors[real] * norms[used]
        return rows

    def move_features(self, move: Move) -> None:
        self.rows, self.ceilings = move(0, self.rows), move(0, self.ceilings)
        self.matrix = move(0, self.matrix)
        if len(self.matrix):
            self.matrix = move(0, self.matrix.T)

    def spectrum(self, count: int, units: Array | None, shift: Array) -> Spectrum:
        """The ``count`` leading components. ``shift`` is the norm of each column's mean part."""
        divisors = np.ones(self.width) if units is None else units
        found = None
        if len(self.matrix):
            matrix = self.matrix if units is None else proofs.divided(self.matrix, units)
            rough = bool(self.ceilings[_SINGLE].any())
            squares, vectors, rest = leading_eigen(matrix, count, rough)
            if squares[-1] > _MARGINS[_DOUBLE] * squares[0]:
                found = np.sqrt(squares), vectors
        if found is None:
            values, vectors = linalg.graded_svd(self.as_rows() / divisors)
            found, rest = (values[:count], vectors[:count]), sum_squares(values[count:])
        values, vectors = found
        # A value is rounding if it is negligible beside the columns that its component draws on.
        sizes = np.sqrt(self._diagonal()) / divisors + shift / 50
        real = values > linalg.NEGLIGIBLE * np.linalg.norm(vectors * sizes, axis=1) * 4
        return Spectrum(values[real], vectors[real], rest)

    def check(self) -> None:
        square = len(self.matrix) == self.width and not len(self.rows)
        fits = square or (not len(self.matrix) and len(self.rows) <= self.width)
        require(fits and bool((self._diagonal() >= 0).all()), "its scatter matrix is misshapen")

    def _add(self, term: Callable[[], Array], kind: int, size: int, units: Array | None) -> bool:
        """Add a new scatter matrix, made in the precision ``kind``, if that is shown to be safe."""
        if self._diagonal().sum() < self.retries[kind]:
            return False
        added = term()
        diagonal = self._diagonal() + added.diagonal()
        if len(self.matrix) and (diagonal <= self.ceilings[kind]).all():
            self.matrix += added
            return True
        total = self._as_matrix() + added
        is_covered = (diagonal <= self.ceilings[kind]).all() and diagonal.any()
        if not (is_covered or self.prove(total, kind == _SINGLE, size, units)):
            return False
        self._keep(total)
        return True

    def _keep(self, matrix: Array) -> None:
        self.matrix, self.rows = matrix, np.zeros((0, self.width))

    def _append(self, rows: Array) -> None:
        stack = np.concatenate([self.as_rows(), rows])
        self.matrix = np.zeros((0, self.width))
        self.rows = np.asarray(np.linalg.qr(stack, mode="r")) if len(stack) > self.width else stack

    def _as_matrix(self) -> Array:
        return self.matrix if len(self.matrix) else self.rows.T @ self.rows

    def _diagonal(self) -> Array:
        if len(self.matrix):
            return self.matrix.diagonal()
        return np.asarray(np.einsum("ij,ij->j", self.rows, self.rows))
