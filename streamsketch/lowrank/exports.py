"""A factorization as the plain ``.npz`` or Parquet file that the command writes, and back.

docs/cli.md specifies both. What an older file lacks takes its default.
"""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.checks import limits
from streamsketch.core.saving import unpickle
from streamsketch.errors import FormatError
from streamsketch.inputs.reader import Reader
from streamsketch.lowrank.factorization import Factorization
from streamsketch.storage.archive import FORMAT_VERSION
from streamsketch.storage.trees import Tree, from_names, require

_NEEDED = {"components", "singular_values", "mean", "count", "error"}


def model(result: Factorization) -> str:
    """As JSON, what a file needs beside its plain arrays to open as the same result."""
    tree = result._to_tree()
    features = {
        key: json.loads(value.tobytes()) if isinstance(value, np.ndarray) else value
        for key, value in tree["features"].items()
    }
    spread = [None if np.isnan(value) else value for value in tree["spread"].tolist()]
    plain = {name: tree[name] for name in ("reader", "passes", "weight", "energy")}
    more = {"features": features, "squares": tree["squares"].tolist(), "spread": spread}
    return json.dumps({"version": FORMAT_VERSION} | plain | more, allow_nan=False)


def read(path: str | os.PathLike[str]) -> Factorization | None:
    """The factorization in a file, or None if it is no such file."""
    with Path(path).open("rb") as file:
        signature = file.read(4)
    try:
        found = _of_parquet(path) if signature == b"PAR1" else _of_npz(path)
        return None if found is None else _result(found)
    except FormatError:
        raise
    except Exception as error:
        raise FormatError(
            f"it is cut short or damaged ({str(error)[:160]!r}); restore it from a copy"
        ) from error


def _of_npz(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if not members.keys() >= _NEEDED:
            return None
        size = sum(member.file_size for member in members.values())
        limits.check_memory(size, "loading it", "load it on a larger machine")
    with np.load(path, allow_pickle=False) as arrays:
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def _of_parquet(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    import pyarrow.parquet as pq

    with pa.OSFile(os.fspath(path)) as source:
        file = pq.ParquetFile(source, page_checksum_verification=True)
        facts = file.schema_arrow.metadata or {}
        if not {b"singular_values", b"count", b"error"} <= facts.keys():
            return None
        table = file.read(use_threads=False)
    found = {name: json.loads(facts[name.encode()]) for name in ("count", "error")}
    values = found["singular_values"] = np.array(json.loads(facts[b"singular_values"]), float)
    columns = [table[f"component_{k}"].to_numpy() for k in range(len(values))]
    found["components"] = np.array(columns).reshape(len(values), table.num_rows)
    found |= {n: table[n].to_numpy() for n in ("mean", "scale") if n in table.column_names}
    found["features"] = table["feature"].to_pylist()
    return found | ({"model": facts[b"model"]} if b"model" in facts else {})


def _result(found: Mapping[str, Any]) -> Factorization:
    facts = json.loads(found["model"]) if "model" in found else _defaults(found)
    features = {
        key: from_names(value) if isinstance(value, list) else value
        for key, value in facts["features"].items()
    }
    if (names := facts["features"]["names"]) and all(isinstance(name, str) for name in names):
        written = np.array(found["features"], str)
        require(np.array_equal(written, names), "its features have been changed or reordered")
    long = None
    if "Q" in found:
        long = found["Q"] if facts["reader"]["by"] == "rows" else _of_columns(found)
    tree = {"type": "Factorization", **facts, **{name: found[name] for name in _NEEDED}}
    tree |= {name: np.array(facts[name], float) for name in ("squares", "spread")}
    tree |= {"scale": found.get("scale", np.ones(len(found["mean"]))), "long": long}
    result: Factorization = unpickle(facts["version"], tree | {"features": features})
    return result


def _of_columns(found: Mapping[str, Any]) -> Any:
    """The long factor of a sketch by columns, which is in B."""
    values = found["singular_values"]
    return found["B"].T / np.where(values > 0, values, 1.0)


def _defaults(found: Mapping[str, Any]) -> Tree:
    squares, width = found["singular_values"] ** 2, len(found["mean"])
    energy, weight = float(squares.sum()) + found["error"] ** 2, float(found["count"])
    if "explained_variance" in found and found["explained_variance"][:1].any():
        weight = float(squares[0] / found["explained_variance"][0] + 1)
    names = list(map(str, found["features"])) if "features" in found else None
    if isinstance(found.get("features"), list) and names == list(map(str, range(width))):
        names = None  # Parquet numbers the features that have no names
    by_columns = "B" in found and np.array_equal(found["Q"], found["components"].T)
    return {
        "version": FORMAT_VERSION,
        "reader": Reader("columns" if by_columns else "rows").settings(),
        "passes": 1,
        "weight": weight,
        "energy": energy,
        "features": {"width": width, "names": names, "open": False},
        "squares": squares,
        "spread": np.full(len(squares), 0.0 if found["error"] ** 2 <= 1e-14 * energy else np.nan),
    }
