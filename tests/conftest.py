import os
import signal
from collections import defaultdict

import numpy  # noqa: F401 (it loads the BLAS that is capped below)
import pytest
from threadpoolctl import threadpool_limits

from streamsketch.kernels import pool

# Parallel test workers already fill the cores, and spinning BLAS threads would only slow them.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)

# A shell's background jobs ignore Ctrl-C, which some tests send to themselves and to children.
signal.signal(signal.SIGINT, signal.default_int_handler)

# These files' tests take many seconds each, and others reach the same code.
NOT_QUICK = {"test_coverage", "test_examples", "test_model", "test_producers"}


@pytest.fixture
def furthest_ahead(monkeypatch):
    """Work for a helper is done at once, so reading ahead always holds the most that it can."""
    monkeypatch.setattr(pool, "offer", lambda job, helpers: job())


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a sample of the tests")


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    """With --quick, keep the doctests, and one case of every fourth test in each file."""
    if not config.getoption("quick"):
        return
    files = defaultdict(lambda: defaultdict(list))
    for item in items:
        if item.path.stem not in NOT_QUICK:
            files[item.path][item.nodeid.partition("[")[0]].append(item)
    kept = {item for item in items if isinstance(item, pytest.DoctestItem)}
    for tests in files.values():
        for place, cases in list(enumerate(tests.values()))[::4]:
            kept.add(cases[place // 4 % len(cases)])  # not the same sketch or format each time
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]
