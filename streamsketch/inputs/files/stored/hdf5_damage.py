"""Damage that the HDF5 library does not report, and would crash on, hang on or inflate."""

from __future__ import annotations

import contextlib
import functools
import gc
import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.inputs.files.stored.base import HELD_BYTES, SMALL_BYTES, Stored, require, round_up
from streamsketch.inputs.files.streams import map_file
from streamsketch.storage.locations import Location

_DEFLATE_RATIO = 1032
_HEAP = b"GCOL\1\0\0\0"
_HEAP_OBJECT = struct.Struct("<H6xQ")  # Its number, which is 0 for free space, and its size.
_SEARCHED_BYTES = 2**22


def check_type(dtype: np.dtype[Any], name: str) -> None:
    """Of the types of varying length, only text is read. A damaged one can end the process."""
    for field in dtype.names or ():
        check_type(dtype[field], name)
    if dtype.base.kind == "O" and not require("h5py", "hdf5").check_string_dtype(dtype.base):
        raise ValueError(f"{name} holds neither numbers nor text")


def check_attribute(attribute: Any, name: str) -> None:
    check_type(attribute.dtype, name)
    if attribute.shape and math.prod(attribute.shape) == 0:
        return
    if attribute.shape is not None and attribute.get_storage_size() > MAX_HEADER_BYTES:
        raise ValueError(f"{name} is too long for an attribute")


def check_strings(stored: Stored, name: str, path: Location) -> None:
    """Refuse strings that declare more bytes than the file has, which HDF5 would allocate."""
    count, start = math.prod(stored.shape), stored.values.id.get_offset()
    if start is not None and stored.disk_bytes == 16 * count <= SMALL_BYTES:
        with path.open("rb") as file:
            file.seek(start)
            lengths = np.frombuffer(file.read(16 * count), "<u4")[::4]
        if lengths.sum(dtype=np.int64) > path.stat().st_size:
            raise ValueError(f"the strings of {name} are longer than the file")


def check_heaps(path: Path) -> None:
    """Refuse a global heap with an object of size 0, on which HDF5 would loop for ever.

    Nothing lists the heaps, so they are sought near the two ends, where names and attributes lie.
    """
    status = path.stat()
    _check_heaps(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(maxsize=1)  # Every piece of a file asks.
def _check_heaps(path: Path, size: int, *times: int) -> None:
    with map_file(path) as data:
        tail = max(size - _SEARCHED_BYTES, _SEARCHED_BYTES)
        for start, stop in ((0, _SEARCHED_BYTES), (tail, size)):
            while (start := data.find(_HEAP, start, stop)) >= 0:
                start = _check_heap(data, start)


def _check_heap(data: Any, start: int) -> int:
    """Walk the objects of the heap at ``start``, and return where it ends."""
    end = min(start + int.from_bytes(data[start + 8 : start + 16], "little"), len(data))
    place = start + 16
    while place + _HEAP_OBJECT.size <= end:
        number, length = _HEAP_OBJECT.unpack_from(data, place)
        step = _HEAP_OBJECT.size + round_up(length, 8) if number else length
        if not step or place + step > end:
            raise ValueError("a heap of its strings is broken")
        place += step
    return max(start + 16, end)


class HeapChecker:
    """A remote file for h5py. Each heap is checked as HDF5 reads it, since a search would cost."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.seek, self.tell, self.read = file.seek, file.tell, file.read
        self.is_on = False

    def readinto(self, buffer: Any) -> int:
        # h5py holds its lock meanwhile. If fsspec's thread collected any stray object of h5py's,
        # it would wait for that lock, and this thread for it.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return self._checked(buffer)
        finally:
            if was_collecting:
                gc.enable()

    def _checked(self, buffer: Any) -> int:
        start, count = self.tell(), int(self._file.readinto(buffer))
        head = bytes(memoryview(buffer)[:16])
        size = int.from_bytes(head[8:], "little")
        if self.is_on and head.startswith(_HEAP) and size <= HELD_BYTES:
            self.seek(start)
            _check_heap(self.read(size), 0)
            self.seek(start + count)
        return count


def check_inflation(stored: Stored, name: str, file_bytes: int) -> None:
    """Refuse a chunk that inflates beyond its shape, since HDF5 sets no such limit."""
    chunks: list[Any] = []
    stored.values.id.chunk_iter(chunks.append)
    most = 2 * max(stored.dtype.itemsize, 16) * math.prod(stored.chunks) + 2**10
    for chunk in chunks:
        if chunk.size > file_bytes:
            raise ValueError(f"a chunk of {name} is larger than the file")
        if chunk.size * _DEFLATE_RATIO > HELD_BYTES:
            packed = stored.values.id.read_direct_chunk(chunk.chunk_offset)[1]
            with contextlib.suppress(zlib.error):  # Under a further filter, or damaged.
                if len(zlib.decompressobj().decompress(packed, most)) == most:
                    raise ValueError(f"a chunk of {name} inflates beyond its size")
