"""Threads may share a sketch: each update, merge and read takes effect whole."""

import copy
import itertools
import pickle
import sys
import threading
from concurrent.futures import Future

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.kernels.locks import FairLock, holding
from streamsketch.preprocessing import Weight
from tests.laws.test_laws import KINDS, every_kind
from tests.support.catalog import assert_same, fed, rows

pytestmark = pytest.mark.filterwarnings("ignore::streamsketch.SketchWarning")
BATCH = rows(300)


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def started(task):
    """The task's future. Its thread is a daemon, so that a deadlock fails only this test."""

    def run():
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    future = Future()
    threading.Thread(target=run, daemon=True).start()
    return future


def together(*tasks):
    return [future.result(timeout=120) for future in list(map(started, tasks))]


@every_kind
def test_a_snapshot_is_of_the_sketch_between_two_batches(name):
    sketch, plain = KINDS[name](center=True), KINDS[name](center=True)
    between = {300 * n: copy.copy(fed(plain, BATCH)) for n in range(1, 10)}
    ways = [pickle.dumps, copy.copy, lambda s: ss.merge([KINDS[name](center=True), s])]
    ways += [ss.Sketch.to_bytes] * ("function" not in KINDS[name].traits)
    sketch.update(BATCH)
    writing, taken = started(lambda: sketch.consume([BATCH] * 8)), []
    for way in itertools.cycle(ways):
        taken.append((way, way(sketch)))
        if writing.done():
            break
    writing.result()
    for way, snapshot in taken[:12]:
        opened = {pickle.dumps: pickle.loads, ss.Sketch.to_bytes: ss.from_bytes}.get(way, copy.copy)
        assert_same(whole := opened(snapshot), between[whole.count])


@every_kind
def test_four_writers_lose_no_row(name):
    sketch = KINDS[name](center=True)

    def update():
        return [fed(sketch, BATCH).finalize() for _ in range(2)]

    def consume():
        sketch.consume([BATCH] * 2)

    together(update, consume, update, consume)
    assert_same(sketch, fed(KINDS[name](center=True), *[BATCH] * 8))


@every_kind
def test_opposite_merges_take_turns(name):
    first, second = (fed(shard, BATCH) for shard in KINDS[name]().spawn(2))
    together(lambda: first.merge(second), lambda: second.merge(first))
    assert {first.count, second.count} == {600, 900}


def test_bundles_that_share_members_and_single_rows():
    a, b = ss.ExactProduct(), ss.ExactProduct()
    bundles, singles = (ss.Bundle(x=a, y=b), ss.Bundle(x=b, y=a)), [(1.0, 2.0)] * 3000

    def watch():
        for _ in range(100):
            if (both := copy.copy(bundles[0])).count:
                np.testing.assert_array_equal(*(r.to_array() for r in both.finalize().values()))
            assert b.count <= a.count

    together(watch, *(lambda each=each: each.consume(iter(singles)) for each in bundles))
    np.testing.assert_array_equal(a.finalize().to_array(), [[6e3, 12e3], [12e3, 24e3]])


def test_many_opposite_merges_do_not_deadlock():
    first, second = (fed(s, [1.0]) for s in ss.Bundle(a=ss.ExactProduct()).spawn(2))

    def merging(ours, theirs):
        return lambda: [ours.merge(theirs) or ours.decay(0.5) for _ in range(25)]

    together(merging(first, second), merging(second, first))
    assert min(first.count, second.count) > 25


def test_a_refusal_of_held_rows_reaches_consume_and_not_a_reader():
    sketch, seen = ss.ExactProduct(preprocess=[Weight([1e40])]), []

    def stream():
        yield from [(1,), (1,), (1,), (1e40,)]
        seen.extend(together(lambda: sketch.count))

    with pytest.raises(ss.InputError, match="observation 3"):
        sketch.consume(stream())
    assert seen == [3] == [sketch.count]


def test_a_waiting_thread_goes_before_the_next_batch():
    lock, order = FairLock(), []

    def first_batch():
        waiter = started(lambda: holding([lock], lambda: order.append("waiter")))
        while not (lock._turnstile.locked() or waiter.done()):
            pass

    for _ in range(20):
        holding([lock], first_batch)
        holding([lock], lambda: order.append("next batch"))
    assert order == ["waiter", "next batch"] * 20
