"""Reading a Delta table, whose log decides which columns it has.

A plain table is read as its live Parquet files, each fitted to the log's schema. The ``deltalake``
package reads any other as a whole.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.errors import InputError, Phrase, listed, warn
from streamsketch.io import batching
from streamsketch.io.columnar import parquet
from streamsketch.io.columnar.logged import membership, needs_deltalake
from streamsketch.io.locations import Location, Remote, arrow_file
from streamsketch.io.records import ChosenColumns, FileBatch, Request, is_text
from streamsketch.io.remote import retried
from streamsketch.io.stored.base import require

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


def read_parquet(path: Location, request: Request) -> Iterator[FileBatch]:
    """The batches of a Parquet file, with its table's columns if it is live in a Delta table."""
    if (found := membership(path)) is None:
        yield from parquet.read(path, request)
        return
    table, log, partition = found
    with arrow_file(path) as source:
        stored = pq.ParquetFile(source).schema_arrow
    # The log names the columns, which writers spell in either case, and has the partition's values.
    spelled = {name.lower(): name for name in stored.names}
    schema = log.schema or stored
    in_file = {
        name: spelled[name.lower()]
        for name in schema.names
        if name.lower() in spelled and name not in log.partitions
    }
    fields = (
        stored.field(in_file[f.name]).with_name(f.name) if f.name in in_file else f for f in schema
    )
    schema = pa.schema(fields, stored.metadata)
    chosen = _choose(table, schema, log.partitions, request)
    present = {in_file[name]: name for name in chosen.names if name in in_file}
    numeric = set(chosen.features) - {request.keys}
    if features := [name for name in present if present[name] in numeric]:
        others = [name for name in present if present[name] not in numeric]
        batches = parquet.read(path, request, ChosenColumns(features, others))
    else:
        batches = _without_features(path, list(present), request)
    for batch in batches:
        parts = [part for part in (batch.values, batch.kept) if isinstance(part, pa.RecordBatch)]
        columns = {present[name]: part[name] for part in parts for name in part.schema.names}
        for name in set(chosen.names).difference(in_file):
            columns[name] = _repeat(partition.get(name), schema.field(name), len(parts[0]))
        yield chosen.of(pa.record_batch(columns))


def _without_features(path: Location, names: list[str], request: Request) -> Iterator[FileBatch]:
    """The batches of a file that stores no feature. Even without columns they count its rows."""
    with arrow_file(path) as source:
        file = pq.ParquetFile(source)
        yield from map(FileBatch, file.iter_batches(_LONGEST_BATCH, request.file.run, names))


def _repeat(text: str | None, field: pa.Field, rows: int) -> pa.Array:
    """A column that a file lacks: the value of its partition, or nulls if it was added later."""
    if not text:
        return pa.nulls(rows, field.type)
    value = pa.scalar(text)
    if pa.types.is_timestamp(field.type) and not text.endswith("Z"):
        value = value.cast(pa.timestamp("us"))
    return pa.repeat(value.cast(field.type), rows)


def _choose(
    table: Location, schema: pa.Schema, partitions: Sequence[str], request: Request
) -> ChosenColumns:
    """The columns to decode. A partition column is among them only if it is asked for by name."""
    names = schema.names
    unasked = [name for name in partitions if not request.insists_on([name], names)]
    asked = pa.schema([f for f in schema if f.name not in unasked], schema.metadata)
    features = request.features(asked)
    if numeric := [name for name in unasked if not is_text(schema.field(name).type)]:
        wanted = request.wanted(names)
        if left_out := [name for name in numeric if name in wanted]:
            warn(
                f"{str(table)!r}: the partition column {listed(left_out)} is left out",
                Phrase("name it in {features} to use it, or in {exclude} to confirm that"),
            )
    return ChosenColumns(features, request.kept(schema.names))


def read_table(folder: Location, request: Request) -> Iterator[FileBatch]:
    try:
        deltalake = require("deltalake", "delta")
    except InputError as error:
        cause = f"a Delta table {needs_deltalake(folder)}, so " + error.cause
        raise InputError(cause, *error.remedies) from None
    try:
        if isinstance(folder, Remote):
            url = quote(folder.url, safe=":/@=")
            table = deltalake.DeltaTable(url, storage_options=_storage_options(folder))
        else:
            table = deltalake.DeltaTable(str(folder.absolute()))
        schema = pa.schema(table.schema().to_arrow())
        chosen = _choose(folder, schema, table.metadata().partition_columns, request)
        rows = min(batching.batch_rows(8 * len(chosen.features)), _LONGEST_BATCH)
        # With one partition the rows come in a fixed order, which checkpoints and scores rely on.
        settings = {"target_partitions": "1", "batch_size": str(rows)}
        engine = deltalake.QueryBuilder(
            {f"datafusion.execution.{k}": v for k, v in settings.items()}
        )
        decoded = pa.schema(map(schema.field, chosen.names))
        quoted = ", ".join('"{}"'.format(name.replace('"', '""')) for name in decoded.names)
        stream = engine.register("t", table).execute(f"select {quoted} from t")
        batch = None
        for batch in pa.RecordBatchReader.from_stream(stream):
            yield chosen.of(batch.cast(decoded))
        if batch is None and request.keep:
            yield chosen.without_rows(decoded)
    except (deltalake.exceptions.DeltaError, OSError) as error:
        if isinstance(folder, Remote):  # whose failure may quote a secret
            cause = "deltalake, which makes its own connections, cannot read this table"
            cure = "copy the table to a local folder"
            raise InputError(f"{cause} ({type(error).__name__})", cure) from None
        raise InputError(
            f"deltalake cannot read this table ({str(error)[:160]!r})",
            "copy it again",
            "export it to Parquet with the program that wrote it",
        ) from None


def _storage_options(folder: Remote) -> dict[str, str]:
    """deltalake does not use fsspec. It reads the environment, and is told the settings for S3."""
    if "s3" not in folder.protocols:
        return {}
    given = folder.fs.storage_options
    given = given | (given.get("client_kwargs") or {})
    options = {ours: str(given[name]) for name, ours in _S3_SETTINGS.items() if given.get(name)}
    if (given.get("profile") or given.get("session")) and not given.get("anon"):
        options = retried(folder.url, _resolved, folder.fs) | options
    is_plain = options.get("aws_endpoint_url", "").startswith("http:")
    return options | ({"aws_allow_http": "true"} if is_plain else {})


def _resolved(fs: Any) -> dict[str, str]:
    """The keys, region and endpoint that s3fs found in a profile, as deltalake takes no profile."""
    from fsspec.asyn import sync

    client = fs.s3.meta
    keys = sync(fs.loop, sync(fs.loop, fs.session.get_credentials).get_frozen_credentials)
    found = {"key": keys.access_key, "secret": keys.secret_key, "token": keys.token}
    found["region_name"] = client.region_name.replace("aws-global", "us-east-1")
    if not client.endpoint_url.endswith(".amazonaws.com"):
        found["endpoint_url"] = client.endpoint_url
    return {_S3_SETTINGS[name]: value for name, value in found.items() if value}
