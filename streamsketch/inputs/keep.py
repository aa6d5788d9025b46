"""Which columns pass through beside the scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from streamsketch.errors import InputError, listed, option, worded
from streamsketch.inputs.named import Columns, NamedMatrix, check_distinct
from streamsketch.inputs.selection import Patterns, Selection, unmatched

OBS_NAMES = "obs_names"


class Keys(tuple[str | int, ...]):
    """Columns that `Entries` asks for, which are read as those to keep are."""


def asker(keep: Sequence[Any]) -> str:
    return worded("Entries", "--entries") if isinstance(keep, Keys) else option("keep")


def kept_among(keep: Patterns, names: Sequence[Any]) -> list[Any]:
    """The columns that names and globs ask for, in the order of asking."""
    if absent := unmatched(keep, names):
        raise InputError(
            f"{asker(keep)} asks for {listed(absent)}, but there is no such column; "
            f"the columns are {listed(names, 30)}"
        )
    return Selection(features=keep).split(names)[0] if keep else []


def distinct_among(keep: Patterns, names: Sequence[Any]) -> list[Any]:
    chosen = kept_among(keep, names)
    check_distinct([name for name in names if name in chosen])
    return chosen


def kept_from(batch: NamedMatrix | Columns, keep: Patterns) -> pa.RecordBatch | None:
    """The columns to keep, or None if the batch has no named ones. A dict may lack any key."""
    if not isinstance(batch, Columns) or batch.originals is None:
        return None
    names = [*batch.names, *batch.index]
    absent = [] if batch.strict else unmatched(keep, names)
    return batch.originals(distinct_among(keep, names + absent))


def after_obs_names(keep: Patterns, names: Sequence[Any]) -> list[Any]:
    """The scores of annotated data always begin with the observations' names."""
    return list(dict.fromkeys([OBS_NAMES, *distinct_among(keep, names)]))


def as_arrow(columns: Mapping[Any, Any]) -> pa.RecordBatch:
    arrays = []
    for name, values in columns.items():
        try:
            arrays.append(pa.array(values))
        except (pa.ArrowException, OverflowError, TypeError) as error:
            raise InputError(
                f"the column {name!r} cannot be kept ({str(error)[:160]!r}); give it one type"
            ) from None
    return in_one_batch(pa.table(arrays, list(map(str, columns))))


def in_one_batch(table: pa.Table) -> pa.RecordBatch:
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    return pa.RecordBatch.from_arrays(columns, schema=table.schema)
