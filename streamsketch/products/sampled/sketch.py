"""A product from a weighted sample of the observations."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.folding import MergeContext
from streamsketch.core.keywords import Seeded
from streamsketch.core.sketch import Commit
from streamsketch.core.state import saved_as, weighted
from streamsketch.core.tally import MEAN_CORRECTION, WeightedBlock
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.kernels.sampling import copy_rows
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import MarkovBound, Spread, correlated_excess, size_for
from streamsketch.products.base import SizedProductSketch
from streamsketch.products.product import Product
from streamsketch.products.sampled.control import Control, ControlSweep
from streamsketch.products.sampled.reservoirs import Independent, VarOpt
from streamsketch.products.sampled.scores import call_scores
from streamsketch.storage.trees import require


@dataclass
class _Items:
    """For each observation: its place in the stream, its score, and its size ‖a‖‖b‖."""

    index: Array
    scores: Array = weighted(1)
    sizes: Array = weighted(1)


@dataclass
class _Sample:
    """``moment`` sums size² / score, and ``squares`` size², over all rows not kept for certain."""

    reservoir: Any
    rows: Sides
    held: _Items
    control: Control = saved_as("gauge")
    moment: float = weighted(1, default=0.0)
    squares: float = weighted(2, default=0.0)
    excess: float = weighted(2, default=0.0)  # variance that shared randomness may have added
    not_copied = ("rows",)


class SampledProduct(SizedProductSketch[_Sample]):
    """An unbiased product from a weighted reservoir of real observations.

    With norm probabilities the mean squared error is about (W² - ‖AᵀB‖²) / size, where
    W = Σ ‖aᵢ‖‖bᵢ‖ ≤ ‖A‖‖B‖. It is the cheapest sketch: one sweep of row norms.

    Parameters
    ----------
    size
        The number of observations kept.
    probabilities
        ``"norm"`` (in proportion to ‖aᵢ‖‖bᵢ‖, the best choice), ``"uniform"``, or a function that
        gives a positive score to each row of ``A``, or of ``A`` and ``B`` if it takes two. It
        gets arrays or CSR matrices with observations as rows, before weights and centering.
    replace
        Without replacement, heavy rows are kept for certain and a stream of at most ``size``
        rows is exact.

    Examples
    --------
    >>> import streamsketch as ss
    >>> sample = ss.SampledProduct(1, seed=0)
    >>> sample.update([[0, 0], [0, 0], [3, 4]])
    >>> product = sample.finalize()
    >>> product.to_array().tolist(), product.indices
    ([[9.0, 12.0], [12.0, 16.0]], array([2]))

    References
    ----------
    Drineas, Kannan and Mahoney, "Fast Monte Carlo algorithms for matrices I", 2006.
    Cohen, Duffield, Kaplan, Lund and Thorup, "Stream sampling for variance-optimal estimation of
    subset sums", 2009.
    """

    _result_copies = True

    def __init__(
        self,
        size: int,
        *,
        probabilities: str | Callable[..., Any] = "norm",
        replace: bool = False,
        **shared: Unpack[Seeded],
    ) -> None:
        if not callable(probabilities):
            probabilities = settings.choice("probabilities", probabilities, ("norm", "uniform"))
        self._probabilities = probabilities
        self._replace = settings.flag("replace", replace)
        size = settings.whole("size", size)
        super().__init__(shared, size=size, probabilities=probabilities, replace=self._replace)

    @classmethod
    @settings.forwards_keywords
    def for_accuracy(
        cls, eps: float, delta: float, *, replace: bool = True, **options: Any
    ) -> Self:
        """A sample whose error exceeds ``eps`` ‖A‖‖B‖ with probability at most ``delta``.

        Its size is 1 / (eps² delta). Without replacement the proven bound needs twice that.
        """
        probabilities = options.get("probabilities", "norm")
        settings.choice("for_accuracy's probabilities", probabilities, ["norm"])
        return cls(size_for(eps, delta, 1 if replace else 2), replace=replace, **options)

    def _blank(self, widths: Sequence[int]) -> _Sample:
        held = _Items(np.zeros(self.size, np.int64), np.zeros(self.size), np.zeros(self.size))
        reservoir = (Independent if self._replace else VarOpt).blank(self.size)
        return _Sample(reservoir, Sides.zeros(self.size, widths), held, Control.blank(widths))

    def _prepare(self, batch: Batch) -> Commit:
        if not (self._center or self._pending.rows):
            batch.read(self._reader, ControlSweep(self._state.control))
        return super()._prepare(batch)

    def _fold(self, block: WeightedBlock) -> None:
        sizes = block.sizes()
        self._offer(block, self._scores(block.source, sizes), sizes)

    def _scores(self, block: Block, sizes: Array) -> Array:
        if self._probabilities == "norm":
            return sizes
        return block.weights_or_ones() * (1.0 if block.scores is None else block.scores)

    def _offer(self, block: WeightedBlock, scores: Array, sizes: Array) -> None:
        # Scores that differ only by rounding, as unit vectors' do, must tie in every container.
        digits, exponents = np.frexp(scores)
        scores = np.ldexp(np.round(digits * 2.0**38), exponents - 38)
        certain, control = self._certain(), self._state.control
        if not control.started and sizes.any() and block.source.index[-1] >= control.start:
            first = int((sizes > 0).argmax())
            rows = [side[first : first + 1].to_array() for side in block.sides]
            control.begin(rows, self._state.rows, self._factors())
        if control.started:
            control.take(block)
        start = self._stream.take(len(block))
        source = self._state.reservoir.offer(scores, self._stream.key, start)
        items = _Items(block.source.index, scores, sizes)
        self._admit(source, block.sides, items, np.ones(len(block), bool), certain)

    def _combine(self, other: Self, merge: MergeContext) -> None:
        ours, theirs = self._state, other._state
        if merge.correlated and not self._replace:
            ours.excess += correlated_excess(self._variance(), other._variance())
        ours.excess += theirs.excess
        ours.moment += theirs.moment
        ours.squares += theirs.squares
        if theirs.control.started and not ours.control.started:
            ours.control.begin(theirs.control.directions, ours.rows, self._factors())
        if ours.control.started:
            ours.control.absorb(theirs.control, theirs.rows, other._factors())
        certain = self._certain()
        source = ours.reservoir.absorb(theirs.reservoir, merge.key)
        self._admit(source, list(map(Rows, theirs.rows)), theirs.held, other._certain(), certain)
        if merge.mean_correction:
            scores = sizes = merge.mean_correction.sizes()
            if self._probabilities != "norm" and sizes.any():  # its share of the product
                scores = sizes / self._magnitude * (ours.reservoir.adjusted().sum() or 1.0)
            self._offer(merge.mean_correction, scores, sizes)

    def _admit(
        self, source: Array, sides: list[Rows], new: _Items, new_certain: Array, certain: Array
    ) -> None:
        """Copy in the rows that took a slot, and account for all that are no longer certain."""
        sample, held = self._state, self._state.held
        slots = np.flatnonzero(source >= 0)
        entrants = source[slots]
        before = _Items(held.index, held.scores.copy(), held.sizes.copy())
        for stored, rows in zip(sample.rows, sides, strict=True):
            rows.copy_into(stored, slots, entrants)
        held.scores[slots], held.sizes[slots] = new.scores[entrants], new.sizes[entrants]
        held.index[slots] = new.index[entrants]
        still = self._certain()
        new_certain[entrants[still[slots]]] = False
        for items, lost in ((before, certain & ~(still & (source < 0))), (new, new_certain)):
            lost = lost & (items.scores > 0)
            sizes = items.sizes[lost]
            sample.moment += float((sizes / items.scores[lost] * sizes).sum())
            sample.squares += float((sizes**2).sum())

    def _certain(self) -> Array:
        """The slots whose item was sure to be kept."""
        if self._replace:
            return np.zeros(self.size, bool)
        certain: Array = self._state.reservoir.adjusted() <= self._state.held.scores
        return certain

    def _factors(self) -> Array:
        """What each slot's term is multiplied by: one over its chance, and zero if it is empty."""
        scores = self._state.held.scores
        factors: Array = self._state.reservoir.adjusted() / np.where(scores > 0, scores, np.inf)
        return factors

    def _result(self) -> Product:
        sample = self._state
        used = np.flatnonzero(sample.held.scores > 0)
        used = used[np.argsort(sample.held.index[used], kind="stable")]
        chances = sample.held.scores[used] / sample.reservoir.adjusted()[used]
        sides = [np.empty((len(used), rows.shape[1])) for rows in sample.rows]
        for side, rows in zip(sides, sample.rows, strict=True):
            copy_rows(side, np.arange(len(used)), rows, used, chances**-0.5)
        fpc = np.ones(len(used)) if self._replace else (1 - chances).clip(min=0)
        spread = self._spread(sample.held.sizes[used] / chances, fpc)
        if sample.control.started:
            missed = sample.control.missed(sample.control.terms(sides), fpc)
            spread = dataclasses.replace(spread, base=spread.base + missed)
        bound = MarkovBound(self._variance())
        return self._product(sides, spread, bound, indices=sample.held.index[used])

    def _spread(self, terms: Array, fpc: Array) -> Spread:
        """The mean squared error, by Hájek's variance estimator in the form of a ratio.

        The sum of the terms' variances is known exactly. The sample estimates the share of it that
        cancels because its size is fixed. ``fpc`` holds the finite population corrections.
        """
        total = self._threshold() * self._state.moment
        total = max(total - (0 if self._replace else self._state.squares), 0.0)
        uncertain, second = np.count_nonzero(fpc), float(fpc @ terms**2)
        if uncertain < 2 or not second:
            return Spread(total)
        total *= uncertain / (uncertain - 1)
        # Terms that agree leave a difference of pure rounding, whose root would be far larger.
        return Spread(total, -(1 + 1e-13) * total / second / fpc.sum(), fpc)

    def _variance(self) -> float:
        """An upper bound on the mean squared error.

        Without replacement, items are negatively correlated. That can only help a Gram matrix,
        but for a pair, whose terms can point against each other, it can double the variance.
        """
        factor = 1 if self._replace else len(self._features)
        return factor * self._threshold() * self._state.moment + self._state.excess

    def _threshold(self) -> float:
        uncertain = self._state.reservoir.adjusted()[~self._certain()]
        return max(float(uncertain.max(initial=0.0)), float(self._state.reservoir.threshold))

    def _annotate(self, block: Block) -> Block:
        if not callable(self._probabilities):
            return block
        scores = call_scores(self._probabilities, block, self._center)
        return dataclasses.replace(block, scores=scores)

    def _renumber(self, offset: int) -> None:
        index = self._state.held.index
        index[index != MEAN_CORRECTION] += offset

    def _witness(self) -> float:
        return float(sum(rows.sum() ** 2 for rows in self._state.rows)) + super()._witness()

    def _floats(self, widths: Sequence[int]) -> int:
        return self.size * (sum(widths) + 5)

    def _check_restored(self) -> None:
        directions = self._state.control.directions
        require(len(directions[0]) == len(directions[-1]) <= 1, "its control total is misshapen")
        if not self._replace:
            reservoir = self._state.reservoir
            require(reservoir.filled <= self.size, "its reservoir is overfull")
            require(reservoir.filled == self.size or not reservoir.light.any(), "it has gaps")
            require(bool((reservoir.weights >= 0).all()), "it has a negative weight")
