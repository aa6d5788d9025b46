"""How long a batch is, and cutting tables and matrices to that length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from streamsketch.checks.limits import check_memory, check_width
from streamsketch.errors import InputError
from streamsketch.numerics.arrays import Array

BATCH_BYTES = 2**25
MOST_ROWS = 2**17
_BLOCK_ROWS = 2**12  # Sketches are slower on shorter batches.
SHARD = "save the matrix in several smaller files"


def batch_rows(row_bytes: float) -> int:
    """The largest power of two of such rows that fits in a batch, and at least one.

    >>> batch_rows(8), batch_rows(8 * 1000), batch_rows(10**9)
    (131072, 4096, 1)
    """
    fitting = int(BATCH_BYTES / max(row_bytes, 1))
    return min(MOST_ROWS, 1 << max(fitting.bit_length() - 1, 0))


def cached_rows(rows: int, row_bytes: float) -> int:
    """Fewer rows, if they are narrow, so that their copy is still in the cache when it is used."""
    return min(rows, max(batch_rows(4 * row_bytes), _BLOCK_ROWS))


def regroup(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """The same rows in batches of the given length, and a shorter one at the end."""
    held: list[pa.RecordBatch] = []
    room = rows
    for batch in batches:
        while batch.num_rows >= room:
            yield pa.concat_batches([*held, batch.slice(0, room)])
            batch, held, room = batch.slice(room), [], rows
        held.append(batch)
        room -= batch.num_rows
    if room < rows:
        yield pa.concat_batches(held)


def checked_extent(shape: Sequence[int], by: str) -> tuple[int, int]:
    """The numbers of observations and of features of a matrix that is read in that direction."""
    length, width = shape if by == "rows" else shape[::-1]
    check_width(width)
    if not width:
        raise InputError(
            f"its {shape[0]:,} × {shape[1]:,} matrix has no features",
            "write it again, with at least one",
        )
    return length, width


def check_index(shape: tuple[int, int], by: str) -> None:
    length = checked_extent(shape, by)[0]
    check_memory(8 * length, f"the index of its {length:,} {by}", SHARD)


def dense_slices(matrix: Array, by: str) -> Iterator[Array]:
    length, width = matrix.shape if by == "rows" else matrix.shape[::-1]
    step = batch_rows(8 * width)
    for start in range(0, length, step):
        yield matrix[start : start + step] if by == "rows" else matrix[:, start : start + step]


def sparse_slices(matrix: sp.sparray, by: str) -> Iterator[sp.csr_array]:
    # Cast first, since conversion to CSR adds up repeated cells, which could overflow a small type.
    matrix.data = matrix.data.astype(np.float64, copy=False)
    rows = sp.csr_array(matrix if by == "rows" else matrix.T)
    start, length = 0, rows.shape[0]
    while start < length:
        step = MOST_ROWS
        most = int(rows.indptr[start]) + BATCH_BYTES // 16  # A value and an index each.
        while step > 1 and int(rows.indptr[min(start + step, length)]) > most:
            step //= 2
        batch = rows[start : start + step]
        yield batch if by == "rows" else sp.csr_array(batch.T)
        start += step


def in_one_batch(table: pa.Table) -> pa.RecordBatch:
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    return pa.RecordBatch.from_arrays(columns, schema=table.schema)
