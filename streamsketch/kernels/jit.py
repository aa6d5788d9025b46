"""Decorators that put off compiling a kernel until its first call, or let NumPy stand in for it."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import hashlib
import signal
import threading
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they can be vectorized. NaN and infinity keep their meaning.
_FASTMATH = {"reassoc", "contract"}
_unregistered: list[Callable[..., Any]] = []
_lock = threading.RLock()
_is_uncompiled = contextvars.ContextVar("is_uncompiled", default=False)


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Have this thread run the `stand_in` of each kernel that has one, which needs no compiling."""
    token = _is_uncompiled.set(True)
    try:
        yield
    finally:
        _is_uncompiled.reset(token)


def stand_in(plain: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a kernel's wrapper the NumPy or SciPy code that does its work under `uncompiled`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            if not _is_uncompiled.get():
                return function(*args, **options)
            with np.errstate(all="ignore"):  # like the kernels, which may sweep unchecked rows
                return plain(*args, **options)

        vars(call)["plain"] = plain
        return cast(Function, call)

    return decorate


def jitable(function: Function) -> Function:
    """Let kernels call ``function``. From Python it stays a plain function."""
    _unregistered.append(function)
    return function


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call, cached on disk, to run without the GIL."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return _dispatcher(function)(*args)

    return cast(Function, call)


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    with _signals_held(), _lock:
        return _only_dispatcher(function)


@functools.cache
def _only_dispatcher(function: Callable[..., Any]) -> Any:
    """Create numba's dispatcher. This second cache, under the lock, makes it compile only once."""
    import numba
    import scipy.linalg  # noqa: F401 (numba would import it when it first compiles)
    from numba.core.registry import cpu_target
    from numba.extending import register_jitable

    from streamsketch.kernels import intrinsics  # noqa: F401

    while _unregistered:
        register_jitable(_unregistered[-1])
        _unregistered.pop()
    cpu_target.target_context.refresh()  # which imports the rest of numba
    options = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        index = dispatcher._cache._cache_file
        index._source_stamp = (index._source_stamp, _sources_digest(), numba.config.BOUNDSCHECK)
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    except Exception:  # no folder can be written, or the source is no file: compile in each process
        return numba.njit(**options)(function)
    return dispatcher


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Ctrl-C and other handled signals, since an interrupted import breaks numba."""
    is_main = threading.current_thread() is threading.main_thread()  # only it runs handlers
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals() if is_main}
    held = list[int]()
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: list(map(signal.raise_signal, held)))
        for number, handler in handlers.items():
            if callable(handler):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, lambda number, _: held.append(number))
        yield


@functools.cache
def _sources_digest() -> str:
    """A hash of every source file in this folder and below it.

    numba checks only a kernel's own file, and would run stale code after a helper's file changed.
    """
    return hashlib.sha256(_sources(resources.files(__package__))).hexdigest()


def _sources(entry: Any) -> bytes:
    if entry.is_dir():
        return b"".join(map(_sources, sorted(entry.iterdir(), key=lambda each: each.name)))
    return bytes(entry.read_bytes()) if entry.name.endswith(".py") else b""


class _ForgivingCache:
    """numba's cache, for which a damaged file or a full disk means only compiling again.

    After a fault the index is emptied: it may be the damaged file, or name one that is stale.
    """

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *args: Any) -> Any:
        return self._attempt(self._cache.load_overload, *args)

    def save_overload(self, *args: Any) -> None:
        self._attempt(self._cache.save_overload, *args)

    def _attempt(self, method: Callable[..., Any], *args: Any) -> Any:
        try:
            return method(*args)
        except Exception:  # unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self._cache.flush()
            return None
