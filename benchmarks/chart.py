"""Draw the headline ratios from the table that ``python -m benchmarks`` prints.

python -m benchmarks.chart docs/performance.md docs/images/speed.png
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

# Each bar's label, and a pattern that finds its line of the table.
BARS = {
    "QB / IncrementalPCA, Fashion-MNIST": r"Fashion.*QB<br>.*IncrementalPCA",
    "QB / IncrementalPCA, 4,096 wide": r"4,096.*IncrementalPCA",
    "QB / exact Gram matrix, 4,096 wide": r"4,096.*Gram",
    "QB / exact Gram matrix, 784 wide": r"Fashion.*Gram",
    "QB / gensim LSI at its best, WordNet": r"WordNet.*LSI, chunks",
    "DeflatedProduct / exact product, 8,192 wide": r"8,192.*A\.T @ A",
    "CountSketch / SciPy, sparse": r"sparse 200,000.*one call",
    "CountSketch / SciPy, dense": r"65,536.*CountSketch.*one call",
    "RandomProjector / river's": r"GaussianRandomProjector",
}


def draw(table: str) -> Figure:
    ratios = [float(re.findall(rf"{row}.*\| ([\d.]+)× as fast", table)[0]) for row in BARS.values()]
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    colors = ["C0" if ratio >= 1 else "C3" for ratio in ratios]
    bars = axes.barh(list(BARS), [ratio - 1 for ratio in ratios], left=1, color=colors)
    axes.bar_label(bars, [f"{ratio:.2g}×" for ratio in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(0.8, 50), xlabel="times as fast, on two cores")
    axes.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
    axes.set_xticks([], minor=True)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    draw(Path(sys.argv[1]).read_text("utf-8")).savefig(sys.argv[2], dpi=100)
