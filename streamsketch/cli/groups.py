"""What the command does for ``--group-by``: stored tables of sketches, and lists of groups."""

from __future__ import annotations

import datetime
import io
from typing import Any

import pyarrow.parquet as pq

from streamsketch import loading, result_files
from streamsketch.cli import paths, results, terminal
from streamsketch.core import internal
from streamsketch.core.sketch import Sketch, warn_of_repeats
from streamsketch.display.summary import as_lines
from streamsketch.errors import MergeError, SketchError
from streamsketch.grouping.grouped import Grouped, from_table
from streamsketch.grouping.keys import SKETCH
from streamsketch.grouping.summary import of_grouped
from streamsketch.io import files
from streamsketch.io.atomic import write_atomically
from streamsketch.io.locations import Location, arrow_file


def is_table(path: Location) -> bool:
    """Whether it is a Parquet file with a column of saved sketches."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if file.read(4) != b"PAR1":
            return False
    with files.naming(path), arrow_file(path) as file:
        schema = pq.read_schema(file)
    return SKETCH in schema.names and "binary" in str(schema.field(SKETCH).type)


def load(path: Location, allow_repeats: bool | None = None) -> loading.Saved:
    """As `loading.load`, but it also opens a stored table. Repeats in that warn by default."""
    if not is_table(path):
        return loading.load(path)

    def on_repeat() -> None:
        if allow_repeats is None:
            warn_of_repeats()
        elif not allow_repeats:
            cause = "it holds rows that an earlier one holds too, and they would count twice"
            raise MergeError(cause, "drop one of them", "give --allow-repeats")

    with files.naming(path), arrow_file(path) as file:
        table = pq.ParquetFile(file, page_checksum_verification=True).read()
    try:
        return from_table(table, on_repeat)
    except SketchError as error:
        raise error.at(repr(str(path))) from None


def check_output(path: Location | None) -> None:
    """Refuse to save over a data file. An older stored table is no data."""
    if path is not None and not is_table(path):
        paths.check_not_data(path)


def save(sketch: Sketch[Any], path: Location) -> None:
    if not (isinstance(sketch, Grouped) and result_files.is_parquet(path)):
        sketch.save(path)
        return
    pq.write_table(sketch.to_arrow(), buffer := io.BytesIO(), write_page_checksum=True)
    write_atomically(path, buffer.getvalue())


def rolled_up(sketch: Sketch[Any], columns: list[str] | None, path: Location) -> Sketch[Any]:
    if not columns:
        return sketch
    try:
        if not isinstance(sketch, Grouped):
            raise SketchError("it has no groups to roll up", "drop --group-by")
        return sketch.rollup(columns)
    except SketchError as error:
        raise error.at(repr(str(path))) from None


def show(grouped: Grouped[Any], as_json: bool, lists_all: bool, **more: Any) -> None:
    """Print the groups' keys and counts or, as JSON, also each one's result."""
    internal.warn_of_filling(grouped)
    if not as_json:
        summary = of_grouped(grouped, most=None) if lists_all else of_grouped(grouped)
        summary.note += "; --json has them all, with their results" * bool(summary.note)
        terminal.write("".join(f"{line}\n" for line in as_lines(summary)))
        return
    names, listed = internal.source(grouped).groups, []
    for key, sketch in grouped.items():
        values = map(_for_json, key if len(names) > 1 else [key])
        own = results.facts_of(sketch, results.result_of(sketch))
        listed.append({"key": dict(zip(names, values, strict=True))} | own)
    results.show(grouped, None, True, None, groups=listed, **more)


def _for_json(value: Any) -> Any:
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value
