"""A seekable file whose bytes are fetched in ranges, with a check that they are of one version."""

from __future__ import annotations

import bisect
import errno
import functools
import io
import os
import time
from collections.abc import Iterable
from typing import Any, Protocol

from streamsketch.io.failures import RemoteError

_FIRST_BYTES, _MOST_BYTES = 2**14, 2**24  # the first and the largest size of a read-ahead
_SMALL_BYTES = 2**16  # such ranges are cached, since headers and footers are read several times
_GAP_BYTES = 2**12  # ranges with no more between them are fetched as one
_CHECK_SECONDS = 1.0

Span = tuple[int, bytes]  # an offset, and the bytes from there on


class Source(Protocol):
    """What `Ranges` needs of a `Remote`."""

    def __hash__(self) -> int: ...
    def fetch(self, status: Any, ranges: tuple[tuple[int, int], ...]) -> list[Span]: ...
    def require_unchanged(self, before: Any) -> None: ...


class Ranges(io.RawIOBase):
    """A seekable file. With ``read_ahead``, requests grow for as long as reading is sequential."""

    def __init__(self, file: Source, status: Any, read_ahead: bool) -> None:
        self._file, self._status, self.read_ahead = file, status, read_ahead
        self._size: int = status.st_size
        self._position = 0
        self._last: Span = (0, b"")
        self._held: list[Span] = []
        self._checked, self._is_unchecked = time.monotonic(), False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        wanted, done = min(len(view), self._size - self._position), 0
        while done < wanted:
            start, data = self._span(wanted - done)
            part = memoryview(data)[self._position - start :][: wanted - done]
            view[done : done + len(part)] = part
            done, self._position = done + len(part), self._position + len(part)
        return done

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Fetch these (start, stop) at once, and hold them in place of those held before."""
        joined: list[tuple[int, int]] = []
        for start, stop in sorted(ranges):
            if joined and start <= joined[-1][1] + _GAP_BYTES:
                start, stop = joined[-1][0], max(stop, joined.pop()[1])
            if 0 <= start < min(stop, self._size):
                joined.append((start, min(stop, self._size)))
        self._held = []
        if joined and len(self._last[1]) < self._size:
            self._held = self._fetch(joined)

    def check(self) -> None:
        """Refuse a file that was replaced, since ranges of two versions would give wrong rows."""
        if self._is_unchecked:
            self._file.require_unchanged(self._status)
        self._checked, self._is_unchecked = time.monotonic(), False

    def __exit__(self, kind: Any, *more: Any) -> None:
        self.close()
        if kind is None or (issubclass(kind, Exception) and not issubclass(kind, RemoteError)):
            self.check()  # also after a parser's error, which a replaced file may have caused

    def _span(self, wanted: int) -> Span:
        """A span that holds the byte at the position."""
        at = self._position
        place = bisect.bisect(self._held, at, key=lambda span: span[0])
        for start, data in (*self._held[max(place - 1, 0) : place], self._last):
            if start <= at < start + len(data):
                return start, data
        if self.read_ahead:
            start, data = self._last
            goes_on = 0 <= at - start - len(data) <= _GAP_BYTES
            wanted = max(wanted, 4 * len(data) * goes_on, _FIRST_BYTES)
        self._last = (0, b"")
        self._last = self._fetch([(at, min(at + min(wanted, _MOST_BYTES), self._size))])[0]
        return self._last

    def _fetch(self, ranges: list[tuple[int, int]]) -> list[Span]:
        is_small = len(ranges) == 1 and ranges[0][1] - ranges[0][0] <= _SMALL_BYTES
        fetch = _fetch_cached if is_small else type(self._file).fetch
        self._is_unchecked |= ranges[0] != (0, min(_FIRST_BYTES, self._size))
        spans = fetch(self._file, self._status, tuple(ranges))
        if time.monotonic() > self._checked + _CHECK_SECONDS:
            self.check()
        return spans


class Buffered(io.BufferedReader):
    raw: Ranges

    def __exit__(self, *error: Any) -> None:
        self.raw.__exit__(*error)


# The cache compares statuses by identity, so it never serves bytes of an earlier look-up.
@functools.lru_cache(maxsize=8)
def _fetch_cached(file: Source, status: Any, ranges: tuple[tuple[int, int], ...]) -> list[Span]:
    return file.fetch(status, ranges)
