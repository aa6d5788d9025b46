"""Ranges of an open local file, copied into memory.

Files are never mapped. A map kills the process with SIGBUS once another program shortens the file,
and its values could change after they have been checked.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import IO, Any

import pyarrow as pa

from streamsketch.kernels.pool import run_split

_TASK_BYTES = 2**21  # the least that one thread copies at a time
_CALL_BYTES = 2**16  # Threads that make shorter reads mostly wait for each other.


def read_runs(file: IO[bytes], starts: Sequence[int], size: int) -> pa.Buffer:
    """The ``size`` bytes from each of these places on, one run after another."""
    # Arrow's pool reuses its pages, where NumPy would have the system clear new ones for each read.
    data = pa.allocate_buffer(size * len(starts))
    view, number = memoryview(data), file.fileno()

    def fill(first: int, stop: int) -> None:
        first, stop = first * _TASK_BYTES, min(stop * _TASK_BYTES, len(view))
        while first < stop:
            run, within = divmod(first, size)
            end = first + size - within
            part = view[first : end if end < stop else stop]
            if not (done := _read_at(number, [part], starts[run] + within)):
                raise EOFError("the file ends early")
            first += done

    is_shared = size >= _CALL_BYTES and hasattr(os, "preadv")
    run_split(fill, -(-len(data) // _TASK_BYTES), len(data) // 4 * is_shared)
    return data


def _seek_and_read(number: int, buffers: Any, place: int) -> int:
    """`os.preadv` of one buffer, for Windows. It is not safe on several threads."""
    before = os.lseek(number, 0, os.SEEK_CUR)
    with open(number, "rb", 0, closefd=False) as file:
        file.seek(place)
        done = file.readinto(buffers[0])
        file.seek(before)
    return done


_read_at = getattr(os, "preadv", _seek_and_read)
