"""``--entries``, and the note for a table that seems to need it."""

from __future__ import annotations

import contextlib
import csv
import io
import re
import shlex
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.cli import advice, reading
from streamsketch.errors import InputError, SketchError
from streamsketch.inputs import files
from streamsketch.inputs.entries import Entries, column_keys
from streamsketch.inputs.entries.events import parsed_keys
from streamsketch.inputs.files.formats import format_of
from streamsketch.inputs.keep import Keys
from streamsketch.inputs.parts import KeepingSource
from streamsketch.inputs.values.columns import plain_keys
from streamsketch.storage.locations import Location

_KEY_WORDS = {
    *("id", "uid", "key", "user", "customer", "visitor", "session", "item", "product", "sku"),
    *("movie", "song", "track", "artist", "book", "isbn", "doc", "document", "word", "term"),
    *("row", "col", "column", "source", "src", "target", "dst", "cell", "gene", "userid", "itemid"),
}
_LEAST_KEYS = 10  # a column with fewer distinct values is more likely a grade or a class
_NAMING = ("entries", "features", "targets", "keep", "weights")
_SAMPLE_ROWS = 2**16


def opened(inputs: Sequence[Location | None], arguments: Namespace) -> Entries | None:
    """The inputs as one long table, if the options say so. It is read when first needed."""
    if not arguments.entries:
        return None
    pieces = [reading.standard_input() if path is None else files.Piece(path) for path in inputs]
    return Entries(pieces, *arguments.entries)


def as_keys(names: list[str] | None, entries: Entries | None) -> list[Any] | None:
    """Names from the command line, as integers if the table's column keys are."""
    if not (names and entries) or isinstance(next(iter(column_keys(entries)), ""), str):
        return names
    return [int(name) if re.fullmatch(r"-?[0-9]+", name) else name for name in names]


def note(path: Location | None, arguments: Namespace) -> str | None:
    """Suggest ``--entries`` if no option names columns, and the file begins as a long table."""
    is_chosen = any(getattr(arguments, name, None) for name in _NAMING)
    if path is None or is_chosen or (sample := _sample(path)) is None:
        return None
    names = [name for name in sample.schema.names if advice.look_of_name(name) != "a time"]
    columns = {name: _as_keys(sample[name]) for name in names}
    keys = {name: column for name, column in columns.items() if column is not None}
    named = [name for name in keys if advice.words(name) & _KEY_WORDS]
    likely = [name for name in keys if name in named or _looks_like_keys(keys[name])]
    if getattr(arguments, "rank", 0) > sample.num_columns:  # as it stands, the table is too narrow
        likely = likely if len(likely) == 2 else list(keys)[:2]
    if len(pair := named if len(named) == 2 else likely) != 2:
        return None
    # A column of row ids never repeats, and two columns of classes have few distinct pairs.
    pairs = pa.table([keys[name] for name in pair], ["a", "b"]).group_by(["a", "b"]).aggregate([])
    repeat = all(len(keys[name].unique()) < len(sample) for name in pair)
    if not repeat or (pair != named and 2 * len(pairs) <= len(sample)):
        return None
    values = [name for name in names if name not in pair and _is_numeric(sample[name])]
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(pair + values[:1])
    return (
        "this looks like a long table, with a line for each entry of a matrix; to sketch that "
        f"matrix and not these {sample.num_columns} columns, "
        f"give --entries {shlex.quote(text.getvalue())}"
    )


def _sample(path: Location) -> pa.RecordBatch | None:
    """The first rows of a table of three or four columns. Of any other, no row is decoded."""

    def needed(names: Sequence[str]) -> list[str]:
        if len(names) not in (3, 4):
            raise InputError("it is no long table")
        return []

    # Whatever is wrong with the file is told when it is read in earnest.
    with contextlib.suppress(SketchError, *files.DAMAGE), warnings.catch_warnings(action="ignore"):
        kind = None if files.is_pipe(path) else format_of(files.locate(path)[0])
        if kind is None or kind.open_matrix or kind.shape:
            return None
        part = next(KeepingSource("rows", needed, "skip", keep=Keys(["*"])).of(path), None)
        if part is not None and part.kept is not None and part.kept.num_columns in (3, 4):
            kept = part.kept[:_SAMPLE_ROWS]
            columns = map(_typed, kept.columns) if part.is_text else kept.columns
            return pa.record_batch(list(columns), kept.schema.names)
    return None


def _typed(texts: pa.Array) -> pa.Array:
    """A text file's cells as integers, floats or text."""
    if pa.types.is_integer((cells := parsed_keys(texts)).type):
        return cells
    with contextlib.suppress(pa.ArrowInvalid):
        if not pc.all(pc.utf8_is_digit(cells)).as_py():  # as ids with leading zeros are
            return cells.cast(pa.float64())
    return cells


def _as_keys(column: pa.Array) -> pa.Array | None:
    column = plain_keys(column)
    if column.type in (pa.string(), pa.large_string(), pa.string_view()):
        return None if column.null_count else column.cast(pa.large_string())
    return column if pa.types.is_integer(column.type) and not column.null_count else None


def _looks_like_keys(column: pa.Array) -> bool:
    """Whether it has many distinct values, which are text or count up from about zero."""
    if len(distinct := column.unique()) < _LEAST_KEYS:
        return False
    if not pa.types.is_integer(column.type):
        return True
    numbers = np.asarray(distinct)
    return bool(0 <= numbers.min() <= numbers.max() // 20 + 1 and numbers.max() < 50 * len(numbers))


def _is_numeric(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))
