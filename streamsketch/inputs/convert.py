"""Hand a batch to the converter for its kind, and choose among its columns."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, listed
from streamsketch.inputs import (
    columns,
    corpora,
    frames,
    kinds,
    labelled,
    loaders,
    mappings,
    numbers,
    scans,
    tables,
)
from streamsketch.inputs.foreign import in_memory
from streamsketch.inputs.kinds import Kind, kind_of
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.selection import Selection, column_of


def convert(a: Any, b: Any, selection: Selection) -> list[NamedMatrix]:
    """A alone, or A and B, each as it came: nothing is transposed or validated yet."""
    if b is not None:
        for_a = for_b = selection
        if not selection.takes_all:
            for_a = dataclasses.replace(selection, targets=None, ignored=None)
            exclude = tuple(
                p for p in selection.exclude or () if p not in (selection.targets or ())
            )
            for_b = Selection(selection.targets, None, None, selection.targets and exclude, True)
        return [convert(a, None, for_a)[0], convert(b, None, for_b)[0]]
    source = open_batch(a)
    if selection.takes_all:
        return [source if isinstance(source, NamedMatrix) else source.take(source.names)]
    source = by_name(source)
    if isinstance(source, NamedMatrix):
        excludes = selection.exclude and not selection.lenient
        if source.data.shape[0] and (selection.features or selection.targets or excludes):
            raise no_names()
        return [source]
    features, targets = selection.split(source.names, source.strict)
    chosen = [features] if selection.targets is None else [features, targets]
    return [take(source, names, selection) for names in chosen]


def no_names() -> InputError:
    return InputError(
        "features=, targets= and exclude= select columns by name, but this batch has no names; "
        "pass a table, or slice the array and build the sketch without them"
    )


def by_name(source: NamedMatrix | Columns) -> NamedMatrix | Columns:
    """As `Columns`, if it has names to choose by."""
    if isinstance(source, Columns) or source.names is None:
        return source
    return Columns(list(source.names), source.only, not source.open, source.vector)


def take(source: Columns, names: list[Any], selection: Selection) -> NamedMatrix:
    """These columns, less the elements of list columns that are excluded."""
    side = source.take(names)
    if not (gone := selection.elements(names)):
        return side
    features = list(side.names or ())
    if side.partial:
        # A list of unknown length has one element to show that it is missing, which must stay.
        for column in dict.fromkeys(map(column_of, gone)):
            if f"{column}[0]" in features and f"{column}[1]" not in features:
                spare = (f"{column}[{j}]" for j in itertools.count())
                features[features.index(f"{column}[0]")] = next(n for n in spare if n not in gone)
        side = dataclasses.replace(side, names=tuple(features))
    elif source.strict and (absent := [name for name in gone if name not in features]):
        raise InputError(
            f"exclude asks for {listed(absent)}, but there is no such element; "
            f"the features are {listed(features)}"
        )
    return side.only([name for name in features if name not in gone])


def open_batch(value: Any) -> NamedMatrix | Columns:
    """Convert a batch or, if it is a table, get ready to convert some of its columns."""
    if type(value) is np.ndarray and value.dtype.names is None and not value.dtype.hasobject:
        return numbers.from_array(value)
    match kind_of(value):
        case Kind.TABLE:
            return tables.open_table(value)
        case Kind.CONVERTED:
            converted: NamedMatrix | Columns = value
            return converted
        case Kind.SPARSE:
            return numbers.from_sparse(value)
        case Kind.MAPPING:
            return loaders.open_fields(value) or mappings.open_mappings([value], vector=True)
        case Kind.FRAME:
            return frames.open_frame(value)
        case Kind.SERIES:
            return frames.open_series(value)
        case Kind.SCAN:
            return _open_scan(value)
        case Kind.ARROW:
            return _open_arrow(scans.as_arrow(value))
        case Kind.ANNOTATED:
            return labelled.from_labelled(value)
        case Kind.ARRAY:
            return _open_array(value)
        case Kind.CORPUS:
            return corpora.whole(value)
        case Kind.SEQUENCE if not kinds.is_from(value, "torch.utils.data", "TensorDataset"):
            return _open_sequence(value)
        case Kind.NUMBER:
            return numbers.from_array(value)
        case _:
            raise kinds.refusal(value, "a batch of real numbers")


def _open_array(array: Any) -> NamedMatrix | Columns:
    if fields := getattr(getattr(array, "dtype", None), "names", None):
        if len(array.shape) != 1:
            raise InputError(
                f"expected a record for each row, got records of shape {array.shape}; "
                "flatten them with x[...].ravel()"
            )
        records = in_memory(array)
        return Columns(list(fields), functools.partial(tables.from_arrays, records, len(records)))
    is_boxed = isinstance(array, np.ndarray) and array.dtype == object and array.ndim == 1
    if is_boxed and len(array) and isinstance(array[0], Mapping):
        return _open_sequence(array.tolist())
    return labelled.from_labelled(array)


def _open_sequence(rows: Any) -> NamedMatrix | Columns:
    first = rows[0] if isinstance(rows, list | tuple) and rows else None
    if isinstance(first, Mapping):
        return mappings.open_mappings(rows, vector=False)
    try:
        is_series = kind_of(first) is Kind.SERIES
        return numbers.from_array(frames.in_one_order(rows) if is_series else rows)
    except InputError as error:
        if corpora.looks_like_document(first):
            raise InputError(f"{error}; {corpora.ADVICE}") from None
        raise


def _open_scan(source: Any) -> NamedMatrix | Columns:
    scan = scans.open_scan(source)
    if scan.names is None:
        return open_batch(scan.whole([]))

    def convert_some(names: list[Any]) -> NamedMatrix:
        table = scan.whole(names or (scan.names or [])[:1])  # no columns would have no rows
        is_arrow = isinstance(table, pa.Table)
        return (tables.open_table if is_arrow else frames.open_frame)(table).convert(names)

    return Columns(scan.names, convert_some)


def _open_arrow(value: Any) -> NamedMatrix | Columns:
    if isinstance(value, pa.RecordBatch):
        return tables.open_table(value)
    if not isinstance(value, pa.Array | pa.ChunkedArray):
        return _open_scan(value)
    if pa.types.is_struct(value.type) and not columns.is_vectors(value.type):
        schema = pa.schema([field.with_nullable(True) for field in value.type])
        return tables.open_table(pa.Table.from_arrays(value.flatten(), schema=schema))
    return tables.from_column(value)
