"""Many sources, one sketch: a task for each source on an executor, merged in order."""

from __future__ import annotations

import collections
import contextlib
import copy
import functools
import itertools
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from streamsketch.checks import settings
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, SketchError
from streamsketch.numerics.threads import thread_count
from streamsketch.parallel import shards
from streamsketch.parallel.shards import Shard
from streamsketch.parallel.sources import as_sources, parts_of

_Task = Callable[[], Shard]


def sketch_parallel(
    template: AnySketch,
    sources: Any,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    keys: str | None = None,
) -> AnySketch:
    """Sketch many sources in worker processes, and return the merged sketch.

    Each source goes into a shard of its own, and the shards are merged in the order of the
    sources, so a seeded run gives the same result on any number of workers. Workers start by
    importing the main script: make this call under ``if __name__ == "__main__":``.

    Parameters
    ----------
    template
        Gives the settings and the seed, and is left as it was. Any rows that it already holds
        are in the result, once.
    sources
        A path, or an iterable of: paths, folders and globs; batches, ``(A, B)`` pairs and lists
        of those; or picklable functions of no arguments that return what `consume` takes.
        Parquet, HDF5, zarr and AnnData files are split. Workers read files and call functions
        themselves. One tensor, array on disk, AnnData or corpus is cut into slices for them.
    workers
        The number of processes; by default one for each core. With ``executor``, the number of
        tasks that it runs at once.
    executor
        A ``concurrent.futures`` executor to use instead of new processes. It is left running.
    progress
        Show a bar, if standard error is a terminal.
    keys
        For projected products: the column that names each row. It is not a feature.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> import numpy as np
    >>> import streamsketch as ss
    >>> with ThreadPoolExecutor(2) as threads:
    ...     total = ss.sketch_parallel(ss.ExactProduct(), [np.eye(2)] * 3, executor=threads)
    >>> total.finalize().to_array()
    array([[3., 0.],
           [0., 3.]])
    """
    from concurrent.futures import ProcessPoolExecutor

    from streamsketch.parallel.processes import process_pool

    shards.check(template, keys)
    if executor is not None and not hasattr(executor, "submit"):
        raise SketchError(f"executor must be a concurrent.futures executor, not {executor!r}")
    if workers is None:
        workers = getattr(executor, "_max_workers", None) or thread_count()
    workers = settings.whole("workers", workers)
    threads = max(1, thread_count() // workers)
    by = template._source(keys).by
    sources = as_sources(sources, by)
    parts: Iterable[tuple[str, Any]] = parts_of(sources, by)
    if isinstance(sources, Sized):  # then a wrong path is found before any work is done
        parts = list(parts)

    def tasks(sealed: bool) -> Iterator[tuple[str, _Task]]:
        for index, (name, source) in enumerate(parts):
            feed = functools.partial(shards.feed, source, keys)
            task = functools.partial(_run, template._child(index), feed, name, threads)
            yield name, _sealed(name, task) if sealed else task

    with contextlib.ExitStack() as stack:
        pool = executor or stack.enter_context(process_pool(workers))
        length = len(parts) if isinstance(parts, list) else None
        advance = stack.enter_context(progress_bar(progress, "parts", length))
        done = _in_order(pool, tasks(isinstance(pool, ProcessPoolExecutor)), 2 * workers, advance)
        return shards.finish(template, stack.enter_context(contextlib.closing(done)))


def _run(empty: Sketch[Any], feed: shards.Feed, name: str, threads: int) -> Shard:
    # An executor that retries a task may hand it the same objects again.
    return shards.fill(copy.deepcopy(empty), feed, name, threads)


def _sealed(name: str, task: _Task) -> _Task:
    """Pickle the task here and open it inside the worker, where a failure can be explained."""
    try:
        return functools.partial(_run_sealed, name, pickle.dumps(task, pickle.HIGHEST_PROTOCOL))
    except Exception as error:
        raise _cannot_travel(name, error) from error


def _run_sealed(name: str, pickled: bytes) -> Shard:
    try:
        task: _Task = pickle.loads(pickled)
    except Exception as error:
        raise _cannot_travel(name, error) from error
    return task()


def _cannot_travel(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} or the template cannot be sent to a worker process ({error}); use paths, "
        "batches, and functions defined at the top level of a module that workers can import"
    )


def _in_order(
    pool: Executor, tasks: Iterator[tuple[str, _Task]], window: int, advance: Callable[[int], None]
) -> Generator[Shard, None, None]:
    """The tasks' shards, with at most ``window`` of them running or waiting to be merged."""
    flying: collections.deque[tuple[str, Future[Shard]]] = collections.deque()
    try:
        while True:
            for name, task in itertools.islice(tasks, window - len(flying)):
                flying.append((name, pool.submit(task)))
            if not flying:
                return
            yield flying[0][1].result()
            flying.popleft()
            advance(1)
    except BrokenExecutor as error:
        lost = [name for name, future in flying if not future.done() or future.exception()]
        raise SketchError(
            f"a worker died, leaving {', '.join(lost) or 'the work'} unfinished; "
            "if memory ran out, use fewer workers or a smaller sketch"
        ) from error
    finally:
        for _, future in flying:
            future.cancel()
