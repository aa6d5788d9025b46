"""A stream of Arrow batches as one table: under one schema, and written in bounded memory."""

from __future__ import annotations

import contextlib
import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError, SketchError, listed, warn
from streamsketch.io.atomic import replacing, scratch_folder
from streamsketch.io.locations import Location
from streamsketch.kernels.ahead import behind

SchemaAndBatches = tuple[pa.Schema, Iterator[pa.RecordBatch]]
SUFFIXES = (".parquet", ".arrow", ".csv", ".npy")
# How much may be held back to find the types of the kept columns.
_MOST_BYTES, _MOST_BATCHES = 2**25, 2**12
# Batches are written in runs of this size, or twice that if there are over `_WIDE` columns. A
# writer keeps metadata in memory for each column of each run, so runs must not be too short.
_RUN_BYTES, _RUN_BATCHES, _WIDE = 2**22, 2**10, 100
_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def in_one_schema(
    batches: Iterable[pa.RecordBatch], empty: pa.Schema, look_ahead: bool
) -> SchemaAndBatches:
    """The batches that have rows, cast to one schema; ``empty`` if there is no batch.

    The schema suits the first batches: as many as may be held if ``look_ahead``, and otherwise
    just enough to give each column a type.
    """
    held: list[pa.RecordBatch] = []
    rest, size, is_whole = iter(batches), 0, False
    fields, untyped = list(empty), set(empty.names)
    for batch in rest:
        if not held:
            fields = list(batch.schema)
            untyped = {field.name for field in fields if pa.types.is_null(field.type)}
        if not batch.num_rows:
            continue
        held.append(batch)
        size += batch.get_total_buffer_size()
        untyped -= {field.name for field in batch.schema if not pa.types.is_null(field.type)}
        if not (look_ahead or untyped) or size > _MOST_BYTES or len(held) == _MOST_BATCHES:
            break
    else:
        is_whole = True
    if held and untyped:
        warn(
            f"the kept column {listed(sorted(untyped))} has no value in "
            f"{sum(map(len, held)):,} rows" + ", so later values become text" * (not is_whole),
            "check its name",
        )
    if any(not batch.schema.equals(held[0].schema, check_metadata=True) for batch in held):
        fields = [_common_field(field, held) for field in fields]
    if not is_whole:
        fields = [f.with_type(pa.string()) if f.name in untyped else f for f in fields]
    schema = pa.schema(f.with_type(_roomy(f.type)).with_nullable(True) for f in fields)
    every = itertools.chain(iter(held), rest)
    return schema, (_conformed(batch, schema) for batch in every if batch.num_rows)


def _common_field(field: pa.Field, batches: Sequence[pa.RecordBatch]) -> pa.Field:
    """The field as the first batch with values has it, widened if later values do not fit."""
    found = [(b.field(field.name), b[field.name]) for b in batches if field.name in b.schema.names]
    filled = [own for own, column in found if column.null_count < len(column)]
    first, *later = filled or [own for own, _ in found if not pa.types.is_null(own.type)] or [field]
    if any(_enum(own) != _enum(first) for own in later):
        first = first.remove_metadata()
    for kind in (first.type, _promoted(first.type, *(own.type for own in later))):
        if kind is not None and all(_cast(column, _roomy(kind)) is not None for _, column in found):
            return first.with_type(kind)
    return first


def _promoted(*kinds: pa.DataType) -> pa.DataType | None:
    """The type that Arrow gives to a mix of these, such as int64 for int32 and int64."""
    schemas = [pa.schema([("", kind)]) for kind in kinds]
    with contextlib.suppress(pa.ArrowException):
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return None


def _roomy(kind: pa.DataType) -> pa.DataType:
    """The type with codes of at least 32 bits, since each batch may bring other categories."""
    if pa.types.is_dictionary(kind) and kind.index_type.bit_width < 32:
        return pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
    inner = [kind.field(at).with_type(_roomy(kind.field(at).type)) for at in range(kind.num_fields)]
    if pa.types.is_struct(kind):
        return pa.struct(inner)
    if pa.types.is_large_list(kind):
        return pa.large_list(*inner)
    return pa.list_(*inner) if pa.types.is_list(kind) else kind


def _conformed(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    if batch.schema.equals(schema, check_metadata=True):
        return batch
    if odd := set(batch.schema.names) ^ set(schema.names):
        raise InputError(
            f"only some of the source has the kept column {listed(sorted(odd))}",
            "score its parts one by one",
            "keep what all have",
        )
    columns = [_cast(batch[field.name], field.type) for field in schema]
    for field, column in zip(schema, columns, strict=True):
        later = batch.field(field.name)
        if column is None:
            cause = f"holds {str(field.type)!r} at first and {str(later.type)!r} later"
        elif _enum(field) not in (None, _enum(later)) and column.null_count < len(column):
            cause = "is an Enum of Polars whose categories change"
        else:
            continue
        cures = "give it one type", "score the parts one by one"
        raise InputError(f"the kept column {field.name!r} {cause}", *cures)
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _enum(field: pa.Field) -> bytes | None:
    """The categories that Polars notes for an Enum. It reads any other value as null."""
    return next((v for k, v in (field.metadata or {}).items() if k.startswith(b"_PL_ENUM")), None)


def _cast(column: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The column in that type, or None if that would lose anything, as 007 to 7 would."""
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    with contextlib.suppress(pa.ArrowException):
        if pa.types.is_dictionary(kind):
            coded = column.dictionary_encode()
            if (values := _cast(coded.dictionary, kind.value_type)) is None:
                return None
            codes = coded.indices.cast(kind.index_type)
            return pa.DictionaryArray.from_arrays(codes, values, ordered=kind.ordered)
        if pa.types.is_dictionary(column.type):
            return _cast(column.cast(_without_views(column.type)).dictionary_decode(), kind)
        cast = column.cast(kind)
        # Arrow promotes decimals to floats, which round them.
        is_wider = _promoted(kind, column.type) == kind and "decimal" not in str(column.type)
        if is_wider or cast.cast(column.type).equals(column):
            return cast
    return None


def write(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], path: Location, floats: Sequence[str]
) -> None:
    """Replace the file atomically. ``floats`` names the score columns; NPY holds only those."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".parquet":
            _parquet(file, schema, _runs(batches), floats)
        elif suffix == ".arrow":
            _arrow(file, schema, _runs(batches), path)
        elif suffix == ".csv":
            _csv(file, schema, batches, str(path))
        else:
            _npy(file, batches, floats, np.dtype(schema.types[-1].to_pandas_dtype()))


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        most_bytes = _RUN_BYTES * (2 if batch.num_columns > _WIDE else 1)
        if size >= most_bytes or len(held) == _RUN_BATCHES:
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
        with pq.ParquetWriter(
            file, stored, use_dictionary=others, write_batch_size=2**14
        ) as writer:
            fitted = runs if stored.equals(schema) else (run.cast(stored) for run in runs)
            behind(writer.write_table, fitted)
    except pa.ArrowNotImplementedError as error:
        raise SketchError(
            f"Parquet cannot hold a kept column ({str(error)[:160]!r})", "write .arrow"
        ) from None


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Replace Polars' string views, which Arrow cannot always search or write as Parquet."""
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
                f"an Arrow file cannot hold a kept column ({str(error)[:160]!r})", "write .parquet"
            ) from None


def _with_all_categories(
    schema: pa.Schema, runs: Iterable[pa.Table], coded: list[int], spool: IO[bytes]
) -> Iterator[pa.Table]:
    """Give each dictionary column one dictionary for all runs, by spooling them to a file first.

    Arrow files allow dictionary deltas, but several readers fail on those.
    """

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

    def write_header(rows: int) -> None:  # NumPy pads it, so it can be rewritten in place
        facts = {"descr": dtype.str, "fortran_order": False, "shape": (rows, len(floats))}
        np.lib.format.write_array_header_1_0(file, facts)

    if not file.seekable():
        raise SketchError("a .npy file cannot be written to a pipe", "write .arrow or .csv")
    write_header(rows := 0)
    for batch in batches:
        columns = [column.to_numpy(zero_copy_only=False) for column in batch.select(floats)]
        file.write(np.ascontiguousarray(np.array(columns).T, dtype).data)
        rows += batch.num_rows
    file.seek(0)
    write_header(rows)


def _csv(file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch], name: str) -> None:
    """Write CSV in which text stays text when a spreadsheet opens it."""
    from pyarrow import csv

    titles = _escape_formulas(pa.array(schema.names, pa.string())).to_pylist()
    changed = {old for old, new in zip(schema.names, titles, strict=True) if old != new}

    def put(batch: pa.RecordBatch, header: bool = False) -> None:
        columns = list(map(_for_csv, batch.columns, schema.names))
        for place, column in enumerate(columns):
            if pa.types.is_large_string(column.type):
                columns[place] = _escape_formulas(column)
                if columns[place] is not column:
                    changed.add(schema.names[place])
        sink = pa.BufferOutputStream()
        options = csv.WriteOptions(include_header=header)
        csv.write_csv(pa.record_batch(columns, titles), sink, options)
        text = sink.getvalue()
        if len(columns) == 1 and columns[0].null_count:  # readers would drop an empty line
            text = re.sub(rb"(?m)^\n", b'""\n', text.to_pybytes())
        file.write(text)

    put(pa.record_batch([pa.nulls(0, f.type) for f in schema], schema.names), header=True)
    behind(put, batches)
    if changed:
        warn(
            f"{name!r}: text in {listed(sorted(changed))} that a spreadsheet would run as a "
            "formula got a leading apostrophe",
            ".parquet and .arrow keep it as it is",
        )


def _for_csv(column: pa.Array, name: str) -> pa.Array:
    """The column as it is if it holds numbers or times, and otherwise as text."""
    kind = column.type
    if isinstance(kind, pa.UuidType):
        return pa.array([value and str(value) for value in column.to_pylist()], pa.large_string())
    if isinstance(kind, pa.BaseExtensionType):
        return _for_csv(column.storage, name)
    if pa.types.is_dictionary(kind):
        return _for_csv(column.dictionary, name).take(column.indices)
    if pa.types.is_run_end_encoded(kind):
        return _for_csv(pc.run_end_decode(column), name)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_temporal(kind):
        return column
    try:
        return column.cast(pa.large_string())
    except pa.ArrowException:
        raise SketchError(
            f"a CSV file cannot hold the kept column {name!r}, of {str(kind)!r}",
            "write .parquet or .arrow",
        ) from None


def _escape_formulas(text: pa.Array) -> pa.Array:
    """Put an apostrophe before each possible formula. If there is none, return ``text`` itself."""
    risky = pc.match_substring_regex(text, _FORMULA)
    if pc.any(risky).as_py():
        risky = pc.and_not(risky, pc.match_substring_regex(text, _NUMBER))
    if not pc.any(risky).as_py():
        return text
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)
