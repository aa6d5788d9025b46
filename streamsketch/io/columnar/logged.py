"""Tables whose folder keeps retired files beside live ones, and whose log says which are which.

The logs of Delta tables and of Spark's streaming output are replayed. Where the live Parquet files
would not give the table, `TableLog.trouble` says what is in the way, such as deletion vectors.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.errors import InputError, listed, warn
from streamsketch.io.failures import RefusedError
from streamsketch.io.locations import Location, Remote, arrow_file, name_within

_SPARK_LOG = "_spark_metadata"
_DELTA, _SPARK = "a Delta table", "Spark streaming output"
_DELTA_LOG = "_delta_log"
_DAMAGED = "has a log that is incomplete or damaged"

_UNREADABLE = (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError)
# Delta's reader features that are harmless here, or whose use is detected from the actions.
_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}
_TYPES = {
    "byte": pa.int8(),
    "short": pa.int16(),
    "integer": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
    "binary": pa.binary(),
}


@dataclass(frozen=True)
class TableLog:
    """The live files by their paths within the table, each with the values of its partition.

    Only a Delta table has a ``schema``, and ``partitions`` among its columns.
    """

    files: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    trouble: str | None = None  # why reading the live files would not give the table
    schema: pa.Schema | None = None
    partitions: tuple[str, ...] = ()
    version: int = -1


_recent: dict[Location, TableLog] = {}  # The last table's log, which each of its files needs.


class _LoggedTable(NamedTuple):
    folder: Location
    kind: str


def live(files: Sequence[Location], matches: Sequence[Location]) -> list[Location]:
    """The files that no log has retired. ``matches`` are what was searched to find them."""
    known: dict[Location, _LoggedTable | None] = {}
    searched = {_absolute(match) for match in matches if match.is_dir()}
    members: dict[_LoggedTable, dict[str, Location]] = {
        table: {} for folder in searched if (table := _table_of(folder, known))
    }
    for file in files:
        if table := _table_of((whole := _absolute(file)).parent, known):
            members.setdefault(table, {})[name_within(whole, table.folder)] = file
    as_one = set(map(_absolute, files))  # These include the folders that deltalake reads whole.
    retired: set[Location] = set()
    for table, found in members.items():
        if table.folder in as_one:
            continue
        log, name = _log_of(table.folder, table.kind), repr(str(table.folder))
        if log.trouble and table.kind == _DELTA:
            is_damaged = log.trouble == _DAMAGED
            cure = "copy it again" if is_damaged else "give the table's whole folder"
            raise InputError(f"{name}: {table.kind} {log.trouble}", cure)
        if log.trouble:
            warn(
                f"{name}: {table.kind} {log.trouble}, so stale rows may count", "use its own reader"
            )
            continue
        is_whole = not searched.isdisjoint([table.folder, *table.folder.parents])
        if is_whole and (lost := sorted(set(log.files) - set(found))):
            raise InputError(
                f"{name}: the log of {table.kind} lists {listed(lost, 2)}, which the folder lacks",
                "copy it again",
            )
        retired.update(file for within, file in found.items() if within not in log.files)
    return [file for file in files if file not in retired]


def warn_if_retired(file: Location) -> None:
    """Warn if the table's log has removed this file, which a shell's glob may have named."""
    whole = _absolute(file)
    if not (table := _table_of(whole.parent, {})):
        return
    log = _log_of(table.folder, table.kind)
    if log.trouble or name_within(whole, table.folder) not in log.files:
        cause = log.trouble or "keeps retired files, and some are among those given"
        is_read = table.kind == _DELTA or not log.trouble
        warn(
            f"{str(table.folder)!r}: {table.kind} {cause}, so stale rows may count",
            "give the folder instead" if is_read else "use its own reader",
        )


def membership(file: Location) -> tuple[Location, TableLog, Any] | None:
    """The Delta table in which a file is live, its log, and the values of the file's partition."""
    file = _absolute(file)
    table = next((folder for folder in file.parents if _has_folder(folder, _DELTA_LOG)), None)
    if table is None:
        return None
    within, log = name_within(file, table), _recent.get(table, TableLog())
    if within not in log.files or (table / _DELTA_LOG / f"{log.version + 1:020}.json").exists():
        _recent.clear()
        log = _recent[table] = _log_of(table, _DELTA)
    return (table, log, log.files[within]) if within in log.files else None


def needs_deltalake(folder: Location) -> str | None:
    """Why a folder is a Delta table that only ``deltalake`` can read, or None."""
    trouble = _log_of(folder, _DELTA).trouble if _has_folder(folder, _DELTA_LOG) else None
    return None if trouble == _DAMAGED else trouble


def _absolute(path: Location) -> Location:
    return Path(os.path.abspath(path)) if isinstance(path, Path) else path


def _table_of(folder: Location, known: dict[Location, _LoggedTable | None]) -> _LoggedTable | None:
    """The table that a folder lies in. ``known`` caches it, as a remote look costs a request."""
    if folder not in known:
        marks = {_DELTA_LOG: _DELTA, _SPARK_LOG: _SPARK, ".hoodie": "a Hudi table"}
        if kind := next((marks[mark] for mark in marks if _has_folder(folder, mark)), None):
            known[folder] = _LoggedTable(folder, kind)
        elif folder.name == "data" and _is_iceberg(folder.parent):
            known[folder] = _LoggedTable(folder.parent, "an Iceberg table")
        else:
            known[folder] = None if folder.parent == folder else _table_of(folder.parent, known)
    return known[folder]


def _is_iceberg(folder: Location) -> bool:
    with contextlib.suppress(PermissionError, RefusedError):
        files = (folder / "metadata").iterdir() if _has_folder(folder, "metadata") else ()
        return any(file.name.endswith(".metadata.json") for file in files)
    return False


def _log_of(folder: Location, kind: str) -> TableLog:
    if kind not in (_DELTA, _SPARK):
        return TableLog(trouble="also keeps files of deleted rows")
    log = folder / (_DELTA_LOG if kind == _DELTA else _SPARK_LOG)
    statuses = ((entry.name, entry.stat()) for entry in log.iterdir())
    stamps = sorted((name, status.st_size, status.st_mtime_ns) for name, status in statuses)
    return _replayed(log, tuple(stamps))


@functools.lru_cache(maxsize=1)  # A shell's glob asks once for each file.
def _replayed(log: Location, stamps: tuple[Any, ...]) -> TableLog:
    """Replay the files in a log's folder. Their ``stamps`` renew the cache when one changes."""
    replay = _delta if log.name == _DELTA_LOG else _spark
    try:
        return replay(log, [name for name, _, _ in stamps])
    except (*_UNREADABLE, pa.ArrowException):
        return TableLog(trouble=_DAMAGED)


def _spark(log: Location, names: list[str]) -> TableLog:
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
    return TableLog({file: {} for file in files})


def _has_folder(folder: Location, name: str) -> bool:
    """Whether ``folder`` has a subfolder of this name. False if the user may not look."""
    if isinstance(folder, Remote):
        return folder.has_folder(name)
    return os.path.isdir(os.path.join(folder, name))


def _matching(pattern: str, names: Iterable[str]) -> Iterator[re.Match[str]]:
    return filter(None, (re.fullmatch(pattern, name) for name in names))


def _delta(log: Location, names: list[str]) -> TableLog:
    """The last checkpoint lists the files at its version, and each later commit changes them."""
    commits = {int(m[1]): m[0] for m in _matching(r"(\d{20})\.json", names)}
    start, checkpoint = _last_checkpoint(names)
    newer = [int(m[1]) for m in _matching(r"(\d{20})\.checkpoint\.[-\w]{36}\.\w+", names)]
    versions = range(start + 1, max([*commits, *newer, start, 0]) + 1)
    if newer and not all(version in commits for version in versions):
        return TableLog(trouble="has a checkpoint of the second kind")
    files: dict[str, tuple[bool, dict[str, str | None]]] = {}
    latest: dict[str, Any] = {"metaData": {}, "protocol": {}}
    for actions in _actions(log, checkpoint, [commits[version] for version in versions]):
        # One commit may remove a file and add it again, with other rows marked as deleted.
        for action in sorted(actions, key=lambda action: not action.get("remove")):
            if remove := action.get("remove"):
                files.pop(unquote(remove["path"]), None)
            elif add := action.get("add"):
                values = dict(add.get("partitionValues") or {})
                files[unquote(add["path"])] = bool(add.get("deletionVector")), values
            elif action.get("sidecar"):
                return TableLog(trouble="lists its files in sidecars")
            else:
                latest.update((kind, action[kind]) for kind in latest if action.get(kind))
    described, protocol = latest["metaData"], latest["protocol"]
    if any(has_deletions for has_deletions, _ in files.values()):
        return TableLog(trouble="marks deleted rows inside its files")
    if dict(described.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        return TableLog(trouble="renames and drops columns outside its files")
    if any(re.match(r"/|\w+:/", file) for file in files):
        return TableLog(trouble="lists files outside its folder")
    features = set(protocol.get("readerFeatures") or ())
    if protocol.get("minReaderVersion", 1) > 3 or not features <= _FEATURES:
        return TableLog(trouble="asks for a newer reader")
    text = described.get("schemaString")
    schema = pa.schema(_arrow_type(json.loads(text))) if text else None
    live = {file: values for file, (_, values) in files.items()}
    return TableLog(
        live, None, schema, (*(described.get("partitionColumns") or ()),), versions.stop - 1
    )


def _last_checkpoint(names: list[str]) -> tuple[int, list[str]]:
    """The version and the files of the last checkpoint that has all its parts, or -1 and none."""
    parts: dict[tuple[int, int], list[str]] = {}
    for m in _matching(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet", names):
        parts.setdefault((int(m[1]), int(m[2] or 1)), []).append(m[0])
    whole = max((key for key, found in parts.items() if len(found) == key[1]), default=(-1, 0))
    return whole[0], parts.get(whole, [])


def _actions(log: Location, checkpoint: list[str], commits: list[str]) -> Iterator[list[Any]]:
    for name in checkpoint:
        with arrow_file(log / name) as source:
            file = pq.ParquetFile(source)
            kinds = {"add", "metaData", "protocol", "sidecar"} & set(file.schema_arrow.names)
            for batch in file.iter_batches(2**12, columns=sorted(kinds)):
                yield batch.to_pylist()
    for name in commits:
        yield [json.loads(line) for line in (log / name).read_bytes().splitlines() if line.strip()]


def _arrow_type(kind: Any) -> pa.DataType:
    """The Arrow type for a type in a Delta schema. One that is unknown counts as text."""
    if isinstance(kind, str):
        if digits := re.fullmatch(r"decimal\((\d+), *(\d+)\)", kind):
            return pa.decimal128(int(digits[1]), int(digits[2]))
        return _TYPES.get(kind, pa.string())
    if kind["type"] == "array":
        return pa.list_(_arrow_type(kind["elementType"]))
    if kind["type"] == "map":
        return pa.map_(_arrow_type(kind["keyType"]), _arrow_type(kind["valueType"]))
    if kind["type"] == "struct":
        return pa.struct((each["name"], _arrow_type(each["type"])) for each in kind["fields"])
    return _arrow_type(kind.get("sqlType", ""))  # A user-defined type, such as Spark's vectors.
