"""CSV in which text stays text when a spreadsheet opens it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamsketch.errors import SketchError, listed, warn
from streamsketch.kernels.io.ahead import behind

_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def write(file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch], name: str) -> None:
    titles = _defused(pa.array(schema.names, pa.string())).to_pylist()
    changed = {old for old, new in zip(schema.names, titles, strict=True) if old != new}

    def put(batch: pa.RecordBatch, header: bool = False) -> None:
        columns = list(map(_plain, batch.columns, schema.names))
        for place, column in enumerate(columns):
            if pa.types.is_large_string(column.type):
                columns[place] = _defused(column)
                if columns[place] is not column:
                    changed.add(schema.names[place])
        sink = pa.BufferOutputStream()
        options = pa.csv.WriteOptions(include_header=header)
        pa.csv.write_csv(pa.record_batch(columns, titles), sink, options)
        text = sink.getvalue()
        if len(columns) == 1 and columns[0].null_count:  # readers would drop an empty line
            text = re.sub(rb"(?m)^\n", b'""\n', text.to_pybytes())
        file.write(text)

    put(pa.record_batch([pa.nulls(0, f.type) for f in schema], schema.names), header=True)
    behind(put, batches)
    if changed:
        warn(
            f"{name!r}: text in {listed(sorted(changed))} that a spreadsheet would run as a "
            "formula got a leading apostrophe; .parquet and .arrow keep it as it is"
        )


def _plain(column: pa.Array, name: str) -> pa.Array:
    """Numbers and times as they are, and all else as text."""
    kind = column.type
    if isinstance(kind, pa.UuidType):
        return pa.array([value and str(value) for value in column.to_pylist()], pa.large_string())
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(column.storage, name)
    if pa.types.is_dictionary(kind):
        return _plain(column.dictionary, name).take(column.indices)
    if pa.types.is_run_end_encoded(kind):
        return _plain(pc.run_end_decode(column), name)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_temporal(kind):
        return column
    try:
        return column.cast(pa.large_string())
    except pa.ArrowException:
        raise SketchError(
            f"a CSV file cannot hold the kept column {name!r}, of {str(kind)!r}; "
            "write .parquet or .arrow"
        ) from None


def _defused(text: pa.Array) -> pa.Array:
    """The text itself if none of it could be a formula."""
    risky = pc.match_substring_regex(text, _FORMULA)
    if pc.any(risky).as_py():
        risky = pc.and_not(risky, pc.match_substring_regex(text, _NUMBER))
    if not pc.any(risky).as_py():
        return text
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)
