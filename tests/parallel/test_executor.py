import functools
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import active_children, get_context

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.io import batching, files
from streamsketch.kernels.threads import limit_threads
from streamsketch.parallel import processes, threaded
from tests.support import engines, groups
from tests.support.catalog import assert_same, fed
from tests.support.engines import A, assert_gram, table


class Inline(Executor):
    """Runs each task at once, ``runs`` times over, and watches how many shards stay alive."""

    def __init__(self, runs=1):
        self.runs, self.tasks, self.most_alive = runs, 0, 0
        self._alive = weakref.WeakSet()

    def submit(self, task):
        for _ in range(self.runs):
            shard = task()
        self.tasks += 1
        self._alive.add(shard.sketch)
        self.most_alive = max(self.most_alive, len(self._alive))
        future = Future()
        future.set_result(shard)
        return future


def inline(template, sources, **options):
    return ss.sketch_parallel(template, sources, executor=Inline(), **options)


def write(path, content, group=100):
    pq.write_table(content, path, row_group_size=group)
    return path


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        yield executor


@pytest.fixture
def parquet(tmp_path):
    return write(tmp_path / "rows.parquet", table())


@engines.every_template
def test_every_sketch_runs_in_worker_processes(name, parquet, pool):
    engines.check_template(name, lambda t: ss.sketch_parallel(t, parquet, executor=pool))


@pytest.mark.parametrize("in_processes", [False, True])
def test_groups_form_as_in_one_process(in_processes, tmp_path, pool):
    def run(template, content):
        path = write(tmp_path / "groups.parquet", content)
        return ss.sketch_parallel(template, path, executor=pool if in_processes else None)

    groups.check_groups(run)


def test_keyed_projections_equal_one_process(tmp_path, pool):
    path = write(tmp_path / "keyed.parquet", engines.keyed_table())
    engines.check_keyed(lambda t, keys: ss.sketch_parallel(t, path, executor=pool, keys=keys))


def test_the_result_does_not_depend_on_the_workers(parquet, monkeypatch):
    monkeypatch.setattr(threaded, "MOST_BYTES", 0)
    template = ss.SampledProduct(20, seed=0)
    own_processes = ss.sketch_parallel(template, parquet, workers=2)
    for workers in (1, 5):
        with ThreadPoolExecutor(workers) as threads:
            assert_same(own_processes, ss.sketch_parallel(template, parquet, executor=threads))


@pytest.fixture
def no_processes(monkeypatch):
    monkeypatch.setattr(threaded, "owns_blas", lambda: True)  # whatever other tests left running
    monkeypatch.setattr(processes, "process_pool", None)


@pytest.mark.usefixtures("no_processes")
def test_a_little_parquet_is_read_by_threads_with_the_same_result(parquet):
    template = ss.SampledProduct(20, seed=0)
    assert_same(ss.sketch_parallel(template, parquet, workers=3), inline(template, parquet))
    parts = [("a part", files.Piece(parquet))]
    assert not threaded.suits(ss.Bundle(a=ss.SampledProduct(5, probabilities=max)), parts)
    assert not threaded.suits(template, [*parts, ("a function", list)])


@pytest.mark.usefixtures("no_processes")
@pytest.mark.parametrize("ending", [ss.InputError, KeyboardInterrupt])
def test_worker_threads_end_at_their_next_batch(tmp_path, monkeypatch, ending):
    paths = [write(tmp_path / f"{name}.parquet", table(), len(A)) for name in "ab"]
    original, taken, second_began = files.read, [], threading.Event()

    def read(piece, *args, **options):
        if piece.path == paths[0]:
            assert second_began.wait(60)
            if ending is ss.InputError:
                raise ending("refused")
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for batch in original(piece, *args, **options):
            second_began.set()
            taken.append(threading.current_thread())
            time.sleep(0.02)
            yield batch

    monkeypatch.setattr(batching, "MOST_ROWS", 1)
    monkeypatch.setattr(files, "read", read)
    with pytest.raises(ending):
        ss.sketch_parallel(ss.ExactProduct(), paths, workers=2)
    assert 0 < len(taken) < len(A) / 2
    assert not any(thread.is_alive() for thread in taken)


def test_its_own_workers_are_gone_afterwards():
    before = set(active_children())
    with pytest.raises(ss.InputError, match="source 1"):
        ss.sketch_parallel(ss.ExactProduct(), [A, A * np.nan], workers=1)
    assert set(active_children()) <= before


def test_shards_are_those_of_spawn_in_order_and_a_retry_changes_nothing():
    template, parts = ss.SampledProduct(20, seed=0), np.array_split(A, 5)
    by_hand = ss.merge(map(fed, template.spawn(5), parts))
    total = ss.sketch_parallel(template, parts, executor=Inline(runs=2))
    assert_same(total, by_hand)
    np.testing.assert_array_equal(total.finalize().indices, by_hand.finalize().indices)


def test_one_parquet_file_is_split_by_row_groups(parquet):
    executor = Inline()
    assert_gram(ss.sketch_parallel(ss.ExactProduct(), parquet, executor=executor))
    assert executor.tasks == 12


def test_folders_globs_and_pieces(tmp_path):
    for i, part in enumerate(np.array_split(A, 3)):
        write(tmp_path / f"{i}.parquet", table(part))
    pieces = [piece for path in files.expand(tmp_path) for piece in files.split(path, 2)]
    for sources in (tmp_path, str(tmp_path / "*.parquet"), tmp_path.iterdir(), pieces):
        assert_gram(inline(ss.ExactProduct(), sources))


def test_every_kind_of_source(tmp_path, pool):
    parts = np.array_split(A, 8)
    np.save(tmp_path / "part.npy", parts[0])
    sources = [
        tmp_path / "part.npy",
        parts[1],
        sparse.csr_array(parts[2]),
        parts[3].tolist(),
        [parts[4], parts[5]],
        functools.partial(np.array_split, parts[6], 3),
        list(parts[7]),
    ]
    assert_gram(ss.sketch_parallel(ss.ExactProduct(), sources, executor=pool))


def test_pairs_and_columns():
    left, right = np.array_split(A[:, :3], 4), np.array_split(A[:, 3:5], 4)
    expected = A[:, :3].T @ A[:, 3:5]
    by_rows = inline(ss.ExactProduct(), zip(left, right, strict=True))
    np.testing.assert_allclose(by_rows.finalize().to_array(), expected)
    pairs = [(a.T, b) for a, b in zip(left, right, strict=True)]
    by_columns = inline(ss.ExactProduct(by="columns"), pairs)
    np.testing.assert_allclose(by_columns.finalize().to_array(), expected)


def test_empty_sources_are_fine(tmp_path):
    empty = write(tmp_path / "empty.parquet", table(A[:0]))
    assert_gram(inline(ss.ExactProduct(), [empty, [], A[:0], A, list, empty]))
    template = ss.ExactProduct()
    for sources in ([], [empty]):
        total = inline(template, sources)
        assert total.count == 0
        assert total is not template


def test_rows_in_the_template_count_once():
    template = fed(ss.ExactProduct(), A[:100])
    before = template.to_bytes()
    assert_gram(inline(template, np.array_split(A[100:], 4)))
    assert template.to_bytes() == before


def test_a_failure_names_its_source(tmp_path, pool):
    spoiled = A.copy()
    spoiled[750, 2] = np.inf
    path = write(tmp_path / "spoiled.parquet", table(spoiled))
    (tmp_path / "cut.parquet").write_bytes(path.read_bytes()[:-20])
    cases = [
        (path, ss.InputError, r"spoiled\.parquet \(row group 7\).*infinity in row 50"),
        (tmp_path / "cut.parquet", ss.InputError, r"cut\.parquet"),
        (tmp_path / "absent.csv", ss.InputError, r"absent\.csv.*no such file"),
        ([A, spoiled], ss.InputError, "source 1: .*infinity in row 750"),
        ([A, functools.partial(divmod, 1, 0)], ss.InputError, "source 1 failed with ZeroDivision"),
        ([A, A, A[:, :5]], ss.MergeError, "source 2 does not fit source 0 to source 1"),
        ([A, lambda: A], ss.InputError, "source 1 or the template cannot be sent"),
    ]
    for sources, kind, message in cases:
        with pytest.raises(kind, match=message):
            ss.sketch_parallel(ss.ExactProduct(), sources, executor=pool)


def test_a_function_that_workers_cannot_import_is_explained(monkeypatch, pool):
    def read():
        return A

    read.__qualname__ = "defined_in_a_notebook"
    monkeypatch.setattr(sys.modules[__name__], read.__qualname__, read, raising=False)
    with pytest.raises(ss.InputError, match=r"source 0 .* workers can import"):
        ss.sketch_parallel(ss.ExactProduct(), [read], executor=pool)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"template": ss.QB}, "must be a sketch"),
        ({"sources": A}, "sources is one ndarray"),
        ({"sources": (A, A)}, "a tuple of two"),
        ({"sources": os.devnull}, "not a regular file"),
        ({"workers": 0}, "workers must be"),
        ({"executor": 4}, "executor must be"),
        ({"keys": "id"}, "takes no keys"),
        ({"keys": [1, 2]}, "the name of a column"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.sketch_parallel(**{"template": ss.ExactProduct(), "sources": [A]} | arguments)


def test_a_dead_worker_is_an_error_that_names_the_source():
    with pytest.raises(ss.SketchError, match="a worker died, leaving source 1 unfinished"):
        ss.sketch_parallel(ss.ExactProduct(), [A, functools.partial(os._exit, 1)], workers=1)


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import streamsketch as ss\nss.sketch_parallel(ss.QB(1), [[1]], workers=1)")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert run.returncode == 1
    assert 'calls sketch_parallel under `if __name__ == "__main__":`' in run.stderr


SLEEPER = """
import time
import streamsketch as ss

def read():
    print("working", flush=True)
    time.sleep(100)

if __name__ == "__main__":
    ss.sketch_parallel(ss.QB(1), [read], workers=1)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_workers_do_not_outlive_a_killed_caller(tmp_path):
    (tmp_path / "script.py").write_text(SLEEPER)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], **pipes) as caller:
        assert caller.stdout.readline() == b"working\n"
        caller.kill()
        caller.communicate(timeout=60)  # the pipe ends only when the worker has let go of it


SLOW_START = """
import signal, time
import streamsketch as ss

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        ss.sketch_parallel(ss.QB(1), [signal.pause], workers=1)
    except KeyboardInterrupt:
        print("interrupted")
else:
    print("starting", flush=True)
    time.sleep(1)
"""


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs POSIX signals")
def test_ctrl_c_ends_a_starting_worker_quietly(tmp_path):
    (tmp_path / "script.py").write_text(SLOW_START)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "start_new_session": True}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], **options) as caller:
        assert caller.stdout.readline() == b"starting\n"
        os.killpg(caller.pid, signal.SIGINT)
        assert caller.communicate(timeout=60)[0] == b"interrupted\n"


def test_importing_the_package_loads_no_process_machinery():
    code = "import sys, streamsketch; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "streamsketch.parallel" in loaded
    assert not {"multiprocessing", "streamsketch.io.files", "dask", "pyspark"} & set(loaded)


def test_a_stream_of_sources_is_drawn_only_as_far_as_needed():
    executor = Inline()

    def sources():
        for drawn, part in enumerate(np.array_split(A, 50)):
            assert drawn <= executor.tasks + 1
            yield part

    assert_gram(ss.sketch_parallel(ss.ExactProduct(), sources(), executor=executor))


# No direction dominates, so an error is a sum of many like terms, and one run is near its mean.
MANY = np.random.default_rng(0).normal(size=(20_000, 60)) / np.arange(1, 61) ** 0.35


def merged_from_1000_shards(template):
    executor, parts = Inline(), np.array_split(MANY, 1000)
    with limit_threads(1):
        total = ss.sketch_parallel(template, parts, workers=2, executor=executor)
    assert (executor.tasks, total.count) == (1000, len(MANY))
    assert executor.most_alive <= 8
    return total.finalize()


@pytest.mark.parametrize("method", ["adaptive", "oblivious"])
def test_1000_shards_cost_qb_no_accuracy(method):
    template = ss.QB(5, method=method, center=True, seed=0)
    merged = merged_from_1000_shards(template)
    assert merged.error <= 1.02 * fed(template, MANY).finalize().error
    restored = merged.inverse_transform(merged.transform(MANY))
    assert np.linalg.norm(MANY - restored) <= merged.error * (1 + 1e-9)


@pytest.mark.parametrize(
    "template",
    [
        ss.SampledProduct(64, seed=0),
        ss.SampledProduct(64, replace=True, seed=0),
        ss.ProjectedProduct(64, seed=0),
        ss.DeflatedProduct(32, seed=0),
        ss.FrequentDirections(16),
        ss.MedianProduct(ss.ProjectedProduct(64, seed=0), 3),
        ss.MorrisCounter(per="feature", seed=0),
    ],
    ids=lambda template: template._call(),
)
@pytest.mark.slow
def test_1000_shards_cost_little_accuracy(template):
    def error(result):
        if isinstance(result, ss.Count):
            return np.linalg.norm(result.value - np.count_nonzero(MANY, axis=0))
        return np.linalg.norm(result.to_array() - MANY.T @ MANY)

    single = fed(template.spawn(1)[0], MANY).finalize()
    assert error(merged_from_1000_shards(template)) <= 1.5 * error(single)
