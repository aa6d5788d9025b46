"""Scoring a Parquet file, against bare pyarrow and NumPy, and beside a file ten times as long.

The bare loop writes the same table with the same settings, and races at two batch lengths. It
checks nothing, and does not sync its file. Peaks are those of a whole fresh process.
"""

from __future__ import annotations

import functools
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Timing, fastest, peak_memory, race, within

ROWS, GROUP_ROWS = 131_072, 32_768


def scores(options: Options) -> Iterator[Line]:
    vectors = data.decaying(ROWS, 384).astype(np.float32)
    embeddings = {"embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 384)}
    columns = {f"x{j}": column for j, column in enumerate(data.decaying(ROWS, 100).T)}
    for work, features, rank in (
        ("Scores of 384 float32 numbers in a list column, rank 64", embeddings, 64),
        ("Scores of 100 float64 columns, rank 10", columns, 10),
    ):
        table = pa.table({"id": np.arange(ROWS)} | features)
        pca = ss.factorize(table[:8192], rank, center=True, exclude="id", seed=0)
        with tempfile.TemporaryDirectory() as folder:
            short, long = (_write(Path(folder, f"{n}.parquet"), table, n) for n in (1, 10))
            yield _against_bare(work, pca, short, options.repeats)
            if Path("/proc/self/status").exists():
                first, second = (_in_fresh_process(pca, path) for path in (short, long))
                ratio = second.peak / first.peak
                outcome = f"{ratio:.3g}× the peak memory"
                yield Line(work, second, first, outcome, "≤ 1.2×", ratio <= 1.2)


def _against_bare(work: str, pca: ss.Factorization, path: Path, repeats: int) -> Line:
    ours, theirs = path.with_name("ours.parquet"), path.with_name("theirs.parquet")
    runs = {"write_scores": functools.partial(pca.write_scores, path, ours, keep="id")}
    for rows in (8192, 65_536):
        runs[f"pyarrow and NumPy, {rows:,} rows a batch"] = functools.partial(
            _bare, pca, path, theirs, rows
        )
    timing, *peers = race(runs, repeats)
    for a, b in zip(pq.read_table(ours).columns, pq.read_table(theirs).columns, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)
    return within(work, timing, fastest(peers), 1.3)


def _bare(pca: ss.Factorization, source: Path, target: Path, rows: int) -> None:
    names = ["id", *(f"component_{k}" for k in range(pca.rank))]
    schema = pa.schema(zip(names, [pa.int64(), *[pa.float64()] * pca.rank], strict=True))
    offset = (pca.components @ pca.mean)[:, None]
    with pq.ParquetWriter(target, schema, use_dictionary=["id"]) as writer:
        for batch in pq.ParquetFile(source).iter_batches(rows):
            if "embedding" in batch.schema.names:
                X = batch["embedding"].flatten().to_numpy().reshape(len(batch), -1)
            else:
                X = batch.drop_columns("id").to_tensor(row_major=False).to_numpy()
            writer.write_batch(
                pa.record_batch([batch["id"], *(pca.components @ X.T - offset)], schema=schema)
            )


def _write(path: Path, table: Any, copies: int) -> Path:
    with pq.ParquetWriter(path, table.schema, use_dictionary=False) as writer:
        for _ in range(copies):
            writer.write_table(table, row_group_size=GROUP_ROWS)
    return path


def _in_fresh_process(pca: ss.Factorization, path: Path) -> Timing:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, pca, path).result()


def _measure(pca: ss.Factorization, path: Path) -> Timing:
    start = time.perf_counter()
    pca.write_scores(path, path.with_name("scores.parquet"), keep="id")
    name = f"{pq.read_metadata(path).num_rows:,} rows"
    return Timing(name, time.perf_counter() - start, peak_memory())
