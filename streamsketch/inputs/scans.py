"""Tables that are read a run of rows at a time, and only in the columns that are asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from streamsketch.inputs import frames, tables
from streamsketch.inputs.kinds import is_from

_HUB_ROWS = 4096


@dataclass(frozen=True)
class Scan:
    """``batches`` gives Arrow tables or pandas frames of some columns, and ``whole`` just one.

    Without ``names``, which only reading would tell, they give every column.
    """

    names: list[Any] | None
    batches: Callable[[list[Any]], Iterable[Any]]
    whole: Callable[[list[Any]], Any]


def open_scan(source: Any) -> Scan:
    if isinstance(source, pa.RecordBatchReader):
        return Scan(None, lambda _: source, lambda _: source.read_all())
    if is_from(source, "pyarrow.dataset", "Scanner"):
        return Scan(None, lambda _: source.to_batches(), lambda _: source.to_table())
    if is_from(source, "pyarrow.dataset", "Dataset"):
        return Scan(
            tables.column_names(source.schema),
            lambda names: source.to_batches(columns=names, batch_readahead=1, fragment_readahead=1),
            lambda names: source.to_table(columns=names),
        )
    if is_from(source, "dask.dataframe", "DataFrame"):
        return Scan(
            list(source.columns),
            lambda names: (part.compute() for part in source[names].to_delayed()),
            lambda names: source[names].compute(),
        )
    if is_from(source, "polars", "LazyFrame") or is_from(source, "polars", "DataFrame"):
        return _polars(source)
    return _hub(source)


def _polars(frame: Any) -> Scan:
    is_lazy = is_from(frame, "polars", "LazyFrame")
    present = frame.collect_schema().names() if is_lazy else frame.columns

    def whole(names: list[str]) -> Any:
        chosen = frames.polars_columns(frame, present, names)
        return frames.polars_to_arrow(chosen.collect() if is_lazy else chosen)

    def batches(names: list[str]) -> Iterable[Any]:
        if not hasattr(frame, "collect_batches"):  # an eager frame, or an old Polars
            return [whole(names)]
        chosen = frames.polars_columns(frame, present, names)
        return map(frames.polars_to_arrow, chosen.collect_batches())

    return Scan(present, batches, whole)


def _hub(dataset: Any) -> Scan:
    """A Hugging Face dataset. Its format may hide columns, and a stream may not know its own."""
    present, shown = dataset.column_names, getattr(dataset, "format", {})
    if shown.get("columns") is not None and not shown["output_all_columns"]:
        present = [name for name in present if name in shown["columns"]]
    if present is not None:
        present = tables.column_names(pa.schema([(name, pa.null()) for name in present]))

    def batches(names: list[str]) -> Iterator[Any]:
        chosen = dataset if present is None else dataset.select_columns(names)
        yield from chosen.with_format("arrow").iter(_HUB_ROWS)

    def whole(names: list[str]) -> Any:
        parts = list(batches(names)) or [pa.table({name: [] for name in names})]
        return pa.concat_tables(parts, promote_options="permissive")

    return Scan(present, batches, whole)


def as_arrow(value: Any) -> Any:
    """Anything of the kind ``ARROW``, as a table, a column, or something for `open_scan`."""
    if is_from(value, "polars", "DataFrame"):
        return value
    if is_from(value, "polars", "Series"):
        return frames.polars_to_arrow(value.to_frame()).column(0)
    if is_from(value, "datasets", "Column"):
        name = value.column_name
        return value.source.select_columns(name).with_format("arrow")[:].column(name)
    return tables.import_arrow(value)
