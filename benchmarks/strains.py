"""What harder conditions cost: each row sets a job against the same job under easy ones.

To add a row, write a function like those below, and list it in `ROWS`.
"""

from __future__ import annotations

import contextlib
import io
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import data, inputs, streams
from benchmarks.apart import in_fresh_process
from benchmarks.harness import Line, Options, Timing, once, race, within, without_peak
from benchmarks.sides import streamed


def busy_neighbour(options: Options) -> Iterator[Line]:
    """One other process spins, on a machine of two cores. Both routes are timed."""
    import streamsketch as ss

    stream = data.batches(data.fashion(options.fashion)[0].astype(np.float32))
    for route, chosen in {"in tiers": {"exact_width": 0}, "exact": {"method": "exact"}}.items():

        def run(chosen: dict[str, Any] = chosen) -> Any:
            return data.fed(ss.QB(50, center=True, **chosen), stream)

        run()  # so that no contender compiles the kernels
        (alone,) = race({"alone": run}, options.repeats)
        with _spinning():
            (beside,) = race({"beside a busy process": run}, options.repeats)
        yield within(f"QB of Fashion-MNIST, rank 50, {route}", beside, alone, 2.2)


def two_workers(options: Options) -> Iterator[Line]:
    """Starting the processes counts."""
    import streamsketch as ss

    file = inputs.vectors(options)

    def in_workers() -> Any:
        template = ss.QB(64, center=True, features="embedding", seed=0)
        return ss.sketch_parallel(template, file.path, workers=2).finalize().components

    runs = {"sketch_parallel": in_workers, "consume": partial(streamed, file.path, 64, "embedding")}
    runs["consume"]()  # so that no contender compiles the kernels
    ours, plain = map(without_peak, race(runs, options.repeats, file.judge(64)))
    yield within("Two workers on the list column, rank 64", ours, plain, 1.2)


def wide_documents(options: Options) -> Iterator[Line]:
    """One run of each, whose peak is what it holds beyond the input."""
    from sklearn.utils.extmath import randomized_svd

    import streamsketch as ss

    matrix = data.documents(400_000, 2**20, 60)
    stream = data.batches(matrix)
    data.fed(ss.QB(2), stream[:1])  # which compiles the kernels
    runs = {
        "QB": lambda: data.fed(ss.QB(100), stream).components,
        "randomized_svd": lambda: randomized_svd(matrix, 100, n_iter=2, random_state=0)[2],
    }
    ours, peer = (once(name, run) for name, run in runs.items())
    if ours.peak:
        work, outcome = "400,000 documents of 2²⁰ features, rank 100", f"{ours.peak / 1e9:.2f} GB"
        yield Line(work, ours, peer, outcome, "≤ 3.6 GB", ours.peak <= 3.6e9)


def ten_times(options: Options) -> Iterator[Line]:
    """The peak is that of the command's whole process, and the time includes its imports."""
    files = {f"{n * 100_000:,} rows": inputs.columns(options, 128, 100_000, n) for n in (1, 10)}
    yield from _peaks("The command on 128 Parquet columns, rank 10", files, options)
    files = {f"{count} row groups": inputs.row_groups(options, count) for count in (24, 240)}
    yield from _peaks("The same, in row groups of 20,000", files, options)


def _peaks(work: str, files: dict[str, inputs.Input], options: Options) -> Iterator[Line]:
    timings, named = [], [(name, file.path) for name, file in files.items()]
    for name, path in (named[0], *named):  # the first run may compile kernels, and so peak higher
        runs = [in_fresh_process(partial(_command, path)) for _ in range(options.repeats)]
        seconds, peak, _ = sorted(runs, key=lambda run: run[1] or 0)[len(runs) // 2]
        timings.append(Timing(name, seconds, peak))
    _, short, long = timings
    if short.peak and long.peak:
        ratio = long.peak / short.peak
        yield Line(work, long, short, f"{ratio:.3g}× the peak memory", "≤ 1.2×", ratio <= 1.2)


def single_rows(options: Options) -> Iterator[Line]:
    """The rows are made beforehand, so that a cursor's own time does not flatter the ratio."""
    import streamsketch as ss

    def sketched(stream: Callable[[], Iterator[Any]]) -> Any:
        sketch = ss.QB(3, center=True, seed=0)
        sketch.consume(stream())
        return sketch.finalize().components

    for width in (5, 50):
        matrix = data.decaying(1_000_000 // width, width)
        judge = data.judge_by_scatter(data.scatter(matrix, center=True), 3)
        tuples, names = list(map(tuple, matrix.tolist())), [f"x{j}" for j in range(width)]
        dicts = [dict(zip(names, row, strict=True)) for row in tuples]
        for kind, rows in {"tuples": tuples, "dicts": dicts}.items():
            batches = [rows[start : start + 1000] for start in range(0, len(rows), 1000)]
            streams = {"one at a time": rows, "in lists of 1,000": batches}
            runs = {name: partial(sketched, stream.__iter__) for name, stream in streams.items()}
            runs["one at a time"]()
            ours, plain = race(runs, options.repeats, judge, seconds=0.5)
            yield within(f"{len(rows):,} single {kind} of {width} numbers", ours, plain, 2)


def centered_sample(options: Options) -> Iterator[Line]:
    import streamsketch as ss

    matrix = streams.harmonic(2_000_000, 256) + 3

    def sampled(center: bool) -> Any:
        (sketch := ss.SampledProduct(2048, center=center, seed=0)).consume(matrix)
        return sketch.finalize()

    runs = {"centered": partial(sampled, True), "not centered": partial(sampled, False)}
    work = "`SampledProduct(2048)` of 2,000,000 × 256 with a mean of 3"
    yield within(work, *race(runs, options.repeats), 2.5)


def short_batches(options: Options) -> Iterator[Line]:
    import streamsketch as ss

    matrix = data.decaying(8000, 5000)
    runs = {
        f"batches of {rows:,}": lambda rows=rows: data.fed(
            ss.ExactProduct(), data.batches(matrix, rows)
        )
        for rows in (256, 2000)
    }
    yield within("`ExactProduct` of 5,000 features", *race(runs, options.repeats), 1.3)


def many_keys(options: Options) -> Iterator[Line]:
    """A model of many keys, and a sketch in which many single rows wait."""
    import streamsketch as ss

    scoring, decaying = {}, {}
    for keys in (100_000, 1000):
        rows = [{f"k{j}": 1.0 + j % 7 for j in range(i, keys, 50)} for i in range(50)]
        model = ss.factorize(rows, 10, center=True, power=0, seed=0)
        scoring[f"{keys:,} known keys"] = partial(model.transform, {"k1": 1.0, "k7": 2.0})
    yield within("Scoring one dict of two keys", *race(scoring, options.repeats, seconds=0.3), 1.3)
    for count in (10_000, 1000):
        sketch = ss.QB(10, method="exact")
        for row in data.batches(data.scattered(count, 2000, 5), 1):
            sketch.update(row)
        decaying[f"{count:,} rows"] = partial(sketch.decay, 1 - 1e-9)
    yield within(
        "`decay` while single sparse rows wait", *race(decaying, options.repeats, seconds=0.3), 1.3
    )


ROWS = (
    busy_neighbour,
    two_workers,
    single_rows,
    wide_documents,
    ten_times,
    centered_sample,
    short_batches,
    many_keys,
)


@contextlib.contextmanager
def _spinning() -> Iterator[None]:
    """A process that keeps one core busy, and ends if this one is killed."""
    script = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**6))"
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        try:
            yield
        finally:
            process.kill()


def _command(path: Path) -> None:
    from streamsketch.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        if status := main(["qb", str(path), "--rank", "10", "--center"]):
            raise RuntimeError(f"the command ended with status {status}")
