"""The worker processes that `sketch_parallel` starts when it is given no executor."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from streamsketch.errors import SketchError


@contextlib.contextmanager
def process_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    # A forked worker could inherit a lock that one of the caller's threads holds.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, initializer=_start_worker)
    try:
        started = pool.submit(os.getpid)
        try:
            yield pool
        except SketchError as error:
            if isinstance(error.__cause__, BrokenExecutor) and started.exception():
                raise SketchError(
                    "the worker processes could not start: each imports the main script, so it "
                    'must be a file that calls sketch_parallel under `if __name__ == "__main__":`'
                ) from None
            raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """End quietly on Ctrl-C, and never outlive the caller."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
