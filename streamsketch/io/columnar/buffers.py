"""Some rows of a long batch in a local Arrow IPC file. Arrow itself would read all of the batch.

This takes numbers and lists of numbers that are not compressed, and leaves all else to Arrow,
errors included. The layout is that of https://arrow.apache.org/docs/format/Columnar.html, whose
File.fbs, Message.fbs and Schema.fbs give the order of the fields in each table of metadata.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch.io import batching
from streamsketch.io.local import read_runs

_RECORD_BATCH = 3  # the kind of message
_COLUMN_BYTES = 2**17  # Shorter columns are read sooner by Arrow, as a whole batch.
_VIEWS = (pa.string_view(), pa.binary_view())


def is_plain(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)
    if type(kind) in (pa.ListType, pa.LargeListType, pa.FixedSizeListType):
        return is_plain(kind.value_type)
    return bool(kind != pa.null() and (pa.types.is_primitive(kind) or pa.types.is_decimal(kind)))


def long_batches(file: IO[bytes], has_footer: bool, columns: int) -> list[StoredBatch] | None:
    """All stored batches, if the first is long, and none is compressed or damaged."""
    most = batching.BATCH_BYTES
    long = min(max(most // 8, columns * _COLUMN_BYTES), most)
    with contextlib.suppress(EOFError, ValueError, struct.error):
        found = _batches(file, has_footer)
        if (first := next(found, None)) and first.size > long:
            return [first, *found]
    return None


class StoredBatch(NamedTuple):
    """A batch's ``header``, and the place and the size of its body."""

    file: IO[bytes]
    header: _Table
    start: int
    size: int

    @property
    def length(self) -> int:
        return self.header.number(0)

    def columns(self, schema: pa.Schema) -> list[Column]:
        """The header lists all arrays and their buffers, each parent before its children."""
        nodes, buffers = iter(self.header.vector(1, "<qq")), iter(self.header.vector(2, "<qq"))
        variadic = iter(self.header.vector(4, "<q"))

        def column(declared: pa.DataType) -> Column:
            kind = getattr(declared, "storage_type", declared)
            lacks_nulls = isinstance(kind, pa.UnionType | pa.RunEndEncodedType) or kind == pa.null()
            count = 2 + next(variadic)[0] if kind in _VIEWS else kind.num_buffers - lacks_nulls
            (length, nulls), own = next(nodes), list(itertools.islice(buffers, count))
            children = [column(kind.field(at).type) for at in range(kind.num_fields)]
            return Column(self, declared, length, nulls, own, children)

        with contextlib.suppress(StopIteration):
            columns = [column(kind) for kind in schema.types]
            if not any(buffers) and all(each.length == self.length for each in columns):
                return columns
        raise ValueError("a batch does not fit the schema")


class Column(NamedTuple):
    """Where an array lies: the offset in the batch's body, and the size, of each of its buffers."""

    batch: StoredBatch
    kind: pa.DataType
    length: int
    nulls: int
    buffers: list[tuple[int, int]]
    children: list[Column]

    @property
    def numbers(self) -> int:
        return max([self.length, *(child.numbers for child in self.children)])

    def rows(self, start: int, stop: int) -> pa.Array:
        kind, children = getattr(self.kind, "storage_type", self.kind), []
        first = start - start % 8  # Nulls and booleans take one bit each.
        buffers = [self._read(0, first, stop, 1) if self.nulls else None]
        if not self.children:
            buffers.append(self._read(1, first, stop, kind.bit_width))
        elif isinstance(kind, pa.FixedSizeListType):
            children = [self.children[0].rows(first * kind.list_size, stop * kind.list_size)]
        else:
            size = 4 if isinstance(kind, pa.ListType) else 8
            data = self._read(1, first, stop + 1, 8 * size) if stop else bytes(size)
            offsets = np.frombuffer(data, f"i{size}")
            buffers.append(pa.py_buffer(offsets - offsets[0]))
            children = [self.children[0].rows(int(offsets[0]), int(offsets[-1]))]
        array = pa.Array.from_buffers(kind, stop - start, buffers, -1, start - first, children)
        return array if kind is self.kind else self.kind.wrap_array(array)

    def place(self, buffer: int, first: int, stop: int, bits: int) -> range:
        """Where in the file some elements of a buffer lie."""
        (offset, size), low, high = self.buffers[buffer], first * bits // 8, -(-stop * bits // 8)
        if not (0 <= low <= high <= size and 0 <= offset <= self.batch.size - size):
            raise ValueError("an array lies beyond the end of its batch")
        return range(self.batch.start + offset + low, self.batch.start + offset + high)

    def _read(self, buffer: int, first: int, stop: int, bits: int) -> pa.Buffer:
        place = self.place(buffer, first, stop, bits)
        return read_runs(self.batch.file, [place.start], len(place))


def parts(columns: list[Column], rows: int) -> Iterator[list[pa.Array]]:
    """The arrays of so many rows at a time. Numbers without nulls are read together, by type."""
    alike: dict[pa.DataType, dict[int, int]] = {}  # the place in the file, by the column's number
    for at, column in enumerate(columns):
        if not column.nulls and (
            pa.types.is_floating(column.kind) or pa.types.is_integer(column.kind)
        ):
            place = column.place(1, 0, column.length, column.kind.bit_width)
            alike.setdefault(column.kind, {})[at] = place.start
    others = sorted(set(range(len(columns))).difference(*alike.values()))
    batch = columns[0].batch
    for start in range(0, batch.length, rows):
        count, arrays = min(rows, batch.length - start), dict[int, pa.Array]()
        for kind, places in alike.items():
            skipped, size = start * kind.byte_width, count * kind.byte_width
            data = read_runs(batch.file, [place + skipped for place in places.values()], size)
            joined = pa.Array.from_buffers(kind, count * len(places), [None, data])
            arrays |= {at: joined.slice(turn * count, count) for turn, at in enumerate(places)}
        for at in others:
            arrays[at] = columns[at].rows(start, start + count)
            arrays[at].validate(full=True)
        yield [arrays[at] for at in range(len(columns))]


def _batches(file: IO[bytes], has_footer: bool) -> Iterator[StoredBatch]:
    end = os.fstat(file.fileno()).st_size

    def read(start: int, size: int) -> bytes:
        _require(0 <= start <= start + size <= end)
        return bytes(read_runs(file, [start], size))

    def message(at: int) -> tuple[int, StoredBatch]:
        mark, size = struct.unpack("<ii", read(at, 8))
        _require(mark == -1)
        table = _Table(read(at + 8, size))
        stored = StoredBatch(file, table.table(2), at + 8 + size, table.number(3))
        _require(0 <= stored.size <= end - stored.start)
        return table.number(1, "B"), stored

    def in_turn(stored: StoredBatch) -> Iterator[tuple[int, StoredBatch]]:
        while (at := stored.start + stored.size) < end and any(read(at + 4, 4)):
            kind, stored = message(at)
            yield kind, stored

    messages: Iterator[tuple[int, StoredBatch]]
    if has_footer:
        size = int.from_bytes(read(end - 10, 4), "little")
        footer = _Table(read(end - 10 - size, size))
        schema, messages = footer.table(1), (message(at) for (at,) in footer.vector(3, "<q16x"))
    else:
        schema, messages = (first := message(0)[1]).header, in_turn(first)
    _require(np.little_endian and not schema.number(0, "<h"))  # the byte order
    for kind, stored in messages:
        if kind == _RECORD_BATCH:
            _require(not stored.header.place(3))  # the compression
            yield stored


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


class _Table:
    """The table of FlatBuffers that the offset ``at`` some place points to."""

    def __init__(self, data: bytes, at: int = 0) -> None:
        self._data = data
        self._start = at + self._at(at, "<I")
        self._fields = self._start - self._at(self._start, "<i")

    def place(self, field: int) -> int:
        """Where a field lies, or 0 if it is absent."""
        slot = 4 + 2 * field
        offset = slot < self._at(self._fields, "<H") and self._at(self._fields + slot, "<H")
        return offset and self._start + offset

    def number(self, field: int, code: str = "<q") -> int:
        return (at := self.place(field)) and self._at(at, code)

    def table(self, field: int) -> _Table:
        return _Table(self._data, self.place(field))

    def vector(self, field: int, code: str) -> list[Any]:
        if not (at := self.place(field)):
            return []
        start = at + self._at(at, "<I") + 4
        size = self._at(start - 4, "<I") * struct.calcsize(code)
        return list(struct.iter_unpack(code, self._data[start : start + size]))

    def _at(self, at: int, code: str) -> int:
        return int(struct.unpack_from(code, self._data, at)[0])
