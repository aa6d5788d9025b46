"""Taking the key columns of a `Grouped` out of a batch."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError, Phrase, listed, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.named import Columns, check_distinct
from streamsketch.inputs.values.columns import written_keys
from streamsketch.io.records import FileBatch


def absent_keys(
    absent: Sequence[str], columns: Sequence[Any], where: str = "a batch"
) -> InputError:
    cause = f"the groups are told by {listed(absent)}, but {where} has no such"
    if not columns:
        return InputError(f"{cause} column", "give tables, frames or dicts that have it")
    in_folders = Phrase(
        'if folders name it, give pyarrow.dataset.dataset(path, partitioning="hive")', "hive"
    )
    return InputError(f"{cause} column among {listed(columns)}", "check the spelling", in_folders)


def of_table(table: Any, groups: Sequence[str], batch: Batch, named: list[Any]) -> Any:
    """The key columns of a batch. Of dicts, only those that some row has."""
    absent = [name for name in groups if name not in named]
    if not isinstance(table, Columns) or table.originals is None or (absent and table.strict):
        raise absent_keys(
            absent or groups, named if absent else [], "it" if batch.origin else "a batch"
        )
    check_distinct([name for name in named if name in groups])
    return table.originals(list(groups)).drop_columns(absent)


def of_file(batch: Batch, record: FileBatch, groups: Sequence[str]) -> Batch:
    """The batch with the key columns that its reader kept.

    In delimited text an empty key is null, and a row with neither key nor value is no row.
    """
    written = cast(pa.RecordBatch, record.kept).select(groups)
    if not record.is_text:
        batch.groups = pa.record_batch(list(map(_as_integers, written.columns)), list(groups))
        return batch
    columns = list(map(written_keys, written.columns))
    batch.groups = pa.record_batch(columns, written.schema.names)
    is_blank = np.all([cells.is_null() for cells in columns], axis=0)
    is_blank &= False if record.blank_rows is None else record.blank_rows
    if is_blank.any():
        warn(f"{batch.origin!r}: skipped rows of empty cells between rows of data", "delete them")
        batch.a, batch.groups = batch.a.filter(~is_blank), batch.groups.filter(~is_blank)
    return batch


def _as_integers(column: pa.Array) -> pa.Array:
    """Whole floats as integers: pandas and JSON make floats of integers that have nulls."""
    with contextlib.suppress(pa.ArrowInvalid):
        if (
            column.type == pa.float64()
            and not pc.any(pc.greater(pc.abs(column), 2**53 - 1)).as_py()
        ):
            return column.cast(pa.int64())
    return column
