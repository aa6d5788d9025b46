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
from typing import Any, TypeVar

from streamsketch.checks import settings
from streamsketch.core import internal
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, SketchError
from streamsketch.inputs.containers import is_file
from streamsketch.kernels.threads import thread_count
from streamsketch.parallel import shards
from streamsketch.parallel.shards import Shard
from streamsketch.parallel.sources import as_sources, divided, parts_of
from streamsketch.passes import learning

_Task = Callable[[], Shard]
Done = TypeVar("Done")


def sketch_parallel(
    template: AnySketch,
    sources: Any,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    keys: str | None = None,
    weights: str | None = None,
) -> AnySketch:
    """Sketch many sources in worker processes, and return the merged sketch.

    Each source goes into a shard of its own, and the shards are merged in the order of the
    sources, so a seeded run gives the same result on any number of workers. Workers start by
    importing the main script: make this call under ``if __name__ == "__main__":``.

    At most two tasks for each worker are running or waiting to be merged. The calling process does
    the merges, while the workers go on. Tasks are not retried: a dead worker is an error that names
    the unfinished sources.

    For up to 2 GiB of local ``.parquet`` files the workers are threads, which start at once and
    give the same result. They are still processes if the program runs a thread of its own, as a
    notebook does, if a setting of the sketch is a function, or with ``STREAMSKETCH_LIMIT_BLAS=0``.

    Parameters
    ----------
    template
        Gives the settings and the seed, and is left as it was. Any rows that it already holds
        are in the result, once. Steps that have yet to learn do so first, on the workers too.
    sources
        A path, or an iterable of: paths, folders and globs; batches, ``(A, B)`` pairs and lists
        of those; or picklable functions of no arguments that return what `consume` takes.
        Workers read files and call functions themselves. Parquet, HDF5, zarr, AnnData, safetensors
        and vector files are split into pieces of about 1/64 of all the bytes and at most 256 MiB,
        as far as their row groups or chunks allow. One tensor, array on disk, AnnData or corpus is
        cut into slices.
    workers
        How many work at once; by default one for each core, and on Windows at most 61. With
        ``executor``, the number of tasks that it runs at once.
    executor
        A ``concurrent.futures`` executor to use instead of new processes. It is left running. A
        ``ThreadPoolExecutor`` copies no data and accepts lambdas, but while its tasks run, the cap
        on BLAS's threads holds for the whole process.
    progress
        Show a bar, if standard error is a terminal.
    keys
        For projected products: the column that names each row. It is not a feature.
    weights
        The column that weighs each row. It is not a feature.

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
    with on_workers(template, sources, workers, progress, executor, keys, weights) as run:
        return learning.sketched(template, run, sources)


@contextlib.contextmanager
def on_workers(
    template: Sketch[Any],
    sources: Any,
    workers: int | None,
    progress: bool,
    executor: Executor | None = None,
    keys: str | None = None,
    weights: str | None = None,
    divides: bool = False,
) -> Iterator[Callable[[Any], Any]]:
    """A function that fills a sketch like the template in one pass. The workers stay for the next.

    If it ``divides``, the sources may also be one matrix, table or list of rows in memory.
    """
    from concurrent.futures import ProcessPoolExecutor

    from streamsketch.parallel import threaded
    from streamsketch.parallel.processes import process_pool

    roles = shards.check(template, keys, weights)
    if executor is not None and not hasattr(executor, "submit"):
        raise SketchError(f"executor must be a concurrent.futures executor, not {executor!r}")
    if workers is None:
        workers = getattr(executor, "_max_workers", None) or thread_count()
    workers = settings.whole("workers", workers)
    threads = max(1, thread_count() // workers)
    by = internal.source(template, roles).by
    dims = internal.reader(template).feature_dims
    learning.require_rereadable(template, sources)

    def run(blank: Sketch[Any]) -> Sketch[Any]:
        nonlocal executor
        found = (divided if divides else as_sources)(sources, by, dims)
        parts: Iterable[tuple[str, Any]] = parts_of(found, by, dims)
        if isinstance(found, Sized):  # then a wrong path is found before any work is done
            parts = list(parts)
        if executor is None:
            start: Any = threaded.Threads if threaded.suits(template, parts) else process_pool
            executor = stack.enter_context(start(workers))
        pool = executor
        read = pool.feed if isinstance(pool, threaded.Threads) else shards.feed

        def tasks() -> Iterator[tuple[str, _Task]]:
            for index, (name, source) in enumerate(parts):
                empty = internal.shard(blank, index)
                feed = functools.partial(read, source, roles)
                task = functools.partial(_run, empty, feed, name, threads, is_file(source))
                yield name, _sealed(name, task) if isinstance(pool, ProcessPoolExecutor) else task

        length = len(parts) if isinstance(parts, list) else None
        with (
            progress_bar(progress, "parts", length) as advance,
            contextlib.closing(in_order(pool, tasks(), 2 * workers, advance)) as done,
        ):
            return shards.finish(blank, done)

    with contextlib.ExitStack() as stack:
        yield run


def _run(empty: Sketch[Any], feed: shards.Feed, name: str, threads: int, file: bool) -> Shard:
    # An executor that retries a task may hand it the same objects again.
    return shards.fill(copy.deepcopy(empty), feed, name, threads, file)


def _sealed(name: str, task: _Task) -> _Task:
    """Pickle and unpickle the task ourselves, so that a failure of either can be explained."""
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
        f"{name} or the template cannot be sent to a worker process ({error})",
        "use paths, batches, and functions defined at the top level of a module that workers can "
        "import",
    )


def in_order(
    pool: Executor,
    tasks: Iterator[tuple[str, Callable[[], Done]]],
    window: int,
    advance: Callable[[int], None] = lambda tasks: None,
) -> Generator[Done, None, None]:
    """The results of named tasks, with at most ``window`` of them running or waiting to be used."""
    flying: collections.deque[tuple[str, Future[Done]]] = collections.deque()
    try:
        while True:
            for name, task in itertools.islice(tasks, window - len(flying)):
                flying.append((name, pool.submit(task)))
            if not flying:
                return
            yield _awaited(flying[0][1])
            flying.popleft()
            advance(1)
    except BrokenExecutor as error:
        lost = [name for name, future in flying if not future.done() or future.exception()]
        raise SketchError(
            f"a worker died, leaving {', '.join(lost) or 'the work'} unfinished",
            "if memory ran out, use fewer workers or a smaller sketch",
        ) from error
    finally:
        for _, future in flying:
            future.cancel()


def _awaited(future: Future[Done]) -> Done:
    """Wait for the result in short spells, since Python misses a Ctrl-C as a wait begins."""
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(timeout=0.1)
    return future.result()
