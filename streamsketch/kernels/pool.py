"""The helper threads that share the work of kernels with the calling thread.

numba's own threads are unsafe with fork and with other threads, and a future of
`concurrent.futures` costs as much as a short kernel saves. The caller always works too, so it never
waits for a helper to start.
"""

from __future__ import annotations

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable
from typing import Any

from streamsketch.kernels.threads import NAME, cpu_count, thread_count

# Waking a thread costs about as much as touching this many numbers.
_WORK_PER_THREAD = 2**18
_SLICES_PER_THREAD = 6


def run_split(
    kernel: Callable[..., Any], length: int, work: int, *args: Any, threads: int = 0
) -> None:
    """Call ``kernel(*args, start, stop)`` on slices of ``range(length)``, on several threads.

    Slices write to separate outputs, so results do not depend on the number of threads. Each
    thread takes the next slice that is left. ``work`` is about how many numbers are touched in all.
    ``threads`` overrides `thread_count`. An exception in any thread is raised here, once no
    thread is at work any more.
    """
    most = min(length, work // _WORK_PER_THREAD)
    if most <= 1 or (threads := min(threads or thread_count(), most)) == 1:
        kernel(*args, 0, length)
        return
    count = min(most, _SLICES_PER_THREAD * threads)
    left, faults = list(range(count))[::-1], list[BaseException]()
    busy = [threading.RLock() for _ in range(threads - 1)]

    def take_slices() -> None:
        while True:
            try:
                part = left.pop()
            except IndexError:
                return
            kernel(*args, length * part // count, length * (part + 1) // count)

    def assist(lock: threading.RLock) -> None:
        if lock.acquire(blocking=False):  # or else the caller has finished
            try:
                take_slices()
            except BaseException as fault:
                faults.append(fault)
            lock.release()

    def dismiss_helpers() -> None:
        left.clear()
        for lock in busy:
            lock.acquire()

    try:
        _pool().offer([functools.partial(assist, lock) for lock in busy])
        take_slices()
        dismiss_helpers()
    except BaseException:  # Ctrl-C may have cut short the wait itself
        dismiss_helpers()
        raise
    if faults:
        raise faults[0]


def offer(job: Callable[[], Any], helpers: int) -> None:
    """Queue ``job``, which must not raise, and start up to ``helpers`` threads to run it."""
    _pool().start(helpers)
    _pool().offer([job])


class _Helpers:
    def __init__(self) -> None:
        self._jobs, self._started = queue.SimpleQueue[Callable[[], Any]](), 0

    def offer(self, jobs: list[Callable[[], Any]]) -> None:
        """Queue at most one job for each thread that is running or can be started. Do not wait."""
        self.start(len(jobs))
        for job in jobs[: self._started]:
            self._jobs.put(job)

    def start(self, threads: int) -> None:
        with contextlib.suppress(RuntimeError):  # no more threads, or Python is shutting down
            while self._started < threads and self._started < cpu_count():
                threading.Thread(target=self._serve, name=NAME, daemon=True).start()
                self._started += 1

    def _serve(self) -> None:
        while True:
            self._jobs.get()()  # a job hands its exception to the thread that offered it


@functools.cache
def _pool() -> _Helpers:
    return _Helpers()


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
