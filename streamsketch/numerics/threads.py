"""The thread pool that kernels run under. numba's own is unsafe with fork and with threads."""

from __future__ import annotations

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

# Waking a thread costs about as much as touching this many numbers.
_WORK_PER_THREAD = 2**18
_SLICES_PER_THREAD = 6
_caps: list[int] = []
_uncapped: list[tuple[Any, int]] = []  # each BLAS library, and its threads before the first cap
_caps_lock = threading.Lock()


def cpu_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    if cap := min(_caps, default=0):
        return cap
    for variable in ("STREAMSKETCH_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return cpu_count()


@contextlib.contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Cap kernel and BLAS threads in this whole process, and restore them afterwards.

    Uses may overlap, as those of a worker's threads do, and end in any order.
    """
    with _caps_lock:
        _caps.append(count)
        _cap_blas()
    try:
        yield
    finally:
        with _caps_lock:
            _caps.remove(count)
            _cap_blas()


def _cap_blas() -> None:
    import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be capped)
    from threadpoolctl import ThreadpoolController

    if not _uncapped:
        _uncapped.extend((lib, lib.num_threads) for lib in ThreadpoolController().lib_controllers)
    for library, threads in _uncapped:
        library.set_num_threads(min([threads, *_caps]))
    if not _caps:
        _uncapped.clear()


def run_split(kernel: Callable[..., Any], length: int, work: int, *args: Any) -> None:
    """Call ``kernel(*args, start, stop)`` on slices of ``range(length)``, on several threads.

    Slices write to separate outputs, so results do not depend on the number of threads. Each
    thread takes the next slice that is left, so one that wakes late holds nobody up.
    """
    most = min(length, work // _WORK_PER_THREAD)
    if most <= 1 or (threads := min(thread_count(), most)) == 1:
        kernel(*args, 0, length)
        return
    count = min(most, _SLICES_PER_THREAD * threads)
    left = queue.SimpleQueue[int]()
    for part in range(count):
        left.put(part)

    def take_slices() -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                part = left.get_nowait()
                kernel(*args, length * part // count, length * (part + 1) // count)

    others = [_pool().submit(take_slices) for _ in range(threads - 1)]
    try:
        take_slices()
    finally:
        others = [other for other in others if not other.cancel()]
        wait(others)
    for other in others:
        other.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cpu_count(), thread_name_prefix="streamsketch")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(
        before=_caps_lock.acquire,
        after_in_parent=_caps_lock.release,
        after_in_child=_caps_lock.release,
    )
