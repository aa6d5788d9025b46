"""Arrow tables and other sets of columns, as float matrices with named columns."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError, Phrase
from streamsketch.inputs.named import NamedMatrix, Names, check_distinct
from streamsketch.inputs.values import columns
from streamsketch.inputs.values.columns import Values
from streamsketch.inputs.values.numbers import as_floats, from_array
from streamsketch.io.records import data_columns
from streamsketch.numerics.arrays import Array, all_stored

_FLOATS = {pa.float32(), pa.float64()}
_TENSOR_TYPES = _FLOATS | {
    pa.type_for_alias(f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class _SchemaFacts:
    """``uniform`` is the one type of all the columns, if there is one that ``to_tensor`` takes."""

    schema: Any
    names: list[str]
    without_index: list[str]
    extensions: list[str | None]
    uniform: Any


# The batches of a stream share a schema, and comparing two is far cheaper than reading one.
_RECENT: collections.deque[_SchemaFacts] = collections.deque(maxlen=4)


def _facts_of(schema: Any) -> _SchemaFacts:
    for facts in tuple(_RECENT):
        if facts.schema.equals(schema, check_metadata=True):
            return facts
    names, data = schema.names, data_columns(schema)
    extensions, types = list(map(columns.extension_of, schema)), schema.types
    plain = not any(extensions) and not any(isinstance(t, pa.BaseExtensionType) for t in types)
    uniform = plain and len(set(types)) == 1 and types[0] in _TENSOR_TYPES
    facts = _SchemaFacts(schema, names, data, extensions, types[0] if uniform else None)
    _RECENT.appendleft(facts)
    return facts


def column_names(schema: Any) -> list[str]:
    """The names in an Arrow schema, without those of a pandas index."""
    return list(_facts_of(schema).without_index)


def from_arrow(table: Any, names: list[str]) -> NamedMatrix:
    """The named columns of a table or a record batch."""
    facts = _facts_of(table.schema)
    if names != facts.names:
        table = table.select(names)
        facts = _facts_of(table.schema)
    if facts.uniform is not None and table.num_rows:
        batches = table.to_batches() if isinstance(table, pa.Table) else [table]
        if len(batches) == 1:
            return NamedMatrix(_as_matrix(batches[0], facts.uniform), tuple(names))
    converted = map(columns.convert, table.columns, names, facts.extensions)
    return joined(list(converted), names, table.num_rows)


def _as_matrix(batch: Any, kind: Any) -> Array:
    """Columns of one type side by side. Integers stay in their own type until the last copy."""
    # Column-major is one memcpy for each column; row-major is ten times slower.
    try:
        tensor = batch.to_tensor(null_to_nan=kind in _FLOATS, row_major=False)
    except pa.ArrowTypeError:  # integers with nulls
        tensor = batch.to_tensor(null_to_nan=True, row_major=False)
    values: Array = tensor.to_numpy()
    return values if kind in _FLOATS else values.astype(np.float64, copy=False)


def from_column(values: Values, name: Hashable) -> NamedMatrix:
    """A lone column: lists and maps are a batch, and numbers are one observation."""
    if values.keys is None:
        return from_array(values.data)
    return joined([values], [name], values.data.shape[0])


def from_arrays(arrays: Mapping[Any, Any] | Any, length: int, names: list[Any]) -> NamedMatrix:
    """The named members of a dict of arrays, or the named fields of a record array."""
    converted = []
    for name in names:
        try:
            values = as_floats(arrays[name])
        except InputError as error:
            raise error.at(f"column {name!r}") from None
        if values.shape[:1] != (length,):
            raise InputError(
                f"column {name!r} has shape {values.shape} in a batch of {length:,} rows",
                Phrase("leave it out with {exclude}"),
            )
        flat = values.reshape(length, math.prod(values.shape[1:])) if values.ndim > 2 else values
        converted.append(Values(flat))
    return joined(converted, names, length)


def joined(converted: Sequence[Values], names: Sequence[Hashable], length: int) -> NamedMatrix:
    """Join columns into one matrix: in float32 if all are, and sparse if any is."""
    arrays = [values.data for values in converted]
    partial = any(values.unknown for values in converted)
    limits.check_width(sum(math.prod(values.shape[1:]) for values in arrays))
    maps = tuple(name for name, v in zip(names, converted, strict=True) if v.keys is not None)
    if len(arrays) == 1 and arrays[0].ndim == 2 and not maps:
        return NamedMatrix(arrays[0], _elements(names[0], arrays[0].shape[1]), partial=partial)
    features: list[Hashable] = []
    for name, (data, _, keys, _) in zip(names, converted, strict=True):
        own = [name] if data.ndim == 1 else _elements(name, data.shape[1]) if keys is None else keys
        features += own
    check_distinct(features)
    blocks = [values[:, None] if values.ndim == 1 else values for values in arrays]
    if any(map(sparse.issparse, blocks)):
        # Dense zeros are stored too, since to `complete` they are observed.
        matrix = sparse.hstack(list(map(all_stored, blocks)), "csr", np.float64)
        nulls = [values.null_rows for values in converted if values.null_rows is not None]
        null_rows = np.logical_or.reduce(nulls) if nulls else None
        return NamedMatrix(
            matrix, tuple(features), bool(maps), partial, maps=maps, null_rows=null_rows
        )
    single = bool(blocks) and all(block.itemsize == 4 for block in blocks)
    matrix = np.empty((length, len(features)), np.float32 if single else np.float64, order="F")
    if blocks:
        np.concatenate(blocks, axis=1, out=matrix)
    return NamedMatrix(matrix, tuple(features), partial=partial)


@functools.lru_cache(maxsize=8, typed=True)
def _elements(name: Hashable, width: int) -> Names:
    return tuple(f"{name}[{j}]" for j in range(width))
