"""Whole jobs, from a path to the result, beside a peer that loads the whole file.

The peer reads with Polars and runs scikit-learn's PCA or, for single cells, is scanpy. Both sides
center, and have their default settings, except that the peers get their fastest solver and codec.

To add a row, write a function like those below and list it in `ROWS`. Its file is made in `inputs`,
and what each side runs is in `sides`.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import inputs, sides
from benchmarks.apart import race_apart
from benchmarks.harness import Line, Options, faster

# Rows, width, the file's writer, whether its lists have a fixed size, and the rank.
EMBEDDINGS = (
    (50_000, 384, "pyarrow", True, 64),
    (400_000, 384, "pyarrow", False, 128),
    (400_000, 384, "Polars", True, 16),
    (200_000, 768, "Polars", False, 64),
    (100_000, 1536, "Polars", True, 64),
    (100_000, 1536, "pyarrow", False, 256),
)


def vectors(options: Options) -> Iterator[Line]:
    work = "Parquet, a list column of 400,000 × 768 float32"
    yield _race(work, inputs.vectors(options), 64, options, "embedding")


def vector_scores(options: Options) -> Iterator[Line]:
    work, file = "The same, with ids and scores written out", inputs.vectors(options)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        yield _race(work, file, 64, options, "embedding", Path(folder, "scores.parquet"))


def scores(options: Options) -> Iterator[Line]:
    """Embeddings to scores, in files of several shapes and writers. The peer works in float32."""
    for rows, width, writer, fixed, rank in EMBEDDINGS:
        file = inputs.embeddings(options, rows, width, writer, fixed)
        lists = "fixed-size" if fixed else "plain"
        work = f"Scores of {rows:,} × {width:,}, in {lists} lists by {writer}"
        yield from _scored(work, file, rank, "v", options, {"float32": {"dtype": "float32"}})


def scores_in_tiers(options: Options) -> Iterator[Line]:
    """At a low rank, strong components take tiers, and `factorize` then makes further passes."""
    work, file = "Scores of the list column of 400,000 × 768", inputs.vectors(options)
    variants = {"float32": {"dtype": "float32"}, "one pass": {"power": 0}}
    yield from _scored(work, file, 16, "embedding", options, variants)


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
    scores,
    scores_in_tiers,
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


def _scored(
    work: str, file: inputs.Input, rank: int, column: str, options: Options, variants: Any
) -> Iterator[Line]:
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        job = file.path, rank, column, Path(folder, "scores.parquet")
        runs = {"factorize": partial(sides.reduced, *job)}
        for name, settings in variants.items():
            runs[f"factorize, {name}"] = partial(sides.reduced, *job, **settings)
        runs["Polars and scikit-learn"] = partial(sides.loaded, *job)
        *ours, peer = race_apart(runs, options.repeats, file.judge(rank))
    return (faster(f"{work}, rank {rank}", timing, peer) for timing in ours)
