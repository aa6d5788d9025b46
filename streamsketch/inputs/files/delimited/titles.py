"""What stands above a table: titles, captions and comments."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from streamsketch.inputs.files.delimited.cells import SPREADSHEET_ERROR, is_number, is_text
from streamsketch.inputs.files.delimited.text import Record


def is_comment(row: Record) -> bool:
    return len(row.cells) == 1 and not row.quoted and row.cells[0][:2] in ("#", "# ")


def without_prose(rows: Sequence[Record]) -> list[Record]:
    """Undo the splitting of comments and titles into words, where blanks separate the cells."""
    plain = [row for row in rows if row.quoted or row.cells[0] != "#"]
    width = usual_width(plain or rows)
    named = [row for row in plain[:21] if len(row.cells) == width and all(map(is_text, row.cells))]
    prose = itertools.takewhile(
        lambda row: is_text(row.cells[0]) and 2 * sum(map(is_number, row.cells)) < len(row.cells),
        plain,
    )
    lines = {row.line for row in prose}
    header = max((row.line for row in named if row.line in lines), default=0)
    if header and any(is_number(cell) for row in plain for cell in row.cells if row.line > header):
        return [row for row in plain if row.line >= header]
    above = [row for row in rows if not plain or row.line < plain[0].line]
    if above and len(words := above[-1].cells[1:]) == width and all(map(is_text, words)):
        return [Record(above[-1].line, words), *plain]  # The header that numpy.savetxt writes.
    return plain


def usual_width(rows: Sequence[Record]) -> int:
    """The number of cells that most rows of data have."""
    lengths = Counter(len(row.cells) for row in data_like(rows))
    return max(lengths, key=lengths.__getitem__)


def data_like(rows: Sequence[Record]) -> Sequence[Record]:
    return [row for row in rows if any(map(is_number, row.cells))] or rows


def reach_of(row: Record) -> int:
    """The number of cells up to the last that is filled."""
    return max((place for place, cell in enumerate(row.cells, 1) if cell), default=1)


def count_titles(rows: Sequence[Record], width: int) -> int:
    """How many rows stand above the table. A row that could be data is never one of them."""
    reaches = Counter(map(reach_of, data_like(rows)))
    reach = max(reaches, key=lambda cells: (reaches[cells], cells))

    def is_wordy(row: Record) -> bool:
        return not any(map(is_number, row.cells))

    for place, (row, below) in enumerate(itertools.pairwise(rows)):
        opening = next(filter(None, row.cells), "")
        if not is_text(opening) or re.fullmatch(SPREADSHEET_ERROR, opening):
            return place
        fits = reach <= reach_of(row) <= width
        comment = opening.startswith("#") and (len(row.cells) != width or is_wordy(below))
        lone = reach_of(row) == 1 < reach and len(row.cells) != width
        following = rows[place + 1 : place + 21]
        headed = any(is_wordy(later) and reach_of(later) >= reach for later in following)
        caption = reach_of(row) == 1 < reach and _has_years_below(following)
        if not (comment or lone or caption or (headed and not fits)):
            return place
    return len(rows) - 1


def _has_years_below(rows: Sequence[Record]) -> bool:
    """Whether the first row with several filled cells is a header of years."""
    first = next((row for row in rows if reach_of(row) > 1), None)
    return first is not None and are_years([cell for cell in first.cells if is_number(cell)], [])


def are_years(numbers: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether these are years in order, above columns that do not consist of such numbers."""
    year = re.compile("(?:1[89]|20)[0-9][0-9]").fullmatch
    ordered = sorted(set(numbers))
    return (
        bool(numbers)
        and all(map(year, numbers))
        and list(numbers) in (ordered, ordered[::-1])
        and not any(2 * sum(map(bool, map(year, column))) > len(column) for column in below)
    )
