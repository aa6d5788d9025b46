"""The stage of a driver that drops most rows, and weighs the others up.

A row of size s (see `sizes`), where the mean size is m, is kept with the probability

    p = min(1, share (1 + s / m) / 2)

and then weighs 1 / p times as much, so AᵀA stays unbiased. The uniform half keeps one giant row
from starving the rest. Each coin is a function of the row's position, and sizes are measured
against the stream as it was at fixed positions. So the sample does not depend on the batches.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from streamsketch import tuning
from streamsketch.checks import limits
from streamsketch.core.pending import AtLeast, Pending
from streamsketch.core.sampling.check import CheckSample, Facts
from streamsketch.core.sampling.sizes import Sizer
from streamsketch.core.tally import Tally
from streamsketch.inputs.block import Block
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Matrix, Sides, is_dense, padded, place
from streamsketch.numerics.columns import Moments
from streamsketch.numerics.randomness import bits, counters, derive, uniform
from streamsketch.numerics.rows import row_squares
from streamsketch.numerics.weights import Weights
from streamsketch.storage import trees
from streamsketch.storage.trees import Tree

# The stream is looked at again at these positions, and then at each multiple of the last.
_LOOKS = (256, 1024, 4096, 16384)
_PLAIN = ("totals", "weights", "counts", "sizer")  # the fields that are saved as any state is


class Rule(NamedTuple):
    """How to sample: the settings of the sketch, and the key of its random stream."""

    share: float
    first_rows: int  # these are all kept
    rank: int
    scale: bool
    key: int


@dataclass(frozen=True)
class _Counts:
    seen: int = 0
    kept: int = 0
    chanced: int = 0  # the rows that had a chance under 1
    fading: float = 0.0  # the rows seen, each times the decay since
    fitted_at: float = 0.0  # `fading` when the sizer was fitted
    key: int = 0  # of the coins since then
    spent: int = 0  # the rows kept since then
    allowance: float = 0.0  # the most that a sizer which still fits would have kept


@dataclass
class Sampler:
    """``totals`` and ``weights`` are exact over all rows seen. A few wait before they are seen.

    Without scaling, only the sum of the features' squares is exact, and without centering too, only
    that about zero. Apart from ``waiting``, each field is replaced and never changed.
    """

    totals: Moments = field(default_factory=lambda: Moments(0.0, np.zeros(0), np.zeros(0)))
    weights: Weights = field(default_factory=Weights)
    counts: _Counts = _Counts()
    sizer: Sizer = field(default_factory=Sizer.blank)
    check: CheckSample = field(default_factory=CheckSample)
    waiting: Pending = field(default_factory=Pending)

    def __deepcopy__(self, memo: object) -> Sampler:
        return dataclasses.replace(self, waiting=copy.deepcopy(self.waiting))

    @classmethod
    def after(cls, tally: Tally, count: int, rows: Array, rule: Rule) -> Sampler:
        """One that follows ``count`` rows which were all multiplied, and have this ``tally``.

        Those rows are gone, so ``rows`` with the same scatter stand for them in the check sample.
        """
        sampler = cls(counts=_Counts(count, count, 0, float(count), key=derive("sample", rule.key)))
        sampler.weights = tally.weights
        if not tally.weight:
            return sampler
        if tally.moments:
            sampler.totals = tally.moments.of(0, tally.weight)
        else:
            squares = np.einsum("ij,ij->j", rows, rows) + 1e-300
            mean = tally.mean(0, rows.shape[1])
            sampler.totals = Moments(tally.weight, mean, squares / squares.sum() * tally.energy[0])
        rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
        weights = np.ones(len(rows))
        if tally.means:  # pairs of points about the mean, which have the stream's weight in all
            steps = rows * math.sqrt(len(rows) / tally.weight)
            rows = np.concatenate([tally.means[0] + steps, tally.means[0] - steps])
            weights = np.full(len(rows), tally.weight / len(rows))
        sampler._fit(rule)
        sizes, each = sampler.sizer.measure(rows, weights, sampler.totals)[0], count / len(rows)
        scores = each * sampler._scores(sizes / each)
        draws = uniform(np.uint64(derive("stand-ins", sampler.counts.key)), counters(len(rows)))
        facts = Facts(scores, sizes, weights, np.ones(len(rows)), draws)
        sampler.check = sampler.check.offered(rows, facts, stands_for=each)
        return sampler

    @property
    def nbytes(self) -> int:
        vectors = self.totals.mean.nbytes + self.totals.squares.nbytes + self.sizer.vectors.nbytes
        return vectors + self.check.nbytes + self.waiting.nbytes

    @property
    def has_sampled(self) -> bool:
        """Whether any row was left to chance."""
        return self.counts.chanced > 0

    @property
    def room(self) -> int:
        """The most rows that `take` can be given now."""
        return _next_look(self.counts.seen) - self.counts.seen

    def gather(self, block: Block) -> Block | None:
        """These rows after those that wait, or None if they are too few to be worth a sweep."""
        width = 0 if is_dense(side := block.sides[0]) else side.shape[1]
        return next(self.waiting.push(block, 0, AtLeast(_LOOKS[0], width)), None)

    def kept_of(self, block: Block, rule: Rule) -> Iterator[Block]:
        """The rows that are kept of a block that has been checked, a part at a time."""
        start = 0
        while start < len(block):
            part = block[start : start + self.room]
            start += len(part)
            yield cast(Block, self.take(part.sides[0], part.weights, part.index, rule))

    def take(self, data: Matrix, weights: Array | None, index: Array, rule: Rule) -> Block | None:
        """The rows that are kept. Or None, with no change, if any is too large or not finite."""
        before, length = copy.copy(self), data.shape[0]
        undo.attributes(self)
        if self._is_stale():
            self._fit(rule)
        width = max(data.shape[1], len(self.totals.mean))
        each, counts = np.ones(length) if weights is None else weights, self.counts
        sizes, self.totals = self.sizer.measure(padded(data, width), each, self._totals(width))
        if weights is None and is_dense(data) and not _is_moderate(self.totals):
            squares = row_squares(data)
            if not (squares <= limits.MAX_SQUARE).all():
                vars(self).update(vars(before))
                return None
        self.weights += Weights.of(weights, length)
        scores = self._scores(sizes)
        chances = np.minimum(scores * rule.share, 1.0)
        is_whole = rule.share == 1 or not self.sizer.usual
        chances[: length if is_whole else max(rule.first_rows - counts.seen, 0)] = 1.0
        # One half of a row's random word is its coin, and the other its draw for the check sample.
        words = bits(np.uint64(counts.key), counters(length, counts.seen)).astype("<u8", copy=False)
        coins, draws = ((words.view("<u4")[half::2] + 0.5) * 2.0**-32 for half in (0, 1))
        self.check = self.check.offered(data, Facts(scores, sizes, each, chances, draws))
        kept = np.flatnonzero(coins < chances)
        self.counts = dataclasses.replace(
            counts,
            seen=counts.seen + length,
            kept=counts.kept + len(kept),
            chanced=counts.chanced + int(np.count_nonzero(chances < 1)),
            fading=counts.fading + length,
            spent=counts.spent + len(kept),
            allowance=counts.allowance + tuning.MOST_SURPLUS * rule.share * length,
        )
        if chances.min() < 1:
            data, index, weights = data[kept], index[kept], each[kept] / chances[kept]
        return Block((data,), (row_squares(data),), index, weights)

    def absorb(self, other: Sampler, positions: Array | None, width: int, rule: Rule) -> None:
        """Take in a sampler in which no rows wait. Its feature j is ours at ``positions[j]``."""
        undo.attributes(self)
        theirs = other.check.pruned()
        totals = other._totals(width if positions is None else len(positions))
        if positions is not None:
            moments = place(np.array([totals.mean, totals.squares]), positions, width)
            theirs, totals = theirs.moved(positions, width), Moments(totals.weight, *moments)
        self.totals = self._totals(width).pooled(totals)
        self.weights += other.weights
        a, b = self.counts, other.counts
        self.counts = _Counts(
            a.seen + b.seen, a.kept + b.kept, a.chanced + b.chanced, a.fading + b.fading
        )
        self._fit(rule)
        self.check = self.check.united(self._resized(theirs), derive("united", self.counts.key))

    def decay(self, factor: float) -> None:
        undo.attributes(self)
        totals, counts = self.totals, self.counts
        self.totals = Moments(totals.weight * factor, totals.mean, totals.squares * factor)
        self.weights = self.weights.times(factor)
        fading, fitted_at = counts.fading * factor, counts.fitted_at * factor
        self.counts = dataclasses.replace(counts, fading=fading, fitted_at=fitted_at)
        self.check = self.check.decayed(factor)

    def exact(self, tally: Tally, width: int) -> Tally:
        """The ``tally`` of the kept rows, with the totals of all the rows in place of its own."""
        totals = self._totals(width)
        of_mean = 0.0 if tally.means else totals.weight * (totals.mean @ totals.mean)
        means, squares = Sides([totals.mean]), Sides([totals.squares])
        return dataclasses.replace(
            tally,
            weight=self.weights.total,
            typical_weight=self.weights.typical,
            energy=np.array([totals.squares.sum() + of_mean]),
            means=Sides([totals.mean] * len(tally.means)),
            moments=tally.moments
            and dataclasses.replace(tally.moments, means=means, squares=squares),
        )

    def to_tree(self) -> Tree:
        plain = {name: trees.to_tree(getattr(self, name)) for name in _PLAIN}
        return plain | {"check": self.check.to_tree(), "waiting": self.waiting.to_tree()}

    @classmethod
    def from_tree(cls, tree: Tree, width: int) -> Sampler:
        blank = cls(sizer=Sizer.blank(np.shape(tree["sizer"]["vectors"])[-1] - 1))
        totals, weights, counts, sizer = (
            trees.from_tree(tree[name], getattr(blank, name)) for name in _PLAIN
        )
        fits = len(totals.mean) == len(totals.squares) <= width and sizer.vectors.size
        trees.require(fits and counts.kept <= counts.seen, "its sampler is misshapen")
        check = CheckSample.from_tree(tree["check"], width)
        waiting = Pending.from_tree(tree["waiting"], [width])
        return cls(totals, weights, counts, sizer, check, waiting)

    def _totals(self, width: int) -> Moments:
        totals, extra = self.totals, (0, width - len(self.totals.mean))
        if not extra[1]:
            return totals
        return Moments(totals.weight, np.pad(totals.mean, extra), np.pad(totals.squares, extra))

    def _scores(self, sizes: Array) -> Array:
        """Each row's chance over the share, which is 1 on average."""
        usual = self.sizer.usual
        return 0.5 + np.minimum(sizes, 1e40 * usual) / (2 * usual) if usual else np.ones(len(sizes))

    def _is_stale(self) -> bool:
        """Whether this is a place to look, and the stream has doubled or too much was kept."""
        counts = self.counts
        is_look = counts.seen > 0 and _next_look(counts.seen - 1) == counts.seen
        has_changed = counts.fading >= 2 * counts.fitted_at or counts.spent > counts.allowance
        return is_look and has_changed

    def _fit(self, rule: Rule) -> None:
        """Fit the sizer to the stream so far, and draw a new key for the coins."""
        totals, counts, check = self.totals, self.counts, self.check.pruned()
        # Shards that share a seed must not share their coins. So the key takes a few digits from
        # the data, of a number that does not depend on the features' units.
        variances = totals.variance()
        moved = self.sizer.as_wide(len(variances))[0] - totals.mean
        witness = float((moved**2 / np.where(variances > 0, variances, np.inf)).sum())
        key = derive("sample", rule.key, counts.seen, round(math.frexp(witness)[0] * 2**14))
        sample, fading = check.rows(len(variances), totals.mean), max(counts.fading, 1e-300)
        with serial_blas():  # or BLAS's idle threads would slow the next sweeps
            self.sizer = Sizer.fitted(totals, fading, rule.scale, sample, rule.rank, key)
        self.check = self._resized(check)
        self.counts = _Counts(
            counts.seen, counts.kept, counts.chanced, counts.fading, counts.fading, key
        )

    def _resized(self, check: CheckSample) -> CheckSample:
        """Measure a check sample again, since its first rows had nothing to be measured against."""

        def sizes(data: Matrix, weights: Array) -> Array:
            return self.sizer.measure(padded(data, len(self.totals.mean)), weights, self.totals)[0]

        return check.resized(sizes)


def _next_look(position: int) -> int:
    return next((at for at in _LOOKS if at > position), (position // _LOOKS[-1] + 1) * _LOOKS[-1])


def _is_moderate(totals: Moments) -> bool:
    """Whether the totals show that no row of weight 1 is too large, or not finite."""
    with np.errstate(all="ignore"):
        return bool(totals.squares.sum() + totals.mean @ totals.mean < limits.MAX_SQUARE / 2)
