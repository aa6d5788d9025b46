"""HDF5, through h5py. Nothing that points outside the file is followed."""

from __future__ import annotations

import contextlib
import importlib
import math
import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamsketch.errors import InputError, warn
from streamsketch.inputs.files.stored import hdf5_damage
from streamsketch.inputs.files.stored.base import SMALL_BYTES, Stored, as_text, require
from streamsketch.storage.locations import Location

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MOST_LINKS = 16
_LEAST_READ_BYTES = 2**16  # What HDF5 reads of a contiguous array, however little is asked for.
_DEFLATE = 1
_RENAMED = "_nc4_non_coord_"  # What netCDF puts before a variable that is named like a dimension.
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"


def has_user_block(head: bytes) -> bool:
    """Whether HDF5 follows a header of the writer's own. A tar archive can look like that."""
    is_tar = head[257:262] == b"ustar"
    return any(head[start:].startswith(SIGNATURE) for start in (512, 1024, 2048)) and not is_tar


@dataclass(frozen=True)
class _File:
    """What all nodes of a file share. ``surveys`` is as in `Request`."""

    path: Location
    size: int
    surveys: bool


@contextlib.contextmanager
def open_root(path: Location, surveys: bool) -> Iterator[Hdf5Node]:
    h5py = require("h5py", "hdf5")
    with contextlib.ExitStack() as stack:
        source: Any = path
        if not isinstance(path, Path):
            source = hdf5_damage.HeapChecker(stack.enter_context(path.ranges()))
        try:
            file = stack.enter_context(h5py.File(source, "r"))
        except BlockingIOError:
            raise InputError("another program has it open for writing; let that finish") from None
        has_usual_sizes = file.id.get_create_plist().get_sizes()[1] == 8
        if not isinstance(path, Path):
            source.is_on = has_usual_sizes
        elif has_usual_sizes:
            hdf5_damage.check_heaps(path)
        yield Hdf5Node(file["/"], "", _File(path, path.stat().st_size, surveys))


class Hdf5Node:
    def __init__(self, item: Any, name: str, file: _File) -> None:
        self._h5py = require("h5py", "hdf5")
        self._item = item
        self._file = file
        self.name = name
        self.is_group = isinstance(item, self._h5py.Group)
        self.expression = f"h5py.File(path)[{name!r}]"

    @property
    def identity(self) -> object:
        return self._item.id

    @property
    def attributes(self) -> Mapping[str, Any]:
        return _Attributes(self._item.attrs)

    def children(self) -> Iterator[Hdf5Node]:
        for name in self._item:
            link = self._item.get(name, getlink=True)
            if isinstance(link, self._h5py.HardLink):
                yield self._node(self._item[name], name)
            elif isinstance(link, self._h5py.ExternalLink):
                yield _Link(None, posixpath.join(self.name, name), self._file)

    def child(self, name: str) -> Hdf5Node | None:
        """HDF5 would resolve a soft link through an external one, so each step is taken here."""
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
        return Hdf5Node(item, posixpath.join(self.name, name), self._file)

    def could_be_matrix(self) -> bool:
        item = self._item
        if not isinstance(item, self._h5py.Dataset):
            return False
        # Even asking a virtual dataset for its shape can open its sources.
        return bool(item.is_virtual or (item.dtype.kind in "biufc" and item.ndim >= 2))

    def fill_mark(self) -> None:
        return None

    def is_netcdf(self) -> bool:
        """Only newer versions of netCDF mark their files, so older ones need other signs."""
        item, marks = self._item, {*self._item.attrs, *self._item.file.attrs}
        if marks & {"_NCProperties", "_nc3_strict", "_Netcdf4Coordinates", "_Netcdf4Dimid"}:
            return True
        if "DIMENSION_LIST" not in marks or self.is_group:
            return False
        if self._file.path.suffix.lower() in (".nc", ".nc4", ".cdf"):
            return True
        # netCDF tracks the order of attributes, and HDF5 by itself does not.
        return bool(item.id.get_create_plist().get_attr_creation_order())

    def dimension(self, place: int) -> tuple[str, Hdf5Node | None] | None:
        """netCDF keeps each dimension as one of HDF5's dimension scales."""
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
        scale = Hdf5Node(item, (item.name or "").lstrip("/"), self._file)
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
        hdf5_damage.check_type(item.dtype, self.name)
        shape = tuple(item.shape or ())
        disk_bytes = min(item.id.get_storage_size(), self._file.size)
        chunks = item.chunks or (1,) * len(shape)
        if not item.chunks and len(shape) >= 2:
            chunks = (*chunks[1:], max(min(shape[-1], _LEAST_READ_BYTES // item.dtype.itemsize), 1))
        stored = Stored(item, shape, item.dtype, chunks, disk_bytes).check(self.name)
        if item.chunks:
            self._check_filters(stored)
        elif item.dtype.kind == "O":
            hdf5_damage.check_strings(stored, self.name, self._file.path)
        if self._file.surveys and not may_be_blank and item.size and not self._is_written(stored):
            warn(
                f"{str(self._file.path)!r}: some of {self.name!r} was never written, and is read "
                "as its fill value; check that the program that writes it has finished"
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
                f"{self.name!r} is compressed by HDF5 filter {absent[0]}, which h5py lacks; "
                "run pip install hdf5plugin"
            )
        if len(set(filters)) < len(filters):
            raise ValueError(f"{self.name} is compressed twice over")
        if self._file.surveys and _DEFLATE in filters and stored.disk_bytes <= SMALL_BYTES:
            hdf5_damage.check_inflation(stored, self.name, self._file.size)


class _Attributes(Mapping[str, Any]):
    def __init__(self, attributes: Any) -> None:
        self._attributes = attributes

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        hdf5_damage.check_attribute(self._attributes.get_id(name), name)
        return self._attributes[name]

    def __contains__(self, name: object) -> bool:
        return name in self._attributes

    def __iter__(self) -> Iterator[str]:
        yield from self._attributes

    def __len__(self) -> int:
        return len(self._attributes)


class _Link(Hdf5Node):
    """An external link in a listing. It may well be the matrix, so it is not passed over."""

    @property
    def identity(self) -> object:
        return self.name

    @property
    def attributes(self) -> Mapping[str, Any]:
        return {}

    def could_be_matrix(self) -> bool:
        return True


def _elsewhere(name: str, what: str) -> InputError:
    return InputError(
        f"{name!r} {what}, which is not followed; give the path of the file that holds the values"
    )
