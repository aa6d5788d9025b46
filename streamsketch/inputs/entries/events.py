"""Read a long table, or a stream of tuples or dicts, as batches of keys and values."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError, listed
from streamsketch.inputs import convert
from streamsketch.inputs.containers import adapt, is_file, is_nested, plain
from streamsketch.inputs.named import Columns, NamedMatrix, arrow_array, as_arrow
from streamsketch.inputs.selection import Keys, kept_among
from streamsketch.inputs.sources import KeepingSource, Part
from streamsketch.inputs.values.columns import plain_keys, written_keys
from streamsketch.inputs.values.foreign import is_cell
from streamsketch.inputs.values.numbers import as_floats
from streamsketch.numerics.arrays import Array

_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_BATCH_ROWS = 2**14


class Roles(NamedTuple):
    row: str | int
    column: str | int
    value: str | int | None


class Events(NamedTuple):
    """A batch of entries. Keys are integers or large strings, never null. A null value is NaN."""

    rows: pa.Array
    columns: pa.Array
    values: Array


def read_events(source: Any, roles: Roles, on_file: Callable[[Any], None]) -> Iterator[Events]:
    def needed(names: Sequence[str]) -> list[str]:
        return [] if roles.value is None else kept_among(Keys((roles.value,)), names)

    source = iter(source) if is_nested(source) else source  # its rows are records, not numbers
    if type(source) in (np.ndarray, np.memmap) and source.ndim == 2:
        source = of_array(source, roles[:2])
    sift = functools.partial(gathered, [name for name in roles if name is not None])
    keys = Keys((roles.row, roles.column))
    reader = KeepingSource("rows", needed, "skip", sift=sift, keep=keys, on_file=on_file)
    origin, start = None, 0
    for part in reader.parts(source):
        origin, start = part.origin, start if part.origin == origin else 0
        try:
            yield _events(part, roles, start)
        except InputError as error:
            raise error.in_batch(origin) from None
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
            raise InputError(
                f"the key {name!r} is null in entry {entry:,}", "give every entry a key"
            )
        if keys.type in _TEXT or not len(keys):
            return keys if pa.types.is_integer(keys.type) else keys.cast(pa.large_string())
        if not pa.types.is_integer(keys.type):
            raise InputError(
                f"the keys in {name!r} must be integers or strings, not {keys.type}", "cast them"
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
    texts = written_keys(texts)
    try:
        numbers = texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return texts
    return numbers if numbers.cast(texts.type).equals(texts) else texts


def gathered(names: Sequence[str | int], stream: Iterable[Any]) -> Iterator[Any]:
    """The stream with runs of records turned into tables of these columns.

    A list of records counts as its records, and any other element passes through.
    """
    described = [column[0] for column in getattr(stream, "description", None) or ()]  # of a cursor
    for _, run in itertools.groupby(stream, type):
        first = next(run)
        elements: Iterator[Any] = itertools.chain([first], run)  # noqa: B031
        if isinstance(first, list) and first and _is_record(first[0], names):
            first, elements = first[0], itertools.chain.from_iterable(elements)
        if not _is_record(first, names):
            yield from elements
            continue
        picked = map(_picker(first, names, described), elements)
        while rows := list(itertools.islice(picked, _BATCH_ROWS)):
            yield _table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def of_array(array: Array, keys: Sequence[str | int]) -> Iterator[Columns]:
    """Tables of an array's rows. Key columns that hold whole floats are cast back to int64."""
    for start in range(0, len(array), _BATCH_ROWS):
        columns = dict(enumerate(array[start : start + _BATCH_ROWS].T))
        for j, cells in columns.items() if array.dtype.kind == "f" else ():
            if j in keys and ((cells == cells.round()) & (abs(cells) < np.float64(2**53))).all():
                columns[j] = cells.astype(np.int64)
        yield _table(columns)


def _is_record(value: Any, names: Sequence[str | int]) -> bool:
    if isinstance(value, Mapping):
        return isinstance(adapt(value), plain.Dict) and is_cell(value.get(names[0]))
    if not (isinstance(adapt(value), plain.RowList) and hasattr(value, "__len__") and len(value)):
        return False
    return is_cell(value[0]) and not (isinstance(value, list) and all(map(is_file, value)))


def _picker(first: Any, names: Sequence[str | int], described: list[Any]) -> Callable[[Any], Any]:
    """A function from a record like ``first`` to its fields of these names or positions."""
    if isinstance(first, Mapping):
        return lambda record: [*map(record.get, names)]
    fields = list(getattr(first, "_fields", None) or described)
    places = {j: j for j in range(len(first))} | {name: j for j, name in enumerate(fields)}
    if absent := [name for name in names if name not in places]:
        raise InputError(
            f"Entries asks for {listed(absent)}, but the fields of each record are "
            f"{listed(fields or range(len(first)))}",
            "give their names or their positions",
        )
    pick, width = operator.itemgetter(*(places[name] for name in names)), len(first)

    def checked(record: Any) -> Any:
        if len(record) != width:
            raise InputError(f"the record {record!r:.60} does not have the first's {width} fields")
        return pick(record)

    return checked


def _table(columns: dict[Any, Any]) -> Columns:
    def convert(names: list[Any]) -> NamedMatrix:
        (name,) = names
        cells = columns[name]
        cells = cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object)
        try:
            return NamedMatrix(as_floats(cells)[:, None], (name,))
        except InputError as error:
            raise error.at(f"the values in {name!r}") from None

    def originals(names: list[Any]) -> pa.RecordBatch:
        return as_arrow({name: _keys(columns[name]) for name in names})

    return Columns(list(columns), convert, originals=originals)


def _keys(cells: Any) -> Any:
    """Integers become Arrow's, or text if no one 64-bit type holds them. Other cells stay."""
    if isinstance(next(iter(cells), None), int | np.integer):
        with contextlib.suppress(pa.ArrowException, TypeError):  # `as_arrow` explains those
            try:
                return arrow_array(cells)
            except OverflowError:
                return [None if cell is None else str(cell) for cell in cells]
    return cells
