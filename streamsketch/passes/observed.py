"""The passes of `complete`: the features' means, a QB to start from, and then the fit itself."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamsketch import tuning
from streamsketch.completion import variational
from streamsketch.completion.result import Completion
from streamsketch.completion.variational import Factors, Fit, Observed, less_origin
from streamsketch.core.algorithm import Algorithm, AnyAlgorithm, Context, MergeContext, Settings
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.state import Move
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError, Words, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.reader import Reader
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank.routes.base import QBSettings
from streamsketch.lowrank.routes.exact import Exact
from streamsketch.lowrank.routes.tiered import Tiered
from streamsketch.lowrank.routes.undecided import Undecided
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Sides, read_only
from streamsketch.numerics.columns import pooled_moments
from streamsketch.numerics.rows import row_squares
from streamsketch.passes.directions import GramProduct, Pass, PassSettings
from streamsketch.passes.further import Run, krylov_start
from streamsketch.subspace import krylov


def first_pass(rank: int, reader: Reader, seed: int) -> Pass:
    """The empty sketch for the first pass. It refuses a model that will not fit in memory."""
    context = dataclasses.replace(Context.start([0], seed=seed), reader=reader)
    return Pass._around(Driver("completion", _Counting, _Rank(rank), context))


def completed(template: Pass, run: Run, max_passes: int) -> Completion:
    """The result of all passes, on the engine of ``run``."""
    if not (driver := run(template)._driver).count:
        raise InputError("the source is empty, so there is nothing to fit")
    first = driver.finished()
    observed: Observed = first.result()
    count, passes = first.tally.count, 1
    rank = min(first.settings.rank, len(observed.counts), count)

    def read(kind: type[AnyAlgorithm], settings: Settings) -> Any:
        nonlocal passes
        passes += 1
        filled = run(_Later.of(first, kind, settings, observed.origin))._driver
        return _same_rows(filled, first, observed)

    loadings = np.zeros((len(observed.counts), rank))
    if observed.variance and max_passes > 1:
        loadings = _start(observed, rank, read, min(max_passes // 4, tuning.START_PASSES))
    fit = variational.first_fit(observed, loadings)
    while observed.variance and passes < max_passes and fit.gain > tuning.WORTH_A_PASS:
        sums, totals = read(_Summing, _Known(fit.factors)).result()
        with serial_blas():
            fit = variational.improved(fit, observed, sums, totals, rank)
    _warn_if_unfit(fit, observed, max_passes)
    factors = fit.factors
    directions, lengths, variances = factors.principal(rank)
    return Completion(
        directions * linalg.leading_signs(directions),
        (lengths**2 + factors.noise) * count / max(count - 1, 1),
        observed.origin + factors.loadings[:, -1],
        float(factors.noise),
        count,
        passes,
        lengths,
        variances,
        first.context.features[0],
        first.context.reader,
    )


def _start(observed: Observed, rank: int, read: Callable[..., Any], most: int) -> Array:
    """Loadings from a QB with zeros in the gaps. In tiers it gets at ``most`` so many more passes.

    One pass there can miss weak directions, which the fit would prune before it had found them.
    """

    def matmat(directions: Array) -> Array:
        return np.asarray(read(GramProduct, PassSettings.after(route, directions)).result())

    route = read(Undecided, QBSettings(rank, max(10, rank // 3), measures_floor=False))
    directions = (qb := route.result()).components
    if isinstance(route, Tiered) and most:
        start, size = krylov_start(route), route.settings.size
        directions = krylov.refine(matmat, start, rank, tuning.START_ACCURACY, most, size)[0]
    # Zeros shrink each length by the share that is observed. None can explain more than there is.
    features = np.count_nonzero(observed.counts)
    lengths = qb.singular_values * math.sqrt(qb.count) * features / observed.counts.sum()
    lengths *= min(1, math.sqrt(features * observed.variance) / np.linalg.norm(lengths))
    return np.asarray(directions[:rank].T * lengths)


def _same_rows(filled: Driver, first: AnyAlgorithm, observed: Observed) -> AnyAlgorithm:
    """A later pass's algorithm with all rows folded, if those were the rows of the first."""
    if filled.count == first.tally.count:
        algorithm, rounding = filled.finished(), 1e-14 * abs(observed.origin)
        before, after = np.sqrt([observed.squares.sum(), algorithm.tally.energy[0]])
        if abs(after - before) <= 1e-6 * before + rounding @ np.sqrt(observed.counts):
            return algorithm
    raise Pass.changed(first.tally.count, filled.count)


def _warn_if_unfit(fit: Fit, observed: Observed, max_passes: int) -> None:
    if not observed.variance:
        warn(
            "no feature's observed entries differ, so each is predicted as its mean",
            "if an absent entry means zero, as in counts and clicks, use factorize()",
        )
        return
    swamps = max(fit.factors.noise / tuning.SWAMPING_NOISE, 100 * observed.least_noise)
    if observed.usual_variance < swamps:
        warn(
            "a few features are so much larger than the rest that the model takes those for noise",
            "divide each feature by its spread first",
            "leave out ids and times with exclude=",
        )
    if fit.gain * fit.factors.noise > tuning.STILL_MOVING * observed.variance:
        warn(f"the fit was still improving when max_passes={max_passes} ended it", "raise that")


@dataclass(frozen=True)
class _Rank(Settings):
    rank: int


@dataclass
class _Moments:
    of_entries: Sides


class _Counting(Algorithm[_Rank, _Moments, Observed]):
    """The number, the mean and the sum of squares of each feature's observed entries."""

    @classmethod
    def blank(cls, settings: _Rank, widths: Sequence[int]) -> _Moments:
        return _Moments(Sides.zeros(3, widths))

    def fold(self, block: WeightedBlock) -> Self:
        rows, width = block.sides[0].data, self.context.widths[0]
        columns, counts = rows.indices, np.bincount(rows.indices, minlength=width)
        means = np.zeros(width)
        means[columns] = rows.data  # any one entry, so that a constant feature stays exact
        means += np.bincount(columns, rows.data - means[columns], width) / counts.clip(min=1)
        squares = np.bincount(columns, (rows.data - means[columns]) ** 2, width)
        return self._add(np.array([counts, means, squares]))

    def combine(self, other: Self, merge: MergeContext) -> Self:
        return self._add(other.state.of_entries[0])

    def _add(self, new: Array) -> Self:
        self.state.of_entries[0] = pooled_moments(self.state.of_entries[0], new)
        return self

    def result(self) -> Observed:
        counts, means, squares = self.state.of_entries[0]
        if not counts.any():
            raise InputError("every entry is missing, so there is nothing to fit")
        return Observed(counts, means, squares)

    def blocking(self, block: Block) -> Blocking:
        return AtLeast(256, self.context.seen_widths[0])

    @classmethod
    def floats(cls, settings: _Rank, widths: Sequence[int]) -> int:
        """What the later passes need. Until the width is known, it is taken to be the rank."""
        width = widths[0] or settings.rank
        return 5 * width * variational.sums_width(min(settings.rank, width) + 1)

    @classmethod
    def memory_remedy(cls, settings: _Rank) -> Words:
        return "use a smaller rank, since the memory grows as its square"


class _Later(Pass):
    """A pass after the first, which takes each feature's ``origin`` off its observed entries."""

    origin: Array

    @classmethod
    def of(
        cls, first: AnyAlgorithm, kind: type[AnyAlgorithm], settings: Settings, origin: Array
    ) -> Self:
        sketch = cls.after(first, kind, settings)
        sketch.origin = origin
        return sketch

    def _prepare(self, batch: Batch) -> Commit:
        if (checked := (driver := self._driver).check(batch)) is None:
            return lambda: None
        if (rows := checked.block.sides[0]).shape[1] != len(self.origin):
            raise Pass.changed(len(self.origin), rows.shape[1], "features")
        rows = less_origin(rows, self.origin)
        block = dataclasses.replace(checked.block, sides=(rows,), squares=(row_squares(rows),))

        def commit() -> None:
            driver.commit(checked._replace(block=block))
            # The exact route would let sparse rows wait until they took more room than its state.
            most = len(self.origin) ** 2 // 16
            if isinstance(driver.algorithm, Exact) and driver.pending.entries > most:
                driver.fold_waiting()

        return commit

    def _child(self, index: int) -> Self:
        child = super()._child(index)
        child.origin = self.origin
        return child

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"origin": self.origin}


@dataclass(frozen=True, eq=False)
class _Known(Settings):
    factors: Factors


@dataclass
class _Sums:
    by_feature: Array
    totals: Array


class _Summing(Algorithm[_Known, _Sums, tuple[Array, Array]]):
    """Infers each row's scores from the known factors, and sums them for each feature."""

    result_spares_state = True

    @classmethod
    def blank(cls, settings: _Known, widths: Sequence[int]) -> _Sums:
        width = variational.sums_width(rank := settings.factors.rank)
        return _Sums(np.zeros((widths[0], width)), np.zeros(width - rank))

    def fold(self, block: WeightedBlock) -> Self:
        self.settings.factors.add_to(self.state.by_feature, self.state.totals, block.sides[0].data)
        return self

    def combine(self, other: Any, merge: MergeContext) -> Self:
        self.state.by_feature += other.state.by_feature
        self.state.totals += other.state.totals
        return self

    def result(self) -> tuple[Array, Array]:
        return read_only(self.state.by_feature), read_only(self.state.totals)

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return True

    def widen(self, move: Move) -> Self:
        self.state.by_feature = np.ascontiguousarray(move(0, self.state.by_feature.T).T)
        return self

    def blocking(self, block: Block) -> Blocking:
        return AtLeast(256, self.context.seen_widths[0])
