"""Races whose contenders each have a process of their own, so that its whole memory is theirs."""

from __future__ import annotations

import contextlib
import multiprocessing
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.harness import Run, Timing, peak_memory, seconds_of, touch_memory


def race_apart(
    runs: Mapping[str, Run], repeats: int, error: Callable[[Any], Any] | None = None
) -> list[Timing]:
    """Like `harness.race`, but ``peak`` is that of a fresh process, imports and input included.

    Each run must be picklable: a function at the top of a module, or a partial of one. It should
    import its libraries itself, so that its rival's process does not hold them. A first call,
    which is not timed, pays for those imports, and gives the peak and the result. If it has to
    compile kernels, that adds to our peak.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(_process()) for name in runs}
        firsts = {name: processes[name].submit(_measure, runs[name]).result() for name in runs}
        for _ in range(repeats):
            for name, run in runs.items():
                touch_memory(firsts[name][1])
                times[name].append(processes[name].submit(seconds_of, run).result())
    timings = []
    for name, (_, peak, result) in firsts.items():
        judged = None if error is None else error(result)
        figures = judged if isinstance(judged, tuple) else (judged,)
        timings.append(Timing(name, statistics.median(times[name]), peak, *figures))
    return timings


def in_fresh_process(run: Run) -> tuple[float, float | None, Any]:
    """The seconds of one call, its process's peak memory (on Linux), and its result."""
    with _process() as process:
        return process.submit(_measure, run).result()


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _measure(run: Run) -> tuple[float, float | None, Any]:
    start, result = time.perf_counter(), run()
    seconds = time.perf_counter() - start
    return seconds, peak_memory() if Path("/proc/self/status").exists() else None, result
