"""HDF5, through h5py. Nothing that points outside the file is followed.

HDF5 would crash on, hang on or inflate some damage, which the ``check_`` functions find first.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import importlib
import math
import posixpath
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import InputError, warn
from streamsketch.io.locations import Location
from streamsketch.io.stored.base import HELD_BYTES, SMALL_BYTES, Stored, as_text, require, round_up
from streamsketch.io.stored.tree import Node

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_LINKS = 16
_LEAST_READ_BYTES = 2**16  # What HDF5 reads of a contiguous array, however little is asked for.
_DEFLATE = 1
_RENAMED = "_nc4_non_coord_"  # What netCDF puts before a variable that is named like a dimension.
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"
_DEFLATE_RATIO = 1032
_HEAP = b"GCOL\1\0\0\0"
_HEAP_OBJECT = struct.Struct("<H6xQ")  # Its number, which is 0 for free space, and its size.
_SEARCHED_BYTES, _WINDOW_BYTES = 2**22, 2**16


def has_user_block(head: bytes) -> bool:
    """Whether HDF5's signature follows a user block. A tar archive of HDF5 files does not count."""
    is_tar = head[257:262] == b"ustar"
    return any(head[start:].startswith(SIGNATURE) for start in (512, 1024, 2048)) and not is_tar


@contextlib.contextmanager
def open_root(path: Location, thorough: bool) -> Iterator[Hdf5Node]:
    h5py = require("h5py", "hdf5")
    with contextlib.ExitStack() as stack:
        source: Any = path
        if not isinstance(path, Path):
            source = HeapChecker(stack.enter_context(path.ranges()))
        try:
            file = stack.enter_context(h5py.File(source, "r"))
        except BlockingIOError:
            raise InputError("another program has it open for writing", "let that finish") from None
        has_usual_sizes = file.id.get_create_plist().get_sizes()[1] == 8
        if not isinstance(path, Path):
            source.is_on = has_usual_sizes
        elif has_usual_sizes:
            stat = path.stat()
            check_heaps(path.absolute(), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        yield Hdf5Node(file["/"], "", path, thorough)


class Hdf5Node(Node):
    """A group or a dataset of h5py's. For a link to another file, ``item`` is None."""

    def __init__(self, item: Any, name: str, path: Location, thorough: bool) -> None:
        self._h5py = require("h5py", "hdf5")
        self._item = item
        self._path = path
        self._thorough = thorough
        self.name = name
        self.is_group = isinstance(item, self._h5py.Group)
        self.expression = f"h5py.File(path)[{name!r}]"
        self.identity = name if item is None else item.id
        self.attributes = {} if item is None else _Attributes(item.attrs)

    def children(self) -> Iterator[Hdf5Node]:
        for name in self._item:
            link = self._item.get(name, getlink=True)
            if isinstance(link, self._h5py.HardLink):
                yield self._node(self._item[name], name)
            elif isinstance(link, self._h5py.ExternalLink):
                yield self._node(None, name)

    def child(self, name: str) -> Hdf5Node | None:
        """Follow soft links one step at a time, since HDF5 would follow external links too."""
        renamed = _RENAMED + name
        item, steps, links = self._item, [renamed if renamed in self._item else name], 0
        while steps:
            if (step := steps.pop()) in ("", "."):
                continue
            is_group = isinstance(item, self._h5py.Group)
            link = item.get(step, getlink=True) if is_group else None
            if link is None or links > _MOST_LINKS:
                return None
            if isinstance(link, self._h5py.HardLink):
                item = item[step]
            elif isinstance(link, self._h5py.SoftLink):
                item = item["/"] if link.path.startswith("/") else item
                steps += reversed(link.path.split("/"))
                links += 1
            else:
                raise _elsewhere(posixpath.join(self.name, name), "is a link to another file")
        return self._node(item, name)

    def _node(self, item: Any, name: str) -> Hdf5Node:
        return Hdf5Node(item, posixpath.join(self.name, name), self._path, self._thorough)

    def could_be_matrix(self) -> bool:
        item = self._item
        if not isinstance(item, self._h5py.Dataset):
            return item is None  # A link to another file counts, so it is refused and not missed.
        # Even asking a virtual dataset for its shape can open its sources.
        return bool(item.is_virtual or (item.dtype.kind in "biufc" and item.ndim >= 2))

    def is_netcdf(self) -> bool:
        """Whether netCDF wrote it. Only newer versions leave a mark, so other signs count too."""
        item, marks = self._item, {*self._item.attrs, *self._item.file.attrs}
        if marks & {"_NCProperties", "_nc3_strict", "_Netcdf4Coordinates", "_Netcdf4Dimid"}:
            return True
        if "DIMENSION_LIST" not in marks or self.is_group:
            return False
        if self._path.suffix.lower() in (".nc", ".nc4", ".cdf"):
            return True
        # netCDF tracks the order of attributes, and HDF5 by itself does not.
        return bool(item.id.get_create_plist().get_attr_creation_order())

    def dimension(self, place: int) -> tuple[str, Hdf5Node | None] | None:
        """An axis's name and coordinates, from the dimension scale in which netCDF keeps them."""
        attributes = self._item.attrs
        if "DIMENSION_LIST" not in attributes:
            return None
        lists = attributes.get_id("DIMENSION_LIST")
        inner = self._h5py.check_vlen_dtype(lists.dtype)
        is_sound = inner is not None and inner not in (str, bytes) and inner.kind == "O"
        if not is_sound or lists.shape != (self._item.ndim,):
            return None
        if not len(scales := attributes["DIMENSION_LIST"][place]):
            return None
        item = self._item.file[scales[0]]
        scale = Hdf5Node(item, (item.name or "").lstrip("/"), self._path, self._thorough)
        is_bare = as_text(scale.attributes.get("NAME")).startswith(_NO_COORDINATES)
        return posixpath.basename(scale.name), None if is_bare else scale

    def open(self, may_be_blank: bool = False) -> Stored:
        item = self._item
        if not isinstance(item, self._h5py.Dataset):
            raise ValueError(f"{self.name} is no array")
        if item.is_virtual:
            raise _elsewhere(self.name, "is a virtual dataset")
        if item.external:
            raise _elsewhere(self.name, "keeps its values in another file")
        check_type(item.dtype, self.name)
        shape = tuple(item.shape or ())
        disk_bytes = min(item.id.get_storage_size(), self._path.stat().st_size)
        chunks = item.chunks or (1,) * len(shape)
        if not item.chunks and len(shape) >= 2:
            chunks = (*chunks[1:], max(min(shape[-1], _LEAST_READ_BYTES // item.dtype.itemsize), 1))
        stored = Stored(item, shape, item.dtype, chunks, disk_bytes).check(self.name)
        if item.chunks:
            self._check_filters(stored)
        elif item.dtype.kind == "O":
            check_strings(stored, self.name, self._path)
        if self._thorough and not may_be_blank and item.size and not self._is_written(stored):
            warn(
                f"{str(self._path)!r}: some of {self.name!r} was never written, and is read "
                "as its fill value",
                "check that the program that writes it has finished",
            )
        return stored

    def _is_written(self, stored: Stored) -> bool:
        if not self._item.chunks:
            return stored.disk_bytes > 0
        grid = (-(-size // chunk) for size, chunk in zip(stored.shape, stored.chunks, strict=True))
        return bool(self._item.id.get_num_chunks() >= math.prod(grid))

    def _check_filters(self, stored: Stored) -> None:
        settings = self._item.id.get_create_plist()
        filters = [settings.get_filter(at)[0] for at in range(settings.get_nfilters())]
        if not all(map(self._h5py.h5z.filter_avail, filters)):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if absent := [code for code in filters if not self._h5py.h5z.filter_avail(code)]:
            raise InputError(
                f"{self.name!r} is compressed by HDF5 filter {absent[0]}, which h5py lacks",
                "run pip install hdf5plugin",
            )
        if len(set(filters)) < len(filters):
            raise ValueError(f"{self.name} is compressed twice over")
        if self._thorough and _DEFLATE in filters and stored.disk_bytes <= SMALL_BYTES:
            check_inflation(stored, self.name, self._path.stat().st_size)


class _Attributes(Mapping[str, Any]):
    """h5py's attributes, each checked for damage before it is read."""

    def __init__(self, attributes: Any) -> None:
        self._attributes = attributes

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        attribute = self._attributes.get_id(name)
        check_type(attribute.dtype, name)
        has_values = attribute.shape is not None and all(attribute.shape)
        if has_values and attribute.get_storage_size() > MAX_HEADER_BYTES:
            raise ValueError(f"{name} is too long for an attribute")
        return self._attributes[name]

    def __contains__(self, name: object) -> bool:
        return name in self._attributes

    def __iter__(self) -> Iterator[str]:
        yield from self._attributes

    def __len__(self) -> int:
        return len(self._attributes)


def _elsewhere(name: str, what: str) -> InputError:
    return InputError(
        f"{name!r} {what}, which is not followed", "give the path of the file that holds the values"
    )


def check_type(dtype: np.dtype[Any], name: str) -> None:
    """Refuse types of varying length other than text, since a damaged one can crash HDF5."""
    for field in dtype.names or ():
        check_type(dtype[field], name)
    if dtype.base.kind == "O" and not require("h5py", "hdf5").check_string_dtype(dtype.base):
        raise ValueError(f"{name} holds neither numbers nor text")


def check_strings(stored: Stored, name: str, path: Location) -> None:
    """Refuse strings that declare more bytes than the file has, which HDF5 would allocate."""
    count, start = math.prod(stored.shape), stored.values.id.get_offset()
    if start is not None and stored.disk_bytes == 16 * count <= SMALL_BYTES:
        with path.open("rb") as file:
            file.seek(start)
            lengths = np.frombuffer(file.read(16 * count), "<u4")[::4]
        if lengths.sum(dtype=np.int64) > path.stat().st_size:
            raise ValueError(f"the strings of {name} are longer than the file")


@functools.lru_cache(maxsize=1)  # Each piece of a file opens it again. The times key the cache.
def check_heaps(path: Path, size: int, *times: int) -> None:
    """Refuse a global heap with an object of size 0, on which HDF5 would loop for ever.

    Nothing lists the heaps, so they are sought near the two ends, where names and attributes lie.
    """
    with path.open("rb") as file:
        for first in (0, max(size - _SEARCHED_BYTES, _SEARCHED_BYTES)):
            start, stop = first, min(first + _SEARCHED_BYTES, size)
            while start < stop:
                file.seek(start)
                at = file.read(_WINDOW_BYTES + len(_HEAP)).find(_HEAP)
                start += _WINDOW_BYTES if at < 0 else at + _check_heap(file, start + at)


def _check_heap(file: Any, start: int) -> int:
    """Walk the objects of the heap at ``start``, and return its length."""
    file.seek(start)
    size = int.from_bytes((data := file.read(16))[8:], "little")
    data += file.read(size - 16) if 16 < size <= HELD_BYTES else b""
    end, place = len(data), 16
    while place + _HEAP_OBJECT.size <= end:
        number, length = _HEAP_OBJECT.unpack_from(data, place)
        step = _HEAP_OBJECT.size + round_up(length, 8) if number else length
        if not step or place + step > end:
            raise ValueError("a heap of its strings is broken")
        place += step
    return max(16, end)


class HeapChecker:
    """A remote file for h5py. Heaps are checked as HDF5 reads them, to save requests."""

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
            start, count = self.tell(), int(self._file.readinto(buffer))
            if self.is_on and bytes(memoryview(buffer)[:8]) == _HEAP:
                _check_heap(self, start)
                self.seek(start + count)
            return count
        finally:
            if was_collecting:
                gc.enable()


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
