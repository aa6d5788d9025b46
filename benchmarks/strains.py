"""What harder conditions cost: each row sets a job against the same job under easy ones."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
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
