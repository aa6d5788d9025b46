"""What separates the cells: a mark such as the comma, or runs of spaces and tabs."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from streamsketch.errors import InputError, worded
from streamsketch.inputs.files.delimited.cells import (
    MISSING,
    is_number,
    is_readable,
    is_text,
    list_length,
)
from streamsketch.inputs.files.delimited.header import arrange
from streamsketch.inputs.files.delimited.layout import Layout
from streamsketch.inputs.files.delimited.text import QUOTED, Chunk, Record, squeeze
from streamsketch.inputs.files.delimited.titles import (
    is_comment,
    reach_of,
    usual_width,
    without_prose,
)

# In order of preference, since a comma may also be a decimal mark.
_MARKS = "\t;|,"
_SAMPLE_ROWS = 100
_SAMPLE_COMMENTS = 2000
_SAMPLE_CHARS = 2**17


def find_layout(head: str) -> Layout:
    if declared := re.match(r'"?sep=([,;:|\t])"?[,;\t ]*\n', head, re.IGNORECASE):
        rows = _sample(Chunk(head[declared.end() :], 2), declared[1])
        return _arrange(head, rows, declared[1])
    # Where a whole line is one list, the commas in it separate no cells.
    is_list = any(map(list_length, head.split("\n", 2)[:2]))
    marks = [mark for mark in _MARKS if mark in head or (mark == "\t" and is_list)]
    samples = {mark: _sample(Chunk(head, 1), mark) for mark in marks}
    samples = samples or {",": _sample(Chunk(head, 1), ",")}
    mark = max(samples, key=lambda mark: _fitness(samples[mark]) if len(samples) > 1 else ())
    rows = samples[mark]
    layout = None
    if rows and (" " in head or "\t" in head) and not any(map(list_length, rows[-1].cells)):
        lines = head.split("\n", rows[-1].line)
        bare = [re.sub(QUOTED, '""', lines[row.line - 1]).strip(" ") for row in rows]
        bare = [line for line in bare if not line.startswith("# ")] or bare
        marked = [mark in line for line in bare[len(bare) // 2 :]]
        if marked[-1] or 2 * sum(marked) >= len(marked):
            layout = _despite_mark(head, rows, mark, bare)
        else:
            layout = _without_mark(head, rows, mark, bare)
    return layout or _arrange(head, rows, mark)


def _without_mark(head: str, rows: list[Record], mark: str, bare: list[str]) -> Layout | None:
    """The layout of lines that are each one cell, unless blanks separate several."""
    words = _words(head)
    if not any(is_number(cell) for row in words for cell in row.cells):
        return None
    rows = [row for row in rows if not is_comment(row)]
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
        return _spaced(head, words) if usual_width(words) > 1 else None
    if max(widths) == 1:
        return None

    # Every line could be one number, with spaces between its thousands.
    readable = all(map(is_readable, values))
    if start:
        title = rows[start - 1].cells[0]
        if rows[start - 1].quoted or len(title.split()) < max(widths) or min(widths) == 1:
            return None
    elif min(widths) == max(widths) or all(len(value.split()[0]) == 3 for value in values):
        readable = readable and usual_width(words) == 1
    if not readable:
        return _spaced(head, words)
    rival = None
    with contextlib.suppress(InputError):
        rival = _spaced(head, words)
    example = next(row for row in words if row.line in lines and len(row.cells) > 1)
    return _arrange(head, rows, mark).doubting(
        f"line {example.line} ({' '.join(example.cells)[:60]!r}) was read as one number, but its "
        "spaces could separate columns; "
        + worded(
            "name the columns in {features}, separate them with commas, "
            "or give a single column a header of one word"
        ),
        rival,
    )


def _despite_mark(head: str, rows: list[Record], mark: str, bare: list[str]) -> Layout | None:
    """The layout with blanks as separator, if they give even rows and the mark does not.

    The mark is then a decimal comma, or one of the tabs that line the columns up.
    """
    rows = [row for row in rows if not is_comment(row)]
    uneven = len({len(row.cells) for row in rows}) > 1 and len(set(map(reach_of, rows))) > 1
    aligned = mark == "\t" and uneven and any("" in row.cells[: reach_of(row)] for row in rows)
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
        f"{mark!r} alone could separate the cells; begin the file with a line of names"
    )


def _holds_several(row: Record) -> bool:
    """Whether a cell is no number, but several with blanks between them."""
    cells = (cell for cell in row.cells if " " in cell)
    return any(is_text(cell) and not any(map(is_text, cell.split())) for cell in cells)


def _words(head: str) -> list[Record]:
    rows = _sample(Chunk(squeeze(head), 1), "\t")
    return without_prose(rows) if rows else rows


def _spaced(head: str, words: Sequence[Record]) -> Layout:
    def spaced(layout: Layout) -> Layout:
        doubts = (replace(one, rival=one.rival and spaced(one.rival)) for one in layout.doubts)
        return replace(layout, spaced=True, doubts=tuple(doubts))

    return spaced(_arrange(head, words, "\t"))


def _arrange(head: str, rows: Sequence[Record], separator: str) -> Layout:
    if not rows:
        raise InputError("it holds only blank lines; write it again, or remove it")
    layout = arrange(rows, separator, head.count("\n") + 1)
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
    """The right separator sets the most numbers apart, and failing that, splits the most rows."""
    count = max(len(rows), 1)
    numbers = sum(is_number(cell) or list_length(cell) for row in rows for cell in row.cells)
    return numbers / count, sum(len(row.cells) > 1 for row in rows) / count
