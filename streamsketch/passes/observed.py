"""The passes of `complete`: the features' means, a QB to start from, and then the fit itself."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamsketch import tuning
from streamsketch.completion import variational
from streamsketch.completion.result import Completion
from streamsketch.completion.variational import Factors, Fit, Observed
from streamsketch.core.algorithm import Algorithm, AnyAlgorithm, Context, MergeContext, Settings
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.state import Move
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError, Words, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.steps.cells import with_values
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank.routes.base import QBSettings
from streamsketch.lowrank.routes.undecided import Undecided
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.columns import Moments
from streamsketch.numerics.rows import row_squares
from streamsketch.passes.directions import Pass
from streamsketch.passes.further import Run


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
    loadings = np.zeros((len(observed.counts), rank))
    if observed.variance and max_passes > 1:
        loadings, passes = _start(first, observed, rank, run), 2
    fit = variational.first_fit(observed, loadings)
    while observed.variance and passes < max_passes and fit.gain > tuning.WORTH_A_PASS:
        sums, totals = (
            run(_Later.after(first, _Summing, _Known(fit.factors))).checked(first).result()
        )
        with serial_blas():
            fit, passes = variational.improved(fit, observed, sums, totals, rank), passes + 1
    _warn_if_unfit(fit, observed, max_passes)
    factors = fit.factors
    directions, lengths, variances = factors.principal(rank)
    return Completion(
        directions * linalg.leading_signs(directions),
        (lengths**2 + factors.noise) * count / max(count - 1, 1),
        factors.origin + factors.loadings[:, -1],
        float(factors.noise),
        count,
        passes,
        lengths,
        variances,
        first.context.features[0],
        first.context.reader,
    )


def _start(first: AnyAlgorithm, observed: Observed, rank: int, run: Run) -> Array:
    """Loadings from a QB with zeros in the gaps, scaled up for what those zeros take away."""
    settings = _Origin(rank, max(10, rank // 3), measures_floor=False, origin=observed.origin)
    filled = run(_Later.after(first, Undecided, settings))._driver
    if filled.count != first.tally.count:
        raise Pass.changed(first.tally.count, filled.count)
    result, width = filled.finished().result(), len(observed.counts)
    share = observed.counts.sum() / (result.count * np.count_nonzero(observed.counts))
    lengths = result.singular_values / math.sqrt(result.count) / share
    most = math.sqrt(width * observed.variance)  # with which they would explain all of it
    return np.asarray(result.components.T * lengths * min(1, most / np.linalg.norm(lengths)))


def _warn_if_unfit(fit: Fit, observed: Observed, max_passes: int) -> None:
    if not observed.variance:
        warn(
            "no feature's observed entries differ, so each is predicted as its mean",
            "if an absent entry means zero, as in counts and clicks, use factorize()",
        )
        return
    varies, least = observed.squares > 0, observed.least_noise
    smallest = (observed.squares[varies] / observed.counts[varies]).min()
    if fit.factors.noise < 2 * least and smallest < 1e3 * least:
        warn(
            "some features are so much larger than others that those are lost to rounding",
            "divide each feature by its spread first",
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
        return self._add(Moments(counts, means, squares))

    def combine(self, other: Self, merge: MergeContext) -> Self:
        return self._add(Moments(*other.state.of_entries[0]))

    def _add(self, new: Moments) -> Self:
        both = Moments(*self.state.of_entries[0]).pooled(new)
        self.state.of_entries[0] = np.array([both.weight, both.mean, both.squares])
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


@dataclass(frozen=True, eq=False, kw_only=True)
class _Origin(QBSettings):
    origin: Array


@dataclass(frozen=True, eq=False)
class _Known(Settings):
    factors: Factors


class _Later(Pass):
    """A pass after the first. For the QB, it takes each feature's mean off the observed entries."""

    def _prepare(self, batch: Batch) -> Commit:
        driver, settings = self._driver, self._driver.settings
        if (checked := driver.check(batch)) is None:
            return lambda: None
        block, is_start = checked.block, isinstance(settings, _Origin)
        rows, origin = block.sides[0], (settings if is_start else settings.factors).origin
        if rows.shape[1] != len(origin):
            raise Pass.changed(len(origin), rows.shape[1], "features")
        if is_start:
            rows = with_values(rows, rows.data - origin[rows.indices])
            block = dataclasses.replace(block, sides=(rows,), squares=(row_squares(rows),))

        def commit() -> None:
            before = driver.count
            driver.count_in(checked)
            driver.add(block, before)

        return commit


@dataclass
class _Sums:
    by_feature: Array
    totals: Array


class _Summing(Algorithm[_Known, _Sums, tuple[Array, Array]]):
    """Infers each row's scores from the known factors, and sums them for each feature."""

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
        return self.state.by_feature, self.state.totals

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return True

    def widen(self, move: Move) -> Self:
        self.state.by_feature = np.ascontiguousarray(move(0, self.state.by_feature.T).T)
        return self

    def blocking(self, block: Block) -> Blocking:
        return AtLeast(256, self.context.seen_widths[0])
