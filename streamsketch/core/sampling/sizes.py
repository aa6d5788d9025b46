"""The size of a row, by which it is sampled.

That is its squared distance from the mean, as in the length-squared sampling of Drineas, Kannan and
Mahoney, "Fast Monte Carlo algorithms for matrices I", 2006. But where one feature or one direction
dwarfs the others, the distance says nothing of those others. So a row is also multiplied by a few
random probes, from which the leading directions have been removed. If it is an outlier along those,
it is as large as an outlier in distance would be.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from streamsketch import tuning
from streamsketch.kernels.deviations import PROBES, deviation_sums
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.columns import Moments, column_moments
from streamsketch.numerics.randomness import bits, centered_uniforms, counters
from streamsketch.numerics.rows import Rows

_LARGEST = 1e250  # of a size, so that sums of sizes are finite
_RIDGE, _PROJECTIONS = 1e-10, 3  # of the projection that removes the leading directions
_ROUNDING = 1e-20  # under this share of the mean size, what the probes find is rounding


@dataclass(frozen=True)
class Sizer:
    """Measures rows against the stream as it was at one moment.

    The rows of ``vectors`` are the mean, each feature's factor in the squared distance, and the
    probes. Its last column stands for any feature that comes later. ``usual`` is the mean size of a
    row, and no row's size exceeds ``most``.
    """

    vectors: Array
    usual: float = 0.0
    most: float = 0.0

    @classmethod
    def blank(cls, width: int = 0) -> Sizer:
        return cls(np.zeros((2 + PROBES, width + 1)))

    @classmethod
    def fitted(
        cls, totals: Moments, count: float, scale: bool, sample: Rows, rank: int, key: int
    ) -> Sizer:
        """For ``count`` rows with these ``totals``, whose scatter the ``sample`` of them estimates.

        With ``scale``, each feature counts in units of its standard deviation.
        """
        if not totals.weight:
            return cls.blank()
        vectors = cls.blank(len(totals.mean)).vectors
        vectors[0, :-1], variances = totals.mean, np.append(totals.variance(), 0.0)
        # Scaling makes any change in a feature that was constant an outlier.
        floor = np.where(variances > 0, 0.0, (1e-4 * vectors[0]) ** 2)
        vectors[1] = 1 / (variances + floor).clip(min=1e-200) if scale else 1.0
        energy = float(totals.squares @ (vectors[1] * (variances > 0))[:-1])
        if energy and len(sample):
            vectors[2:] = _probes(sample, variances * vectors[1], vectors[1], rank, key)
            sums = _sums(sample.data, vectors[:, :-1])
            weights = np.square(cast(Array, sample.scale))
            found = weights @ _probed(sums) / (weights @ sums[0] or energy)
            vectors[2:] /= np.sqrt(tuning.PROBE_OUTLIER * max(found, _ROUNDING))
        # A scaled feature's squares sum to the total weight, however large one of its values is.
        return cls(vectors, energy / count, energy if scale else _LARGEST)

    def measure(self, data: Matrix, weights: Array, before: Moments) -> tuple[Array, Moments]:
        """The rows' sizes, and the moments of the rows ``before`` and these together.

        If a value is not finite, neither are the moments.
        """
        weight, vectors = float(weights.sum()), self.as_wide(data.shape[1])
        with np.errstate(all="ignore"):
            if is_dense(data):
                by_row, by_column = deviation_sums(data, weights, vectors)
                after = before.pooled(Moments.about(vectors[0], weight, *by_column))
                is_lost = after.has_cancelled(by_column[1])
            else:
                by_row, after, is_lost = _sums(data, vectors), before, True
            if is_lost and weight:
                after = before.pooled(Moments(weight, *column_moments(data, weights)))
            return np.fmin(np.fmax(by_row[0], _probed(by_row)) * weights, self.most), after

    def as_wide(self, width: int) -> Array:
        """The `vectors` for so many features."""
        if (extra := width - self.vectors.shape[1]) > 0:
            return np.pad(self.vectors, ((0, 0), (0, extra)), "edge")
        return self.vectors[:, :width]


def distances(data: Matrix, origin: Array, scales: Array) -> Array:
    """Each row's squared distance from ``origin``, with each feature divided by its scale."""
    vectors = np.array([origin, scales**-2.0, *[0 * origin] * PROBES])
    return np.asarray(_sums(data, vectors)[0])


def _sums(data: Matrix, vectors: Array) -> Array:
    """The sums of each row that `deviation_sums` gives, for sparse rows too."""
    if is_dense(data):
        return deviation_sums(data, np.zeros(len(data)), vectors)[0]
    origin, factors, probes = vectors[0], vectors[1], vectors[2:]
    dots = Rows(data, offset=origin).matmat(np.array([origin * factors, *probes]))
    squares = type(data)(
        (np.square(data.data, dtype=np.float64), data.indices, data.indptr), data.shape
    )
    norms = squares @ factors - 2 * dots[0] - (origin * factors) @ origin
    return np.vstack([norms.clip(min=0), dots[1:]])


def _probed(sums: Array) -> Array:
    """Each row's sum of squares along the probes."""
    return np.asarray(np.einsum("ki,ki->i", sums[1:], sums[1:]))


def _probes(sample: Rows, variances: Array, factors: Array, rank: int, key: int) -> Array:
    """Random directions that are orthogonal to ``rank`` random sums of the sample's rows.

    Those sums span the leading directions nearly. ``variances`` are in the units that ``factors``
    give. The features with the ``rank`` largest of them are first scaled down to the next one.
    """
    varies = variances > 0
    if not sample.is_dense:  # a feature that the sample does not store is treated as a new one
        varies &= np.bincount(sample.data.indices, minlength=len(varies)) > 0
    used = np.flatnonzero(varies[: sample.width])
    rank = max(min(rank, tuning.MOST_DEFLATED, len(used) - 2, len(sample) // 4), 0)
    level = np.partition(variances[used], -rank - 1)[-rank - 1] if len(used) else variances.max()
    units = np.sqrt(factors * (level / np.maximum(variances, level)))
    words = bits(np.uint64(key), counters(PROBES + len(sample)))
    # With signs for loadings, no outlier in a single feature can slip through by chance.
    found = np.sign(centered_uniforms(words[:PROBES], len(used)))
    if rank:
        data = sample.data if len(used) == sample.width else sample.data[:, used]
        sums, buckets = np.zeros((rank, len(used))), np.arange(len(sample)) % rank
        signs = 1.0 - 2.0 * (words[PROBES:, None] & 1)
        Rows(data, sample.scale, cast(Array, sample.offset)[used]).scatter_add(
            sums, buckets[:, None], signs
        )
        sums *= units[used]
        sums /= np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300
        gram = sums @ sums.T + _RIDGE * np.eye(rank)
        for _ in range(_PROJECTIONS):
            found -= np.linalg.solve(gram, sums @ found.T).T @ sums
    probes = np.ones((PROBES, len(variances)))
    probes[:, used] = found
    return np.asarray(probes * units)
