"""Parsing one chunk of a table whose layout is known, and finding a cell's line again."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamsketch.errors import InputError
from streamsketch.inputs.files.delimited import cells
from streamsketch.inputs.files.delimited.layout import Layout
from streamsketch.inputs.files.delimited.text import Chunk, Record
from streamsketch.kernels.io.decoding import parse_numbers

LEAST_PLAIN_CHARS = 2**21  # a shorter file is not worth loading a kernel for
# A character that no number holds, so that only whole numbers parse until the mark is known.
_NO_MARK = "\x1f"
_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|gesamt(?:summe|ergebnis)?|合计|合計"
    r"|итого|average)(?: général| general| \(.*\))? ?:?",
    re.IGNORECASE,
)


class Table:
    """The columns of a delimited file, which are known by their places."""

    def __init__(self, layout: Layout) -> None:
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
        """What `parse` gives, but sooner, if the chunk is long and these are plain numbers."""
        if len(chunk.text) < LEAST_PLAIN_CHARS:
            return None
        text = np.frombuffer(chunk.text.encode(), np.uint8)
        slots = np.full(len(self.names), -1)
        slots[places] = np.arange(len(places))
        lines = min(int(np.count_nonzero(text == ord("\n"))), len(text) // (2 * len(places)))
        out = np.empty((len(places), lines | 1))  # an even length would crowd parts of the cache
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
                        "above; delete it or, if it is data, change its label"
                    )

    def _fitted(self, record: Record) -> list[str]:
        """One cell for each column. Separators that end a line may be there or not."""
        width = len(self.names)
        if len(record.cells) < (self._titled or width) or "".join(record.cells[width:]).strip():
            shown = " " if self._spaced else self.separator
            raise InputError(
                f"line {record.line} has {len(record.cells):,} cells where the table has "
                f"{width:,}: {shown.join(record.cells)[:60]!r}; complete or delete "
                f"the line, and quote any cell that holds {shown!r}"
            )
        return record.cells + [""] * (width - len(record.cells))
