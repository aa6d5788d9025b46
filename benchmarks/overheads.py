"""What does not depend on the data: importing, compiling, and counting many events at once."""

from __future__ import annotations

import compileall
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import streamsketch as ss
from benchmarks.harness import Line, Options, race, within, without_peak

_FIRST_CALL = """
import numpy as np, streamsketch as ss
sketch = ss.Bundle(
    pca=ss.QB(10, center=True), sample=ss.SampledProduct(64), projection=ss.ProjectedProduct(64)
)
sketch.update(np.random.default_rng(0).normal(size=(2048, 100)))
sketch.finalize()
"""


def counter(options: Options) -> Iterator[Line]:
    """A thousand counters each. The error is the root-mean-square relative error."""

    def count(events: int) -> float:
        squares = 0.0
        for seed in range(1000):
            morris = ss.MorrisCounter(seed=seed)
            morris.increment(events)
            squares += (morris.finalize().value / events - 1) ** 2
        return float((squares / 1000) ** 0.5)

    runs = {f"increment(10**{power})": functools.partial(count, 10**power) for power in (12, 3)}
    yield within("1,000 Morris counters", *race(runs, options.repeats, float), 100)


def startup(options: Options) -> Iterator[Line]:
    compileall.compile_dir(Path(ss.__file__).parent, quiet=1)  # as installing does for the others
    lines = ("import streamsketch", "import numpy, scipy.sparse, pyarrow")
    runs = {line: functools.partial(_python, line) for line in lines}
    yield within("a new process", *map(without_peak, race(runs, 3 * options.repeats)), 1.5)

    def with_empty_cache() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _python(_FIRST_CALL, NUMBA_CACHE_DIR=folder)

    firsts = {"compiling kernels": with_empty_cache, "cached kernels": lambda: _python(_FIRST_CALL)}
    cold, warm = map(without_peak, race(firsts, options.repeats))
    work = "a new process with a QB, a sample and a projection"
    yield Line(work, cold, warm, f"{cold.seconds - warm.seconds:.1f} s more, once")


def _python(code: str, **variables: str) -> None:
    subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)
