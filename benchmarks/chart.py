"""Draw the README's chart of speed against accuracy, from the tables of the performance page.

python -m benchmarks.chart docs/performance.md docs/images/speed.png
"""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

Table = list[list[str]]  # the cells of each row, with the heads first
Offset = tuple[int, int]  # of a label, in points
_OURS, _THEIRS, _SLOWER = "#1f6fb4", "#666666", "#c8372d"
_TICKS = (0.1, 0.3, 1, 3, 10, 30)

# For each curve: how its rows begin, its label and its colour.
_PCAS = (
    ("QB", "QB", _OURS),
    ("Uniform", "Uniform\nsubsample", "#c46a00"),
    ("Randomized", "Randomized\nPCA", _THEIRS),
)


def draw(page: str) -> Figure:
    figure = Figure(figsize=(10, 7.6), layout="constrained")
    curves, bars = figure.subfigures(2, 1, height_ratios=[1.1, 1], hspace=0.04)
    array, file, product = curves.subplots(1, 3, sharey=True)
    sampling = _tables(page, "What does sampling buy?")[0]
    _pca(array, sampling, 1, "PCA of an array in memory", (3, -13))
    _pca(file, sampling, 2, "PCA of a Parquet file", (-3, 7))
    _products(product, _tables(page, "How fast is a product to an accuracy?")[0])
    array.set_ylabel("Speed over the exact answer")

    left, right = bars.subplots(1, 2)
    race = _tables(page, "Is QB the fastest PCA?")[0]
    _bars(left, _speeds(race), "Default QB over the fastest peer")
    jobs, scores = _tables(page, "How fast is a whole job?")[:2]
    ratios = [_ratio(row[scores[0].index("Speed")]) for row in scores[1:]]
    ends = {"Embeddings to scores, best": max(ratios), "Embeddings to scores, worst": min(ratios)}
    _bars(right, _speeds(jobs) | ends, "A streamed file over a loaded one")
    return figure


def _tables(page: str, heading: str) -> list[Table]:
    section = page.replace("`", "").split(f"## {heading}\n")[1].split("\n## ")[0]
    return [
        [[cell.strip() for cell in line.split("|")[1:-1]] for line in (heads, *rows)]
        for heads, _, *rows in map(str.splitlines, re.findall(r"(?m)(?:^\|.*\n)+", section))
    ]


def _ratio(cell: str) -> float:
    return float(cell.partition("×")[0])


def _speeds(table: Table) -> dict[str, float]:
    """The rows begin with the data and the rank, and end with the speed."""
    return {f"{row[0].partition('<br>')[0]}, rank {row[1]}": _ratio(row[-1]) for row in table[1:]}


def _pca(axes: Any, table: Table, column: int, title: str, notes: Offset) -> None:
    """Each cell has a speed and a worst component. ``notes`` places the share of rows sampled."""
    for start, label, color in _PCAS:
        rows = [row for row in table if row[0].startswith(start)]
        points = [(float(row[column].split(", ")[1]), _ratio(row[column])) for row in rows]
        axes.plot(*zip(*points, strict=True), "o-", color=color, markersize=5)
        end, offset = (points[0], (-8, 0)) if color == _THEIRS else (points[-1], (8, 0))
        _label(axes, label, end, color, offset)
        if color == _OURS:
            for row, point in zip(rows, points, strict=True):
                share = re.search(r"sample=([\d.]+)", row[0])
                note = f"{float(share[1]):.0%}" if share else "all"
                note += " of rows" * (row is rows[-1])
                _label(axes, note, point, color, notes, 9)
    axes.set(xlim=(1.035, 0.73), xlabel="Variance of the worst component")
    axes.set_xticks([1, 0.9, 0.8], ["exact", "90%", "80%"])
    _frame(axes, title, "scikit-learn")


def _products(axes: Any, table: Table) -> None:
    """The columns are accuracies, and the last row is noise."""
    (_, *heads), *rows = table
    accuracies = list(map(float, heads))
    for row, color in zip(rows, (_OURS, "#2a8c6a", "#7a52a8", _SLOWER), strict=True):
        speeds = list(map(_ratio, row[1:]))
        axes.plot(accuracies, speeds, "o-", color=color, markersize=5)
        _label(axes, row[0].partition("<br>")[0], (accuracies[-1], speeds[-1]), color, (6, 0))
    axes.set(xscale="log", xlim=(0.008, 2.2), xlabel="Relative error asked for")
    axes.set_xticks(accuracies, [f"{accuracy:.0%}" for accuracy in accuracies])
    _frame(axes, "Product by matmul", "NumPy")


def _label(axes: Any, text: str, point: Any, color: str, offset: Offset, size: int = 11) -> None:
    style = {"color": color, "size": size, "ha": "right" if offset[0] < 0 else "left"}
    axes.annotate(text, point, offset, textcoords="offset points", va="center", **style)


def _frame(axes: Any, title: str, exact: str) -> None:
    axes.axhline(1, color="black", linewidth=1, zorder=1)
    axes.text(1, 1.08, exact, transform=axes.get_yaxis_transform(), ha="right", size=9)
    axes.set(yscale="log", ylim=(0.1, 45))
    axes.set_yticks(_TICKS, [f"{tick:g}×" for tick in _TICKS])
    axes.minorticks_off()
    axes.set_title(title, loc="left", fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)


def _bars(axes: Any, speeds: dict[str, float], title: str) -> None:
    for place, speed in enumerate(speeds.values()):
        axes.barh(place, speed - 1, 0.7, left=1, color=_OURS if speed >= 1 else _SLOWER)
        axes.text(1.05 * max(speed, 1), place, f"{speed:g}×", va="center")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(0.4, 14), ylim=(len(speeds) - 0.5, -0.5))
    axes.set_xticks([1, 3, 10], ["1×", "3×", "10×"])
    axes.set_yticks(range(len(speeds)), list(speeds))
    axes.minorticks_off()
    axes.set_title(title, loc="right", fontweight="bold")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(left=False)


if __name__ == "__main__":
    with rc_context({"font.size": 11, "axes.titlesize": 12}):
        draw(Path(sys.argv[1]).read_text("utf-8")).savefig(sys.argv[2], dpi=130)
