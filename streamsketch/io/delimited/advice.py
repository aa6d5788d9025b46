"""Text that parses as a table and may be something else: vectors, or rows inside a stray quote."""

from __future__ import annotations

import re

from streamsketch.errors import listed
from streamsketch.io.delimited.cells import is_number
from streamsketch.io.delimited.layout import CsvLayout
from streamsketch.io.delimited.text import QUOTED, Chunk

_SIZES = re.compile(r"[0-9]+ ([0-9]+)")
_SAMPLE_LINES = 20


def word_vectors(head: str) -> str | None:
    """If each line is a word and its vector, as from GloVe or fastText, how to convert them."""
    lines = [line.rstrip() for line in head.split("\n", _SAMPLE_LINES)[:-1] if line.strip()]
    sizes = _SIZES.fullmatch(lines[0]) if lines else None
    rows = [line.split(" ") for line in lines[bool(sizes) :]]
    width = int(sizes[1]) if sizes else min(map(len, rows), default=0) - 1
    vectors = all(len(row) > width and all(map(is_number, row[-width:])) for row in rows)
    if width < 2 or not vectors or all(is_number(row[0]) for row in rows):
        return None
    text = 'open(path, encoding="utf-8", newline="\\n")'
    return (
        'convert it with pandas.DataFrame({"word": w, "v": numpy.float32(v)} for w, *v in '
        f'(line.rstrip().rsplit(" ", {width}) for line in {f"list({text})[1:]" if sizes else text}'
        ' if line.strip())).set_index("word").to_parquet("data.parquet")'
    )


def list_cells(layout: CsvLayout, samples: dict[int, str], encoding: str) -> tuple[str, str]:
    """The cause and the remedy for columns of lists. ``samples`` has a cell of each, by place."""
    cause = f"the cells of {listed(layout.names[place] for place in samples)} are lists as text"
    if any("..." in cell for cell in samples.values()):
        return f"{cause}, and NumPy has shortened them", "save the table again, as Parquet"
    has_header = any(layout.titles)
    parse = 'lambda cell: numpy.float64(cell.strip("[](){} ").replace(",", " ").split())'
    options = [
        f"sep={layout.separator!r}" * (layout.separator != ","),
        f"encoding={encoding!r}" * (encoding != "utf-8"),
        f"skiprows={layout.first_line - 1 - has_header}" * (layout.first_line > 1 + has_header),
        "header=None" * (not has_header),
        f"index_col={list(layout.labels)}" * bool(layout.labels),
        f"converters=dict.fromkeys({list(samples)}, {parse})",
    ]
    table = f"pandas.read_csv(path, {', '.join(filter(None, options))})"
    return cause, f'convert it with {table}.to_parquet("data.parquet")'


def swallowed_rows(chunk: Chunk, layout: CsvLayout) -> str | None:
    """The cause of a warning, if the lines within a pair of quotes each look like a whole row."""
    separator, gaps = layout.separator, len(layout.titles) - 1
    for found in re.finditer(f"(?<![^{separator}\n]){QUOTED}", chunk.text):
        if "\n" not in found[0]:
            continue
        lines = [line for line in found[0][1:-1].split("\n") if line.strip()]
        rows = [line.split(None if layout.spaced else separator) for line in lines]
        # The first line's end and the last line's start together make one row.
        counts = [len(row) - 1 for row in rows]
        counts = [*counts[1:-1], counts[0] + counts[-1]] if len(rows) > 1 else []
        # If spaces separate the cells, the words of a text look like extra cells.
        fits = all(count >= gaps if layout.spaced else count == gaps for count in counts)
        if counts and fits and any(is_number(cell.strip()) for row in rows for cell in row):
            first = chunk.line + chunk.text.count("\n", 0, found.start())
            last = first + found[0].count("\n")
            return (
                f"a quote opens in line {first} and closes in line {last}, so those lines were "
                "read as one row, though each looks like a row"
            )
    return None
