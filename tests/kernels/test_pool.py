"""Work that is dealt out to threads is done once, in full, and to the same bits."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamsketch.kernels import pool, syrk
from streamsketch.kernels.threads import limit_threads


@pytest.fixture(autouse=True)
def _several_threads(monkeypatch):
    monkeypatch.setenv("STREAMSKETCH_THREADS", "3")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_panels_give_the_exact_product_of_whole_numbers_at_any_shape(dtype):
    rng = np.random.default_rng(0)
    for width in [*range(32, 82), 96, 127, 256, 389, 400]:
        rows = rng.integers(-9, 10, (rng.integers(1024, 4097), width)).astype(dtype)
        origin = rng.integers(-9, 10, width).astype(dtype)
        product, sums = syrk.gram_and_sums(rows, origin)
        assert_array_equal(product, (rows - origin).T @ (rows - origin))
        assert_array_equal(sums, (rows - origin).sum(axis=0))


@pytest.mark.parametrize("width", [37, 337])
def test_a_bad_value_spoils_only_its_own_column(width):
    rows = np.ones((2000, width), np.float32)
    rows[5, 0] = np.nan  # the row before it runs on into this entry
    product, sums = syrk.gram_and_sums(rows, np.zeros(width, np.float32))
    assert np.isnan(product[0]).all()
    assert (product[1:, 1:] == 2000).all()
    assert (sums[1:] == 2000).all()


@pytest.mark.parametrize(("width", "calls"), [(96, 200), (337, 20)])
def test_panels_round_alike_on_one_thread_and_under_rival_callers(width, calls):
    rows = np.random.default_rng(0).standard_normal((4096, width), np.float32)
    with limit_threads(1):
        expected = syrk.gram_and_sums(rows, rows[0])[0]
    with ThreadPoolExecutor(4) as callers:
        for product, _ in callers.map(lambda _: syrk.gram_and_sums(rows, rows[0]), range(calls)):
            assert_array_equal(product, expected)


def count(visits, start, stop):
    visits[start:stop] += 1


def test_a_helper_s_fault_reaches_the_caller_and_the_pool_lives_on():
    caller, failed = threading.get_ident(), threading.Event()

    def fail(start, stop):
        if threading.get_ident() == caller:
            assert failed.wait(60)
        else:
            failed.set()
            raise MemoryError

    with pytest.raises(MemoryError):
        pool.run_split(fail, 100, 2**30)
    pool.run_split(count, 100, 2**30, visits := np.zeros(100))
    assert (visits == 1).all()


def test_a_caller_that_waits_for_a_helper_uses_no_processor():
    caller, begun = threading.get_ident(), threading.Event()

    def dawdle(start, stop):
        if threading.get_ident() == caller:
            assert begun.wait(60)
        elif not begun.is_set():
            begun.set()
            time.sleep(0.3)

    before = time.thread_time()
    pool.run_split(dawdle, 100, 2**30)
    assert time.thread_time() - before < 0.1


def test_no_helper_is_at_work_after_an_interrupt_of_the_wait_for_it():
    caller, begun, ended = threading.get_ident(), threading.Event(), threading.Event()

    def dawdle(start, stop):
        if threading.get_ident() == caller:
            assert begun.wait(60)
        elif not begun.is_set():
            begun.set()
            time.sleep(0.1)
            signal.pthread_kill(caller, signal.SIGUSR1)
            time.sleep(0.1)
            ended.set()

    if not hasattr(signal, "pthread_kill") or caller != threading.main_thread().ident:
        pytest.skip("needs signals")
    handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pool.run_split(dawdle, 100, 2**30)
    finally:
        signal.signal(signal.SIGUSR1, handler)
    assert ended.is_set()


def test_the_caller_does_it_all_where_no_thread_can_start(monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(pool, "_pool", pool._Helpers)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    pool.run_split(count, 100, 2**30, visits := np.zeros(100))
    assert (visits == 1).all()
