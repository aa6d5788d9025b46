"""Work that is done ahead arrives in order, is bounded, and stops when its reader does."""

import gc
import itertools
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.io import batching
from streamsketch.io.delimited import text
from streamsketch.kernels import ahead as module
from streamsketch.kernels.ahead import ahead, behind, mapped

WAIT = 60  # seconds, after which a test fails instead of hanging


@pytest.fixture(autouse=True)
def _several_threads(monkeypatch):
    monkeypatch.setenv("STREAMSKETCH_THREADS", "3")
    yield
    deadline = time.monotonic() + WAIT
    while module._offered and time.monotonic() < deadline:
        time.sleep(0.001)
    assert not module._offered


def test_results_keep_their_order_when_later_calls_end_first():
    second_is_done = threading.Event()

    def call(item):
        if item == 0:
            assert second_is_done.wait(WAIT)
        second_is_done.set()
        return item

    assert list(mapped(call, range(50), 3)) == list(range(50))


def test_the_next_item_is_made_while_one_is_in_use_and_no_more():
    made, is_ahead = [], threading.Event()

    def items():
        for item in itertools.count():
            made.append(item)
            if item:
                is_ahead.set()
            yield item

    stream = ahead(items())
    assert next(stream) == 0
    assert is_ahead.wait(WAIT)
    time.sleep(0.02)
    assert made == [0, 1]  # though the stream is neither used up nor closed


@pytest.mark.parametrize("culprit", ["items", "call"])
def test_an_error_comes_after_every_result_before_it(culprit):
    def items():
        yield from range(5)
        if culprit == "items":
            raise KeyError("first")
        yield from range(5, 9)

    def call(item):
        if item >= 5:
            raise KeyError("first" if item == 5 else "later")
        return item

    seen = []
    with pytest.raises(KeyError, match="first"):
        seen.extend(mapped(call, items(), 4))
    assert seen == list(range(5))


@pytest.mark.parametrize("ending", ["close", "drop", "error", "interrupt"])
def test_no_call_runs_once_the_stream_has_ended(ending):
    began, ended, is_running = [], [], threading.Event()

    def items():
        yield 0
        began.append(1)
        is_running.set()
        if ending == "interrupt":
            assert is_waiting.wait(WAIT)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        ended.append(1)
        yield 1
        began.append(2)

    stream, is_waiting = ahead(items()), threading.Event()
    next(stream)
    assert is_running.wait(WAIT)
    if ending == "close":
        stream.close()
    elif ending == "drop":
        del stream
    elif ending == "error":
        with pytest.raises(KeyError):
            stream.throw(KeyError())
    else:

        def wait_for_next():
            is_waiting.set()
            try:
                next(stream)
            finally:
                stream.close()

        with pytest.raises(KeyboardInterrupt):
            wait_for_next()
    assert began == ended == [1]


def test_writes_do_not_overlap_and_a_failed_one_is_the_last():
    written, busy = [], threading.Lock()

    def write(item):
        assert busy.acquire(blocking=False)
        time.sleep(0.001)
        written.append(item)
        busy.release()
        if item == 20:
            raise OSError("full")

    with pytest.raises(OSError, match="full"):
        behind(write, range(40))
    assert written == list(range(21))


def test_one_thread_needs_no_helper(monkeypatch):
    monkeypatch.setenv("STREAMSKETCH_THREADS", "1")
    monkeypatch.setattr(module.pool, "offer", None)
    assert list(ahead(range(3))) == [0, 1, 2]


def test_python_ends_cleanly_while_a_helper_is_at_work():
    script = """
import threading, time
from streamsketch.kernels.ahead import ahead
began = threading.Event()
def items():
    yield 0
    began.set()
    time.sleep(0.1)
    print("ended")
    yield 1
stream = ahead(items())
next(stream)
began.wait()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=WAIT)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"ended", b"")


@pytest.fixture
def short_batches(monkeypatch):
    monkeypatch.setattr(batching, "MOST_ROWS", 64)
    monkeypatch.setattr(text, "HEAD_CHARS", 2000)
    monkeypatch.setattr(text, "CHUNK_CHARS", 2000)


def written(path, rows):
    write = pq.write_table if path.suffix == ".parquet" else pyarrow.csv.write_csv
    write(pa.table(list(rows.T), ["a", "b", "c"]), path)
    return path


@pytest.mark.usefixtures("short_batches")
@pytest.mark.parametrize("name", ["rows.parquet", "rows.csv"])
def test_a_refusal_names_the_first_bad_row_and_keeps_the_batches_before_it(tmp_path, name):
    rows = np.random.default_rng(0).normal(size=(1000, 3))
    rows[[650, 710], [1, 0]] = np.inf
    sketch = ss.ExactProduct()
    with pytest.raises(ss.InputError, match=r"observation 640: .* row 10, column 'b'"):
        sketch.consume(written(tmp_path / name, rows))
    assert_allclose(sketch.finalize().to_array(), rows[:640].T @ rows[:640])


@pytest.mark.usefixtures("short_batches")
def test_a_users_iterator_is_advanced_on_the_calling_thread_with_every_row_taken(tmp_path):
    rows = np.random.default_rng(0).normal(size=(300, 3))
    paths = [written(tmp_path / name, rows) for name in ("rows.parquet", "rows.csv")] * 2
    sketch, seen = ss.QB(2), []

    def source():
        for path in paths:
            seen.append((threading.current_thread(), sketch.count))
            yield path

    sketch.consume(source())
    assert seen == [(threading.current_thread(), count) for count in (0, 300, 600, 900)]
    seen.clear()
    sketch.finalize().write_scores(source(), tmp_path / "scores.parquet")
    assert {thread for thread, _ in seen} == {threading.current_thread()}


@pytest.mark.usefixtures("short_batches")
def test_an_abandoned_reader_of_scores_closes_its_file(tmp_path):
    psutil = pytest.importorskip("psutil")
    path = written(tmp_path / "rows.parquet", np.random.default_rng(0).normal(size=(1000, 3)))
    reader = ss.factorize(path, 2).scores(path)
    reader.read_next_batch()
    assert str(path) in {file.path for file in psutil.Process().open_files()}
    del reader
    gc.collect()
    assert not module._offered
    assert str(path) not in {file.path for file in psutil.Process().open_files()}
