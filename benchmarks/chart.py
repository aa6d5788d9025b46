"""Draw QB's speed and memory beside its peers', from the first two tables of the performance page.

python -m benchmarks.chart docs/performance.md docs/images/speed.png

The tables are those of whole jobs and of the race in memory. Each row holds the data, the rank,
QB's figures, the peer's name and figures, and the speed.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

TITLES = (
    ("From the file to the result", "Peak memory of the process"),
    ("On a matrix that is already in memory", "Peak memory beyond the matrix"),
)
_OURS, _THEIRS, _SLOWER = "#1f77b4", "#b5b5b5", "#d62728"


class Row(NamedTuple):
    label: str
    peer: str
    speed: float
    megabytes: tuple[str, str]  # ours and the peer's, as written


def rows_of(table: str) -> list[Row]:
    rows = []
    for line in table.splitlines()[2:]:
        data, rank, ours, theirs, speed = (cell.strip() for cell in line.split("|")[1:-1])
        memory = (re.findall(r"((?:under )?[\d,]+) MB", cell)[0] for cell in (ours, theirs))
        peer = re.split(", |<br>", theirs)[0]
        label = f"{data.partition('<br>')[0]}, rank {rank}"
        rows.append(Row(label, peer, float(speed.strip("*×")), tuple(memory)))
    return rows


def draw(page: str) -> Figure:
    tables = re.findall(r"(?:^\|.*\n)+", page.replace("`", ""), re.MULTILINE)
    groups = [rows_of(table) for table in tables if "| Rank | QB |" in table][:2]
    figure = Figure(figsize=(11, 1.6 + 0.36 * sum(map(len, groups))), layout="constrained")
    grid = figure.subplots(2, 2, width_ratios=[3, 2], height_ratios=list(map(len, groups)))
    for (left, right), rows, titles in zip(grid, groups, TITLES, strict=True):
        _speeds(left, rows)
        _memory(right, rows)
        for axes, title in zip((left, right), titles, strict=True):
            axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
            axes.set_ylim(len(rows) - 0.5, -0.5)
            axes.spines[["top", "right"]].set_visible(False)
    grid[1, 0].set_xlabel("QB's speed over the peer's, on two cores")
    grid[1, 1].legend(loc="upper right", frameon=False)
    return figure


def _speeds(axes: Any, rows: list[Row]) -> None:
    for place, row in enumerate(rows):
        axes.barh(place, row.speed - 1, left=1, color=_OURS if row.speed >= 1 else _SLOWER)
        axes.text(1.04 * max(row.speed, 1), place, f"{row.speed:g}× {row.peer}", va="center")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(0.6, 70))
    axes.set_xticks([1, 3, 10], ["1×", "3×", "10×"])
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(rows)), [row.label for row in rows])


def _memory(axes: Any, rows: list[Row]) -> None:
    for side, (name, color) in enumerate({"QB": _OURS, "The peer": _THEIRS}.items()):
        written = [row.megabytes[side] for row in rows]
        sizes = [float(re.sub(r"\D", "", text)) for text in written]
        places = [place + 0.42 * side - 0.21 for place in range(len(rows))]
        bars = axes.barh(places, sizes, 0.42, color=color, label=name)
        axes.bar_label(bars, [f"{text} MB" for text in written], padding=3, fontsize=8)
    axes.margins(x=0.2)
    axes.set(xticks=[], yticks=[])
    axes.spines["bottom"].set_visible(False)


if __name__ == "__main__":
    draw(Path(sys.argv[1]).read_text("utf-8")).savefig(sys.argv[2], dpi=100)
