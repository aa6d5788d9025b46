"""Results as files: .npz, Parquet and PNG."""

from __future__ import annotations

import importlib
import io
import json
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from streamsketch.checks import limits
from streamsketch.core.bundle import Bundle
from streamsketch.core.result import Result, feature_table
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.counting.morris import MorrisCounter
from streamsketch.errors import SketchError, listed
from streamsketch.lowrank import exports
from streamsketch.lowrank.factorization import Factorization
from streamsketch.products.base import ProductSketch
from streamsketch.products.product import Product
from streamsketch.storage.atomic import write_atomically

_TAKEN = ("weight", "mean", "target_mean", "scale", "target_scale")
_ARRAYS = {
    Factorization: (
        "components",
        "singular_values",
        "mean",
        "scale",
        "explained_variance",
        "variance_error",
        "explained_variance_ratio",
        "count",
        "passes",
    ),
    Product: ("left", "right", "count", *_TAKEN),
    Count: ("value",),
}


def check(sketch: Sketch[Any] | Result, output: Path | None, plot: Path | None) -> None:
    """Refuse what cannot be written for this sketch or result, as far as its state so far tells."""
    tabular = output is not None and _is_parquet(output)
    if isinstance(sketch, Bundle) and (plot or tabular):
        raise SketchError(
            "a plot or a Parquet file holds one result; choose one of "
            f"{listed(sketch._members)} with --member, or write them all as .npz"
        )
    if isinstance(sketch, ProductSketch | Product) and tabular:
        shape = sketch.shape if isinstance(sketch, Product) else sketch._widths
        height, width = shape[0], shape[-1]
        what = f"the dense {height:,} x {width:,} product for Parquet"
        # The array, its table and the encoded file.
        limits.check_memory(3 * 8 * height * width, what, "write its factors as .npz")
    if plot and isinstance(sketch, MorrisCounter | Count):
        raise SketchError(f"a {type(sketch).__name__} has no spectrum to draw; drop --plot")
    if plot:
        try:
            importlib.import_module("streamsketch.display.figures")
        except ImportError as error:
            raise SketchError(str(error)) from None


def write_result(result: Any, path: Path) -> None:
    buffer = io.BytesIO()
    if _is_parquet(path):
        pq.write_table(_table(result), buffer, write_page_checksum=True)
    else:
        np.savez(buffer, allow_pickle=False, **_arrays(result))
    write_atomically(path, buffer.getvalue())


def write_plot(result: Factorization | Product, path: Path) -> None:
    buffer = io.BytesIO()
    result.plot().savefig(buffer, format="png", dpi=150)
    write_atomically(path, buffer.getvalue())


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def _table(result: Factorization | Product | Count) -> Any:
    if isinstance(result, Count):
        values = np.column_stack([result.value, result.error])
        table = feature_table(result.features, ["value", "error"], values)
        return table if np.ndim(result.value) else table.drop_columns("feature")
    table = result.to_arrow()
    facts = {b"count": json.dumps(result.count), b"error": json.dumps(result.error)}
    if isinstance(result, Factorization):
        facts[b"model"] = exports.model(result)
    else:
        facts |= {n.encode(): json.dumps(np.asarray(getattr(result, n)).tolist()) for n in _TAKEN}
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
        arrays["model"] = np.array(exports.model(result).encode())
    if isinstance(result, Factorization) and result._long is not None:
        arrays |= {"Q": result.Q, "B": result.B}
    for side in ("features", "targets"):
        if (names := getattr(result, side, None)) is not None:
            arrays[side] = np.array([str(name) for name in names])
    return arrays
