"""Ctrl-C at any moment of a merge leaves the limits of threads as they were."""

import itertools

import pytest
import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)
from threadpoolctl import threadpool_info, threadpool_limits

import streamsketch as ss
from streamsketch.kernels import threads
from streamsketch.parallel import shards


def limits():
    return threads.thread_count(), [library["num_threads"] for library in threadpool_info()]


@pytest.mark.parametrize("is_done", [False, True], ids=["before", "after"])
def test_an_interrupt_while_a_limit_is_set_or_restored(is_done, monkeypatch):
    monkeypatch.setenv("STREAMSKETCH_THREADS", "2")
    set_threads, parts = threads._set_threads, ss.ExactProduct().spawn(2)

    def interrupted(library, count):
        if (is_now := next(calls) == at) and not is_done:
            raise KeyboardInterrupt
        set_threads(library, count)
        if is_now:
            raise KeyboardInterrupt

    monkeypatch.setattr(threads, "_set_threads", interrupted)
    with threadpool_limits(2):
        before = limits()
        for at in range(2 * len(before[1])):  # noqa: B007 (each library is capped, and restored)
            calls = itertools.count()
            with pytest.raises(KeyboardInterrupt):
                shards.finish(ss.ExactProduct(), [shards.Shard(part, "a", "a") for part in parts])
            assert limits() == before
