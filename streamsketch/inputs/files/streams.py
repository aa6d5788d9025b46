"""Getting at the bytes: looking ahead in a pipe, undoing gzip, mapping a file."""

from __future__ import annotations

import contextlib
import gzip
import io
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

_GZIP = b"\x1f\x8b"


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


def unzipped(stream: BinaryIO) -> BinaryIO:
    head, stream = peek(stream)
    return cast(BinaryIO, gzip.GzipFile(fileobj=stream)) if head.startswith(_GZIP) else stream


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_GZIP)) == _GZIP


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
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
