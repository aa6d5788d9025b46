"""An undo log, which makes a change whole or undone, whatever exception interrupts it.

Inside `atomically`, code logs what it is about to overwrite. If an exception comes, such as Ctrl-C
or a MemoryError, the entries are played backward, and restore everything in place. Outside it,
nothing is logged. Most arrays are simply copied. One that is too large for that is `watch`ed, and
whoever writes to it in place first calls `before_writing`.
"""

from __future__ import annotations

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from streamsketch.kernels import sampling
from streamsketch.numerics.arrays import Array

Value = TypeVar("Value")


class _Log:
    def __init__(self) -> None:
        self.entries: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        self.seen: dict[int, Any] = {}  # holding an object keeps its id from being used again
        self.allowances: dict[int, int] = {}  # the numbers that may yet be logged of each array


# False outside any change, and True within one that is `unlogged`.
_current = contextvars.ContextVar[_Log | bool]("undo log", default=False)


def atomically(change: Callable[..., Value], *arguments: Any) -> Value:
    """Call ``change``, and undo it if it raises. Within another such call, it is part of that."""
    if _current.get():
        return change(*arguments)
    log = _Log()
    try:
        # Leaving a context takes no Python code, so no interrupt can leave the log in force.
        return contextvars.copy_context().run(_run, log, change, arguments)
    except BaseException:
        while log.entries:
            try:
                function, saved = log.entries[-1]
                function(*saved)  # each entry can safely be played twice
                log.entries.pop()
            except KeyboardInterrupt:  # an impatient second one
                continue
        raise


def unlogged(change: Callable[[], Value]) -> Value:
    """Call ``change`` without a log: it touches only a copy, which an exception discards."""
    return contextvars.copy_context().run(_run, True, change, ())


def _run(log: _Log | bool, change: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
    _current.set(log)
    return change(*arguments)


def is_first(owner: Any) -> bool:
    """Whether there is a log, and this is the first time that it is asked about ``owner``."""
    if not isinstance(log := _current.get(), _Log) or id(owner) in log.seen:
        return False
    log.seen[id(owner)] = owner
    return True


def record(function: Callable[..., Any], *arguments: Any) -> None:
    """Have ``function(*arguments)`` called if the change fails."""
    if isinstance(log := _current.get(), _Log):
        log.entries.append((function, arguments))


def attributes(*owners: Any) -> None:
    """Log what the attributes of these objects refer to, and not the contents of that."""
    if isinstance(log := _current.get(), _Log):
        for owner in owners:
            log.entries.append((setattr, (owner, "__dict__", owner.__dict__.copy())))


def before_appending(container: list[Any] | dict[Any, Any]) -> None:
    record(_truncate, container, len(container))


def _truncate(container: list[Any] | dict[Any, Any], length: int) -> None:
    while len(container) > length:
        container.pop() if isinstance(container, list) else container.popitem()


def contents(array: Array) -> None:
    """Log a copy of the array."""
    if array.size and array.flags.writeable:
        record(np.copyto, array, array.copy("K"))


def watch(array: Array) -> None:
    """Have `before_writing` log what is written to this array."""
    if isinstance(log := _current.get(), _Log) and is_first(array):
        log.allowances[id(array)] = array.size


def wants_part(array: Array, size: int) -> bool:
    """Whether a writer should log the ``size`` numbers of ``array`` that it is about to overwrite.

    It need not if the array is not watched. Nor need it once the parts add up to half of the array,
    for then the whole is copied here, which bounds the log.
    """
    if not isinstance(log := _current.get(), _Log) or id(array) not in log.allowances:
        return False
    log.allowances[id(array)] -= size
    if 2 * log.allowances[id(array)] > array.size:
        return True
    contents(array)
    del log.allowances[id(array)]
    return False


def before_writing(array: Array, indices: Array | None = None, axis: int = 0) -> None:
    """Log these rows or columns of a matrix, or by default all, if it is watched."""
    size = array.size if indices is None else len(indices) * array.shape[1 - axis]
    if wants_part(array, size) and indices is not None:
        if axis:
            record(array.__setitem__, (slice(None), indices), array[:, indices])
        else:  # a sample's rows are long, and the kernel gathers them on all threads
            old, count = np.empty((len(indices), array.shape[1]), array.dtype), len(indices)
            sampling.copy_rows(old, np.arange(count), array, indices, np.ones(count))
            record(array.__setitem__, indices, old)
