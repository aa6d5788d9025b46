"""What does not depend on the data: importing and compiling."""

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
from benchmarks.harness import Line, Options, longer, race, without_peak

_FIRST_CALL = """
import numpy as np, streamsketch as ss
sketch = ss.Bundle(
    pca=ss.QB(10, center=True), sample=ss.SampledProduct(64), projection=ss.ProjectedProduct(64)
)
sketch.update(np.random.default_rng(0).normal(size=(2048, 100)))
sketch.finalize()
"""


def startup(options: Options) -> Iterator[Line]:
    compileall.compile_dir(Path(ss.__file__).parent, quiet=1)  # as installing does for the others
    lines = ("import streamsketch", "import numpy, scipy.sparse, pyarrow")
    runs = {line: functools.partial(_python, line) for line in lines}
    yield longer("a new process", *map(without_peak, race(runs, 3 * options.repeats)))

    def with_empty_cache() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _python(_FIRST_CALL, NUMBA_CACHE_DIR=folder)

    firsts = {"compiling kernels": with_empty_cache, "cached kernels": lambda: _python(_FIRST_CALL)}
    cold, warm = map(without_peak, race(firsts, options.repeats))
    work = "a new process with a QB, a sample and a projection"
    yield Line(work, cold, warm, f"{cold.seconds - warm.seconds:.1f} s more, once")


def _python(code: str, **variables: str) -> None:
    subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)
