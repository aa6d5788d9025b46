"""Which columns of a table are decoded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, listed, worded
from streamsketch.inputs.keep import Keys, kept_among
from streamsketch.inputs.selection import Patterns
from streamsketch.inputs.values.tables import column_names
from streamsketch.numerics.arrays import Array
from streamsketch.storage.locations import Location


@dataclass(frozen=True)
class Request:
    """What the caller of ``read`` asks of a file. `files.read` describes the first four fields.

    The ``keep`` columns follow the features: from delimited text as strings, exactly as written.
    One that ``needed`` picks is a feature as well, and so comes twice; see `taken_apart`.
    With ``every_row``, a row of empty cells between data rows is a row of nulls, and not skipped,
    and a table that has a schema but no rows gives an empty batch.
    """

    needed: Callable[[Sequence[str]], list[str]] | None = None
    on_text: Callable[[list[str]], None] | None = None
    missing: str = "skip"
    keys: str | None = None
    keep: Patterns = ()
    every_row: bool = False
    by: str = "rows"
    feature_dims: int | None = None
    path: Location | None = None  # None for a pipe
    row_groups: range | None = None
    array: str | None = None  # the name after "::"
    surveys: bool = False  # whether to check every chunk of a stored array as it is opened
    pipe: str = "standard input"  # what to call the source if it has no path

    @property
    def name(self) -> str:
        """The file, for the start of a warning."""
        return self.pipe if self.path is None else repr(str(self.path))

    def wanted(self, names: Sequence[str], labels: Collection[str] = ()) -> list[str]:
        """The columns to decode. Row ``labels`` are among them only if asked for by name."""
        unasked = {label for label in labels if not self.insists_on([label], names)}
        names = [name for name in names if name not in unasked]
        wanted = list(names) if self.needed is None else self.needed(names)
        _check_distinct(wanted, names)
        return wanted

    def kept(self, names: Sequence[str]) -> list[str]:
        """The columns to pass through, each of which must be there once."""
        kept = kept_among(self.keep, names)
        _check_distinct(kept, names)
        return kept

    def fits(self, names: Sequence[str]) -> bool:
        """Whether a table with these columns has all that is asked for by name."""
        try:
            self.kept(names)
            if self.needed is not None:
                self.needed(names)
        except InputError:
            return False
        return True

    def insists_on(self, some: Collection[str], names: Sequence[str]) -> bool:
        """Whether ``needed`` would refuse the table without some of its columns."""
        request = replace(self, keep=())
        absent = set(some)
        return not request.fits([name for name in names if name not in absent])

    def without_text(self, wanted: Sequence[str], textual: Collection[str]) -> list[str]:
        """The wanted columns that hold numbers. The rest are reported, or else refused."""
        numeric = [name for name in wanted if name not in textual]
        text = [name for name in wanted if name in textual]
        if text and self.on_text is None:
            raise InputError(
                f"there is text or a date, not numbers, in {listed(text)}; "
                + worded("choose the numeric columns with {features}")
            )
        if not numeric and not isinstance(self.keep, Keys):
            found = f" among {listed(text)}" if text else ""
            raise InputError(
                f"there is no numeric column{found}; store numbers as numbers and, in a CSV, "
                "separate them with commas, semicolons, tabs or spaces"
            )
        if text and self.on_text is not None:
            self.on_text(text)
        return numeric

    def choose(self, schema: pa.Schema) -> list[str]:
        """The columns to decode from a file that declares its types."""
        textual = {field.name for field in schema if is_text(field.type)} - {self.keys}
        return self.without_text(self.wanted(column_names(schema)), textual)


def marked(batch: pa.RecordBatch, kept: int, gaps: bool = False) -> pa.RecordBatch:
    """Record in the metadata how many last columns are kept, and if null rows were blank lines."""
    marks = ({b"kept": str(kept)} if kept else {}) | ({b"gaps": ""} if gaps else {})
    return batch.replace_schema_metadata(marks or None)


def is_written(batch: Any) -> bool:
    """Whether its kept columns are the cells of a delimited file that was read with `every_row`."""
    return isinstance(batch, pa.RecordBatch) and b"gaps" in (batch.schema.metadata or {})


def taken_apart(batch: Any) -> tuple[Any, pa.RecordBatch | None, Array | None]:
    """The features of a batch, its kept columns, and a mask of the rows that were blank lines."""
    if not isinstance(batch, pa.RecordBatch) or not (marks := batch.schema.metadata):
        return batch, None, None
    batch, end = batch.replace_schema_metadata(None), batch.num_columns
    first = end - int(marks.get(b"kept", 0))
    data, gaps = batch.select(range(first)), None
    if b"gaps" in marks and first and all(column.null_count for column in data.columns):
        gaps = np.logical_and.reduce([np.asarray(column.is_null()) for column in data.columns])
    return data, batch.select(range(first, end)) if first < end else None, gaps


def _check_distinct(wanted: Sequence[str], names: Sequence[str]) -> None:
    counts = Counter(names)
    if repeated := [name for name in dict.fromkeys(wanted) if counts[name] > 1]:
        raise InputError(
            f"several columns are named {listed(repeated)}; give each a name of its own"
        )


def is_text(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        dated = kind.extension_name == "pandas.period"
        return dated or is_text(kind.storage_type)
    if hasattr(kind, "value_type"):  # Lists, dictionaries and run-end encodings.
        return is_text(kind.value_type)
    return any(
        test(kind)
        for test in (
            pa.types.is_string,
            pa.types.is_large_string,
            pa.types.is_string_view,
            pa.types.is_binary,
            pa.types.is_large_binary,
            pa.types.is_binary_view,
            pa.types.is_fixed_size_binary,
            pa.types.is_temporal,
        )
    )
