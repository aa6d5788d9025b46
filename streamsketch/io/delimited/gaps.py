"""Gaps are rows of empty cells. They are removed before parsing, then reported or made nulls."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch.io import batching
from streamsketch.io.delimited.layout import CsvLayout
from streamsketch.io.delimited.text import Chunk, Gap, record_pattern
from streamsketch.numerics.arrays import Array


class ChunkRows(NamedTuple):
    """The rows of a chunk, and where blank rows lay before and between them."""

    chunk: Chunk
    batch: pa.RecordBatch
    before: int  # how many gaps lie between the rows of earlier chunks and this chunk
    within: list[int]  # for each other gap, the row that follows it
    line: int  # the line of the first gap, or 0


def take_out(chunk: Chunk, layout: CsvLayout) -> Chunk:
    """The chunk with an empty line for each comment and each blank row.

    A line without a separator is no row, except in a table of one column.
    """
    separator = layout.separator
    single = len(layout.titles) == 1 and not layout.double_spaced
    blank = rf'(?!""\n)(?:[{separator}]|[^\S\n]|"\s*+"(?!"))' + ("*+" if single else "++")
    comment = r"#(?:\t.*)?" if layout.spaced else rf"#(?: [^{separator}\n]*)?"
    if not re.search(rf"\n(?:{blank}|{comment})\n", "\n" + chunk.text):
        return chunk
    is_no_row = re.compile(rf"(?:{blank}|({comment})|)\n").fullmatch
    records, gaps = re.findall(record_pattern(separator), chunk.text), []
    line, rows = chunk.line, 0
    for at, record in enumerate(records):
        lines = record.count("\n")
        if found := is_no_row(record):
            records[at] = "\n" * lines
            if not found[1] and (single or separator in record):
                gaps.append(Gap(line, rows))
        else:
            rows += 1
        line += lines
    return Chunk("".join(records), chunk.line, tuple(gaps))


def report(batches: Iterable[ChunkRows], warn: Callable[..., None]) -> Iterator[pa.RecordBatch]:
    """The batches as they are, and then one warning if there were gaps between their rows."""
    count = first = 0
    for _, batch, before, rows, line in batches:
        count, first = count + before + len(rows), first or line
        yield batch
    if count:
        what = "1 row" if count == 1 else f"{count:,} rows"
        warn(
            f"skipped {what} of empty cells between rows of data, first on line {first}",
            "delete such rows",
            "write NA in their cells to have them count as missing",
        )


def put_back(batches: Iterable[ChunkRows]) -> Iterator[pa.RecordBatch]:
    """The batches with a row of nulls for each gap between their rows.

    Each gets a last column that is null only in a gap, since a row such as ``7,,`` is none.
    """
    for _, batch, before, rows, _ in batches:
        batch = batch.append_column("", pa.repeat(True, batch.num_rows))
        step = batching.batch_rows(8 * batch.num_columns)
        for start in range(0, before, step):
            yield batch.take(pa.nulls(min(step, before - start), pa.int64()))
        if rows:
            order = np.insert(np.arange(batch.num_rows), rows, -1)
            for part in np.split(order, range(step, len(order), step)):
                yield batch.take(pa.array(part, mask=part < 0))
        else:
            yield batch


def unmarked(batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Array | None]:
    """A batch from `put_back` without its last column, and the mask of its gaps if it has any."""
    marks = batch.column(last := batch.num_columns - 1)
    return batch.select(range(last)), np.asarray(marks.is_null()) if marks.null_count else None


def between_rows(batches: Iterable[tuple[Chunk, pa.RecordBatch]]) -> Iterator[ChunkRows]:
    """The batches that have rows. Gaps above the first row and below the last are dropped."""
    started, waiting, line = False, 0, 0
    for chunk, batch in batches:
        gaps = [gap for gap in chunk.gaps if started or gap.row]
        within = [gap.row for gap in gaps if gap.row < batch.num_rows]
        if batch.num_rows:
            first = line if waiting else gaps[0].line if within else 0
            yield ChunkRows(chunk, batch, waiting, within, first)
            started, waiting = True, 0
        if after := gaps[len(within) :]:
            line, waiting = line if waiting else after[0].line, waiting + len(after)
