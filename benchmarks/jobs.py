"""Whole jobs, from a path to the result, beside a peer that loads the whole file.

The peer reads with Polars and runs scikit-learn's PCA or, for single cells, is scanpy. Both sides
center, and have their default settings, except that scanpy gets its fastest solver.

To add a row, write a function like those below and list it in `ROWS`. Its file is made in `inputs`,
and what each side runs is in `sides`.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import inputs, sides
from benchmarks.apart import race_apart
from benchmarks.harness import Line, Options, faster


def vectors(options: Options) -> Iterator[Line]:
    work = "Parquet, a list column of 400,000 × 768 float32"
    yield _race(work, inputs.vectors(options), 64, options, "embedding")


def vector_scores(options: Options) -> Iterator[Line]:
    work, file = "The same, with ids and scores written out", inputs.vectors(options)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        yield _race(work, file, 64, options, "embedding", Path(folder, "scores.parquet"))


def plain_columns(options: Options) -> Iterator[Line]:
    work = "Parquet, 100 float64 columns of 400,000 rows"
    yield _race(work, inputs.columns(options), 10, options)


def pixels(options: Options) -> Iterator[Line]:
    work = "Fashion-MNIST twice over, 784 columns of bytes in Parquet"
    yield _race(work, inputs.pixels(options, ".parquet"), 50, options)


def pixels_csv(options: Options) -> Iterator[Line]:
    yield _race("The same as CSV", inputs.pixels(options, ".csv"), 50, options)


def cells(options: Options) -> Iterator[Line]:
    file, both = inputs.cells(options), {"QB": sides.streamed_cells, "scanpy": sides.loaded_cells}
    runs = {name: partial(side, file.path, 50) for name, side in both.items()}
    ours, peer = race_apart(runs, options.repeats, file.judge(50))
    work = "Raw counts, 100,000 × 20,000 with 8% nonzero, from `.h5ad` to 50 scores"
    yield faster(work, ours, peer)


ROWS = (
    vectors,
    vector_scores,
    plain_columns,
    pixels,
    pixels_csv,
    cells,
)


def _race(
    work: str,
    file: inputs.Input,
    rank: int,
    options: Options,
    column: str | None = None,
    scores: Path | None = None,
) -> Line:
    both = {"QB": sides.streamed, "Polars and scikit-learn": sides.loaded}
    runs = {name: partial(side, file.path, rank, column, scores) for name, side in both.items()}
    ours, peer = race_apart(runs, options.repeats, file.judge(rank))
    return faster(f"{work}, rank {rank}", ours, peer)
