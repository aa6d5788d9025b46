"""A stored matrix, dense or sparse, cut into batches along either axis in bounded memory.

Where the batches run across the order of storage, the values go through a temporary file.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from streamsketch.errors import InputError
from streamsketch.io import batching
from streamsketch.io.stored import base
from streamsketch.io.stored.base import Cursor, Stored, check_held, check_real, round_up
from streamsketch.numerics.arrays import Array

SHORTEST_PIECE = 256
_BATCHES_IN_A_BAND = 4  # A longer band of chunks goes through a temporary file.
_MOST_STRIPS = 2**16  # NumPy sorts 16-bit keys in linear time.
_STRIPS_IN_A_BATCH = 16
_PIECES_ACROSS = 4  # Each piece that runs across the lines reads all of them.


@dataclass(frozen=True)
class Dense:
    """A dense matrix, read in whole chunks so that each is inflated once. ``decode`` unpacks it."""

    array: Stored
    decode: Callable[[Array], Array] = np.asarray

    def __post_init__(self) -> None:
        if len(self.shape) != 2:
            raise InputError(
                f"it holds an array of shape {self.shape}", "reshape it to rows × columns"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def cuts(self, axis: int) -> range:
        shortest = min(SHORTEST_PIECE, self._batch_length(axis))
        chunk = 1 if self.array.is_copied else self.array.chunks[axis]
        return range(0, self.shape[axis], round_up(shortest, chunk))

    def slices(self, axis: int, span: range) -> Iterator[Array]:
        width, step = self.shape[1 - axis], self._batch_length(axis)
        check_held(8 * width, self.array.disk_bytes, "one observation")
        chunk = self.array.chunks[axis]
        band = max(step // chunk, 1) * chunk
        if self.array.is_copied:
            band = round_up(batching.cached_rows(band, width * self.array.dtype.itemsize), chunk)
        for edge in range(span.start // band * band, span.stop, band):
            lines = range(max(edge, span.start), min(edge + band, span.stop))
            nbytes = len(lines) * width * self.array.dtype.itemsize
            is_long = len(lines) > step and nbytes > _BATCHES_IN_A_BAND * batching.BATCH_BYTES
            if is_long and self.array.chunks[1 - axis] < width:
                batches = self._through_disk(axis, lines, nbytes)
            else:
                batches = batching.dense_slices(self._read(axis, lines, range(width)), "rows")
            for batch in map(self.decode, batches):
                yield batch.T if axis else batch

    def _batch_length(self, axis: int) -> int:
        return batching.batch_rows(8 * self.shape[1 - axis])

    def _read(self, axis: int, lines: range, features: range) -> Array:
        """A block, with a row for each observation."""
        along, across = slice(lines.start, lines.stop), slice(features.start, features.stop)
        values = self.array.values
        return np.asarray(values[across, along]).T if axis else np.asarray(values[along, across])

    def _through_disk(self, axis: int, lines: range, nbytes: int) -> Iterator[Array]:
        """Copy a band of chunks to a temporary file tile by tile, and read it back by rows."""
        width, dtype = self.shape[1 - axis], self.array.dtype
        chunk, step = self.array.chunks[1 - axis], self._batch_length(axis)
        across = max(batching.BATCH_BYTES // (len(lines) * dtype.itemsize * chunk), 1) * chunk
        tiles = [range(first, min(first + across, width)) for first in range(0, width, across)]
        with spill(nbytes) as copy:
            places = [
                copy.write(self._read(axis, lines, tile).astype(dtype, copy=False))
                for tile in tiles
            ]
            for start in range(0, len(lines), step):
                batch = np.empty((min(step, len(lines) - start), width), dtype)
                for tile, place in zip(tiles, places, strict=True):
                    part = np.empty((len(batch), len(tile)), dtype)
                    copy.read(place + start * len(tile) * dtype.itemsize, part)
                    batch[:, tile.start : tile.stop] = part
                yield batch


def flattened(array: Stored, dims: int) -> Stored:
    """The array as a matrix, in C order, with its last ``dims`` axes as the columns."""
    if (len(array.shape), dims) == (2, 1):
        return array
    sides = (slice(None, -dims), slice(-dims, None))
    shape = tuple(math.prod(array.shape[side]) for side in sides)
    chunks = tuple(_flat_chunk(array.shape[side], array.chunks[side]) for side in sides)
    return replace(array, values=_Flat(array, dims), shape=shape, chunks=chunks)


def _flat_chunk(shape: tuple[int, ...], chunks: tuple[int, ...]) -> int:
    """The length of the shortest run of flat indices that covers whole chunks."""
    for axis, (size, chunk) in enumerate(zip(shape, chunks, strict=True)):
        if min(size, chunk) > 1:
            return max(min(size, chunk) * math.prod(shape[axis + 1 :]), 1)
    return 1


@dataclass(frozen=True)
class _Flat:
    array: Stored
    dims: int

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        shape, (rows, columns) = self.array.shape, key
        blocks = [
            [
                np.asarray(self.array.values[(*row, *column)]).reshape(_size(row), _size(column))
                for column in _boxes(shape[-self.dims :], columns.start, columns.stop)
            ]
            for row in _boxes(shape[: -self.dims], rows.start, rows.stop)
        ]
        return blocks[0][0] if len(blocks) == len(blocks[0]) == 1 else np.block(blocks)


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """The few boxes that cover a run of flat indices, in order.

    >>> [[(side.start, side.stop) for side in box] for box in _boxes((4, 3), 2, 10)]
    [[(0, 1), (2, 3)], [(1, 3), (0, 3)], [(3, 4), (0, 1)]]
    """
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, within = divmod(start, inner)
        if not within and (count := (stop - start) // inner):
            yield slice(index, index + count), *(slice(0, size) for size in shape[1:])
            start += count * inner
        else:
            end = min(stop - index * inner, inner)
            yield from ((slice(index, index + 1), *box) for box in _boxes(shape[1:], within, end))
            start = index * inner + end


def _size(box: tuple[slice, ...]) -> int:
    return math.prod(int(side.stop - side.start) for side in box)


@dataclass(frozen=True)
class Compressed:
    """A CSR matrix (``major`` is 0) or a CSC one (1). A line is a row of CSR, or a column of CSC.

    Along the lines, batches are read as they lie. Across them, the entries are first bucket-sorted
    into strips of observations.
    """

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
        base.check_streamed(8 * self.shape[axis], self._disk_bytes, "the index of its observations")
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

    def _lines(self, span: range) -> Iterator[tuple[Array, ...]]:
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
            for start, stop in _runs(ends):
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
                runs.append([copy.write(offsets), *places])
                ends += offsets
            longest = max(batching.MOST_ROWS >> shift, 1)
            for start, stop in _runs(ends, longest):
                size = int(ends[stop] - ends[start])
                check_held(16 * size, self._disk_bytes, "one batch")
                fields = [np.empty(size, kind) for kind in types]
                _gather(copy, runs, start, stop, fields)
                rows, columns, data = fields
                length = min(stop << shift, len(span)) - (start << shift)
                rows -= np.uint32((start << shift) % 2**32)  # Both wrap around alike.
                yield sp.csr_array((data, (rows.view(np.int32), columns)), shape=(length, width))

    def _entries(self, span: range, shift: int) -> Iterator[tuple[Any, list[Array]]]:
        """Runs of the span's entries: the strip of each, and its observation, feature and value."""
        first = 0
        for lengths, rows, data in self._lines(range(self.shape[self.major])):
            columns = np.repeat(np.arange(first, first + len(lengths), dtype=np.int32), lengths)
            first += len(lengths)
            if len(span) < self.shape[1 - self.major]:
                inside = np.flatnonzero((rows >= span.start) & (rows < span.stop))
                rows, columns, data = rows[inside] - span.start, columns[inside], data[inside]
            yield (rows >> shift).astype(np.uint16), [rows.astype(np.uint32), columns, data]


def _runs(ends: Array, longest: int = 2**62) -> Iterator[tuple[int, int]]:
    """Cut lines into runs that fit in a batch and have at most ``longest``, or else one line."""
    edges, entries = [0], batching.BATCH_BYTES // 16  # A value and an index each.
    while (start := edges[-1]) < len(ends) - 1:
        fitting = int(np.searchsorted(ends, ends[start] + entries, "right")) - 1 - start
        edges.append(start + min(max(fitting, 1), longest))
    return itertools.pairwise(edges)


def _gather(copy: Spill, runs: list[list[int]], start: int, stop: int, into: list[Any]) -> None:
    """Fill the fields with the entries that all runs have in some strips."""
    filled = 0
    for offsets_place, *places in runs:  # where a run's offsets and fields lie in the copy
        offsets = copy.read(offsets_place + 8 * start, np.empty(stop - start + 1, np.int64))
        first, count = int(offsets[0]), int(offsets[-1] - offsets[0])
        for place, field in zip(places, into, strict=True):
            copy.read(place + first * field.itemsize, field[filled : filled + count])
        filled += count


class Spill:
    """A temporary file of arrays."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file: Any = file

    def write(self, array: Array) -> int:
        """Append the array's values in C order, and return the place where they begin."""
        try:
            place: int = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"reading it this way needs a temporary copy in {tempfile.gettempdir()!r} "
                f"({str(error.strerror).lower()})",
                "set TMPDIR to a folder with more room",
            ) from None
        return place

    def read(self, place: int, into: Array) -> Array:
        self._file.seek(place)
        if self._file.readinto(into.reshape(-1).view(np.uint8)) != into.nbytes:
            raise EOFError("its temporary copy ends early")
        return into


@contextlib.contextmanager
def spill(nbytes: int) -> Iterator[Spill]:
    """A temporary file for about ``nbytes``. It stays in memory if that is at most a batch."""
    small = nbytes <= batching.BATCH_BYTES
    with tempfile.SpooledTemporaryFile(batching.BATCH_BYTES if small else 1) as file:
        yield Spill(file)
