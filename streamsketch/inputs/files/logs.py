"""Folders that keep retired files beside live ones, and a log that says which are which."""

from __future__ import annotations

import functools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.errors import InputError, listed, warn

_DELTA, _SPARK = "_delta_log", "_spark_metadata"
_UNREADABLE = (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError)
_DELTA_CURE = "open it with a Delta reader and pass its batches"


class _Table(NamedTuple):
    folder: Path
    kind: str


class _Log(NamedTuple):
    """The live files by their paths within the table, or why they are not known."""

    files: frozenset[str] = frozenset()
    trouble: str | None = None


def live(files: Sequence[Path], matches: Sequence[Path]) -> list[Path]:
    """The files that no log has retired. ``matches`` are what was searched to find them."""
    table_of = functools.cache(_table_of)
    searched = {Path(os.path.abspath(match)) for match in matches if match.is_dir()}
    members: dict[_Table, dict[str, Path]] = {
        table: {} for table in map(table_of, searched) if table
    }
    for file in files:
        whole = Path(os.path.abspath(file))
        if table := table_of(whole.parent):
            members.setdefault(table, {})[whole.relative_to(table.folder).as_posix()] = file
    retired: set[Path] = set()
    for table, found in members.items():
        log, name = _log_of(table), repr(str(table.folder))
        if log.trouble and table.kind == "a Delta table":
            raise InputError(f"{name}: {table.kind} {log.trouble}; {_DELTA_CURE}")
        if log.trouble:
            warn(f"{name}: {table.kind} {log.trouble}, so stale rows may count; use its own reader")
            continue
        is_whole = not searched.isdisjoint([table.folder, *table.folder.parents])
        if is_whole and (lost := sorted(log.files - set(found))):
            raise InputError(
                f"{name}: the log of {table.kind} lists {listed(lost, 2)}, which the folder "
                "lacks; copy it again"
            )
        retired.update(file for within, file in found.items() if within not in log.files)
    return [file for file in files if file not in retired]


def warn_if_retired(file: Path) -> None:
    """A file that is named outright is read, but it may have come from a shell's glob."""
    whole = Path(os.path.abspath(file))
    if not (table := _table_of(whole.parent)):
        return
    log = _log_of(table)
    if log.trouble or whole.relative_to(table.folder).as_posix() not in log.files:
        cause = log.trouble or "keeps retired files, and some are among those given"
        warn(
            f"{str(table.folder)!r}: {table.kind} {cause}, so stale rows may count; "
            f"{'use its own reader' if log.trouble else 'give the folder instead'}"
        )


def _table_of(folder: Path) -> _Table | None:
    for each in (folder, *folder.parents):
        if os.path.isdir(each / _DELTA):
            return _Table(each, "a Delta table")
        if os.path.isdir(each / _SPARK):
            return _Table(each, "Spark streaming output")
        if os.path.isdir(each / ".hoodie"):
            return _Table(each, "a Hudi table")
        if each.name == "data" and any(each.parent.glob("metadata/*.metadata.json")):
            return _Table(each.parent, "an Iceberg table")
    return None


def _log_of(table: _Table) -> _Log:
    readers = {"a Delta table": (_DELTA, _delta), "Spark streaming output": (_SPARK, _spark)}
    if table.kind not in readers:
        return _Log(trouble="also keeps files of deleted rows")
    name, reader = readers[table.kind]
    with os.scandir(table.folder / name) as entries:
        stamps = sorted((e.name, e.stat().st_size, e.stat().st_mtime_ns) for e in entries)
    return _replay(reader, table.folder / name, tuple(stamps))


@functools.lru_cache(maxsize=1)  # A shell's glob asks once for each file.
def _replay(
    reader: Callable[[Path, list[str]], _Log], log: Path, stamps: tuple[tuple[str, int, int], ...]
) -> _Log:
    try:
        return reader(log, [name for name, _, _ in stamps])
    except (*_UNREADABLE, pa.ArrowException):
        return _Log(trouble="has a log that is incomplete or damaged")


def _spark(log: Path, names: list[str]) -> _Log:
    """Each batch lists the files that it added, and a compact one those of all batches so far."""
    batches = {int(m[1]): m[0] for m in _matching(r"(\d+)(\.compact)?", names)}
    first = max((n for n, name in batches.items() if name.endswith(".compact")), default=0)
    files = set()
    for number in range(first, max(batches) + 1):
        version, *lines = (log / batches[number]).read_bytes().splitlines()
        if version != b"v1":
            raise ValueError(version)
        for entry in map(json.loads, filter(None, lines)):
            # The paths are absolute, and the folder may have moved since.
            *folders, name = unquote(entry["path"]).split("/")
            partition: list[str] = []
            while folders and "=" in folders[-1]:
                partition.insert(0, folders.pop())
            ways = ["/".join([*partition[at:], name]) for at in range(len(partition) + 1)]
            path = next((way for way in ways if (log.parent / way).exists()), ways[0])
            if entry.get("action") == "delete":
                files.discard(path)
            else:
                files.add(path)
    return _Log(frozenset(files))


def _delta(log: Path, names: list[str]) -> _Log:
    """The last checkpoint lists the files at its version, and each later commit changes them."""
    files: dict[str, bool] = {}
    renamed = False
    for actions in _delta_commits(log, names):
        # One commit may remove a file and add it again, with other rows marked as deleted.
        for action in sorted(actions, key=lambda action: not action.get("remove")):
            if remove := action.get("remove"):
                files.pop(unquote(remove["path"]), None)
            elif add := action.get("add"):
                files[unquote(add["path"])] = bool(add.get("deletionVector"))
            elif described := action.get("metaData"):
                settings = dict(described.get("configuration") or {})
                renamed = settings.get("delta.columnMapping.mode", "none") != "none"
            elif action.get("sidecar"):
                return _Log(trouble="lists its files in sidecars")
    if any(files.values()):
        return _Log(trouble="marks deleted rows inside its files")
    if renamed:
        return _Log(trouble="renames and drops columns outside its files")
    return _Log(frozenset(files))


def _delta_commits(log: Path, names: list[str]) -> Iterator[list[dict[str, Any]]]:
    commits = {int(m[1]): m[0] for m in _matching(r"(\d{20})\.json", names)}
    parts: dict[tuple[int, int], list[str]] = {}
    for m in _matching(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet", names):
        parts.setdefault((int(m[1]), int(m[2] or 1)), []).append(m[0])
    whole = max((key for key, found in parts.items() if len(found) == key[1]), default=(-1, 0))
    for name in parts.get(whole, []):
        with pq.ParquetFile(log / name) as file:
            kinds = {"add", "metaData", "sidecar"} & set(file.schema_arrow.names)
            for batch in file.iter_batches(2**12, columns=sorted(kinds)):
                yield batch.to_pylist()
    for version in range(whole[0] + 1, max([*commits, whole[0], 0]) + 1):
        lines = (log / commits[version]).read_bytes().splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _matching(pattern: str, names: Iterable[str]) -> Iterator[re.Match[str]]:
    return filter(None, (re.fullmatch(pattern, name) for name in names))
