"""How long a batch is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyarrow as pa

BATCH_BYTES = 2**25
MOST_ROWS = 2**17


def batch_rows(row_bytes: float) -> int:
    """The largest power of two of such rows that fits in a batch, and at least one.

    >>> batch_rows(8), batch_rows(8 * 1000), batch_rows(10**9)
    (131072, 4096, 1)
    """
    fitting = int(BATCH_BYTES / max(row_bytes, 1))
    return min(MOST_ROWS, 1 << max(fitting.bit_length() - 1, 0))


def empty_batch(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.nulls(0, kind) for kind in schema.types], schema=schema)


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
