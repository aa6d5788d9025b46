"""Files and folders on an fsspec file system.

`Remote` has the methods of `pathlib.Path` that read. Opening one gives `Ranges`, which fetches byte
ranges. A request that fails is tried again.
"""

from __future__ import annotations

import bisect
import contextlib
import dataclasses
import datetime
import errno
import functools
import hashlib
import io
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Literal

from streamsketch.errors import Explained

# Matches "user:password@", but not "host:port/", and in an http URL also "token@".
_USER = re.compile(r"(?<=://)[^/@]*:(?!\d*/)[^?]*@|(?:(?<=http://)|(?<=https://))[^/]*@")
_QUERY = re.compile(r"^(https?://[^?]*)(\?.*)|^(.*?)(\?[^/?=]+=.*)", re.DOTALL)
# What file systems call the mark that changes with a file's content, the most exact first.
_MARKS = ("etag", "generation", "md5hash", "sha", "blob_id", "content-md5", "digest")
_TIMES = ("mtime", "lastmodified", "last_modified", "last-modified", "updated", "created")
# In these stores an object appears only once its upload is complete.
_OBJECT_STORES = {"s3", "gs", "gcs", "az", "abfs", "oss", "oci", "hf", "http", "https"}
PAUSES = (0.2, 0.8, 2.0)  # seconds before each further try

_FIRST_BYTES, _MOST_BYTES = 2**14, 2**24  # the first and the largest size of a read-ahead
_SMALL_BYTES = 2**16  # such ranges are cached, since headers and footers are read several times
_GAP_BYTES = 2**12  # ranges with no more between them are fetched as one
_CHECK_SECONDS = 1.0

_Span = tuple[int, bytes]  # an offset, and the bytes from there on


def without_credentials(url: str) -> str:
    """The URL without its password and its query, which may hold a signature.

    >>> without_credentials("https://me:secret@host:8080/a.csv?signature=secret")
    'https://host:8080/a.csv'
    """
    return _USER.sub("", _split_query(url)[0])


@dataclass(frozen=True, eq=False)
class Status:
    """Like `os.stat_result`. In place of both times it has a hash of the version mark, or 0."""

    is_folder: bool
    st_size: int
    st_mtime_ns: int

    @property
    def st_ctime_ns(self) -> int:
        return self.st_mtime_ns

    @classmethod
    def of(cls, info: Mapping[str, Any]) -> Status:
        known = {str(name).lower(): value for name, value in info.items() if value}
        mark = next((known[name] for name in (*_MARKS, *_TIMES) if name in known), "")
        # A listing and a look-up may spell one mark in two ways.
        text = str(mark.timestamp() if isinstance(mark, datetime.datetime) else mark).strip('"')
        version = int.from_bytes(hashlib.sha256(text.encode()).digest()[:6]) if text else 0
        size = info.get("size")
        return cls(info["type"] == "directory", -1 if size is None else int(size), version)


@dataclass(eq=False, repr=False)
class Remote:
    """A file or folder. ``url``, for messages, has no credentials, but ``key``, for ``fs``, may.

    Its status is looked up once and then kept, also in a pickle, so all that is read through one
    such object comes from one version of the file. ``array`` is the name after ``::``.
    """

    fs: Any
    _key: str
    url: str
    _query: str = ""
    array: str | None = None
    _status: Status | Literal["unknown", "absent"] = "unknown"
    # Siblings share these, so that one listing answers all questions about a folder's files.
    _parent: Remote | None = None
    _children: dict[str, Remote] = dataclasses.field(default_factory=dict)
    _is_listed: bool = False

    @classmethod
    def parsed(cls, fs: Any, key: str, url: str) -> Remote:
        key, _, array = key.partition("::")
        key, query = _split_query(key)
        url = without_credentials(url.partition("::")[0])
        return cls(fs, key.rstrip("/"), url.rstrip("/"), query, array or None)

    def with_array(self, name: str | None) -> Remote:
        return dataclasses.replace(self, array=name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self.fs, self._key, self.url, self._query, self.array, self._status)

    # Names

    @property
    def key(self) -> str:
        return self._key + self._query

    @property
    def protocols(self) -> set[str]:
        return {self.fs.protocol} if isinstance(self.fs.protocol, str) else set(self.fs.protocol)

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(filter(None, self.url.split("/")))

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> Remote:
        if "/" not in self._key.rpartition("://")[2]:
            return self
        if self._parent is None:
            key, url = self._key.rpartition("/")[0], self.url.rpartition("/")[0]
            self._parent = Remote(self.fs, key, url, self._query)
        return self._parent

    @property
    def parents(self) -> tuple[Remote, ...]:
        return () if (parent := self.parent) is self else (parent, *parent.parents)

    def __truediv__(self, name: str | PurePosixPath) -> Remote:
        found = self
        for part in PurePosixPath(name).parts:
            key, url = f"{found._key}/{part}", f"{found.url}/{part}"
            found = found._children.get(part) or Remote(
                self.fs, key, url, self._query, _parent=found
            )
        return found

    def absolute(self) -> Remote:
        return self

    resolve = expanduser = absolute

    def __str__(self) -> str:
        return self.url if self.array is None else f"{self.url}::{self.array}"

    def __repr__(self) -> str:
        return f"<Remote {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remote) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __lt__(self, other: Remote) -> bool:
        return self.parts < other.parts

    def _identity(self) -> tuple[Any, ...]:
        return type(self.fs), self.fs.storage_options.get("host"), self.key, self.array

    # Looking

    def stat(self) -> Status:
        if self._status == "unknown":
            self._status = self._first_look() or "absent"
        if isinstance(self._status, Status):
            return self._status
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.url)

    def _first_look(self) -> Status | None:
        if (folder := self._parent) is not None:
            if isinstance(folder._status, Status) and folder._status.is_folder:
                folder.iterdir()
            if folder._is_listed and self.name not in folder._children:
                return None
            known = folder._children.setdefault(self.name, self)._status
            if known != "unknown":
                return known if isinstance(known, Status) else None
        return self.look_up()

    def look_up(self) -> Status | None:
        """The status as it is now, or None if there is no such file."""
        self.fs.invalidate_cache(self.key)  # fsspec keeps listings for the life of the process
        with contextlib.suppress(FileNotFoundError):
            return Status.of(retried(self.url, self.fs.info, self.key))
        return None

    def exists(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return bool(self.stat())
        return False

    def is_file(self) -> bool:
        return self.exists() and not self.stat().is_folder

    def is_dir(self) -> bool:
        """False if access is denied, as it often is for the folders around a user's data."""
        if self._query or "http" in self.protocols:
            return False
        with contextlib.suppress(DeniedError):
            return self.exists() and self.stat().is_folder
        return False

    def lacks_bucket(self) -> bool:
        """Whether it is in an object store, and certain that its bucket does not exist."""
        is_in_bucket = self.protocols & _OBJECT_STORES - {"http", "https", "hf"}
        with contextlib.suppress(RemoteError):  # a user may be allowed to write but not to list
            return bool(is_in_bucket) and not (self, *self.parents)[-1].exists()
        return False

    def iterdir(self) -> Iterator[Remote]:
        if not self._is_listed:
            self.fs.invalidate_cache(self.key)
            found = self._below(retried(self.url, self.fs.ls, self.key, detail=True))
            self._children, self._is_listed = {child.name: child for child in found}, True
        return iter(self._children.values())

    def glob(self, pattern: str) -> Iterator[Remote]:
        self.fs.invalidate_cache()
        found = retried(self.url, self.fs.glob, f"{self._key}/{pattern}", detail=True)
        return self._below(found.values())

    def matches(self) -> Iterator[Remote]:
        """What this location names when it is read as a glob."""
        plain = (each for each in self.parents if not re.search(r"[*?\[]", each.url))
        folder = next(plain, self)
        pattern = PurePosixPath("/", self._key).relative_to(PurePosixPath("/", folder._key))
        return folder.glob(pattern.as_posix())

    def _below(self, entries: Any) -> Iterator[Remote]:
        for info in entries:
            within = info["name"].strip("/").removeprefix(self._key.strip("/")).strip("/")
            # An object whose name ends in a slash only marks a folder.
            if within and (info["type"] == "directory" or not info["name"].endswith("/")):
                child = self / within
                if info["type"] in ("file", "directory"):  # a link is followed when it is asked for
                    child._status = Status.of(info)
                yield child

    # Reading and writing

    def ranges(self, read_ahead: bool = True) -> Ranges:
        if (status := self.stat()).is_folder:
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), self.url)
        if status.st_size < 0:
            error = RemoteError("the server does not tell its size", "download it first")
            raise error.at(repr(self.url))
        return Ranges(self, status, read_ahead)

    def open(self, mode: Literal["rb"] = "rb") -> BinaryIO:
        """Use it in a ``with`` block, whose end checks that the file was not replaced meanwhile."""
        return Buffered(self.ranges())

    def read_bytes(self) -> bytes:
        """The whole of a small file, in one request."""
        return bytes(retried(self.url, self.fs.cat_file, self.key))

    def upload(self, file: Path) -> None:
        """Replace this file with a local one. After a failure it is as it was."""
        self._status, self._parent = "unknown", None
        if self.protocols & _OBJECT_STORES:
            retried(self.url, self.fs.put_file, str(file), self.key)
            return
        draft = self.parent / f".{os.urandom(8).hex()}.tmp"
        try:
            retried(self.url, self.fs.put_file, str(file), draft.key)
            retried(self.url, self.fs.mv, draft.key, self.key)
        except BaseException:
            with contextlib.suppress(Exception):
                self.fs.rm_file(draft.key)
            raise


def _split_query(url: str) -> tuple[str, str]:
    """The URL and its query. Except in http, a "?" without "name=" after it is part of a glob."""
    found = _QUERY.match(url)
    return (found[1] or found[3], found[2] or found[4]) if found else (url, "")


class RemoteError(Explained):
    """A lasting failure to reach a file. Its text never quotes the client, which may hold secrets.

    It is neither an `OSError` nor a `ValueError`, so that no parser takes it for damage.
    """


class DeniedError(RemoteError):
    """The server refused access."""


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
            raise DeniedError(f"access is denied ({what})", "check the credentials").at(repr(url))
        if pause is not None:
            time.sleep(pause)
    cause = f"the request failed {len(PAUSES) + 1} times ({what})"
    raise RemoteError(cause, "check the connection").at(repr(url))


def _described(error: BaseException, url: str) -> tuple[type, str]:
    """The type of a failure, and a name for it that cannot hold a secret."""
    if isinstance(error, FileNotFoundError) and url.startswith("http"):
        error = error.__cause__ or error  # fsspec reports any failed HTTP look-up as a 404
    if isinstance(status := getattr(error, "status", None), int):
        return type(error), f"HTTP {status}"
    answer = getattr(error.__cause__, "response", None)  # of S3
    code = answer.get("Error", {}).get("Code") if isinstance(answer, dict) else None
    return type(error), code if str(code).isalpha() and code else type(error).__name__


class Ranges(io.RawIOBase):
    """A seekable file. With ``read_ahead``, requests grow for as long as reading is sequential."""

    def __init__(self, file: Remote, status: Any, read_ahead: bool) -> None:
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
        if kind is None or (issubclass(kind, Exception) and not issubclass(kind, RemoteError)):
            self.check()  # also after a parser's error, which a replaced file may have caused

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


def _fetch(file: Remote, status: Any, ranges: tuple[tuple[int, int], ...]) -> list[_Span]:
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
        raise RemoteError("it is gone, or this process cannot see it").at(repr(file.url)) from None
    if len(spans[0][1]) == status.st_size:  # check now, as the cache may serve all later reads
        _require_unchanged(file, status)
    return spans


# The cache compares statuses by identity, so it never serves bytes of an earlier look-up.
_fetch_cached = functools.lru_cache(maxsize=8)(_fetch)


def _require_unchanged(file: Remote, before: Any) -> None:
    now = file.look_up()
    if now is None or (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        error = RemoteError("it changed while it was read", "start again once it is written")
        raise error.at(repr(file.url))
