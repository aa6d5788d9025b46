"""What harder conditions cost: each row sets a job against the same job under easy ones."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import streamsketch as ss
from benchmarks import data, streams
from benchmarks.harness import Line, Options, longer, race


def busy_neighbour(options: Options) -> Iterator[Line]:
    """One other process spins, on a machine of two cores. Both routes are timed."""
    stream = data.batches(data.fashion(options.fashion)[0].astype(np.float32))
    for route, chosen in {"in tiers": {"exact_width": 0}, "exact": {"method": "exact"}}.items():

        def run(chosen: dict[str, Any] = chosen) -> Any:
            return data.fed(ss.QB(50, center=True, **chosen), stream)

        run()  # so that no contender compiles the kernels
        (alone,) = race({"alone": run}, options.repeats)
        with _spinning():
            (beside,) = race({"beside a busy process": run}, options.repeats)
        yield longer(f"QB of Fashion-MNIST, rank 50, {route}", beside, alone)


def single_rows(options: Options) -> Iterator[Line]:
    """The rows are made beforehand, so that a cursor's own time does not flatter the ratio."""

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
            yield longer(f"{len(rows):,} single {kind} of {width} numbers", ours, plain)


def centered_sample(options: Options) -> Iterator[Line]:
    matrix = streams.harmonic(2_000_000, 256) + 3

    def sampled(center: bool) -> Any:
        (sketch := ss.SampledProduct(2048, center=center, seed=0)).consume(matrix)
        return sketch.finalize()

    runs = {"centered": partial(sampled, True), "not centered": partial(sampled, False)}
    work = "`SampledProduct(2048)` of 2,000,000 × 256 with a mean of 3"
    yield longer(work, *race(runs, options.repeats))


@contextlib.contextmanager
def _spinning() -> Iterator[None]:
    """A process that keeps one core busy, and ends if this one is killed."""
    script = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**6))"
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        try:
            yield
        finally:
            process.kill()
