"""What a `Grouped` shows of itself, in the command's report and in a notebook."""

from __future__ import annotations

from typing import Any

from streamsketch import summaries
from streamsketch.core.sketch import exclusive
from streamsketch.display.summary import WIDTH, Summary, summarize
from streamsketch.display.text import printable, shortened
from streamsketch.grouping.grouped import Grouped

_KEY_COLUMNS = 40


@summarize.register(Grouped)
@exclusive
def of_grouped(grouped: Grouped[Any], width: int = WIDTH, most: int | None = 10) -> Summary:
    """Its heading, and the keys and counts of the first groups, or of all."""
    state, summary = grouped._state, summaries.heading(grouped, width)
    summary.facts |= {"groups": f"{len(grouped):,}", "memory": f"{grouped.nbytes:,} bytes"}
    if not (shown := state.in_order()[:most]):
        return summary
    names, counts = grouped._key_columns, state.counts.max(axis=0)
    summary.table, summary.alignments = [[*map(_cell, names), "observations"]], "<" * len(names)
    summary.table += [[*map(_cell, state.groups[n].key), f"{counts[n]:,}"] for n in shown]
    summary.alignments += ">"
    summary.note = f"the first {len(shown)} of {len(grouped):,}" * (len(shown) < len(grouped))
    return summary


def _cell(value: Any) -> str:
    return "(null)" if value is None else shortened(printable(str(value)), _KEY_COLUMNS)
