"""Worker threads, for jobs that are over before worker processes could pay for their start.

A process needs a second or more to import NumPy, Arrow and numba. Reading Parquet and sketching
it run almost wholly without the GIL, so for a job of a few seconds threads finish sooner.
"""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from streamsketch.core import internal
from streamsketch.core.sketch import Sketch
from streamsketch.inputs.containers import is_file
from streamsketch.inputs.sources import RowColumns
from streamsketch.kernels.threads import NAME, owns_blas

# On this much Parquet, the work that holds the GIL takes about as long as starting a process.
MOST_BYTES = 2**31


def suits(template: Sketch[Any], parts: Iterable[tuple[str, Any]]) -> bool:
    """Whether the parts are small local Parquet files, and threads would disturb no user's code."""
    if not isinstance(parts, list) or not all(is_file(source) for _, source in parts):
        return False
    paths = {piece.path for _, piece in parts}
    return (
        all(isinstance(p, Path) and p.suffix == ".parquet" and p.is_file() for p in paths)
        and sum(path.stat().st_size for path in paths) <= MOST_BYTES
        and not internal.calls_user_code(template)
        and owns_blas()
    )


class Threads(ThreadPoolExecutor):
    """When this pool is left, tasks that read through `feed` stop at their next batch."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers, NAME)
        self._is_ending = False

    def feed(self, piece: Any, roles: RowColumns, sketch: Sketch[Any]) -> None:
        def check(rows: int) -> None:
            if self._is_ending:
                raise InterruptedError

        internal.consume(sketch, piece, roles, check)

    def __exit__(self, *error: object) -> None:
        self._is_ending = True
        self.shutdown(cancel_futures=True)
