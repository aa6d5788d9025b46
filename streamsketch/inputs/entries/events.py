"""Read a long table as batches of row keys, column keys and values."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError, listed
from streamsketch.inputs import convert
from streamsketch.inputs.containers import is_nested
from streamsketch.inputs.entries import records
from streamsketch.inputs.keep import Keys, kept_among
from streamsketch.inputs.parts import KeepingSource, Part
from streamsketch.inputs.values.columns import plain_keys
from streamsketch.numerics.arrays import Array

_TEXT = (pa.string(), pa.large_string(), pa.string_view())


class Roles(NamedTuple):
    """The names of the table's columns."""

    row: str | int
    column: str | int
    value: str | int | None


class Events(NamedTuple):
    """Keys are integers or large strings, and never null. A null value is NaN."""

    rows: pa.Array
    columns: pa.Array
    values: Array


def read_events(source: Any, roles: Roles, on_file: Callable[[Any], None]) -> Iterator[Events]:
    def needed(names: Sequence[str]) -> list[str]:
        return [] if roles.value is None else kept_among(Keys((roles.value,)), names)

    source = iter(source) if is_nested(source) else source  # its rows are records, not numbers
    if type(source) in (np.ndarray, np.memmap) and source.ndim == 2:
        source = records.of_array(source, roles[:2])
    sift = functools.partial(records.gathered, [name for name in roles if name is not None])
    keys = Keys((roles.row, roles.column))
    reader = KeepingSource("rows", needed, "skip", sift=sift, keep=keys, on_file=on_file)
    origin, start = None, 0
    for part in reader.parts(source):
        origin, start = part.origin, start if part.origin == origin else 0
        try:
            yield _events(part, roles, start)
        except InputError as error:
            raise InputError(f"in {origin!r}: {error}" if origin else error) from None
        start += len(part.kept or ())


def _events(part: Part, roles: Roles, start: int) -> Events:
    kept: Any = part.kept
    if kept.num_columns != 2:
        raise InputError(f"the keys must be two columns, not {listed(kept.schema.names)}")
    rows, columns = (parsed_keys(keys) if part.is_text else keys for keys in kept.columns)
    values = np.ones(len(kept)) if roles.value is None else _values(part.a, roles.value)
    numbers = np.arange(len(kept))
    if part.is_text and rows.null_count:  # a blank line is no entry
        is_blank = np.asarray(pc.and_(rows.is_null(), columns.is_null()))
        numbers = np.flatnonzero(~(is_blank & (np.isnan(values) | (roles.value is None))))
        rows, columns, values = rows.take(numbers), columns.take(numbers), values[numbers]

    def checked(keys: pa.Array, name: str | int) -> pa.Array:
        keys = plain_keys(keys)
        if keys.null_count:
            entry = start + numbers[np.asarray(keys.is_null()).argmax()]
            raise InputError(f"the key {name!r} is null in entry {entry:,}; give every entry a key")
        if keys.type in _TEXT or not len(keys):
            return keys if pa.types.is_integer(keys.type) else keys.cast(pa.large_string())
        if not pa.types.is_integer(keys.type):
            raise InputError(
                f"the keys in {name!r} must be integers or strings, not {keys.type}; cast them"
            )
        return keys

    return Events(checked(rows, roles.row), checked(columns, roles.column), values)


def _values(batch: Any, name: str | int) -> Array:
    table: Any = convert.open_batch(batch)
    columns = kept_among(Keys((name,)), table.names) if table.strict else [name]
    if len(columns) > 1:
        raise InputError(f"the values must be one column, not {listed(columns)}")
    return convert.number_column(table, columns[0])


def parsed_keys(texts: pa.Array) -> pa.Array:
    """Keys of a text file: integers if all are written as plain integers, so "007" stays text."""
    texts = pc.utf8_trim_whitespace(texts)
    texts = pc.if_else(pc.equal(texts, ""), None, texts)
    try:
        numbers = texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return texts
    return numbers if numbers.cast(texts.type).equals(texts) else texts
