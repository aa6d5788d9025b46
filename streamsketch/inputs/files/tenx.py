"""Cell Ranger's folders: a Matrix Market file of genes × cells, beside the names of both."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from streamsketch.errors import InputError, warn
from streamsketch.inputs.files import matrices
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.plaintext import market
from streamsketch.inputs.files.plaintext.lines import read_lines
from streamsketch.inputs.files.stored.base import choose
from streamsketch.inputs.files.stored.layouts.cells import expression_of, genes_are_rows
from streamsketch.inputs.files.stored.opened import Opened, Take, numbered
from streamsketch.inputs.files.stored.views import Transposed
from streamsketch.inputs.files.streams import open_bytes
from streamsketch.inputs.keep import OBS_NAMES
from streamsketch.storage.locations import Location

_MATRIX = re.compile(r"([^.].*)?matrix\.mtx(?:\.gz)?")


class _Sample(NamedTuple):
    matrix: Location
    barcodes: Location
    features: Location


def _sample_of(matrix: Location) -> _Sample | None:
    """The files that go with a matrix. Archives put the sample's name before each of the three."""
    if not (found := _MATRIX.fullmatch(matrix.name)):
        return None

    def beside(*stems: str) -> Location | None:
        names = (f"{found[1] or ''}{stem}.tsv{end}" for stem in stems for end in ("", ".gz"))
        return next((file for name in names if (file := matrix.parent / name).is_file()), None)

    barcodes, features = beside("barcodes"), beside("genes", "features")
    return _Sample(matrix, barcodes, features) if barcodes and features else None


def _samples(folder: Location) -> dict[str, _Sample]:
    files: list[Location] = sorted(folder.iterdir(), key=str, reverse=True)  # Unpacked ones win.
    found = filter(None, map(_sample_of, files))
    return {sample.matrix.name.removesuffix(".gz"): sample for sample in found}


def is_tenx(folder: Location) -> bool:
    return bool(_samples(folder))


def read_market(path: Location, request: Request) -> Iterator[Any]:
    """Any Matrix Market file, as it is stored, with a warning if its rows seem to be genes."""
    if request.by == "rows" and _sample_of(path):
        warn(f"{str(path)!r}: {genes_are_rows('for cells, give its folder')}")
    return matrices.read_market(path, request)


@contextlib.contextmanager
def open_folder(folder: Location, request: Request) -> Iterator[Opened]:
    samples = _samples(folder)
    sample = samples[choose(list(samples), request.array)]
    stored = _Market(sample.matrix, market.shape(sample.matrix))
    width, length = stored.shape
    _check_length(sample.features, width)
    features = list(map(_cells, _lines(sample.features)))
    kinds = [cells[2] if len(cells) > 2 else "" for cells in features]
    matrix, places = expression_of(Transposed(stored), kinds)

    def names() -> tuple[str, ...]:
        """The symbols, which follow the ids. scanpy numbers repeats before it picks the genes."""
        every = numbered([cells[len(cells) > 1] for cells in features], None)
        return tuple(every[place] for place in places)

    def barcodes(start: int) -> Take:
        _check_length(sample.barcodes, length)
        lines = itertools.islice(_lines(sample.barcodes), start, None)
        labels = (line.partition("\t")[0] for line in lines)
        return lambda count: pa.array(itertools.islice(labels, count), pa.string())

    yield Opened(matrix, names, {OBS_NAMES: barcodes})


def _lines(path: Location) -> Iterator[str]:
    with open_bytes(path) as stream:
        yield from (
            text.replace('"', "") for run in read_lines(stream) for _, text in run.numbered()
        )


def _cells(line: str) -> list[str]:
    """A spreadsheet may have saved the table again with its own separator."""
    return re.split("\t" if "\t" in line else "[,;]", line)


def _check_length(path: Location, count: int) -> None:
    if (found := sum(1 for _ in _lines(path))) != count:
        raise InputError(
            f"{path.name!r} has {found:,} lines where the matrix needs {count:,}; "
            "give it one for each, and no header"
        )


@dataclass(frozen=True)
class _Market:
    """A Matrix Market file as a stored matrix. It can only be read from its start."""

    path: Location
    shape: tuple[int, ...]

    def cuts(self, axis: int) -> Sequence[int]:
        return [0]

    def slices(self, axis: int, span: range) -> Iterator[Any]:
        start = 0
        for batch in matrices.read_market(self.path, Request(by=("rows", "columns")[axis])):
            length = batch.shape[axis]
            first, last = max(span.start - start, 0), min(span.stop - start, length)
            if last - first == length:
                yield batch
            elif first < last:
                yield batch[:, first:last] if axis else batch[first:last]
            start += length
