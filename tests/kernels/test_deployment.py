"""Situations run in fresh interpreters, where a hang is a timeout and a crash an exit code."""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.kernels.threads import limit_threads, serial_blas, thread_count
from streamsketch.parallel import processes

pytestmark = pytest.mark.slow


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


KERNEL = """
from streamsketch.kernels import jit

@jit.kernel
def double(x):
    return 2 * x

def outcome():
    return [double(21), sum(jit._dispatcher(double.__wrapped__).stats.cache_hits.values())]
"""
CALL = "import json, doubling; print(json.dumps(doubling.outcome()))"


@pytest.fixture
def doubling(tmp_path, monkeypatch):
    """Gives a kernel's value and its hits in the cache, as a process that begins now finds them."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (path := tmp_path / "doubling.py").write_text(KERNEL)

    def outcome():
        monkeypatch.delitem(sys.modules, "doubling", raising=False)
        return __import__("doubling").outcome()

    monkeypatch.syspath_prepend(path.parent)
    yield outcome
    sys.modules.pop("doubling", None)


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("left", [0, 0.5])
def test_damaged_cache_is_made_again(tmp_path, doubling, files, left):
    assert doubling() == [42, 0]
    (path,) = tmp_path.rglob(files)
    os.truncate(path, int(left * path.stat().st_size))
    assert [doubling(), doubling()] == [[42, 0], [42, 1]]


HELPED = """
import json
from streamsketch.kernels import caller, jit

hits = jit._dispatcher(caller.call.__wrapped__).stats.cache_hits
print(json.dumps([caller.call(), sum(hits.values())]))
"""


def test_an_edited_helper_in_another_file_is_compiled_again(tmp_path):
    folder = tmp_path / "streamsketch" / "kernels"
    shutil.copytree(
        Path(ss.__file__).parent / "kernels", folder, ignore=shutil.ignore_patterns("__pycache__")
    )
    folder.with_name("__init__.py").touch()
    head = "from streamsketch.kernels import {}\n@jit.{}\ndef {}():\n    return {}\n"
    (folder / "caller.py").write_text(
        head.format("helper, jit", "kernel", "call", "helper.value()")
    )
    outcomes = []
    for value in (1, 1, 22):
        (folder / "helper.py").write_text(head.format("jit", "jitable", "value", value))
        outcomes.append(run(tmp_path, HELPED, NUMBA_CACHE_DIR=str(tmp_path / "cache")))
    assert outcomes == [[1, 0], [1, 1], [22, 0]]


INTERRUPTED = """
import json, signal, sys
import streamsketch as ss

def interrupt(event, arguments):
    if event == "import" and arguments[0] == "numba.core.types.npytypes":
        signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(interrupt)
sketch = ss.ExactProduct()
try:
    sketch.update([3, 4])
except KeyboardInterrupt:
    sketch.update([1, 2])
print(json.dumps(sketch.finalize().to_array().tolist()))
"""


def test_a_sketch_goes_on_after_ctrl_c_while_numba_is_imported(tmp_path):
    assert run(tmp_path, INTERRUPTED) == [[1, 2], [2, 4]]


def test_kernels_run_when_the_disk_is_full(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "doubling.py").write_text(KERNEL)
    full = "import numba, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (16, 16))\n"
    assert run(tmp_path, full + CALL, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == [42, 0]
    assert not any(tmp_path.rglob("*.nb?"))


def test_package_in_a_zip_without_a_home(tmp_path):
    name, package = "package.zip", Path(ss.__file__).parent
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for module in package.rglob("*.py"):
            archive.write(module, module.relative_to(package.parent))
    (home := tmp_path / "home").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(home))
    script = f"import sys; sys.path.insert(0, {str(tmp_path / name)!r})" + READ_ONLY
    file, product, compiled = run(tmp_path, script, NUMBA_CACHE_DIR="", **homes)
    assert Path(file).is_relative_to(tmp_path / name)
    assert (product, compiled) == ([[9, 12], [12, 16]], True)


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
from streamsketch.kernels.threads import thread_count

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


@pytest.mark.parametrize("order", sorted(set(itertools.permutations([0, 0, 1, 1]))))
def test_serial_blas_and_a_cap_overlap_in_any_order(order, alone):
    before = limits_here("blas")
    uses, begun = [serial_blas(), limit_threads(2)], set()
    for which in order:
        uses[which].__exit__(None, None, None) if which in begun else uses[which].__enter__()
        begun ^= {which}
        assert 0 not in begun or 1 in limits_here("blas")
    assert limits_here("blas") == before


@pytest.fixture
def alone(monkeypatch):
    """Threads that earlier tests left running do not count."""
    earlier, every = set(threading.enumerate()) - {threading.current_thread()}, threading.enumerate
    monkeypatch.setattr(threading, "enumerate", lambda: list(set(every()) - earlier))
    monkeypatch.setenv("STREAMSKETCH_THREADS", "2")
    with limit_threads(64):  # loads every library that is looked at
        pass
    with threadpool_limits(3):
        yield


@pytest.mark.parametrize("order", sorted(set(itertools.permutations([0, 0, 1, 1]))))
def test_a_limit_that_another_thread_saves_and_restores_is_left_as_it_was(order, alone):
    """As scikit-learn's KMeans does, while a sketch is finalized."""
    with ThreadPoolExecutor(1) as other, contextlib.ExitStack() as ours:
        other.submit(int).result()
        theirs, begun = contextlib.ExitStack(), set()
        begin = [
            lambda: ours.enter_context(serial_blas()),
            lambda: other.submit(lambda: theirs.enter_context(threadpool_limits(1))).result(),
        ]
        end = [ours.close, lambda: other.submit(theirs.close).result()]
        for which in order:
            (end if which in begun else begin)[which]()
            begun ^= {which}
    assert limits_here("blas") == {3}


@pytest.mark.parametrize("use", [serial_blas, lambda: limit_threads(1)])
def test_a_limit_that_other_code_sets_meanwhile_stands(use, alone):
    with use():
        threadpool_limits(2)
    assert limits_here("blas") == {2}


@pytest.mark.parametrize("use", [serial_blas, lambda: limit_threads(1)])
@pytest.mark.parametrize(("setting", "expected"), [("", 1), ("0", 3)])
def test_users_can_have_blas_left_alone(use, setting, expected, alone, monkeypatch):
    monkeypatch.setenv("STREAMSKETCH_LIMIT_BLAS", setting)
    with use():
        assert limits_here("blas") == {expected}
    assert limits_here("blas") == {3}


def limits_here(api):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == api}


def test_caps_that_begin_in_one_thread_and_end_in_another():
    pytest.importorskip("sklearn.cluster")  # which loads OpenMP
    import scipy.linalg  # noqa: F401

    def seen():
        return limits_here("blas"), limits_here("openmp")

    first, second = limit_threads(1), limit_threads(2)
    with threadpool_limits(3), ThreadPoolExecutor(1) as other:
        other.submit(threadpool_limits, 5, "openmp").result()
        first.__enter__()
        assert other.submit(seen).result() == ({1}, {5})
        other.submit(second.__enter__).result()
        assert [seen(), other.submit(seen).result()] == [({1}, {1}), ({1}, {2})]
        first.__exit__(None, None, None)
        assert seen() == ({2}, {3})
        other.submit(second.__exit__, None, None, None).result()
        assert [seen(), other.submit(seen).result()] == [({3}, {3}), ({3}, {5})]


@pytest.mark.parametrize("engine", ["executor", "dask"])
def test_threads_are_as_before_after_a_run_on_threads(engine):
    import dask
    import scipy.linalg  # noqa: F401

    from streamsketch.integrations.dask import sketch

    def source():
        return [[max(limits_here("blas"))]]

    with threadpool_limits(3), ThreadPoolExecutor(3) as pool:
        if engine == "dask":
            with dask.config.set(scheduler="threads", pool=pool):
                total = sketch(
                    ss.ExactProduct(), [dask.delayed(lambda: source)() for _ in range(6)]
                )
        else:
            total = ss.sketch_parallel(ss.ExactProduct(), [source] * 6, executor=pool, workers=999)
        assert total.finalize().to_array() == [[6]]
        assert limits_here("blas") == {3}


V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime shared:1 - cgroup cgroup rw,memory"
V2 = "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw"
UNLIMITED = 2**63 - 4096


@pytest.mark.parametrize(
    ("group", "mount", "files"),
    [
        ("4:memory:/docker/a", V1.format("/docker/a"), {"memory/memory.limit_in_bytes": 512}),
        (
            "4:cpu,memory:/job/step\n0::/",
            V1.format("/"),
            {
                "memory/job/step/memory.limit_in_bytes": UNLIMITED,
                "memory/job/memory.limit_in_bytes": 512,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
        ("0::/job/step", V2, {"unified/job/step/memory.max": "max", "unified/job/memory.max": 512}),
        ("", "", {"memory.max": 512}),
    ],
)
def test_memory_limit_of_a_control_group(tmp_path, group, mount, files):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in {**files, "proc/self/cgroup": group, "proc/self/mountinfo": mount}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(limits.cgroup_limits(tmp_path)) == 512


def test_memory_is_refused_at_the_limit_of_the_control_group(monkeypatch):
    monkeypatch.setattr(limits, "cgroup_limits", lambda root: [UNLIMITED, 2**20])
    assert limits.memory_limit.__wrapped__() == (2**20 if hasattr(os, "sysconf") else 2**40)


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    windows = SimpleNamespace(**{**vars(sys), "platform": "win32"})
    monkeypatch.setattr("concurrent.futures.process.sys", windows)  # where Python refuses more
    monkeypatch.setattr(processes, "sys", windows)
    with processes.process_pool(128) as pool:
        assert pool._max_workers == 61
        assert pool.submit(abs, -1).result() == 1
