"""Time contenders side by side.

A peer's process imports this module, so it loads neither streamsketch nor Arrow by itself.
"""

from __future__ import annotations

import contextlib
import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

Run = Callable[[], Any]
# BLAS threads spin for a while after their last job, and would slow whoever is timed next.
_REST_SECONDS = 0.2
_LEAST_SECONDS = 1.5


@dataclass(frozen=True)
class Options:
    fashion: Path
    wordnet: Path
    repeats: int
    folder: Path  # for the files that whole jobs read


@dataclass(frozen=True)
class Timing:
    """``peak`` is the most memory held beyond the input, in bytes; None where it is unknown.

    ``caught`` is the variance that a factorization catches, over the most that its rank can.
    ``worst`` is the least share that a component has of the true variance of its place.
    """

    name: str
    seconds: float
    peak: float | None = None
    error: float | None = None
    caught: float | None = None
    worst: float | None = None


@dataclass(frozen=True)
class Line:
    """A line of the table."""

    work: str
    ours: Timing
    peer: Timing
    outcome: str


def faster(work: str, ours: Timing, peer: Timing) -> Line:
    return Line(work, ours, peer, f"{peer.seconds / ours.seconds:.3g}× as fast")


def longer(work: str, ours: Timing, peer: Timing) -> Line:
    return Line(work, ours, peer, f"{ours.seconds / peer.seconds:.3g}× the time")


def race(
    runs: Mapping[str, Run],
    repeats: int,
    error: Callable[[Any], Any] | None = None,
    seconds: float = _LEAST_SECONDS,
) -> list[Timing]:
    """Run the contenders in turns, each for at least ``seconds`` a turn, and give each its median.

    After the first round, a run that is not timed gives the memory, and the result that ``error``
    judges. That gives an error, or an error, the caught variance and the worst component.
    """
    times = {name: [seconds_of(run, seconds)] for name, run in runs.items()}
    timings = []
    for name, run in runs.items():
        before = _reset_peak()
        result = run()
        peak = None if before is None else max(peak_memory() - before, 0)
        judged = None if error is None else error(result)
        figures = judged if isinstance(judged, tuple) else (judged,)
        timings.append(Timing(name, times[name][0], peak, *figures))
        del result
    for _ in range(repeats - 1):
        for timing in timings:
            touch_memory(timing.peak)
            times[timing.name].append(seconds_of(runs[timing.name], seconds))
    return [replace(timing, seconds=statistics.median(times[timing.name])) for timing in timings]


def touch_memory(size: float | None) -> None:
    """Write to so many bytes and free them, before a run that will need as many.

    A virtual machine may give idle memory back to its host, and then takes seconds to get a
    gigabyte again. That would count against whoever holds more, which is mostly the peer.
    """
    np.ones(int(size or 0), np.uint8)


def without_peak(timing: Timing) -> Timing:
    """For work that other processes do, whose memory is not measured."""
    return replace(timing, peak=None)


def finalists(
    variants: Mapping[str, Run], trials: Mapping[str, Run] | None = None
) -> dict[str, Run]:
    """A peer's fastest variant at each thread count. ``trials`` are shorter runs of the variants.

    A trial can flatter several threads, so all the finalists race, and the `fastest` counts.
    """
    from streamsketch.kernels.threads import cpu_count

    tried, chosen = trials or variants, {}
    for threads in sorted({1, cpu_count()}):
        seconds = {name: seconds_of(on_threads(tried[name], threads)) for name in variants}
        name = min(seconds, key=seconds.__getitem__)
        chosen[f"{name}, {threads} thread{'s' * (threads > 1)}"] = on_threads(
            variants[name], threads
        )
    return chosen


def fastest(timings: Iterable[Timing]) -> Timing:
    return min(timings, key=lambda timing: timing.seconds)


def on_threads(run: Run, threads: int) -> Run:
    def limited() -> Any:
        with threadpool_limits(threads):
            return run()

    return limited


def seconds_of(run: Run, least: float = _LEAST_SECONDS) -> float:
    """The time of one call. A short one is repeated, since cores that were idle start slowly."""
    gc.collect()
    time.sleep(_REST_SECONDS)
    times: list[float] = []
    while not times or sum(times) < least:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _reset_peak() -> float | None:
    """Give freed memory back, and restart the kernel's high-water mark. Linux only."""
    import pyarrow as pa

    gc.collect()
    pa.default_memory_pool().release_unused()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        return peak_memory()
    return None


def peak_memory() -> float:
    return 1024.0 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
