"""The state of a `Grouped`: its groups, and the rows that are gathered for them.

The *front* is a copy of the template. It reads, checks and counts every batch, and holds the
features that all groups share, but it folds nothing. Its rows wait in a `Gathered`, and are handed
over when that is full. A group gets a sketch of its own only then, so reading one builds a copy.
"""

from __future__ import annotations

import copy
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch import tuning
from streamsketch.checks import limits
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.sketch import Sketch
from streamsketch.errors import SketchError
from streamsketch.grouping import keys
from streamsketch.grouping.gathered import Gathered, numbered
from streamsketch.grouping.keys import Key, KeyTypes
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.gram import suits_slices

MOST_GATHERED_BYTES = 150 * 10**6  # which leaves 100 MB of the promised 256 for reading a batch
_SKETCH_BYTES = 2**13  # about what a sketch takes beside its arrays, in memory or saved


@dataclass
class Group:
    """``ids`` stand in for those of its `Tally`, since its rows may pass from sketch to sketch."""

    key: Key
    ids: tuple[int, ...]
    sketch: Sketch[Any] | None = None


class Groups:
    """Groups are numbered as they come. ``counts`` has each one's rows, gathered ones included."""

    def __init__(self, front: Sketch[Any], types: KeyTypes) -> None:
        self.front, self.drivers, self.types = front, front._drivers, types
        self.groups: list[Group] = []
        self.numbers: dict[Key, int] = {}
        self.counts = np.zeros((len(self.drivers), 0), np.int64)  # a row for each driver
        self.gathered = [Gathered() for _ in self.drivers]

    @classmethod
    def of_one(cls, sketch: Sketch[Any], key: Key, types: KeyTypes) -> Groups:
        """A sketch as a group that can be merged into others. It serves as its own front."""
        one = cls(sketch, types)
        if sketch.count:
            one.groups, one.numbers = [Group(key, tuple(sorted(sketch._ids())), sketch)], {key: 0}
            one.counts = np.array([[driver.count] for driver in one.drivers])
        return one

    @property
    def nbytes(self) -> int:
        own = sum(driver.nbytes for driver in self.own_drivers())
        return own + sum(rows.nbytes for rows in self.gathered)

    @property
    def is_lossless(self) -> bool:
        """Whether no result depends on when rows reach their group, or by way of which shard."""
        return all(d.kind.is_lossless(d.settings, d.context.seen_widths) for d in self.drivers)

    def _serial_blas(self) -> AbstractContextManager[None]:
        """Limit BLAS once for all groups, where each of them would do so for itself."""
        return serial_blas(
            self.is_lossless and suits_slices(self.drivers[0].context.seen_widths[0])
        )

    def own_drivers(self) -> list[Driver]:
        return [driver for group in self.groups if group.sketch for driver in group.sketch._drivers]

    def in_order(self) -> list[int]:
        return sorted(range(len(self.groups)), key=lambda n: keys.rank(self.groups[n].key))

    # Reading

    def blank(self, key: Key) -> Sketch[Any]:
        sketch = self.front._child(keys.stream_index(key))
        for driver, front in zip(sketch._drivers, self.drivers, strict=True):
            driver.follow(front)
        return sketch

    def view(self, number: int) -> Sketch[Any]:
        """The group's sketch with all its rows. It may be the group's own, so do not change it."""
        return self._with_rows(self.groups[number], [each.of(number) for each in self.gathered])

    def results(self) -> list[Any]:
        """Each group's result, by number."""
        parts = zip((group.sketch for group in self.groups), self._rows_of_each(), strict=True)
        with self._serial_blas():
            found = list(self.front._finalize_many(parts)) or [None] * len(self.groups)
            for number, rows in enumerate(self._rows_of_each() if None in found else ()):
                group = self.groups[number]
                try:
                    found[number] = found[number] or self._with_rows(group, rows).finalize()
                except SketchError as error:
                    place = f"in the group {keys.in_words(self.types.schema.names, group.key)}"
                    raise error.at(place) from None
        return found

    def _rows_of_each(self) -> Iterator[Sequence[list[Block]]]:
        return zip(*(rows.of_each(len(self.groups)) for rows in self.gathered), strict=True)

    def _with_rows(self, group: Group, rows: Sequence[list[Block]]) -> Sketch[Any]:
        if group.sketch and not any(rows):
            return group.sketch
        shared = {id(d.context.features): d.context.features for d in self.drivers}
        sketch = copy.deepcopy(group.sketch, shared) if group.sketch else self.blank(group.key)
        undo.unlogged(lambda: _admit(sketch, rows))
        return sketch

    def copy(self, number: int) -> Sketch[Any]:
        """The group as a sketch that shares nothing. It gets its share of the whole's `Filling`."""
        group, sketch = self.groups[number], self.view(number)
        sketch = copy.deepcopy(sketch) if sketch is group.sketch else sketch
        for driver, front in zip(sketch._drivers, self.drivers, strict=True):
            driver.unmatched = front.unmatched
            driver.context.features = copy.deepcopy(driver.context.features)
            driver.context.tally.ids = np.array(group.ids, np.uint64)
            share = driver.count / max(front.count, 1)
            driver.context.tally.filling = front.context.tally.filling.times(share)
        return sketch

    # Changes

    def prepare(self, batch: Batch, key_columns: pa.RecordBatch) -> Commit:
        """Check a batch once for all groups. The commit gathers its rows."""
        checked = [driver.check(batch, will_fold=False) for driver in self.drivers]
        if not (parts := [part for part in checked if part is not None]):
            return lambda: None
        key_columns = keys.plain(key_columns)
        found, codes = keys.distinct(key_columns)
        starts = (driver.context.tally.offered for driver in self.drivers)
        kept = [codes[part.block.index - start] for part, start in zip(parts, starts, strict=True)]
        counts = np.array([np.bincount(own, minlength=len(found)) for own in kept])
        used = np.flatnonzero(counts.any(axis=0))  # a key whose rows were all skipped is no group
        numbers = np.zeros(len(found), np.int64)
        numbers[used], enter = self.prepare_keys(
            [found[code] for code in used.tolist()],
            KeyTypes.of(key_columns),
            counts[:, used],
            [[alignment.width for alignment in part.alignments] for part in parts],
            max(part.block.nbytes / max(len(part.block), 1) for part in parts),
        )

        def commit() -> None:
            for group in enter():
                group.ids = (int.from_bytes(os.urandom(8)),)
            for place, (part, own) in enumerate(zip(parts, kept, strict=True)):
                self.drivers[place].count_in(part, will_fold=False)
                if len(own):
                    self.gathered[place].add(numbered(part.block, numbers[own]))

        return commit

    def hand_over_if_full(self) -> None:
        if sum(rows.nbytes for rows in self.gathered) > MOST_GATHERED_BYTES:
            self.hand_over()

    def hand_over(self, spares_small: bool = False) -> None:
        """Give the groups their rows, but perhaps not those that a sketch would only make larger.

        Each group is a change of its own, unless the whole is part of another. So the undo log does
        not hold the old states of all groups at once, and an interrupt still loses nothing.
        """
        sizes = sum(rows.bytes_by_group(len(self.groups)) for rows in self.gathered)
        is_spared = np.zeros(len(self.groups), bool)
        if spares_small:
            is_spared = np.array([group.sketch is None for group in self.groups], bool)
            is_spared &= sizes < 2 * _SKETCH_BYTES
        rest = [rows.only(is_spared) for rows in self.gathered]

        def give(number: int, own: Sequence[list[Block]]) -> None:
            group = self.groups[number]
            if group.sketch is None:  # an undo drops a new sketch, so that needs no log
                undo.attributes(group)
                group.sketch = self._with_rows(group, own)
            else:
                _admit(group.sketch, own)
            for rows in self.gathered:
                rows.release(number)

        if (sizes * ~is_spared).any():
            with self._serial_blas():
                for number, own in enumerate(self._rows_of_each()):
                    if any(own) and not is_spared[number]:
                        undo.atomically(give, number, own)
        undo.attributes(self)
        self.gathered = rest

    def own_sketch(self, number: int) -> Sketch[Any]:
        if (group := self.groups[number]).sketch is None:
            undo.attributes(group)
            group.sketch = self.blank(group.key)
        return group.sketch

    def prepare_keys(
        self,
        found: Sequence[Key],
        types: KeyTypes,
        counts: Array,
        widths: Sequence[Sequence[int]],
        row_bytes: float,
    ) -> tuple[Array, Callable[[], list[Group]]]:
        """The numbers for these keys, and a commit that counts their rows and gives new groups."""
        known, united = self.numbers, self.types.united(types)
        fresh = dict.fromkeys(key for key in found if key not in known)
        if not united == self.types == types:
            united.table([*fresh, *(known if united != self.types else ())])  # they must all fit
        new = dict(zip(fresh, itertools.count(len(known))))
        numbers = np.array([new[key] if key in new else known[key] for key in found], np.int64)
        totals = np.concatenate([self.counts, np.zeros((len(counts), len(new)), np.int64)], axis=1)
        np.add.at(totals.T, numbers, counts.T)
        self._check_memory(totals, widths, row_bytes)

        def commit() -> list[Group]:
            undo.attributes(self)
            undo.before_appending(self.groups)
            undo.before_appending(self.numbers)
            self.types, self.counts = united, totals
            self.groups += (groups := [Group(key, ()) for key in new])
            self.numbers |= new
            return groups

        return numbers, commit

    def _check_memory(
        self, counts: Array, widths: Sequence[Sequence[int]], row_bytes: float
    ) -> None:
        """Count what the groups will hold once they have all their rows, with room to work in."""
        need = float(_SKETCH_BYTES * counts.size)
        for driver, own, sides in zip(self.drivers, counts, widths, strict=True):
            most_waiting = tuning.BLOCK_ROWS * (not driver.kind.is_lossless(driver.settings, sides))
            state = 8.0 * driver.kind.floats(driver.settings, sides)
            sizes = state + row_bytes * np.minimum(own, most_waiting)
            if driver.algorithm.defers_rows:
                sizes = np.minimum(sizes, 2 * row_bytes * own)
            need += sizes.sum()
        limits.check_memory(
            int(need),
            f"the state of {counts.shape[1]:,} groups",
            "group by fewer or coarser columns",
            *["store the groups so far and begin anew"] * bool(self.groups),
            *["use a smaller sketch"] * (_SKETCH_BYTES * counts.size < limits.memory_limit()),
        )


def _admit(sketch: Sketch[Any], rows: Sequence[Sequence[Block]]) -> None:
    for driver, blocks in zip(sketch._drivers, rows, strict=True):
        for block in blocks:
            driver.admit(block)
