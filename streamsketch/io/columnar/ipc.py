"""Arrow IPC, as a file (Feather) or as a stream."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from streamsketch.errors import InputError
from streamsketch.io import streams
from streamsketch.io.batching import batch_rows
from streamsketch.io.locations import Location, Remote, arrow_file
from streamsketch.io.records import ChosenColumns, FileBatch, Request
from streamsketch.io.remote import Ranges

ARROW_FILE = b"ARROW1\0\0"
ARROW_MESSAGE = b"\xff\xff\xff\xff"


def read_file(path: Location, request: Request) -> Iterator[FileBatch]:
    if streams.is_compressed(path):
        with streams.open_bytes(path) as stream:
            yield from read_stream(stream, request)
        return
    with path.open("rb") as file:
        head = file.read(len(ARROW_FILE))
    if head[:4] == b"FEA1":
        raise InputError("Feather version 1 is not Arrow IPC", "write it again as version 2")
    if isinstance(path, Path):
        mapping = streams.map_file(path)
        for batch in _read_columns(pa.py_buffer(mapping), head == ARROW_FILE, request):
            yield batch
            streams.release_pages(mapping)
    elif head == ARROW_FILE:
        with arrow_file(path) as source:
            yield from _read_columns(source, True, request)
    else:
        with path.open("rb") as stream:
            yield from read_stream(stream, request)


def _read_columns(data: Any, has_footer: bool, request: Request) -> Iterator[FileBatch]:
    open_reader = pa.ipc.open_file if has_footer else pa.ipc.open_stream
    schema = open_reader(data).schema
    chosen = request.choose(schema)
    fields = sorted(map(schema.get_field_index, chosen.names))
    if isinstance(data, Ranges):  # Arrow may ask for each column of each batch by itself
        data.read_ahead = 2 * len(fields) > len(schema)
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    reader = open_reader(data, options=options)
    stored = map(reader.get_batch, range(reader.num_record_batches)) if has_footer else reader
    return _batches(stored, schema, chosen, request)


def read_stream(stream: BinaryIO, request: Request) -> Iterator[FileBatch]:
    head, stream = streams.peek(stream)
    if head.startswith(ARROW_FILE):
        raise InputError(
            "an Arrow IPC file cannot be read through a pipe or compression",
            "give the path of the plain file",
            "write an Arrow IPC stream",
        )
    reader = pa.ipc.open_stream(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
    yield from _batches(reader, reader.schema, request.choose(reader.schema), request)


def count_rows(path: Location) -> int | None:
    """The number of rows of a local IPC file. None for an IPC stream, or for a remote file."""
    if isinstance(path, Remote):
        return None
    with pa.OSFile(str(path)) as source:
        if source.read(len(ARROW_FILE)) != ARROW_FILE:
            return None
    import pyarrow.dataset as ds  # Slow to import, and needed for nothing else.

    return int(ds.dataset(str(path), format="ipc").count_rows())


def _batches(
    stored: Iterable[pa.RecordBatch], schema: pa.Schema, chosen: ChosenColumns, request: Request
) -> Iterator[FileBatch]:
    """Cut the batches that the writer stored into batches of bounded size, without copying."""
    has_rows = False
    for whole in stored:
        table = whole.select(chosen.features + chosen.kept)
        table.validate(full=True)  # Arrow trusts offsets and indices, and damaged ones would crash.
        numbers, has_rows = sum(map(_count_numbers, table.columns)), has_rows or len(table) > 0
        yield from chosen.slices(whole, batch_rows(8 * numbers / max(len(table), 1)))
    if request.keep and not has_rows:
        yield chosen.without_rows(schema)


def _count_numbers(column: pa.Array) -> int:
    if isinstance(column, pa.ExtensionArray):
        return _count_numbers(column.storage)
    if hasattr(column, "value_lengths"):  # Every kind of list.
        return max(len(column), _count_numbers(column.values))
    return len(column)
