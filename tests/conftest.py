import os

import numpy  # noqa: F401 (it loads the BLAS that is capped below)
from threadpoolctl import threadpool_limits

# Parallel test workers already fill the cores, and spinning BLAS threads would only slow them.
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)
