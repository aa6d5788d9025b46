"""A whole stream, as a sequence of batches of bounded size."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.errors import InputError, warn
from streamsketch.inputs import chunked, corpora, foreign, frames, kinds, labelled, loaders, scans
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.kinds import Kind, kind_of
from streamsketch.inputs.kinds import is_container as is_container
from streamsketch.inputs.kinds import is_file as is_file
from streamsketch.inputs.kinds import is_pair as is_pair
from streamsketch.inputs.numbers import check_dimensions, workable

_BATCH_ENTRIES = 2**23
_VIEW_ENTRIES = 2**24  # a slice of floats costs no memory, and whole blocks of it need no copy


@dataclass(frozen=True)
class Source:
    """How to read a stream for one sketch.

    ``needed`` picks the columns to decode, and ``keys`` is the one that names the rows.
    ``pairs`` tells that the sketch takes a B.
    """

    by: str
    needed: Callable[[Sequence[str]], list[str]]
    missing: str
    keys: str | None = None
    pairs: bool = False

    def batches(self, source: Any) -> Iterator[Batch]:
        batches = self._batches(source)
        return batches if self.keys is None else map(self._split_keys, batches)

    def _split_keys(self, batch: Batch) -> Batch:
        table, name = batch.a, self.keys
        if kind_of(table) is Kind.ARROW:
            table = scans.as_arrow(table)
            if not isinstance(table, pa.Array | pa.ChunkedArray | pa.RecordBatch):
                scan = scans.open_scan(table)
                table = scan.whole(scan.names or [])
        if kind_of(table) is Kind.FRAME and name in table.columns:
            return dataclasses.replace(batch, a=table.drop(columns=name), keys=table[name])
        if kind_of(table) is Kind.TABLE and name in table.schema.names:
            return dataclasses.replace(batch, a=table.drop_columns([name]), keys=table[name])
        raise InputError(
            f"keys={name!r} names a column, but {batch.origin or 'a batch'} has no such column; "
            "stream tables that have it, or give update() the keys themselves"
        )

    def _batches(self, source: Any) -> Iterator[Batch]:
        if is_file(source):
            return self._files(source)
        if kinds.is_nested(source):
            return map(Batch, self._nested(source))
        is_stream = kind_of(source) in (Kind.SEQUENCE, Kind.ITERABLE)
        if (is_stream and isinstance(source, Iterable)) or kinds.is_listing(source):
            return self._elements(source)
        if is_container(source):
            _warn_of_vector(source)
            return self._container(source)
        raise kinds.refusal(source, "an iterable of batches, an array, a table or file paths")

    def _elements(self, source: Any) -> Iterator[Batch]:
        collated_by, warned = loaders.collation(source), False
        for element in source:
            if type(element) not in (np.ndarray, pa.RecordBatch):
                element = loaders.unpack(element, collated_by, self.pairs)
                if not warned and (warned := corpora.looks_like_document(element)):
                    warn(f"each list of pairs is read as rows of two columns; {corpora.ADVICE}")
            if is_container(element):
                yield from self._container(element)
            elif is_pair(element):
                yield Batch(*element)
            elif is_file(element):
                yield from self._files(element)
            else:
                yield Batch(element)

    def _files(self, source: Any) -> Iterator[Batch]:
        from streamsketch.inputs import files

        for file in [source] if isinstance(source, files.Piece) else files.expand(source):
            parts = files.read(file, self.needed, by=self.by, missing=self.missing, keys=self.keys)
            for part in parts:
                yield Batch(part, origin=str(file))

    def _container(self, source: Any) -> Iterator[Batch]:
        match kind_of(source):
            case Kind.SCAN if self.by == "columns":
                raise InputError(
                    f'a {type(source).__name__} is read row by row, not with by="columns"; '
                    'use by="rows", or give the whole table'
                )
            case Kind.SCAN:
                return self._scan(source)
            case Kind.ARROW if self.by == "rows":
                source = scans.as_arrow(source)
                if not isinstance(source, pa.Array | pa.ChunkedArray | pa.RecordBatch):
                    return self._scan(source)
        return map(Batch, slices(source, self.by))

    def _scan(self, source: Any) -> Iterator[Batch]:
        scan = scans.open_scan(source)
        for table in scan.batches([] if scan.names is None else self.needed(scan.names)):
            for part in slices(table, self.by):
                yield Batch(part, pruned=scan.names is not None)

    def _nested(self, rows: Any) -> Iterator[Any]:
        return (
            _cut(rows, len(rows), len(rows) * len(rows[0])) if self.by == "rows" else iter([rows])
        )


def slices(container: Any, by: str) -> Iterable[Any]:
    """A matrix, a table or a corpus in runs of observations. Anything else stays whole."""
    match kind_of(container):
        case Kind.ARRAY if isinstance(container, np.ndarray):
            return _matrix_slices(container, by)
        case Kind.ARRAY | Kind.SPARSE | Kind.ANNOTATED:
            matrix, names = labelled.unwrap(container)
            parts = _matrix_slices(matrix, by)
            return parts if names is None or by != "rows" else _named(parts, names)
        case Kind.CORPUS:
            return corpora.batches(container)
        case Kind.TABLE if by == "rows":
            length, width = container.shape
            entries = max(length * width, container.get_total_buffer_size() // 8)
            return _cut(container, length, entries)
        case Kind.FRAME if by == "rows":
            frame = frames.as_pandas(container)
            return _cut(frame.iloc, len(frame), frame.size)
        case Kind.ARROW if by == "rows" and _holds_vectors(container):
            return _cut(container, len(container), container.get_total_buffer_size() // 8)
    return [container]


def _named(parts: Iterable[Any], names: Any) -> Iterator[Any]:
    return (labelled.with_names(part, names) for part in parts)


def _holds_vectors(column: Any) -> bool:
    kind = getattr(column, "type", None)
    return isinstance(kind, pa.FixedShapeTensorType) or hasattr(kind, "value_field")


def _matrix_slices(matrix: Any, by: str) -> Iterator[Any]:
    axis = int(by == "columns")
    if not isinstance(matrix, np.ndarray):
        check_dimensions(matrix)
        is_cuttable = kinds.has(matrix, "shape", "__getitem__") and not foreign.is_sparse(matrix)
        if not is_cuttable:
            matrix = foreign.in_memory(matrix)
        elif len(matrix.shape or ()) == 2 and (
            runs := chunked.slices(matrix, axis, _BATCH_ENTRIES)
        ):
            yield from runs
            return
    if len(matrix.shape or ()) != 2:
        yield matrix
        return
    length, is_view = matrix.shape[axis], False
    if sparse.issparse(matrix):
        matrix = workable(matrix).asformat("csc" if axis else "csr")
        entries = matrix.nnz
    else:
        entries = math.prod(matrix.shape)
        is_view = isinstance(matrix, np.ndarray) and matrix.dtype in (np.float32, np.float64)
    step = _step(length, entries, is_view)
    for start in range(0, length, step):
        run = slice(start, min(start + step, length))
        yield matrix if step >= length else matrix[:, run] if axis else matrix[run, :]


def _cut(container: Any, length: int, entries: int) -> Iterator[Any]:
    step = _step(length, entries)
    if step >= length > 0 and isinstance(container, pa.RecordBatch | pa.Table):
        return iter([container])
    return (container[start : start + step] for start in range(0, length, step))


def _step(length: int, entries: int, is_view: bool = False) -> int:
    """A power of two, so that slices line up with a sketch's blocks."""
    rows = max(1, (_VIEW_ENTRIES if is_view else _BATCH_ENTRIES) * length // max(entries, 1))
    return min(1 << rows.bit_length(), 2**18)


def _warn_of_vector(source: Any) -> None:
    """Such a thing can be iterated, and so may be meant as a stream of single numbers."""
    kind = kind_of(source)
    if kind not in (Kind.SERIES, Kind.ARRAY) or isinstance(source, np.ndarray):
        return
    if getattr(source, "ndim", 0) != 1 or getattr(source.dtype, "kind", "f") not in set("biuf"):
        return
    if kind is Kind.ARRAY or not frames.is_text(source.index.tolist()):
        cure = "x.to_frame()" if hasattr(source, "to_frame") else "it a second dimension"
        warn(
            f"a {type(source).__name__} of one dimension is read as one observation; "
            f"for an observation from each number, give {cure}"
        )
