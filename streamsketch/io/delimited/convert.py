"""Inferring the type of each column, then checking every cell against it.

A chunk of plain numbers is parsed by a kernel, and any other by Arrow. Only one that Arrow refuses
is read again as strings, to convert what has one meaning and to name the cell that does not.
"""

from __future__ import annotations

import contextlib
import enum
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamsketch.errors import InputError, Phrase
from streamsketch.io.batching import in_one_batch
from streamsketch.io.delimited import cells
from streamsketch.io.delimited.layout import CsvLayout
from streamsketch.io.delimited.text import Chunk, Record
from streamsketch.io.records import Request
from streamsketch.kernels.ahead import mapped
from streamsketch.kernels.decoding import parse_numbers
from streamsketch.kernels.threads import thread_count

_MOST_PARSED = 8  # chunks at a time, however many cores there are
LEAST_PLAIN_CHARS = 2**21  # for less, loading the kernel costs more than it saves
# A character that no number holds, so that only whole numbers parse until the mark is known.
_NO_MARK = "\x1f"
_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|gesamt(?:summe|ergebnis)?|合计|合計"
    r"|итого|average)(?: général| general| \(.*\))? ?:?",
    re.IGNORECASE,
)


class CellType(enum.Enum):
    NUMBER = enum.auto()
    BOOLEAN = enum.auto()
    TEXT = enum.auto()


class Finding(NamedTuple):
    """A column's type, and its first value with the chunk and the row that hold it."""

    kind: CellType
    chunk: Chunk
    row: int
    cell: str


def survey(
    parser: ChunkParser, chunks: Iterable[Chunk], places: Sequence[int]
) -> dict[int, Finding]:
    """Judge each column by the first chunk in which it has values. One number makes it numeric."""
    found: dict[int, Finding] = {}
    for chunk in chunks if places else ():
        strings = parser.strings(chunk, places)
        shape = (len(places), len(strings) // len(places))
        filled = np.asarray(strings.is_valid()).reshape(shape)
        numeral = cells.matching(strings, cells.NUMERAL).reshape(shape)
        special = cells.matching(strings, cells.SPECIAL).reshape(shape)
        boolean = np.asarray(pc.is_in(strings, pa.array(cells.TRUE + cells.FALSE))).reshape(shape)
        broken = cells.matching(strings, cells.SPREADSHEET_ERROR).reshape(shape)
        for at in np.flatnonzero(filled.any(axis=1)).tolist():
            if numeral[at].any():
                kind = CellType.NUMBER
            elif 2 * boolean[at].sum() > filled[at].sum():
                kind = CellType.BOOLEAN
            elif (filled[at] & ~special[at] & ~broken[at]).any():
                kind = CellType.TEXT
            else:
                kind = CellType.NUMBER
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
        parser: ChunkParser,
        *,
        kinds: dict[int, CellType],
        textual: dict[int, Finding],
        spare: list[int],
        request: Request,
        trust_points: bool,
    ) -> None:
        self._parser = parser
        self._kinds = kinds
        self._textual = textual
        self._watched = [*textual, *spare]
        self._request = request
        self._trust_points = trust_points
        self._mark: str | None = None
        self._shows_mark = np.zeros(len(kinds), bool)  # which columns have a clear decimal mark
        self._shows_groups = False
        self._schema = pa.schema(
            (parser.names[place], pa.bool_() if kind is CellType.BOOLEAN else pa.float64())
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
                if columns is None and mark != self._mark:  # the mark was found meanwhile
                    columns = self._parse((chunk, self._mark))[2]
                yield chunk, self._checked(chunk, columns or self._convert_strings(chunk))

    def _parse(
        self, marked: tuple[Chunk, str | None]
    ) -> tuple[Chunk, str | None, list[pa.Array] | None]:
        """The chunk, its decimal mark, and its columns or None at a flaw. Threads may run this."""
        chunk, mark = marked
        if self._are_numbers and (columns := self._parser.numbers(chunk, list(self._kinds), mark)):
            return chunk, mark, columns
        try:
            parsed = self._parser.parse(chunk, self._types, mark)
        except pa.ArrowInvalid:
            return chunk, mark, None
        return chunk, mark, list(in_one_batch(parsed).columns)

    def _checked(self, chunk: Chunk, columns: list[pa.Array]) -> pa.RecordBatch:
        kept, watched = columns[: len(self._kinds)], columns[len(self._kinds) :]
        for place, strings in zip(self._watched, watched, strict=True):
            self._check_left_out(chunk, place, cells.tidy(strings))
        if self._request.empty_cells == "refuse":
            self._check_complete(chunk, kept)
        return pa.RecordBatch.from_arrays(kept, schema=self._schema)

    def _convert_strings(self, chunk: Chunk) -> list[pa.Array]:
        places = list(self._types)
        strings = self._parser.strings(chunk, places)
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
            if self._kinds.get(place) is CellType.NUMBER:
                column = numbers.slice(at * rows, rows)
            elif self._kinds.get(place) is CellType.BOOLEAN:
                known = pc.is_in(given, pa.array(cells.TRUE + cells.FALSE))
                column = pc.if_else(known, pc.is_in(given, pa.array(cells.TRUE)), None)
            if column.null_count > given.null_count:
                faults.append((_first(pc.and_(column.is_null(), given.is_valid())), place))
            columns.append(column)
        if faults:
            row, place = min(faults)
            where, cell = self._parser.locate(chunk, row, place)
            if self._kinds[place] is CellType.BOOLEAN:
                raise InputError(f"{where}: {cell!r} is neither true nor false", "correct the cell")
            raise cells.refusal(cell, self._mark).at(where)
        return columns

    def _note_marks(self, kept: pa.Array, rows: int, mark: str) -> None:
        """Record evidence that 2,750 means 2750: a 0.5 in its column, or a 1,200.5 anywhere."""
        shown = cells.showing_mark(kept, mark).reshape(len(self._kinds), rows)
        self._shows_mark |= shown.any(axis=1)
        self._shows_groups |= bool(cells.matching(kept, cells.grouped(mark)).any())

    def _check_left_out(self, chunk: Chunk, place: int, strings: pa.Array) -> None:
        seen = self._textual.get(place)
        if seen is None:
            if strings.null_count < len(strings):
                where, cell = self._parser.locate(chunk, _first(strings.is_valid()), place)
                raise InputError(
                    f"{where}: {cell!r} is in a column with no name", "delete it", "name the column"
                )
        elif (numerals := cells.matching(strings, cells.NUMERAL)).any():
            where, cell = self._parser.locate(seen.chunk, seen.row, place)
            later, number = self._parser.locate(chunk, int(numerals.argmax()), place)
            raise InputError(
                f"{where}: {cell!r} is not a number, yet {later} holds {number!r}",
                "correct the column",
                Phrase("leave it out with {features}"),
            )

    def _check_complete(self, chunk: Chunk, columns: Sequence[pa.Array]) -> None:
        gaps = [
            (_first(column.is_null()), place)
            for place, column in zip(self._kinds, columns, strict=True)
            if column.null_count
        ]
        if gaps:
            where, cell = self._parser.locate(chunk, *min(gaps))
            cause = f"{cell!r} marks a missing value" if cell else "the cell is empty"
            cures = self._request.cures_for_gap(self._parser.names[min(gaps)[1]])
            raise InputError(f"{where}: {cause}", *cures)


def _first(mask: pa.Array) -> int:
    return int(np.asarray(mask).argmax())


class ChunkParser:
    """Parses the chunks of a table whose layout is known. Columns are given by their places."""

    def __init__(self, layout: CsvLayout) -> None:
        self.separator = layout.separator
        self._spaced = layout.spaced
        self.names = layout.names
        self._titled = max((at for at, title in enumerate(layout.titles, 1) if title), default=0)
        self._keys = [str(place) for place in range(len(self.names))]

    def parse(self, chunk: Chunk, types: Mapping[int, pa.DataType], mark: str | None) -> pa.Table:
        """The given columns of a chunk without blank rows. Raises ``ArrowInvalid`` on any flaw."""
        data = ("\n" + chunk.text).encode()
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=self._keys, block_size=len(data) + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types={self._keys[place]: kind for place, kind in types.items()},
                include_columns=[self._keys[place] for place in types],
                null_values=sorted(cells.MISSING),
                true_values=cells.TRUE,
                false_values=cells.FALSE,
                decimal_point=mark or _NO_MARK,
                check_utf8=False,
            ),
        )

    def numbers(
        self, chunk: Chunk, places: Sequence[int], mark: str | None
    ) -> list[pa.Array] | None:
        """A faster `parse` for a long chunk of plain numbers, or None for any other chunk."""
        if len(chunk.text) < LEAST_PLAIN_CHARS:
            return None
        text = np.frombuffer(chunk.text.encode(), np.uint8)
        slots = np.full(len(self.names), -1)
        slots[places] = np.arange(len(places))
        lines = min(int(np.count_nonzero(text == ord("\n"))), len(text) // (2 * len(places)))
        out = np.empty((len(places), lines | 1))  # An odd stride avoids cache conflicts.
        rows = parse_numbers(text, ord(self.separator), ord(mark) if mark else -1, slots, out)
        if rows is None:
            return None
        every = pa.Array.from_buffers(pa.float64(), out.size, [None, pa.py_buffer(out)])
        return [every.slice(start, rows) for start in range(0, out.size, out.shape[1])]

    def strings(self, chunk: Chunk, places: Sequence[int]) -> pa.Array:
        """The tidy cells of the given columns, one column after another."""
        return cells.tidy(pa.concat_arrays(self.written(chunk, places)))

    def written(self, chunk: Chunk, places: Sequence[int]) -> list[pa.Array]:
        """The given columns as they were written, without their quotes."""
        try:
            table = self.parse(chunk, dict.fromkeys(places, pa.string()), None)
        except pa.ArrowInvalid:
            rows = [self._fitted(record) for record in chunk.records(self.separator, trim=False)]
            return [pa.array([row[place] for row in rows], pa.string()) for place in places]
        return [column.combine_chunks() for column in table.columns]

    def keys(self, chunk: Chunk, place: int) -> pa.Array:
        """The trimmed cells of a column that names the rows. None may be empty."""
        written = pc.utf8_trim_whitespace(self.written(chunk, [place])[0])
        if (empty := cells.matching(written, "")).any():
            where, _ = self.locate(chunk, int(empty.argmax()), place)
            raise InputError(f"{where}: the cell is empty", "give every row a key")
        return written

    def locate(self, chunk: Chunk, row: int, place: int) -> tuple[str, str]:
        """Where a cell is, in words, and what it holds."""
        record = next(itertools.islice(chunk.records(self.separator), row, None), None)
        if record is None:
            return f"after line {chunk.line}, column {self.names[place]!r}", ""
        return f"line {record.line}, column {self.names[place]!r}", self._fitted(record)[place][:60]

    def check_ending(self, chunk: Chunk) -> None:
        """Refuse a total among the last rows; a note or two may follow it."""
        ending = chunk.text.rstrip(f"{self.separator} \n").rsplit("\n", 3)
        above = ending.pop(0).count("\n") + 1 if len(ending) > 3 else 0
        last = Chunk("\n".join(ending) + "\n", chunk.line + above)
        for line, row, _ in last.records(self.separator):
            for label in filter(_TOTAL.fullmatch, row):
                # A word such as "sum" that other rows hold too is a category.
                if "total" in label.lower() or chunk.text.count(label) == 1:
                    raise InputError(
                        f"line {line} is labelled {label[:60]!r} and seems to sum up the rows "
                        "above",
                        "delete it or, if it is data, change its label",
                    )

    def _fitted(self, record: Record) -> list[str]:
        """One cell for each column. Separators that end a line may be there or not."""
        width = len(self.names)
        if len(record.cells) < (self._titled or width) or "".join(record.cells[width:]).strip():
            shown = " " if self._spaced else self.separator
            raise InputError(
                f"line {record.line} has {len(record.cells):,} cells where the table has "
                f"{width:,}: {shown.join(record.cells)[:60]!r}",
                f"complete or delete the line, and quote any cell that holds {shown!r}",
            )
        return record.cells + [""] * (width - len(record.cells))
