"""A remote file, read by byte ranges. A range that fails is asked for again, so none is lost."""

from __future__ import annotations

import bisect
import errno
import functools
import io
import os
import re
import time
from collections.abc import Callable, Iterable
from typing import Any, Protocol

PAUSES = (0.2, 0.8, 2.0)  # seconds before each further try

_FIRST_BYTES, _MOST_BYTES = 2**14, 2**24  # reading ahead grows from the one to the other
_SMALL_BYTES = 2**16  # such ranges are cached, since headers and footers are read several times
_GAP_BYTES = 2**12  # ranges with no more between them are fetched as one
_CHECK_SECONDS = 1.0

_Span = tuple[int, bytes]  # an offset, and the bytes from there on


class RemoteError(Exception):
    """A lasting failure to reach a file. Its text never quotes the client, which may hold secrets.

    It is neither an `OSError` nor a `ValueError`, so that no parser takes it for damage.
    """

    def __init__(self, url: str, cause: str, denied: bool = False) -> None:
        super().__init__(url, cause, denied)
        self.url, self.cause, self.denied = url, cause, denied

    def __str__(self) -> str:
        return f"{self.url!r}: {self.cause}"


def retried(url: str, request: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The answer to a request. If there is no such file, this raises `FileNotFoundError`."""
    for pause in (*PAUSES, None):
        try:
            return request(*args, **options)
        except (MemoryError, RemoteError):
            raise
        except Exception as error:
            kind, what = _described(error, url)
        if issubclass(kind, FileNotFoundError) or what == "HTTP 404":
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), url)
        if issubclass(kind, PermissionError) or re.search("HTTP 40[13]|Credential|Token", what):
            raise RemoteError(url, f"access is denied ({what}); check the credentials", denied=True)
        if pause is not None:
            time.sleep(pause)
    tries = len(PAUSES) + 1
    raise RemoteError(url, f"the request failed {tries} times ({what}); check the connection")


def _described(error: BaseException, url: str) -> tuple[type, str]:
    """The type of a failure, and a name for it that cannot hold a secret."""
    if isinstance(error, FileNotFoundError) and url.startswith("http"):
        error = error.__cause__ or error  # the web client calls every failed look-up an absence
    if isinstance(status := getattr(error, "status", None), int):
        return type(error), f"HTTP {status}"
    answer = getattr(error.__cause__, "response", None)  # of S3
    code = answer.get("Error", {}).get("Code") if isinstance(answer, dict) else None
    return type(error), code if str(code).isalpha() and code else type(error).__name__


class _File(Protocol):
    fs: Any
    url: str

    @property
    def key(self) -> str: ...

    def look_up(self) -> Any: ...

    def __hash__(self) -> int: ...


class Ranges(io.RawIOBase):
    """A seekable file. With ``read_ahead``, requests grow for as long as reading is sequential."""

    def __init__(self, file: _File, status: Any, read_ahead: bool) -> None:
        self._file, self._status, self.read_ahead = file, status, read_ahead
        self._size: int = status.st_size
        self._position = 0
        self._last: _Span = (0, b"")
        self._held: list[_Span] = []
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
            _require_unchanged(self._file, self._status)
        self._checked, self._is_unchecked = time.monotonic(), False

    def __exit__(self, kind: Any, *more: Any) -> None:
        self.close()
        if kind is None or (issubclass(kind, Exception) and kind is not RemoteError):
            self.check()  # also after a parser's error, which may only be the sign of that

    def _span(self, wanted: int) -> _Span:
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

    def _fetch(self, ranges: list[tuple[int, int]]) -> list[_Span]:
        is_small = len(ranges) == 1 and ranges[0][1] - ranges[0][0] <= _SMALL_BYTES
        fetch = _fetch_cached if is_small else _fetch
        self._is_unchecked |= ranges[0] != (0, min(_FIRST_BYTES, self._size))
        spans = fetch(self._file, self._status, tuple(ranges))
        if time.monotonic() > self._checked + _CHECK_SECONDS:
            self.check()
        return spans


class Buffered(io.BufferedReader):
    raw: Ranges

    def __exit__(self, *error: Any) -> None:
        self.raw.__exit__(*error)


def _fetch(file: _File, status: Any, ranges: tuple[tuple[int, int], ...]) -> list[_Span]:
    starts, stops = map(list, zip(*ranges, strict=True))

    options = {}
    if file.url.startswith("http"):  # or else a server may give ranges of a compressed copy
        options["headers"] = file.fs.kwargs.get("headers", {}) | {"Accept-Encoding": "identity"}

    def request() -> list[_Span]:
        parts = file.fs.cat_ranges([file.key] * len(ranges), starts, stops, **options)
        for part, (start, stop) in zip(parts, ranges, strict=True):
            if isinstance(part, Exception):
                raise part
            if len(part) == status.st_size:  # a server may ignore the range, and send it all
                return [(0, part)]
            if len(part) != stop - start:
                _require_unchanged(file, status)
                raise EOFError
        return list(zip(starts, parts, strict=True))

    try:
        spans: list[_Span] = retried(file.url, request)
    except FileNotFoundError:
        raise RemoteError(file.url, "it is gone, or this process cannot see it") from None
    if len(spans[0][1]) == status.st_size:  # checked now, as the cache may serve it from now on
        _require_unchanged(file, status)
    return spans


# A status is equal only to itself, so nothing is served from an earlier look at the file.
_fetch_cached = functools.lru_cache(maxsize=8)(_fetch)


def _require_unchanged(file: _File, before: Any) -> None:
    now = file.look_up()
    if now is None or (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise RemoteError(file.url, "it changed while it was read; start again once it is written")
