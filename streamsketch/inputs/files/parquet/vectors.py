"""Batches in which long columns of float vectors come from `pages`, and the rest from Arrow."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.inputs.files.parquet import pages
from streamsketch.inputs.files.parquet.pages import UnusualError
from streamsketch.kernels.threads import thread_count
from streamsketch.numerics.arrays import Array

LEAST_ELEMENTS = 2**22  # fewer are not worth loading a kernel for
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_STORED_AS = {pa.float32(): ("FLOAT", "<f4"), pa.float64(): ("DOUBLE", "<f8")}
# What a damaged page may cause. Arrow reads it again, and says what is wrong.
_FAULTS = (UnusualError, LookupError, OSError, OverflowError, RuntimeError, TypeError, ValueError)


def batches(
    source: Any, file: pq.ParquetFile, groups: range, names: list[str], rows: int
) -> Iterator[pa.RecordBatch]:
    """The rows that ``file.iter_batches`` gives. From any that are unusual on, it gives them."""
    lengths = [file.metadata.row_group(group).num_rows for group in groups]
    done = 0
    if columns := _suitable(source, file, groups, names):
        others = [name for name in names if name not in columns]
        parts = file.iter_batches(rows, groups, others, use_threads=False) if others else None
        schema = pa.schema(map(file.schema_arrow.field, names))
        try:
            while done < sum(lengths):
                part: Any = next(parts, None) if parts else None
                count = part.num_rows if part else min(rows, sum(lengths) - done)
                if parts and not part:
                    raise UnusualError
                arrays = [columns[n].take(count) if n in columns else part[n] for n in names]
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)
                done += count
        except _FAULTS:
            pass
        else:
            return
    passed = sum(end <= done for end in itertools.accumulate(lengths))
    done -= sum(lengths[:passed])
    # Arrow's own threads take a column each. Their number cannot be set for one read.
    is_shared = len(names) > 1 and 1 < pa.cpu_count() <= thread_count()
    for batch in file.iter_batches(rows, groups[passed:], names, use_threads=is_shared):
        if done < batch.num_rows:
            yield batch.slice(done) if done else batch
        done = max(done - batch.num_rows, 0)


def _suitable(
    source: Any, file: pq.ParquetFile, groups: range, names: Sequence[str]
) -> dict[str, _Column]:
    """The list columns whose types and counts fit vectors of floats."""
    found, schema = {}, file.schema_arrow
    for field in map(schema.field, names):
        if not (isinstance(field.type, _LISTS) and field.type.value_type in _STORED_AS):
            continue
        paths = (file.schema.column(leaf).path for leaf in range(len(file.schema)))
        leaves = [at for at, path in enumerate(paths) if path.startswith(f"{field.name}.")]
        if len(leaves) != 1:  # another column has a name that begins alike
            continue
        filled = [group for group in map(file.metadata.row_group, groups) if group.num_rows]
        chunks = [group.column(leaves[0]) for group in filled]
        length = getattr(field.type, "list_size", chunks[0].num_values // filled[0].num_rows)
        physical, dtype = _STORED_AS[field.type.value_type]
        fits = all(
            (chunk.num_values, chunk.physical_type) == (length * group.num_rows, physical)
            and chunk.compression in pages.CODECS
            and not chunk.file_path
            for chunk, group in zip(chunks, filled, strict=True)
        )
        if fits and sum(chunk.num_values for chunk in chunks) >= LEAST_ELEMENTS:
            defined = file.schema.column(leaves[0]).max_definition_level
            found[field.name] = _Column(source, chunks, field.type, dtype, length, defined)
    return found


class _Column:
    """The vectors of one column, to be taken in order."""

    def __init__(
        self, source: Any, chunks: list[Any], kind: Any, dtype: str, length: int, defined: int
    ) -> None:
        self._kind, self._length = kind, length
        self._left: Array = np.empty(0, dtype)  # of the last page
        self._pages = itertools.chain.from_iterable(
            pages.values_of(source, chunk, np.dtype(dtype), length, defined) for chunk in chunks
        )

    def take(self, rows: int) -> pa.Array:
        values = np.empty(rows * self._length, self._left.dtype.newbyteorder("="))
        done = 0
        while done < len(values):
            if not len(self._left):
                self._left = next(self._pages)
            part, self._left = np.split(self._left, [len(values) - done])
            values[done : done + len(part)] = part
            done += len(part)
        buffers = [None]
        if not isinstance(self._kind, pa.FixedSizeListType):
            offset = np.int32 if isinstance(self._kind, pa.ListType) else np.int64
            buffers.append(pa.py_buffer(np.arange(rows + 1, dtype=offset) * self._length))
        elements = pa.Array.from_buffers(
            self._kind.value_type, len(values), [None, pa.py_buffer(values)]
        )
        return pa.Array.from_buffers(self._kind, rows, buffers, children=[elements])
