"""The stored table of a `Grouped`: a row for each group, with its keys, count and saved sketch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from streamsketch import loading
from streamsketch.core.sketch import Sketch
from streamsketch.errors import FormatError, InputError, listed
from streamsketch.grouping import keys
from streamsketch.grouping.groups import Groups
from streamsketch.grouping.keys import COUNT, SKETCH
from streamsketch.inputs.containers import adapt, is_file
from streamsketch.inputs.named import Columns, check_distinct
from streamsketch.numerics import undo


def to_table(state: Groups) -> pa.Table:
    order, cells = state.in_order(), []
    for number in order:
        sketch = state.copy(number)
        undo.unlogged(sketch.flush)
        cells.append(sketch.to_bytes())
    table = pa.table(state.types.table([state.groups[number].key for number in order]))
    table = table.append_column(COUNT, pa.array(state.counts.max(axis=0)[order]))
    return table.append_column(SKETCH, pa.array(cells, pa.binary()))


def rows_of(table: Any) -> Iterator[tuple[str, Groups]]:
    """For each row of a stored table, its place in words and its one group."""
    row = 0
    for batch in _batches(table):
        names = [name for name in batch.schema.names if name not in (COUNT, SKETCH)]
        key_columns = keys.plain(batch.select(names))
        types = keys.KeyTypes.of(key_columns)
        for key, cell in zip(keys.as_tuples(key_columns), batch[SKETCH], strict=True):
            place = f"row {row:,} of the table ({keys.in_words(names, key)})"
            try:
                sketch = _opened(cell.as_py())
            except FormatError as error:
                raise error.at(place) from error.__cause__
            yield place, Groups.of_one(sketch, key, types)
            row += 1


def _batches(table: Any) -> Iterator[pa.RecordBatch]:
    if is_file(table):
        raise InputError("from_arrow takes a table, not a path", "give it pq.read_table(path)")
    for part in adapt(table).slices("rows"):
        columns = adapt(part).open()
        if not isinstance(columns, Columns) or columns.originals is None:
            cause = f"from_arrow takes a table or a reader, not a {type(table).__name__}"
            raise InputError(cause, "give what to_arrow() gave")
        names = [n for n in (*columns.index, *columns.names) if not str(n).startswith("__index_")]
        check_distinct(names)
        if SKETCH not in names or not set(names) - {COUNT, SKETCH}:
            raise InputError(
                f"a stored table has a column {SKETCH!r} and at least one of keys, but this has "
                f"{listed(names)}",
                "give what to_arrow() gave",
            )
        yield columns.originals(names)


def _opened(cell: Any) -> Sketch[Any]:
    if cell is None:
        raise FormatError(f"its {SKETCH!r} is null", "drop the row")
    if not isinstance(cell, bytes):
        raise FormatError(f"its {SKETCH!r} is a {type(cell).__name__}", "store sketches as binary")
    sketch = loading.from_bytes(cell)
    if not isinstance(sketch, Sketch) or sketch._key_columns:
        cause = f"it holds a {type(sketch).__name__}, and not the sketch of one group"
        raise FormatError(cause, "store what a group's to_bytes() gives")
    return sketch
