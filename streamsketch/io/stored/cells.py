"""loom files, and Cell Ranger's HDF5 files and folders.

All store genes × cells, and are read as cells × genes, as scanpy reads them. A folder holds a
Matrix Market file and the names of its genes and its cells.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import html
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, Phrase, Words
from streamsketch.io.locations import Location
from streamsketch.io.plaintext import lines_in, market
from streamsketch.io.records import OBS_NAMES, FileBatch, Request
from streamsketch.io.stored.anndata import StoredFrame
from streamsketch.io.stored.base import StoredMatrix
from streamsketch.io.stored.matrices import Compressed
from streamsketch.io.stored.opened import Opened, Take, numbered, open_dense
from streamsketch.io.stored.tree import Node, choose, find, member, probe
from streamsketch.numerics.arrays import Array

# loom's own convention comes first, then what anndata and other tools write.
_GENE_KEYS = ("Gene", "var_names", "gene_names", "Accession")
_CELL_KEYS = ("CellID", "obs_names", "cell_names", "Barcode")
_MATRIX = re.compile(r"([^.].*)?matrix\.mtx(?:\.gz)?")


def _genes_are_rows(for_cells: str) -> tuple[Words, ...]:
    """The cause and the remedies of the warning for genes × cells that are read by rows."""
    cause = "it is read as stored, so its genes are the observations"
    return cause, f"for cells, {for_cells}", Phrase("use {by:columns}")


def expression_of(matrix: StoredMatrix, kinds: Sequence[str]) -> tuple[StoredMatrix, Sequence[int]]:
    """The columns that are genes, and their places. scanpy leaves out antibodies and the like."""
    is_gene = [kind.lower().split() in ([], ["gene", "expression"]) for kind in kinds]
    genes = np.flatnonzero(is_gene)
    if len(genes) in (0, matrix.shape[1]):
        return matrix, range(matrix.shape[1])
    return SomeColumns(matrix, genes), genes.tolist()


def loom_matrix(root: Node) -> Node | None:
    """The main matrix, if this is a loom file."""
    parts = (probe(root, name) for name in ("row_attrs", "col_attrs"))
    is_loom = all(part is not None and part.is_group for part in parts)
    matrix = find(root, "matrix") if is_loom else None
    return matrix if matrix is not None and not matrix.is_group else None


def open_loom(root: Node, request: Request) -> Opened | None:
    if (main := loom_matrix(root)) is None:
        return None
    if name := (request.file.array or "").strip("/"):
        node = find(root, name) if name == "matrix" or name.startswith("layers/") else None
        if node is None or node.is_group:
            return None
        return _as_stored(open_dense(node.open(), request), request)
    stored = open_dense((find(root, "layers/spliced") or main).open(), request)
    if request.by == "columns":
        cause = Phrase("a loom file gives its cells with {by:columns} too, but without names")
        return dataclasses.replace(stored, warning=(cause, Phrase("drop {by!s}")))
    width, length = stored.matrix.shape
    genes, cells = member(root, "row_attrs"), member(root, "col_attrs")
    gene = next((key for key in _GENE_KEYS if find(genes, key)), None)
    cell = next((key for key in _CELL_KEYS if find(cells, key)), None)
    keys = [node.name.rpartition("/")[2] for node in cells.children() if not node.could_be_matrix()]
    columns = {OBS_NAMES: cell} | {key: key for key in keys if key not in (cell, OBS_NAMES)}

    def names() -> tuple[str, ...]:
        return numbered(
            list(map(html.unescape, StoredFrame(genes).whole(gene or "", width))), request
        )

    return Opened(
        Transposed(stored.matrix),
        names if gene else None,
        {to: functools.partial(_loom_column, cells, key, length) for to, key in columns.items()},
    )


def _loom_column(group: Node, key: str | None, length: int, start: int) -> Take:
    """Read an attribute of the cells, undoing XML's escapes. With no ``key``, number the cells."""
    numbers = iter(range(start, length))
    if key is None:
        return lambda count: pa.array([str(next(numbers)) for _ in range(count)], pa.string())
    take = StoredFrame(group).reader(key, length, start)

    def unescaped(count: int) -> pa.Array:
        if (values := take(count)).type != pa.string():
            return values
        return pa.array(map(html.unescape, values.to_pylist()), pa.string())

    return unescaped


def open_tenx(root: Node, request: Request) -> Opened | None:
    """Cell Ranger writes one group named ``matrix`` or, before version 3, one for each genome."""
    if not root.is_group or (group := _tenx_group(root, request.file.array)) is None:
        return None
    data, indices, indptr = (member(group, part).open() for part in ("data", "indices", "indptr"))
    shape = member(group, "shape").open().whole("shape")
    width, length = np.asarray(shape, np.int64).tolist()
    stored = Compressed(data, indices, indptr, (width, length), 1)
    if request.file.array and group.name == "matrix":
        return _as_stored(Opened(stored), request)
    frame, is_old = StoredFrame(group), find(group, "features") is None
    kinds = [] if is_old else frame.whole("features/feature_type", width)
    matrix, places = expression_of(Transposed(stored), kinds)

    def names() -> tuple[str, ...]:
        every = frame.whole("gene_names" if is_old else "features/name", width)
        return numbered([every[place] for place in places], request)

    return Opened(matrix, names, {OBS_NAMES: functools.partial(frame.reader, "barcodes", length)})


def _tenx_group(root: Node, name: str | None) -> Node | None:
    groups = {
        group.name: group
        for group in ([find(root, name)] if name else root.children())
        if group is not None and group.is_group
        if all(probe(group, part) for part in ("barcodes", "indptr", "shape"))
    }
    return groups[choose(list(groups), None)] if groups else None


def _as_stored(opened: Opened, request: Request) -> Opened:
    warning = _genes_are_rows(f"drop {'::' + str(request.file.array)!r} from the path")
    return dataclasses.replace(opened, warning=warning) if request.by == "rows" else opened


@dataclass(frozen=True)
class Transposed:
    matrix: StoredMatrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[::-1]

    def cuts(self, axis: int) -> Sequence[int]:
        return self.matrix.cuts(1 - axis)

    def slices(self, axis: int, span: range) -> Iterator[Any]:
        return (batch.T for batch in self.matrix.slices(1 - axis, span))


@dataclass(frozen=True)
class SomeColumns:
    """The columns of a matrix at some ``places``, which are sorted."""

    matrix: StoredMatrix
    places: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[0], len(self.places)

    def cuts(self, axis: int) -> Sequence[int]:
        return [0] if axis else self.matrix.cuts(0)

    def slices(self, axis: int, span: range) -> Iterator[Any]:
        if not axis:
            yield from (batch[:, self.places] for batch in self.matrix.slices(0, span))
            return
        places = self.places[span.start : span.stop]
        start = int(places[0])
        for batch in self.matrix.slices(1, range(start, int(places[-1]) + 1)):
            first, last = np.searchsorted(places, [start, start + batch.shape[1]])
            if first < last:
                yield batch[:, places[first:last] - start]
            start += batch.shape[1]


class _SampleFiles(NamedTuple):
    matrix: Location
    barcodes: Location
    features: Location


def _sample_of(matrix: Location) -> _SampleFiles | None:
    """The files that go with a matrix. Archives put the sample's name before each of the three."""
    if not (found := _MATRIX.fullmatch(matrix.name)):
        return None

    def beside(*stems: str) -> Location | None:
        names = (f"{found[1] or ''}{stem}.tsv{end}" for stem in stems for end in ("", ".gz"))
        return next((file for name in names if (file := matrix.parent / name).is_file()), None)

    barcodes, features = beside("barcodes"), beside("genes", "features")
    return _SampleFiles(matrix, barcodes, features) if barcodes and features else None


def samples_in(folder: Location) -> dict[str, _SampleFiles]:
    files: list[Location] = sorted(folder.iterdir(), key=str, reverse=True)  # Plain wins over .gz.
    found = filter(None, map(_sample_of, files))
    return {sample.matrix.name.removesuffix(".gz"): sample for sample in found}


def read_market(path: Location, request: Request) -> Iterator[FileBatch]:
    """Any Matrix Market file, as it is stored, with a warning if its rows seem to be genes."""
    if request.by == "rows" and _sample_of(path):
        request.warn(*_genes_are_rows("give its folder"))
    return map(FileBatch, market.batches(path, request.by))


@contextlib.contextmanager
def open_folder(folder: Location, request: Request) -> Iterator[Opened]:
    samples = samples_in(folder)
    sample = samples[choose(list(samples), request.file.array)]
    if request.file.watch:
        for file in sample:
            request.file.watch.add(file, is_log=False)
    stored = _Market(sample.matrix, market.shape(sample.matrix))
    width, length = stored.shape
    _check_length(sample.features, width)
    # A spreadsheet may have saved the table again with its own separator.
    features = [re.split("\t" if "\t" in row else "[,;]", row) for row in _lines(sample.features)]
    kinds = [cells[2] if len(cells) > 2 else "" for cells in features]
    matrix, places = expression_of(Transposed(stored), kinds)

    def names() -> tuple[str, ...]:
        """The symbols, from the second column. As in scanpy, repeats are numbered first."""
        every = numbered([cells[len(cells) > 1] for cells in features], None)
        return tuple(every[place] for place in places)

    def barcodes(start: int) -> Take:
        _check_length(sample.barcodes, length)
        lines = itertools.islice(_lines(sample.barcodes), start, None)
        labels = (line.partition("\t")[0] for line in lines)
        return lambda count: pa.array(itertools.islice(labels, count), pa.string())

    yield Opened(matrix, names, {OBS_NAMES: barcodes})


def _lines(path: Location) -> Iterator[str]:
    return (text.replace('"', "") for run in lines_in(path) for _, text in run.numbered())


def _check_length(path: Location, count: int) -> None:
    if (found := sum(1 for _ in _lines(path))) != count:
        raise InputError(
            f"{path.name!r} has {found:,} lines where the matrix needs {count:,}",
            "give it one for each, and no header",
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
        for batch in market.batches(self.path, ("rows", "columns")[axis]):
            length = batch.shape[axis]
            first, last = max(span.start - start, 0), min(span.stop - start, length)
            if last - first == length:
                yield batch
            elif first < last:
                yield batch[:, first:last] if axis else batch[first:last]
            start += length
