"""Run the benchmarks, and print their table as Markdown. Run nothing else meanwhile."""

from __future__ import annotations

import argparse
import contextlib
import platform
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks import (
    accuracy,
    best_product,
    columns,
    fastest,
    gaps,
    groups,
    jobs,
    kernels,
    long_file,
    lowrank,
    matmul,
    online,
    orders,
    overheads,
    parallel,
    periods,
    products,
    regression,
    sampling,
    snapshots,
    strains,
    weak,
)
from benchmarks.data import MissingDataError
from benchmarks.harness import Line, Options, Timing
from streamsketch.kernels.threads import cpu_count

# The race against the fastest peers, on matrices in memory.
RACE = (
    *(fastest.narrow, fastest.images, fastest.embeddings, fastest.activations),
    *(fastest.counts, fastest.text),
)
TABLES = {"race": RACE, "jobs": jobs.ROWS, "sampling": sampling.ROWS}
BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(row for rows in TABLES.values() for row in rows),
        *(lowrank.fashion, lowrank.passes),
        *(products.dense, products.low_rank, accuracy.reported),
        *(strains.busy_neighbour, strains.centered_sample),
        *(online.online_ridge, online.online_classes, online.row_times),
        *(online.online_pca, online.swaps, online.random_projector),
        *(parallel.workers, parallel.dask_svd, parallel.spark_pca),
        *(long_file.long_file, kernels.kernels),
        *(groups.groups, groups.stored_sizes, snapshots.snapshots),
        overheads.startup,
        *(orders.orders, weak.weak, best_product.best_product, sampling.sampled_trust),
        *(matmul.matmul, matmul.matmul_trust, periods.periods),
        *(columns.columns, regression.regression, gaps.gaps),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choices = f"tables ({', '.join(TABLES)}) or rows ({', '.join(BENCHMARKS)})"
    parser.add_argument("names", nargs="*", help=f"any {choices}; by default all")
    parser.add_argument("--data", type=Path, help="a folder in which input files stay between runs")
    parser.add_argument("--fashion", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--wordnet", type=Path, default="/usr/share/wordnet")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    names = [
        each
        for name in arguments.names or BENCHMARKS
        for each in ([row.__name__ for row in TABLES[name]] if name in TABLES else [name])
    ]
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    with contextlib.ExitStack() as stack:
        folder = arguments.data or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        _print_table(
            names, Options(arguments.fashion, arguments.wordnet, arguments.repeats, folder)
        )


def _print_table(names: list[str], options: Options) -> None:
    blas = {library.get("architecture") for library in threadpool_info()} - {None}
    packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "numba", "scikit-learn"))
    print(f"{cpu_count()} cores, BLAS {blas}, Python {platform.python_version()}, {packages}\n")
    print("| Work | streamsketch | Against | Result |\n|---|---|---|---|")
    for name in names:
        try:
            for line in BENCHMARKS[name](options):
                print(line if isinstance(line, str) else _row(line), flush=True)
        except (ImportError, MissingDataError) as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)


def _row(line: Line) -> str:
    cells = (line.work, _cell(line.ours), _cell(line.peer), line.outcome)
    return f"| {' | '.join(cells)} |"


def _cell(timing: Timing) -> str:
    figures = [f"{timing.seconds:.3g} s"]
    if timing.peak is not None:
        figures.append(f"{timing.peak / 1e6:,.0f} MB")
    if timing.error is not None:
        near_one = 1 <= timing.error < 1.1
        figures.append(f"error {timing.error:{'.4f' if near_one else '.3g'}}")
    if timing.caught is not None:
        figures.append(f"caught {timing.caught:.4f}")
    if timing.worst is not None:
        figures.append(f"worst {timing.worst:.3f}")
    return f"{timing.name}<br>{', '.join(figures)}"


if __name__ == "__main__":
    main()
