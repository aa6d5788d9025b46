"""Which zarr codecs may run, and whether a chunk inflates to more than its size."""

from __future__ import annotations

import contextlib
import io
import lzma
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.files.stored.base import require
from streamsketch.inputs.files.stored.raw import read_range
from streamsketch.inputs.files.streams import unzipped
from streamsketch.storage.locations import Location

_COMPRESSORS = {"blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"}
_CHECKSUMS = {"adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"}
_TEXT = {"vlen-utf8", "vlen-bytes"}
# These turn bytes into numbers, and do nothing else. "pickle" is what must not be here.
_PLAIN = {
    *("bytes", "transpose", "sharding_indexed", "shuffle"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "pcodec", "zfpy"),
}
_ABSENT = 2**64 - 1  # In a shard's index, the offset of a chunk that was not written.
_ZSTD = b"(\xb5/\xfd"
_TEXT_BYTES = 2**10  # The most that a name is taken to need, on average over a chunk.


def vet(metadata: Mapping[str, Any], name: str) -> bool:
    """Refuse an array whose codecs are not known to be harmless. True if it is compressed."""
    keys = ("filters", "compressor", "codecs", "storage_transformers")
    used = list(_names([metadata.get(key) for key in keys]))
    if others := [
        codec for codec in used if codec not in _COMPRESSORS | _CHECKSUMS | _TEXT | _PLAIN
    ]:
        raise InputError(
            f"{name!r} is encoded with {others[0]!r:.60}, and a codec that could unpickle or run "
            "something is not used; write plain numbers and text, compressed with zstd or blosc"
        )
    compressors = [codec for codec in used if codec in _COMPRESSORS]
    if len(compressors) > 1:
        raise InputError(f"{name!r} is compressed twice over; write it with one compressor")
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


def check_chunks(content: bytes, metadata: Mapping[str, Any], array: Any) -> None:
    """Refuse a chunk that inflates beyond its shape, since the codecs set no such limit."""
    older = [*(metadata.get("filters") or ()), metadata.get("compressor")]
    _check(content, metadata.get("codecs", older), array.shards or array.chunks, array.dtype)


def _check(chunk: bytes, codecs: list[Any], shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Undo the codecs from the last on, as far as one is left that could inflate the chunk."""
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
                    _check(inner, settings["codecs"], settings["chunk_shape"], dtype)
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
