"""A Parquet file beside one ten times as long: how time and memory grow.

Each is sketched in a fresh process. The time leaves out imports and loading the kernels, which
would favour the long file, and the peak is that of the whole process. The long file repeats the
short one's rows, so one judge serves both: ‖A - AVᵀV‖ over the least possible at that rank.
"""

from __future__ import annotations

import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Timing, longer, peak_memory

RANK = 50
ROWS, WIDTH, GROUPS = 106_496, 512, 4  # 436 MB in row groups of 109 MB, and then ten times that


def long_file(options: Options) -> Iterator[Line]:
    matrix = data.decaying(ROWS, WIDTH)
    judge = data.over_optimal(matrix, RANK, center=True)
    table = pa.Table.from_batches(data.as_columns(matrix))
    with tempfile.TemporaryDirectory() as folder:
        warm_up = _write(Path(folder, "warm.parquet"), table[:8192], 1)
        paths = {n: _write(Path(folder, f"{n}.parquet"), table, n) for n in (1, 10)}
        _in_fresh_process(warm_up, warm_up)  # compiling would add to the first peak
        trials: dict[int, list[Any]] = {copies: [] for copies in paths}
        for _ in range(options.repeats):
            for copies, path in paths.items():
                trials[copies].append(_in_fresh_process(warm_up, path))
    timings = []
    for copies, runs in trials.items():
        times, peaks, components = zip(*runs, strict=True)
        peak = None if None in peaks else statistics.median(peaks)
        name = f"{copies * matrix.nbytes / 1e9:.3g} GB decoded"
        timings.append(Timing(name, statistics.median(times), peak, *judge(components[0])))
    short, long = timings
    work = f"QB of one Parquet file, {WIDTH} columns"
    yield longer(work, long, short)
    if long.peak and short.peak:
        ratio = long.peak / short.peak
        yield Line(work, long, short, f"{ratio:.3g}× the peak memory")


def _write(path: Path, table: Any, copies: int) -> Path:
    with pq.ParquetWriter(path, table.schema, use_dictionary=False) as writer:
        for _ in range(copies):
            writer.write_table(table, row_group_size=ROWS // GROUPS)
    return path


def _in_fresh_process(warm_up: Path, path: Path) -> tuple[float, float | None, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, warm_up, path).result()


def _measure(warm_up: Path, path: Path) -> tuple[float, float | None, Any]:
    _components(warm_up)
    start = time.perf_counter()
    components = _components(path)
    seconds = time.perf_counter() - start
    return seconds, peak_memory() if Path("/proc/self/status").exists() else None, components


def _components(path: Path) -> Any:
    sketch = ss.QB(RANK, center=True, seed=0)
    sketch.consume(path)
    return sketch.finalize().components
