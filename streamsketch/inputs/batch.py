"""A batch as the user gave it, read at most once however many sketches take it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.inputs.block import Block, Sweep
from streamsketch.inputs.convert import convert
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.selection import Patterns
from streamsketch.kernels.buffers import has_lines
from streamsketch.numerics.arrays import is_dense
from streamsketch.numerics.rows import row_squares


@dataclass
class Batch:
    """The arguments of one update, and the file that they came from, if any.

    A table is ``pruned`` if it has only the columns that are needed, as one from a file has.
    Then ``unmatched`` holds the patterns of ``exclude`` that the whole table did not match.
    ``groups`` holds the key columns of a `Grouped`, once they have been taken out of it.
    """

    a: Any
    b: Any = None
    weights: Any = None
    keys: Any = None
    origin: str | None = None
    pruned: bool = False
    groups: pa.RecordBatch | None = None
    unmatched: Patterns = ()
    _blocks: dict[Reader, Block] = field(default_factory=dict)
    _converted: dict[Reader, NamedMatrix] = field(default_factory=dict)

    @classmethod
    def converted(cls, matrix: NamedMatrix, reader: Reader) -> Batch:
        """A batch of rows that `unchecked` gave, for that reader."""
        return cls(matrix, _converted={reader: matrix})

    def read(self, reader: Reader, sweep: Sweep = row_squares) -> Block:
        if (block := self._blocks.get(reader)) is None:
            if (matrix := self._converted.get(reader)) is not None:
                block = Reader().read(matrix, sweep=sweep)
            else:
                block = self._actual(reader).read(self.a, self.b, self.weights, self.keys, sweep)
            self._blocks[reader] = block
        return block

    def unchecked(
        self, reader: Reader, features: Features | None, least_rows: int
    ) -> NamedMatrix | None:
        """The rows as a dense matrix whose values are unchecked, or None if they need a full read.

        An array qualifies, and so does an Arrow batch of just the ``features``, if any are known,
        in their order. The caller must check the values itself.
        """
        if not (self.b is self.weights is self.keys is None and reader.only_selects):
            return None
        if type(self.a) is np.ndarray:
            is_plain = reader.selection.takes_all and self.a.ndim == 2 and has_lines(self.a)
            return NamedMatrix(self.a) if is_plain and len(self.a) >= least_rows else None
        if type(self.a) is not pa.RecordBatch or len(self.a) < least_rows or reader.feature_dims:
            return None
        matrix = self._converted[reader] = convert(self.a, None, self._actual(reader).selection)[0]
        is_plain = is_dense(matrix.data) and not (matrix.partial or matrix.open or matrix.maps)
        return matrix if is_plain and (not features or matrix.names == features.names) else None

    def excluded_in_vain(self, read: NamedMatrix) -> Patterns:
        """The patterns of ``exclude`` that found no column, given A as it was ``read``."""
        is_whole = not (self.pruned or self.origin)
        return tuple(each for each in read.unmatched if is_whole or each in self.unmatched)

    def _actual(self, reader: Reader) -> Reader:
        return reader.lenient() if self.pruned or self.origin else reader
