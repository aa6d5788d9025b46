"""Tell what kind of thing a batch is, and hand it to its converter."""

from __future__ import annotations

import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs import mappings, numbers, tables
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.selection import Selection


@dataclass(frozen=True)
class Columns:
    """A container with names, from which columns can be converted without touching the others."""

    names: list[Any]
    convert: Callable[[list[Any]], NamedMatrix]
    strict: bool = True


def is_pandas(value: Any, kind: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def convert(a: Any, b: Any, selection: Selection) -> list[NamedMatrix]:
    """A alone, or A and B, each as it came: nothing is transposed or validated yet."""
    if b is not None:
        targets = Selection(features=selection.targets)
        return [convert(a, None, Selection(selection.features))[0], convert(b, None, targets)[0]]
    source = _open(a)
    if isinstance(source, NamedMatrix):
        if source.data.shape[0] and (selection.features or selection.targets):
            raise InputError(
                "features= and targets= select columns by name, but this batch has no names; "
                "pass a table, or slice the array and build the sketch without them"
            )
        return [source]
    features, targets_found = selection.split(source.names, source.strict)
    chosen = [features] if selection.targets is None else [features, targets_found]
    return [source.convert(names) for names in chosen]


def _open(value: Any) -> NamedMatrix | Columns:
    if isinstance(value, NamedMatrix | Columns):
        return value
    if sparse.issparse(value):
        return numbers.from_sparse(value)
    if isinstance(value, Mapping):
        return _open_mappings([value], vector=True)
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        return _open_mappings(value, vector=False)
    if isinstance(value, pa.RecordBatch | pa.Table):
        return _table(
            tables.column_names(value.schema), functools.partial(tables.from_arrow, value)
        )
    if is_pandas(value, "DataFrame"):
        return _table(list(value.columns), functools.partial(tables.from_pandas, value))
    if is_pandas(value, "Series"):
        return _open_series(value)
    if hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__"):
        return _open_arrow(value)
    if isinstance(value, str | os.PathLike | Iterator):
        raise InputError(
            f"expected a batch of real numbers, got a {type(value).__name__}; "
            "give a file or a stream of batches to consume()"
        )
    if value is None:
        raise InputError("expected a batch of real numbers, got None")
    return numbers.from_array(value)


def _table(names: list[Any], convert: Callable[[list[Any]], NamedMatrix]) -> Columns:
    tables.check_distinct(names)
    return Columns(names, convert)


def _open_mappings(rows: Any, vector: bool) -> Columns:
    convert = functools.partial(mappings.from_mappings, rows, vector=vector)
    return Columns(mappings.keys_of(rows), convert, strict=False)


def _open_series(series: Any) -> NamedMatrix | Columns:
    """A series labelled by text is a row of a frame. In any other, the index is not data."""
    labels = list(series.index)
    if labels and all(isinstance(label, str) for label in labels) and series.index.is_unique:
        row = _open_mappings([series.to_dict()], vector=True)
        return Columns(labels, lambda names: dataclasses.replace(row.convert(names), open=False))
    return tables.from_column(tables.series_to_arrow(series, series.name))


def _open_arrow(value: Any) -> NamedMatrix | Columns:
    """Anything that speaks the Arrow PyCapsule interface: a table is an array of structs."""
    if isinstance(value, pa.RecordBatchReader):
        return _open(value.read_all())
    if not isinstance(value, pa.Array | pa.ChunkedArray):
        stream = hasattr(value, "__arrow_c_stream__")
        value = pa.chunked_array(value) if stream else pa.array(value)
    if pa.types.is_struct(value.type):
        return _open(pa.Table.from_arrays(value.flatten(), [field.name for field in value.type]))
    return tables.from_column(value)
