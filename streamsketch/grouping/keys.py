"""The keys of groups: Arrow columns outside, and tuples of Python values inside."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.display.text import printable
from streamsketch.errors import InputError, SketchError, listed
from streamsketch.inputs.values.columns import plain_keys
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import derive

Key = tuple[Any, ...]
COUNT, SKETCH = "count", "sketch"  # the other columns of a stored table
_KINDS = {
    "integers": pa.types.is_integer,
    "text": lambda kind: pa.types.is_string(kind) or pa.types.is_large_string(kind),
    "booleans": pa.types.is_boolean,
    "dates": pa.types.is_date,
    "times of day": pa.types.is_time,
    "times without a zone": lambda kind: pa.types.is_timestamp(kind) and not kind.tz,
    "times with a zone": pa.types.is_timestamp,
    "nulls": pa.types.is_null,
}


def checked_columns(columns: Any, *cures: str) -> tuple[str, ...]:
    """The names of the key columns. ``cures`` are the advice for a caller who gives none."""
    is_list = isinstance(columns, list | tuple) or hasattr(columns, "tolist")
    names = tuple(columns) if is_list and not isinstance(columns, str) else (columns,)
    if not names or not all(isinstance(name, str) for name in names):
        raise SketchError(
            f"columns must be the name of a column or a list of names, not {columns!r:.60}",
            *(cures if columns is None or not names else ["give them names that are text"]),
        )
    if len(set(names)) < len(names):
        raise SketchError(f"a column is named twice in {listed(names)}", "name it once")
    if taken := [name for name in names if name in (COUNT, SKETCH)]:
        cause = f"a key column cannot be named {listed(taken)}, as a column of a stored table is"
        raise SketchError(cause, "rename it")
    return tuple(map(str, names))


@dataclass(frozen=True)
class KeyTypes:
    """The Arrow type of each key column. One that has held only nulls may yet take any type."""

    schema: pa.Schema
    has_values: tuple[bool, ...]

    @classmethod
    def unknown(cls, columns: Sequence[str]) -> KeyTypes:
        return cls(pa.schema([(name, pa.null()) for name in columns]), (False,) * len(columns))

    @classmethod
    def of(cls, table: pa.RecordBatch) -> KeyTypes:
        return cls(table.schema, tuple(c.null_count < len(c) for c in table.columns))

    def __deepcopy__(self, memo: object) -> KeyTypes:
        return self

    def select(self, columns: Sequence[str]) -> KeyTypes:
        places = list(map(self.schema.names.index, columns))
        fields = [self.schema.field(place) for place in places]
        return KeyTypes(pa.schema(fields), tuple(self.has_values[place] for place in places))

    def united(self, other: KeyTypes) -> KeyTypes:
        """Types that hold the keys of both, such as int64 for int32 and int64."""
        if self == other:
            return self
        sides = zip(self.schema, self.has_values, other.schema, other.has_values, strict=True)
        fields = []
        for ours, is_ours_used, theirs, is_theirs_used in sides:
            if is_ours_used and is_theirs_used:
                fields.append(ours.with_type(_common_type(ours.name, ours.type, theirs.type)))
            else:
                fields.append(theirs if is_theirs_used or ours.type == pa.null() else ours)
        used = tuple(map(max, self.has_values, other.has_values))
        return KeyTypes(pa.schema(fields), used)

    def table(self, keys: Sequence[Key]) -> pa.RecordBatch:
        """These keys as columns of their own types."""
        columns = []
        for place, field in enumerate(self.schema):
            try:
                columns.append(pa.array([key[place] for key in keys], field.type))
            except (pa.ArrowException, OverflowError):
                cause = f"the keys in {field.name!r} do not all fit in {field.type}"
                raise InputError(cause, "give that column one type everywhere") from None
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)


def plain(table: pa.RecordBatch) -> pa.RecordBatch:
    """Key columns without any encoding. A type that cannot be a key is refused."""
    columns = []
    for name, column in zip(table.schema.names, table.columns, strict=True):
        column = pc.run_end_decode(column) if pa.types.is_run_end_encoded(column.type) else column
        column = plain_keys(column)
        column = column.cast(pa.string()) if column.type == pa.string_view() else column
        if _kind(column.type) is None and not column.is_null(nan_is_null=True).false_count:
            column = pa.nulls(len(column))
        if _kind(column.type) is None:
            whole = 'if they are whole, to integers, in pandas with astype("Int64")'
            raise InputError(
                f"the keys in {name!r} must be integers, text, booleans, dates or times, not "
                f"{column.type}",
                "cast them to text",
                *[whole] * pa.types.is_floating(column.type),
            )
        columns.append(column)
    return pa.RecordBatch.from_arrays(columns, table.schema.names)


def distinct(table: pa.RecordBatch) -> tuple[list[Key], Array]:
    """The distinct keys of `plain` columns, and for each row the number of its key among them."""
    codes, count = np.zeros(len(table), np.int64), 1
    for column in table.columns:
        if column.null_count < len(column):
            own, kinds = _encoded(column)
            codes, count = (own, kinds) if count == 1 else _encoded(pa.array(codes * kinds + own))
    examples = np.zeros(min(count, len(table)), np.int64)
    examples[codes] = np.arange(len(table))
    return as_tuples(table.take(examples)), codes


def as_tuples(table: pa.RecordBatch) -> list[Key]:
    return list(zip(*map(_values, table.schema.names, table.columns), strict=True))


def in_words(columns: Sequence[str], key: Key) -> str:
    shown = (repr(value) if isinstance(value, str) else str(value) for value in key)
    pairs = zip(columns, shown, strict=True)
    return printable(", ".join(f"{name}={value:.60}" for name, value in pairs))


def rank(key: Key) -> Key:
    """What keys are sorted by: each column in turn, with null first."""
    return tuple((value is not None, value) for value in key)


def stream_index(key: Key) -> int:
    """Which of its template's spawned streams a group draws from. Saved groups go on by this."""
    return derive("group", *(ascii(v) if isinstance(v, str) else str(v) for v in key))


def _encoded(column: pa.Array) -> tuple[Array, int]:
    encoded = column.dictionary_encode(null_encoding="encode")
    return np.asarray(encoded.indices).astype(np.int64), len(encoded.dictionary)


def _values(name: str, column: pa.Array) -> list[Any]:
    """Times with a zone are given in UTC, since Python takes a repeated local hour for one."""
    try:
        if pa.types.is_timestamp(column.type):
            column = column.cast(pa.timestamp("us", column.type.tz and "UTC"))
        elif pa.types.is_time64(column.type):
            column = column.cast(pa.time64("us"))
        return list(column.to_pylist())
    except (ValueError, OverflowError):
        if getattr(column.type, "unit", "") == "ns":  # which cannot leave Python's range of years
            cause = f"a key in {name!r} is finer than a microsecond"
            cure = "round the times to the periods that are to be the groups"
        else:
            cause = f"a key in {name!r} is outside the years 1 to 9999"
            cure = "cast the keys to integers"
        raise InputError(cause, cure) from None


def _kind(kind: pa.DataType) -> str | None:
    return next((name for name, fits in _KINDS.items() if fits(kind)), None)


def _common_type(name: str, ours: pa.DataType, theirs: pa.DataType) -> pa.DataType:
    if _kind(ours) != _kind(theirs):
        raise InputError(
            f"the keys in {name!r} were {_kind(ours)}, and these are {_kind(theirs)}"
            + " (keys from a CSV are always text)" * ("text" in (_kind(ours), _kind(theirs))),
            "give that column one type everywhere",
        )
    if pa.types.is_timestamp(ours):
        theirs = pa.timestamp(theirs.unit, ours.tz)
    schemas = [pa.schema([(name, kind)]) for kind in (ours, theirs)]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
