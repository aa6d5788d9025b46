"""Every kernel has a job in the benchmark, and gives what its library replacement gives."""

import functools
import importlib
import pkgutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import data
from benchmarks.kernels import JOBS
from benchmarks.replacements import without
from streamsketch import kernels
from streamsketch.kernels import jit

SMALL = {
    "500,000 × 96": lambda: data.decaying(9000, 97).astype(np.float32),
    "32,768 × 2,048": lambda: data.decaying(4300, 1025),
    "150,000 × 768": lambda: data.decaying(44_000, 96).astype(np.float32),
    "pixels": lambda: np.rint(1000 * data.decaying(14_000, 70)),
    "word embeddings": lambda: data.decaying(2100, 300).astype(np.float32),
    "sparse counts": lambda: data.counts(5000, 700),
    "single cells": lambda: data.cells(3000, 200),
    "WordNet": lambda: data.scattered(600, 4200, 5),
}
small = functools.cache(lambda name: SMALL[name]())


@functools.cache
def outcomes(job):
    """The job's numbers and the kernels that it ran: as it is, and with the replacement."""
    run, found, dispatcher = job.feed(job.sketch, small(job.matrix)), [], jit._dispatcher
    for variant in (run, without(job.function)(run)):
        called = set()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("STREAMSKETCH_THREADS", "2")
            patch.setattr(jit, "_dispatcher", lambda f, seen=called: seen.add(f) or dispatcher(f))
            result = variant()
        name = next(name for name in ("singular_values", "right", "value") if hasattr(result, name))
        found.append((getattr(result, name), called))
    return found


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.function.__name__)
def test_a_job_gives_the_same_with_the_library_call(job):
    (ours, called), (theirs, still_called) = outcomes(job)
    assert called - still_called
    rounding = (
        1e-5
        if small(job.matrix).dtype == np.float32 and job.sketch.func.__name__ == "QB"
        else 1e-12
    )
    assert_allclose(ours, theirs, rtol=0, atol=rounding * np.max(abs(theirs)))


def test_every_kernel_has_a_job():
    modules = pkgutil.walk_packages(kernels.__path__, "streamsketch.kernels.")
    values = [v for module in modules for v in vars(importlib.import_module(module.name)).values()]
    wrapper = jit.kernel(len).__code__
    every = {value.__wrapped__ for value in values if getattr(value, "__code__", None) is wrapper}
    assert every == set().union(*(ours[1] - theirs[1] for ours, theirs in map(outcomes, JOBS)))
