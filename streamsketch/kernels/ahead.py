"""Work that helper threads do early, such as decoding the next batch, and hand over in order.

It runs on the helpers of `pool`, so a core that has nothing to decode joins in the arithmetic.
A helper never waits for the reader of its results: it makes one item and is free again. So a
stream that is abandoned leaves nothing running, even if nobody closes it.
"""

from __future__ import annotations

import atexit
import collections
import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, Generic, TypeVar

from streamsketch.kernels import pool
from streamsketch.kernels.threads import thread_count

Item = TypeVar("Item")
Made = TypeVar("Made")
_END: Any = object()
_offered: set[_Task[Any]] = set()  # the tasks that a helper may start, or is running


def ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """The same items, each made by a helper while the one before it is in use.

    ``items`` must be the library's own, and never a user's, whose code may not expect a thread.
    Close the result before anything that ``items`` reads from.
    """
    step = functools.partial(next, iter(items))
    with contextlib.closing(mapped(step, itertools.repeat(_END), 1)) as made:
        yield from itertools.takewhile(lambda item: item is not _END, made)


def behind(write: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call ``write`` on each item in turn, while the calling thread makes the next."""
    with contextlib.closing(mapped(write, items, 1)) as written:
        collections.deque(written, maxlen=0)


def mapped(
    function: Callable[[Item], Made], items: Iterable[Item], most: int
) -> Generator[Made, None, None]:
    """``map(function, items)``, with up to ``most`` calls under way or waiting to be used.

    ``items`` is advanced only on the calling thread. An error, whether of ``items`` or of a call,
    is raised after all the results before it. Once this generator has ended or is closed, no call
    is running. With ``most=1`` the calls do not overlap, so they may write to one file.
    """
    if (helpers := min(thread_count() - 1, most)) == 0:
        yield from map(function, items)
        return
    tasks: collections.deque[_Task[Made]] = collections.deque()
    try:
        for call in _calls(function, items):
            ready = [_first_result(tasks)] if len(tasks) == most else []
            tasks.append(_Task(call))
            tasks[-1].offer(helpers)
            while ready:
                yield ready.pop()  # so that this frame does not keep it alive
        while tasks:
            yield _first_result(tasks)
    finally:
        _cancel(tasks)


def _calls(function: Callable[[Item], Made], items: Iterable[Item]) -> Iterator[Callable[[], Made]]:
    """A call for each item. If the items end in an error, a last call raises it."""

    def fail(error: Exception) -> Made:
        raise error

    try:
        for item in items:
            yield functools.partial(function, item)
    except Exception as error:
        yield functools.partial(fail, error)


def _first_result(tasks: collections.deque[_Task[Made]]) -> Made:
    """Pop the first task and return its result. While a helper runs it, run later tasks here."""
    for task in tasks:
        if tasks[0].is_done:
            break
        task.run_if_free(Exception)  # only an Exception is deferred: Ctrl-C is raised at once
    made = tasks[0].result()
    tasks.popleft()
    return made


class _Task(Generic[Made]):
    """One call, which is made by the thread that comes to it first."""

    def __init__(self, call: Callable[[], Made]) -> None:
        in_context = functools.partial(contextvars.copy_context().run, call)
        self._call: Callable[[], Made] | None = in_context
        self._made: list[Made] = []
        self._fault: BaseException | None = None
        self._lock, self._process = threading.RLock(), os.getpid()

    @property
    def is_done(self) -> bool:
        return bool(self._made) or self._fault is not None

    def offer(self, helpers: int) -> None:
        _offered.add(self)
        pool.offer(functools.partial(self.run_if_free, BaseException), helpers)

    def run_if_free(self, deferred: type[BaseException]) -> None:
        """Make the call unless another thread has. ``deferred`` errors are kept for `result`."""
        if self._lock.acquire(blocking=False):
            try:
                self._run()
            except deferred as fault:
                self._fault = fault
            finally:
                self._lock.release()

    def result(self) -> Made:
        if self._process != os.getpid():
            raise RuntimeError("a read cannot go on in a forked process; begin it there anew")
        with self._lock:
            self._run()
        if self._fault is not None:
            raise self._fault
        return self._made.pop()

    def withdraw(self) -> None:
        self._call = None

    def wait(self) -> None:
        if self._process == os.getpid():  # a forked child has no helper that could end the call
            with self._lock:
                _offered.discard(self)

    def _run(self) -> None:
        call, self._call = self._call, None
        try:
            if call is not None:
                self._made.append(call())
        finally:
            _offered.discard(self)


def _cancel(tasks: Iterable[_Task[Any]]) -> None:
    """Keep the tasks from starting, and wait for those that have already started."""
    tasks = list(tasks)
    for task in tasks:
        task.withdraw()
    try:
        for task in tasks:
            task.wait()
    except BaseException:  # Ctrl-C may have cut short the wait itself
        for task in tasks:
            task.wait()
        raise


# Python would abort if it ended while a helper was inside Arrow.
atexit.register(_cancel, _offered)
