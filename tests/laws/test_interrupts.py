"""After an exception at any line of a change, a sketch is as it was before it, or as after it."""

import copy
import gc
import itertools
import os
import sys

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.core import internal
from streamsketch.kernels import locks, pool, threads
from streamsketch.numerics import undo
from tests.laws.test_laws import KINDS, every_kind
from tests.support.catalog import fed, rows

PACKAGE = os.path.dirname(ss.__file__)
POINTS = 2  # random ones in each change, besides the last line at which it can be undone


def is_traced(file):
    """Unlike a signal, a tracer can raise between a ``with`` block and the release of its lock."""
    return PACKAGE in file and file not in (threads.__file__, locks.__file__)


class Fuse:
    """Counts the package's lines as they run, and raises ``error`` in place of line ``at``."""

    def __init__(self, at=-1, error=None):
        self.at, self.error, self.lines, self.last_logged = at, error, 0, 0

    def run(self, change, sketch):
        tracer, collects = sys.gettrace(), gc.isenabled()
        gc.disable()  # or the finalizers of other tests' objects could take the exception
        sys.settrace(lambda frame, *_: self.trace if is_traced(frame.f_code.co_filename) else None)
        try:
            change(sketch)
        finally:
            sys.settrace(tracer)
            if collects:
                gc.enable()

    def trace(self, frame, event, _):
        if event == "line" or (event == "return" and frame.f_code is undo._run.__code__):
            self.lines += 1
            self.last_logged = self.lines if undo._current.get() else self.last_logged
            if self.lines == self.at:
                raise self.error
        return self.trace


def saved(tree):
    """All that a sketch would save, but for its ids, which are drawn anew in each run."""
    if isinstance(tree, ss.Sketch):
        return saved(internal.tree(tree))
    if isinstance(tree, dict):
        return {name: saved(value) for name, value in tree.items() if name != "ids"}
    if isinstance(tree, list):
        return list(map(saved, tree))
    return (tree.dtype, tree.shape, tree.tobytes()) if isinstance(tree, np.ndarray) else tree


def check(sketch, *changes):
    """Interrupt each change in turn at several lines, and then go on as if that had not been."""
    rng = np.random.default_rng(0)
    for change in changes:
        before, whole, trial = saved(sketch), copy.deepcopy(sketch), copy.deepcopy(sketch)
        (fuse := Fuse()).run(change, whole)
        after, last = saved(whole), fuse.last_logged
        points = [last, *rng.integers(1, max(last, 2), POINTS)]
        for at, error in zip(points, itertools.cycle([KeyboardInterrupt, MemoryError])):
            try:
                Fuse(at, error).run(change, trial)
            except error:
                if (now := saved(trial)) == before:
                    continue
            else:  # a cache has made this run shorter
                now = saved(trial)
            assert now == after, f"change {changes.index(change)}, line {at} of {last}"
            trial = copy.deepcopy(sketch)
        change(trial)
        assert saved(trial) == after
        sketch = trial


def update(*batch, **options):
    return lambda sketch: sketch.update(*batch, **options)


def merge(other):
    return lambda sketch: sketch.merge(other)


@every_kind
@pytest.mark.parametrize("center", [False, True])
def test_a_change_is_whole_or_undone(name, center):
    A, shards = rows(2300), KINDS[name](center=center).spawn(4)
    other = fed(shards[1], A[:600] + 1)
    untouched = saved(other)
    check(
        shards[0],
        update(A[:1100]),
        update(A[0]),
        update(sparse.csr_array(A[1100:]), weights=2.0) if center else update(A[1100:]),
        lambda sketch: sketch.decay(0.5),
        merge(other),
        update(A[:100]),
        lambda sketch: sketch.flush(),
    )
    check(shards[2], merge(other))
    assert saved(other) == untouched


@pytest.mark.parametrize("name", ["sampled", "sparse", "exact", "qb", "tiers", "morris-features"])
def test_so_are_new_features_and_pairs(name):
    A = rows(600)
    narrow, wide = ([dict(enumerate(row[:width].tolist())) for row in A] for width in (15, 30))
    first, second, pair = KINDS[name]().spawn(3)
    fed(second, [{"late": 1.0, 3: 2.0}] * 40)
    check(fed(first, narrow), update({20: 1.0}), update(wide), merge(second))
    if isinstance(first.finalize(), ss.Product):
        check(pair, update(A, A[:, :20]), update(A, A[:, :20]))


@pytest.mark.parametrize("name", ["deflated", "lowrank", "tiers-lowrank", "directions", "bundle"])
def test_and_pairs_of_the_other_products(name):
    A = rows(1100).astype(np.float32)
    check(KINDS[name](), update(A, A[:, :20]), update(A, A[:, :20]))


@pytest.mark.parametrize("name", ["countsketch", "sparse"])
@pytest.mark.parametrize("keyed", [False, True])
def test_a_large_image_logs_only_what_is_written_by_any_thread(name, keyed, monkeypatch):
    monkeypatch.setattr(pool, "_WORK_PER_THREAD", 16)
    monkeypatch.setattr(undo, "contents", lambda a, log=undo.contents: a.ndim < 2 and log(a))
    monkeypatch.setenv("STREAMSKETCH_THREADS", "3")
    A, keys = rows(300), np.arange(300) % 50 if keyed else None
    sketch = ss.ProjectedProduct(4096, projection=name, seed=0)
    sketch.update(A, keys=keys)
    check(sketch, update(sparse.csr_array(A), keys=keys), update(A, keys=keys))


def test_the_shortcut_and_increments():
    batches = np.split(rows(5 * 1024, 40), 5)
    check(ss.QB(3, center=True), *map(update, batches))
    check(ss.MorrisCounter(seed=0), *[lambda counter: counter.increment(10**6)] * 2)


@pytest.mark.parametrize("name", ["tiers", "bundle", "median"])
def test_consume_keeps_the_batches_before_the_interrupt(name):
    batches = np.split(rows(1800), 3)
    prefixes = {600 * n: saved(fed(KINDS[name](), *batches[:n])) for n in range(4)}
    (fuse := Fuse()).run(lambda sketch: sketch.consume(batches), KINDS[name]())
    counts = set()
    for at in np.linspace(1, 0.98 * fuse.last_logged, 12, dtype=int):
        with pytest.raises(KeyboardInterrupt):
            Fuse(at, KeyboardInterrupt).run(lambda s: s.consume(batches), sketch := KINDS[name]())
        assert saved(sketch) == prefixes[sketch.count]
        counts.add(sketch.count)
    assert counts == {0, 600, 1200}


@pytest.mark.parametrize("name", ["qb", "tiers", "lowrank", "deflated"])
@pytest.mark.parametrize(("ours", "theirs"), [("double", "auto"), ("auto", "double")])
def test_an_empty_sketch_keeps_its_settings_in_a_merge(name, ours, theirs):
    empty, shard = KINDS[name](precision=ours), fed(KINDS[name](precision=theirs), rows(600))
    wanted = internal.settings(empty)
    for total in (
        ss.merge([empty, shard]),
        ss.merge([ss.Bundle(a=empty), ss.Bundle(a=shard)])["a"],
    ):
        assert (internal.settings(total), total.count) == (wanted, 600)
