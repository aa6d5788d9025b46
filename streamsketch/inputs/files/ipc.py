"""Arrow IPC, as a file (Feather) or as a stream."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from streamsketch.errors import InputError
from streamsketch.inputs.files import streams
from streamsketch.inputs.files.batching import batch_rows, empty_batch
from streamsketch.inputs.files.columns import Request, marked
from streamsketch.storage.locations import Location, Remote, arrow_file
from streamsketch.storage.ranges import Ranges

ARROW_FILE = b"ARROW1\0\0"
ARROW_MESSAGE = b"\xff\xff\xff\xff"


def read_file(path: Location, request: Request) -> Iterator[pa.RecordBatch]:
    if streams.is_compressed(path):
        with streams.open_bytes(path) as stream:
            yield from read_stream(stream, request)
        return
    with path.open("rb") as file:
        head = file.read(len(ARROW_FILE))
    if head[:4] == b"FEA1":
        raise InputError("Feather version 1 is not Arrow IPC; write it again as version 2")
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


def _read_columns(data: Any, has_footer: bool, request: Request) -> Iterator[pa.RecordBatch]:
    open_reader = pa.ipc.open_file if has_footer else pa.ipc.open_stream
    schema = open_reader(data).schema
    names, kept = request.choose(schema), request.kept(schema.names)
    fields = sorted({schema.get_field_index(name) for name in names + kept})
    if isinstance(data, Ranges):  # Arrow may ask for each column of each batch by itself
        data.read_ahead = 2 * len(fields) > len(schema)
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    reader = open_reader(data, options=options)
    stored = map(reader.get_batch, range(reader.num_record_batches)) if has_footer else reader
    return _chosen(stored, schema, names, kept, request)


def read_stream(stream: BinaryIO, request: Request) -> Iterator[pa.RecordBatch]:
    head, stream = streams.peek(stream)
    if head.startswith(ARROW_FILE):
        raise InputError(
            "an Arrow IPC file cannot be read through a pipe or compression; "
            "give the path of the plain file, or write an Arrow IPC stream"
        )
    reader = pa.ipc.open_stream(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
    names, kept = request.choose(reader.schema), request.kept(reader.schema.names)
    yield from _chosen(reader, reader.schema, names, kept, request)


def count_rows(path: Location) -> int | None:
    """The number of rows, which only the file form lists. A remote one is not searched for it."""
    if isinstance(path, Remote):
        return None
    with pa.OSFile(str(path)) as source:
        if source.read(len(ARROW_FILE)) != ARROW_FILE:
            return None
    import pyarrow.dataset as ds  # Slow to import, and needed for nothing else.

    return int(ds.dataset(str(path), format="ipc").count_rows())


def _chosen(
    stored: Iterable[pa.RecordBatch],
    schema: pa.Schema,
    names: list[str],
    kept: list[str],
    request: Request,
) -> Iterator[pa.RecordBatch]:
    batch = None
    for whole in stored:
        for batch in _slices(whole.select(names + kept)):
            yield marked(batch, len(kept))
    if batch is None and request.every_row:
        yield marked(empty_batch(schema).select(names + kept), len(kept))


def _slices(stored: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Cut a batch as its writer stored it into batches of bounded size, without copying."""
    stored.validate(full=True)  # Arrow trusts offsets and indices, and damaged ones would crash.
    numbers = sum(map(_count_numbers, stored.columns))
    rows = batch_rows(8 * numbers / max(stored.num_rows, 1))
    for start in range(0, stored.num_rows, rows):
        yield stored.slice(start, rows)


def _count_numbers(column: pa.Array) -> int:
    if isinstance(column, pa.ExtensionArray):
        return _count_numbers(column.storage)
    if hasattr(column, "value_lengths"):  # Every kind of list.
        return max(len(column), _count_numbers(column.values))
    return len(column)
