"""Noticing that a file changes while it is read, which would mix the rows of two versions.

A local file is held open, so one that is renamed, or replaced by a rename, stays the same file. It
may also grow, as a log does. A remote file is checked by `Ranges`, and a zarr array by
`stored.zarr_changes`.
"""

from __future__ import annotations

import contextlib
import os
import platform
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from streamsketch.errors import InputError
from streamsketch.io.local import read_runs
from streamsketch.io.locations import Location, RemoteError

Batch = TypeVar("Batch")
_BLOCK_BYTES = 2**13
_LOG_BLOCKS = 64  # Of other files, a header or a footer tells what they hold.
_PAUSES = (0.001, 0.01, 0.05, 0.2)  # seconds to wait for a write to a log to end


def require_same(is_same: bool) -> None:
    if not is_same:
        raise InputError("it changed while it was read", "start again once it is written")


class Version(NamedTuple):
    """What a local file was like. The ``sample`` is some ``blocks``, from its first to its last."""

    machine: str
    inode: int
    size: int
    written: int  # The time of the last change would also count a rename.
    blocks: int
    sample: bytes

    @classmethod
    def of(cls, file: IO[bytes], blocks: int) -> Version:
        now = os.fstat(file.fileno())
        sample = _sample(file, now.st_size, blocks)
        return cls(platform.node(), now.st_ino, now.st_size, now.st_mtime_ns, blocks, sample)

    def followed(self, file: IO[bytes], thorough: bool) -> Version:
        """The version that the file has now. Refuse it unless it is this one, or has only grown."""
        now = os.fstat(file.fileno())
        if (now.st_ino, now.st_size, now.st_mtime_ns) == (self.inode, self.size, self.written):
            # A write through a memory map may leave the time as it was.
            require_same(not thorough or _sample(file, self.size, self.blocks) == self.sample)
            return self
        for pause in (0, *_PAUSES * (self.blocks == _LOG_BLOCKS)):
            time.sleep(pause)  # A write that appends sets the time first, and the size after it.
            later = Version.of(file, self.blocks)
            is_copy = later.machine != self.machine or later.written == self.written
            if may_be_same := is_copy or later.size > self.size:
                break
        require_same(may_be_same and _sample(file, self.size, self.blocks) == self.sample)
        return later


def _sample(file: IO[bytes], size: int, blocks: int) -> bytes:
    step = (size - _BLOCK_BYTES) // (blocks - 1)
    runs = ([0], size) if step < _BLOCK_BYTES else (range(0, step * blocks, step), _BLOCK_BYTES)
    try:
        sample = bytes(read_runs(file, *runs))
    except EOFError:
        return b""
    return sample[8:] if sample.startswith(b"CDF") else sample  # netCDF counts its records there


class Watch(contextlib.ExitStack):
    """The files of one read. Its end checks them, also after an error that a change may explain.

    The pieces of a file all start from the ``versions`` that were seen when it was split. Checks
    that cost as much as the whole file is long are left to the read that ``is_last``.
    """

    def __init__(self, versions: Mapping[str, Any] | None = None, is_last: bool = True) -> None:
        super().__init__()
        self.versions, self._is_last = dict(versions or {}), is_last
        self.checks: dict[str, Callable[[bool], None]] = {}  # each is told whether to be thorough
        self._inodes: dict[Path, int] = {}

    def add(self, path: Location, is_log: bool = True) -> None:
        """Watch a path, if it is that of a local file."""
        if isinstance(path, Path) and path.is_file():
            self.add_open(file := self.enter_context(path.open("rb", 0)), path.name, is_log)
            if (inode := path.stat().st_ino) == os.fstat(file.fileno()).st_ino:  # some drives vary
                self._inodes[path] = inode

    def add_open(self, file: Any, name: str = "", is_log: bool = True) -> None:
        """Watch a file object, if a local file is behind it."""

        def check(thorough: bool) -> None:
            if not file.closed:
                self.versions[name] = self.versions[name].followed(file, thorough)

        with contextlib.suppress(AttributeError, OSError, ValueError):
            # A spooled file that is in memory has no name, and `fileno` would write it out.
            if file.name is not None and stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                if name not in self.versions:
                    self.versions[name] = Version.of(file, _LOG_BLOCKS if is_log else 2)
                self.checks[name] = check

    def is_replaced(self) -> bool:
        """Whether a path now leads to another file than the one that is watched."""
        with contextlib.suppress(FileNotFoundError):
            return any(path.stat().st_ino != inode for path, inode in self._inodes.items())
        return False

    def check(self, thorough: bool = False) -> None:
        for check in self.checks.values():
            check(thorough)

    def checked(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Hand a batch on only if the files were still the same after it was read."""
        for batch in batches:
            self.check()
            yield batch

    def __exit__(self, kind: Any, *error: Any) -> None:
        try:
            if kind is None or (issubclass(kind, Exception) and not issubclass(kind, RemoteError)):
                self.check(self._is_last or kind is not None)
        finally:
            self.checks.clear()  # They refer to this watch, and would keep a user's file alive.
            super().__exit__(kind, *error)
