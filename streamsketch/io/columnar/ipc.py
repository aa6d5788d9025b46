"""Arrow IPC, as a file (Feather) or as a stream."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

import pyarrow as pa

from streamsketch.errors import InputError
from streamsketch.io import streams
from streamsketch.io.batching import batch_rows
from streamsketch.io.columnar import buffers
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
        with path.open("rb", 0) as file, arrow_file(path) as source:
            yield from _read_columns(source, head == ARROW_FILE, request, file)
    elif head == ARROW_FILE:
        with arrow_file(path) as source:
            yield from _read_columns(source, True, request)
    else:
        with path.open("rb") as stream:
            yield from read_stream(stream, request)


def _read_columns(
    data: Any, has_footer: bool, request: Request, local: IO[bytes] | None = None
) -> Iterator[FileBatch]:
    def reader(names: list[str]) -> Any:
        fields = sorted(schema.get_field_index(name) for name in names)
        if isinstance(data, Ranges):  # Arrow may ask for each column of each batch by itself
            data.read_ahead = 2 * len(fields) > len(schema)
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        if has_footer:
            return pa.ipc.open_file(data, options=options)
        return pa.ipc.open_stream(data.get_stream(0, data.size()), options=options)

    def stored(names: list[str]) -> Any:
        opened = reader(names)
        return map(opened.get_batch, range(opened.num_record_batches)) if has_footer else opened

    schema = pa.schema([])
    schema = reader([]).schema
    chosen = _choose(schema, request)
    plain = [name for name in chosen.names if buffers.is_plain(schema.field(name).type)]
    others = list(set(chosen.names).difference(plain))
    # Of a stream, Arrow reads all columns, whichever it is asked for.
    is_direct = local and plain and (has_footer or not others)
    if local and is_direct and (long := buffers.long_batches(local, has_footer, len(schema))):
        rests = stored(others) if others else itertools.repeat(pa.record_batch({}))
        pairs = zip(long, rests, strict=False)
        return _or_no_rows(_in_parts(pairs, plain, schema, chosen), schema, chosen, request)
    return _batches(stored(chosen.names), schema, chosen, request)


def _in_parts(
    pairs: Iterable[tuple[buffers.StoredBatch, pa.RecordBatch]],
    plain: list[str],
    schema: pa.Schema,
    chosen: ChosenColumns,
) -> Iterator[FileBatch]:
    """Read the ``plain`` columns of long batches part by part. Arrow has read the rest of each."""
    for batch, rest in pairs:
        rest.validate(full=True)
        own = dict(zip(schema.names, batch.columns(schema), strict=True))
        numbers = {name: own[name].numbers for name in plain}
        numbers |= {name: _count_numbers(rest[name]) for name in rest.schema.names}
        row = sum(numbers[name] for name in chosen.features + chosen.kept) / max(batch.length, 1)
        rows, decoded = batch_rows(8 * row), pa.schema(map(schema.field, numbers))
        for turn, arrays in enumerate(buffers.parts([own[name] for name in plain], rows)):
            arrays += rest.slice(turn * rows, rows).columns
            yield chosen.of(pa.RecordBatch.from_arrays(arrays, schema=decoded))


def read_stream(stream: BinaryIO, request: Request) -> Iterator[FileBatch]:
    head, stream = streams.peek(stream)
    if head.startswith(ARROW_FILE):
        raise InputError(
            "an Arrow IPC file cannot be read through a pipe or compression",
            "give the path of the plain file",
            "write an Arrow IPC stream",
        )
    reader = pa.ipc.open_stream(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
    yield from _batches(reader, reader.schema, _choose(reader.schema, request), request)


def _choose(schema: pa.Schema, request: Request) -> ChosenColumns:
    """A column of text may hold only nulls, so it is refused only once a value in it is read."""
    return request.choose(schema, is_null=lambda name: True)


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

    def slices(whole: pa.RecordBatch) -> Iterator[FileBatch]:
        table = whole.select(chosen.features + chosen.kept)
        table.validate(full=True)  # Arrow trusts offsets and indices, and damaged ones would crash.
        numbers = sum(map(_count_numbers, table.columns))
        return chosen.slices(whole, batch_rows(8 * numbers / max(len(table), 1)))

    return _or_no_rows(itertools.chain.from_iterable(map(slices, stored)), schema, chosen, request)


def _or_no_rows(
    batches: Iterable[FileBatch], schema: pa.Schema, chosen: ChosenColumns, request: Request
) -> Iterator[FileBatch]:
    batch = None
    for batch in batches:
        yield batch
    if request.keep and batch is None:
        yield chosen.without_rows(schema)


def _count_numbers(column: pa.Array) -> int:
    if isinstance(column, pa.ExtensionArray):
        return _count_numbers(column.storage)
    if hasattr(column, "value_lengths"):  # Every kind of list.
        return max(len(column), _count_numbers(column.values))
    return len(column)
