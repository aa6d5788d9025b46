"""The steps that learn each feature's statistics in a pass before the sketch's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from streamsketch.checks import settings
from streamsketch.errors import InputError, warn
from streamsketch.inputs.features import empty_columns
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.steps.base import Learning
from streamsketch.inputs.steps.cells import Cells, by_column, stored, with_values
from streamsketch.inputs.steps.filling import Filling
from streamsketch.inputs.steps.statistics import FeatureStatistics, Statistic
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.columns import Moments

_BINS = 20
_TIE = 1e-11  # dispersions this close count as equal, since their rounding depends on the batches


@dataclass(frozen=True, eq=False, repr=False)
class FillMean(Learning):
    """Replace a missing value by its feature's mean, or by 0 if the feature has no values.

    It must be the first step, and for A it takes the place of ``missing``. A key that a dict lacks
    counts as zero, and not as missing. A gap in the targets is refused, as is a null in a map
    column, which has no keys to fill. To skip such rows, give this step and ``missing="skip"``.

    There is a warning if it fills over a tenth of the cells of a fit or of what is scored, or is
    given `Entries` that lack cells. Cells count by their row's weight, empty and dropped features
    do not count, and a `Grouped` is judged as a whole.
    """

    needs = Statistic.MOMENTS
    carries = Statistic.ALL
    numbers = 2

    @property
    def mean(self) -> Array:
        """The value that fills the gaps in each of `features`."""
        return np.asarray(self._known.values[0])

    @property
    def empty(self) -> Array:
        """A mask of the features that had no values."""
        return np.asarray(self._known.values[1] != 0)

    def carry(self, statistics: FeatureStatistics) -> FeatureStatistics:
        return statistics.filled(statistics.values.mean)

    def apply(self, cells: Cells) -> None:
        means = self._numbers_for(cells, 0.0, 1.0)[0]

        def fill(data: Matrix, out: Array) -> None:
            np.copyto(out, stored(data))
            np.copyto(out, by_column(data, means), where=np.isnan(out))

        if not np.isnan(stored(cells.data).min(initial=0)):
            return
        # A column without any value has no precision of its own, so its mean keeps all digits.
        if cells.data.dtype == np.float32 and means[empty_columns(cells.data)].any():
            cells.replace(cells.data.astype(np.float64))
        cells.change(fill)

    def filling(self, rows: NamedMatrix, weights: Array, after: Cells) -> Filling:
        """What it fills in these rows, among the features that are left ``after`` all steps."""
        data, is_void = rows.data, self._numbers_for(Cells(rows, after.index), 0.0, 0.0)[1] != 0
        marks = with_values(data, np.isnan(stored(data)))  # `@` would copy dense ones as floats
        gaps = np.einsum("i,ij->j", weights, marks) if is_dense(data) else weights @ marks
        if after.layout is not after.grid:
            kept = set(after.layout.names or ())
            gaps *= [rows.name(j) in kept for j in range(len(gaps))]
        is_full = rows.row_keys is None or is_dense(data)
        absent = 0 if is_full else weights @ (len(gaps) - np.diff(data.indptr))
        totals = weights.sum(), gaps[~is_void].sum(), gaps[is_void].sum(), absent
        return Filling(*map(float, totals))

    def _learn(self, statistics: FeatureStatistics) -> Sequence[Array]:
        return statistics.values.mean, statistics.values.weight == 0


@dataclass(frozen=True, eq=False, repr=False)
class Idf(Learning):
    """Multiply each feature by its smoothed inverse document frequency, as scikit-learn does.

    That is 1 + log((1 + n) / (1 + d)), for n rows of which d are not zero in that feature. Follow
    it with `Normalize` to get what ``TfidfTransformer`` gives.
    """

    needs = Statistic.NONZERO
    carries = Statistic.NONZERO | Statistic.MOMENTS

    @property
    def idf(self) -> Array:
        """The factor of each of `features`. A key that the step never saw gets the largest."""
        return np.asarray(self._known.values[0])

    def carry(self, statistics: FeatureStatistics) -> FeatureStatistics:
        return statistics.times(self._factors(statistics))

    def apply(self, cells: Cells) -> None:
        cells.multiply_columns(self._factors(cells))

    def _factors(self, columns: Cells | FeatureStatistics) -> Array:
        return np.asarray(self._numbers_for(columns, self._largest)[0])

    @cached_property
    def _largest(self) -> float:
        return float(self.idf.max(initial=1.0))

    def _learn(self, statistics: FeatureStatistics) -> Sequence[Array]:
        return [1 + np.log((1 + statistics.weight) / (1 + statistics.nonzero))]


@dataclass(frozen=True, eq=False, repr=False)
class Scale(Learning):
    """Divide each feature by its standard deviation (divisor n - 1), or by 1 if it is constant.

    Centering is left to the sketch's ``center=True``, so that sparse rows stay sparse. Weighted
    rows get the divisor of a result's variances. A key that the step never saw has a scale of 1.

    Parameters
    ----------
    max_value
        Clip each value at this many standard deviations from its feature's mean. A sparse feature
        fills in only if zero lies further than that.
    """

    needs = Statistic.MOMENTS
    numbers = 2

    max_value: float | None = None

    def __post_init__(self) -> None:
        if self.max_value is not None:
            self._set(max_value=settings.positive("max_value", self.max_value))

    @property
    def mean(self) -> Array:
        """The mean of each of `features`, before scaling."""
        return np.asarray(self._known.values[0])

    @property
    def scale(self) -> Array:
        """The divisor of each of `features`."""
        return np.asarray(self._known.values[1])

    @property
    def carries(self) -> Statistic:
        return Statistic.NONE if self.max_value else Statistic.NONZERO | Statistic.MOMENTS

    def carry(self, statistics: FeatureStatistics) -> FeatureStatistics:
        return statistics.times(1 / self._numbers_for(statistics, 0.0, 1.0)[1])

    def apply(self, cells: Cells) -> None:
        if self.max_value and (cells.layout.open or self._known.features.has_dicts):
            self._add_clipped_keys(cells, self.max_value)
        means, scales = self._numbers_for(cells, 0.0, 1.0)
        cells.multiply_columns(1 / scales)
        if self.max_value:
            _clip(cells, means / scales - self.max_value, means / scales + self.max_value)

    def _add_clipped_keys(self, cells: Cells, limit: float) -> None:
        """Give columns to the keys that these dicts lack, and whose zeros will be clipped."""
        far = np.flatnonzero(abs(self.mean) / self.scale > limit)
        if not len(far) or cells.layout.names is None:
            return
        names, known = cells.layout.names or (), self.features or range(len(self.mean))
        present = set(names)
        if absent := tuple(known[j] for j in far.tolist() if known[j] not in present):
            zeros = sparse.csr_array((cells.data.shape[0], len(absent)), dtype=cells.data.dtype)
            wider = sparse.hstack([sparse.csr_array(cells.data), zeros], format="csr")
            cells.replace(wider, (*names, *absent))

    def _learn(self, statistics: FeatureStatistics) -> Sequence[Array]:
        variance = statistics.values.variance()
        return statistics.values.mean, np.sqrt(np.where(variance > 0, variance, 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class MostVariable(Learning):
    """Keep the ``n`` features that vary most for their mean, in their own order.

    The rows must be logged counts, as after `Log1p`. These are the genes that scanpy's
    ``highly_variable_genes(n_top_genes=n)`` picks. As there, features that tie for the last place
    are all kept, and a constant feature never is. A key that the step never saw is dropped.

    Parameters
    ----------
    n
        How many features to keep.

    References
    ----------
    Satija and others, "Spatial reconstruction of single-cell gene expression data", 2015.
    """

    needs = Statistic.COUNTS
    carries = Statistic.ALL

    n: int

    def __post_init__(self) -> None:
        self._set(n=settings.whole("n", self.n))

    @property
    def kept(self) -> Array:
        """A mask over `features` that marks those that are kept."""
        return np.asarray(self._known.values[0] != 0)

    def carry(self, statistics: FeatureStatistics) -> FeatureStatistics:
        return statistics.only(np.flatnonzero(self.kept))

    def apply(self, cells: Cells) -> None:
        cells.keep(np.flatnonzero(self._numbers_for(cells, 0.0)[0]))

    def _learn(self, statistics: FeatureStatistics) -> Sequence[Array]:
        scores = _standardized_dispersions(statistics.counts)
        ranked = np.sort(scores[~np.isnan(scores)])[::-1]
        if not len(ranked):
            raise InputError(
                f"the step {self!r} finds no feature that varies more or less than others of its "
                "mean",
                "give it logged counts of several rows",
                "drop it",
            )
        if len(ranked) < min(self.n, len(scores)):
            warn(f"{self!r} keeps only {len(ranked):,} features, since the others do not vary")
        return [scores >= ranked[: self.n][-1] - _TIE]


def _standardized_dispersions(counts: Moments) -> Array:
    """Each log(variance / mean) as a z-score among the features of like mean, or else NaN."""
    mean, variance = counts.mean, counts.variance()
    levels = np.log1p(mean)
    edges = np.linspace(levels.min(), levels.max(), _BINS + 1)
    bins = np.searchsorted(edges[1:-1], levels)
    usable, scores = (variance > 0) & (mean > 0), np.full(len(mean), np.nan)
    for each in range(_BINS):
        members = np.flatnonzero(usable & (bins == each))
        dispersions = np.log(variance[members] / mean[members])
        if len(members) == 1:
            scores[members] = 1.0
        elif len(members) and (spread := dispersions.std(ddof=1)) > _TIE:
            scores[members] = (dispersions - dispersions.mean()) / spread
    return scores


def _clip(cells: Cells, low: Array, high: Array) -> None:
    def clip(data: Matrix, out: Array) -> None:
        is_needed = is_dense(data) or low.max(initial=-np.inf) > stored(data).min(initial=np.inf)
        np.minimum(stored(data), by_column(data, high), out=out)
        if is_needed:
            np.maximum(out, by_column(data, low), out=out)

    cells.change(clip)
    data, zeros = cells.data, np.clip(0.0, low, high)
    if not is_dense(data) and len(columns := np.flatnonzero(zeros)):
        held, absent = data[:, columns].tocoo(), np.ones((data.shape[0], len(columns)), bool)
        absent[held.row, held.col] = False
        rows, places = np.nonzero(absent)
        values = zeros[columns[places]].astype(data.dtype)
        cells.replace(data + sparse.csr_array((values, (rows, columns[places])), shape=data.shape))
