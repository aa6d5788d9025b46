"""The stated limits. Each is checked before anything is allocated for the input that breaks it."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from streamsketch.errors import InputError, Phrase, Words

MAX_WIDTH = 2**28
MAX_HEADER_BYTES = 2**24
MAX_WEIGHT = 1e100
EMPTY_SKETCH_BYTES = 3000  # the least that the Python objects of one take
# Error formulas multiply two sums of squares. These bounds keep that product within float64.
MAX_SQUARE = 1e140
MIN_SQUARE = 1e-140


def check_width(width: int) -> None:
    if width > MAX_WIDTH:
        raise InputError(
            f"the data has {width:,} features and the limit is {MAX_WIDTH:,}",
            Phrase("slice a matrix, or choose fewer columns of a table with {features}"),
            "hash them into fewer",
        )


def check_memory(nbytes: int, what: str, *remedies: Words) -> None:
    if nbytes > memory_limit():
        raise InputError(
            f"{what} needs {nbytes / 2**30:,.1f} GiB and the limit is this machine's memory, "
            f"{memory_limit() / 2**30:,.1f} GiB",
            *remedies,
        )


@functools.cache
def memory_limit() -> int:
    """Bytes of physical memory, or the container's limit if lower; 1 TiB if that is unknown."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**40
    return min([limit, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and those above it, in version 1 or 2."""
    groups = {"memory": "/", "": "/"}  # Version 2 names no controller.
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        groups |= dict.fromkeys(controllers.split(","), group)
    # Where each hierarchy is mounted, and which of its groups is at the top there.
    mounts = [("memory", "/sys/fs/cgroup/memory", "/"), ("", "/sys/fs/cgroup", "/")]
    for fields in map(str.split, _lines(root / "proc/self/mountinfo")):
        if "cgroup2" in fields[-3:-2]:
            mounts.append(("", fields[4], fields[3]))
        elif "cgroup" in fields[-3:-2] and "memory" in fields[-1].split(","):
            mounts.append(("memory", fields[4], fields[3]))
    for controller, mount, top in mounts:
        own = PurePosixPath(groups[controller])
        below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (below, *below.parents):
            lines = _lines(root / mount.lstrip("/") / folder / name)
            yield from (int(line) for line in lines if line.isdecimal())


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes()).splitlines()
    return []
