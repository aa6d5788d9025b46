"""Rows of many groups that wait together, so that each group gets a few long batches.

A row's ``index`` is the number of its group. The rows lie in a few long runs, each sorted by that
number, and within a group in the order in which they came.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from streamsketch.core.pending import AtLeast, Pending
from streamsketch.inputs.block import Block
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array

_RUN_BYTES = 2**24
_BAND_BYTES, _LEAST_BAND = 2**21, 8  # a band stays in cache; fewer groups would not repay its sort


class Gathered:
    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self._runs = [_sorted(block) for block in blocks if len(block)]
        self._newest = Pending()  # rows that are too few for a run
        self._newest_run: list[Block] | None = None  # the same, sorted when first asked for
        self._first = 0  # the groups before this one have had their rows
        self.nbytes = sum(run.nbytes for run in self._runs)

    def add(self, block: Block) -> None:
        """Keep a copy of the rows."""
        undo.attributes(self)
        if self._first:  # handing over was interrupted
            vars(self).update(vars(Gathered(self.runs())))
        if (size := block.nbytes) >= _RUN_BYTES // 2:
            older = [self._newest.drain()] if self._newest.rows else []
            ended = [*older, block]
        else:
            ended = list(self._newest.push(block, 0, AtLeast(_RUN_BYTES * len(block) // size)))
        self._runs, self._newest_run = [*self._runs, *map(_sorted, ended)], None
        self.nbytes += size

    def runs(self) -> list[Block]:
        runs = (run[np.searchsorted(run.index, self._first) :] for run in self._all_runs())
        return list(filter(len, runs))

    def of(self, group: int) -> list[Block]:
        """One group's rows, as one block unless they are many. They may be views of the runs."""
        parts = self._between(group, group + 1)
        is_few = len(parts) > 1 and sum(part.nbytes for part in parts) < _RUN_BYTES
        return [Block.join(parts)] if is_few else parts

    def of_each(self, groups: int) -> Iterator[list[Block]]:
        """`of` for each of so many groups. Neighbouring small groups are collected together."""
        ends, start = self.bytes_by_group(groups).cumsum(), 0
        while start < groups:
            before = ends[start - 1] if start else 0
            stop = max(int(ends.searchsorted(before + _BAND_BYTES, "right")), start + 1)
            if stop - start < _LEAST_BAND or not (parts := self._between(start, stop)):
                yield from map(self.of, range(start, stop))
            else:
                band = _sorted(Block.join(parts))
                cuts = band.index.searchsorted(np.arange(start, stop + 1)).tolist()
                yield from ([band[a:b]] if a < b else [] for a, b in itertools.pairwise(cuts))
            start = stop

    def bytes_by_group(self, groups: int) -> Array:
        """About how much of `nbytes` each of so many groups has."""
        sizes = (np.bincount(r.index, minlength=groups) * (r.nbytes / len(r)) for r in self.runs())
        return np.asarray(sum(sizes, np.zeros(groups)))

    def only(self, is_kept: Array) -> Gathered:
        """The rows of the groups that are marked."""
        return Gathered(run[np.flatnonzero(is_kept[run.index])] for run in self.runs())

    def release(self, group: int) -> None:
        """Note that this group and all before it have had their rows."""
        undo.attributes(self)
        self._first = group + 1

    def _between(self, first: int, stop: int) -> list[Block]:
        """Each run's rows of the groups from ``first`` up to ``stop``."""
        bounds = max(first, self._first), stop
        spans = ((run, slice(*run.index.searchsorted(bounds).tolist())) for run in self._all_runs())
        return [run[span] for run, span in spans if span.start < span.stop]

    def _all_runs(self) -> list[Block]:
        if self._newest_run is None:
            self._newest_run = [_sorted(self._newest.joined())] if self._newest.rows else []
        return self._runs + self._newest_run


def numbered(block: Block, groups: Array) -> Block:
    """The rows, each with the number of its group."""
    return dataclasses.replace(block, index=groups, given=(), sweep=None)


def _sorted(block: Block) -> Block:
    """A copy. NumPy sorts 16-bit integers by radix, which is several times as fast."""
    numbers = block.index.astype(np.uint16) if block.index.max() < 2**16 else block.index
    return block.take(np.argsort(numbers, kind="stable"))
