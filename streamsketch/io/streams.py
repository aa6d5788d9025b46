"""Getting at the bytes: looking ahead in a pipe, and undoing compression."""

from __future__ import annotations

import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any, BinaryIO, cast

import pyarrow as pa

from streamsketch.errors import InputError, listed
from streamsketch.io.locations import Location, arrow_file

HEAD_BYTES = 2**12  # How much of a file is looked at to recognize its format.
_COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")

_CODEC = re.compile(
    rb"(?P<gzip>\x1f\x8b\x08)|(?P<bz2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))|(?P<xz>\xfd7zXZ\0)"
    rb"|(?P<zstd>\(\xb5/\xfd|P\*M\x18)|(?P<lz4>\x04\"M\x18)"
)
_XZ_MEMORY = 2**28  # The highest preset needs a quarter of this.


class Readable(io.RawIOBase):
    def readable(self) -> bool:
        return True


class _Replay(Readable):
    """The bytes already taken from a stream, then the rest. Closing it leaves the stream open."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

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


class _Xz(Readable):
    """Reads xz. Unlike `lzma.open`, it limits its memory, and raises at a damaged stream."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY)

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


def is_compressed(path: Location) -> bool:
    with path.open("rb") as file:
        return bool(_CODEC.match(file.read(16))) or _is_zip(path)


def _is_zip(path: Location) -> bool:
    """Whether it is named .zip and is one. Workbooks, .npz files and sketches do not count."""
    if path.suffix.lower() != ".zip":
        return False
    with path.open("rb") as file:
        return file.read(2) == b"PK"


def suffix_of(path: Location) -> str:
    """The format's suffix, as .csv in a.csv.gz. For a zip archive, that of the file inside it."""
    if _is_zip(path):
        with open_zip(path) as archive:
            return _suffix(_only_member(archive).filename) or _suffix(path.name)
    return _suffix(path.name)


def _suffix(name: str) -> str:
    path = PurePosixPath(name.lower())
    return PurePosixPath(path.stem).suffix if path.suffix in _COMPRESSED_SUFFIXES else path.suffix


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    entries = [
        entry
        for entry in archive.infolist()
        if not re.search(r"^__MACOSX/|(^|/)\.[^/]*$|/$", entry.filename)
    ]
    if len(entries) != 1:
        names = listed(entry.filename for entry in entries) or "nothing"
        raise InputError(f"the archive holds {names}, and not one file", "unpack it first")
    return entries[0]


@contextlib.contextmanager
def open_zip(path: Location) -> Iterator[zipfile.ZipFile]:
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        yield archive


def open_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    if entry.flag_bits & 1:
        raise InputError("the archive is encrypted", "unpack it first")
    # Python inflates by the other methods without any bound on memory.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(
            "the archive is compressed by a method other than deflate", "unpack it first"
        )
    return archive.open(entry)


@contextlib.contextmanager
def open_bytes(path: Location) -> Iterator[BinaryIO]:
    if _is_zip(path):
        with open_zip(path) as archive, open_member(archive, _only_member(archive)) as entry:
            yield unzipped(cast(BinaryIO, entry))
    else:
        with path.open("rb") as file:
            yield unzipped(file)


def whole_lines(file: IO[str], size: int, longest: int, *remedies: str) -> str:
    """At least ``size`` characters, up to the end of a line. Empty at the end of the file."""
    text, rest = file.read(size), file.readline(longest)
    if len(rest) == longest:
        cause = f"a line is longer than the limit of {longest:,} characters"
        raise InputError(cause, *remedies, "save data this wide as .npy or .npz")
    return text + rest


class OpenFile(Readable):
    """The rest of a file that the user has opened, as bytes. Text is given as UTF-8."""

    def __init__(self, file: Any) -> None:
        self.file, self._held, self._begun = file, memoryview(b""), False

    def __str__(self) -> str:
        name = getattr(self.file, "name", None)
        is_plain = isinstance(name, str) and name and "://" not in name  # a URL may hold a secret
        return str(name) if is_plain else f"<{type(self.file).__name__}>"

    def readinto(self, buffer: Any) -> int:
        if not self._held:
            if getattr(self.file, "closed", False):
                raise InputError(
                    "it has been closed", "read it inside the with block", "give its path"
                )
            data = getattr(self.file, "read1", self.file.read)(len(buffer))
            if not (data or self._begun):
                raise InputError("nothing is left to read", "if it has been used up, open it again")
            self._begun = True
            self._held = memoryview(data.encode() if isinstance(data, str) else data)
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size


def read_range(path: Location, start: int, stop: int) -> bytes:
    """Just these bytes of a file, with nothing read ahead."""
    with arrow_file(path) as file:
        file.seek(start)
        return bytes(file.read(stop - start))
