"""Time contenders side by side, and set each ratio against its target."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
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


def at_most(line: Line, error: float) -> Line:
    """The line's target holds only with an error of at most ``error``."""
    return _also(line, error, f"error ≤ {error:g}")


def as_accurate(line: Line) -> Line:
    """The line's target holds only with an error no larger than the peer's."""
    return _also(line, line.peer.error, "error no larger")


def _also(line: Line, ceiling: float | None, target: str) -> Line:
    error = line.ours.error
    met = line.met is not False and error is not None and ceiling is not None and error <= ceiling
    return replace(line, target=", ".join(filter(None, [line.target, target])), met=met)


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


def without_peak(timing: Timing) -> Timing:
    """For work that other processes do, whose memory is not measured."""
    return replace(timing, peak=None)


def best_setting(
    variants: Mapping[str, Run], trials: Mapping[str, Run] | None = None
) -> tuple[str, Run]:
    """A peer's fastest variant and thread count. ``trials`` are shorter runs of the variants."""
    tried = trials or variants
    seconds = {
        (name, threads): _trial(_on_threads(tried[name], threads))[0]
        for name in variants
        for threads in {1, cpu_count()}
    }
    name, threads = min(seconds, key=seconds.__getitem__)
    label = f"{name}, {threads} thread{'s' * (threads > 1)}"
    return label, _on_threads(variants[name], threads)


def _on_threads(run: Run, threads: int) -> Run:
    def limited() -> Any:
        with threadpool_limits(threads):
            return run()

    return limited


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
