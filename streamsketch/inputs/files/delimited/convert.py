"""Deciding what each column is, then holding every cell to that.

Each chunk goes to Arrow's parser first. Only one that it refuses is read again as strings, to
convert what has one meaning and to name the cell that does not.
"""

from __future__ import annotations

import enum
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError
from streamsketch.inputs.files.delimited import cells
from streamsketch.inputs.files.delimited.table import Table
from streamsketch.inputs.files.delimited.text import Chunk
from streamsketch.inputs.identity import key_ids


class Kind(enum.Enum):
    NUMBER = enum.auto()
    BOOLEAN = enum.auto()
    TEXT = enum.auto()


class Finding(NamedTuple):
    """What a column holds, and where its first value is."""

    kind: Kind
    chunk: Chunk
    row: int


def survey(table: Table, chunks: Iterable[Chunk], places: Sequence[int]) -> dict[int, Finding]:
    """Judge each column by the first chunk in which it has values. One number makes it numeric."""
    found: dict[int, Finding] = {}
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
                kind = Kind.NUMBER
            elif 2 * boolean[at].sum() > filled[at].sum():
                kind = Kind.BOOLEAN
            else:
                kind = Kind.TEXT if (filled[at] & ~special[at] & ~broken[at]).any() else Kind.NUMBER
            found[places[at]] = Finding(kind, chunk, int(filled[at].argmax()))
        places = [place for place in places if place not in found]
        if not places:
            break
    return found


class Converter:
    """Turns chunks into batches, and checks that the columns left out stay what they seemed."""

    def __init__(
        self,
        table: Table,
        *,
        kinds: dict[int, Kind],
        textual: dict[int, Finding],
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
            (table.names[place], pa.bool_() if kind is Kind.BOOLEAN else pa.float64())
            for place, kind in kinds.items()
        )
        self._types = dict(zip(kinds, self._schema.types, strict=True))
        self._types |= dict.fromkeys(self._watched, pa.string())

    def convert(self, chunk: Chunk) -> pa.RecordBatch:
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
            if self._kinds.get(place) is Kind.NUMBER:
                column = numbers.slice(at * rows, rows)
            elif self._kinds.get(place) is Kind.BOOLEAN:
                known = pc.is_in(given, pa.array(cells.TRUE + cells.FALSE))
                column = pc.if_else(known, pc.is_in(given, pa.array(cells.TRUE)), None)
            if column.null_count > given.null_count:
                faults.append((_first(pc.and_(column.is_null(), given.is_valid())), place))
            columns.append(column)
        if faults:
            row, place = min(faults)
            where, cell = self._table.locate(chunk, row, place)
            if self._kinds[place] is Kind.BOOLEAN:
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


def row_keys(table: Table, chunk: Chunk, place: int) -> pa.Array:
    """The ids of a column of keys. A whole number names the row that it would name in Parquet."""
    written = pc.utf8_trim_whitespace(table.written(chunk, [place])[0])
    if (empty := cells.matching(written, "")).any():
        where, _ = table.locate(chunk, int(empty.argmax()), place)
        raise InputError(f"{where}: the cell is empty; give every row a key")
    ids = key_ids(written).astype(np.uint64)
    whole = np.flatnonzero(cells.matching(written, "0|-?[1-9][0-9]{0,19}"))
    numbers = np.array(list(map(int, written.take(whole).to_pylist())), object)
    fits = (numbers >= -(2**63)) & (numbers < 2**64)
    ids[whole[fits]] = numbers[fits] % 2**64
    return pa.array(ids)


def _first(mask: pa.Array) -> int:
    return int(np.asarray(mask).argmax())
