"""A Spark partition's Arrow batches as updates. ML vectors come as structs, which are read."""

from __future__ import annotations

import pyarrow as pa

from streamsketch.inputs.batch import Batch


def as_batch(batch: pa.RecordBatch, vectors: set[str], keys: str | None) -> Batch:
    if keys is None:
        return Batch(batch, pruned=True)
    return Batch(batch.drop_columns([keys]), keys=batch[keys], pruned=True)
