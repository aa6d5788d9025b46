"""Batches from several files or frames, under the schema of the first."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator

import pyarrow as pa

from streamsketch.errors import InputError, listed, warn

Stream = tuple[pa.Schema, Iterator[pa.RecordBatch]]
# How far to look for the type of a column that begins with nothing but nulls.
_MOST_BYTES, _MOST_BATCHES = 2**25, 2**12


def in_one_schema(batches: Iterable[pa.RecordBatch], empty: pa.Schema) -> Stream:
    """The schema, which is ``empty`` if there is no batch, and the batches that have rows."""
    held: list[pa.RecordBatch] = []
    rest, size, fields = iter(batches), 0, list(empty)
    for batch in rest:
        if not held:
            fields = list(batch.schema)
        if not batch.num_rows:
            continue
        held.append(batch)
        size += batch.get_total_buffer_size()
        later = {field.name: field for field in batch.schema}
        fields = [later.get(f.name, f) if pa.types.is_null(f.type) else f for f in fields]
        is_settled = not any(pa.types.is_null(field.type) for field in fields)
        if is_settled or size > _MOST_BYTES or len(held) == _MOST_BATCHES:
            break
    if held and (blank := [field.name for field in fields if pa.types.is_null(field.type)]):
        rows = sum(batch.num_rows for batch in held)
        warn(f"the kept column {listed(blank)} has no value in {rows:,} rows; check its name")
    schema = pa.schema(field.with_nullable(True) for field in fields)
    every = itertools.chain(iter(held), rest)
    return schema, (_conformed(batch, schema) for batch in every if batch.num_rows)


def _conformed(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    if batch.schema.equals(schema):
        return batch
    if odd := set(batch.schema.names) ^ set(schema.names):
        raise InputError(
            f"only some of the source has the kept column {listed(sorted(odd))}; "
            "score its parts one by one, or keep what all have"
        )
    return pa.RecordBatch.from_arrays([_cast(batch[f.name], f) for f in schema], schema=schema)


def _cast(column: pa.Array, field: pa.Field) -> pa.Array:
    """The column in the field's type, if that loses nothing: 007 does not become 7."""
    if column.type == field.type:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), field.type)
    with contextlib.suppress(pa.ArrowException):
        plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        cast = plain.cast(field.type)
        if cast.cast(plain.type).equals(plain):
            return cast
    raise InputError(
        f"the kept column {field.name!r} holds {str(field.type)!r} at first and "
        f"{str(column.type)!r} later; give it one type, or score the parts one by one"
    )
