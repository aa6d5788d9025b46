"""Rows that wait until there are enough of them to fold in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from streamsketch.inputs.block import Block
from streamsketch.numerics.arrays import is_dense
from streamsketch.storage.trees import Tree

_GRAIN = 256  # a low-rank block can end only at a multiple of this many rows
_FIRST_ROWS, _MOST_ROWS = 512, 4096
_AMPLE_ENTRIES, _MOST_ENTRIES = 2**24, 2**25


@dataclass(frozen=True)
class AtLeast:
    """For a sketch whose result does not depend on where blocks end: just avoid tiny ones."""

    rows: int


@dataclass(frozen=True)
class Every:
    """Blocks end at fixed places in the stream, however it was cut into batches."""

    rows: int


@dataclass(frozen=True)
class Amortized:
    """Blocks end at places fixed by the stream, and are long enough to pay for a basis update.

    That update costs rank² for each feature, and a row costs rank for each stored entry, so wide
    sparse data needs far longer blocks than dense data. The first blocks are short, since they
    take the most iterations.
    """

    rank: int


Blocking = AtLeast | Every | Amortized


class Pending:
    """The rows of the unfinished block.

    ``entries`` counts their stored entries, and ``reach`` is the width that those span.
    """

    def __init__(self, block: Block | None = None, entries: int = 0, reach: int = 0) -> None:
        self._blocks = [] if block is None else [block]
        self._decays = [1.0] * len(self._blocks)
        self.rows = sum(map(len, self._blocks))
        self.entries = entries
        self.reach = reach

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self._blocks)

    def decay(self, factor: float) -> None:
        self._decays = [decay * factor for decay in self._decays]

    def to_tree(self) -> Tree | None:
        if not self._blocks:
            return None
        counters = {"entries": self.entries, "reach": self.reach}
        return Block.join(self._decayed()).to_tree() | counters

    @classmethod
    def from_tree(cls, tree: Tree | None, widths: Sequence[int]) -> Pending:
        if tree is None:
            return cls()
        return cls(Block.from_tree(tree, widths), int(tree["entries"]), int(tree["reach"]))

    def drain(self, last: Block | None = None) -> Block:
        """Hand over what waits, followed by ``last``."""
        blocks = self._decayed() + ([] if last is None else [last])
        self._blocks, self._decays = [], []
        self.rows = self.entries = self.reach = 0
        return Block.join(blocks)

    def push(self, block: Block, before: int, blocking: Blocking) -> Iterator[Block]:
        """Yield the blocks that ``block`` completes, and keep a copy of the rest.

        ``before`` rows of the stream came before it.
        """
        start = 0
        while (stop := self._next_end(block, start, before, blocking)) is not None:
            yield self.drain(block[start:stop])
            start = stop
        if start < len(block):
            self._blocks.append(block[start:].owned())
            self._decays.append(1.0)
            self.rows += len(block) - start

    def _decayed(self) -> list[Block]:
        return [block.decayed(f) for block, f in zip(self._blocks, self._decays, strict=True)]

    def _next_end(self, block: Block, start: int, before: int, blocking: Blocking) -> int | None:
        match blocking:
            case AtLeast(rows):
                return len(block) if self.rows + len(block) - start >= rows else None
            case Every(rows):
                stop = start + rows - (before + start) % rows
                return stop if stop <= len(block) else None
            case Amortized(rank):
                return self._amortized_end(block, start, before, rank)

    def _amortized_end(self, block: Block, start: int, before: int, rank: int) -> int | None:
        stop = start
        while stop < len(block):
            upto = min(stop + _GRAIN - (before + stop) % _GRAIN, len(block))
            self._measure(block, stop, upto)
            stop = upto
            place, rows = before + stop, self.rows + stop - start
            if place % _GRAIN or rows < 4 * rank:
                continue
            early = place >= _FIRST_ROWS and place.bit_count() == 1
            cost = self.reach * rank  # paid several times over, where that takes little memory
            paid = self.entries + rows * rank >= max(cost, min(3 * cost, _AMPLE_ENTRIES))
            # Wide rows fill a block early. It still ends where batches tend to, which saves a copy.
            round_end = rows.bit_count() == 1 and place % rows == 0
            full = self.entries * (2 if round_end else 1) > _MOST_ENTRIES
            if full or (paid and (early or place % _MOST_ROWS == 0)):
                return stop
        return None

    def _measure(self, block: Block, start: int, stop: int) -> None:
        for side in block.sides:
            if is_dense(side):
                entries, reach = (stop - start) * side.shape[1], side.shape[1]
            else:
                columns = side.indices[side.indptr[start] : side.indptr[stop]]
                entries, reach = len(columns), int(columns.max(initial=-1)) + 1
            self.entries += entries
            self.reach = max(self.reach, reach)
