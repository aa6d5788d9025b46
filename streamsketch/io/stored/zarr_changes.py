"""Noticing that a zarr array changes while it is read.

Its chunks are files that cannot all be held open, and one that is gone reads as the fill value. So
they are listed before the read, and again after it or once the metadata is written anew.
"""

from __future__ import annotations

import contextlib
import json
import operator
import os
import platform
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from streamsketch.io.changes import Watch, require_same
from streamsketch.io.locations import Location
from streamsketch.io.remote import Status, retried

CHUNK_KEY = re.compile(r"c|(c[./])?\d+([./]\d+)*")
_FREE = dict.fromkeys(["shape", "attributes"])  # the metadata that does not decide the values


def watch_array(watch: Watch, file: Location, metadata: Any, grid: Sequence[int]) -> None:
    """Watch the array that has this ``file`` of metadata. Others in its store may come and go."""
    if (key := str(file.absolute())) in watch.checks:
        return
    machine, stamp = platform.node() if isinstance(file, Path) else "", _stamp(file.stat())
    known = watch.versions.get(key)
    if known is None or (known.machine != machine and known.stamp != stamp):  # a worker's own copy
        digests = _digests(file.parent, metadata["shape"], grid)
        known = _Version(machine, stamp, metadata, grid, digests)
    is_first = not watch.checks  # A look may cost a request, so one array stands for its store.

    def check(thorough: bool) -> None:
        if thorough or is_first:
            watch.versions[key] = watch.versions[key].followed(file, thorough)

    watch.versions[key], watch.checks[key] = known, check


class _Version(NamedTuple):
    """What an array was like: the ``stamp`` of its metadata, and the `_digests` of its chunks."""

    machine: str
    stamp: str
    metadata: Mapping[str, Any]
    grid: Sequence[int]
    digests: Counter[tuple[int, ...]]

    def followed(self, file: Location, thorough: bool) -> _Version:
        """The array's version now. Refuse it unless it is this one, or has only grown."""
        stamp, shape, now = "", self.metadata["shape"], {}
        with contextlib.suppress(FileNotFoundError):
            stamp = _stamp(file.stat() if isinstance(file, Path) else file.look_up())
        if stamp == self.stamp and not thorough:
            return self
        digests = _digests(file.parent, shape, self.grid)
        with contextlib.suppress(FileNotFoundError, ValueError):
            now = json.loads(file.read_bytes())
        require_same(json.dumps(now | _FREE) == json.dumps({**self.metadata, **_FREE}))
        growth = [new - old for new, old in zip(now["shape"], shape, strict=True)]
        require_same(min(growth, default=0) >= 0)
        # Appending writes a chunk again that had room left. Only the others can tell that from a
        # larger array in this one's place, so there must be some, unless one read took it all.
        others = [axes for axes in {*digests, *self.digests} if not any(growth[at] for at in axes)]
        require_same(all(digests[axes] == self.digests[axes] for axes in others))
        require_same(bool(others) or digests == self.digests or self._is_one_chunk)
        return self._replace(stamp=stamp)

    @property
    def _is_one_chunk(self) -> bool:
        is_sharded = "sharding_indexed" in json.dumps(self.metadata.get("codecs"))
        return not is_sharded and all(map(operator.le, self.metadata["shape"], self.grid))


def _stamp(status: Any) -> str:
    return f"{status.st_size} {status.st_mtime_ns}" if status else ""


def _digests(
    folder: Location, shape: Sequence[int], grid: Sequence[int]
) -> Counter[tuple[int, ...]]:
    """Checksums of the chunks' stamps, by the axes along which the chunks have room left."""
    digests = Counter[tuple[int, ...]]()
    with contextlib.suppress(FileNotFoundError):
        for name, status in _chunks(folder):
            places = zip(map(int, re.findall(r"\d+", name)), grid, shape, strict=False)
            filled = [(length - at * chunk) / chunk for at, chunk, length in places]
            if min(filled, default=1) > 0:
                axes = tuple(axis for axis, share in enumerate(filled) if share < 1)
                digests[axes] += zlib.crc32(f"{name} {_stamp(status)}".encode())
    return digests


def _chunks(folder: Location) -> Iterator[tuple[str, Any]]:
    """The key and the status of each chunk, from a fresh listing that takes few requests."""
    if isinstance(folder, Path):
        for parent, _, names in os.walk(folder):
            for file in (os.path.join(parent, name) for name in names):
                if CHUNK_KEY.fullmatch(key := file[len(str(folder)) + 1 :].replace(os.sep, "/")):
                    yield key, os.stat(file)
        return
    folder.fs.invalidate_cache()
    for file, info in retried(folder.url, folder.fs.find, folder.key, detail=True).items():
        if CHUNK_KEY.fullmatch(key := file.strip("/")[len(folder.key.strip("/")) :].lstrip("/")):
            yield key, Status.of(info)
