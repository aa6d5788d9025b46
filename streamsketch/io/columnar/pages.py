"""A fast decoder of Parquet's pages, for lists of floats that are all present and equally long.

Parquet stores two *levels* with each element: one tells whether it begins a list, and the other
whether it is null. Arrow rebuilds the lists from those element by element, which takes most of its
time. Here the levels are only checked, and the values are used as they lie.

The layout is that of https://github.com/apache/parquet-format, whose parquet.thrift numbers the
fields of a page's header.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.kernels.decoding import unpack_runs
from streamsketch.kernels.threads import thread_count
from streamsketch.numerics.arrays import Array

LEAST_ELEMENTS = 2**22  # for fewer, loading the kernel costs more than it saves
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_STORED_AS = {pa.float32(): ("FLOAT", "<f4"), pa.float64(): ("DOUBLE", "<f8")}
CODECS = {"UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP", "BROTLI"}
_HEADER_BYTES = 2**10
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3  # kinds of page
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8  # encodings
_TRUE, _FALSE, _INTEGERS, _BINARY, _STRUCT = 1, 2, (4, 5, 6), 8, 12  # Thrift's types


class UnusualError(Exception):
    """The column has nulls, lists of other lengths, a rare encoding or damage."""


# What a damaged page may cause. Arrow reads it again, and says what is wrong.
_FAULTS = (UnusualError, LookupError, OSError, OverflowError, RuntimeError, TypeError, ValueError)


def batches(
    source: Any, file: pq.ParquetFile, groups: range, names: list[str], rows: int
) -> Iterator[pa.RecordBatch]:
    """The same rows as ``file.iter_batches``, which takes over at the first unusual page."""
    lengths = [file.metadata.row_group(group).num_rows for group in groups]
    done = 0
    if columns := _suitable(source, file, groups, names):
        others = [name for name in names if name not in columns]
        parts = file.iter_batches(rows, groups, others, use_threads=False) if others else None
        schema = pa.schema(map(file.schema_arrow.field, names))
        with contextlib.suppress(*_FAULTS):
            while done < sum(lengths):
                part: Any = next(parts, None) if parts else None
                count = part.num_rows if part else min(rows, sum(lengths) - done)
                if parts and not part:
                    raise UnusualError
                arrays = [columns[n].take(count) if n in columns else part[n] for n in names]
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)
                done += count
            return
    passed = sum(end <= done for end in itertools.accumulate(lengths))
    done -= sum(lengths[:passed])
    # Arrow's own threads take a column each. Their number cannot be set for one read.
    is_shared = len(names) > 1 and 1 < pa.cpu_count() <= thread_count()
    for batch in file.iter_batches(rows, groups[passed:], names, use_threads=is_shared):
        if done < batch.num_rows:
            yield batch.slice(done) if done else batch
        done = max(done - batch.num_rows, 0)


def leaves_of(file: pq.ParquetFile) -> list[Any]:
    """The stored columns of a file.

    Its ``schema`` would tie the footer, which may be large, into a cycle that is freed only late.
    """
    schema = pq.ParquetSchema(file.metadata)
    return list(map(schema.column, range(len(schema))))


def _suitable(
    source: Any, file: pq.ParquetFile, groups: range, names: Sequence[str]
) -> dict[str, _VectorColumn]:
    """The list columns whose types and counts fit vectors of floats."""
    found, schema = {}, file.schema_arrow
    for field in map(schema.field, names):
        if not (isinstance(field.type, _LISTS) and field.type.value_type in _STORED_AS):
            continue
        stored = leaves_of(file)
        leaves = [at for at, leaf in enumerate(stored) if leaf.path.startswith(f"{field.name}.")]
        if len(leaves) != 1:  # another column has a name that begins alike
            continue
        filled = [group for group in map(file.metadata.row_group, groups) if group.num_rows]
        chunks = [group.column(leaves[0]) for group in filled]
        length = getattr(field.type, "list_size", chunks[0].num_values // filled[0].num_rows)
        physical, dtype = _STORED_AS[field.type.value_type]
        fits = all(
            (chunk.num_values, chunk.physical_type) == (length * group.num_rows, physical)
            and chunk.compression in CODECS
            and not chunk.file_path
            for chunk, group in zip(chunks, filled, strict=True)
        )
        if fits and sum(chunk.num_values for chunk in chunks) >= LEAST_ELEMENTS:
            defined = stored[leaves[0]].max_definition_level
            found[field.name] = _VectorColumn(source, chunks, field.type, dtype, length, defined)
    return found


class _VectorColumn:
    """The vectors of one column, to be taken in order."""

    def __init__(
        self, source: Any, chunks: list[Any], kind: Any, dtype: str, length: int, defined: int
    ) -> None:
        self._kind, self._length = kind, length
        self._left: Array = np.empty(0, dtype)  # what has not been taken of the last page
        self._pages = itertools.chain.from_iterable(
            values_of(source, chunk, np.dtype(dtype), length, defined) for chunk in chunks
        )

    def take(self, rows: int) -> pa.Array:
        values = np.empty(rows * self._length, self._left.dtype.newbyteorder("="))
        done = 0
        while done < len(values):
            if not len(self._left):
                self._left = next(self._pages)
            part, self._left = np.split(self._left, [len(values) - done])
            values[done : done + len(part)] = part
            done += len(part)
        buffers = [None]
        if not isinstance(self._kind, pa.FixedSizeListType):
            offset = np.int32 if isinstance(self._kind, pa.ListType) else np.int64
            buffers.append(pa.py_buffer(np.arange(rows + 1, dtype=offset) * self._length))
        elements = pa.Array.from_buffers(
            self._kind.value_type, len(values), [None, pa.py_buffer(values)]
        )
        return pa.Array.from_buffers(self._kind, rows, buffers, children=[elements])


def values_of(
    source: Any, chunk: Any, dtype: np.dtype[Any], length: int, defined: int
) -> Iterator[Array]:
    """The elements of each page in turn. ``defined`` is the level of one that is not null."""
    at = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    end, seen, dictionary = at + chunk.total_compressed_size, 0, np.empty(0, dtype)
    while seen < chunk.num_values:
        stream = io.BytesIO(source.read_at(_HEADER_BYTES, at))
        header, at = _struct(stream), at + stream.tell()
        kind, size, stored = header[1], header[2], header[3]
        _require(0 <= stored <= end - at and 0 <= size <= chunk.total_uncompressed_size)
        page, at = np.frombuffer(source.read_at(stored, at), np.uint8), at + stored
        _require(len(page) == stored)
        _require(4 not in header or zlib.crc32(page.data) == header[4] % 2**32)
        if kind == _DICTIONARY:
            _require(not (seen or len(dictionary)) and header[7][2] in (_PLAIN, _PLAIN_DICTIONARY))
            dictionary = _plain(_inflated(page, size, chunk.compression), header[7][1], dtype)
            continue
        count, encoding, starts, nulls, data = _taken_apart(header, page, chunk.compression)
        _require(0 < count <= chunk.num_values - seen)
        _check_levels(starts, nulls, count, -seen % length, length, defined)
        seen += count
        if encoding == _PLAIN:
            yield _plain(data, count, dtype)
        else:
            codes = np.empty(count, np.uint32)
            _require(encoding in (_PLAIN_DICTIONARY, _RLE_DICTIONARY))
            _require(unpack_runs(data[1:], int(data[0]), codes))
            yield dictionary.take(codes)


def _taken_apart(header: Any, page: Array, codec: str) -> tuple[int, int, Array, Array, Array]:
    """A data page's number of elements, their encoding, its two kinds of level, and its values."""
    if header[1] == _DATA_V2:  # whose levels are never compressed
        own = header[8]
        middle, end = own[6], own[6] + own[5]
        _require(0 <= middle <= end <= header[2])
        data = _inflated(page[end:], header[2] - end, codec if own.get(7, True) else "UNCOMPRESSED")
        return own[1], own[4], page[:middle], page[middle:end], data
    _require(header[1] == _DATA and header[5][3] == header[5][4] == _RLE)
    starts, rest = _counted(_inflated(page, header[2], codec))
    return header[5][1], header[5][2], starts, *_counted(rest)


def _counted(data: Array) -> tuple[Array, Array]:
    """Split off a block that begins with its length in four bytes: the block, and the rest."""
    end = 4 + int.from_bytes(data[:4].tobytes(), "little")
    return data[4:end], data[end:]


def _check_levels(
    starts: Array, nulls: Array, count: int, first: int, length: int, defined: int
) -> None:
    """A list must begin at element ``first`` and every ``length`` after it, and none be null."""
    levels = np.empty(count, np.uint8)
    _require(unpack_runs(starts, 1, levels))
    beginnings = levels[first::length]
    _require(not beginnings.any() and np.count_nonzero(levels) == count - len(beginnings))
    _require(unpack_runs(nulls, defined.bit_length(), levels))
    _require(levels.min() == levels.max() == defined)


def _inflated(data: Array, size: int, codec: str) -> Array:
    if codec == "UNCOMPRESSED":
        return data
    return np.frombuffer(pa.Codec(codec).decompress(data, size), np.uint8)


def _plain(data: Array, count: int, dtype: np.dtype[Any]) -> Array:
    _require(len(data) == count * dtype.itemsize)
    return data.view(dtype)


def _require(condition: Any) -> None:
    if not condition:
        raise UnusualError


def _struct(stream: io.BytesIO) -> dict[int, Any]:
    """A struct's fields by number, in as much of Thrift's compact protocol as a header uses."""
    fields: dict[int, Any] = {}
    number = 0
    while byte := stream.read(1)[0]:
        step, kind = divmod(byte, 16)
        number = number + step if step else _integer(stream)
        if kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind in _INTEGERS:
            fields[number] = _integer(stream)
        elif kind == _STRUCT:
            fields[number] = _struct(stream)
        else:
            _require(kind == _BINARY)  # a statistic, which is passed over
            stream.seek(_varint(stream), io.SEEK_CUR)
    return fields


def _integer(stream: io.BytesIO) -> int:
    zigzag = _varint(stream)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _varint(stream: io.BytesIO) -> int:
    value = shift = 0
    while (byte := stream.read(1)[0]) >= 128:
        value, shift = value | (byte - 128) << shift, shift + 7
    return value | byte << shift
