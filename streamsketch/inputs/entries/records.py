"""Entries that come one at a time, as tuples or dicts, gathered into tables."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.errors import InputError, listed
from streamsketch.inputs.containers import adapt, is_file, plain
from streamsketch.inputs.keep import as_arrow
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.values.foreign import is_cell
from streamsketch.inputs.values.numbers import as_floats
from streamsketch.numerics.arrays import Array

_BATCH_ROWS = 2**14


def gathered(names: Sequence[str | int], stream: Iterable[Any]) -> Iterator[Any]:
    """The stream with runs of records turned into tables of these columns.

    A list of records counts as its records, and any other element passes through.
    """
    described = [column[0] for column in getattr(stream, "description", None) or ()]  # a cursor's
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
    """Tables of an array's rows. Beside values with fractions, its whole keys are floats too."""
    for start in range(0, len(array), _BATCH_ROWS):
        columns = dict(enumerate(array[start : start + _BATCH_ROWS].T))
        for j, cells in columns.items() if array.dtype.kind == "f" else ():
            if j in keys and ((cells == cells.round()) & (abs(cells) < np.float64(2**53))).all():
                columns[j] = cells.astype(np.int64)
        yield _table(columns)


def _is_record(value: Any, names: Sequence[str | int]) -> bool:
    if isinstance(value, Mapping):
        return isinstance(adapt(value), plain.Dict) and is_cell(value.get(names[0]))
    if not (isinstance(adapt(value), plain.Rows) and hasattr(value, "__len__") and len(value)):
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
            f"{listed(fields or range(len(first)))}; give their names or their positions"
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
        return NamedMatrix(as_floats(cells, lambda _: f"a value of {name!r}")[:, None], (name,))

    return Columns(
        list(columns), convert, originals=lambda names: as_arrow({n: columns[n] for n in names})
    )
