"""Decorators that put off importing numba, and compiling, until a kernel is first called."""

from __future__ import annotations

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

    while _unregistered:
        register_jitable(_unregistered.pop())
    options = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written: compile in every process instead
        return numba.njit(**options)(function)
