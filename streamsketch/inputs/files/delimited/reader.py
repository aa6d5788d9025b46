"""Reading a delimited table: deciding what each column is, then holding every cell to that.

Each chunk goes to Arrow's parser first. Only one that it refuses is read again as strings, to
convert what has one meaning and to name the cell that does not.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError
from streamsketch.inputs.files.batching import batch_rows, regroup
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.delimited import cells
from streamsketch.inputs.files.delimited.layout import Layout, find_layout
from streamsketch.inputs.files.delimited.table import Table
from streamsketch.inputs.files.delimited.text import Chunk, Text
from streamsketch.inputs.files.streams import open_bytes


class _Kind(enum.Enum):
    NUMBER = enum.auto()
    BOOLEAN = enum.auto()
    TEXT = enum.auto()


class _Finding(NamedTuple):
    """What a column holds, and where its first value is."""

    kind: _Kind
    chunk: Chunk
    row: int


def read(stream: BinaryIO, request: Request, path: Path | None = None) -> Iterator[pa.RecordBatch]:
    """Yield the table in a stream. Its ``path``, if it has one, allows a look ahead."""
    text = Text(stream)
    layout = find_layout(text.head)
    table = Table(layout)
    chunks = text.chunks(layout.separator, layout.first_line)
    first = next(chunks)

    spare = _spare_columns(table, layout, first)
    offered = sorted(set(range(layout.has_row_labels, len(table.names))) - set(spare))
    place_of = {table.names[place]: place for place in offered}
    wanted = request.wanted([table.names[place] for place in offered])
    places = [place_of[name] for name in wanted]

    found = _survey(table, [first], places)
    if path is not None and (unseen := [place for place in places if place not in found]):
        with open_bytes(path) as again:
            found |= _survey(table, Text(again).chunks(layout.separator, layout.first_line), unseen)
    textual = {place: seen for place, seen in found.items() if seen.kind is _Kind.TEXT}
    # A column of notes may be empty in one file. As numbers, it would make every row missing.
    drops_empty = path is not None and request.on_text and request.missing != "zero" and found
    empty = set(places) - set(found) if drops_empty else set()
    kept = request.without_text(wanted, {table.names[place] for place in {*textual, *empty}})

    kinds = {place_of[name]: _Kind.NUMBER for name in kept}
    kinds |= {place: seen.kind for place, seen in found.items() if place in kinds}
    # Spreadsheets that write 1.234 for a thousand and more use semicolons, or tabs in UTF-16.
    regional = layout.separator == ";" or (layout.separator == "\t" and "utf-16" in text.encoding)
    converter = _Converter(
        table,
        kinds=kinds,
        textual=textual,
        spare=spare,
        allow_missing=request.missing != "error",
        trust_points=not regional,
    )
    batches = converter.batches(itertools.chain([first], chunks))
    yield from regroup(batches, batch_rows(8 * len(kept)))


def _spare_columns(table: Table, layout: Layout, chunk: Chunk) -> list[int]:
    """Columns with neither name nor values: a margin, or a separator that ends each line."""
    untitled = [place for place, title in enumerate(layout.titles) if not title]
    if not any(layout.titles):
        untitled = untitled[1:][-1:]
    filled = _survey(table, [chunk], untitled)
    return [place for place in untitled if place not in filled]


def _survey(table: Table, chunks: Iterable[Chunk], places: Sequence[int]) -> dict[int, _Finding]:
    """Judge each column by the first chunk in which it has values. One number makes it numeric."""
    found: dict[int, _Finding] = {}
    for chunk in chunks if places else ():
        strings = table.strings(chunk, places)
        shape = (len(places), len(strings) // len(places))
        filled = np.asarray(strings.is_valid()).reshape(shape)
        numeral = cells.matching(strings, cells.NUMERAL).reshape(shape)
        special = cells.matching(strings, cells.SPECIAL).reshape(shape)
        boolean = np.asarray(pc.is_in(strings, pa.array(cells.TRUE + cells.FALSE))).reshape(shape)
        broken = cells.matching(strings, cells.SPREADSHEET_ERROR).reshape(shape)
        for at in np.flatnonzero(filled.any(axis=1)).tolist():
            if numeral[at].any():
                kind = _Kind.NUMBER
            elif 2 * boolean[at].sum() > filled[at].sum():
                kind = _Kind.BOOLEAN
            else:
                kind = (
                    _Kind.TEXT if (filled[at] & ~special[at] & ~broken[at]).any() else _Kind.NUMBER
                )
            found[places[at]] = _Finding(kind, chunk, int(filled[at].argmax()))
        places = [place for place in places if place not in found]
        if not places:
            break
    return found


class _Converter:
    """Turns chunks into batches, and checks that the columns left out stay what they seemed."""

    def __init__(
        self,
        table: Table,
        *,
        kinds: dict[int, _Kind],
        textual: dict[int, _Finding],
        spare: list[int],
        allow_missing: bool,
        trust_points: bool,
    ) -> None:
        self._table = table
        self._kinds = kinds
        self._textual = textual
        self._watched = [*textual, *spare]
        self._allow_missing = allow_missing
        self._trust_points = trust_points
        self._mark: str | None = None
        self._schema = pa.schema(
            (table.names[place], pa.bool_() if kind is _Kind.BOOLEAN else pa.float64())
            for place, kind in kinds.items()
        )
        self._types = dict(zip(kinds, self._schema.types, strict=True))
        self._types |= dict.fromkeys(self._watched, pa.string())

    def batches(self, chunks: Iterable[Chunk]) -> Iterator[pa.RecordBatch]:
        """Each batch is held back until it is known not to end the file with a total."""
        held: tuple[Chunk, pa.RecordBatch] | None = None
        for chunk in chunks:
            batch = self._convert(chunk)
            if batch.num_rows:
                if held:
                    yield held[1]
                held = chunk, batch
        if held:
            self._table.check_ending(held[0])
            yield held[1]

    def _convert(self, chunk: Chunk) -> pa.RecordBatch:
        try:
            parsed = self._table.parse(chunk, self._types, self._mark)
        except pa.ArrowInvalid:
            columns = self._convert_strings(chunk)
        else:
            columns = [column.combine_chunks() for column in parsed.columns]
        kept, watched = columns[: len(self._kinds)], columns[len(self._kinds) :]
        for place, strings in zip(self._watched, watched, strict=True):
            self._check_left_out(chunk, place, cells.tidy(strings))
        if not self._allow_missing:
            self._check_complete(chunk, kept)
        return pa.RecordBatch.from_arrays(kept, schema=self._schema)

    def _convert_strings(self, chunk: Chunk) -> list[pa.Array]:
        places = list(self._types)
        strings = self._table.strings(chunk, places)
        rows = len(strings) // len(places)
        kept = strings[: rows * len(self._kinds)]
        self._mark = self._mark or cells.decimal_mark(kept, self._trust_points)
        numbers = cells.to_numbers(kept, self._mark)
        columns, faults = [], []
        for at, place in enumerate(places):
            given = column = strings.slice(at * rows, rows)
            if self._kinds.get(place) is _Kind.NUMBER:
                column = numbers.slice(at * rows, rows)
            elif self._kinds.get(place) is _Kind.BOOLEAN:
                known = pc.is_in(given, pa.array(cells.TRUE + cells.FALSE))
                column = pc.if_else(known, pc.is_in(given, pa.array(cells.TRUE)), None)
            if column.null_count > given.null_count:
                faults.append((_first(pc.and_(column.is_null(), given.is_valid())), place))
            columns.append(column)
        if faults:
            row, place = min(faults)
            where, cell = self._table.locate(chunk, row, place)
            if self._kinds[place] is _Kind.BOOLEAN:
                raise InputError(f"{where}: {cell!r} is neither true nor false; correct the cell")
            raise InputError(f"{where}: {cell!r} {cells.complaint(cell, self._mark)}")
        return columns

    def _check_left_out(self, chunk: Chunk, place: int, strings: pa.Array) -> None:
        seen = self._textual.get(place)
        if seen is None:
            if strings.null_count < len(strings):
                where, cell = self._table.locate(chunk, _first(strings.is_valid()), place)
                raise InputError(
                    f"{where}: {cell!r} is in a column with no name; delete it, or name the column"
                )
        elif (numerals := cells.matching(strings, cells.NUMERAL)).any():
            where, cell = self._table.locate(seen.chunk, seen.row, place)
            later, number = self._table.locate(chunk, int(numerals.argmax()), place)
            raise InputError(
                f"{where}: {cell!r} is not a number, yet {later} holds {number!r}; "
                "correct the column, or leave it out with features="
            )

    def _check_complete(self, chunk: Chunk, columns: Sequence[pa.Array]) -> None:
        gaps = [
            (_first(column.is_null()), place)
            for place, column in zip(self._kinds, columns, strict=True)
            if column.null_count
        ]
        if gaps:
            where, cell = self._table.locate(chunk, *min(gaps))
            cause = f"{cell!r} marks a missing value" if cell else "the cell is empty"
            raise InputError(
                f'{where}: {cause}; fill it in, use missing="zero" or "skip", '
                "or leave the column out with features="
            )


def _first(mask: pa.Array) -> int:
    return int(np.asarray(mask).argmax())
