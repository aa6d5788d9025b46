"""Arrow's tables and columns, and tables that are scanned a run of rows at a time."""

from __future__ import annotations

import contextlib
import functools
import re
import sys
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch.errors import InputError, Phrase
from streamsketch.inputs.containers import frames
from streamsketch.inputs.containers.base import Container, Needed, batch_length, cut
from streamsketch.inputs.containers.frames import PandasFrame
from streamsketch.inputs.named import Columns, MapColumn, NamedMatrix
from streamsketch.inputs.values import columns
from streamsketch.inputs.values.foreign import exports_arrow, has, is_from
from streamsketch.inputs.values.tables import column_names, from_arrow, from_column
from streamsketch.io.batching import in_one_batch

_RUN_ROWS = 4096
# Each can be read only once. The second is Arrow Flight's, from ``do_get`` and in ``do_put``.
_READERS = ("pyarrow", "RecordBatchReader"), ("pyarrow._flight", "MetadataRecordBatchReader")


class ArrowTable(Container):
    types = ("pyarrow", "Table"), ("pyarrow", "RecordBatch")
    is_table = True

    def open(self) -> Columns:
        table, names = self.value, column_names(self.value.schema)

        def originals(chosen: list[str]) -> Any:
            return in_one_batch(pa.table(table.select(chosen)).replace_schema_metadata(None))

        index = [] if len(names) == table.num_columns else sorted({*table.schema.names} - {*names})
        convert = functools.partial(from_arrow, table)
        return Columns(names, convert, originals=originals, index=index)

    def slices(self, by: str, needed: Needed = list) -> Iterable[Any]:
        table, (length, width) = self.value, self.value.shape
        entries = max(length * width, table.get_total_buffer_size() // 8)
        is_whole = by != "rows" or 0 < length <= batch_length(length, entries)
        return [table] if is_whole else cut(table, length, entries)


class ArrowColumn(Container):
    """An Arrow array. One of lists is a batch, one of structs a table, and any other one row."""

    def open(self) -> NamedMatrix | Columns:
        kind = self.value.type
        if pa.types.is_struct(kind) and not columns.is_vectors(kind):
            return ArrowTable(pa.table(self.value.flatten(), [field.name for field in kind])).open()
        return from_column(columns.convert(self.value, "the array"), "the array")

    def slices(self, by: str, needed: Needed = list) -> Iterable[Any]:
        column = self.value
        is_tensor = isinstance(column.type, pa.FixedShapeTensorType)
        if by == "rows" and (is_tensor or hasattr(column.type, "value_field")):
            return cut(column, len(column), column.get_total_buffer_size() // 8)
        return [column]


class Scan(Container):
    """A table that is read in parts. A subclass gives `_parts`, and `columns` if it knows them."""

    is_scan = True
    _adapter: type[ArrowTable | PandasFrame] = ArrowTable  # for what `_parts` and `_whole` return

    @abstractmethod
    def _parts(self, names: list[Any]) -> Iterable[Any]: ...

    def _whole(self, names: list[Any]) -> Any:
        parts = list(self._parts(names)) or [pa.table({name: [] for name in names})]
        return (
            parts[0] if len(parts) == 1 else pa.concat_tables(parts, promote_options="permissive")
        )

    def open(self) -> Columns:
        if (present := self.columns()) is None:
            return self._adapter(self._whole([])).open()

        def convert(names: list[Any]) -> NamedMatrix:
            table = self._whole(names or present[:1])  # read one column, to count the rows
            return self._adapter(table).open().convert(names)

        def originals(names: list[Any]) -> Any:
            return in_one_batch(pa.table(self._whole(names)))

        return Columns(present, convert, originals=originals)

    def slices(self, by: str, needed: Needed = list) -> Iterable[Any]:
        if by == "columns" and self.is_scan:
            kind = type(self.value).__name__
            cause = Phrase("a {kind} is read row by row, not with {by:columns}", kind=kind)
            raise InputError(cause, Phrase("use {by:rows}"), "give the whole table")
        if by == "columns":
            return [self.value]
        present = self.columns()
        tables = self._parts([] if present is None else needed(present))
        return (part for table in tables for part in self._adapter(table).slices(by))

    def shards(self, by: str) -> Iterable[Any] | None:
        if is_reader(self.value):  # it cannot be sent, but its batches can
            return (batch for batch in self._parts([]))
        return [self.value] if self.is_scan else None


class ArrowReader(Scan):
    types = *_READERS, ("pyarrow.dataset", "Scanner")

    def _parts(self, names: list[Any]) -> Any:
        return self.value.to_reader() if has(self.value, "to_reader") else self.value

    def _whole(self, names: list[Any]) -> Any:
        return self._parts(names).read_all()


class ArrowFile(Scan):
    """What ``pyarrow.ipc.open_file`` returns."""

    types = (("pyarrow.lib", "_RecordBatchFileReader"),)

    def _parts(self, names: list[Any]) -> Any:
        return map(self.value.get_batch, range(self.value.num_record_batches))

    def _whole(self, names: list[Any]) -> Any:
        return self.value.read_all()


class ParquetFile(Scan):
    types = (("pyarrow.parquet", "ParquetFile"),)

    def columns(self) -> list[Any]:
        return column_names(self.value.schema_arrow)

    def _parts(self, names: list[Any]) -> Any:
        return self.value.iter_batches(_RUN_ROWS, columns=names)

    def _whole(self, names: list[Any]) -> Any:
        return self.value.read(names)


class ArrowDataset(Scan):
    types = (("pyarrow.dataset", "Dataset"),)

    def columns(self) -> list[Any]:
        return column_names(self.value.schema)

    def _parts(self, names: list[Any]) -> Any:
        return self.value.to_batches(columns=names, batch_readahead=1, fragment_readahead=1)

    def _whole(self, names: list[Any]) -> Any:
        return self.value.to_table(columns=names)

    def files(self) -> list[Any]:
        return list(getattr(self.value, "files", []))


class DaskFrame(Scan):
    types = (("dask.dataframe", "DataFrame"),)
    _adapter = PandasFrame

    def columns(self) -> list[Any]:
        return frames.column_names(self.value)

    def _parts(self, names: list[Any]) -> Any:
        return (part.compute() for part in self.value[names].to_delayed())

    def _whole(self, names: list[Any]) -> Any:
        return self.value[names].compute()


class PolarsFrame(Scan):
    types = ("polars", "LazyFrame"), ("polars", "DataFrame")

    def __init__(self, value: Any, feature_dims: int | None = None) -> None:
        self.value, self.is_scan = value, is_from(value, "polars", "LazyFrame")

    def columns(self) -> list[Any]:
        schema = self.value.collect_schema() if self.is_scan else self.value.schema
        is_map = re.compile(r"Map\(|List\(Struct\(\{'key': .*, 'value': ").match
        return [MapColumn(name) if is_map(str(kind)) else name for name, kind in schema.items()]

    def _parts(self, names: list[Any]) -> Any:
        chosen = self.value
        if names != (present := self.columns()):  # by place: Polars reads some names as patterns
            place = {name: j for j, name in enumerate(present)}
            chosen = chosen.select(sys.modules["polars"].nth([place[name] for name in names]))
        if not hasattr(chosen, "collect_batches"):  # an eager frame, or an old Polars
            return [_from_polars(chosen.collect() if self.is_scan else chosen)]
        return map(_from_polars, chosen.collect_batches())


class HubDataset(Scan):
    """A Hugging Face dataset. Its format may hide columns, and a streamed one may not list any."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        if is_from(value, "datasets", "Dataset"):
            return bool(value.format["type"] != "custom")  # else a function makes its rows
        return is_from(value, "datasets", "IterableDataset")

    def columns(self) -> list[Any] | None:
        if (present := self.value.column_names) is None:
            return None
        shown = getattr(self.value, "format", {})
        if shown.get("columns") is not None and not shown["output_all_columns"]:
            present = [name for name in present if name in shown["columns"]]
        return column_names(pa.schema([(name, pa.null()) for name in present]))

    def _parts(self, names: list[Any]) -> Iterator[Any]:
        chosen = self.value if self.columns() is None else self.value.select_columns(names)
        yield from chosen.with_format("arrow").iter(_RUN_ROWS)


class ArrowExporter(Container):
    """Any other table or column that exports Arrow data, which then goes to its own adapter."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        if is_from(value, "datasets", "Column") and HubDataset.accepts(value.source):
            return has(value.features, "feature") or has(value.features, "shape")  # of vectors
        return exports_arrow(value)

    def open(self) -> NamedMatrix | Columns:
        return self._imported().open()

    def slices(self, by: str, needed: Needed = list) -> Iterable[Any]:
        return self._imported().slices(by) if by == "rows" else [self.value]

    def _imported(self) -> Container:
        value = self.value
        if isinstance(value, pa.Array | pa.ChunkedArray):
            return ArrowColumn(value)
        if is_from(value, "polars", "Series"):
            return ArrowColumn(_from_polars(value.to_frame()).column(0))
        if is_from(value, "datasets", "Column"):
            chosen = value.source.select_columns(value.column_name)
            return ArrowColumn(chosen.with_format("arrow")[:].column(0))
        try:
            is_stream = has(value, "__arrow_c_stream__")
            with contextlib.suppress(pa.ArrowInvalid):
                if not has(value, "dtype"):  # only a table's schema tells of a pandas index
                    if is_stream:
                        return ArrowReader(pa.RecordBatchReader.from_stream(value))
                    return ArrowTable(pa.record_batch(value))
            return ArrowColumn(pa.chunked_array(value) if is_stream else pa.array(value))
        except pa.ArrowException as error:
            raise InputError(
                f"Arrow cannot read this {type(value).__name__} ({str(error)[:160]!r})",
                "cast its columns to floats",
            ) from error


def is_reader(value: Any) -> bool:
    return any(is_from(value, *kind) for kind in _READERS)


def _from_polars(frame: Any) -> Any:
    """Convert to Arrow, which has no 128-bit integers: they become decimals, or else floats."""
    polars = sys.modules["polars"]
    for series in [frame[:, j] for j, dtype in enumerate(frame.dtypes) if "Int128" in str(dtype)]:
        try:
            series = series.cast(_narrowed(series.dtype, polars.Decimal(38, 0)))
        except polars.exceptions.PolarsError:
            series = series.cast(_narrowed(series.dtype, polars.Float64))
        frame = frame.with_columns(series)
    return pa.table(frame)


def _narrowed(dtype: Any, leaf: Any) -> Any:
    polars = sys.modules["polars"]
    if isinstance(dtype, polars.Array):
        return polars.Array(_narrowed(dtype.inner, leaf), dtype.size)
    if isinstance(dtype, polars.List):
        return polars.List(_narrowed(dtype.inner, leaf))
    if isinstance(dtype, polars.Struct):
        return polars.Struct({field.name: _narrowed(field.dtype, leaf) for field in dtype.fields})
    return leaf if "Int128" in str(dtype) else dtype
