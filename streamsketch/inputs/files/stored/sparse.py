"""A CSR or CSC matrix in three stored vectors, read in either direction in bounded memory.

A line is a row of a CSR matrix or a column of a CSC one. Along the lines, batches are read as they
lie. Across them, the entries are first bucket-sorted, in a temporary file, into strips of rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from streamsketch.inputs.files import batching
from streamsketch.inputs.files.stored.base import (
    Cursor,
    Stored,
    check_held,
    check_real,
    check_streamed,
)
from streamsketch.inputs.files.stored.dense import SHORTEST_PIECE
from streamsketch.inputs.files.stored.spill import Spill, spill

_MOST_STRIPS = 2**16  # NumPy sorts 16-bit keys in linear time.
_STRIPS_IN_A_BATCH = 16
_PIECES_ACROSS = 4  # Each piece that runs across the lines reads all of them.


class _Run(NamedTuple):
    """Where in the temporary file some entries are, sorted by strip, and the strips' offsets."""

    offsets: int
    fields: list[int]


@dataclass(frozen=True)
class Compressed:
    """``major`` is the axis that numbers the lines: 0 for CSR, and 1 for CSC."""

    data: Stored
    indices: Stored
    indptr: Stored
    shape: tuple[int, ...]
    major: int

    def __post_init__(self) -> None:
        check_real(self.data.dtype)
        if (
            len(self.shape) != 2
            or min(self.shape) < 0
            or len(self.data.shape) != 1
            or self.indices.shape != self.data.shape
            or self.indptr.shape != (self.shape[self.major] + 1,)
            or not {self.indices.dtype.kind, self.indptr.dtype.kind} <= set("iu")
        ):
            raise ValueError("the arrays of its sparse matrix do not fit its shape")

    def cuts(self, axis: int) -> Sequence[int]:
        length = self.shape[axis]
        step = min(SHORTEST_PIECE, batching.batch_rows(16 * self.data.shape[0] / max(length, 1)))
        if axis != self.major:
            step = max(step, -(-length // _PIECES_ACROSS))
        return range(0, length, step)

    def slices(self, axis: int, span: range) -> Iterator[sp.csr_array]:
        check_streamed(8 * self.shape[axis], self._disk_bytes, "the index of its observations")
        for batch in self._along(span) if axis == self.major else self._across(span):
            yield batch.T if axis else batch

    @property
    def _disk_bytes(self) -> int:
        return self.data.disk_bytes + self.indices.disk_bytes + self.indptr.disk_bytes

    @property
    def _dtype(self) -> type[np.floating[Any]]:
        return np.float32 if self.data.dtype == np.float32 else np.float64

    def _along(self, span: range) -> Iterator[sp.csr_array]:
        width = self.shape[1 - self.major]
        for lengths, indices, data in self._lines(span):
            indptr = np.zeros(len(lengths) + 1, indices.dtype)
            np.cumsum(lengths, out=indptr[1:])
            yield sp.csr_array((data, indices, indptr), shape=(len(lengths), width))

    def _lines(self, span: range) -> Iterator[tuple[NDArray[Any], ...]]:
        """The lengths, indices and values of runs of whole lines, checked."""
        bounds = Cursor(self.indptr, span.start)
        (entries,), last = self.data.shape, int(bounds.take(1)[0])
        if not 0 <= last <= (entries if span.start else 0):
            raise ValueError("its indptr does not begin where its entries do")
        indices, data = Cursor(self.indices, last), Cursor(self.data, last)
        width = self.shape[1 - self.major]
        index_type = np.int32 if width < 2**31 else np.int64
        for first in range(span.start, span.stop, batching.MOST_ROWS):
            count = min(batching.MOST_ROWS, span.stop - first)
            ends = np.concatenate([[last], bounds.take(count).astype(np.int64)])
            last = int(ends[-1])
            if last > entries or (ends[1:] < ends[:-1]).any():
                raise ValueError("its indptr is out of order or beyond its entries")
            if first + count == self.shape[self.major] and last < entries:
                raise ValueError("its indptr ends before its entries do")
            for start, stop in _runs(ends, _batch_entries()):
                size = int(ends[stop] - ends[start])
                check_held(16 * size, self._disk_bytes, "one row or column")
                places = indices.take(size)
                if size and not 0 <= places.min() <= places.max() < width:
                    raise ValueError("its indices lie outside its shape")
                yield (
                    np.diff(ends[start : stop + 1]),
                    places.astype(index_type, copy=False),
                    data.take(size).astype(self._dtype, copy=False),
                )

    def _across(self, span: range) -> Iterator[sp.csr_array]:
        width, (entries,) = self.shape[self.major], self.data.shape
        usual = batching.batch_rows(16 * _STRIPS_IN_A_BATCH * entries / self.shape[1 - self.major])
        shift = max(usual.bit_length() - 1, ((len(span) - 1) // _MOST_STRIPS).bit_length())
        strips = ((len(span) - 1) >> shift) + 1
        types = [np.dtype(kind) for kind in (np.uint32, np.int32, self._dtype)]
        with spill(16 * entries) as copy:
            runs, ends = [], np.zeros(strips + 1, np.int64)
            for strip, fields in self._entries(span, shift):
                order = np.argsort(strip, kind="stable")
                offsets = np.concatenate([[0], np.bincount(strip, minlength=strips).cumsum()])
                places = [copy.write(field.take(order)) for field in fields]
                runs.append(_Run(copy.write(offsets), places))
                ends += offsets
            longest = max(batching.MOST_ROWS >> shift, 1)
            for start, stop in _runs(ends, _batch_entries(), longest):
                size = int(ends[stop] - ends[start])
                check_held(16 * size, self._disk_bytes, "one batch")
                fields = [np.empty(size, kind) for kind in types]
                _gather(copy, runs, start, stop, fields)
                rows, columns, data = fields
                length = min(stop << shift, len(span)) - (start << shift)
                rows -= np.uint32((start << shift) % 2**32)  # Both wrap around alike.
                yield sp.csr_array((data, (rows.view(np.int32), columns)), shape=(length, width))

    def _entries(self, span: range, shift: int) -> Iterator[tuple[Any, list[NDArray[Any]]]]:
        """Runs of the span's entries: the strip of each, and its observation, feature and value."""
        first = 0
        for lengths, rows, data in self._lines(range(self.shape[self.major])):
            columns = np.repeat(np.arange(first, first + len(lengths), dtype=np.int32), lengths)
            first += len(lengths)
            if len(span) < self.shape[1 - self.major]:
                inside = np.flatnonzero((rows >= span.start) & (rows < span.stop))
                rows, columns, data = rows[inside] - span.start, columns[inside], data[inside]
            yield (rows >> shift).astype(np.uint16), [rows.astype(np.uint32), columns, data]


def _batch_entries() -> int:
    return batching.BATCH_BYTES // 16  # A value and an index each.


def _runs(ends: NDArray[Any], entries: int, longest: int = 2**62) -> Iterator[tuple[int, int]]:
    """Cut lines into runs of at most so many entries and lines, or else of one line."""
    edges = [0]
    while (start := edges[-1]) < len(ends) - 1:
        fitting = int(np.searchsorted(ends, ends[start] + entries, "right")) - 1 - start
        edges.append(start + min(max(fitting, 1), longest))
    return itertools.pairwise(edges)


def _gather(copy: Spill, runs: list[_Run], start: int, stop: int, into: list[Any]) -> None:
    """Fill the fields with the entries that all runs have in some strips."""
    filled = 0
    for run in runs:
        offsets = copy.read(run.offsets + 8 * start, np.empty(stop - start + 1, np.int64))
        first, count = int(offsets[0]), int(offsets[-1] - offsets[0])
        for place, field in zip(run.fields, into, strict=True):
            copy.read(place + first * field.itemsize, field[filled : filled + count])
        filled += count
