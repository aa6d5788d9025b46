"""Whether the first row names the columns, and which columns only name the rows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from streamsketch.errors import InputError, worded
from streamsketch.inputs.files.delimited.cells import (
    SPREADSHEET_ERROR,
    is_number,
    is_text,
    list_length,
)
from streamsketch.inputs.files.delimited.layout import Layout
from streamsketch.inputs.files.delimited.text import Record
from streamsketch.inputs.files.delimited.titles import (
    are_years,
    count_titles,
    is_comment,
    reach_of,
    usual_width,
)

Columns = Sequence[Sequence[str]]

# What pandas and readr call a first column without a name, once they have read it.
_ONCE_AN_INDEX = re.compile(r"Unnamed: 0(?:\.[0-9]+)*|\.\.\.1")
_SETTLE = "begin the file with a line of names that are not numbers, or name columns in {features}"


def arrange(rows: Sequence[Record], separator: str, end: int) -> Layout:
    """The layout of a table that begins with these rows. Line ``end`` follows what was seen."""
    width = usual_width(rows)
    skipped = count_titles(rows, width)
    first, *body = rows[skipped:]
    body = [row for row in body if not is_comment(row)]
    if body and (layout := _short_header(first, body, separator)):
        return layout

    columns = list(itertools.zip_longest(*(row.cells for row in body), fillvalue=""))
    bare = Layout(separator, first.line, [""] * width)
    headed = _headed(first, body, width, replace(bare, first_line=body[0].line if body else end))
    verdict = _is_header(first, columns)
    if verdict is True:
        return headed
    if skipped and not (above := rows[skipped - 1]).cells[0].startswith("#"):
        if layout := _short_header(above, [first, *body], separator):
            return layout
        if verdict is False:
            raise InputError(
                f"line {above.line} has {reach_of(above):,} of the {width:,} names that the rows "
                "below need; name every column, and if commas are decimal marks, "
                "separate the cells with semicolons"
            )
    if verdict is not False:
        return bare.doubting(verdict, headed, refuses=True)
    if _could_be_header(first, columns):
        return bare.doubting(
            f"line {first.line} ({', '.join(first.cells[:4])[:60]!r}...) was read as data, "
            f"but could be a header; {worded(_SETTLE)}",
            headed,
        )
    return bare


def _headed(first: Record, body: Sequence[Record], width: int, layout: Layout) -> Layout:
    titles = [first.cells[0].removeprefix("# "), *first.cells[1 : reach_of(first)]]
    # A separator may end only the header or only the rows. Rows that are truly longer than the
    # header are refused as they are read.
    padded = all(reach_of(row) <= len(first.cells) for row in body)
    titles += [""] * ((width if padded else len(first.cells)) - len(titles))
    labels: list[int] = []
    for place, title in enumerate(titles if any(titles) else []):
        leading = place == len(labels) and re.fullmatch(r"|Unnamed: [0-9.]+", title)
        if leading or _ONCE_AN_INDEX.fullmatch(title):
            labels.append(place)
    return replace(layout, titles=titles, labels=tuple(labels))


def _short_header(first: Record, body: Sequence[Record], separator: str) -> Layout | None:
    """The layout of R's ``write.table``, whose header has no cell above the row labels."""
    names, width = first.cells, len(first.cells) + 1
    if not all(names) or usual_width(body) != width or max(map(reach_of, body)) != width:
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
    layout = Layout(separator, body[0].line, ["", *names], labels=(0,))
    if quoted or _counts(labels):
        return layout
    split = separator == "," and all(_has_split_number(row.cells) for row in body)
    if split and (width == 2 or not has_words):
        return None
    if split or not has_words:
        return layout.doubting(
            f"line {first.line} is one name short, so the first column was read as row labels; "
            "name every column, or begin that line with an empty cell"
            + (", and if commas are decimal marks, separate the cells with semicolons" * split)
        )
    return layout


def _has_split_number(cells: Sequence[str]) -> bool:
    """Whether two of the cells could be one number with a decimal comma."""
    pointed = any("." in cell and is_number(cell) for cell in cells)
    return not pointed and any(_is_integer(a) and b.isdigit() for a, b in itertools.pairwise(cells))


def _is_header(first: Record, columns: Columns) -> bool | str:
    """Whether the first row names the columns below it, or else why that cannot be told."""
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
    if len(words) > len(numbers) or (are_years(numbers, below) and len(numbers + words) > 1):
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
            "stands among numbers, so the line could be a header or data; correct the cell, "
            "or give every column a name that is not a number"
        )
    if (counts and len(numbers) > 1 and tuple(numbers) not in rows) or (
        _is_scale(numbers) and not any(map(_is_scale, rows))
    ):
        shown = ", ".join(numbers[:3])[:60]
        return f"line {first.line} ({shown!r}...) could be a header or data; {worded(_SETTLE)}"
    return False


def _could_be_header(first: Record, columns: Columns) -> bool:
    """Whether a first row that reads as data has the looks of a header."""
    if _has_corner(first, columns) and (all(columns[0]) or any(map(is_text, columns[0]))):
        return True
    pairs = [pair for pair in zip(first.cells, columns, strict=False) if is_number(pair[0])]
    return _stands_out([cell for cell, _ in pairs], [column for _, column in pairs], least=3)


def _has_corner(first: Record, columns: Columns) -> bool:
    """Whether the row begins with empty cells, and has a different name for each other column."""
    names = list(itertools.dropwhile(lambda cell: not cell, first.cells[: reach_of(first)]))
    filled = max((place for place, column in enumerate(columns, 1) if any(column)), default=0)
    distinct = all(names) and len(set(names)) == len(names)
    return not first.cells[0] and distinct and reach_of(first) == filled


def _stands_out(numbers: Sequence[str], below: Columns, least: int) -> bool:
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
    """Whether the cells number the rows, from 0 or from 1."""
    numbers = list(map(str, range(len(cells) + 1)))
    return len(cells) > 1 and list(cells) in (numbers[:-1], numbers[1:])


def _is_scale(cells: Sequence[str]) -> bool:
    """Whether five or more numbers rise in equal steps, as wavelengths or ages in a header do."""
    try:
        steps = {round(b - a, 9) for a, b in itertools.pairwise(map(float, cells))}
    except ValueError:
        return False
    return len(cells) >= 5 and len(steps) == 1 and min(steps) > 0
