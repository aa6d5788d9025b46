"""Delta tables, whose columns are those of the log's schema and not those of each file.

A plain table is read as its live Parquet files, each fitted to that schema. One whose files do not
tell all, as with deletion vectors, is read as a whole through the ``deltalake`` package.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.errors import InputError, listed, warn, worded
from streamsketch.inputs.files import batching, delta_log, parquet
from streamsketch.inputs.files.columns import Request, is_text, marked
from streamsketch.inputs.files.delta_log import FOLDER, Log, has_folder
from streamsketch.inputs.files.stored.base import name_within, require
from streamsketch.storage.locations import Location, Remote, arrow_file

_LONGEST_BATCH = 2**13  # The lengths of list columns are not known beforehand.
# What deltalake calls the settings of s3fs.
_S3_SETTINGS = {
    **dict.fromkeys(["key", "username", "aws_access_key_id"], "aws_access_key_id"),
    **dict.fromkeys(["secret", "password", "aws_secret_access_key"], "aws_secret_access_key"),
    **dict.fromkeys(["token", "aws_session_token"], "aws_session_token"),
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
}
_recent: dict[Location, Log] = {}  # The log of the last table, as each of its files asks for it.


def read_parquet(path: Location, request: Request) -> Iterator[pa.RecordBatch]:
    """The batches of a Parquet file, with its table's columns if it is live in a Delta table."""
    if (found := _membership(path)) is None:
        yield from parquet.read(path, request)
        return
    table, log, partition = found
    with arrow_file(path) as source:
        stored = pq.read_schema(source)
    # Writers differ in the case of names. A column that only the file has is none of the table's.
    spelled = {name.lower(): stored.field(name) for name in stored.names}
    fields = [spelled.get(field.name.lower(), field) for field in log.schema or stored]
    schema = pa.schema(fields, stored.metadata)
    outside = [name for name in log.partitions if name.lower() not in spelled]
    names, kept = _choose(table, schema, outside, request), request.kept(schema.names)
    present = [name for name in stored.names if name in {*names, *kept}]
    # As kept columns, those of any type come through. Even if none is needed, one counts the rows.
    features = [name for name in present if name in names and name != request.keys]
    if features:
        others = [name for name in present if name not in features]
        inner = dataclasses.replace(request, needed=lambda _: features, keep=tuple(others))
        batches = parquet.read(path, inner)
    else:
        batches = _only(path, present, request)
    for batch in batches:
        columns = [
            batch[name]
            if name in present
            else _repeat(partition.get(name), schema.field(name), batch)
            for name in names + kept
        ]
        yield marked(pa.RecordBatch.from_arrays(columns, names + kept), len(kept))


def _only(path: Location, names: list[str], request: Request) -> Iterator[pa.RecordBatch]:
    with arrow_file(path) as source:
        yield from pq.ParquetFile(source).iter_batches(_LONGEST_BATCH, request.row_groups, names)


def _repeat(text: str | None, field: pa.Field, batch: pa.RecordBatch) -> pa.Array:
    """A column that a file lacks: the value of its partition, or nulls if it was added later."""
    if not text:
        return pa.nulls(batch.num_rows, field.type)
    value = pa.scalar(text)
    if pa.types.is_timestamp(field.type) and not text.endswith("Z"):
        value = value.cast(pa.timestamp("us"))
    return pa.repeat(value.cast(field.type), batch.num_rows)


def _membership(file: Location) -> tuple[Location, Log, Any] | None:
    """The table in which a file is live, its log, and the values of the file's partition."""
    file = Path(os.path.abspath(file)) if isinstance(file, Path) else file
    # Between a table and its files lie only partitions, or a random prefix of two characters.
    for table in file.parents:
        if "=" not in table.name and has_folder(table, FOLDER):
            break
        if "=" not in table.name and len(table.name) > 2:
            return None
    else:
        return None
    within, log = name_within(file, table), _recent.get(table, Log())
    if within not in log.files or (table / FOLDER / f"{log.version + 1:020}.json").exists():
        _recent.clear()
        log = _recent[table] = delta_log.log_of(table)
    return (table, log, log.files[within]) if within in log.files else None


def _choose(
    table: Location, schema: pa.Schema, partitions: Sequence[str], request: Request
) -> list[str]:
    """The columns to decode. A partition column is among them only if it is asked for by name."""
    names = schema.names
    unasked = [name for name in partitions if not request.insists_on([name], names)]
    chosen = request.choose(
        pa.schema([f for f in schema if f.name not in unasked], schema.metadata)
    )
    if numeric := [name for name in unasked if not is_text(schema.field(name).type)]:
        wanted = request.wanted(names)
        if left_out := [name for name in numeric if name in wanted]:
            warn(
                f"{str(table)!r}: the partition column {listed(left_out)} is left out; "
                + worded("name it in {features} to use it, or in {exclude} to confirm that")
            )
    return chosen


def needs_deltalake(folder: Location) -> bool:
    trouble = delta_log.log_of(folder).trouble if has_folder(folder, FOLDER) else None
    return trouble not in (None, delta_log.DAMAGED)


def read_table(folder: Location, request: Request) -> Iterator[pa.RecordBatch]:
    try:
        deltalake = require("deltalake", "delta")
    except InputError as error:
        raise InputError(f"a Delta table {delta_log.log_of(folder).trouble}, so {error}") from None
    try:
        options = _storage_options(folder) if isinstance(folder, Remote) else None
        table = deltalake.DeltaTable(str(folder.absolute()), storage_options=options)
        schema = pa.schema(table.schema().to_arrow())
        names = _choose(folder, schema, table.metadata().partition_columns, request)
        kept = request.kept(schema.names)
        rows = min(batching.batch_rows(8 * len(names)), _LONGEST_BATCH)
        # With one partition the rows come in a fixed order, which checkpoints and scores rely on.
        settings = {"target_partitions": "1", "batch_size": str(rows)}
        engine = deltalake.QueryBuilder(
            {f"datafusion.execution.{k}": v for k, v in settings.items()}
        )
        decoded = pa.schema(schema.field(name) for name in dict.fromkeys(names + kept))
        quoted = ", ".join('"{}"'.format(name.replace('"', '""')) for name in decoded.names)
        stream = engine.register("t", table).execute(f"select {quoted} from t")
        batch = None
        for batch in pa.RecordBatchReader.from_stream(stream):
            yield marked(batch.cast(decoded).select(names + kept), len(kept))
        if batch is None and request.every_row:
            yield marked(batching.empty_batch(decoded).select(names + kept), len(kept))
    except deltalake.exceptions.DeltaError as error:
        raise InputError(
            f"deltalake cannot read this table ({str(error)[:160]!r}); "
            "copy it again, or export it to Parquet with the program that wrote it"
        ) from None


def _storage_options(folder: Remote) -> dict[str, str]:
    """deltalake does not use fsspec. It reads the environment, and is told the settings for S3."""
    if "s3" not in folder.protocols:
        return {}
    given = folder.fs.storage_options
    given = given | (given.get("client_kwargs") or {})
    options = {ours: str(given[name]) for name, ours in _S3_SETTINGS.items() if given.get(name)}
    is_plain = options.get("aws_endpoint_url", "").startswith("http:")
    return options | ({"aws_allow_http": "true"} if is_plain else {})
