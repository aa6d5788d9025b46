"""Worker processes beside one worker, and QB beside Dask's and Spark's own.

A factorization's error is ‖A - AVᵀV‖ for the components V, over the least possible at that rank.
Memory is left out wherever other processes do the work.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Run, faster, fastest, finalists, race, without_peak
from streamsketch.kernels.threads import limit_threads

RANK = 50
FILES, FILE_ROWS, FILE_WIDTH = 20, 65536, 1024
DASK_SHAPE = (131072, 1024)
SPARK_SHAPE = (131072, 512)


def workers(options: Options) -> Iterator[Line]:
    """Timed from the call, so starting the processes counts. The files are links to one."""
    matrix = data.decaying(FILE_ROWS, FILE_WIDTH)
    template = ss.QB(RANK, center=True, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder, "0.parquet")
        pq.write_table(pa.Table.from_batches(data.as_columns(matrix)), first, use_dictionary=False)
        for index in range(1, FILES):
            os.link(first, Path(folder, f"{index}.parquet"))

        def on_workers(count: int) -> Any:
            with limit_threads(count):  # one thread for each
                return ss.sketch_parallel(template, folder, workers=count).finalize().components

        def in_process(source: Any) -> Any:
            sketch = template.spawn(1)[0]
            with limit_threads(1):
                sketch.consume(source)
                return sketch.finalize().components

        in_process(first)  # so that no contender compiles the kernels
        runs = {
            "2 workers": lambda: on_workers(2),
            "1 worker, 1 thread": lambda: on_workers(1),
            "consume, 1 thread": lambda: in_process(folder),
        }
        judge = data.over_optimal(matrix, RANK, center=True)
        two, one, plain = map(without_peak, race(runs, options.repeats, judge))
    work = f"QB of {FILES} Parquet files, {FILES * FILE_ROWS:,} × {FILE_WIDTH:,}"
    yield faster(work, two, one)
    yield faster(work, two, plain)


def dask_svd(options: Options) -> Iterator[Line]:
    """On Dask's threads, with the array in memory, where the peer's further passes cost least."""
    import dask.array as da

    from streamsketch.integrations.dask import sketch

    matrix = data.decaying(*DASK_SHAPE)
    arrays = {rows: da.from_array(matrix, (rows, -1), name=False) for rows in (8192, 32768)}

    def compressed(array: Any, power: int) -> Any:
        # Fixing the signs would make it compute U as well.
        settings = {"n_power_iter": power, "seed": 0, "coerce_signs": False}
        return da.linalg.svd_compressed(array, RANK, **settings)[2].compute()

    def peer(power: int) -> dict[str, Run]:
        name = f"svd_compressed, {power} iterations"
        return finalists(
            {
                f"{name}, chunks of {rows:,}": functools.partial(compressed, array, power)
                for rows, array in arrays.items()
            }
        )

    def ours() -> Any:
        return sketch(ss.QB(RANK, seed=0), arrays[32768]).finalize().components

    groups = [peer(0), peer(2)]
    runs = {"QB on Dask": ours, **groups[0], **groups[1]}
    qb, *peers = race(runs, options.repeats, data.over_optimal(matrix, RANK))
    for group in groups:
        timing = fastest(each for each in peers if each.name in group)
        yield faster(f"Dask, {len(matrix):,} × {matrix.shape[1]:,}, rank {RANK}", qb, timing)


def spark_pca(options: Options) -> Iterator[Line]:
    """Both read one cached frame of ML vectors. Spark's PCA is exact, through the covariance."""
    from pyspark.ml.feature import PCA
    from pyspark.ml.functions import array_to_vector

    from streamsketch.integrations.spark import sketch

    matrix = data.decaying(*SPARK_SHAPE)
    with tempfile.TemporaryDirectory() as folder, _spark(folder) as spark:
        path = str(Path(folder, "rows.parquet"))
        pq.write_table(pa.Table.from_batches(data.as_lists(matrix)), path, row_group_size=4096)
        frame = spark.read.parquet(path).select(array_to_vector("x").alias("x")).cache()
        frame.count()

        def ours() -> Any:
            return sketch(ss.QB(RANK, center=True, seed=0), frame).finalize().components

        def peer() -> Any:
            return PCA(k=RANK, inputCol="x", outputCol="y").fit(frame).pc.toArray().T

        runs = {"QB on Spark": ours, "Spark's PCA": peer}
        for run in runs.values():  # the JVM compiles, and the Python workers start
            run()
        judge = data.over_optimal(matrix, RANK, center=True)
        qb, pca = map(without_peak, race(runs, options.repeats, judge))
    yield faster(f"Spark, {len(matrix):,} × {matrix.shape[1]:,}, centered, rank {RANK}", qb, pca)


@contextlib.contextmanager
def _spark(folder: str) -> Iterator[Any]:
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    options = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "4g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.local.dir": folder,
        "spark.sql.warehouse.dir": folder,
    }
    with SparkSession.builder.master("local[2]").config(map=options).getOrCreate() as session:
        yield session
