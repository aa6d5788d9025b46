"""A batch as the user gave it, read at most once however many sketches take it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from streamsketch.inputs.block import Block, Sweep
from streamsketch.inputs.reader import Reader
from streamsketch.numerics.rows import row_squares


@dataclass
class Batch:
    """The arguments of one update, and the file that they came from, if any.

    A table is ``pruned`` if it has only the columns that are needed, as one from a file has.
    """

    a: Any
    b: Any = None
    weights: Any = None
    keys: Any = None
    origin: str | None = None
    pruned: bool = False
    _blocks: dict[Reader, Block] = field(default_factory=dict)

    def read(self, reader: Reader, sweep: Sweep = row_squares) -> Block:
        if (block := self._blocks.get(reader)) is None:
            actual = reader.lenient() if self.pruned or self.origin else reader
            block = self._blocks[reader] = actual.read(
                self.a, self.b, self.weights, self.keys, sweep
            )
        return block
