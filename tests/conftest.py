import os
import signal

import numpy  # noqa: F401 (it loads the BLAS that is capped below)
import pytest
from threadpoolctl import threadpool_limits

from streamsketch.kernels import pool

# Parallel test workers already fill the cores, and spinning BLAS threads would only slow them.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)

# A shell's background jobs ignore Ctrl-C, which some tests send to themselves and to children.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def furthest_ahead(monkeypatch):
    """Work for a helper is done at once, so reading ahead always holds the most that it can."""
    monkeypatch.setattr(pool, "offer", lambda job, helpers: job())
