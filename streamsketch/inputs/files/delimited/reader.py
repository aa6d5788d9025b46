"""Reading a delimited table: settling its layout, choosing its columns, and converting them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa

from streamsketch import errors
from streamsketch.errors import InputError, listed, worded
from streamsketch.inputs.files.batching import batch_rows, regroup
from streamsketch.inputs.files.columns import Request, marked
from streamsketch.inputs.files.delimited import advice, gaps
from streamsketch.inputs.files.delimited.cells import list_length
from streamsketch.inputs.files.delimited.convert import Converter, Kind, row_keys, survey
from streamsketch.inputs.files.delimited.layout import Layout
from streamsketch.inputs.files.delimited.separators import find_layout
from streamsketch.inputs.files.delimited.table import Table
from streamsketch.inputs.files.delimited.text import Chunk, Text
from streamsketch.inputs.files.streams import open_bytes, suffix_of
from streamsketch.storage.locations import Location


def read(stream: BinaryIO, request: Request) -> Iterator[pa.RecordBatch]:
    """Yield the table in a stream. The request's ``path``, if there is one, allows a look ahead.

    A batch holds the features, then the keys, then the columns to keep.
    """
    text = Text(stream)
    try:
        yield from _read(text, request)
    except InputError as error:
        if cure := advice.word_vectors(text.head):
            raise InputError(f"{error}. If it holds word vectors, {cure}") from None
        raise


def is_vec(path: Location, head: bytes) -> bool:
    """Whether it is a ``.vec`` file of words, and not of something that is read."""
    return suffix_of(path) == ".vec" and re.match(rb"(\d+ \d+\s+)?\S+ -?[\d.]+ ", head) is not None


def refuse_vec(stream: BinaryIO, request: Request) -> Iterator[pa.RecordBatch]:
    cure = advice.word_vectors(Text(stream).head) or "if it is a table, give it the suffix .txt"
    raise InputError(f"word vectors are not read; {cure}")


def _read(text: Text, request: Request) -> Iterator[pa.RecordBatch]:
    path = request.path

    def warn(message: str) -> None:
        errors.warn(f"{request.name}: {message}")

    layout = _settle(find_layout(text.head), request, warn)
    table = Table(layout)
    chunks = _chunks(text, layout)
    first = next(chunks)

    spare = _spare_columns(table, layout, first, request)
    present = sorted(set(range(len(table.names))) - set(spare))
    names = [table.names[place] for place in present]
    place_of = dict(zip(names, present, strict=True))
    keep = {name: place_of[name] for name in request.kept(names)}
    labels = [table.names[place] for place in layout.labels if place not in spare]
    wanted = [name for name in request.wanted(names, labels) if name != request.keys]
    wanted = [name for name in wanted if name not in keep or request.needed]
    places = [place_of[name] for name in wanted]

    found = survey(table, [first], places)
    if path is not None and (unseen := [place for place in places if place not in found]):
        with open_bytes(path) as again:
            found |= survey(table, _chunks(Text(again), layout), unseen)
    textual = {place: seen for place, seen in found.items() if seen.kind is Kind.TEXT}
    if lists := {place: seen.cell for place, seen in textual.items() if list_length(seen.cell)}:
        cure = advice.list_cells(layout, lists, text.encoding)
        if request.on_text is None or len(textual) == len(places):
            raise InputError(cure)
        warn(f"some numbers are left out, since {cure}")
    # A column of notes may be empty in one file. As numbers, it would make every row missing.
    is_filled = request.missing in ("zero", "mean")
    drops_empty = path is not None and request.on_text and not is_filled and found
    empty = set(places) - set(found) if drops_empty else set()
    features = request.without_text(wanted, {table.names[place] for place in {*textual, *empty}})
    unnamed = [name for name in features if not layout.titles[place_of[name]]]
    if unnamed and any(layout.titles) and not request.insists_on(unnamed, names):
        warn(
            f"the header has no name for {listed(unnamed)}, which could be row labels but were "
            "read as features; "
            + worded("name them in the header, or choose the columns with {features}")
        )

    kinds = {place_of[name]: Kind.NUMBER for name in features}
    kinds |= {place: seen.kind for place, seen in found.items() if place in kinds}
    # Spreadsheets that write 1.234 for a thousand and more use semicolons, or tabs in UTF-16.
    regional = layout.separator == ";" or (layout.separator == "\t" and "utf-16" in text.encoding)
    converter = Converter(
        table,
        kinds=kinds,
        textual=textual,
        spare=spare,
        allow_missing=request.missing != "error",
        trust_points=layout.spaced or not regional,
    )

    def complete(chunk: Chunk, numbers: pa.RecordBatch | None) -> tuple[Chunk, pa.RecordBatch]:
        written = table.written(chunk, list(keep.values())) if keep else []
        batch = pa.record_batch(written[:1], [""]).select([]) if numbers is None else numbers
        may_hide_rows = '"' in chunk.text and batch.num_rows < chunk.text.count("\n")
        if may_hide_rows and (message := advice.swallowed_rows(chunk, layout)):
            warn(message)
        if request.every_row and request.missing == "zero":  # so that only gaps are null
            zeros = [pa.scalar(0).cast(kind) for kind in batch.schema.types]
            filled = map(pa.Array.fill_null, batch.columns, zeros)
            batch = pa.RecordBatch.from_arrays(list(filled), schema=batch.schema)
        if request.keys in place_of:
            keys = row_keys(table, chunk, place_of[request.keys])
            batch = batch.append_column(request.keys, keys)
        for name, column in zip(keep, written, strict=True):
            batch = batch.append_column(name, column)
        return chunk, batch

    every = itertools.chain([first], chunks)
    pairs = converter.converted(every) if kinds else zip(every, itertools.repeat(None))
    converted = _checked(table, itertools.starmap(complete, pairs))
    batches = gaps.put_back(converted) if request.every_row else gaps.report(converted, warn)
    kept_bytes = len(first.text) / max(first.text.count("\n"), 1) if keep else 0
    for batch in regroup(batches, batch_rows(8 * len(features) + kept_bytes)):
        yield marked(batch, len(keep), gaps=request.every_row)


def _settle(layout: Layout, request: Request, warn: Callable[[str], None]) -> Layout:
    """Of two plausible layouts, the one that alone has the columns that are asked for."""
    for doubt in layout.doubts:
        if doubt.rival and request.fits(layout.names) != request.fits(doubt.rival.names):
            if not request.fits(layout.names):
                return _settle(doubt.rival, request, warn)
        elif doubt.refuses:
            raise InputError(doubt.message)
        else:
            warn(doubt.message)
    return layout


def _chunks(text: Text, layout: Layout) -> Iterator[Chunk]:
    for chunk in text.chunks(layout.separator, layout.first_line, layout.spaced):
        yield gaps.take_out(chunk, layout)


def _spare_columns(table: Table, layout: Layout, chunk: Chunk, request: Request) -> list[int]:
    """Columns with neither name nor values: a margin, or a separator that ends each line."""
    untitled = [place for place, title in enumerate(layout.titles) if not title]
    # Where no cell may be missing, what lies between two tabs in every line is no column.
    if not any(layout.titles) and (layout.separator, request.missing) != ("\t", "error"):
        untitled = untitled[1:][-1:]
    filled = survey(table, [chunk], untitled)
    return [place for place in untitled if place not in filled]


def _checked(table: Table, batches: Iterable[tuple[Chunk, pa.RecordBatch]]) -> Iterator[gaps.Rows]:
    """Each batch is held back until it is known not to end the file with a total."""
    held = None
    for rows in gaps.between_rows(batches):
        if held:
            yield held
        held = rows
    if held:
        table.check_ending(held.chunk)
        yield held
