"""Getting at the bytes: looking ahead in a pipe, undoing compression, mapping a file."""

from __future__ import annotations

import contextlib
import gzip
import io
import lzma
import mmap
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

import pyarrow as pa

from streamsketch.errors import InputError, listed

COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
ZIP = b"PK\3\4"

_CODEC = re.compile(
    rb"(?P<gzip>\x1f\x8b\x08)|(?P<bz2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))|(?P<xz>\xfd7zXZ\0)"
    rb"|(?P<zstd>\(\xb5/\xfd|P\*M\x18)|(?P<lz4>\x04\"M\x18)"
)
_XZ_MEMORY = 2**28  # The highest preset needs a quarter of this.


class _Replay(io.RawIOBase):
    """The bytes already taken from a stream, then the rest. Closing it leaves the stream open."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(min(len(buffer), 2**20))
        buffer[: len(data)] = data
        return len(data)


def peek(stream: BinaryIO, size: int = 16) -> tuple[bytes, BinaryIO]:
    """The first bytes of a stream, and a stream that still begins with them."""
    head = b""
    while len(head) < size and (more := stream.read(size - len(head))):
        head += more
    return head, io.BufferedReader(_Replay(head, stream))


class _Xz(io.RawIOBase):
    """`lzma.open` takes whatever memory a file asks for, and stops quietly at a damaged stream."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data and len(buffer):
            packed = b""
            if self._decoder.eof:  # Zeros may follow, and then another stream.
                packed = self._decoder.unused_data
                while not (packed := packed.lstrip(b"\0")):
                    if not (packed := self._stream.read(2**16)):
                        return 0
                self._decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY)
            elif self._decoder.needs_input and not (packed := self._stream.read(2**16)):
                raise EOFError("the compressed data ends early")
            data = self._decoder.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)


def unzipped(stream: BinaryIO) -> BinaryIO:
    """The stream, decompressed if its first bytes say that it is compressed."""
    head, stream = peek(stream)
    if not (codec := _CODEC.match(head)):
        return stream
    if codec.lastgroup == "gzip":
        return cast(BinaryIO, gzip.GzipFile(fileobj=stream))
    if codec.lastgroup == "xz":
        return io.BufferedReader(_Xz(stream))
    return io.BufferedReader(_Replay(b"", pa.CompressedInputStream(stream, codec.lastgroup)))


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_CODEC.match(file.read(16))) or _is_zip(path)


def _is_zip(path: Path) -> bool:
    """Workbooks, .npz files and sketches are zip archives too, so the suffix must say so."""
    if path.suffix.lower() != ".zip":
        return False
    with path.open("rb") as file:
        return file.read(2) == ZIP[:2]


def inner_name(path: Path) -> str | None:
    """The name of the one file in a zip archive."""
    if not _is_zip(path):
        return None
    with zipfile.ZipFile(path) as archive:
        return _only_member(archive).filename


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    entries = [
        entry
        for entry in archive.infolist()
        if not re.search(r"^__MACOSX/|(^|/)\.[^/]*$|/$", entry.filename)
    ]
    if len(entries) != 1:
        names = listed(entry.filename for entry in entries) or "nothing"
        raise InputError(f"the archive holds {names}, and not one file; unpack it first")
    return entries[0]


def open_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    if entry.flag_bits & 1:
        raise InputError("the archive is encrypted; unpack it first")
    # Python inflates by the other methods without any bound on memory.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(
            "the archive is compressed by a method other than deflate; unpack it first"
        )
    return archive.open(entry)


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    if _is_zip(path):
        with zipfile.ZipFile(path) as archive, open_member(archive, _only_member(archive)) as entry:
            yield unzipped(cast(BinaryIO, entry))
    else:
        with path.open("rb") as file:
            yield unzipped(file)


def map_file(path: Path) -> mmap.mmap:
    """A read-only map, which lives as long as any view of it does."""
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def release_pages(mapping: mmap.mmap) -> None:
    """Keep the pages read so far from adding up in this process. Views of them stay valid."""
    if hasattr(mmap, "MADV_DONTNEED"):
        with contextlib.suppress(OSError):
            mapping.madvise(mmap.MADV_DONTNEED)
