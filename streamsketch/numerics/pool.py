"""The threads that help with kernels.

numba's own are unsafe with fork and with threads, and a future of `concurrent.futures` costs as
much as a short kernel saves. The caller always works too, so help that comes late holds nobody up.
"""

from __future__ import annotations

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable
from typing import Any

from streamsketch.numerics.threads import cpu_count, thread_count

# Waking a thread costs about as much as touching this many numbers.
_WORK_PER_THREAD = 2**18
_SLICES_PER_THREAD = 6


def run_split(
    kernel: Callable[..., Any], length: int, work: int, *args: Any, singly: bool = False
) -> None:
    """Call ``kernel(*args, start, stop)`` on slices of ``range(length)``, on several threads.

    Slices write to separate outputs, so results do not depend on the number of threads. Each
    thread takes the next slice that is left. With ``singly``, slices are as short as work allows.
    """
    most = min(length, work // _WORK_PER_THREAD)
    if most <= 1 or (threads := min(thread_count(), most)) == 1:
        kernel(*args, 0, length)
        return
    count = most if singly else min(most, _SLICES_PER_THREAD * threads)
    left, faults = list(range(count))[::-1], list[BaseException]()
    busy = [threading.Lock() for _ in range(threads - 1)]

    def take_slices() -> None:
        while True:
            try:
                part = left.pop()
            except IndexError:
                return
            kernel(*args, length * part // count, length * (part + 1) // count)

    def assist(lock: threading.Lock) -> None:
        with lock:
            try:
                take_slices()
            except BaseException as fault:
                faults.append(fault)

    try:
        _pool().offer([functools.partial(assist, lock) for lock in busy])
        take_slices()
    finally:
        left.clear()
        for lock in busy:
            with lock:
                pass
    if faults:
        raise faults[0]


def run_helped(kernel: Callable[..., Any], most: int, *args: Any) -> None:
    """Call ``kernel(*args, True)``, while up to ``most - 1`` other threads call it with False.

    This is for work too short to sleep on. The kernel deals it out with `lanes.count`, must not
    fail once it has taken a share, and returns to the caller only when all is done.
    """
    _pool().offer([functools.partial(kernel, *args, False)] * (min(thread_count(), most) - 1))
    kernel(*args, True)


class _Pool:
    def __init__(self) -> None:
        self._jobs, self._started = queue.SimpleQueue[Callable[[], Any]](), 0

    def offer(self, jobs: list[Callable[[], Any]]) -> None:
        """Have these run if a thread is free, or can be started. None is waited for."""
        with contextlib.suppress(RuntimeError):  # no more threads, or Python is shutting down
            while self._started < len(jobs) and self._started < cpu_count():
                threading.Thread(target=self._serve, name="streamsketch", daemon=True).start()
                self._started += 1
        for job in jobs[: self._started]:
            self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            with contextlib.suppress(Exception):  # the caller then does the work, or fails alike
                self._jobs.get()()


@functools.cache
def _pool() -> _Pool:
    return _Pool()


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
