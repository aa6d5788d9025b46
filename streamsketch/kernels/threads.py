"""How many threads the kernels, BLAS and OpenMP may use."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

NAME = "streamsketch"  # of the threads that are started here and in `pool`
_caps_lock = threading.RLock()
_per_thread: dict[str, bool] = {}  # for the file of each library


@dataclass
class _Scope:
    """The caps in force in the whole process, or in one thread."""

    caps: dict[object, int] = field(default_factory=dict)  # by a token for each `limit_threads`
    uncapped: list[tuple[Any, int]] = field(default_factory=list)
    """Each library whose limit has this scope, and its threads before the first cap."""
    serial: set[object] = field(default_factory=set)  # a token for each open `serial_blas`
    last_set: dict[str, int] = field(default_factory=dict)  # for the file of each library

    def apply(self) -> None:
        for place, (library, threads) in enumerate(self.uncapped):
            now = library.num_threads
            if now != self.last_set.pop(library.filepath, now):  # other code has set a new limit
                self.uncapped[place] = library, (threads := now)
            is_serial = self.serial and _is_pooled_openblas(library)
            wanted = 1 if is_serial else min([threads, *self.caps.values()])
            if wanted != now:
                _set_threads(library, wanted)
            if self.caps or self.serial:
                self.last_set[library.filepath] = library.num_threads


_process = _Scope()
_thread = threading.local()


def new_lock() -> contextlib.AbstractContextManager[bool]:
    return threading.Lock()


def in_background(function: Callable[[], None]) -> None:
    """Run ``function`` on a thread that does not keep the process alive."""
    threading.Thread(target=function, name=NAME, daemon=True).start()


def cpu_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    if cap := min([*_process.caps.values()], default=0):
        return cap
    for variable in ("STREAMSKETCH_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return cpu_count()


@contextlib.contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Cap kernel, BLAS and OpenMP threads, and restore them afterwards.

    The cap holds in the whole process, except for a library that has a limit for each thread, as
    OpenMP does. Uses may overlap, as those of a worker's threads do, and end in any order.
    """
    own, token = vars(_thread).setdefault("scope", _Scope()), object()
    begun: list[_Scope] = []  # set once the scopes hold the present limits, and no older ones
    try:
        with _caps_lock:
            if not own.caps:
                own.uncapped, shared = _libraries() if _may_limit() else ([], [])
                if not _process.caps:
                    held = _process.uncapped if _process.serial else []
                    before = {library.filepath: threads for library, threads in held}
                    _process.uncapped = [(each, before.get(each.filepath, n)) for each, n in shared]
            for scope in (begun := [own, _process]):
                scope.caps[token] = count
                scope.apply()
        yield
    finally:
        try:
            _end(token, *begun)
        except BaseException:  # Ctrl-C must not leave the cap in force
            _end(token, *begun)
            raise


def serial_blas(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Keep OpenBLAS to one thread, and lend its others to the `pool`, if no other thread runs.

    Each of its calls waits for all its threads, even one whose core a neighbour holds. Afterwards
    they spin for a while, on the cores that the kernels need. But its limit holds in the whole
    process. So another thread would be slowed, and one that saves and restores the limit, as
    scikit-learn does, could put our 1 back for good.
    """
    is_nested = getattr(_thread, "serial", None) in _process.serial
    if wanted and not is_nested and thread_count() > 1 and owns_blas():
        return _serial_blas()
    return contextlib.nullcontext()


@contextlib.contextmanager
def _serial_blas() -> Iterator[None]:
    token = _thread.serial = object()
    try:
        with _caps_lock:
            if not (_process.caps or _process.serial):
                _process.uncapped = [(library, library.num_threads) for library in _pooled_blas()]
            _process.serial.add(token)
            _process.apply()
        yield
    finally:
        try:
            _end(token, _process)
        except BaseException:  # Ctrl-C must not leave BLAS on one thread
            _end(token, _process)
            raise


def _end(token: object, *scopes: _Scope) -> None:
    """End the cap or the serial use that has this token. Doing so twice is harmless."""
    with _caps_lock:
        for scope in scopes:
            scope.caps.pop(token, None)
            scope.serial.discard(token)
            scope.apply()


def lent_threads() -> int:
    """The threads that BLAS would use but for `serial_blas`. Outside that it is 1."""
    if not _process.serial:
        return 1
    limits = [threads for library, threads in _process.uncapped if _is_pooled_openblas(library)]
    return min(*limits, *_process.caps.values(), cpu_count()) if limits else 1


def owns_blas() -> bool:
    """Whether BLAS's limit may be changed, and no thread of the user's could notice."""
    return _may_limit() and _is_alone()


def _may_limit() -> bool:
    return os.environ.get("STREAMSKETCH_LIMIT_BLAS") != "0"


def _is_alone() -> bool:
    return sum(thread.name != NAME for thread in threading.enumerate()) == 1


@functools.cache
def _pooled_blas() -> list[Any]:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return list(filter(_is_pooled_openblas, ThreadpoolController().lib_controllers))


def _libraries() -> tuple[list[tuple[Any, int]], list[tuple[Any, int]]]:
    """The loaded libraries and their limits: those of this thread, and those of the process."""
    import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be capped)
    from threadpoolctl import ThreadpoolController

    own: list[tuple[Any, int]] = []
    shared: list[tuple[Any, int]] = []
    for library in ThreadpoolController().lib_controllers:
        if threads := library.num_threads:
            if library.filepath not in _per_thread:
                _per_thread[library.filepath] = _is_per_thread(library, threads)
            (own if _per_thread[library.filepath] else shared).append((library, threads))
    return own, shared


def _is_per_thread(library: Any, threads: int) -> bool:
    """Whether another thread can change its limit unseen. That varies with platform and release."""
    if _is_pooled_openblas(library):
        return False
    other = threading.Thread(target=library.set_num_threads, args=[1 if threads > 1 else 2])
    try:
        other.start()
        other.join()
        return bool(library.num_threads == threads)
    finally:
        library.set_num_threads(threads)


def _is_pooled_openblas(library: Any) -> bool:
    return bool(library.internal_api == "openblas" and library.threading_layer != "openmp")


def _set_threads(library: Any, threads: int) -> None:
    # threadpoolctl 3.8 heeds only the first thread that sets OpenBLAS's limit, so the last task to
    # end could not restore it.
    if _is_pooled_openblas(library):
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            if setter := getattr(library.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None):
                setter(threads)
                return
    library.set_num_threads(threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_caps_lock.acquire,
        after_in_parent=_caps_lock.release,
        after_in_child=_caps_lock.release,
    )
