"""The state of QB's exact route: the scatter matrix AᵀA, or rows R with RᵀR = AᵀA.

AᵀA is many times faster to add to, but squares the condition number. So it is used only while
`certificates` show that the singular values that matter keep their digits. Otherwise R is updated
by Householder QR, a block at a time, as in the sequential TSQR of Demmel, Grigori, Hoemmen and
Langou, "Communication-optimal parallel and sequential QR and LU factorizations", 2012.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsketch.checks import limits
from streamsketch.core.state import Move, weighted
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank.exact import certificates
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.gram import SMALL_WORK, gram, stays_sparse, suits_slices
from streamsketch.numerics.leading import leading_eigen, leading_svd
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import require

# The least ratio of an eigenvalue to the diagonal that keeps singular values right to 1e-9 in
# float64, and to 1e-5 in float32. The two precisions index the last two fields of `Scatter`.
_DOUBLE, _SINGLE = 0, 1
SAFE_RATIO = 1e-6
_MARGINS = (SAFE_RATIO, 1 / 32)
# How far rounding moves an eigenvalue, as a share of the diagonal that its vector draws on.
_ROUNDING = (1e-15, 5e-7)
PROMISED = 2e-5  # the share of a variance up to which that is not reported
_USUAL_BLOCK = 1024  # a shorter one comes from a flush, a result or a group
_WIDE = 512  # from this width a pass over the matrix costs more than a short block's own product
_WAITING_SHARE = 1 / 8  # of the width: the most rows that wait beside such a matrix


@dataclass
class Scatter:
    """AᵀA = ``matrix`` + ``rows``ᵀ ``rows``, of which either may be empty.

    Beside a matrix, the rows are a few that wait to be added. No array is ever written to.

    For each precision, ``bounds`` holds the diagonal up to which rounding is certified to be
    harmless, and ``retry_at_trace`` tells when a certificate that failed is worth another try.
    A certificate covers only the components that the sketch was to give. For any others,
    ``rounding`` has each feature's part in the error of an eigenvalue.
    """

    matrix: Array = weighted(1)
    rows: Array = weighted(0.5)
    bounds: Array = weighted(1, saved_as="ceilings")
    retry_at_trace: Array = weighted(1, saved_as="retries")
    rounding: Array = weighted(1)
    not_copied = ("matrix", "rows")

    @classmethod
    def of(cls, rows: Array) -> Scatter:
        width = rows.shape[1]
        return cls(np.zeros((0, width)), rows, np.zeros((2, width)), np.zeros(2), np.zeros(width))

    def __deepcopy__(self, memo: object) -> Scatter:
        return copy.copy(self)

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @property
    def uses_pool(self) -> bool:
        """Whether the kernels' threads make its products, which BLAS's would only hinder."""
        return suits_slices(self.width)

    def bound(self, single: bool) -> Array:
        """The diagonal up to which products in that precision are known to be safe."""
        return np.asarray(self.bounds[_SINGLE if single else _DOUBLE])

    def is_trusted(self, single: bool) -> bool:
        """Whether products in that precision have a certificate, and none failed lately."""
        kind = _SINGLE if single else _DOUBLE
        return bool(self.bounds[kind].any() and self.matrix.trace() >= self.retry_at_trace[kind])

    def certify(self, total: Array, single: bool, size: int, scales: Array | None) -> bool:
        """Try to set new bounds from ``total``, the matrix that is about to be held."""
        kind = _SINGLE if single else _DOUBLE
        with serial_blas(self.uses_pool):
            found = certificates.diagonal_bound(
                total, size + 1, _MARGINS[kind], scales, not len(self.matrix)
            )
        self.bounds, self.retry_at_trace = self.bounds.copy(), self.retry_at_trace.copy()
        if found is None:
            self.retry_at_trace[kind] = 2 * total.trace()
        else:
            self.bounds[kind] = found
        return found is not None

    def drop_certificates(self) -> None:
        self.bounds, self.retry_at_trace = np.zeros_like(self.bounds), np.zeros(2)

    def count_rounding(self, diagonal: Array, single: bool) -> None:
        """Note that a product with this diagonal, made in that precision, has been added."""
        self.rounding = self.rounding + _ROUNDING[_SINGLE if single else _DOUBLE] * diagonal

    def fold(self, rows: Rows, size: int, scales: Array | None, forced: bool = False) -> None:
        """Add rows. If ``forced``, those marked single need no certificate to use float32."""
        most = _WAITING_SHARE * self.width if self.width >= _WIDE else 0
        if not len(self.matrix) or len(rows) > most:
            self._fold(rows, size, scales, forced)
            return
        self.rows = np.concatenate([self.rows, rows.to_array()])
        if len(self.rows) > most:
            self._fold_waiting(size, scales)

    def compact(self, size: int, scales: Array | None) -> None:
        """Leave a symmetric matrix or a triangular factor, of which only half need be saved."""
        if len(self.matrix) and len(self.rows):
            self._fold_waiting(size, scales)
        if 2 * len(self.rows) > self.width and np.tril(self.rows, -1).any():
            self.rows = np.asarray(np.linalg.qr(self.rows, mode="r"))
        if not np.array_equal(self.matrix, self.matrix.T) and len(self.matrix):
            self.matrix = (self.matrix + self.matrix.T) / 2

    def absorb(self, other: Scatter, size: int, scales: Array | None) -> None:
        self.rounding = self.rounding + other.rounding
        if len(other.matrix) and not self._add(other.matrix.copy, _DOUBLE, size, scales):
            self._append(other.as_rows())
        elif len(other.rows):
            self.fold(Rows(other.rows), size, scales)

    def as_rows(self) -> Array:
        """Rows with the same scatter matrix, accurate whatever the features' scales."""
        if not len(self.matrix):
            return self.rows
        norms = np.sqrt(self.matrix.diagonal().clip(min=0))
        used = np.flatnonzero(norms)
        root = _square_root(certificates.scaled(self.matrix[np.ix_(used, used)], norms[used]))
        root *= norms[used]
        rows = np.zeros((len(root) + len(self.rows), self.width))
        rows[: len(root), used], rows[len(root) :] = root, self.rows
        return rows

    def move_features(self, move: Move) -> None:
        self.rows, self.bounds = move(0, self.rows), move(0, self.bounds)
        self.matrix, self.rounding = move(0, self.matrix), move(0, self.rounding)
        if len(self.matrix):
            self.matrix = move(0, self.matrix.T)

    def spectrum(self, count: int, scales: Array | None, mean_norms: Array) -> Spectrum:
        """The ``count`` leading components. ``mean_norms`` is what centering took off."""
        if len(self.matrix) and len(self.rows):
            (whole := copy.copy(self))._fold_waiting(count, scales)
            return whole.spectrum(count, scales, mean_norms)
        values, vectors, rest = self._leading(count, scales)
        # A value is rounding if it is negligible beside the columns that its component draws on.
        sizes = np.sqrt(self._diagonal()) / (1 if scales is None else scales) + mean_norms / 50
        real = values > linalg.NEGLIGIBLE * np.linalg.norm(vectors * sizes, axis=1) * 4
        return Spectrum(values[real], vectors[real], rest)

    def check(self) -> None:
        fits = len(self.matrix) in (0, self.width) and len(self.rows) <= self.width
        fits &= bool((self.rounding >= 0).all())
        require(fits and bool((self._diagonal() >= 0).all()), "its scatter matrix is misshapen")

    def _leading(self, count: int, scales: Array | None) -> tuple[Array, Array, float]:
        if len(self.matrix):
            matrix = self.matrix if scales is None else certificates.scaled(self.matrix, scales)
            squares, vectors, rest = leading_eigen(matrix, count, bool(self.bounds[_SINGLE].any()))
            if squares[-1] > _MARGINS[_DOUBLE] * squares[0]:
                return np.sqrt(squares), vectors, rest
            del matrix
        return leading_svd(self.as_rows() if scales is None else self.as_rows() / scales, count)

    def _fold(self, rows: Rows, size: int, scales: Array | None, forced: bool = False) -> None:
        if len(self.matrix) or 2 * (len(self.rows) + len(rows)) > self.width:
            before, is_first = self._diagonal(), not len(self.matrix)
            # A small first block may be all that comes, and then repays no certificate for float32.
            is_small = is_first and len(rows) < min(_USUAL_BLOCK, SMALL_WORK / (self.width**2 or 1))
            single = rows.single and (forced or not is_small) and not stays_sparse(rows)
            if single and forced:
                self._keep(self._plus(gram(rows)))
            if single and (forced or self._add(lambda: gram(rows), _SINGLE, size, scales)):
                self.count_rounding(abs(self.matrix.diagonal() - before), True)
                return
            if self._add(lambda: gram(rows.in_double()), _DOUBLE, size, scales):
                self.count_rounding(abs(self.matrix.diagonal() - before), False)
                if is_first and rows.single and not single and self.width >= _WIDE:
                    self.certify(self.matrix, True, size, scales)  # for eigenvectors in float32
                return
        self._factor_in(rows)

    def _factor_in(self, rows: Rows) -> None:
        """Add rows without squaring them."""
        step = max(2 * self.width, 1024)
        for start in range(0, len(rows), step):
            self._append(rows[start : start + step].to_array())

    def _fold_waiting(self, size: int, scales: Array | None) -> None:
        rows, self.rows = self.rows, np.zeros((0, self.width))
        self._fold(Rows(rows), size, scales)

    def _add(self, term: Callable[[], Array], kind: int, size: int, scales: Array | None) -> bool:
        """Add a new scatter matrix, made in the precision ``kind``, if that is shown to be safe."""
        if self._diagonal().sum() < self.retry_at_trace[kind]:
            return False
        total = self._plus(term())
        is_covered = (total.diagonal() <= self.bounds[kind]).all() and total.diagonal().any()
        if not (is_covered or self.certify(total, kind == _SINGLE, size, scales)):
            return False
        self._keep(total)
        return True

    def _plus(self, term: Array) -> Array:
        """The matrix after ``term`` is added, in the term's own array if that is float64."""
        if len(self.matrix):
            out = term if term.dtype == np.float64 else None
            return np.asarray(np.add(self.matrix, term, out=out))
        total = term.astype(np.float64, copy=False)
        if len(self.rows):
            total += gram(Rows(self.rows))
        return total

    def _keep(self, matrix: Array) -> None:
        """Hold what `_plus` gave."""
        self.rows = self.rows if len(self.matrix) else np.zeros((0, self.width))
        self.matrix = matrix

    def _append(self, rows: Array) -> None:
        stack = np.concatenate([self.as_rows(), rows])
        self.matrix = np.zeros((0, self.width))
        self.rows = np.asarray(np.linalg.qr(stack, mode="r")) if len(stack) > self.width else stack

    def _diagonal(self) -> Array:
        if len(self.matrix):
            return self.matrix.diagonal()
        return np.asarray(np.einsum("ij,ij->j", self.rows, self.rows))


def exact_floats(width: int) -> int:
    """The numbers that the exact route needs room for: AᵀA, and two more like it to work in."""
    return 3 * width**2


def fits_memory(width: int) -> bool:
    return 8 * exact_floats(width) <= limits.memory_limit()


def _square_root(correlations: Array) -> Array:
    """Rows R with RᵀR = ``correlations``, and none that are only rounding error.

    A pivoted Cholesky factor takes a tenth of the time of the eigenvectors. It can go astray where
    rounding has made the matrix indefinite, which its diagonal then shows.
    """
    if len(correlations) >= _WIDE:
        from scipy.linalg.lapack import dpstrf

        np.fill_diagonal(correlations, 1.0)  # so that rounding does not choose the first pivot
        factor, pivots, rank, _ = dpstrf(correlations.T, tol=1e-14)
        factor = np.triu(factor[:rank])
        if abs(np.einsum("ij,ij->j", factor, factor) - 1).max() < 1e-13:
            return np.asarray(factor[:, np.argsort(pivots)])
    values, vectors = linalg.eigen(correlations)
    real = values > 2e-15 * values.max(initial=0.0)
    return np.asarray(np.sqrt(values[real])[:, None] * vectors[real])
