"""Decorators that put off importing numba, and compiling, until a kernel is first called."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered into vector lanes. NaN and infinity keep their meaning.
_FASTMATH = {"reassoc", "contract"}
_unregistered: list[Callable[..., Any]] = []
_lock = threading.Lock()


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
    with _lock:
        return _only_dispatcher(function)


@functools.cache
def _only_dispatcher(function: Callable[..., Any]) -> Any:
    """Threads that race to a first call all get one dispatcher, so it compiles once."""
    import numba
    from numba.extending import register_jitable

    from streamsketch.numerics import intrinsics  # noqa: F401

    while _unregistered:
        register_jitable(_unregistered.pop())
    options = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    except Exception:  # no folder can be written, or the source is no file: compile in each process
        return numba.njit(**options)(function)
    return dispatcher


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
