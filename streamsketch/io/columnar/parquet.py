"""Parquet, decoded page by page so that memory does not depend on the length of the file."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.checks.limits import check_width
from streamsketch.errors import InputError
from streamsketch.io.batching import batch_rows
from streamsketch.io.columnar import pages
from streamsketch.io.locations import Location, arrow_file
from streamsketch.io.records import ChosenColumns, FileBatch, Request
from streamsketch.io.remote import Ranges
from streamsketch.kernels.ahead import ahead

_FETCHED_BYTES = 2**27  # of a remote file's chosen columns, at a time
_REMOTE_BUFFER = 2**19  # for each column of a row group that is larger than that


def read(
    path: Location, request: Request, chosen: ChosenColumns | None = None
) -> Iterator[FileBatch]:
    """The batches of a file. Its columns are ``chosen`` already if it is part of a Delta table."""
    with arrow_file(path) as source:
        # Pre-buffering keeps every row group that it has fetched, and without a buffer size
        # each column of a row group is fetched whole.
        buffer = _REMOTE_BUFFER if isinstance(source, Ranges) else 2**16
        file = pq.ParquetFile(
            source, pre_buffer=False, buffer_size=buffer, page_checksum_verification=True
        )
        groups = _groups(file.metadata, request.file.run)
        chosen = chosen or request.choose(file.schema_arrow, partial(_is_null, file, groups))
        names, kept = chosen.features, chosen.kept
        width = _width(file, groups, names)
        check_width(width)
        remaining = sum(file.metadata.row_group(group).num_rows for group in groups)
        if not remaining:
            if request.keep:
                yield chosen.without_rows(file.schema_arrow)
            return
        others = [name for name in kept if name not in names]
        beside = _stored_bytes(file, groups, others)
        rows = batch_rows(8 * width + beside)
        # Arrow has a cost for each column of a batch, so narrow types are decoded in longer runs.
        run = batch_rows(_number_bytes(file.schema_arrow, names) * width + beside)
        with contextlib.closing(_decoded(source, file, groups, names + others, run)) as batches:
            for batch in batches:
                remaining -= batch.num_rows
                yield from chosen.slices(batch, rows)
        if remaining:
            raise InputError("its pages and its footer disagree on the rows", "write it again")


def group_lengths(path: Location, row_groups: range | None = None) -> list[int]:
    """The number of rows in each row group."""
    with arrow_file(path) as source:
        metadata = pq.read_metadata(source)
    return [metadata.row_group(group).num_rows for group in _groups(metadata, row_groups)]


def _decoded(
    source: Any, file: pq.ParquetFile, groups: range, names: list[str], rows: int
) -> Generator[pa.RecordBatch, None, None]:
    """Decode batches. A thread reads ahead, except for a URL, where that would delay Ctrl-C."""
    if isinstance(source, Ranges):
        for run in _fetched(source, file, groups, names):
            yield from file.iter_batches(rows, run, names, use_threads=False)
    else:
        yield from ahead(pages.batches(source, file, groups, names, rows))


def _fetched(
    source: Ranges, file: pq.ParquetFile, groups: range, names: Sequence[str]
) -> Iterator[Sequence[int]]:
    """Runs of a remote file's row groups. Each one's columns come in one round of requests."""
    leaves, run, size = _leaves(file, names), list[int](), 0
    ranges: list[tuple[int, int]] = []
    for group in groups:
        chunks = list(map(file.metadata.row_group(group).column, leaves))
        more = sum(chunk.total_compressed_size for chunk in chunks)
        if run and size + more > _FETCHED_BYTES // 4:
            source.prefetch(ranges)
            yield run
            run, ranges, size = [], [], 0
        run.append(group)
        size += more
        for chunk in chunks if more <= _FETCHED_BYTES else ():
            start = min(
                chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset
            )
            ranges.append((start, start + chunk.total_compressed_size))
    source.prefetch(ranges)
    yield run


def _is_null(file: pq.ParquetFile, groups: range, name: str) -> bool:
    """Whether the column holds only nulls. It is decoded only until a value shows."""
    batches = file.iter_batches(1024, list(groups), [name], use_threads=False)
    return all(batch[0].null_count == len(batch) for batch in batches)


def _leaves(file: pq.ParquetFile, names: Sequence[str]) -> list[int]:
    """The stored columns that hold these columns, of which a nested one may have several."""
    wanted = set(names)
    paths = (leaf.path.split(".") for leaf in pages.leaves_of(file))
    return [
        leaf
        for leaf, path in enumerate(paths)
        if not wanted.isdisjoint(itertools.accumulate(path, "{}.{}".format))
    ]


def _groups(metadata: pq.FileMetaData, row_groups: range | None) -> range:
    every = range(metadata.num_row_groups)
    if row_groups is None:
        return every
    if any(group not in every for group in row_groups):
        raise InputError(
            f"it has {len(every):,} row groups and no group {max(row_groups):,}",
            "if it has changed, split it again",
        )
    return row_groups


def _stored_bytes(file: pq.ParquetFile, groups: range, names: Sequence[str]) -> float:
    """About the bytes of these columns in a row, in the row group where they are longest."""
    if not names:
        return 0
    leaves = _leaves(file, names)
    return max(
        int(sum(group.column(leaf).total_uncompressed_size for leaf in leaves) / (rows or 1))
        for group in map(file.metadata.row_group, groups)
        for rows in [group.num_rows]
    )


def _number_bytes(schema: pa.Schema, names: Sequence[str]) -> int:
    """The bytes of the widest decoded number. It is at least 2, to allow for Arrow's buffers."""
    kinds = (schema.field(name).type for name in names)
    sizes = (kind.byte_width if pa.types.is_integer(kind) else 8 for kind in kinds)
    return max(max(sizes, default=8), 2)


def _width(file: pq.ParquetFile, groups: range, names: Sequence[str]) -> int:
    """The numbers in a row, with list columns as long as they get in any row group."""
    schema = file.schema_arrow
    nested = tuple(
        f"{name}." for name in names if not pa.types.is_primitive(schema.field(name).type)
    )
    leaves = [at for at, leaf in enumerate(pages.leaves_of(file)) if leaf.path.startswith(nested)]
    elements = (
        sum(group.column(leaf).num_values for leaf in leaves) // max(group.num_rows, 1)
        for group in map(file.metadata.row_group, groups)
    )
    return max(len(names), len(names) - len(nested) + int(max(elements, default=0)))
