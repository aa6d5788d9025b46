"""Delimited text, as programs, spreadsheets and people write it.

``text`` decodes the bytes and cuts them into chunks of whole records. ``layout`` finds the table in
the first lines. ``convert`` parses a chunk, with the spellings of numbers in ``cells``. ``gaps``
accounts for blank rows, and ``advice`` recognizes text that is no plain table.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa

from streamsketch.errors import InputError, Phrase, listed
from streamsketch.io.batching import batch_rows, regroup
from streamsketch.io.delimited import advice, gaps
from streamsketch.io.delimited.cells import list_length
from streamsketch.io.delimited.convert import CellType, ChunkParser, Converter, survey
from streamsketch.io.delimited.layout import CsvLayout, find_layout
from streamsketch.io.delimited.text import Chunk, Text
from streamsketch.io.locations import Location
from streamsketch.io.records import FileBatch, Request
from streamsketch.io.streams import open_bytes, suffix_of


def read(stream: BinaryIO, request: Request) -> Iterator[FileBatch]:
    """The batches of the table in a stream. One that has a path may be read twice."""
    text = Text(stream)
    try:
        yield from _read(text, request)
    except InputError as error:
        if not (cure := advice.word_vectors(text.head)):
            raise
        aside = f". If it holds word vectors, {cure}"
        if not error.remedies:
            raise InputError(error.cause + aside).at(*error.places) from None
        raise error.with_remedies(*error.remedies[:-1], error.remedies[-1] + aside) from None


def is_vec(path: Location, head: bytes) -> bool:
    """Whether it is a ``.vec`` file of word vectors, and not another format with that suffix."""
    return suffix_of(path) == ".vec" and re.match(rb"(\d+ \d+\s+)?\S+ -?[\d.]+ ", head) is not None


def refuse_vec(stream: BinaryIO, request: Request) -> Iterator[FileBatch]:
    cure = advice.word_vectors(Text(stream).head) or "if it is a table, give it the suffix .txt"
    raise InputError("word vectors are not read", cure)


def _read(text: Text, request: Request) -> Iterator[FileBatch]:
    path = request.file.path
    layout = _settle(find_layout(text.head), request)
    parser = ChunkParser(layout)
    chunks = _chunks(text, layout)
    first = next(chunks)

    spare = _spare_columns(parser, layout, first, request)
    present = sorted(set(range(len(parser.names))) - set(spare))
    names = [parser.names[place] for place in present]
    place_of = dict(zip(names, present, strict=True))
    keep = {name: place_of[name] for name in request.kept(names)}
    labels = [parser.names[place] for place in layout.labels if place not in spare]
    wanted = [name for name in request.wanted(names, labels) if name != request.keys]
    places = [place_of[name] for name in wanted]

    found = survey(parser, [first], places)
    if path is not None and (unseen := [place for place in places if place not in found]):
        with open_bytes(path) as again:
            found |= survey(parser, _chunks(Text(again), layout), unseen)
    textual = {place: seen for place, seen in found.items() if seen.kind is CellType.TEXT}
    if lists := {place: seen.cell for place, seen in textual.items() if list_length(seen.cell)}:
        cause, cure = advice.list_cells(layout, lists, text.encoding)
        if request.on_text is None or len(textual) == len(places):
            raise InputError(cause, cure)
        request.warn(f"some numbers are left out, since {cause}", cure)
    # A column of notes may be empty in one file. As numbers, it would make every row missing.
    is_filled = request.empty_cells in ("zero", "impute")
    drops_empty = path is not None and request.on_text and not is_filled and found
    empty = set(places) - set(found) if drops_empty else set()
    features = request.without_text(wanted, {parser.names[place] for place in {*textual, *empty}})
    unnamed = [name for name in features if not layout.titles[place_of[name]]]
    if unnamed and any(layout.titles) and not request.insists_on(unnamed, names):
        request.warn(
            f"the header has no name for {listed(unnamed)}, which could be row labels but were "
            "read as features",
            "name them in the header",
            Phrase("choose the columns with {features}"),
        )

    kinds = {place_of[name]: CellType.NUMBER for name in features}
    kinds |= {place: seen.kind for place, seen in found.items() if place in kinds}
    # Spreadsheets that write 1.234 for a thousand and more use semicolons, or tabs in UTF-16.
    regional = layout.separator == ";" or (layout.separator == "\t" and "utf-16" in text.encoding)
    converter = Converter(
        parser,
        kinds=kinds,
        textual=textual,
        spare=spare,
        request=request,
        trust_points=layout.spaced or not regional,
    )

    def complete(chunk: Chunk, numbers: pa.RecordBatch | None) -> tuple[Chunk, pa.RecordBatch]:
        written = parser.written(chunk, list(keep.values())) if keep else []
        batch = pa.record_batch(written[:1], [""]).select([]) if numbers is None else numbers
        may_hide_rows = '"' in chunk.text and batch.num_rows < chunk.text.count("\n")
        if may_hide_rows and (cause := advice.swallowed_rows(chunk, layout)):
            request.warn(cause, "if they are, delete the quotes")
        if request.keys in place_of:
            keys = parser.keys(chunk, place_of[request.keys])
            batch = batch.append_column(request.keys, keys)
        for name, column in zip(keep, written, strict=True):
            batch = batch.append_column(name, column)
        return chunk, batch

    every = itertools.chain([first], chunks)
    pairs = converter.converted(every) if kinds else zip(every, itertools.repeat(None))
    converted = _checked(parser, itertools.starmap(complete, pairs))
    batches = gaps.put_back(converted) if request.keep else gaps.report(converted, request.warn)
    kept_bytes = len(first.text) / max(first.text.count("\n"), 1) if keep else 0
    for batch in regroup(batches, batch_rows(8 * len(features) + kept_bytes)):
        batch, blank_rows = gaps.unmarked(batch) if request.keep else (batch, None)
        end = batch.num_columns - len(keep)  # the kept columns follow the features and the keys
        values = batch.select(range(end))
        kept = batch.select(range(end, batch.num_columns)) if keep else None
        yield FileBatch(values, kept=kept, blank_rows=blank_rows, is_text=True)


def _settle(layout: CsvLayout, request: Request) -> CsvLayout:
    """Settle each doubt by the layout that alone has the requested columns, or warn or refuse."""
    for doubt in layout.doubts:
        if doubt.rival and request.fits(layout.names) != request.fits(doubt.rival.names):
            if not request.fits(layout.names):
                return _settle(doubt.rival, request)
        elif doubt.refuses:
            raise InputError(*doubt.words)
        else:
            request.warn(*doubt.words)
    return layout


def _chunks(text: Text, layout: CsvLayout) -> Iterator[Chunk]:
    for chunk in text.chunks(layout.separator, layout.first_line, layout.spaced):
        yield gaps.take_out(chunk, layout)


def _spare_columns(
    parser: ChunkParser, layout: CsvLayout, chunk: Chunk, request: Request
) -> list[int]:
    """Columns with neither name nor values: a margin, or a separator that ends each line."""
    untitled = [place for place, title in enumerate(layout.titles) if not title]
    # Without a header only a last column can be spare, unless tabs repeat and gaps are refused.
    if not any(layout.titles) and (layout.separator, request.empty_cells) != ("\t", "refuse"):
        untitled = untitled[1:][-1:]
    filled = survey(parser, [chunk], untitled)
    return [place for place in untitled if place not in filled]


def _checked(
    parser: ChunkParser, batches: Iterable[tuple[Chunk, pa.RecordBatch]]
) -> Iterator[gaps.ChunkRows]:
    """Hold back one batch, so that the last can be checked for a row of totals first."""
    held = None
    for rows in gaps.between_rows(batches):
        if held:
            yield held
        held = rows
    if held:
        parser.check_ending(held.chunk)
        yield held
