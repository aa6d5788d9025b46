"""The pages of one chunk of a list column, for lists that are all present and equally long.

Parquet stores two *levels* with each element: one tells whether it begins a list, and the other
whether it is null. Arrow rebuilds the lists from those element by element, which takes most of its
time. Here the levels are only checked, and the values are used as they lie.

The layout is that of https://github.com/apache/parquet-format, whose parquet.thrift numbers the
fields of a page's header.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.kernels.io.decoding import unpack_runs
from streamsketch.numerics.arrays import Array

CODECS = {"UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP", "BROTLI"}
_HEADER_BYTES = 2**10
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3  # kinds of page
_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8  # encodings


class UnusualError(Exception):
    """The column has nulls, lists of other lengths, a rare encoding or damage."""


def values_of(
    source: Any, chunk: Any, dtype: np.dtype[Any], length: int, defined: int
) -> Iterator[Array]:
    """The elements of each page in turn. ``defined`` is the level of one that is not null."""
    at = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    end, seen, dictionary = at + chunk.total_compressed_size, 0, np.empty(0, dtype)
    while seen < chunk.num_values:
        header, at = _Thrift.struct_at(source, at)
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
    """The bytes whose number the first four give, and those after them."""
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


class _Thrift:
    """As much of Thrift's compact protocol as a page's header uses."""

    _TRUE, _FALSE, _INTEGERS, _BINARY, _STRUCT = 1, 2, (4, 5, 6), 8, 12

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @classmethod
    def struct_at(cls, source: Any, offset: int) -> tuple[dict[int, Any], int]:
        """A struct's fields by number, and the offset after it."""
        reader = cls(source.read_at(_HEADER_BYTES, offset))
        return reader._struct(), offset + reader._at

    def _struct(self) -> dict[int, Any]:
        fields: dict[int, Any] = {}
        number = 0
        while byte := self._byte():
            step, kind = divmod(byte, 16)
            number = number + step if step else self._integer()
            if kind in (self._TRUE, self._FALSE):
                fields[number] = kind == self._TRUE
            elif kind in self._INTEGERS:
                fields[number] = self._integer()
            elif kind == self._STRUCT:
                fields[number] = self._struct()
            else:
                _require(kind == self._BINARY)  # a statistic, which is passed over
                size = self._varint()
                self._at += size
        return fields

    def _integer(self) -> int:
        zigzag = self._varint()
        return (zigzag >> 1) ^ -(zigzag & 1)

    def _varint(self) -> int:
        value = shift = 0
        while (byte := self._byte()) >= 128:
            value, shift = value | (byte - 128) << shift, shift + 7
        return value | byte << shift

    def _byte(self) -> int:
        self._at += 1
        return self._data[self._at - 1]
