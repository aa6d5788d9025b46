"""The main figures of a sketch or a result, laid out for a terminal or for a notebook."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape

from streamsketch.display.text import columns, joined, printable, shortened

WIDTH, _NOTEBOOK_WIDTH = 100, 125
LABEL_WIDTH = 14

# No colour is named, so that a notebook's own theme shows, light or dark.
_RULE = "1px solid rgba(128,128,128,.4)"
_CARD = f"display:inline-block;max-width:100%;box-sizing:border-box;overflow-x:auto;border:{_RULE}"
_TABLE = (
    "border-collapse:collapse;margin:.5em 0 "
    "0;color:inherit;font-size:inherit;font-variant-numeric:tabular-nums"
)
_CELL = "padding:.15em .6em;vertical-align:top;white-space:pre"
_FACT = "opacity:.7", "white-space:pre-wrap"  # its label, and its value


@dataclass
class Summary:
    """The main figures of one object, as printable text without markup.

    ``table`` begins with its header. ``alignments`` has a ``<`` or a ``>`` for each of its columns.
    """

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    table: list[list[str]] = field(default_factory=list)
    alignments: str = ""
    note: str = ""
    members: list[Summary] = field(default_factory=list)


@functools.singledispatch
def summarize(subject: object, width: int = WIDTH) -> Summary:
    """A summary that fits ``width`` columns. `streamsketch.summaries` has one for each type."""
    return Summary(printable(repr(subject)))


def table_width(table: Sequence[Sequence[str]]) -> int:
    return sum(_column_widths(table)) + 2 * (len(table[0]) - 1)


def as_lines(summary: Summary, width: int = WIDTH) -> Iterator[str]:
    lines = [*_wrapped(summary.title, width)]
    lines += [f"{label:<{LABEL_WIDTH}}{value}" for label, value in summary.facts.items()]
    lines += [""] * bool(summary.table)
    widths = _column_widths(summary.table)
    for row in summary.table:
        cells = zip(row, summary.alignments, widths, strict=True)
        padded = (f"{cell:{side}{n + len(cell) - columns(cell)}}" for cell, side, n in cells)
        lines.append("  ".join(padded).rstrip())
    lines += [summary.note] * bool(summary.note)
    for member in summary.members:
        title, *rest = as_lines(member, width - 2)
        lines += ["", title, *(f"  {line}".rstrip() for line in rest)]
    return (shortened(line, width) for line in lines)


def as_html(subject: object) -> str:
    """What a notebook shows of a sketch or a result."""
    return _card(summarize(subject, _NOTEBOOK_WIDTH))


def _card(summary: Summary) -> str:
    parts = [f'<div style="padding:0 .6em;font-weight:bold">{escape(summary.title)}</div>']
    if summary.facts:
        rows = (_row(fact, "<<", _FACT) for fact in summary.facts.items())
        parts.append(f'<table style="{_TABLE}">{"".join(rows)}</table>')
    if summary.table:
        header, *body = summary.table
        ruled, plain = [f"border-bottom:{_RULE}"] * len(header), [""] * len(header)
        head = _row(header, summary.alignments, ruled, "th")
        rows = (_row(row, summary.alignments, plain) for row in body)
        parts.append(f'<table style="{_TABLE}"><thead>{head}</thead>{"".join(rows)}</table>')
    if summary.note:
        parts.append(f'<div style="padding:.3em .6em 0;opacity:.7">{escape(summary.note)}</div>')
    parts += [f'<div style="margin:.6em .6em 0">{_card(each)}</div>' for each in summary.members]
    # The classes keep MathJax from reading dollar signs in a name as a formula.
    style = f"{_CARD};border-radius:6px;padding:.6em .2em;font-size:.9em"
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(parts)}</div>'


def _row(cells: Sequence[str], alignments: str, styles: Sequence[str], tag: str = "td") -> str:
    sides = ({"<": "left", ">": "right"}[side] for side in alignments)
    marked = (
        f'<{tag} style="{_CELL};text-align:{side};{style}">{escape(cell)}</{tag}>'
        for cell, side, style in zip(cells, sides, styles, strict=True)
    )
    return f"<tr>{''.join(marked)}</tr>"


def _column_widths(table: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(columns, column)) for column in zip(*table, strict=True)]


def _wrapped(title: str, width: int) -> Iterator[str]:
    """Wrap the title to ``width``, breaking lines only after a comma."""
    rest, indent = title.split(", "), ""
    while rest:
        count = len(joined(rest, width - len(indent) - 1)) or 1
        yield indent + ", ".join(rest[:count]) + "," * (count < len(rest))
        rest, indent = rest[count:], "    "
