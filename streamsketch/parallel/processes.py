"""The worker processes that `sketch_parallel` starts when it is given no executor."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Any

from streamsketch.errors import SketchError
from streamsketch.kernels.threads import in_background

_HAS_MASKS = hasattr(signal, "pthread_sigmask")
_MOST_ON_WINDOWS = 61  # Windows waits on 63 handles at most, and the pool needs two.


class _Pool(ProcessPoolExecutor):
    """`submit` starts workers with SIGINT blocked, so Ctrl-C prints no traceback as they load."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with contextlib.ExitStack() as stack:
            if _HAS_MASKS:
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            return super().submit(function, *args, **kwargs)


@contextlib.contextmanager
def process_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    # A forked worker could inherit a lock that one of the caller's threads holds.
    context = multiprocessing.get_context("spawn")
    if sys.platform == "win32":
        workers = min(workers, _MOST_ON_WINDOWS)
    pool = _Pool(workers, context, initializer=_start_worker)
    try:
        started = pool.submit(os.getpid)
        try:
            yield pool
        except SketchError as error:
            if isinstance(error.__cause__, BrokenExecutor) and started.exception():
                raise SketchError(
                    "the worker processes could not start: each imports the main script, so it "
                    'must be a file that calls sketch_parallel under `if __name__ == "__main__":`'
                    ", and likewise factorize with workers"
                ) from None
            raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """End quietly on Ctrl-C, and never outlive the caller."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if _HAS_MASKS:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    in_background(_exit_with_parent)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
