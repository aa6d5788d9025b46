"""A whole stream, as a sequence of batches of bounded size."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.convert import is_pandas
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.numbers import from_sparse
from streamsketch.inputs.tables import column_names

_BATCH_ENTRIES = 2**23
_VIEW_ENTRIES = 2**24  # a slice of floats costs no memory, and whole blocks of it need no copy


@dataclass(frozen=True)
class Source:
    """How to read a stream for one sketch.

    ``needed`` picks the columns to decode, and ``keys`` is the one that names the rows.
    """

    by: str
    needed: Callable[[Sequence[str]], list[str]]
    missing: str
    keys: str | None = None

    def batches(self, source: Any) -> Iterator[Batch]:
        batches = self._batches(source)
        return batches if self.keys is None else map(self._split_keys, batches)

    def _split_keys(self, batch: Batch) -> Batch:
        table, name = batch.a, self.keys
        if is_pandas(table, "DataFrame"):
            if name in table.columns:
                return Batch(table.drop(columns=name), batch.b, None, table[name], batch.origin)
        elif hasattr(table, "__arrow_c_stream__"):
            table = pa.table(table)
            if name in table.schema.names:
                return Batch(table.drop_columns([name]), batch.b, None, table[name], batch.origin)
        raise InputError(
            f"keys={name!r} names a column, but {batch.origin or 'a batch'} has no such column; "
            "stream tables that have it, or give update() the keys themselves"
        )

    def _batches(self, source: Any) -> Iterator[Batch]:
        if is_file(source):
            yield from self._files(source)
        elif is_container(source):
            yield from map(Batch, self._slices(source))
        elif isinstance(source, Iterable):
            for element in source:
                if is_pair(element):
                    yield Batch(*element)
                elif is_file(element) or is_container(element):
                    yield from self._batches(element)
                else:
                    yield Batch(element)
        else:
            raise InputError(
                f"cannot read a stream from a {type(source).__name__}; give an iterable of "
                "batches, an array, a table, an Arrow reader or dataset, or file paths"
            )

    def _files(self, source: Any) -> Iterator[Batch]:
        from streamsketch.inputs import files

        for file in [source] if isinstance(source, files.Piece) else files.expand(source):
            parts = files.read(file, self.needed, by=self.by, missing=self.missing, keys=self.keys)
            for part in parts:
                yield Batch(part, origin=str(file))

    def _slices(self, source: Any) -> Iterator[Any]:
        if isinstance(source, np.ndarray) or sparse.issparse(source):
            yield from self._array_slices(source)
        elif self.by == "columns" and _is_row_stream(source):
            raise InputError(
                f'a {type(source).__name__} is read row by row, not with by="columns"; '
                'use by="rows", or give the whole table'
            )
        elif _is_instance(source, "pyarrow.dataset", "Dataset"):
            columns = self.needed(column_names(source.schema))
            yield from source.to_batches(columns=columns, batch_readahead=1, fragment_readahead=1)
        elif _is_instance(source, "pyarrow.dataset", "Scanner"):
            yield from source.to_batches()
        elif isinstance(source, pa.RecordBatchReader):
            yield from source
        elif self.by == "columns" or isinstance(source, Mapping | NamedMatrix):
            yield source
        elif is_pandas(source, "DataFrame"):
            yield from _cut(source.iloc, len(source), source.size)
        elif isinstance(source, pa.Table | pa.RecordBatch):
            entries = max(source.num_rows * source.num_columns, source.get_total_buffer_size() // 8)
            yield from _cut(source, source.num_rows, entries)
        elif hasattr(source, "columns"):  # a frame or a relation that speaks Arrow
            for batch in pa.RecordBatchReader.from_stream(source):
                yield from self._slices(batch)
        else:
            yield from self._foreign(source)

    def _foreign(self, source: Any) -> Iterator[Any]:
        if not hasattr(source, "__len__") and hasattr(source, "__arrow_c_stream__"):
            yield from pa.RecordBatchReader.from_stream(source)
        else:
            yield source

    def _array_slices(self, matrix: Any) -> Iterator[Any]:
        if matrix.ndim != 2:
            yield matrix
            return
        by_rows = self.by == "rows"
        if sparse.issparse(matrix):
            if matrix.format == "coo":  # its duplicates must not be added up in a narrow type
                matrix = from_sparse(matrix).data
            matrix = matrix.tocsr() if by_rows else matrix.tocsc()
        observations = matrix if by_rows else matrix.T
        is_view = isinstance(matrix, np.ndarray) and matrix.dtype in (np.float32, np.float64)
        for piece in _cut(observations, observations.shape[0], matrix.size, is_view):
            yield piece if by_rows else piece.T


def _cut(container: Any, length: int, entries: int, is_view: bool = False) -> Iterator[Any]:
    """Slices whose length is a power of two, so that they line up with a sketch's blocks."""
    rows = max(1, (_VIEW_ENTRIES if is_view else _BATCH_ENTRIES) * length // max(entries, 1))
    step = min(1 << rows.bit_length(), 2**18)
    for start in range(0, length, step):
        yield container[start : start + step]


def is_pair(value: Any) -> bool:
    """A tuple of two is (A, B), unless it is an observation of two numbers."""
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    return isinstance(value[0], list | tuple) or is_container(value[0])


def _is_instance(value: Any, module: str, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def is_file(value: Any) -> bool:
    piece = _is_instance(value, "streamsketch.inputs.files", "Piece")
    return piece or isinstance(value, str | os.PathLike)


def is_container(value: Any) -> bool:
    return (
        isinstance(value, np.ndarray | Mapping | NamedMatrix)
        or sparse.issparse(value)
        or is_pandas(value, "DataFrame")
        or hasattr(value, "__arrow_c_stream__")
        or hasattr(value, "__arrow_c_array__")
        or _is_row_stream(value)
    )


def _is_row_stream(value: Any) -> bool:
    scans = (_is_instance(value, "pyarrow.dataset", kind) for kind in ("Dataset", "Scanner"))
    return isinstance(value, pa.RecordBatchReader) or any(scans)
