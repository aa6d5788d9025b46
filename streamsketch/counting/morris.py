"""Approximate counting in logarithmic registers."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np
from scipy import sparse

from streamsketch.checks import settings
from streamsketch.core.folding import MergeContext
from streamsketch.core.keywords import SeededInputs
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.saving import Restore
from streamsketch.core.state import saved_as
from streamsketch.core.tally import WeightedBlock
from streamsketch.counting.count import Count
from streamsketch.counting.variance import RoundingVariance
from streamsketch.errors import InputError, SketchError, warn
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Alignment
from streamsketch.kernels.morris import count_cells, count_events
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.randomness import counters, derive, uniform
from streamsketch.storage.trees import Tree, require

_MAX_EVENTS = 2**62
_LEAST_ERROR = 1e-3


class _Default(float):
    """A default that can be told from the same number given as an argument."""


_USUAL_ERROR = _Default(0.05)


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


class MorrisCounter(MatrixSketch[Count, _Registers]):
    """Count events in a register that holds only a logarithm.

    A register X rises with probability b⁻ˣ at each event. The estimate (bˣ - 1) / (b - 1) is
    unbiased, with variance (b - 1) n (n - 1) / 2. Registers take one byte, and widen rather than
    wrap; ``relative_error=0.2`` counts to four billion in that byte.

    Parameters
    ----------
    relative_error
        The standard deviation of one register as a share of the count, from 0.001 up.
    base
        The base b itself, in place of ``relative_error``. The classical counter has 2.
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
    _base: float
    _replicas: int
    _per_feature: bool

    def __init__(
        self,
        *,
        relative_error: float = _USUAL_ERROR,
        base: float | None = None,
        replicas: int = 1,
        per: str = "stream",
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
        self._base = float(chosen)
        self._replicas = settings.whole("replicas", replicas)
        self._per_feature = settings.choice("per", per, ("stream", "feature")) == "feature"
        super().__init__(
            shared,
            relative_error=error,
            base=None if base is None else self._base,
            replicas=self._replicas,
            per=str(per),
        )
        if relative_error is not _USUAL_ERROR and not math.isclose(self._base, 1 + 2 * error**2):
            warn(
                f"relative_error={error:g} is ignored, since base={self._base:g} sets it to "
                f"{math.sqrt((self._base - 1) / 2):.3g}; give only one of the two"
            )

    def increment(self, n: int = 1) -> None:
        """Count ``n`` events, in a time that grows only with log n."""
        if self._per_feature:
            raise InputError('increment() needs per="stream"; give a batch to update() instead')
        try:
            n = settings.whole("n", n, least=0)
        except SketchError as error:
            raise InputError(str(error)) from None
        self._settle()
        self._check_room(n)

        def commit() -> None:
            undo.attributes(self._tally, self._state)
            self._tally.count_rows(n)
            self._tally.offered += n
            self._tally.weight += n
            self._advance(n)

        undo.atomically(commit)

    def finalize(self) -> Count:
        self._require_data()
        return self._result()  # no rows wait, and it needs no features

    def _result(self) -> Count:
        value = self._estimates().mean(axis=0)
        weight, per_event = self._tally.weight or 1.0, self._state.per_event.variance
        # A register that has hardly moved is no sign that its count is exact. Rounding can hide
        # about per_event / weight events of a feature, and the whole stream's weight is known.
        if self._per_feature:
            likely = np.where(value > 0, value, min(per_event / weight, weight))
        else:
            likely = np.where(value > 1, value, self._tally.weight)
        share = likely / weight
        own = (self._base - 1) * likely * (likely - 1).clip(min=0) / 2
        own += self._state.per_register.variance * share**2
        error = np.sqrt(own / self._replicas + per_event * share)
        if self._per_feature:
            return Count(value, error, self._features[0].names, self._reader.steps.steps)
        return Count(float(value[0]), float(error[0]), None, self._reader.steps.steps)

    @property
    def _levels(self) -> Array:
        levels: Array = self._state.levels[0] if self._per_feature else self._state.levels
        return levels

    def _store(self, levels: Array) -> None:
        narrow = levels.astype(np.min_scalar_type(int(levels.max(initial=0))), copy=False)
        self._state.levels = Sides([narrow]) if self._per_feature else narrow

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
        key, start = np.uint64(self._stream.key), self._stream.take(events)
        count_events(levels[:, 0].reshape(-1), key, start, events, math.log(self._base))
        self._store(levels)

    def _check_room(self, events: float) -> None:
        if events > _MAX_EVENTS - max(self._stream.position, self.count):
            raise InputError(f"a counter takes up to {_MAX_EVENTS:,} events; count in larger units")

    def _annotate(self, block: Block) -> Block:
        self._check_room(float(block.weights_or_ones().sum()) + 2 * len(block))
        return block

    def _blank(self, widths: Sequence[int]) -> _Registers:
        levels = np.zeros((self._replicas, widths[0] if self._per_feature else 1), np.uint8)
        return _Registers(Sides([levels]) if self._per_feature else levels)

    def _fold(self, block: WeightedBlock) -> None:
        # A fractional weight is rounded at random, by a draw that belongs to its row.
        weights = block.source.weights_or_ones()
        rounding = np.uint64(derive("weights", self._stream.key))
        draws = uniform(rounding, block.source.index.astype(np.uint64))
        events = weights.astype(np.int64) + (draws < weights % 1)
        self._state.per_event.fresh += float(weights % 1 @ (1 - weights % 1))
        if not self._per_feature:
            self._advance(int(events.sum()))
            return
        cells = sparse.csr_array(block.sides[0].data != 0)
        touched, slots = np.unique(cells.indices, return_inverse=True)
        levels = np.ascontiguousarray(self._levels[:, touched], np.int64)
        indptr, touched = cells.indptr.astype(np.int64), touched.astype(np.int64)
        key, start = np.uint64(self._stream.key), self._stream.take(len(block))
        log_base = math.log(self._base)
        count_cells(levels, indptr, slots, touched, events, key, start, log_base)
        if levels.max(initial=0) > np.iinfo(self._levels.dtype).max:
            self._state.levels[0] = self._levels.astype(np.min_scalar_type(int(levels.max())))
        undo.before_writing(self._levels, touched, axis=1)
        self._levels[:, touched] = levels

    def _absorb(self, other: Self, alignments: Sequence[Alignment]) -> None:
        for counter in (self, other):  # before the merge replaces its key
            counter._state.per_event.settle(counter._stream.key)
            counter._state.per_register.settle(counter._stream.key)
        super()._absorb(other, alignments)

    def _combine(self, other: Self, merge: MergeContext) -> None:
        self._round_to(self._estimates() + other._estimates(), merge.key)
        self._state.per_event.absorb(other._state.per_event)
        self._state.per_register.absorb(other._state.per_register)
        if merge.correlated:  # registers that err alike leave no room for the merge's rounding
            step, total, theirs = self._base - 1, self._tally.weight, other._tally.weight
            ours = max(total - theirs, 0.0)
            self._state.per_register.fresh += min((1 + step * total) ** 2 / 4, step * ours * theirs)

    def _scale(self, factor: float) -> None:
        if self.count:
            key = derive("decay", self._stream.key, self._stream.take(1))
            self._round_to(self._estimates() * factor, key)
            state, weight, step = self._state, self._tally.weight, self._base - 1
            per_register = min(step**2 / 4, step * (1 - factor) / factor)
            state.per_event.decay(factor, weight * (1 - factor))
            state.per_register.decay(factor, weight**2 * per_register)

    def _floats(self, widths: Sequence[int]) -> int:
        return self._replicas * (widths[0] if self._per_feature else 1)

    def _blocking(self) -> Blocking:
        return AtLeast(1)

    def _check_restored(self) -> None:
        require(
            self._state.per_event.intact and self._state.per_register.intact,
            "its rounding is miscounted",
        )

    @classmethod
    def _from_tree(cls, saved: Tree, restore: Restore) -> Self:
        given = dict(saved["settings"])
        if given["base"] is None:
            return super()._from_tree(saved, restore)
        # Both are saved, and to pass both would warn whoever opens the counter.
        ignored = settings.fraction("relative_error", given.pop("relative_error"), allow_one=True)
        counter = super()._from_tree(saved | {"settings": given}, restore)
        counter._options["relative_error"] = ignored
        return counter
