"""Parquet, Arrow IPC and NPY, written a run of rows at a time."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, BinaryIO

import numpy as np
import pyarrow as pa

from streamsketch.errors import SketchError
from streamsketch.kernels.io.ahead import behind
from streamsketch.storage.atomic import replacing, scratch_folder
from streamsketch.storage.locations import Location

SUFFIXES = (".parquet", ".arrow", ".csv", ".npy")
# A writer keeps metadata in memory for each column of each run, so runs must not be too short.
# Those of a wide table are twice this long.
_RUN_BYTES, _RUN_BATCHES, _WIDE = 2**22, 2**10, 100


def write(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], path: Location, floats: Sequence[str]
) -> None:
    """Replace the file atomically. ``floats`` are the dense columns, and all that NPY holds."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".parquet":
            _parquet(file, schema, _runs(batches), floats)
        elif suffix == ".arrow":
            _arrow(file, schema, _runs(batches), path)
        elif suffix == ".csv":
            from streamsketch.storage.tables import text

            text.write(file, schema, batches, str(path))
        else:
            _npy(file, batches, floats, np.dtype(schema.types[-1].to_pandas_dtype()))


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if (
            size >= _RUN_BYTES * (2 if batch.num_columns > _WIDE else 1)
            or len(held) == _RUN_BATCHES
        ):
            yield pa.Table.from_batches(held)
            held, size = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _parquet(
    file: BinaryIO, schema: pa.Schema, runs: Iterable[pa.Table], floats: Sequence[str]
) -> None:
    import pyarrow.parquet as pq

    # Floats that hardly ever repeat gain nothing from a dictionary.
    others = sorted(set(schema.names) - set(floats))
    stored = pa.schema(field.with_type(_without_views(field.type)) for field in schema)
    try:
        with pq.ParquetWriter(file, stored, use_dictionary=others) as writer:
            fitted = runs if stored.equals(schema) else (run.cast(stored) for run in runs)
            behind(writer.write_table, fitted)
    except pa.ArrowNotImplementedError as error:
        raise SketchError(
            f"Parquet cannot hold a kept column ({str(error)[:160]!r}); write .arrow"
        ) from None


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Polars holds text as views, which Arrow cannot always search, or write as Parquet."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _arrow(file: BinaryIO, schema: pa.Schema, runs: Iterable[pa.Table], path: Location) -> None:
    coded = [place for place, kind in enumerate(schema.types) if pa.types.is_dictionary(kind)]
    with contextlib.ExitStack() as stack:
        if coded:
            spool = stack.enter_context(tempfile.TemporaryFile(dir=scratch_folder(path)))
            runs = _with_all_categories(schema, runs, coded, spool)
        writer = stack.enter_context(pa.ipc.new_file(file, schema))
        try:
            behind(lambda run: writer.write_table(run.combine_chunks()), runs)
        except pa.ArrowInvalid as error:
            raise SketchError(
                f"an Arrow file cannot hold a kept column ({str(error)[:160]!r}); write .parquet"
            ) from None


def _with_all_categories(
    schema: pa.Schema, runs: Iterable[pa.Table], coded: list[int], spool: IO[bytes]
) -> Iterator[pa.Table]:
    """Give each dictionary column one dictionary for all runs, by spooling them to a file first.

    Arrow files allow dictionary deltas, but several readers fail on those.
    """
    import pyarrow.compute as pc

    def categories(chunk: pa.DictionaryArray) -> pa.Array:
        return chunk.dictionary.cast(_without_views(chunk.type.value_type))

    known = {place: pa.nulls(0, _without_views(schema.types[place].value_type)) for place in coded}
    with pa.ipc.new_stream(spool, schema) as writer:
        for run in runs:
            writer.write_table(run)
            for place in coded:
                found = map(categories, run.column(place).chunks)
                known[place] = pc.unique(pa.concat_arrays([known[place], *found]))
    spool.seek(0)
    for run in _runs(pa.ipc.open_stream(spool)):
        for place, values in known.items():
            kind = schema.types[place]
            chunks = run.column(place).chunks
            codes = [pc.index_in(categories(c), values).take(c.indices) for c in chunks]
            indices = pa.concat_arrays(codes).cast(kind.index_type)
            dictionary = values.cast(kind.value_type)
            column = pa.DictionaryArray.from_arrays(indices, dictionary, ordered=kind.ordered)
            run = run.set_column(place, schema.field(place), column)
        yield run


def _npy(
    file: BinaryIO, batches: Iterable[pa.RecordBatch], floats: Sequence[str], dtype: np.dtype[Any]
) -> None:
    dtype = dtype.newbyteorder("<")

    def write_header(rows: int) -> None:  # NumPy pads it, so that any length fits in its place
        facts = {"descr": dtype.str, "fortran_order": False, "shape": (rows, len(floats))}
        np.lib.format.write_array_header_1_0(file, facts)

    if not file.seekable():
        raise SketchError("a .npy file cannot be written to a pipe; write .arrow or .csv")
    write_header(rows := 0)
    for batch in batches:
        columns = [column.to_numpy(zero_copy_only=False) for column in batch.select(floats)]
        file.write(np.ascontiguousarray(np.array(columns).T, dtype).data)
        rows += batch.num_rows
    file.seek(0)
    write_header(rows)
