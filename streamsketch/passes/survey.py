"""The pass in which steps learn. It is a sketch, so it merges and is saved like any other."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.core.algorithm import Algorithm, Context, MergeContext, Settings
from streamsketch.core.keywords import Inputs
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError, Phrase
from streamsketch.inputs.block import Block
from streamsketch.inputs.gap_columns import with_null_lists
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.selection import column_of
from streamsketch.inputs.steps.cells import (
    Cells,
    Elementwise,
    in_threads,
    log1p,
    stored,
    with_values,
)
from streamsketch.inputs.steps.fixed import Log1p
from streamsketch.inputs.steps.pipeline import Pipeline
from streamsketch.inputs.steps.statistics import FeatureMoments, FeatureStatistics, Statistic
from streamsketch.kernels.moments import nonzero_moments
from streamsketch.numerics import cancellation
from streamsketch.numerics.arrays import Array, Matrix, Sides
from streamsketch.numerics.columns import Moments, pooled_moments
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.weights import Weights
from streamsketch.storage.trees import Tree

_LARGEST_LOGARITHM = 88.0  # whose exponential float32 can hold
_ROUNDING = 1e-12  # the share of the total weight up to which a difference of weights is zero


@dataclass(frozen=True)
class SurveySettings(Settings):
    pairs: bool = False
    groups: tuple[str, ...] = ()


@dataclass
class _Totals:
    """The moments of each feature's nonzero values x and of exp(x) - 1.

    Zeros are counted only at the end, so a key that comes late has been zero until then.
    """

    values: Sides
    counts: Sides
    missing: Sides  # the weight of its gaps, and that of the rows since it first came
    zeros: Sides  # the sums of `cancellation.count_zeros`, for x

    def add(self, part: tuple[slice, slice], values: Array, zeros: Array) -> None:
        """Take in the moments and the zeros of more values x, for a ``part`` of the features."""
        old, new = Moments(*self.values[0][part]), Moments(*values)
        self.zeros[0][part] = cancellation.pooled(self.zeros[0][part], old, zeros, new)
        self.values[0][part] = pooled_moments(self.values[0][part], values)


class Survey(MatrixSketch[Pipeline]):
    """Gathers what the next steps need to learn, and finalizes to all the steps.

    Parameters
    ----------
    pairs
        Whether the stream may hold a B, as that of a product does.
    groups
        The key columns of a `Grouped`, which are not features. Its steps learn from all groups.
    """

    def __init__(self, pairs: bool, groups: Sequence[str] = (), **shared: Unpack[Inputs]) -> None:
        super().__init__(Surveying, SurveySettings(bool(pairs), tuple(groups)), shared)

    @property
    def _key_columns(self) -> tuple[str, ...]:
        return tuple(self._driver.settings.groups)

    def _to_tree(self) -> Tree:
        self.flush()  # rows that wait may hold gaps, which a saved sketch may not
        return super()._to_tree()


class Surveying(Algorithm[SurveySettings, _Totals, Pipeline]):
    learns_steps = True

    def __init__(self, settings: SurveySettings, context: Context, state: _Totals) -> None:
        super().__init__(settings, context, state)
        self.takes_pairs, steps = settings.pairs, context.reader.steps
        self._start, _, self._needed = steps.next_pass()
        # Counts are wanted from before a last Log1p, which is cheaper to put off than to undo.
        ends_in_log = steps.steps[: self._start][-1:] == (Log1p(),)
        self._unlogged = Statistic.COUNTS in self._needed and ends_in_log
        self._before = Pipeline(steps.steps[: self._start - self._unlogged])

    def _has_null_lists(self, block: Block) -> bool:
        return block.given[0].partial and self.context.reader.steps.fills

    def preprocess(self, block: Block) -> tuple[Block, list[NamedMatrix]]:
        given, known = block.given[0], self.context.features[0]
        if self._has_null_lists(block) and not self._start:
            rows = with_null_lists(dataclasses.replace(given, data=block.sides[0]), known.names)
            sides = with_null_lists(given, known.names), *block.given[1:]
            block = dataclasses.replace(block, sides=(rows.data, *block.sides[1:]), given=sides)
        block, rows = self._before.apply(block, known)
        cells = Cells(dataclasses.replace(rows, row_keys=given.row_keys), block.index)
        if self._unlogged:
            Log1p().apply(cells)  # which only checks the values, until they are read
        elif (
            Statistic.COUNTS in self._needed
            and (large := stored(rows.data) > _LARGEST_LOGARITHM).any()
        ):
            steps = self.context.reader.steps.steps[self._start :]
            step = next(s for s in steps if getattr(s, "needs", None) is Statistic.COUNTS)
            cure = Phrase("put {log} before it", log=Phrase("Log1p()", "Log1p"))
            raise cells.refusal(step, large, "it takes logged counts").with_remedies(cure)
        return block, [rows, *block.given[1:]]

    def blocking(self, block: Block) -> Blocking:
        """Rows with null lists of unknown length must not be widened with zeros as they wait."""
        return AtLeast(1 if self._has_null_lists(block) else 256)

    @classmethod
    def blank(cls, settings: SurveySettings, widths: Sequence[int]) -> _Totals:
        return _Totals(*(Sides.zeros(rows, widths[:1]) for rows in (3, 3, 2, 3)))

    def weigh(self, block: Block) -> WeightedBlock:
        """Only the weight is tallied, since other totals would add up the gaps."""
        self.tally.weights += Weights.of(block.weights, len(block))
        return WeightedBlock([Rows(block.sides[0])], block, [], np.zeros(0))

    def fold(self, block: WeightedBlock) -> Self:
        data, weights, totals = block.sides[0].data, block.source.weights_or_ones(), self.state
        part = np.s_[:, : data.shape[1]]
        missing = np.zeros(data.shape[1])
        if self._needed != Statistic.COUNTS:
            values = _mapped(log1p, data) if self._unlogged else data
            found, missing = nonzero_moments(values, weights)
            totals.add(part, found, cancellation.count_zeros(values, weights, Moments(*found)))
        if Statistic.COUNTS in self._needed:
            counts = data if self._unlogged else _mapped(np.expm1, data)
            found, missing = nonzero_moments(counts, weights)
            totals.counts[0][part] = pooled_moments(totals.counts[0][part], found)
        totals.missing[0][0, : len(missing)] += missing
        totals.missing[0][1] += block.weight
        return self

    def combine(self, other: Self, merge: MergeContext) -> Self:
        ours, theirs = self.state, other.state
        ours.add(np.s_[:, :], theirs.values[0], theirs.zeros[0])
        ours.counts[0] = pooled_moments(ours.counts[0], theirs.counts[0])
        ours.missing[0] += theirs.missing[0]
        return self

    def result(self) -> Pipeline:
        totals, weight, features = self.state, self.tally.weight, self.context.features[0]
        if not weight:
            raise InputError("all weights are zero, so the steps have nothing to learn from")
        missing, nothing = self._missing(), np.zeros(features.width)

        def with_zeros(array: Array, lost_bits: Array) -> FeatureMoments:
            zeros = weight - array[0] - missing
            moments = FeatureMoments(array[0], array[1], array[2], self.tally.weights, lost_bits)
            return moments.adding(np.where(zeros > _ROUNDING * weight, zeros, 0), nothing)

        values = with_zeros(totals.values[0], cancellation.lost_bits(totals.zeros[0]))
        counts = with_zeros(totals.counts[0], nothing)
        raw, nonzero = features.raw or features, totals.values[0][0]
        layout, grid = features.as_batch(features), raw.as_batch(raw)
        statistics = FeatureStatistics(layout, grid, weight, nonzero, missing, values, counts)
        return self.context.reader.steps.having_learned(statistics)

    def _missing(self) -> Array:
        """The weight of each feature's gaps.

        Until a list column has held a list, its nulls count for its first element alone.
        A key of dicts that comes late was zero until then, and not missing.
        """
        (missing, since), features = self.state.missing[0].copy(), self.context.features[0]
        firsts: dict[Hashable, int] = {}
        names = features.names if features.null_lists or features.maps else None
        for j, name in enumerate(names or ()):
            if (first := firsts.setdefault(column_of(name), j)) != j:
                missing[j] += np.clip(self.tally.weight - since[j], 0, missing[first])
        return np.asarray(missing)


def _mapped(function: Elementwise, data: Matrix) -> Matrix:
    return with_values(data, in_threads(function, stored(data), np.empty_like(stored(data))))
