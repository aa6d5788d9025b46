"""zarr stores of versions 2 and 3. Metadata and codecs are vetted before zarr opens an array."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import io
import json
import lzma
import math
import posixpath
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import InputError, warn
from streamsketch.io.locations import Location, RemoteError, name_within, walk
from streamsketch.io.records import FilePart
from streamsketch.io.stored.base import SMALL_BYTES, Stored, require
from streamsketch.io.stored.tree import Node
from streamsketch.io.stored.zarr_changes import CHUNK_KEY, watch_array
from streamsketch.io.streams import read_range, unzipped

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_NUMERIC = re.compile(r"[<>|][biufc]\d+|bool|(u?int|b?float|complex)\d+")
_COMPRESSORS = {"blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"}
_CHECKSUMS = {"adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"}
_TEXT = {"vlen-utf8", "vlen-bytes"}
# These turn bytes into numbers, and do nothing else. Above all, "pickle" is not among them.
_PLAIN = {
    *("bytes", "transpose", "sharding_indexed", "shuffle"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "pcodec", "zfpy"),
}
_HARMLESS = _COMPRESSORS | _CHECKSUMS | _TEXT | _PLAIN
_ABSENT = 2**64 - 1  # In a shard's index, the offset of a chunk that was not written.
_ZSTD = b"(\xb5/\xfd"
_TEXT_BYTES = 2**10  # The most that a name is taken to need, on average over a chunk.


def is_zarr(path: Location) -> bool:
    return path.is_dir() and _metadata_file(path) is not None


def _metadata_file(folder: Location) -> Location | None:
    return next((file for name in ZARR_METADATA if (file := folder / name).is_file()), None)


class ZarrNode(Node):
    def __init__(
        self, store: Location, name: str, part: FilePart, parent: ZarrNode | None = None
    ) -> None:
        self._store = store
        self._part = part
        self._parent = parent
        self._folder = store / name
        self._children: dict[str, ZarrNode | None] = {}  # Each look-up may cost a request.
        self.name = name
        self.expression = f'zarr.open(path, mode="r", path={name!r})'
        if (file := _metadata_file(self._folder)) is None:
            raise FileNotFoundError(f"{name} has no metadata")
        self._file, self._metadata = file, _load(file)
        self._version = 3 if file.name == "zarr.json" else 2
        self.is_group = file.name == ".zgroup" or self._metadata.get("node_type") == "group"

    @functools.cached_property
    def identity(self) -> object:  # type: ignore[override]
        return self._folder.resolve()

    @functools.cached_property
    def attributes(self) -> Mapping[str, Any]:  # type: ignore[override]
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
                self._children[name] = ZarrNode(self._store, within, self._part, self)
        return self._children[name]

    def could_be_matrix(self) -> bool:
        kind = self._metadata.get("dtype", self._metadata.get("data_type"))
        return len(self._metadata["shape"]) >= 2 and bool(_NUMERIC.fullmatch(str(kind)))

    def fill_mark(self) -> Any:
        is_xarray = self._version == 2 and "_ARRAY_DIMENSIONS" in self.attributes
        return self._metadata.get("fill_value") if is_xarray else None

    def dimension(self, place: int) -> tuple[str, ZarrNode | None] | None:
        names = self._metadata.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        if not isinstance(names, list) or not isinstance(name := names[place], str):
            return None
        group = self._parent
        if group is None and is_zarr(outer := self._store.parent):  # The path led into a store.
            group = ZarrNode(outer, "", self._part)
        return name, group and group.child(name)

    def open(self, may_be_blank: bool = False) -> Stored:
        if self.is_group:
            raise ValueError(f"{self.name} is no array")
        name = self.name or self._store.name
        is_compressed = vet(self._metadata, name)
        zarr = require("zarr", "zarr")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(specification|Zarr V3)")  # Meant for writers.
            array = zarr.open_array(_store_of(self._folder), mode="r", zarr_format=self._version)
        # Unless it is thorough, chunks are listed only until they rule out a decompression bomb.
        enough = math.inf if self._part.thorough else max(array.nbytes // 2**6, SMALL_BYTES)
        files = dict(_chunk_files(self._folder, enough))
        shape, chunks = tuple(array.shape), tuple(array.chunks)
        if min((*chunks, 1)) < 1:
            raise ValueError(f"{name} has chunks of no size")
        stored = Stored(
            _ZarrSlices(array), shape, np.dtype(array.dtype), chunks, sum(files.values())
        )
        stored.check(name)
        if self._part.watch:
            watch_array(self._part.watch, self._file, self._metadata, array.shards or chunks)
        if not self._part.thorough:
            return stored
        if (is_compressed or stored.dtype.kind in "OT") and stored.disk_bytes <= SMALL_BYTES:
            older = [*(self._metadata.get("filters") or ()), self._metadata.get("compressor")]
            codecs = self._metadata.get("codecs", older)
            for file in files:
                _vet_chunk(file.read_bytes(), codecs, array.shards or chunks, array.dtype)
        # zarr writes no chunk that is all fill. That is usual in masks and in annotations.
        if may_be_blank or stored.dtype.kind == "b":
            return stored
        present = len(files)
        if array.shards:
            present = sum(chunks_in_shard(file, self._metadata, array) for file in files)
        expected = math.prod(-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True))
        if present < expected:
            warn(
                f"{str(self._store)!r}: {name!r} lacks {expected - present:,} of its "
                f"{expected:,} chunks, which are read as its fill value",
                "unless that is all they held, copy the store again",
            )
        return stored


class _ZarrSlices:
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
        """Unlike zarr's own store, it retries, and never takes a failure for an absent chunk."""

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
        if CHUNK_KEY.fullmatch(name_within(file, folder)):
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


def vet(metadata: Mapping[str, Any], name: str) -> bool:
    """Refuse an array whose codecs are not known to be harmless. True if it is compressed."""
    keys = ("filters", "compressor", "codecs", "storage_transformers")
    used = list(_names([metadata.get(key) for key in keys]))
    if others := [codec for codec in used if codec not in _HARMLESS]:
        raise InputError(
            f"{name!r} is encoded with {others[0]!r:.60}, and a codec that could unpickle or run "
            "something is not used",
            "write plain numbers and text, compressed with zstd or blosc",
        )
    compressors = [codec for codec in used if codec in _COMPRESSORS]
    if len(compressors) > 1:
        raise InputError(f"{name!r} is compressed twice over", "write it with one compressor")
    return bool(compressors)


def _names(codec: Any) -> Iterator[str]:
    if isinstance(codec, list):
        for each in codec:
            yield from _names(each)
    elif isinstance(codec, dict):
        given = [str(codec[key]) for key in ("id", "name") if key in codec]
        yield from (name.removeprefix("numcodecs.") for name in given)
        inner = dict(codec.get("configuration") or {})
        yield from _names([inner.get("codecs"), inner.get("index_codecs")])
    elif codec is not None:
        yield str(codec)


def _vet_chunk(chunk: bytes, codecs: list[Any], shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse a chunk that inflates beyond its shape, since the codecs set no such limit.

    The codecs are undone in reverse order, until none is left that can inflate.
    """
    count, codecs = math.prod(shape), list(filter(None, codecs))
    most = (_TEXT_BYTES if dtype.kind in "OT" else max(dtype.itemsize, 8)) * count + 2**20
    while (_COMPRESSORS | _TEXT) & set(_names(codecs)):
        name = next(_names(codec := codecs.pop()))
        settings = codec.get("configuration", codec) if isinstance(codec, dict) else {}
        if name == "sharding_indexed":
            place = _index_place(settings, shape, len(chunk))
            for start, size in np.frombuffer(chunk[place], "<u8").reshape(-1, 2).tolist():
                if start < len(chunk):
                    inner = chunk[start : start + size]
                    _vet_chunk(inner, settings["codecs"], settings["chunk_shape"], dtype)
            return
        if name in _TEXT:
            if int.from_bytes(chunk[:4], "little") > count:
                raise ValueError("a chunk declares more strings than it has room for")
            return
        if name in _COMPRESSORS and _inflated_size(chunk, name, most) > most:
            raise ValueError("a chunk inflates beyond its size")
        if not (_COMPRESSORS | _TEXT) & set(_names(codecs)):
            return
        try:
            config = {"id": name} if name in _COMPRESSORS else {**settings, "id": name}
            chunk = bytes(require("numcodecs", "zarr").get_codec(config).decode(chunk))
        except Exception:  # Damaged, in a way that zarr will report.
            return


def chunks_in_shard(shard: Location, metadata: Mapping[str, Any], array: Any) -> int:
    """How many chunks have been written into a shard, as its index tells."""
    settings = metadata["codecs"][0]["configuration"]
    place = _index_place(settings, array.shards, shard.stat().st_size)
    index = read_range(shard, place.start, place.stop)
    return int((np.frombuffer(index, "<u8")[::2] != _ABSENT).sum())


def _index_place(settings: Mapping[str, Any], shape: Sequence[int], size: int) -> slice:
    """Where in a shard the offsets and lengths of its chunks lie. A checksum may follow them."""
    length = 16 * (math.prod(shape) // math.prod(settings["chunk_shape"]))
    whole = length + 4 * (len(settings["index_codecs"]) - 1)
    if whole > size:
        raise ValueError("a shard is shorter than its index")
    start = 0 if settings.get("index_location") == "start" else size - whole
    return slice(start, start + length)


def _inflated_size(chunk: bytes, compressor: str, most: int) -> int:
    """The size, or anything above ``most``. Damage is left for the codec itself to report."""
    if compressor in ("blosc", "lz4"):
        return int.from_bytes(chunk[4:8] if compressor == "blosc" else chunk[:4], "little")
    if compressor == "zstd" and (declared := _zstd_size(chunk)) is not None:
        return declared
    size = 0
    with contextlib.suppress(OSError, EOFError, zlib.error, lzma.LZMAError):
        if compressor == "zlib":
            return len(zlib.decompressobj().decompress(chunk, most + 1))
        stream = unzipped(io.BytesIO(chunk))
        while size <= most and (block := stream.read(2**16)):
            size += len(block)
    return size


def _zstd_size(chunk: bytes) -> int | None:
    """The size that a chunk declares, if it is one frame that declares it."""
    if len(chunk) < 6 or not chunk.startswith(_ZSTD):
        return None
    flags = chunk[4]
    has_window, has_checksum = not flags & 32, flags >> 2 & 1
    start = 5 + has_window + (0, 1, 2, 4)[flags & 3]
    length = (not has_window, 2, 4, 8)[flags >> 6]
    place, is_last = start + length, 0
    while not is_last and place < len(chunk):
        block = int.from_bytes(chunk[place : place + 3], "little")
        is_last, is_one_byte = block & 1, block >> 1 & 3 == 1
        place += 3 + (1 if is_one_byte else block >> 3)
    if not length or place + 4 * has_checksum < len(chunk):
        return None
    return int.from_bytes(chunk[start : start + length], "little") + 256 * (length == 2)
