"""Finding the table in a file's first lines: its separator, the titles above it, and its header.

The cells are separated by a mark such as the comma, or by runs of spaces and tabs.
"""

from __future__ import annotations

import contextlib
import itertools
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from streamsketch.errors import InputError, Phrase, Words
from streamsketch.io.delimited.cells import (
    MISSING,
    SPREADSHEET_ERROR,
    is_number,
    is_readable,
    is_text,
    list_length,
)
from streamsketch.io.delimited.text import QUOTED, Chunk, Record, squeeze

# In order of preference, since a comma may also be a decimal mark.
_MARKS = "\t;|,"
_SAMPLE_ROWS = 100
_SAMPLE_COMMENTS = 2000
_SAMPLE_CHARS = 2**17
CellColumns = Sequence[Sequence[str]]

# What pandas and readr call a first column without a name, once they have read it.
_ONCE_AN_INDEX = re.compile(r"Unnamed: 0(?:\.[0-9]+)*|\.\.\.1")
_SETTLE = (
    "begin the file with a line of names that are not numbers",
    Phrase("name columns in {features}"),
)


class Doubt(NamedTuple):
    """Why a layout may be wrong. Naming columns that only one of two layouts has settles it."""

    words: Sequence[Words]  # the cause, and then the remedies
    rival: CsvLayout | None = None
    refuses: bool = False  # whether it is an error, and not a warning, if it is left unsettled


@dataclass(frozen=True)
class CsvLayout:
    separator: str
    first_line: int  # the line on which the data begins
    titles: list[str]  # one for each column, and empty where the file gives none
    labels: tuple[int, ...] = ()  # the columns that name the rows, as pandas and R write them
    spaced: bool = False  # whether any run of spaces and tabs counts as one separator
    double_spaced: bool = False  # whether an empty line follows every row
    doubts: tuple[Doubt, ...] = ()

    @property
    def names(self) -> list[str]:
        names = [title or f"f{place}" for place, title in enumerate(self.titles)]
        for place in self.labels:
            if not self.titles[place] and names[place] in self.titles:
                names[place] = f"Unnamed: {place}"
        return names

    def doubting(
        self, *words: Words, rival: CsvLayout | None = None, refuses: bool = False
    ) -> CsvLayout:
        return replace(self, doubts=(Doubt(words, rival, refuses), *self.doubts))


def find_layout(head: str) -> CsvLayout:
    if declared := re.match(r'"?sep=([,;:|\t])"?[,;\t ]*\n', head, re.IGNORECASE):
        rows = _sample(Chunk(head[declared.end() :], 2), declared[1])
        return _layout_of(head, rows, declared[1])
    # Where a whole line is one list, the commas in it separate no cells.
    is_list = any(map(list_length, head.split("\n", 2)[:2]))
    marks = [mark for mark in _MARKS if mark in head or (mark == "\t" and is_list)] or [","]
    samples = {mark: _sample(Chunk(head, 1), mark) for mark in marks}
    mark = max(samples, key=lambda mark: _fitness(samples[mark]) if len(samples) > 1 else ())
    rows = samples[mark]
    layout = None
    if rows and (" " in head or "\t" in head) and not any(map(list_length, rows[-1].cells)):
        lines = head.split("\n", rows[-1].line)
        # The sampled lines, with their quoted cells emptied.
        bare = [re.sub(QUOTED, '""', lines[row.line - 1]).strip(" ") for row in rows]
        bare = [line for line in bare if not line.startswith("# ")] or bare
        marked = [mark in line for line in bare[len(bare) // 2 :]]
        if marked[-1] or 2 * sum(marked) >= len(marked):
            layout = _despite_mark(head, rows, mark, bare)
        else:
            layout = _without_mark(head, rows, mark, bare)
    return layout or _layout_of(head, rows, mark)


def _without_mark(head: str, rows: list[Record], mark: str, bare: list[str]) -> CsvLayout | None:
    """The layout where most lines lack the mark: blanks separate cells, or there is one column."""
    words = _words(head)
    if not any(is_number(cell) for row in words for cell in row.cells):
        return None
    rows = [row for row in rows if not _is_comment(row)]
    start = next((at for at, row in enumerate(rows) if is_number(row.cells[0])), len(rows))
    values = [row.cells[0] for row in rows[start:] if row.cells[0] not in MISSING]
    quotes = any(re.match(r'""[ \t]+\S', line) for line in bare[-len(values) :])
    lines = {row.line for row in rows[start:]}
    widths = [len(row.cells) for row in words if row.line in lines]
    # Lines such as "1 2.5" above the first that could be one number are rows of several.
    rows_above = any(
        all(map(is_number, row.cells)) for row in words if row.line < min(lines, default=0)
    )
    if not (values and widths) or quotes or rows_above or not all(map(is_number, values)):
        return _spaced(head, words) if _usual_width(words) > 1 else None
    if max(widths) == 1:
        return None

    # Every line could be one number, with spaces between its thousands.
    readable = all(map(is_readable, values))
    if start:
        title = rows[start - 1].cells[0]
        if rows[start - 1].quoted or len(title.split()) < max(widths) or min(widths) == 1:
            return None
    elif min(widths) == max(widths) or all(len(value.split()[0]) == 3 for value in values):
        readable = readable and _usual_width(words) == 1
    if not readable:
        return _spaced(head, words)
    rival = None
    with contextlib.suppress(InputError):
        rival = _spaced(head, words)
    example = next(row for row in words if row.line in lines and len(row.cells) > 1)
    return _layout_of(head, rows, mark).doubting(
        f"line {example.line} ({' '.join(example.cells)[:60]!r}) was read as one number, but its "
        "spaces could separate columns",
        Phrase("name the columns in {features}"),
        "separate them with commas",
        "give a single column a header of one word",
        rival=rival,
    )


def _despite_mark(head: str, rows: list[Record], mark: str, bare: list[str]) -> CsvLayout | None:
    """The layout with blanks as separator, if they give even rows and the mark does not.

    The mark is then a decimal comma, or one of the tabs that line the columns up.
    """
    rows = [row for row in rows if not _is_comment(row)]
    uneven = len({len(row.cells) for row in rows}) > 1 and len(set(map(_reach_of, rows))) > 1
    aligned = mark == "\t" and uneven and any("" in row.cells[: _reach_of(row)] for row in rows)
    if mark not in "\t," or not (aligned or any(map(_holds_several, rows))):
        return None
    words = _words(head)
    commas = (word for line in bare[len(bare) // 2 :] for word in line.split() if "," in word)
    if not words or not all(is_number(word) and word.strip(",") == word for word in commas):
        return None
    try:
        layout = _spaced(head, words)
    except InputError:
        return None
    body = [row for row in words if row.line >= layout.first_line]
    regular = all(len(row.cells) == len(layout.titles) for row in body)
    if not (body and regular) or (layout.labels and not body[0].quoted):
        return None
    top = max((row.line for row in words if row.line < layout.first_line), default=0)
    table = [row for row in rows if row.line >= top]
    if len({len(row.cells) for row in table}) > 1:
        return layout

    # The mark gives an even table too, with a column of text such as "1 2".
    thousands = any(" " in cell and is_number(cell) for row in table for cell in row.cells)
    if top or thousands or any(is_text(cell) for row in body for cell in row.cells):
        return None
    if mark == "," and any(len(row.cells) > 2 for row in table):
        return layout
    return layout.doubting(
        f"line {body[0].line} ({' '.join(body[0].cells)[:60]!r}) was split at its spaces, but "
        f"{mark!r} alone could separate the cells",
        "begin the file with a line of names",
    )


def _holds_several(row: Record) -> bool:
    """Whether some cell of the row holds several numbers with blanks between them."""
    cells = (cell for cell in row.cells if " " in cell)
    return any(is_text(cell) and not any(map(is_text, cell.split())) for cell in cells)


def _spaced(head: str, words: Sequence[Record]) -> CsvLayout:
    """The layout of rows that were split at their blanks. Its rivals are marked as spaced too."""
    layout = _layout_of(head, words, "\t")
    doubts = (d._replace(rival=d.rival and replace(d.rival, spaced=True)) for d in layout.doubts)
    return replace(layout, spaced=True, doubts=tuple(doubts))


def _layout_of(head: str, rows: Sequence[Record], separator: str) -> CsvLayout:
    if not rows:
        raise InputError("it holds only blank lines", "write it again", "remove it")
    layout = _arrange(rows, separator, head.count("\n") + 1)
    steps = [below.line - row.line for row, below in itertools.pairwise(rows)]
    return replace(layout, double_spaced=len(steps) > 1 and min(steps) > 1)


def _sample(head: Chunk, separator: str) -> list[Record]:
    rows: list[Record] = []
    size = comments = 0
    for row in head.records(separator):
        rows.append(row)
        if comments < _SAMPLE_COMMENTS and row.cells[0][:2] in ("#", "# "):
            comments += 1
            continue
        size += sum(map(len, row.cells))
        count = len(rows) - comments
        if count == _SAMPLE_ROWS or (count >= 8 and size > _SAMPLE_CHARS):
            break
    return rows


def _fitness(rows: Sequence[Record]) -> tuple[float, float]:
    """The score of a separator: the numbers that it gives a row, then the share of rows split."""
    count = max(len(rows), 1)
    numbers = sum(is_number(cell) or list_length(cell) for row in rows for cell in row.cells)
    return numbers / count, sum(len(row.cells) > 1 for row in rows) / count


def _arrange(rows: Sequence[Record], separator: str, end: int) -> CsvLayout:
    """The layout of a table that begins with these rows. Line ``end`` follows what was seen."""
    width = _usual_width(rows)
    skipped = _count_titles(rows, width)
    first, *body = rows[skipped:]
    body = [row for row in body if not _is_comment(row)]
    if body and (layout := _short_header(first, body, separator)):
        return layout

    columns = list(itertools.zip_longest(*(row.cells for row in body), fillvalue=""))
    bare = CsvLayout(separator, first.line, [""] * width)
    headed = _headed(first, body, width, replace(bare, first_line=body[0].line if body else end))
    verdict = _is_header(first, columns)
    if verdict is True:
        return headed
    if skipped and not (above := rows[skipped - 1]).cells[0].startswith("#"):
        if layout := _short_header(above, [first, *body], separator):
            return layout
        if verdict is False:
            raise InputError(
                f"line {above.line} has {_reach_of(above):,} of the {width:,} names that the rows "
                "below need",
                "name every column, and if commas are decimal marks, "
                "separate the cells with semicolons",
            )
    if verdict is not False:
        return bare.doubting(*verdict, rival=headed, refuses=True)
    if _could_be_header(first, columns):
        line = f"line {first.line} ({', '.join(first.cells[:4])[:60]!r}...)"
        cause = f"{line} was read as data, but could be a header"
        return bare.doubting(cause, *_SETTLE, rival=headed)
    return bare


def _headed(first: Record, body: Sequence[Record], width: int, layout: CsvLayout) -> CsvLayout:
    titles = [first.cells[0].removeprefix("# "), *first.cells[1 : _reach_of(first)]]
    # A separator may end only the header or only the rows. Rows that are truly longer than the
    # header are refused as they are read.
    padded = all(_reach_of(row) <= len(first.cells) for row in body)
    titles += [""] * ((width if padded else len(first.cells)) - len(titles))
    labels: list[int] = []
    for place, title in enumerate(titles if any(titles) else []):
        leading = place == len(labels) and re.fullmatch(r"|Unnamed: [0-9.]+", title)
        if leading or _ONCE_AN_INDEX.fullmatch(title):
            labels.append(place)
    return replace(layout, titles=titles, labels=tuple(labels))


def _short_header(first: Record, body: Sequence[Record], separator: str) -> CsvLayout | None:
    """The layout of R's ``write.table``, whose header has no cell above the row labels."""
    names, width = first.cells, len(first.cells) + 1
    if not all(names) or _usual_width(body) != width or max(map(_reach_of, body)) != width:
        return None
    labels = [row.cells[0] for row in body]
    numbers = sum(map(is_number, names))
    quoted = first.quoted and all(row.quoted for row in body)
    has_words = any(map(is_text, labels))
    if not all(labels) or len(set(labels)) < len(labels) or names[0].startswith("#"):
        return None
    if not quoted:
        if not has_words and (width == 2 or not all(map(_is_integer, labels))):
            return None
        if numbers and not (numbers == len(names) and (has_words or _counts(labels))):
            return None
    if not any(map(is_number, body[0].cells[1:])):  # Then that row may be the header.
        rest = [cell for row in body[1:] for cell in row.cells[1:]]
        if any(map(is_text, body[0].cells[1:])) and any(map(is_number, rest)):
            return None
    layout = CsvLayout(separator, body[0].line, ["", *names], labels=(0,))
    if quoted or _counts(labels):
        return layout
    split = separator == "," and all(_has_split_number(row.cells) for row in body)
    if split and (width == 2 or not has_words):
        return None
    if split or not has_words:
        return layout.doubting(
            f"line {first.line} is one name short, so the first column was read as row labels",
            "name every column",
            "begin that line with an empty cell"
            + (", and if commas are decimal marks, separate the cells with semicolons" * split),
        )
    return layout


def _has_split_number(cells: Sequence[str]) -> bool:
    """Whether two of the cells could be one number with a decimal comma."""
    pointed = any("." in cell and is_number(cell) for cell in cells)
    return not pointed and any(_is_integer(a) and b.isdigit() for a, b in itertools.pairwise(cells))


def _is_header(first: Record, columns: CellColumns) -> bool | tuple[Words, ...]:
    """Whether the first row names the columns below it, or else a doubt's cause and remedies."""
    pairs = list(itertools.zip_longest(first.cells, columns[: len(first.cells)], fillvalue=""))
    numbers = [cell for cell in first.cells if is_number(cell)]
    below = [column for cell, column in pairs if is_number(cell)]
    words = [cell for cell, column in pairs if is_text(cell) and any(map(is_number, column))]
    if any(re.fullmatch(SPREADSHEET_ERROR, cell) for cell in first.cells):
        return False
    if _ONCE_AN_INDEX.fullmatch(first.cells[0]):
        return True
    if not numbers:
        words += [c for c, column in pairs if not list_length(c) and any(map(list_length, column))]
        return bool(words) or not any(
            is_number(c) or list_length(c) for each in columns for c in each
        )
    if not columns:
        return False
    if len(words) > len(numbers) or (_are_years(numbers, below) and len(numbers + words) > 1):
        return True
    if _has_corner(first, columns) and all(labels := columns[0]):
        has_words = any(map(is_text, labels))
        if has_words or _counts(labels) or words or _stands_out(numbers, below, least=2):
            return True

    counts = numbers == [str(place) for place in range(len(numbers))]
    if counts:  # The names that pandas gives to the columns of an array.
        unlike = [any(column) and not any(map(_is_integer, column)) for column in below]
        indexed = not first.cells[0] and all(map(_is_integer, columns[0]))
        indexed |= _has_corner(first, columns) and all(columns[0]) and len(numbers) > 1
        if indexed or (len(columns[0]) > 1 and (any(unlike) if len(unlike) > 2 else all(unlike))):
            return True
    rows = list(zip(*below, strict=False))
    if words:
        return (
            f"line {first.line}, column {first.cells.index(words[0]) + 1}: {words[0][:60]!r} "
            "stands among numbers, so the line could be a header or data",
            "correct the cell",
            "give every column a name that is not a number",
        )
    if (counts and len(numbers) > 1 and tuple(numbers) not in rows) or (
        _is_scale(numbers) and not any(map(_is_scale, rows))
    ):
        shown = ", ".join(numbers[:3])[:60]
        return f"line {first.line} ({shown!r}...) could be a header or data", *_SETTLE
    return False


def _could_be_header(first: Record, columns: CellColumns) -> bool:
    """Whether a first row that reads as data has the looks of a header."""
    if _has_corner(first, columns) and (all(columns[0]) or any(map(is_text, columns[0]))):
        return True
    pairs = [pair for pair in zip(first.cells, columns, strict=False) if is_number(pair[0])]
    return _stands_out([cell for cell, _ in pairs], [column for _, column in pairs], least=3)


def _has_corner(first: Record, columns: CellColumns) -> bool:
    """Whether the row begins with empty cells, and has a different name for each other column."""
    names = list(itertools.dropwhile(lambda cell: not cell, first.cells[: _reach_of(first)]))
    filled = max((place for place, column in enumerate(columns, 1) if any(column)), default=0)
    distinct = all(names) and len(set(names)) == len(names)
    return not first.cells[0] and distinct and _reach_of(first) == filled


def _stands_out(numbers: Sequence[str], below: CellColumns, least: int) -> bool:
    """Whether the numbers are sorted, and unlike the data below: whole, or much larger."""
    values = _floats(numbers)
    ordered = sorted(set(values))
    if len(numbers) < least or len(values) < len(numbers) or values not in (ordered, ordered[::-1]):
        return False
    for cell, value, column in zip(numbers, values, below, strict=True):
        others = _floats(column)
        if len(others) < 2:
            return False
        whole = _is_integer(cell) and not any(map(_is_integer, column))
        if not whole and abs(value) <= 10 * max(map(abs, others)):
            return False
    return True


def _floats(cells: Sequence[str]) -> list[float]:
    plain = re.compile(r"[-+]?[0-9]++[.,]?[0-9]*+(?:[eE][-+]?[0-9]+)?")
    return [float(cell.replace(",", ".")) for cell in cells if plain.fullmatch(cell)]


def _is_integer(cell: str) -> bool:
    return re.fullmatch("-?[0-9]{1,19}", cell) is not None


def _counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., as row numbers are."""
    numbers = list(map(str, range(len(cells) + 1)))
    return len(cells) > 1 and list(cells) in (numbers[:-1], numbers[1:])


def _is_scale(cells: Sequence[str]) -> bool:
    """Whether five or more numbers rise in equal steps, as wavelengths or ages in a header do."""
    try:
        steps = {round(b - a, 9) for a, b in itertools.pairwise(map(float, cells))}
    except ValueError:
        return False
    return len(cells) >= 5 and len(steps) == 1 and min(steps) > 0


def _is_comment(row: Record) -> bool:
    return len(row.cells) == 1 and not row.quoted and row.cells[0][:2] in ("#", "# ")


def _words(head: str) -> list[Record]:
    """The first rows if blanks separate the cells, without the comments and titles among them."""
    if not (rows := _sample(Chunk(squeeze(head), 1), "\t")):
        return []
    plain = [row for row in rows if row.quoted or row.cells[0] != "#"]
    width = _usual_width(plain or rows)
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


def _usual_width(rows: Sequence[Record]) -> int:
    """The number of cells that most rows of data have."""
    return statistics.mode(len(row.cells) for row in _data_like(rows))


def _data_like(rows: Sequence[Record]) -> Sequence[Record]:
    return [row for row in rows if any(map(is_number, row.cells))] or rows


def _reach_of(row: Record) -> int:
    """The number of cells up to the last that is filled."""
    return max((place for place, cell in enumerate(row.cells, 1) if cell), default=1)


def _count_titles(rows: Sequence[Record], width: int) -> int:
    """How many rows stand above the table. A row that could be data is never one of them."""
    reach = max(statistics.multimode(map(_reach_of, _data_like(rows))))

    def is_wordy(row: Record) -> bool:
        return not any(map(is_number, row.cells))

    for place, (row, below) in enumerate(itertools.pairwise(rows)):
        opening = next(filter(None, row.cells), "")
        if not is_text(opening) or re.fullmatch(SPREADSHEET_ERROR, opening):
            return place
        fits = reach <= _reach_of(row) <= width
        comment = opening.startswith("#") and (len(row.cells) != width or is_wordy(below))
        lone = _reach_of(row) == 1 < reach and len(row.cells) != width
        following = rows[place + 1 : place + 21]
        headed = any(is_wordy(later) and _reach_of(later) >= reach for later in following)
        caption = _reach_of(row) == 1 < reach and _has_years_below(following)
        if not (comment or lone or caption or (headed and not fits)):
            return place
    return len(rows) - 1


def _has_years_below(rows: Sequence[Record]) -> bool:
    """Whether the first row with several filled cells is a header of years."""
    first = next((row for row in rows if _reach_of(row) > 1), None)
    return first is not None and _are_years([cell for cell in first.cells if is_number(cell)], [])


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
