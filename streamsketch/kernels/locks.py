"""Locks that are taken in turn, several at a time, and that Ctrl-C cannot leave held."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from operator import methodcaller
from typing import Any, TypeVar

Value = TypeVar("Value")
this_thread = threading.get_ident
_acquire, _release = methodcaller("acquire"), methodcaller("release")


class FairLock:
    """A lock that its holder cannot take again ahead of a thread that waits for it.

    A plain lock goes to whoever asks first once it is free, which is nearly always the thread that
    just released it. Here a waiting thread stands in a turnstile, and so keeps that one out.
    """

    def __init__(self) -> None:
        self._turnstile = threading.Lock()
        self._lock: Any = threading.RLock()

    @property
    def is_mine(self) -> bool:
        return bool(self._lock._is_owned())


def holding(locks: Iterable[FairLock], action: Callable[[], Value]) -> Value:
    """Call ``action`` with all the locks. Every thread takes them in one order, so none deadlocks.

    Python handles a signal only between bytecodes. So taking a lock and noting that is one call
    into C, and so is releasing them all.
    """
    taken: list[Any] = []
    releasing = map(_release, taken)
    try:
        for lock in sorted(locks, key=id):
            if not lock.is_mine:
                with lock._turnstile:
                    taken.extend(filter(_acquire, [lock._lock]))
        return action()
    finally:
        list(releasing)
