"""Rows that wait until there are enough of them to fold in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamsketch import tuning
from streamsketch.core import state
from streamsketch.inputs.block import Block
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import is_dense
from streamsketch.storage.trees import Tree

# A low-rank block ends at a multiple of so many rows, or of the second number if they are long.
_GRAIN, _FINE_GRAIN = tuning.LEAST_BLOCK_ROWS, 8
_AMPLE_ENTRIES, _MOST_ENTRIES = 2**24, 2**25
_ENTRIES_PER_ROW, _ENTRIES_PER_BATCH = 4, 128
_SMALL_BYTES, _JOINED_BLOCKS, _LARGE_BYTES = 2**17, 16, 2**25


@dataclass(frozen=True)
class AtLeast:
    """For a sketch whose result does not depend on where blocks end: just avoid tiny ones.

    A sparse block also needs ``entries`` stored numbers. Each row and each batch counts as some
    of those, for the memory that it takes while it waits.
    """

    rows: int
    entries: int = 0


@dataclass(frozen=True)
class Every:
    """Blocks end at fixed places in the stream, however it was cut into batches."""

    rows: int


@dataclass(frozen=True)
class Amortized:
    """Blocks end at places fixed by the stream, and are long enough to pay for a basis update.

    That update costs size² for each feature, where ``size`` is the number of rows in the basis. A
    row costs size for each stored entry, so wide sparse data needs far longer blocks than dense
    data. The first blocks are short, since they take the most iterations, unless the rows are no
    wider than ``full_up_to``.
    """

    size: int
    rows: int = tuning.BLOCK_ROWS  # of a full block
    full_up_to: int = 0


Blocking = AtLeast | Every | Amortized


def has_long_rows(entries: float) -> bool:
    """Whether rows of so many entries are so long that the usual least block would be too large."""
    return tuning.LEAST_BLOCK_ROWS * entries > _MOST_ENTRIES


class Pending:
    """The rows of the unfinished block.

    ``entries`` counts their stored entries, and ``reach`` is the width that those span.
    """

    def __init__(self, block: Block | None = None, entries: int = 0, reach: int = 0) -> None:
        self._blocks = [] if block is None else [block]
        self._decays = [1.0] * len(self._blocks)
        self.rows = sum(map(len, self._blocks))
        self._small = 0  # how many of the last blocks are small
        self.entries = entries
        self.reach = reach

    def __deepcopy__(self, memo: dict[int, Any]) -> Pending:
        return state.copied(self, memo)

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self._blocks)

    def decay(self, factor: float) -> None:
        undo.attributes(self)
        self._decays = [decay * factor for decay in self._decays]

    def to_tree(self) -> Tree | None:
        if not self._blocks:
            return None
        counters = {"entries": self.entries, "reach": self.reach}
        return self.joined().to_tree() | counters

    @classmethod
    def from_tree(cls, tree: Tree | None, widths: Sequence[int]) -> Pending:
        if tree is None:
            return cls()
        return cls(Block.from_tree(tree, widths), int(tree["entries"]), int(tree["reach"]))

    def joined(self) -> Block:
        """What waits, which goes on waiting."""
        return Block.join(self._decayed())

    def drain(self, last: Block | None = None) -> Block:
        """Hand over what waits, followed by ``last``."""
        blocks = self._decayed() + ([] if last is None else [last])
        undo.attributes(self)
        whole = Block.join(blocks)
        if len(blocks) > 1 and whole.nbytes > _LARGE_BYTES:
            self._share_rows(whole)
        self._blocks, self._decays = [], []
        self.rows = self.entries = self.reach = self._small = 0
        return whole

    def _share_rows(self, whole: Block) -> None:
        """Make dense parts views of their join, so that the undo log holds no second copy."""
        start = 0
        for place, part in enumerate(self._blocks):
            pairs = list(zip(part.sides, whole.sides, strict=True))
            if all(is_dense(side) and side.dtype == own.dtype for own, side in pairs):
                sides = tuple(side[start : start + len(part)] for side in whole.sides)
                self._blocks[place] = replace(part, sides=sides)
            start += len(part)

    def push(self, block: Block, before: int, blocking: Blocking) -> Iterator[Block]:
        """Yield the blocks that ``block`` completes, and keep a copy of the rest.

        ``before`` rows of the stream came before it.
        """
        undo.attributes(self)
        start = 0
        while (stop := self._next_end(block, start, before, blocking)) is not None:
            yield self.drain(block[start:stop])
            start = stop
        if start < len(block):
            self._keep(block[start:].owned())

    def _keep(self, block: Block) -> None:
        """A run of small blocks is joined, since each takes more room and time than its rows do."""
        self.rows += len(block)
        self._small = self._small + 1 if block.nbytes < _SMALL_BYTES else 0
        if self._small < _JOINED_BLOCKS:
            undo.before_appending(self._blocks)
            undo.before_appending(self._decays)
            self._blocks.append(block)
            self._decays.append(1.0)
            return
        first = len(self._blocks) - self._small + 1
        joined = Block.join([*self._decayed(first), block])
        self._blocks, self._decays = [*self._blocks[:first], joined], [*self._decays[:first], 1.0]
        self._small = int(joined.nbytes < _SMALL_BYTES)

    def _decayed(self, first: int = 0) -> list[Block]:
        return list(map(Block.decayed, self._blocks[first:], self._decays[first:]))

    def _next_end(self, block: Block, start: int, before: int, blocking: Blocking) -> int | None:
        match blocking:
            case AtLeast(rows, entries):
                if entries and (added := len(block) - start):
                    self._measure(block, start, len(block))
                    self.entries += _ENTRIES_PER_ROW * added + _ENTRIES_PER_BATCH
                is_long = self.rows + len(block) - start >= rows
                return len(block) if is_long and self.entries >= entries else None
            case Every(rows):
                stop = start + rows - (before + start) % rows
                return stop if stop <= len(block) else None
            case Amortized():
                return self._amortized_end(block, start, before, blocking)

    def _amortized_end(self, block: Block, start: int, before: int, rule: Amortized) -> int | None:
        stop, size = start, rule.size
        while stop < len(block):
            is_short = self.rows + stop - start < _GRAIN
            grain = _FINE_GRAIN if is_short and self._may_fill(block) else _GRAIN
            upto = min(stop + grain - (before + stop) % grain, len(block))
            self._measure(block, stop, upto)
            stop = upto
            place, rows = before + stop, self.rows + stop - start
            if place % (_FINE_GRAIN if rows < _GRAIN else _GRAIN) or rows < 2 * size:
                continue
            # Wide rows fill a block early. Ending it at a power of two saves copying batches.
            round_end = rows.bit_count() == 1 and place % rows == 0
            if self.entries * (2 if round_end else 1) > _MOST_ENTRIES:
                return stop
            if has_long_rows(self.entries / rows) and self.entries > _AMPLE_ENTRIES:
                return stop
            if place % _GRAIN or rows < 4 * size:
                continue
            is_early = place >= tuning.FIRST_BLOCK_ROWS and place.bit_count() == 1
            is_early &= not rule.full_up_to or self.reach > rule.full_up_to
            # Wait for three times the cost of a basis update, or for once if memory is short.
            cost = self.reach * size
            paid = self.entries + rows * size >= max(cost, min(3 * cost, _AMPLE_ENTRIES))
            if paid and (is_early or place % rule.rows == 0):
                return stop
        return None

    def _may_fill(self, block: Block) -> bool:
        """Whether fewer than `_GRAIN` rows like these, with those that wait, could fill a block."""
        width = sum(side.shape[1] for side in block.sides)
        return self.entries + _GRAIN * width > _AMPLE_ENTRIES

    def _measure(self, block: Block, start: int, stop: int) -> None:
        for side in block.sides:
            if is_dense(side):
                entries, reach = (stop - start) * side.shape[1], side.shape[1]
            else:
                columns = side.indices[side.indptr[start] : side.indptr[stop]]
                entries, reach = len(columns), int(columns.max(initial=-1)) + 1
            self.entries += entries
            self.reach = max(self.reach, reach)
