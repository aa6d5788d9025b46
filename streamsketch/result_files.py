"""The plain ``.npz`` and Parquet files of the command's ``-o``, as docs/cli.md specifies them.

A factorization's file can be read back. A field that an older file lacks takes its default.
"""

from __future__ import annotations

import io
import json
import urllib.parse
import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from streamsketch.checks import limits
from streamsketch.core import internal
from streamsketch.core.result import feature_table
from streamsketch.core.saving import unpickle
from streamsketch.counting.count import Count
from streamsketch.errors import FormatError, InputError
from streamsketch.inputs.reader import Reader
from streamsketch.io.atomic import write_atomically
from streamsketch.io.locations import Location, RemoteError, arrow_file
from streamsketch.io.remote import Ranges
from streamsketch.lowrank.factorization import Factorization
from streamsketch.products.product import Product
from streamsketch.storage.archive import FORMAT_VERSION
from streamsketch.storage.trees import Tree, from_names, require

_MODEL = ("reader", "passes", "weight", "energy", "route", "resolved", "sampled")
_LISTS = {"squares", "spread", "errors"}
_NEEDED = {"components", "singular_values", "mean", "count", "error"}
_PRODUCT_FACTS = ("weight", "mean", "target_mean", "scale", "target_scale")
SPECTRUM = ("singular_values", "explained_variance", "variance_error", "explained_variance_ratio")
_ARRAYS = {
    Factorization: ("components", "mean", "scale", *SPECTRUM, "count", "passes"),
    Product: ("left", "right", "count", *_PRODUCT_FACTS),
    Count: ("value",),
}


def is_parquet(path: Location) -> bool:
    return path.suffix.lower() == ".parquet"


def write(result: Any, path: Location) -> None:
    """Write a result, or for ``.npz`` also a dict of the results of a bundle."""
    import pyarrow.parquet as pq

    buffer = io.BytesIO()
    if is_parquet(path):
        pq.write_table(_table(result), buffer, write_page_checksum=True)
    else:
        np.savez(buffer, allow_pickle=False, **_arrays(result))
    write_atomically(path, buffer.getvalue())


def _table(result: Factorization | Product | Count) -> Any:
    if isinstance(result, Count):
        values = np.column_stack([result.value, result.error])
        table = feature_table(result.features, ["value", "error"], values)
        return table if np.ndim(result.value) else table.drop_columns("feature")
    table = result.to_arrow()
    facts = {b"count": json.dumps(result.count), b"error": json.dumps(result.error)}
    if isinstance(result, Factorization):
        facts[b"model"] = _model(result)
    else:
        for name in _PRODUCT_FACTS:
            facts[name.encode()] = json.dumps(np.asarray(getattr(result, name)).tolist())
    return table.replace_schema_metadata((table.schema.metadata or {}) | facts)


def _arrays(result: Any) -> dict[str, Any]:
    if isinstance(result, dict):
        # Quoted, since a key is also the name of a file in the archive.
        return {
            f"{urllib.parse.quote(member, safe='')}.{name}": array
            for member, inner in result.items()
            if inner is not None
            for name, array in _arrays(inner).items()
        }
    arrays = {name: getattr(result, name) for name in (*_ARRAYS[type(result)], "error")}
    if isinstance(result, Factorization):
        arrays["model"] = np.array(_model(result).encode())
        if (maps := result.maps()).ndim > 2:
            arrays["maps"] = maps
        if internal.tree(result)["long"] is not None:
            arrays |= {"Q": result.Q, "B": result.B}
    for side in ("features", "targets"):
        if (names := getattr(result, side, None)) is not None:
            arrays[side] = np.array([str(name) for name in names])
    return arrays


def _model(result: Factorization) -> str:
    """As JSON, what a file needs beside its plain arrays to open as the same result."""
    tree = internal.tree(result)
    features, steps = _as_json(tree["features"]), tree["reader"]["preprocess"]
    tree["reader"]["preprocess"] = steps and list(map(_as_json, steps))
    spread = [None if np.isnan(value) else value for value in tree["spread"].tolist()]
    plain = {name: tree[name] for name in _MODEL}
    plain |= {
        name: np.array(tree[name]).tolist() for name in ("errors", "rounding") if name in tree
    }
    more = {"features": features, "squares": tree["squares"].tolist(), "spread": spread}
    return json.dumps({"version": FORMAT_VERSION} | plain | more, allow_nan=False)


def _as_json(node: Any) -> Any:
    """The tree of features or of a step, with names as lists and other arrays spelled out."""
    if isinstance(node, dict):
        return {key: _as_json(value) for key, value in node.items()}
    if not isinstance(node, np.ndarray):
        return node
    if node.dtype == np.uint8:
        return json.loads(node.tobytes())
    return {"array": node.tolist()}


def _from_json(node: Any) -> Any:
    if isinstance(node, dict) and "array" in node:
        return np.array(node["array"], float)
    if isinstance(node, dict):
        return {key: _from_json(value) for key, value in node.items()}
    return from_names(node) if isinstance(node, list) else node


def read(path: Location) -> Factorization | None:
    """The factorization in a file, or None if it is no such file."""
    with path.open("rb") as file:
        signature = file.read(4)
    try:
        with arrow_file(path) if signature == b"PAR1" else path.open("rb") as file:
            found = _of_parquet(file) if signature == b"PAR1" else _of_npz(file)
        return None if found is None else _result(found)
    except (FormatError, RemoteError):
        raise
    except Exception as error:
        raise FormatError(
            f"it is cut short or damaged ({str(error)[:160]!r})", "restore it from a copy"
        ) from error


def _of_npz(file: BinaryIO) -> dict[str, Any] | None:
    if not zipfile.is_zipfile(file):
        return None
    with zipfile.ZipFile(file) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if not members.keys() >= _NEEDED:
            return None
        size = sum(member.file_size for member in members.values())
        try:
            limits.check_memory(size, "loading it", "load it on a larger machine")
        except InputError as error:  # or `read` would report it as damage
            raise error.at(kind=FormatError) from None
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def _of_parquet(source: Any) -> dict[str, Any] | None:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(source, page_checksum_verification=True)
    facts = file.schema_arrow.metadata or {}
    if not {b"singular_values", b"count", b"error"} <= facts.keys():
        return None
    if isinstance(source, Ranges):
        source.prefetch([(0, source.seek(0, io.SEEK_END))])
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
    features, steps = _from_json(facts["features"]), facts["reader"].get("preprocess")
    facts["reader"]["preprocess"] = steps and list(map(_from_json, steps))
    if (names := facts["features"]["names"]) and all(isinstance(name, str) for name in names):
        written = np.array(found["features"], str)
        require(np.array_equal(written, names), "its features have been changed or reordered")
    long, values = found.get("Q"), found["singular_values"]
    if long is not None and facts["reader"]["by"] == "columns":  # then the long factor is in B
        long = found["B"].T / np.where(values > 0, values, 1.0)
    tree = {"type": "Factorization", **facts, **{name: found[name] for name in _NEEDED}}
    tree |= {name: np.array(facts[name], float) for name in facts.keys() & _LISTS}
    tree |= {"scale": found.get("scale", np.ones(len(found["mean"]))), "long": long}
    result: Factorization = unpickle(facts["version"], tree | {"features": features})
    return result


def _defaults(found: Mapping[str, Any]) -> Tree:
    """What `_model` would have written, for a file of the first release, which has no model."""
    squares, width = found["singular_values"] ** 2, len(found["mean"])
    energy, weight = float(squares.sum()) + found["error"] ** 2, float(found["count"])
    if "explained_variance" in found and found["explained_variance"][:1].any():
        weight = float(squares[0] / found["explained_variance"][0] + 1)
    names = list(map(str, found["features"])) if "features" in found else None
    if isinstance(found.get("features"), list) and names == list(map(str, range(width))):
        names = None  # Parquet numbers the features that have no names
    by_columns = "B" in found and np.array_equal(found["Q"], found["components"].T)
    return {
        "version": 2,
        "reader": Reader("columns" if by_columns else "rows").settings(),
        "passes": 1,
        "weight": weight,
        "energy": energy,
        "features": {"width": width, "names": names, "open": False},
        "squares": squares,
        "spread": np.full(len(squares), 0.0 if found["error"] ** 2 <= 1e-14 * energy else np.nan),
    }
