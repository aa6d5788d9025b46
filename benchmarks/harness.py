"""Time contenders side by side, and set each ratio against its target."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

from streamsketch.kernels.threads import cpu_count

Run = Callable[[], Any]
# BLAS threads spin for a while after their last job, and would slow whoever is timed next.
_REST_SECONDS = 0.3


@dataclass(frozen=True)
class Options:
    fashion: Path
    wordnet: Path
    repeats: int


@dataclass(frozen=True)
class Timing:
    """``peak`` is the most memory held beyond the input, in bytes; None where it is unknown."""

    name: str
    seconds: float
    peak: float | None = None
    error: float | None = None


@dataclass(frozen=True)
class Line:
    """A line of the table. ``met`` is None where there is no target."""

    work: str
    ours: Timing
    peer: Timing
    outcome: str
    target: str = ""
    met: bool | None = None


def faster(work: str, ours: Timing, peer: Timing, times: float | None = None) -> Line:
    """Ours should be at least ``times`` as fast."""
    ratio = peer.seconds / ours.seconds
    line = (work, ours, peer, f"{ratio:.3g}× as fast")
    return Line(*line) if times is None else Line(*line, f"≥ {times:g}×", ratio >= times)


def within(work: str, ours: Timing, peer: Timing, times: float) -> Line:
    """Ours should take at most ``times`` as long."""
    ratio = ours.seconds / peer.seconds
    return Line(work, ours, peer, f"{ratio:.3g}× the time", f"≤ {times:g}×", ratio <= times)


def race(
    runs: Mapping[str, Run], repeats: int, error: Callable[[Any], float | None] | None = None
) -> list[Timing]:
    """Run the contenders in turns, and give each its median. ``error`` judges a run's result."""
    trials: dict[str, list[tuple[float, float | None]]] = {name: [] for name in runs}
    errors: dict[str, float | None] = {}
    for repeat in range(repeats):
        for name, run in runs.items():
            seconds, peak, result = _trial(run)
            trials[name].append((seconds, peak))
            if repeat == 0:
                errors[name] = None if error is None else error(result)
            del result
    timings = []
    for name, pairs in trials.items():
        times, peaks = zip(*pairs, strict=True)
        peak = None if None in peaks else statistics.median(peaks)
        timings.append(Timing(name, statistics.median(times), peak, errors[name]))
    return timings


def best_setting(variants: Mapping[str, Run]) -> tuple[str, Run]:
    """The fastest of a peer's variants on all cores, and then its faster thread count."""
    seconds = {name: _trial(run)[0] for name, run in variants.items()}
    name = min(seconds, key=seconds.__getitem__)

    def on_one_thread() -> Any:
        with threadpool_limits(1):
            return variants[name]()

    if cpu_count() > 1 and _trial(on_one_thread)[0] < seconds[name]:
        return f"{name}, 1 thread", on_one_thread
    return name, variants[name]


def _trial(run: Run) -> tuple[float, float | None, Any]:
    gc.collect()
    time.sleep(_REST_SECONDS)
    before = _reset_peak()
    start = time.perf_counter()
    result = run()
    seconds = time.perf_counter() - start
    return seconds, None if before is None else max(_peak() - before, 0), result


def _reset_peak() -> float | None:
    """Give freed memory back, and restart the kernel's high-water mark. Linux only."""
    pa.default_memory_pool().release_unused()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return _peak()
    return None


def _peak() -> float:
    return 1024.0 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
