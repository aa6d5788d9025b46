"""The stated limits. Each is checked before anything is allocated for the input that breaks it."""

from __future__ import annotations

import functools
import os
from pathlib import Path

from streamsketch.errors import InputError

MAX_WIDTH = 2**28
MAX_HEADER_BYTES = 2**24
MAX_WEIGHT = 1e100
# Error formulas multiply two sums of squares. These bounds keep that product within float64.
MAX_SQUARE = 1e140
MIN_SQUARE = 1e-140


def check_width(width: int) -> None:
    if width > MAX_WIDTH:
        raise InputError(
            f"the data has {width:,} features and the limit is {MAX_WIDTH:,}; "
            "select fewer with features=, or hash them into fewer"
        )


def check_memory(nbytes: int, what: str, cure: str) -> None:
    if nbytes > memory_limit():
        raise InputError(
            f"{what} needs {nbytes / 2**30:,.1f} GiB and the limit is this machine's memory, "
            f"{memory_limit() / 2**30:,.1f} GiB; {cure}"
        )


@functools.cache
def memory_limit() -> int:
    """Bytes of physical memory, or the container's share; 1 TiB where the system does not say."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**40
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit
