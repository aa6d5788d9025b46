"""Variational Bayes PCA of incomplete rows (Ilin and Raiko, JMLR 11, 2010).

An observed entry is xᵢⱼ = μⱼ + wⱼᵀzᵢ + noise of variance σ², where zᵢ ~ N(0, I). The pairs
uⱼ = (wⱼ, μⱼ) share a Gaussian prior whose mean and covariance are learned, so no penalty has to be
chosen. A pass over the rows finds each zᵢ given the features, and adds it to sums for each feature.
`improved` then finds each uⱼ given those sums.

Rows are CSR, and store what was observed, `less_origin`: each feature's origin is near its mean, so
that no offset cancels. A symmetric matrix is *packed* as its upper triangle, so that summing one
over a row's features, or a feature's rows, is a single product.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from streamsketch import tuning
from streamsketch.inputs.steps.cells import with_values
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics.arrays import Array, Matrix

_RUN_NUMBERS, _LEAST_RUN = 2**19, 64  # rows and features are taken in runs of about this size
_DENSE_SHARE = 1 / 16  # from this share of observed entries, dense products are the faster
_LEAST_NOISE = 1e-10  # of the data's variance; σ² is a difference of squares


@dataclass(frozen=True)
class Factors:
    """The features' posterior. Row j of ``loadings`` is the mean of (wⱼ, μⱼ less its origin).

    Row j of ``covariances`` is that of uⱼ, either packed or just its diagonal.
    """

    loadings: Array
    covariances: Array
    noise: float

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1] - 1)

    def scores(self, rows: Matrix) -> Array:
        """Each row's expected z."""
        with serial_blas(rows.shape[0] > _LEAST_RUN):
            found = [self._posterior(run)[0] for run in self._runs(rows)]
        return np.concatenate([np.empty((0, self.rank)), *found])

    def add_to(self, sums: Array, totals: Array, rows: Matrix) -> None:
        """Add rows to the ``sums`` for each feature, and to the ``totals``, that `improved` needs.

        With y = (z, 1), a feature has the packed Σ E[yyᵀ] and then Σ x E[y], over the rows that
        observe it. The totals are the packed Σ E[yyᵀ] and then Σ ‖E[z]‖², over all rows.
        """
        for run in self._runs(rows):
            z, covariances = self._posterior(run)
            y = np.column_stack([z, np.ones(len(z))])
            moments = y[:, :, None] * y[:, None]
            moments[:, :-1, :-1] += covariances
            packed = _packed(moments)
            sums[run.features, : packed.shape[1]] += run.mask.T @ packed
            sums[run.features, packed.shape[1] :] += run.values.T @ y
            totals += np.append(packed.sum(axis=0), np.vdot(z, z))

    def changed(self, change: Array) -> Factors:
        """The factors with each uⱼ replaced by ``change @ uⱼ``."""
        places, width = _triangle(self.rank + 1)[2], len(self.loadings)
        new = np.empty((width, len(change) * (len(change) + 1) // 2))
        for run in _slices(width, places.size):
            new[run] = _packed(change @ self._packed_for(run).take(places, axis=1) @ change.T)
        return Factors(self.loadings @ change.T, new, self.noise)

    def principal(self, rank: int) -> tuple[Array, Array, Array]:
        """The leading directions of W, their lengths, and each loading's variance along them."""
        directions, lengths, turn = np.linalg.svd(self.loadings[:, :-1], full_matrices=False)
        turned = self.changed(np.pad(turn[:rank], ((0, 0), (0, 1))))
        variances = turned.covariances[:, _triangle(rank)[2].diagonal()]
        return directions.T[:rank], lengths[:rank], variances.clip(min=0)

    def _packed_for(self, features: Array | slice) -> Array:
        own, (first, second, _) = self.covariances[features], _triangle(self.rank + 1)
        return own if own.shape[1] == len(first) else own.take(first, axis=1) * (first == second)

    def _posterior(self, run: _Run) -> tuple[Array, Array]:
        """The mean and the covariance of each row's z."""
        k, u = self.rank, self.loadings[run.features]
        first, second, places = _triangle(k + 1)
        moments = u.take(first, axis=1) * u.take(second, axis=1) + self._packed_for(run.features)
        summed = (run.mask @ moments / self.noise).take(places, axis=1)
        covariances = np.linalg.inv(summed[:, :k, :k] + np.eye(k))
        pull = run.values @ u[:, :k] / self.noise - summed[:, :k, k]
        return np.einsum("iab,ib->ia", covariances, pull), covariances

    def _runs(self, rows: Matrix) -> Iterator[_Run]:
        size = max(self.loadings.shape[1] ** 2, rows.nnz // max(rows.shape[0], 1))
        for run in _slices(rows.shape[0], size):
            yield _Run.of(rows[run])


class _Run(NamedTuple):
    """Some rows, in only these ``features``: which entries they have, and their values."""

    features: Array | slice
    mask: Matrix
    values: Matrix

    @classmethod
    def of(cls, rows: Matrix) -> _Run:
        features: Any = slice(None)
        (length, width), columns = rows.shape, rows.indices
        if rows.nnz < width:  # so that a few entries cost nothing for the other features
            features, columns = np.unique(columns, return_inverse=True)
            width = len(features)
        mask, values = (
            sparse.csr_array((data, columns, rows.indptr), (length, width))
            for data in (np.ones(rows.nnz), rows.data)
        )
        is_dense = rows.nnz >= _DENSE_SHARE * length * width
        return cls(features, *((mask.toarray(), values.toarray()) if is_dense else (mask, values)))


@dataclass(frozen=True)
class Observed:
    """Each feature's number of observed entries, their mean, and the sum of squares about it."""

    counts: Array
    means: Array
    squares: Array

    @functools.cached_property
    def overall_mean(self) -> float:
        return float(np.average(self.means, weights=self.counts))

    @functools.cached_property
    def origin(self) -> Array:
        return np.where(self.counts > 0, self.means, self.overall_mean)

    @functools.cached_property
    def variance(self) -> float:
        """That of an entry about its feature's mean."""
        return float(self.squares.sum() / max((self.counts - 1).clip(min=0).sum(), 1))

    @functools.cached_property
    def usual_variance(self) -> float:
        """The variance of the median entry's feature, among the features that vary."""
        counts, squares = self.counts[self.squares > 0], self.squares[self.squares > 0]
        if not len(counts):
            return 0.0
        return float(
            np.quantile(squares / (counts - 1), 0.5, weights=counts, method="inverted_cdf")
        )

    @property
    def least_noise(self) -> float:
        return _LEAST_NOISE * self.variance

    def broad(self, rank: int) -> Array:
        """A covariance for uⱼ that rules out nothing which the data's scale allows."""
        of_means = self.origin[self.counts > 0].var()
        return np.diag([*[self.variance / rank] * rank, self.variance + of_means])


@dataclass(frozen=True)
class Fit:
    """The model so far, the prior of (wⱼ, μⱼ - the overall mean), and what the last pass gained.

    That ``gain`` is the mean square by which the fitted entries moved, over σ², and σ²'s own move.
    """

    factors: Factors
    prior_mean: Array
    prior_covariance: Array
    gain: float = math.inf


def first_fit(observed: Observed, loadings: Array) -> Fit:
    """Start from these loadings, and one more factor that is the same for every feature.

    In ratings that factor becomes each row's own level. `improved` drops whichever is the weakest.
    """
    # A first σ² that a few large features had set would prune what the others share.
    (width, rank), variance = loadings.shape, min(observed.variance, observed.usual_variance)
    variance = max(variance, 2 * observed.least_noise)
    constant = np.full(width, math.sqrt(variance / rank))
    u = np.column_stack([loadings, constant, np.zeros(width)]) * (observed.counts > 0)[:, None]
    factors = Factors(u, np.zeros_like(u), variance / 2)
    return Fit(factors, u[observed.counts > 0].mean(axis=0), observed.broad(rank + 1))


def improved(fit: Fit, observed: Observed, sums: Array, totals: Array, rank: int) -> Fit:
    """The fit of this ``rank``, from what `Factors.add_to` gathered of all rows under ``fit``."""
    old, count, new = fit.factors, observed.counts.sum(), fit
    for _ in range(tuning.PRIOR_ITERATIONS):
        new = _refitted(new, old, observed, sums)
    moments = totals[_triangle(old.rank + 1)[2]]
    factors, change, gain = new.factors, _whitening(moments), math.inf
    if old.rank > rank:
        w = factors.loadings @ change[:-1].T
        strongest = np.linalg.eigh(w.T @ (w * observed.counts[:, None]))[1][:, -rank:]
        change = np.vstack([strongest.T @ change[:-1], change[-1]])
    else:
        # σ² lags by the share of the entries that rows' own scores fit, so it takes a longer step.
        fitted = rank * moments[-1, -1] - moments[:-1, :-1].trace() + totals[-1]
        stride = count / max(count - fitted, count / tuning.NOISE_STRIDE)
        noise = max(old.noise * (factors.noise / old.noise) ** stride, observed.least_noise)
        factors = dataclasses.replace(factors, noise=noise)
        gain = new.gain + math.log(noise / old.noise) ** 2 / 2
    prior = change @ new.prior_mean, change @ new.prior_covariance @ change.T
    return Fit(factors.changed(change), *prior, gain)


def _refitted(fit: Fit, old: Factors, observed: Observed, sums: Array) -> Fit:
    """Solve for each uⱼ under the fit's prior, and learn the prior and σ² from those solutions."""
    seen, size, noise = np.flatnonzero(observed.counts), old.rank + 1, fit.factors.noise
    levels, loadings = np.zeros_like(old.loadings), np.zeros_like(old.loadings)
    levels[:, -1] = observed.origin - observed.overall_mean
    covariances = np.zeros((len(levels), sums.shape[1] - size))
    precision, residual, moved = np.linalg.inv(fit.prior_covariance), observed.squares.sum(), 0.0
    for run in (seen[part] for part in _slices(len(seen), size**2)):
        moments, products = sums[run].take(_triangle(size)[2], axis=1), sums[run, -size:]
        own = np.linalg.inv(moments / noise + precision)
        pull = products / noise + (fit.prior_mean - levels[run]) @ precision
        u = np.einsum("jab,jb->ja", own, pull)
        residual += _form(moments, u) - 2 * np.vdot(u, products) + np.vdot(moments, own)
        moved += _form(moments, u - old.loadings[run])
        loadings[run], covariances[run] = u, _packed(own)
    pairs, count = (loadings + levels)[seen], observed.counts.sum()
    about, doubt = pairs - pairs.mean(axis=0), covariances.sum(axis=0)[_triangle(size)[2]]
    # The broad covariance counts as one more feature, since a few alone would fit their own prior.
    covariance = (about.T @ about + doubt + observed.broad(old.rank)) / (len(seen) + 1)
    noise = max(residual / count, observed.least_noise)
    factors = Factors(loadings, covariances, noise)
    return Fit(factors, pairs.mean(axis=0), covariance, moved / count / noise)


def less_origin(rows: Matrix, origin: Array) -> Matrix:
    return with_values(rows, rows.data - origin[rows.indices])


def sums_width(rank: int) -> int:
    """How many numbers `Factors.add_to` keeps for each feature."""
    return (rank + 1) * (rank + 4) // 2


def _whitening(moments: Array) -> Array:
    """The change of u that leaves the fit as it is, and gives z mean 0 and covariance I."""
    change = np.eye(len(moments))
    change[-1] = mean = moments[-1] / moments[-1, -1]
    covariance = moments / moments[-1, -1] - np.outer(mean, mean)
    change[:-1, :-1] = np.linalg.cholesky(covariance[:-1, :-1]).T
    return change


def _form(matrices: Array, vectors: Array) -> float:
    """The sum of vᵀMv over these pairs."""
    return float(np.vdot(np.einsum("jab,jb->ja", matrices, vectors), vectors))


def _slices(length: int, size: int) -> Iterator[slice]:
    step = max(_RUN_NUMBERS // size, _LEAST_RUN)
    return (slice(start, start + step) for start in range(0, length, step))


def _packed(matrices: Array) -> Array:
    first, second, places = _triangle(size := matrices.shape[-1])
    return np.asarray(matrices.reshape(-1, places.size).take(first * size + second, axis=1))


@functools.lru_cache(maxsize=8)
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """The row and the column of each packed number, and where each matrix entry is packed."""
    first, second = np.triu_indices(size)
    places = np.empty((size, size), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places
