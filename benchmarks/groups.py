"""A PCA for each key of a Parquet file, and what the sketches take to store."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import data
from benchmarks.apart import in_fresh_process, race_apart
from benchmarks.harness import Line, Options, faster, fastest, longer, on_threads, peak_memory

RANK = 8


def groups(options: Options) -> Iterator[Line | str]:
    """Rows are in time order, so the groups are interleaved. The error is the worst variance's."""
    for rows, width, count, dtype in [
        (1_000_000, 32, 2000, "float32"),
        (1_000_000, 32, 2000, "float64"),
        (400_000, 384, 100, "float32"),
    ]:
        path = _events(options, rows, width, count, dtype)
        runs = {"Grouped": partial(_grouped, path)}
        for threads in (1, 2):
            runs[f"partition_by and PCA, BLAS on {threads}"] = partial(_partitioned, path, threads)
        truth = _true_variances(path)
        error = lambda found, truth=truth: abs(found / truth - 1).max()  # noqa: E731
        ours, *peers = race_apart(runs, options.repeats, error)
        work = f"{count:,} groups in {rows:,} × {width} {dtype}, rank {RANK}"
        yield faster(work, ours, fastest(peers))
        held, states = in_fresh_process(partial(_memory, path))[2]
        yield f"| Its memory | {held / 1e6:,.0f} MB | flushed states: {states / 1e6:,.0f} MB | |"
    for sizes in [(1_000_000, 2000), (1_000_000, 20_000)], [(100_000, 200), (1_000_000, 2000)]:
        runs = {
            f"{k:,} groups in {n:,} rows": partial(_grouped, _events(options, n, 32, k, "float32"))
            for n, k in sizes
        }
        few, many = race_apart(runs, options.repeats)
        yield longer("Ten times the groups", many, few)


def stored_sizes(options: Options) -> Iterator[str]:
    """A table of its own: a flushed QB(32) of float32 word embeddings, cut to 384 features."""
    import streamsketch as ss

    matrix = data.embeddings()[:, :384].astype(np.float32)
    yield "\n| Rows | Their bytes | Saved bytes | Share |\n|---|---|---|---|"
    for count in (20, 200, 400, 2000, 20_000):
        sketch = ss.QB(32, center=True, seed=0)
        sketch.update(rows := matrix[:count])
        sketch.flush()
        size = len(sketch.to_bytes())
        yield f"| {count:,} | {rows.nbytes:,} | {size:,} | {size / rows.nbytes:.2f} |"


def _events(options: Options, rows: int, width: int, count: int, dtype: str) -> Path:
    path = options.folder / f"events-{rows}x{width}-{count}-{dtype}.parquet"
    if not path.exists():
        matrix = data.decaying(rows, width).astype(dtype)
        tenants = np.random.default_rng(0).integers(count, size=rows)
        vectors = pa.FixedSizeListArray.from_arrays(matrix.ravel(), width)
        pq.write_table(pa.table({"tenant": tenants, "v": vectors}), path)
    return path


def _grouped(path: Path) -> Any:
    import streamsketch as ss

    sketch = ss.Grouped(ss.QB(RANK, center=True, seed=0), "tenant")
    sketch.consume(path)
    return np.array([result.explained_variance for result in sketch.finalize().values()])


def _partitioned(path: Path, threads: int) -> Any:
    import polars as pl
    from sklearn.decomposition import PCA

    def run() -> Any:
        parts = pl.read_parquet(path).partition_by("tenant", as_dict=True)
        fits = (PCA(RANK).fit(parts[key]["v"].to_numpy()) for key in sorted(parts))
        return np.array([fit.explained_variance_ for fit in fits])

    return on_threads(run, threads)()


def _true_variances(path: Path) -> Any:
    table = pq.read_table(path)
    tenants, values = table["tenant"].to_numpy(), table["v"].combine_chunks().flatten().to_numpy()
    matrix, order = values.reshape(len(tenants), -1), np.argsort(tenants, kind="stable")
    parts = np.split(order, np.bincount(tenants).cumsum()[:-1])
    return np.array([np.linalg.eigvalsh(np.cov(matrix[own].T))[: -RANK - 1 : -1] for own in parts])


def _memory(path: Path) -> tuple[float, int]:
    """How far the job raises a warm process's peak, and the states that are left of it."""
    import streamsketch as ss

    sketch = ss.Grouped(ss.QB(RANK, center=True, seed=0), "tenant")
    warm = sketch.spawn(1)[0]
    warm.update(next(pq.ParquetFile(path).iter_batches(1000)).set_column(0, "tenant", [0] * 1000))
    warm.finalize()
    before = peak_memory()
    sketch.consume(path)
    sketch.finalize()
    held = peak_memory() - before
    sketch.flush()
    return held, sketch.nbytes
