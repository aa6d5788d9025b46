"""Which zarr codecs may run, and whether a chunk inflates to more than its size."""

from __future__ import annotations

import contextlib
import io
import lzma
import math
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.files.stored.base import require
from streamsketch.inputs.files.streams import unzipped

_COMPRESSORS = {"blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"}
# These turn bytes into numbers or text, and do nothing else. "pickle" is what must not be here.
_PLAIN = {
    *("bytes", "transpose", "sharding_indexed", "shuffle", "vlen-utf8", "vlen-bytes"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "pcodec", "zfpy"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
}
_ZSTD = b"(\xb5/\xfd"
_TEXT_BYTES = 2**10  # The most that a name is taken to need, on average over a chunk.


def vet(metadata: Mapping[str, Any], name: str) -> str | None:
    """Refuse an array whose codecs are not known to be harmless. Returns its compressor."""
    keys = ("filters", "compressor", "codecs", "storage_transformers")
    used = list(_names([metadata.get(key) for key in keys]))
    if others := [codec for codec in used if codec not in _COMPRESSORS | _PLAIN]:
        raise InputError(
            f"{name!r} is encoded with {others[0]!r:.60}, and a codec that could unpickle or run "
            "something is not used; write plain numbers and text, compressed with zstd or blosc"
        )
    compressors = [codec for codec in used if codec in _COMPRESSORS]
    if len(compressors) > 1:
        raise InputError(f"{name!r} is compressed twice over; write it with one compressor")
    return compressors[0] if compressors else None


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


def check_chunks(content: bytes, compressor: str | None, array: Any) -> None:
    """The codecs allocate whatever a chunk declares, or grow for as long as it goes on."""
    is_text, count = array.dtype.kind in "OT", math.prod(array.chunks)
    most = (_TEXT_BYTES if is_text else max(array.dtype.itemsize, 8)) * count + 2**20
    for chunk in _shard_chunks(content, array) if array.shards else [content]:
        if compressor and _inflated_size(chunk, compressor, most) > most:
            raise ValueError("a chunk inflates beyond its size")
        if is_text and _count_strings(chunk, compressor) > count:
            raise ValueError("a chunk declares more strings than it has room for")


def _count_strings(chunk: bytes, compressor: str | None) -> int:
    if compressor:
        try:
            chunk = require("numcodecs", "zarr").get_codec({"id": compressor}).decode(chunk)
        except Exception:  # Under a checksum, or damaged in a way that zarr will report.
            return 0
    return int.from_bytes(bytes(chunk[:4]), "little")


def _shard_chunks(shard: bytes, array: Any) -> Iterator[bytes]:
    codec = array.metadata.codecs[0]
    count = math.prod(array.shards) // math.prod(array.chunks)
    size = 16 * count + 4 * (len(codec.index_codecs) - 1)  # Pairs of numbers, and a checksum.
    index = shard[:size] if "start" in str(codec.index_location) else shard[-size:]
    for start, length in np.frombuffer(index, "<u8", 2 * count).reshape(-1, 2).tolist():
        if start < len(shard):
            yield shard[start : start + length]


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
