"""Approximate counting in logarithmic registers."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, Unpack, cast

import numpy as np
from scipy import sparse

from streamsketch.checks import settings
from streamsketch.core import internal
from streamsketch.core.algorithm import Algorithm, MergeContext, Settings
from streamsketch.core.keywords import SeededInputs
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.saving import Restore
from streamsketch.core.sketch import exclusive
from streamsketch.core.state import saved_as
from streamsketch.core.tally import WeightedBlock
from streamsketch.counting.count import Count
from streamsketch.errors import InputError, SketchError, warn
from streamsketch.inputs.block import Block
from streamsketch.kernels.morris import count_cells, count_events
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.randomness import counters, derive, uniform
from streamsketch.storage.trees import Tree, require

_MAX_EVENTS = 2**62
_LEAST_ERROR = 1e-3
_BUCKETS = 32


class _Default(float):
    """A default that can be told from the same number given as an argument."""


_USUAL_ERROR = _Default(0.05)


@dataclass(frozen=True)
class MorrisSettings(Settings):
    relative_error: float = 0.05
    base: float | None = None
    replicas: int = 1
    per: str = "stream"

    @property
    def per_feature(self) -> bool:
        return self.per == "feature"


@dataclass
class RoundingVariance:
    """What random rounding has added. Counters of one key err alike, so their deviations add.

    ``fresh`` is the variance drawn from the counter's present key, and ``settled`` the sum of those
    from earlier keys. ``deviations`` sums the earlier standard deviations in a bucket that the key
    hashes to, and is empty until there are any. As in the second-moment sketch of Thorup and Zhang
    (2004), the variance of the buckets estimates Σ (the sum of a key's deviations)² without bias.
    """

    fresh: float = 0.0
    settled: float = 0.0
    deviations: Array = saved_as("echoes", default_factory=lambda: np.zeros(0))

    @property
    def variance(self) -> float:
        correlated = _BUCKETS * float(self.deviations.var(ddof=1)) if len(self.deviations) else 0.0
        return self.fresh + max(self.settled, correlated)

    @property
    def intact(self) -> bool:
        return len(self.deviations) in (0, _BUCKETS)

    def settle(self, key: int) -> None:
        """Move the fresh variance to the settled: nothing more will be drawn from ``key``."""
        if self.fresh:
            deviations = np.zeros(_BUCKETS)
            deviations[derive("echo", key) % _BUCKETS] = math.sqrt(self.fresh)
            self.absorb(RoundingVariance(0.0, self.fresh, deviations))
            self.fresh = 0.0

    def absorb(self, other: RoundingVariance) -> None:
        """Add what the other has settled."""
        self.settled += other.settled
        if len(other.deviations):
            self.deviations = other.deviations + (self.deviations if len(self.deviations) else 0.0)

    def decay(self, factor: float, added: float) -> None:
        self.fresh = factor**2 * self.fresh + added
        self.settled *= factor**2
        self.deviations = self.deviations * factor


@dataclass
class _Registers:
    """``levels`` holds one array, with a row for each replica; a `Sides` if per feature.

    The others are variances that random rounding has added to a count of the whole stream. A
    feature has its share of ``per_event``, which comes from rounding to whole events, and the
    square of that share of ``per_register``, which comes from rounding to a register's levels.
    """

    levels: Any
    per_event: RoundingVariance = saved_as("grain", default_factory=RoundingVariance)
    per_register: RoundingVariance = saved_as("blur", default_factory=RoundingVariance)
    not_copied = ("levels",)


class MorrisCounter(MatrixSketch[Count]):
    """Count events in a register that holds only a logarithm.

    A register X rises with probability b⁻ˣ at each event. The estimate (bˣ - 1) / (b - 1) is
    unbiased, with variance (b - 1) n (n - 1) / 2. Registers take one byte, and widen rather than
    wrap; ``relative_error=0.2`` counts to four billion in that byte.

    Merges, decay and fractional weights round at random, which keeps the mean. The result's
    ``error`` counts that rounding, also where merged counters shared a seed.

    Parameters
    ----------
    relative_error
        The standard deviation of one register as a share of the count, from 0.001 up.
    base
        The base b itself, in place of 1 + 2 ``relative_error``². The classical counter has 2.
    replicas
        Independent registers to average, which divides the variance.
    per
        ``"stream"`` counts observations, and ``"feature"`` each feature's nonzeros.

    Examples
    --------
    >>> import streamsketch as ss
    >>> counter = ss.MorrisCounter(seed=0)
    >>> counter.increment(10**12)
    >>> count = counter.finalize()
    >>> abs(count.value - 10**12) < 3 * count.error, counter.nbytes
    (True, 2)

    References
    ----------
    Morris, "Counting large numbers of events in small registers", 1978.
    Flajolet, "Approximate counting: a detailed analysis", 1985.
    """

    _reads_like_others = True

    def __init__(
        self,
        *,
        relative_error: float = _USUAL_ERROR,
        base: float | None = None,
        replicas: int = 1,
        per: Literal["stream", "feature"] = "stream",
        **shared: Unpack[SeededInputs],
    ) -> None:
        error = settings.fraction("relative_error", relative_error, allow_one=True)
        chosen: Any = 1 + 2 * error**2 if base is None else base
        least = 1 + 2 * _LEAST_ERROR**2
        if not isinstance(chosen, numbers.Real) or not least <= float(chosen) <= 16:
            raise SketchError(
                f"relative_error must be at least {_LEAST_ERROR}, and base from {least} to 16; "
                f"got relative_error={relative_error!r} and base={base!r}"
            )
        given = None if base is None else float(chosen)
        replicas = settings.whole("replicas", replicas)
        counted = settings.choice("per", per, ("stream", "feature"))
        super().__init__(Counting, MorrisSettings(error, given, replicas, counted), shared)
        if relative_error is not _USUAL_ERROR and not math.isclose(chosen, 1 + 2 * error**2):
            warn(
                f"relative_error={error:g} is ignored, since base={given:g} sets it to "
                f"{math.sqrt((float(chosen) - 1) / 2):.3g}",
                "give only one of the two",
            )

    @exclusive
    def increment(self, n: int = 1) -> None:
        """Count ``n`` events, in a time that grows only with log n."""
        if self._driver.settings.per_feature:
            raise InputError('increment() needs per="stream"', "give a batch to update() instead")
        try:
            n = settings.whole("n", n, least=0)
        except SketchError as error:
            raise error.at(kind=InputError) from None
        undo.atomically(cast(Counting, self._driver.algorithm).increment, n)

    @exclusive
    def finalize(self) -> Count:
        """The count so far. The counter is unchanged, and may go on."""
        self._driver.require_data()
        return cast(Count, self._driver.algorithm.result())  # no rows wait; it needs no features

    @classmethod
    def _from_tree(cls, saved: Tree, restore: Restore) -> Self:
        given = dict(saved["settings"])
        if given["base"] is None:
            return super()._from_tree(saved, restore)
        # Both are saved, and to pass both would warn whoever opens the counter.
        ignored = settings.fraction("relative_error", given.pop("relative_error"), allow_one=True)
        counter = super()._from_tree(saved | {"settings": given}, restore)
        return internal.tuned(counter, relative_error=ignored)


class Counting(Algorithm[MorrisSettings, _Registers, Count]):
    needs_features = False

    @property
    def _base(self) -> float:
        return self.settings.base or 1 + 2 * self.settings.relative_error**2

    def increment(self, events: int) -> None:
        self._check_room(events)
        undo.attributes(self.tally, self.state)
        self.tally.count_rows(events)
        self.tally.offered += events
        self.tally.weight += events
        self._advance(events)

    def result(self) -> Count:
        value = self._estimates().mean(axis=0)
        weight, per_event = self.tally.weight or 1.0, self.state.per_event.variance
        # A register that has hardly moved is no sign that its count is exact. Rounding can hide
        # about per_event / weight events of a feature, and the whole stream's weight is known.
        if self.settings.per_feature:
            likely = np.where(value > 0, value, min(per_event / weight, weight))
        else:
            likely = np.where(value > 1, value, self.tally.weight)
        share = likely / weight
        own = (self._base - 1) * likely * (likely - 1).clip(min=0) / 2
        own += self.state.per_register.variance * share**2
        error = np.sqrt(own / self.settings.replicas + per_event * share)
        if self.settings.per_feature:
            return Count(
                value, error, self.context.features[0].names, self.context.reader.steps.steps
            )
        return Count(float(value[0]), float(error[0]), None, self.context.reader.steps.steps)

    @property
    def _levels(self) -> Array:
        return np.asarray(self.state.levels[0] if self.settings.per_feature else self.state.levels)

    def _store(self, levels: Array) -> None:
        narrow = levels.astype(np.min_scalar_type(int(levels.max(initial=0))), copy=False)
        self.state.levels = Sides([narrow]) if self.settings.per_feature else narrow

    def _estimates(self) -> Array:
        estimates: Array = np.expm1(self._levels * math.log(self._base)) / (self._base - 1)
        return np.where(self._levels <= 1, self._levels, estimates)

    def _round_to(self, targets: Array, key: int) -> None:
        """Move each register to one of the two states around its target, keeping the mean."""
        log_base = math.log(self._base)
        lower = np.floor(np.log1p(targets * (self._base - 1)) / log_base)
        gap = np.exp(lower * log_base)
        chance = (targets - np.expm1(lower * log_base) / (self._base - 1)) / gap
        draws = uniform(np.uint64(key), counters(targets.size)).reshape(targets.shape)
        self._store(lower.astype(np.int64) + (draws < chance))

    def _advance(self, events: int) -> None:
        levels = self._levels.astype(np.int64)
        key, start = np.uint64(self.stream.key), self.stream.take(events)
        count_events(levels[:, 0].reshape(-1), key, start, events, math.log(self._base))
        self._store(levels)

    def _check_room(self, events: float) -> None:
        if events > _MAX_EVENTS - max(self.stream.position, self.tally.count):
            raise InputError(
                f"a counter takes up to {_MAX_EVENTS:,} events", "count in larger units"
            )

    def screen(self, block: Block) -> Block:
        self._check_room(float(block.weights_or_ones().sum()) + 2 * len(block))
        return block

    @classmethod
    def blank(cls, settings: MorrisSettings, widths: Sequence[int]) -> _Registers:
        levels = np.zeros((settings.replicas, widths[0] if settings.per_feature else 1), np.uint8)
        return _Registers(Sides([levels]) if settings.per_feature else levels)

    def fold(self, block: WeightedBlock) -> Self:
        # A fractional weight is rounded at random, by a draw that belongs to its row.
        weights = block.source.weights_or_ones()
        rounding = np.uint64(derive("weights", self.stream.key))
        draws = uniform(rounding, block.source.index.astype(np.uint64))
        events = weights.astype(np.int64) + (draws < weights % 1)
        self.state.per_event.fresh += float(weights % 1 @ (1 - weights % 1))
        if not self.settings.per_feature:
            self._advance(int(events.sum()))
            return self
        cells = sparse.csr_array(block.sides[0].data != 0)
        touched, slots = np.unique(cells.indices, return_inverse=True)
        levels = np.ascontiguousarray(self._levels[:, touched], np.int64)
        indptr, touched = cells.indptr.astype(np.int64), touched.astype(np.int64)
        key, start = np.uint64(self.stream.key), self.stream.take(len(block))
        log_base = math.log(self._base)
        count_cells(levels, indptr, slots, touched, events, key, start, log_base)
        if levels.max(initial=0) > np.iinfo(self._levels.dtype).max:
            self.state.levels[0] = self._levels.astype(np.min_scalar_type(int(levels.max())))
        undo.before_writing(self._levels, touched, axis=1)
        self._levels[:, touched] = levels
        return self

    def meet(self, other: Self) -> None:
        for counter in (self, other):  # before the merge replaces its key
            counter.state.per_event.settle(counter.stream.key)
            counter.state.per_register.settle(counter.stream.key)

    def combine(self, other: Self, merge: MergeContext) -> Self:
        self._round_to(self._estimates() + other._estimates(), merge.key)
        self.state.per_event.absorb(other.state.per_event)
        self.state.per_register.absorb(other.state.per_register)
        if merge.correlated:  # registers that err alike leave no room for the merge's rounding
            step, total, theirs = self._base - 1, self.tally.weight, other.tally.weight
            ours = max(total - theirs, 0.0)
            self.state.per_register.fresh += min((1 + step * total) ** 2 / 4, step * ours * theirs)
        return self

    def decay(self, factor: float) -> None:
        if self.tally.count:
            key = derive("decay", self.stream.key, self.stream.take(1))
            self._round_to(self._estimates() * factor, key)
            state, weight, step = self.state, self.tally.weight, self._base - 1
            per_register = min(step**2 / 4, step * (1 - factor) / factor)
            state.per_event.decay(factor, weight * (1 - factor))
            state.per_register.decay(factor, weight**2 * per_register)

    @classmethod
    def floats(cls, settings: MorrisSettings, widths: Sequence[int]) -> int:
        return settings.replicas * (widths[0] if settings.per_feature else 1)

    def blocking(self, block: Block) -> Blocking:
        return AtLeast(1)

    def check(self) -> None:
        require(
            self.state.per_event.intact and self.state.per_register.intact,
            "its rounding is miscounted",
        )
