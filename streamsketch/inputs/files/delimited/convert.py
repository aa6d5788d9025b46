"""Inferring the type of each column, then checking every cell against it.

A chunk of plain numbers is parsed by a kernel, and any other by Arrow. Only one that Arrow refuses
is read again as strings, to convert what has one meaning and to name the cell that does not.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError, worded
from streamsketch.inputs.files.delimited import cells
from streamsketch.inputs.files.delimited.table import Table
from streamsketch.inputs.files.delimited.text import Chunk
from streamsketch.inputs.gaps import for_files
from streamsketch.inputs.identity import key_ids
from streamsketch.inputs.keep import in_one_batch
from streamsketch.kernels.io.ahead import mapped
from streamsketch.kernels.threads import thread_count

_MOST_PARSED = 8  # chunks at a time, however many cores there are


class Kind(enum.Enum):
    NUMBER = enum.auto()
    BOOLEAN = enum.auto()
    TEXT = enum.auto()


class Finding(NamedTuple):
    """What a column holds, and its first value and where that is."""

    kind: Kind
    chunk: Chunk
    row: int
    cell: str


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
            row = int(filled[at].argmax())
            found[places[at]] = Finding(kind, chunk, row, strings[at * shape[1] + row].as_py())
        places = [place for place in places if place not in found]
        if not places:
            break
    return found


class Converter:
    """Turns chunks into batches, and checks that no number turns up in a dropped column."""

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
        self._shows_mark = np.zeros(len(kinds), bool)  # for each column, beyond doubt
        self._shows_groups = False
        self._schema = pa.schema(
            (table.names[place], pa.bool_() if kind is Kind.BOOLEAN else pa.float64())
            for place, kind in kinds.items()
        )
        self._types = dict(zip(kinds, self._schema.types, strict=True))
        self._types |= dict.fromkeys(self._watched, pa.string())
        self._are_numbers = set(self._types.values()) == {pa.float64()}

    def converted(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, pa.RecordBatch]]:
        """Each chunk and its batch. Several are parsed at once, and then judged in order."""
        marked = ((chunk, self._mark) for chunk in chunks)
        parsed = mapped(self._parse, marked, min(thread_count(), _MOST_PARSED))
        with contextlib.closing(parsed):
            for chunk, mark, columns in parsed:
                if columns is None and mark != self._mark:  # an earlier chunk has since shown it
                    columns = self._parse((chunk, self._mark))[2]
                yield chunk, self._checked(chunk, columns or self._convert_strings(chunk))

    def _parse(
        self, marked: tuple[Chunk, str | None]
    ) -> tuple[Chunk, str | None, list[pa.Array] | None]:
        """Add the chunk's columns, or None if it has a flaw. A helper thread may run this."""
        chunk, mark = marked
        if self._are_numbers and (columns := self._table.numbers(chunk, list(self._kinds), mark)):
            return chunk, mark, columns
        try:
            parsed = self._table.parse(chunk, self._types, mark)
        except pa.ArrowInvalid:
            return chunk, mark, None
        return chunk, mark, list(in_one_batch(parsed).columns)

    def _checked(self, chunk: Chunk, columns: list[pa.Array]) -> pa.RecordBatch:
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
        is_first = self._mark is None
        self._mark = self._mark or cells.decimal_mark(kept, self._trust_points)
        numbers = cells.to_numbers(kept, self._mark)
        if self._mark and (is_first or numbers.null_count > kept.null_count):
            self._note_marks(kept, rows, self._mark)
        if numbers.null_count > kept.null_count:
            settled = np.repeat(self._shows_mark | self._shows_groups, rows)
            numbers = pc.if_else(settled, cells.to_numbers(kept, self._mark, True), numbers)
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

    def _note_marks(self, kept: pa.Array, rows: int, mark: str) -> None:
        """Note what tells that 2,750 has its thousands marked: 0.5 in its column, or 1,200.5."""
        shown = cells.showing_mark(kept, mark).reshape(len(self._kinds), rows)
        self._shows_mark |= shown.any(axis=1)
        self._shows_groups |= bool(cells.matching(kept, cells.grouped(mark)).any())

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
                + worded("correct the column, or leave it out with {features}")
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
            raise InputError(f"{where}: {cause}; {for_files()}")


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
