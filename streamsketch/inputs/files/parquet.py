"""Parquet, decoded page by page so that memory does not depend on the length of the file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.checks.limits import check_width
from streamsketch.errors import InputError
from streamsketch.inputs.files.batching import batch_rows, empty_batch
from streamsketch.inputs.files.columns import Request, marked


def read(path: Path, row_groups: range | None, request: Request) -> Iterator[pa.RecordBatch]:
    with pa.OSFile(str(path)) as source:
        # Pre-buffering keeps every row group that it has fetched, and without a buffer size
        # each column of a row group is fetched whole.
        file = pq.ParquetFile(
            source, pre_buffer=False, buffer_size=2**16, page_checksum_verification=True
        )
        groups = _groups(file.metadata, row_groups)
        names = request.choose(file.schema_arrow)
        width = _width(file, groups, names)
        check_width(width)
        remaining = sum(file.metadata.row_group(group).num_rows for group in groups)
        kept = request.kept(file.schema_arrow.names)
        if not remaining:
            if request.every_row:
                yield marked(empty_batch(file.schema_arrow).select(names + kept), len(kept))
            return
        others = [name for name in kept if name not in names]
        rows = batch_rows(8 * width + _stored_bytes(file, groups, others))
        for batch in file.iter_batches(rows, groups, names + others, use_threads=False):
            remaining -= batch.num_rows
            yield marked(batch.select(names + kept), len(kept))
        if remaining:
            raise InputError("its pages and its footer disagree on the rows; write it again")


def group_lengths(path: Path, row_groups: range | None = None) -> list[int]:
    """The number of rows in each row group."""
    with pa.OSFile(str(path)) as source:
        metadata = pq.read_metadata(source)
    return [metadata.row_group(group).num_rows for group in _groups(metadata, row_groups)]


def _groups(metadata: pq.FileMetaData, row_groups: range | None) -> range:
    every = range(metadata.num_row_groups)
    if row_groups is None:
        return every
    if any(group not in every for group in row_groups):
        raise InputError(
            f"it has {len(every):,} row groups and no group {max(row_groups):,}; "
            "if it has changed, split it again"
        )
    return row_groups


def _stored_bytes(file: pq.ParquetFile, groups: range, names: Sequence[str]) -> float:
    """About the bytes of these columns in a row, in the row group where they are longest."""
    if not (starts := tuple(f"{name}." for name in names)):
        return 0
    paths = (f"{file.schema.column(leaf).path}." for leaf in range(len(file.schema)))
    leaves = [leaf for leaf, path in enumerate(paths) if path.startswith(starts)]
    return max(
        int(sum(group.column(leaf).total_uncompressed_size for leaf in leaves) / (rows or 1))
        for group in map(file.metadata.row_group, groups)
        for rows in [group.num_rows]
    )


def _width(file: pq.ParquetFile, groups: range, names: Sequence[str]) -> int:
    """The numbers in a row, with list columns as long as they get in any row group."""
    schema = file.schema_arrow
    nested = tuple(
        f"{name}." for name in names if not pa.types.is_primitive(schema.field(name).type)
    )
    leaves = [i for i in range(len(file.schema)) if file.schema.column(i).path.startswith(nested)]
    elements = (
        sum(group.column(leaf).num_values for leaf in leaves) // max(group.num_rows, 1)
        for group in map(file.metadata.row_group, groups)
    )
    return max(len(names), len(names) - len(nested) + int(max(elements, default=0)))
