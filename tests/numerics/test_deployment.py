"""Situations run in fresh interpreters, where a hang is a timeout and a crash an exit code."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import streamsketch as ss
from streamsketch.numerics.threads import limit_threads, thread_count


def run(folder, script, **environment):
    """What the script prints, as JSON."""
    (folder / "script.py").write_text(script)
    done = subprocess.run(
        [sys.executable, folder / "script.py"],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


READ_ONLY = """
import json, sys
import streamsketch as ss

sketch = ss.ProjectedProduct(4, projection="countsketch", seed=0)
sketch.update([3, 4])
print(json.dumps([ss.__file__, sketch.finalize().to_array().tolist(), "numba" in sys.modules]))
"""


@pytest.mark.parametrize("writable", [False, True])
def test_kernels_are_cached_only_where_a_folder_can_be_written(tmp_path, writable):
    package, home = tmp_path / "streamsketch", tmp_path / "home"
    shutil.copytree(Path(ss.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permission bits do not stop root. A file in the place of each cache folder stops anyone.
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    if writable:
        home.mkdir()
    else:
        home.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(home))
    file, product, compiled = run(tmp_path, READ_ONLY, NUMBA_CACHE_DIR="", **homes)
    assert Path(file).parent == package
    assert product == [[9, 12], [12, 16]]
    assert compiled
    assert any(tmp_path.rglob("*.nbi")) == writable


WORK = """
import json, os, signal, threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import streamsketch as ss

rows = np.random.default_rng(0).normal(size=(8192, 256))

def work(_=None):
    sketch = ss.Bundle(qb=ss.QB(5, seed=0), product=ss.ProjectedProduct(32, seed=0))
    sketch.update(rows)
    return [result.error for result in sketch.finalize().values()]

def kernel_threads():
    return sum(thread.name.startswith("streamsketch") for thread in threading.enumerate())
"""
FORK = """
before, threads = work(), kernel_threads()
reader, writer = os.pipe()
if not (child := os.fork()):
    signal.alarm(120)
    os.write(writer, json.dumps(work()).encode())
    os._exit(0)
os.close(writer)
assert os.waitpid(child, 0)[1] == 0
print(json.dumps([threads, before, json.loads(os.read(reader, 4096)), work()]))
"""
THREADS = """
with ThreadPoolExecutor(4) as pool:
    results = list(pool.map(work, range(8)))
print(json.dumps([kernel_threads(), work(), *results]))
"""
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.mark.parametrize(
    "script", [pytest.param(FORK, id="fork", marks=needs_fork), pytest.param(THREADS, id="threads")]
)
def test_forks_and_threads_neither_hang_nor_crash(tmp_path, script):
    two = dict.fromkeys(["STREAMSKETCH_THREADS", "OPENBLAS_NUM_THREADS"], "2")
    kernel_threads, expected, *results = run(tmp_path, WORK + script, **two)
    assert kernel_threads
    assert results == [pytest.approx(expected)] * len(results)


CAPS = """
import json, os
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits
import streamsketch as ss
from streamsketch.numerics.threads import thread_count

threadpool_limits(4)  # in the workers too, which import this script

def threads():
    return [thread_count(), *(library["num_threads"] for library in threadpool_info())]

if __name__ == "__main__":
    before, environment = threads(), dict(os.environ)
    seen = ss.sketch_parallel(ss.SampledProduct(6), [threads] * 6, workers=2)
    assert dict(os.environ) == environment
    print(json.dumps([before, seen.finalize().right.tolist(), threads()]))
"""


def test_threads_are_capped_in_each_worker_and_not_in_the_parent(tmp_path):
    before, in_workers, after = run(tmp_path, CAPS, STREAMSKETCH_THREADS="4")
    assert len(before) > 1
    assert before == after == [4] * len(before)
    assert in_workers == [[2] * len(before)] * 6


def test_overlapping_caps_end_in_any_order():
    def threads():
        return {thread_count(), *(library["num_threads"] for library in threadpool_info())}

    with limit_threads(1):
        pass  # every BLAS is loaded now
    with threadpool_limits(3):
        before, first, second = threads(), limit_threads(1), limit_threads(2)
        first.__enter__()
        second.__enter__()
        seen = [threads()]
        first.__exit__(None, None, None)
        seen.append(threads())
        second.__exit__(None, None, None)
        assert [*seen, threads()] == [{1}, {2}, before]
