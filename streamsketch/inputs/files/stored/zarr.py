"""zarr stores of versions 2 and 3. The metadata is vetted here before zarr is given an array."""

from __future__ import annotations

import asyncio
import functools
import json
import math
import posixpath
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import warn
from streamsketch.inputs.files.stored import codecs
from streamsketch.inputs.files.stored.base import SMALL_BYTES, Stored, name_within, require
from streamsketch.inputs.files.stored.raw import read_range
from streamsketch.storage.locations import Location, RemoteError, walk

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_CHUNK_KEY = re.compile(r"c|(c[./])?\d+([./]\d+)*")
_NUMERIC = re.compile(r"[<>|][biufc]\d+|bool|(u?int|b?float|complex)\d+")


def is_zarr(path: Location) -> bool:
    return path.is_dir() and _metadata_file(path) is not None


def _metadata_file(folder: Location) -> Location | None:
    return next((file for name in ZARR_METADATA if (file := folder / name).is_file()), None)


class ZarrNode:
    def __init__(
        self, store: Location, name: str, surveys: bool, parent: ZarrNode | None = None
    ) -> None:
        self._store = store
        self._surveys = surveys
        self._parent = parent
        self._folder = store / name
        self._children: dict[str, ZarrNode | None] = {}  # Each look-up may cost a request.
        self.name = name
        self.expression = f'zarr.open(path, mode="r", path={name!r})'
        if (file := _metadata_file(self._folder)) is None:
            raise FileNotFoundError(f"{name} has no metadata")
        self._metadata = _load(file)
        self._version = 3 if file.name == "zarr.json" else 2
        self.is_group = file.name == ".zgroup" or self._metadata.get("node_type") == "group"

    @property
    def identity(self) -> object:
        return self._folder.resolve()

    @functools.cached_property
    def attributes(self) -> Mapping[str, Any]:
        if self._version == 3:
            return dict(self._metadata.get("attributes") or {})
        file = self._folder / ".zattrs"
        return _load(file) if file.is_file() else {}

    def children(self) -> Iterator[ZarrNode]:
        folders = (child.name for child in self._folder.iterdir() if child.is_dir())
        return filter(None, map(self.child, sorted(folders)))

    def child(self, name: str) -> ZarrNode | None:
        if name not in self._children:
            self._children[name] = None
            if name not in (".", "..") and Path(name).name == name and is_zarr(self._folder / name):
                within = posixpath.join(self.name, name)
                self._children[name] = ZarrNode(self._store, within, self._surveys, self)
        return self._children[name]

    def could_be_matrix(self) -> bool:
        kind = self._metadata.get("dtype", self._metadata.get("data_type"))
        return len(self._metadata["shape"]) >= 2 and bool(_NUMERIC.fullmatch(str(kind)))

    def fill_mark(self) -> Any:
        is_xarray = self._version == 2 and "_ARRAY_DIMENSIONS" in self.attributes
        return self._metadata.get("fill_value") if is_xarray else None

    def is_netcdf(self) -> bool:
        return False

    def dimension(self, place: int) -> tuple[str, ZarrNode | None] | None:
        names = self._metadata.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        if not isinstance(names, list) or not isinstance(name := names[place], str):
            return None
        group = self._parent
        if group is None and is_zarr(outer := self._store.parent):  # The path led into a store.
            group = ZarrNode(outer, "", self._surveys)
        return name, group and group.child(name)

    def open(self, may_be_blank: bool = False) -> Stored:
        if self.is_group:
            raise ValueError(f"{self.name} is no array")
        name = self.name or self._store.name
        is_compressed = codecs.vet(self._metadata, name)
        zarr = require("zarr", "zarr")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(specification|Zarr V3)")  # Meant for writers.
            array = zarr.open_array(_store_of(self._folder), mode="r", zarr_format=self._version)
        # Without a survey, chunks are listed only until they rule out a decompression bomb.
        enough = math.inf if self._surveys else max(array.nbytes // 2**6, SMALL_BYTES)
        files = dict(_chunk_files(self._folder, enough))
        shape, chunks = tuple(array.shape), tuple(array.chunks)
        if min((*chunks, 1)) < 1:
            raise ValueError(f"{name} has chunks of no size")
        stored = Stored(_Values(array), shape, np.dtype(array.dtype), chunks, sum(files.values()))
        stored.check(name)
        if not self._surveys:
            return stored
        if (is_compressed or stored.dtype.kind in "OT") and stored.disk_bytes <= SMALL_BYTES:
            for file in files:
                codecs.check_chunks(file.read_bytes(), self._metadata, array)
        # zarr writes no chunk that is all fill. That is usual in masks and in annotations.
        if may_be_blank or stored.dtype.kind == "b":
            return stored
        present = len(files)
        if array.shards:
            present = sum(codecs.chunks_in_shard(file, self._metadata, array) for file in files)
        expected = math.prod(-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True))
        if present < expected:
            warn(
                f"{str(self._store)!r}: {name!r} lacks {expected - present:,} of its "
                f"{expected:,} chunks, which are read as its fill value; unless that is all they "
                "held, copy the store again"
            )
        return stored


class _Values:
    """Slices of an array. A failure in a codec may be of any type, and means damage."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __getitem__(self, key: Any) -> Any:
        try:
            return self._array[key]
        except (MemoryError, OSError, RemoteError):
            raise
        except Exception as error:
            raise ValueError(f"a chunk cannot be decoded: {error}") from error


def _store_of(folder: Location) -> Any:
    storage = require("zarr", "zarr").storage
    if isinstance(folder, Path):
        return storage.LocalStore(folder, read_only=True)

    class RemoteStore(storage.MemoryStore):  # type: ignore[misc, name-defined]
        """Unlike zarr's own, it retries, and takes no failure to fetch for an absent chunk."""

        async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
            content = await asyncio.to_thread(_fetch, folder / key, byte_range)
            return None if content is None else prototype.buffer.from_bytes(content)

    return RemoteStore(read_only=True)


def _fetch(file: Location, part: Any) -> bytes | None:
    """zarr asks for a whole file, for a range, for what follows an offset, or for a suffix."""
    try:
        if part is None:
            return file.read_bytes()
        size = file.stat().st_size
    except FileNotFoundError:
        return None
    if hasattr(part, "suffix"):
        return read_range(file, max(size - part.suffix, 0), size)
    start, stop = (part.offset, size) if hasattr(part, "offset") else (part.start, part.end)
    return read_range(file, start, stop)


def _chunk_files(folder: Location, enough: float) -> Iterator[tuple[Location, int]]:
    for file in walk(folder):
        if _CHUNK_KEY.fullmatch(name_within(file, folder)):
            if not file.is_file():
                raise ValueError(f"the chunk {file.name} is no ordinary file")
            yield file, (size := file.stat().st_size)
            if (enough := enough - size) < 0:
                return


def _load(file: Location) -> dict[str, Any]:
    if file.stat().st_size > 4 * MAX_HEADER_BYTES:
        raise ValueError(f"its {file.name} is too long to be metadata")
    content = json.loads(file.read_bytes())
    if not isinstance(content, dict):
        raise ValueError(f"its {file.name} is no JSON object")
    return content
