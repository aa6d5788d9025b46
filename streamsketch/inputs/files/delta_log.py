"""Replaying the log of a Delta table, to find its live files and its columns.

This covers the plain case of the Delta protocol. For the rest, ``trouble`` says what is in the way.
"""

from __future__ import annotations

import functools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.storage.locations import Location, arrow_file

FOLDER = "_delta_log"
DAMAGED = "has a log that is incomplete or damaged"

_UNREADABLE = (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError)
# The reader features that change nothing here, or whose use shows in the actions.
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
class Log:
    """The live files by their paths within the table, each with the values of its partition.

    Only a Delta table has a ``schema``, and ``partitions`` among its columns.
    """

    files: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    trouble: str | None = None  # why the files do not tell all
    schema: pa.Schema | None = None
    partitions: tuple[str, ...] = ()
    version: int = -1


def has_folder(folder: Location, name: str) -> bool:
    """False also where that cannot be told, as in a parent folder that is closed to the user."""
    inner = folder / name
    return os.path.isdir(inner) if isinstance(inner, Path) else inner.is_dir()


def log_of(table: Location) -> Log:
    return replayed(_delta, table / FOLDER)


def replayed(reader: Callable[[Location, list[str]], Log], log: Location) -> Log:
    """What ``reader`` makes of a log's folder and the names in it, remembered until they change."""
    statuses = ((entry.name, entry.stat()) for entry in log.iterdir())
    stamps = sorted((name, status.st_size, status.st_mtime_ns) for name, status in statuses)
    return _replayed(reader, log, tuple(stamps))


@functools.lru_cache(maxsize=1)  # A shell's glob asks once for each file.
def _replayed(
    reader: Callable[[Location, list[str]], Log], log: Location, stamps: tuple[Any, ...]
) -> Log:
    try:
        return reader(log, [name for name, _, _ in stamps])
    except (*_UNREADABLE, pa.ArrowException):
        return Log(trouble=DAMAGED)


def matching(pattern: str, names: Iterable[str]) -> Iterator[re.Match[str]]:
    return filter(None, (re.fullmatch(pattern, name) for name in names))


def _delta(log: Location, names: list[str]) -> Log:
    """The last checkpoint lists the files at its version, and each later commit changes them."""
    commits = {int(m[1]): m[0] for m in matching(r"(\d{20})\.json", names)}
    start, checkpoint = _last_checkpoint(names)
    newer = [int(m[1]) for m in matching(r"(\d{20})\.checkpoint\.[-\w]{36}\.\w+", names)]
    versions = range(start + 1, max([*commits, *newer, start, 0]) + 1)
    if newer and not all(version in commits for version in versions):
        return Log(trouble="has a checkpoint of the second kind")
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
                return Log(trouble="lists its files in sidecars")
            else:
                latest.update((kind, action[kind]) for kind in latest if action.get(kind))
    described, protocol = latest["metaData"], latest["protocol"]
    if any(has_deletions for has_deletions, _ in files.values()):
        return Log(trouble="marks deleted rows inside its files")
    if dict(described.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        return Log(trouble="renames and drops columns outside its files")
    if any(re.match(r"/|\w+:/", file) for file in files):
        return Log(trouble="lists files outside its folder")
    features = set(protocol.get("readerFeatures") or ())
    if protocol.get("minReaderVersion", 1) > 3 or not features <= _FEATURES:
        return Log(trouble="asks for a newer reader")
    text = described.get("schemaString")
    schema = pa.schema(_arrow_type(json.loads(text))) if text else None
    live = {file: values for file, (_, values) in files.items()}
    return Log(live, None, schema, (*(described.get("partitionColumns") or ()),), versions.stop - 1)


def _last_checkpoint(names: list[str]) -> tuple[int, list[str]]:
    """The version and the files of the last checkpoint that has all its parts, or -1 and none."""
    parts: dict[tuple[int, int], list[str]] = {}
    for m in matching(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet", names):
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
    return _arrow_type(
        kind.get("sqlType", "")
    )  # A type of the user's own, such as Spark's vectors.
