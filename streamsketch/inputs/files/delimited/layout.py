"""What the first lines say about a table: its separator, its header and where its data begins."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from streamsketch.errors import InputError
from streamsketch.inputs.files.delimited.cells import SPREADSHEET_ERROR, is_number, is_text
from streamsketch.inputs.files.delimited.text import Chunk, Record

# In order of preference, since a comma may also be a decimal mark.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 100
_SAMPLE_CHARS = 2**17


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int
    """The line on which the data begins."""
    titles: list[str]
    """One for each column, and empty where the file gives none."""
    has_row_labels: bool = False
    """Whether the first column is an index, as pandas and R write one."""


def find_layout(head: str) -> Layout:
    if declared := re.match(r'"?sep=([,;:|\t])"?[,;\t ]*\n', head, re.IGNORECASE):
        separator = declared[1]
        rows = _sample(Chunk(head[declared.end() :], 2), separator)
    else:
        samples = {mark: _sample(Chunk(head, 1), mark) for mark in _SEPARATORS if mark in head}
        samples = samples or {",": _sample(Chunk(head, 1), ",")}
        separator = max(samples, key=lambda mark: _fitness(samples[mark]))
        rows = samples[separator]
    if not rows:
        raise InputError("it holds only blank lines; write it again, or remove it")

    lengths = Counter(len(row.cells) for row in _data_like(rows))
    width = max(lengths, key=lengths.__getitem__)
    skipped = _count_titles(rows, width)
    first, *body = rows[skipped:]
    columns = list(itertools.zip_longest(*(row.cells for row in body), fillvalue=""))
    if not _is_header(first, columns):
        if skipped and not rows[skipped - 1].cells[0].startswith("#"):
            above = rows[skipped - 1]
            raise InputError(
                f"line {above.line} has {_reach(above):,} of the {width:,} names that the rows "
                "below need; name every column, and if commas are decimal marks, "
                "separate the cells with semicolons"
            )
        return Layout(separator, first.line, [""] * width)

    titles = [first.cells[0].removeprefix("# "), *first.cells[1 : _reach(first)]]
    # A separator may end only the header or only the rows. Rows that are truly longer than the
    # header are refused as they are read.
    padded = all(_reach(row) <= len(first.cells) for row in body)
    titles += [""] * ((width if padded else len(first.cells)) - len(titles))
    first_line = body[0].line if body else head.count("\n") + 1
    labelled = titles[0] in ("", "Unnamed: 0") and bool(body) and _is_index(columns[0])
    return Layout(separator, first_line, titles, labelled)


def _sample(head: Chunk, separator: str) -> list[Record]:
    rows: list[Record] = []
    size = 0
    for row in head.records(separator):
        rows.append(row)
        size += sum(map(len, row.cells))
        if len(rows) == _SAMPLE_ROWS or (len(rows) >= 8 and size > _SAMPLE_CHARS):
            break
    return rows


def _fitness(rows: Sequence[Record]) -> tuple[float, float]:
    """The right separator sets the most numbers apart, and failing that, splits the most rows."""
    count = max(len(rows), 1)
    numbers = sum(is_number(cell) for row in rows for cell in row.cells)
    return numbers / count, sum(len(row.cells) > 1 for row in rows) / count


def _data_like(rows: Sequence[Record]) -> Sequence[Record]:
    return [row for row in rows if any(map(is_number, row.cells))] or rows


def _reach(row: Record) -> int:
    """The number of cells up to the last that is filled."""
    return max((place for place, cell in enumerate(row.cells, 1) if cell), default=1)


def _count_titles(rows: Sequence[Record], width: int) -> int:
    """How many rows stand above the table. A row that could be data is never one of them."""
    reaches = Counter(map(_reach, _data_like(rows)))
    reach = max(reaches, key=lambda cells: (reaches[cells], cells))

    def is_wordy(row: Record) -> bool:
        return not any(map(is_number, row.cells))

    for place, (row, below) in enumerate(itertools.pairwise(rows)):
        opening = next(filter(None, row.cells), "")
        if not is_text(opening) or re.fullmatch(SPREADSHEET_ERROR, opening):
            return place
        fits = reach <= _reach(row) <= width
        comment = opening.startswith("#") and (len(row.cells) != width or is_wordy(below))
        lone = _reach(row) == 1 < reach and len(row.cells) != width
        headed = any(is_wordy(later) and _reach(later) >= reach for later in rows[place + 1 :][:20])
        caption = _reach(row) == 1 < reach and _has_years_below(rows[place + 1 :])
        if not (comment or lone or caption or (headed and not fits)):
            return place
    return len(rows) - 1


def _has_years_below(rows: Sequence[Record]) -> bool:
    """Whether the first row with several filled cells is a header of years."""
    first = next((row for row in rows if _reach(row) > 1), None)
    return first is not None and _are_years([cell for cell in first.cells if is_number(cell)], [])


def _is_header(first: Record, columns: Sequence[Sequence[str]]) -> bool:
    """Whether the first row names the columns below it. If it cannot be told, that is an error."""
    pairs = list(itertools.zip_longest(first.cells, columns[: len(first.cells)], fillvalue=""))
    numbers = [cell for cell in first.cells if is_number(cell)]
    below = [column for cell, column in pairs if is_number(cell)]
    words = [cell for cell, column in pairs if is_text(cell) and any(map(is_number, column))]
    if any(re.fullmatch(SPREADSHEET_ERROR, cell) for cell in first.cells):
        return False
    if not numbers:
        return bool(words) or not any(is_number(cell) for column in columns for cell in column)
    if not columns:
        return False
    if len(words) > len(numbers) or (_are_years(numbers, below) and len(numbers + words) > 1):
        return True

    counts = numbers == [str(place) for place in range(len(numbers))]
    if counts:  # The names that pandas gives to the columns of an array.
        unlike = [any(column) and not any(map(_is_integer, column)) for column in below]
        indexed = not first.cells[0] and _is_index(columns[0])
        if indexed or (len(columns[0]) > 1 and (any(unlike) if len(unlike) > 2 else all(unlike))):
            return True
    rows = list(zip(*below, strict=False))
    if words:
        raise InputError(
            f"line {first.line}, column {first.cells.index(words[0]) + 1}: {words[0][:60]!r} "
            "stands among numbers, so the line could be a header or data; correct the cell, "
            "or give every column a name that is not a number"
        )
    if (counts and len(numbers) > 1 and tuple(numbers) not in rows) or (
        _is_scale(numbers) and not any(map(_is_scale, rows))
    ):
        raise InputError(
            f"line {first.line} ({', '.join(numbers[:3])[:60]!r}...) could be a header or data; "
            "begin the file with a line of names that are not numbers"
        )
    return False


def _is_integer(cell: str) -> bool:
    return re.fullmatch("-?[0-9]{1,19}", cell) is not None


def _is_index(column: Sequence[str]) -> bool:
    return all(map(_is_integer, column))


def _are_years(numbers: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether these are years in order, above columns that do not consist of such numbers."""
    year = re.compile("(?:1[89]|20)[0-9][0-9]").fullmatch
    ordered = sorted(set(numbers))
    return (
        bool(numbers)
        and all(map(year, numbers))
        and list(numbers) in (ordered, ordered[::-1])
        and not any(2 * sum(map(bool, map(year, column))) > len(column) for column in below)
    )


def _is_scale(cells: Sequence[str]) -> bool:
    """Whether five or more numbers rise in equal steps, as wavelengths or ages in a header do."""
    try:
        steps = {round(b - a, 9) for a, b in itertools.pairwise(map(float, cells))}
    except ValueError:
        return False
    return len(cells) >= 5 and len(steps) == 1 and min(steps) > 0
