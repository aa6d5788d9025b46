"""`Entries` beside loading a whole table of events and building its CSR matrix.

Both sides then run the same QB. The peer has the easy case: it takes the keys as row and column
numbers, and so never has to look them up.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

import streamsketch as ss
from benchmarks.apart import race_apart
from benchmarks.harness import Line, Options, faster

EVENTS, USERS, ITEMS, TASTES, RANK = 50_000_000, 500_000, 50_000, 40, 50
_GROUP_ROWS = 1_000_000


def entries(options: Options) -> Iterator[Line]:
    """The error is the share of the matrix's norm that the factorization leaves out."""
    path = events(options.folder)
    runs = {"Entries": partial(grouped, path), "pyarrow, SciPy and QB": partial(loaded, path)}
    ours, peer = race_apart(runs, options.repeats, float)
    yield faster(f"{EVENTS:,} ratings in time order, rank {RANK}", ours, peer)


def grouped(path: Path) -> float:
    return _factored(ss.Entries(path, "user", "item", "rating"))


def loaded(path: Path) -> float:
    users, items, ratings = (column.to_numpy() for column in pq.read_table(path).columns)
    return _factored(sparse.csr_array((ratings, (users, items))))


def _factored(source: Any) -> float:
    sketch = ss.QB(RANK, seed=0)
    sketch.consume(source)
    return sketch.finalize().relative_error


def events(folder: Path) -> Path:
    """Some users are far busier than others, and most choices follow the user's taste."""
    if (path := folder / "events.parquet").exists():
        return path
    rng = np.random.default_rng(0)
    user_ids, item_ids = rng.permutation(USERS), rng.permutation(ITEMS)
    schema = pa.schema({"user": pa.int64(), "item": pa.int64(), "rating": pa.float64()})
    with pq.ParquetWriter(unfinished := path.with_suffix(".part"), schema) as writer:
        for _ in range(EVENTS // _GROUP_ROWS):
            busy, popular, follows = rng.random((3, _GROUP_ROWS))
            users = (USERS * busy**2).astype(np.int64)
            tastes = np.where(follows < 0.7, users % TASTES, rng.integers(TASTES, size=len(users)))
            items = (ITEMS // TASTES * popular**3).astype(np.int64) * TASTES + tastes
            ratings = rng.integers(1, 6, len(users)).astype(np.float64)
            writer.write_table(pa.table([user_ids[users], item_ids[items], ratings], schema=schema))
    return unfinished.rename(path)
