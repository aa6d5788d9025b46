"""Files and folders on an fsspec file system.

`Remote` has the methods of `pathlib.Path` that read. Opening one gives `Ranges`, which fetches byte
ranges. A request that fails is tried again.
"""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import errno
import hashlib
import os
import posixpath
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Literal

from streamsketch.errors import warn
from streamsketch.io.failures import DeniedError as DeniedError
from streamsketch.io.failures import RefusedError, meaning
from streamsketch.io.failures import RemoteError as RemoteError
from streamsketch.io.ranges import Buffered, Span
from streamsketch.io.ranges import Ranges as Ranges
from streamsketch.io.urls import WEB, array_marks, split_query
from streamsketch.io.urls import without_credentials as without_credentials

# What file systems call the mark that changes with a file's content, the most exact first.
_MARKS = ("etag", "generation", "md5hash", "sha", "blob_id", "content-md5", "digest")
_TIMES = ("mtime", "lastmodified", "last_modified", "last-modified", "updated", "created")
# In these stores an object appears only once its upload is complete.
_OBJECT_STORES = {"s3", "gs", "gcs", "az", "abfs", "oss", "oci", "hf", "http", "https"}
PAUSES = (0.2, 0.8, 2.0)  # seconds before each further try
_TICK_SECONDS = 1.05  # a web server's dates count whole seconds

MAGIC = re.compile(r"[*?\[]")  # what makes a path a glob


@dataclass(eq=False)
class Status:
    """Like `os.stat_result`. In place of both times it has a hash of the version mark, or 0."""

    is_folder: bool
    st_size: int
    st_mtime_ns: int
    media_type: str = ""  # as a web server gives it
    is_dated: bool = False  # whether the mark is only a web server's Last-Modified
    is_clock: bool = False  # whether that date has proved to be always the present

    @property
    def st_ctime_ns(self) -> int:
        return self.st_mtime_ns

    @classmethod
    def of(cls, info: Mapping[str, Any]) -> Status:
        known = {str(name).lower(): value for name, value in info.items() if value}
        kind = next((name for name in (*_MARKS, *_TIMES) if name in known), "")
        mark = known.get(kind, "")
        # A listing and a look-up may spell one mark in two ways.
        text = str(mark.timestamp() if isinstance(mark, datetime.datetime) else mark).strip('"')
        version = int.from_bytes(hashlib.sha256(text.encode()).digest()[:6]) if text else 0
        size = -1 if info.get("size") is None else int(info["size"])
        media_type = str(known.get("mimetype", "")).strip().lower()
        return cls(info["type"] == "directory", size, version, media_type, kind == "last-modified")


@dataclass(eq=False, repr=False)
class Remote:
    """A file or folder. ``url``, for messages, has no credentials, but ``key``, for ``fs``, may.

    Its status is looked up once and then kept, also in a pickle, so all that is read through one
    such object comes from one version of the file. ``array`` is the name after ``::``. Until
    `with_array` settles that, any ``::`` is part of the name, and ``readings`` are the other ways
    to read the URL.
    """

    fs: Any
    _key: str
    url: str
    _query: str = ""
    array: str | None = None
    _status: Status | Literal["unknown", "absent"] = "unknown"
    readings: tuple[Remote, ...] = ()
    # Siblings share these, so that one listing answers all questions about a folder's files.
    _parent: Remote | None = None
    _children: dict[str, Remote] = dataclasses.field(default_factory=dict)
    _is_listed: bool = False
    _not_folders: set[str] = dataclasses.field(default_factory=set)

    @classmethod
    def parsed(cls, fs: Any, key: str, url: str) -> Remote:
        def named(key: str, url: str, array: str | None = None) -> Remote:
            key, query = split_query(key)
            if not key.startswith(WEB):  # a web address is sent as it is
                key = key.rstrip("/") or key[:1]
            url = re.sub("(?<!:)/+$", "", without_credentials(url))
            return cls(fs, key, url, query, array or None)

        whole = named(key, url)
        # Count the marks from the end, since the URL may have more of them in a password.
        marks = zip(array_marks(key)[::-1], array_marks(url)[::-1], strict=False)
        whole.readings = tuple(named(key[:i], url[:j], url[j + 2 :]) for i, j in marks)[::-1]
        return whole

    def with_array(self, name: str | None) -> Remote:
        return dataclasses.replace(self, array=name, readings=())

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.fs, self._key, self.url, self._query, self.array, self._status, self.readings
        return Remote, fields, [folder._not_folders for folder in self.parents]

    def __setstate__(self, not_folders: list[set[str]]) -> None:
        """Spare a worker the search for a table's log in each folder above its file."""
        for folder, names in zip(self.parents, not_folders, strict=False):
            folder._not_folders = names

    # Names

    @property
    def key(self) -> str:
        return self._key + self._query

    @property
    def protocols(self) -> set[str]:
        return {self.fs.protocol} if isinstance(self.fs.protocol, str) else set(self.fs.protocol)

    @property
    def is_web(self) -> bool:
        return self._key.startswith(WEB)

    @property
    def has_query(self) -> bool:
        return bool(self._query)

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
        if self._parent is None:
            key, slash, name = self._key.rpartition("/")
            is_bucket = not slash and self.protocols & _OBJECT_STORES
            if is_bucket or self.is_web or not (key or name):
                return self
            self._parent = Remote(self.fs, key or slash, self.url.rpartition("/")[0], self._query)
        return self._parent

    @property
    def parents(self) -> tuple[Remote, ...]:
        return () if (parent := self.parent) is self else (parent, *parent.parents)

    def __truediv__(self, name: str | PurePosixPath) -> Remote:
        found = self
        for part in PurePosixPath(name).parts:
            key, url = posixpath.join(found._key, part), f"{found.url}/{part}"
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
        host, archive = map(self.fs.storage_options.get, ("host", "fo"))
        archive = archive if isinstance(archive, str | os.PathLike) else None
        return type(self.fs), host, archive, self.key, self.array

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
        self._forget_listings()
        with contextlib.suppress(FileNotFoundError):
            return Status.of(retried(self.url, self.fs.info, self.key))
        return None

    def _forget_listings(self) -> None:
        """fsspec keeps listings for good, and some stores answer a look-up from the folder's."""
        self.fs.invalidate_cache()
        if wrapped := getattr(self.fs, "fs", None):
            wrapped.invalidate_cache()

    def exists(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return bool(self.stat())
        return False

    def is_file(self) -> bool:
        return self.exists() and not self.stat().is_folder

    def is_dir(self) -> bool:
        """False if the question is refused, as it often is for the folders around a user's data."""
        if self._query or self.is_web:
            return False
        with contextlib.suppress(RefusedError):
            return self.exists() and self.stat().is_folder
        return False

    def has_folder(self, name: str) -> bool:
        if name not in self._not_folders and not (self / name).is_dir():
            self._not_folders.add(name)
        return name not in self._not_folders

    def lacks_bucket(self) -> bool:
        """Whether it is in an object store, and certain that its bucket does not exist."""
        is_in_bucket = self.protocols & _OBJECT_STORES - {"http", "https", "hf"}
        with contextlib.suppress(RemoteError):  # a user may be allowed to write but not to list
            return bool(is_in_bucket) and not (self, *self.parents)[-1].exists()
        return False

    def iterdir(self) -> Iterator[Remote]:
        if not self._is_listed:
            self._forget_listings()
            self._children, self._is_listed = self._named(retried(self.url, self._list)), True
        return iter(self._children.values())

    def candidates(self, pattern: str) -> Iterator[Remote]:
        """The children, less some that cannot match: S3 lists just the names with a given start."""
        start = MAGIC.split(pattern)[0]
        # A folder that is known to be one is listed anyway, in the search for a table's log.
        if start and "s3" in self.protocols and self._status == "unknown":
            self._forget_listings()
            found = retried(self.url, self.fs.glob, f"{self._key}/{start}*", detail=True)
            # A failed listing looks empty, and a folder would hide a file of the same name.
            if found and all(info["type"] == "file" for info in found.values()):
                return iter(self._named(found.values()).values())
        return self.iterdir()

    def _list(self) -> Any:
        entries = self.fs.ls(self.key, detail=True)
        # FTP gives no entries for a listing that failed, and only then leaves it out of its cache.
        is_cached = "ftp" in self.protocols and self.fs.dircache.use_listings_cache
        if not entries and is_cached and self.key not in self.fs.dircache:
            raise ConnectionError
        return entries

    def _named(self, entries: Iterable[Mapping[str, Any]]) -> dict[str, Remote]:
        """The children in a listing. An object store allows keys that no path can stand for."""
        children: dict[str, Remote] = {}
        for info in sorted(entries, key=lambda info: info["type"] != "directory"):
            key, is_folder = info["name"], info["type"] == "directory"
            name = key.rstrip("/").rpartition("/")[2]
            if key.strip("/") == self._key.strip("/"):  # mostly an object that marks this folder
                if is_folder and (key.endswith("/") or self._hides_keys()):
                    _left_out(f"{self.url}//", "its name has two slashes in a row")
            elif name in (".", ".."):
                _left_out(f"{self.url}/{name}/", "a part of its name is only dots")
            elif name not in children:
                child = children[name] = self / name
                if info["type"] in ("file", "directory"):  # a link is followed when it is asked for
                    child._status = Status.of(info)
            elif not is_folder and info.get("size"):
                _left_out(f"{self.url}/{name}", "a folder has the same name")
        return children

    def _hides_keys(self) -> bool:
        """gcsfs lists a second slash just as it lists a folder's marker, so ask which it was."""
        is_gcs = "gs" in self.protocols
        return is_gcs and bool(retried(self.url, self.fs.find, self.key, prefix="/"))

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

    def fetch(self, status: Status, ranges: tuple[tuple[int, int], ...]) -> list[Span]:
        """These (start, stop) of the version that has this status."""
        starts, stops = map(list, zip(*ranges, strict=True))
        options = {}
        if self.is_web:  # or else a server may give ranges of a compressed copy
            options["headers"] = self.fs.kwargs.get("headers", {}) | {"Accept-Encoding": "identity"}

        def request() -> list[Span]:
            parts = self.fs.cat_ranges([self.key] * len(ranges), starts, stops, **options)
            for part, (start, stop) in zip(parts, ranges, strict=True):
                if isinstance(part, Exception):
                    raise part
                if len(part) == status.st_size:  # a server may ignore the range, and send it all
                    return [(0, part)]
                if len(part) != stop - start:
                    self.require_unchanged(status)
                    raise EOFError
            return list(zip(starts, parts, strict=True))

        try:
            spans: list[Span] = retried(self.url, request)
        except FileNotFoundError:
            error = RemoteError("it is gone, or this process cannot see it")
            raise error.at(repr(self.url)) from None
        except RefusedError:
            self.require_unchanged(status)  # a range may lie beyond the end of a new version
            raise
        if len(spans[0][1]) == status.st_size:  # check now, as the cache may serve all later reads
            self.require_unchanged(status)
        return spans

    def require_unchanged(self, before: Status) -> None:
        if (now := self.look_up()) and now.st_size == before.st_size:
            if now.st_mtime_ns != before.st_mtime_ns and now.is_dated and not before.is_clock:
                time.sleep(_TICK_SECONDS)  # the date of a file that was replaced stays put
                before.is_clock = (self.look_up() or now).st_mtime_ns != now.st_mtime_ns
            if now.st_mtime_ns == before.st_mtime_ns or before.is_clock:
                return
        error = RemoteError("it changed while it was read", "start again once it is written")
        raise error.at(repr(self.url))

    def read_bytes(self) -> bytes:
        """The whole of a small file, in one request."""
        return bytes(retried(self.url, self.fs.cat_file, self.key))

    def upload(self, file: Path) -> None:
        """Replace this file with a local one. After a failure it is as it was."""
        self._status, self._parent = "unknown", None
        if self.protocols & _OBJECT_STORES:
            retried(self.url, self.fs.put_file, str(file), self.key)
            if self.is_web:
                warn(
                    f"{self.url!r}: the upload was a POST, and it cannot be confirmed that the "
                    "server has stored it",
                    "check that it has",
                    "write to a store's own URL, such as s3://",
                )
            return
        draft = self.parent / f".{os.urandom(8).hex()}.tmp"
        try:
            retried(self.url, self.fs.put_file, str(file), draft.key)
            # fsspec's own `mv` copies and deletes, but would take these names for globs.
            is_generic = self.fs.mv.__qualname__ == "AbstractFileSystem.mv"
            retried(self.url, self.fs.cp_file if is_generic else self.fs.mv, draft.key, self.key)
        finally:
            with contextlib.suppress(Exception):
                self.fs.rm_file(draft.key)


def _left_out(url: str, why: str) -> None:
    warn(f"{url!r} is left out, since {why}", "rename it", "give each such file by its own URL")


def retried(url: str, request: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The answer to a request. If there is no such file, this raises `FileNotFoundError`."""
    for pause in (*PAUSES, None):
        try:
            return request(*args, **options)
        except (MemoryError, RemoteError):
            raise
        except Exception as error:
            failure = meaning(error, url)
        if type(failure) is not RemoteError:
            raise failure  # outside the handler, so that no traceback shows the client's error
        if pause is not None:
            time.sleep(pause)
    cause = f"the request failed {len(PAUSES) + 1} times ({failure})"
    raise RemoteError(cause, "check the connection").at(repr(url))
