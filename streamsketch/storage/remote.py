"""A file or a folder on an fsspec file system, with the methods of `pathlib.Path` that read."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import errno
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Literal

from streamsketch.storage.ranges import Buffered, Ranges, RemoteError, retried

# A password, or on the web also a token in place of the user. A port is no password.
_USER = re.compile(r"(?<=://)[^/@]*:(?!\d*/)[^?]*@|(?:(?<=http://)|(?<=https://))[^/]*@")
_QUERY = re.compile(r"^(https?://[^?]*)(\?.*)|^(.*?)(\?[^/?=]+=.*)", re.DOTALL)
# What file systems call the mark that changes with a file's content, the most exact first.
_MARKS = ("etag", "generation", "md5hash", "sha", "blob_id", "content-md5", "digest")
_TIMES = ("mtime", "lastmodified", "last_modified", "last-modified", "updated", "created")
# Here an object appears only once its upload is complete.
_OBJECT_STORES = {"s3", "gs", "gcs", "az", "abfs", "oss", "oci", "hf", "http", "https"}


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
    """``url`` is for messages and has no credentials. ``key`` is for ``fs``, and may have some.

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
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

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

    def relative_to(self, folder: Any) -> PurePosixPath:
        return PurePosixPath("/", self._key).relative_to(PurePosixPath("/", folder._key))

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
        """False also where access is denied, as it often is beside the data that was granted."""
        if self._query or "http" in self.protocols:
            return False
        try:
            return self.exists() and self.stat().is_folder
        except RemoteError as error:
            if error.denied:
                return False
            raise

    def lacks_bucket(self) -> bool:
        """Whether it is in an object store, and certain that its bucket does not exist."""
        is_in_bucket = self.protocols & _OBJECT_STORES - {"http", "https", "hf"}
        with contextlib.suppress(RemoteError):  # one may be allowed to write, and not to look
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
        return folder.glob(self.relative_to(folder).as_posix())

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
            raise RemoteError(self.url, "the server does not tell its size; download it first")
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
    """Except on the web, a question mark that no ``name=`` follows belongs to a glob."""
    found = _QUERY.match(url)
    return (found[1] or found[3], found[2] or found[4]) if found else (url, "")
