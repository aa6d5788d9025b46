"""A product from a weighted sample of the observations."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, Unpack

import numpy as np

from streamsketch import tuning
from streamsketch.checks import settings
from streamsketch.core.algorithm import MergeContext, Settings
from streamsketch.core.keywords import Seeded
from streamsketch.core.pending import Blocking, Every
from streamsketch.core.state import saved_as, weighted
from streamsketch.core.tally import MEAN_CORRECTION, WeightedBlock, term_sizes
from streamsketch.errors import InputError
from streamsketch.inputs.block import Block
from streamsketch.inputs.values.numbers import as_floats
from streamsketch.kernels.sampling import copy_rows
from streamsketch.numerics.arrays import Array, Sides, is_dense, read_only, sum_squares
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import MarkovBound, Spread, correlated_excess, size_for
from streamsketch.products.base import ProductAlgorithm, SizedProductSketch, cannot_grow
from streamsketch.products.product import Product
from streamsketch.products.sampled.control import Control, ControlSweep, dots_of
from streamsketch.products.sampled.reservoirs import Independent, VarOpt
from streamsketch.storage.trees import require

_BLOCK_ENTRIES = 2**22
_RANGE = (1e-140, 1e140)  # of the scores that a user's function may give


@dataclass(frozen=True)
class SampledSettings(Settings):
    size: int
    probabilities: str | Callable[..., Any] = "norm"
    replace: bool = False

    def for_merge(self) -> dict[str, Any]:
        """A function is known by its name, since one that has travelled is a new object."""
        if not callable(function := self.probabilities):
            return {}
        return {"probabilities": getattr(function, "__qualname__", type(function).__qualname__)}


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
    items: _Items = saved_as("held")
    control: Control = saved_as("gauge")
    moment: float = weighted(1, default=0.0)
    squares: float = weighted(2, default=0.0)
    excess: float = weighted(2, default=0.0)  # variance that shared randomness may have added
    not_copied = ("rows",)


class SampledProduct(SizedProductSketch):
    """An unbiased product from a weighted reservoir of real observations.

    With norm probabilities the mean squared error is about (W² - ‖AᵀB‖²) / size, where
    W = Σ ‖aᵢ‖‖bᵢ‖ ≤ ‖A‖‖B‖. It is the cheapest sketch: one sweep of row norms.

    It also sums one number exactly, the product's component along the first row's term, so that a
    sample that missed a few rare rows does not claim to be exact. That check is weaker if the first
    row is unlike the rest.

    Parameters
    ----------
    size
        The number of observations kept.
    probabilities
        ``"norm"`` (in proportion to ‖aᵢ‖‖bᵢ‖, the best choice), ``"uniform"``, or a function that
        gives a positive score to each row of ``A``, or of ``A`` and ``B`` if it takes two. It
        gets arrays or CSR matrices with observations as rows, before weights and centering.
    replace
        Draw with replacement. Without it, heavy rows are kept for certain and a stream of at most
        ``size`` rows is exact.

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

    def __init__(
        self,
        size: int,
        *,
        probabilities: Literal["norm", "uniform"] | Callable[..., Any] = "norm",
        replace: bool = False,
        **shared: Unpack[Seeded],
    ) -> None:
        if not callable(probabilities):
            settings.choice("probabilities", probabilities, ("norm", "uniform"))
        replace, size = settings.flag("replace", replace), settings.whole("size", size)
        scoring = probabilities if callable(probabilities) else str(probabilities)
        super().__init__(Sampling, SampledSettings(size, scoring, replace), shared)

    @classmethod
    @settings.forwards_keywords
    def for_accuracy(
        cls, eps: float, delta: float, *, replace: bool = True, **options: Any
    ) -> Self:
        """A sample whose error exceeds ``eps`` ‖A‖‖B‖ with probability at most ``delta``.

        Its size is 1 / (eps² delta). With ``replace=False`` the proven bound needs twice that.
        The ``options`` go to the constructor.
        """
        probabilities = options.get("probabilities", "norm")
        settings.choice("for_accuracy's probabilities", probabilities, ["norm"])
        return cls(size_for(eps, delta, 1 if replace else 2), replace=replace, **options)

    def resized(self, size: int) -> Self:
        """A copy that keeps ``size`` observations, and merges with samples built with that size.

        A smaller copy is a subsample: unbiased, and as accurate as one that had its size from the
        start. A larger size is refused once an observation has been left to chance.

        Examples
        --------
        >>> import streamsketch as ss
        >>> sample = ss.SampledProduct(3, seed=0)
        >>> sample.update([[1], [2], [2]])
        >>> product = sample.resized(1).finalize()
        >>> product.to_array().round(9).tolist(), len(product.indices)
        ([[9.0]], 1)
        """
        return self._resized(size=settings.whole("size", size))


class Sampling(ProductAlgorithm[SampledSettings, _Sample]):
    method = "sampled"
    result_spares_state = forms_rows = True

    @classmethod
    def blank(cls, settings: SampledSettings, widths: Sequence[int]) -> _Sample:
        items = _Items(
            np.zeros(settings.size, np.int64), np.zeros(settings.size), np.zeros(settings.size)
        )
        reservoir = (Independent if settings.replace else VarOpt).blank(settings.size)
        return _Sample(reservoir, Sides.zeros(settings.size, widths), items, Control.blank(widths))

    def sweep(self, is_plain: bool) -> ControlSweep:
        return ControlSweep(self.state.control, self.tally.means)

    def take(self, block: Block) -> Self:
        before = list(self.tally.means)
        if before and block.sweep is None and all(map(is_dense, block.sides)):  # cut or joined
            block = dataclasses.replace(block, sweep=(sweep := self.sweep(True)))
            list(map(sweep, block.sides))
        return self.fold(self.weigh(block), before)

    def blocking(self, block: Block) -> Blocking:
        return Every(self._centered_rows) if self.context.centered else super().blocking(block)

    @property
    def _centered_rows(self) -> int:
        """The length of a block. Each costs a pass over the slots, so it grows with the size."""
        features = self.context.features
        room = 0 if any(side.open for side in features) else _BLOCK_ENTRIES
        most = min(8 * self.settings.size, room // max(sum(self.context.seen_widths), 1))
        return max(1 << most.bit_length() >> 1, 1024)

    @property
    def shortcut_rows(self) -> int | None:
        """A batch is cut where blocks end, so that the sweep which checks one also sums it."""
        is_plain = self.context.centered and not callable(self.settings.probabilities)
        return 2 * self._centered_rows if is_plain else None

    def shortcut_part(self, length: int) -> int:
        rows = self._centered_rows if self.tally.count else 1024  # the width is known after those
        return rows - self.tally.count % rows

    def fold(self, block: WeightedBlock, means: Sequence[Array] = ()) -> Self:
        """``means`` are those before the block, if the sketch centers."""
        sizes = (
            _sizes_about(means, block) if means and _has_settled(means, block) else block.sizes()
        )
        self._offer(block, self._scores(block.source, sizes), sizes)
        return self

    def _scores(self, block: Block, sizes: Array) -> Array:
        if self.settings.probabilities == "norm":
            return sizes
        return block.weights_or_ones() * (1.0 if block.scores is None else block.scores)

    def _offer(self, block: WeightedBlock, scores: Array, sizes: Array) -> None:
        # Scores that differ only by rounding, as unit vectors' do, must tie in every container.
        digits, exponents = np.frexp(scores)
        scores = np.ldexp(np.round(digits * 2.0**38), exponents - 38)
        certain, control = self._certain(), self.state.control
        if not control.started and sizes.any() and block.source.index[-1] >= control.start:
            first = int((sizes > 0).argmax())
            rows = [side[first : first + 1].to_array() for side in block.sides]
            control.begin(rows, self.state.rows, self._factors())
        if control.started:
            control.take(block)
        start = self.stream.take(len(block))
        source = self.state.reservoir.offer(scores, self.stream.key, start)
        items = _Items(block.source.index, scores, sizes)
        self._admit(source, block.sides, items, np.ones(len(block), bool), certain)

    def combine(self, other: Self, merge: MergeContext) -> Self:
        ours, theirs = self.state, other.state
        if merge.correlated and not self.settings.replace:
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
        self._admit(source, list(map(Rows, theirs.rows)), theirs.items, other._certain(), certain)
        if merge.mean_correction:
            scores = sizes = merge.mean_correction.sizes()
            if self.settings.probabilities != "norm" and sizes.any():  # its share of the product
                scores = sizes / self.magnitude * (ours.reservoir.adjusted().sum() or 1.0)
            self._offer(merge.mean_correction, scores, sizes)
        return self

    def resized(self, settings: SampledSettings) -> Self:
        """Move the sample to a reservoir of the new size. The totals of the stream stay."""
        old, size, certain = self.state, self.settings.size, self._certain()
        if settings.size == size:
            return self
        if settings.size > size and self._threshold():
            raise cannot_grow(size, settings.size, "the sketch has already sampled its rows")
        self.settings, new = settings, self.blank(settings, self.context.widths)
        self.state = dataclasses.replace(
            old, reservoir=new.reservoir, rows=new.rows, items=new.items
        )
        source = new.reservoir.refill(old.reservoir, self.stream)
        none = np.zeros(settings.size, bool)
        self._admit(source, list(map(Rows, old.rows)), old.items, certain, none)
        return self

    def _admit(
        self, source: Array, sides: list[Rows], new: _Items, new_certain: Array, certain: Array
    ) -> None:
        """Copy in the rows that took a slot, and account for all that are no longer certain."""
        sample, items = self.state, self.state.items
        slots = np.flatnonzero(source >= 0)
        entrants = source[slots]
        before = _Items(items.index, items.scores.copy(), items.sizes.copy())
        for stored, rows in zip(sample.rows, sides, strict=True):
            rows.copy_into(stored, slots, entrants)
        items.scores[slots], items.sizes[slots] = new.scores[entrants], new.sizes[entrants]
        items.index[slots] = new.index[entrants]
        still = self._certain()
        new_certain[entrants[still[slots]]] = False
        for some, lost in ((before, certain & ~(still & (source < 0))), (new, new_certain)):
            lost = lost & (some.scores > 0)
            sizes = some.sizes[lost]
            sample.moment += float((sizes / some.scores[lost] * sizes).sum())
            sample.squares += float((sizes**2).sum())

    def _certain(self) -> Array:
        """The slots whose item was sure to be kept."""
        if self.settings.replace:
            return np.zeros(self.settings.size, bool)
        return np.asarray(self.state.reservoir.adjusted() <= self.state.items.scores)

    def _factors(self) -> Array:
        """What each slot's term is multiplied by: one over its chance, and zero if it is empty."""
        scores = self.state.items.scores
        return np.asarray(self.state.reservoir.adjusted() / np.where(scores > 0, scores, np.inf))

    def result(self) -> Product:
        sample = self.state
        used = np.flatnonzero(sample.items.scores > 0)
        used = used[np.argsort(sample.items.index[used], kind="stable")]
        chances = sample.items.scores[used] / sample.reservoir.adjusted()[used]
        sides = [np.empty((len(used), rows.shape[1])) for rows in sample.rows]
        for side, rows in zip(sides, sample.rows, strict=True):
            copy_rows(side, np.arange(len(used)), rows, used, chances**-0.5)
        fpc = np.ones(len(used)) if self.settings.replace else (1 - chances).clip(min=0)
        spread = self._spread(sample.items.sizes[used] / chances, fpc)
        if sample.control.started:
            missed = sample.control.missed(sample.control.terms(sides), fpc)
            spread = dataclasses.replace(spread, base=spread.base + missed)
        bound = MarkovBound(self._variance())
        return self.product(sides, spread, bound, indices=sample.items.index[used])

    def _spread(self, terms: Array, fpc: Array) -> Spread:
        """The mean squared error, by Hájek's variance estimator in the form of a ratio.

        The sum of the terms' variances is known exactly. The sample estimates the share of it that
        cancels because its size is fixed. ``fpc`` holds the finite population corrections.
        """
        total = self._threshold() * self.state.moment
        total = max(total - (0 if self.settings.replace else self.state.squares), 0.0)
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
        factor = 1 if self.settings.replace else len(self.context.features)
        return factor * self._threshold() * self.state.moment + self.state.excess

    def _threshold(self) -> float:
        uncertain = self.state.reservoir.adjusted()[~self._certain()]
        return max(float(uncertain.max(initial=0.0)), float(self.state.reservoir.threshold))

    def screen(self, block: Block) -> Block:
        if not callable(self.settings.probabilities):
            return block
        scores = call_scores(self.settings.probabilities, block, self.context.centered)
        return dataclasses.replace(block, scores=scores)

    def renumber(self, offset: int) -> None:
        index = self.state.items.index
        index[index != MEAN_CORRECTION] += offset

    def witness(self) -> float:
        return float(sum(rows.sum() ** 2 for rows in self.state.rows)) + super().witness()

    @classmethod
    def floats(cls, settings: SampledSettings, widths: Sequence[int]) -> int:
        return settings.size * (sum(widths) + 5)

    def check(self) -> None:
        directions = self.state.control.directions
        require(len(directions[0]) == len(directions[-1]) <= 1, "its control total is misshapen")
        if not self.settings.replace:
            reservoir, size = self.state.reservoir, self.settings.size
            require(reservoir.filled <= size, "its reservoir is overfull")
            require(reservoir.filled == size or not reservoir.light.any(), "it has gaps")
            require(bool((reservoir.weights >= 0).all()), "it has a negative weight")


def _has_settled(means: Sequence[Array], block: WeightedBlock) -> bool:
    """Whether the block's shift is very nearly the ``means``, as in a long, steady stream."""
    sides = zip(block.sides, block.source.sides, means, block.energy, strict=True)
    return all(
        rows.data is data
        and rows.offset is not None
        and block.weight * sum_squares(rows.offset - mean) < tuning.SETTLED_MEAN * energy
        for rows, data, mean, energy in sides
    )


def _sizes_about(means: Sequence[Array], block: WeightedBlock) -> Array:
    """The terms' sizes to a few digits, which is all that their chances and the error need.

    Distances from the mean before the block can be found in the sweep that checks the rows.
    """
    squares = []
    for rows, of_data, mean in zip(block.sides, block.squares, means, strict=True):
        own = Rows(rows.data, offset=mean).squares(of_data, dots_of(block, rows.data, mean))
        own += sum_squares(rows.offset - mean)
        squares.append(own if rows.scale is None else own * rows.scale**2)
    return term_sizes(squares)


def call_scores(function: Callable[..., Any], block: Block, centered: bool) -> Array:
    """Call ``function(A, B)`` or ``function(A)``: whichever it accepts, the fuller first."""
    sides = [read_only(side) if is_dense(side) else side.copy() for side in block.sides]
    forms = [sides, sides[:1], sides * 2]
    arguments = next((form for form in forms if _accepts(function, form)), sides)
    scores = as_floats(function(*arguments)).astype(np.float64)
    if scores.shape not in ((len(block),), (len(block), 1)):
        raise InputError(
            f"the probabilities function returned shape {scores.shape} for {len(block):,} "
            "observations",
            "return one score for each",
        )
    scores = scores.ravel()
    # A row of zeros adds nothing to the product, so it alone may have no chance.
    excused = (scores == 0) & ((block.squares[0] == 0) | (block.squares[-1] == 0)) & (not centered)
    if (bad := np.flatnonzero(~(excused | (scores > _RANGE[0]) & (scores < _RANGE[1])))).size:
        raise InputError(
            f"the probabilities function gave {scores[bad[0]]} to observation "
            f"{block.index[bad[0]]}",
            f"scores must be positive and finite, from {_RANGE[0]:g} to {_RANGE[1]:g}",
        )
    return scores


def _accepts(function: Callable[..., Any], arguments: list[Any]) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError):
        return False
    return True
