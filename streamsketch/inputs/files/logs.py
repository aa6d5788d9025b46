"""Folders that keep retired files beside live ones, and a log that says which are which."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs.files import delta_log
from streamsketch.inputs.files.delta_log import Log, has_folder, matching, replayed
from streamsketch.inputs.files.stored.base import name_within
from streamsketch.storage.locations import Location

_SPARK_LOG = "_spark_metadata"
_DELTA, _SPARK = "a Delta table", "Spark streaming output"


class _Table(NamedTuple):
    folder: Location
    kind: str


def live(files: Sequence[Location], matches: Sequence[Location]) -> list[Location]:
    """The files that no log has retired. ``matches`` are what was searched to find them."""
    known: dict[Location, _Table | None] = {}
    searched = {_whole(match) for match in matches if match.is_dir()}
    members: dict[_Table, dict[str, Location]] = {
        table: {} for folder in searched if (table := _table_of(folder, known))
    }
    for file in files:
        if table := _table_of((whole := _whole(file)).parent, known):
            members.setdefault(table, {})[name_within(whole, table.folder)] = file
    as_one = set(map(_whole, files))  # Among them, the tables that deltalake will read.
    retired: set[Location] = set()
    for table, found in members.items():
        if table.folder in as_one:
            continue
        log, name = _log_of(table), repr(str(table.folder))
        if log.trouble and table.kind == _DELTA:
            is_damaged = log.trouble == delta_log.DAMAGED
            cure = "copy it again" if is_damaged else "give the table's whole folder"
            raise InputError(f"{name}: {table.kind} {log.trouble}; {cure}")
        if log.trouble:
            warn(f"{name}: {table.kind} {log.trouble}, so stale rows may count; use its own reader")
            continue
        is_whole = not searched.isdisjoint([table.folder, *table.folder.parents])
        if is_whole and (lost := sorted(set(log.files) - set(found))):
            raise InputError(
                f"{name}: the log of {table.kind} lists {listed(lost, 2)}, which the folder "
                "lacks; copy it again"
            )
        retired.update(file for within, file in found.items() if within not in log.files)
    return [file for file in files if file not in retired]


def warn_if_retired(file: Location) -> None:
    """A file that is named outright is read, but it may have come from a shell's glob."""
    whole = _whole(file)
    if not (table := _table_of(whole.parent, {})):
        return
    log = _log_of(table)
    if log.trouble or name_within(whole, table.folder) not in log.files:
        cause = log.trouble or "keeps retired files, and some are among those given"
        is_read = table.kind == _DELTA or not log.trouble
        warn(
            f"{str(table.folder)!r}: {table.kind} {cause}, so stale rows may count; "
            f"{'give the folder instead' if is_read else 'use its own reader'}"
        )


def _whole(path: Location) -> Location:
    return Path(os.path.abspath(path)) if isinstance(path, Path) else path


def _table_of(folder: Location, known: dict[Location, _Table | None]) -> _Table | None:
    """The table that a folder lies in. Each look costs a request if remote, so it is remembered."""
    if folder not in known:
        marks = {delta_log.FOLDER: _DELTA, _SPARK_LOG: _SPARK, ".hoodie": "a Hudi table"}
        if kind := next((marks[mark] for mark in marks if has_folder(folder, mark)), None):
            known[folder] = _Table(folder, kind)
        elif folder.name == "data" and _is_iceberg(folder.parent):
            known[folder] = _Table(folder.parent, "an Iceberg table")
        else:
            known[folder] = None if folder.parent == folder else _table_of(folder.parent, known)
    return known[folder]


def _is_iceberg(folder: Location) -> bool:
    return has_folder(folder, "metadata") and any(folder.glob("metadata/*.metadata.json"))


def _log_of(table: _Table) -> Log:
    if table.kind == _DELTA:
        return delta_log.log_of(table.folder)
    if table.kind == _SPARK:
        return replayed(_spark, table.folder / _SPARK_LOG)
    return Log(trouble="also keeps files of deleted rows")


def _spark(log: Location, names: list[str]) -> Log:
    """Each batch lists the files that it added, and a compact one those of all batches so far."""
    batches = {int(m[1]): m[0] for m in matching(r"(\d+)(\.compact)?", names)}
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
    return Log({file: {} for file in files})
