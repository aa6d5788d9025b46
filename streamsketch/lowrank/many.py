"""The results of many small QBs on the exact route, found together.

Folding a few hundred narrow rows and finalizing takes several times as long as its arithmetic. Here
each sketch gives its scatter matrix in float64, and all are decomposed in one call, on all threads.
The eigenvalues then show whether that was accurate. Where it may not have been, or anything else is
unusual, the sketch gets None, and is left to its own `finalize`.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.core import centering
from streamsketch.core.algorithm import Context
from streamsketch.core.driver import Driver
from streamsketch.core.tally import Tally
from streamsketch.inputs.block import Block
from streamsketch.kernels.pool import run_split
from streamsketch.lowrank.exact.scatter import PROMISED, SAFE_RATIO
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.routes.exact import Exact
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics.arrays import Array, Sides, is_dense
from streamsketch.numerics.weights import Weights

_MOST_WIDTH, _MOST_WORK = 128, 2**24  # beyond these, a sketch's own ways are as fast
_STACKED_ENTRIES = 2**19
_LEAST_SPREAD = 1e-12  # of the mean's sum of squares; under it, a component may be its rounding


@dataclass(frozen=True)
class _Summed:
    count: int
    weights: Weights
    mean: Array
    scatter: Array
    least: float  # the least eigenvalue that is safe, whatever the others


def suits(front: Driver) -> bool:
    """Whether sketches with this driver's settings and features can be finalized here."""
    settings, widths = front.settings, front.context.seen_widths
    is_narrow = settings.rank <= widths[0] <= _MOST_WIDTH
    return is_narrow and not settings.scale and Exact.is_lossless(settings, widths)


def results(
    front: Driver, parts: Iterable[tuple[Driver | None, Sequence[Block]]]
) -> Iterator[Factorization | None]:
    """For each sketch like ``front``, given as its driver, if any, and its further rows."""
    front.require_data()
    width, rank = front.context.seen_widths[0], front.settings.rank
    every = (_summed(front, own, blocks) for own, blocks in parts)
    while chunk := list(itertools.islice(every, _STACKED_ENTRIES // width**2)):
        stack = np.array([np.eye(width) if each is None else each.scatter for each in chunk])
        for each, values, vectors in zip(chunk, *_eigen(stack), strict=True):
            # The next eigenvalue must be safe too, since it is part of the error.
            weakest = values[min(rank, width - 1)]
            if each is None or not weakest > max(SAFE_RATIO * values[0], each.least):
                yield None
            else:
                rest = float(values[rank:].sum())
                yield _result(front, each, Spectrum(np.sqrt(values[:rank]), vectors[:rank], rest))


def _summed(front: Driver, own: Driver | None, blocks: Sequence[Block]) -> _Summed | None:
    width, centered = front.context.seen_widths[0], front.context.centered
    count, seen, least = sum(map(len, blocks)), Weights(), 1e-280
    mean, scatter = np.zeros(width), np.zeros((width, width))
    if own is not None:
        if own.context.sampler or own.algorithm.state.uncounted:
            return None
        count += own.count
        blocks = [own.pending.joined(), *blocks] if own.pending.rows else blocks
        if own.algorithm.has_begun:
            state = own.algorithm.state.summary
            is_exact = isinstance(own.algorithm, Exact)
            if not is_exact or state.matrix.shape != scatter.shape or len(state.rows):
                return None
            seen, mean = own.context.tally.weights, own.context.tally.mean(0, width)
            scatter, least = state.matrix, max(state.rounding.max() / PROMISED, least)
    for block in blocks:
        rows, weights = block.sides[0], block.weights_or_ones()
        is_small = is_dense(rows) and rows.shape[1] == width and rows.size * width <= _MOST_WORK
        if not is_small or not (added := float(weights.sum())):
            return None
        rows = rows.astype(np.float64)
        if centered:
            step = (own_mean := weights @ rows / added) - mean
            rows -= own_mean - centering.pull(seen.total, added) * step
            mean = mean + step * (added / (seen.total + added))
        if block.weights is not None:
            rows *= np.sqrt(weights)[:, None]
        scatter, seen = scatter + rows.T @ rows, seen + Weights.of(block.weights, len(block))
    least = max(least, _LEAST_SPREAD * seen.total * float(mean @ mean))
    return _Summed(count, seen, mean, scatter, least)


def _eigen(stack: Array) -> tuple[Array, Array]:
    """As `linalg.eigen` for each matrix. The values are zero where it does not converge."""
    values, vectors = np.zeros(stack.shape[:2]), np.empty(stack.shape)

    def solve(start: int, stop: int) -> None:
        with contextlib.suppress(np.linalg.LinAlgError):
            values[start:stop], vectors[start:stop] = np.linalg.eigh(stack[start:stop])

    run_split(solve, len(stack), stack.size * stack.shape[1])
    return values[:, ::-1].clip(min=0), vectors.transpose(0, 2, 1)[:, ::-1]


def _result(front: Driver, found: _Summed, spectrum: Spectrum) -> Factorization:
    like = front.context
    tally = Tally.blank([0], center=False, scale=False)
    tally.count, tally.weights, tally.means = found.count, found.weights, Sides([found.mean])
    context = Context(like.seen_widths, like.features, tally, like.stream, like.reader)
    route = Exact(front.settings, context, front.algorithm.state)
    return route.factorization(spectrum, spectrum, front.settings.rank, front.settings.rank)
