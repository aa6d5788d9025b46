"""Draw the race of QB against its fastest peers, from the first table of the performance page.

python -m benchmarks.chart docs/performance.md docs/images/speed.png
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

from matplotlib.figure import Figure


def draw(page: str) -> Figure:
    table = re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE)[0]
    header, _, *rows = (list(map(str.strip, line.split("|"))) for line in table.splitlines())
    lines = [dict(zip(header, row, strict=True)) for row in rows]
    ratios = [float(line["Speed"].strip("*×")) for line in lines]
    labels = [f"{line['Data']}, rank {line['Rank']}" for line in lines]
    peers = [re.split(", |<br>", line["Fastest peer"])[0] for line in lines]

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    colors = ["C0" if ratio >= 1 else "C3" for ratio in ratios]
    axes.barh(range(len(lines)), [ratio - 1 for ratio in ratios], left=1, color=colors)
    for place, (ratio, peer) in enumerate(zip(ratios, peers, strict=True)):
        axes.text(1.04 * max(ratio, 1), place, f"{ratio:g}× {peer.strip('`')}", va="center")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(0.7, 40), xlabel="QB's speed over the fastest peer's, two cores")
    axes.set_xticks([1, 3, 10], ["1×", "3×", "10×"])
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(lines)), labels)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    draw(Path(sys.argv[1]).read_text("utf-8")).savefig(sys.argv[2], dpi=100)
