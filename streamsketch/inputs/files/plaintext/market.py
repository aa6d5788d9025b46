"""Matrix Market, which streams where its entries come in the order in which they are read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from streamsketch.checks.limits import check_memory
from streamsketch.errors import InputError, warn
from streamsketch.inputs.files import batching
from streamsketch.inputs.files.plaintext.market_text import (
    Header,
    line_of,
    read_entries,
    read_header,
)
from streamsketch.storage.locations import Location

_ENTRY_BYTES = 48  # Two indices and a value, as parsed and again as joined or sorted.
_NO_ENTRIES = [np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)]


def shape(path: Location) -> tuple[int, int]:
    return read_header(path)[:2]


def read(path: Location, by: str) -> Iterator[sp.coo_array | NDArray[Any]]:
    """The matrix in consecutive runs of its rows, or of its columns."""
    header = read_header(path)
    axis = int(by == "columns")
    general = header.symmetry == "general"
    if header.layout == "array":
        yield from _dense_columns(path, header) if general and axis else [_dense(path, header)]
    elif general and _is_sorted(path, axis):
        yield from _sparse_runs(path, header, axis)
    else:
        yield _sparse(path, header, by)


def _is_sorted(path: Location, axis: int) -> bool:
    last = 0
    for entries in read_entries(path):
        if (np.diff(entries[axis], prepend=last) < 0).any():
            return False
        last = entries[axis][-1]
    return True


def _sparse_runs(path: Location, header: Header, axis: int) -> Iterator[sp.coo_array]:
    """A row is handed over once an entry of a later row has been seen."""
    held, start = [_NO_ENTRIES], 0
    for entries in read_entries(path):
        held.append(entries)
        size = _ENTRY_BYTES * sum(len(part[0]) for part in held)
        check_memory(size, "one run of its entries", "add up the entries that share a cell")
        if size >= batching.BATCH_BYTES and (stop := int(entries[axis][-1])) > start:
            joined = _joined(held)
            yield from _cut(joined, header, axis, range(start, stop))
            done = np.searchsorted(joined[axis], stop)
            held, start = [[part[done:] for part in joined]], stop
    yield from _cut(_joined(held), header, axis, range(start, header[:2][axis]))


def _cut(
    entries: list[NDArray[Any]], header: Header, axis: int, span: range
) -> Iterator[sp.coo_array]:
    for start in span[:: batching.MOST_ROWS]:
        stop = min(start + batching.MOST_ROWS, span.stop)
        first, last = np.searchsorted(entries[axis], [start, stop])
        *index, values = (part[first:last] for part in entries)
        index[axis] = index[axis] - start
        shape = (header.rows, stop - start) if axis else (stop - start, header.columns)
        yield sp.coo_array((values, tuple(index)), shape=shape)


def _sparse(path: Location, header: Header, by: str) -> sp.coo_array:
    mirrored = header.symmetry != "general"
    check_memory(
        _ENTRY_BYTES * header.entries * (1 + mirrored),
        f"its {header.rows:,} × {header.columns:,} matrix",
        f"save it as a general matrix, with the entries sorted by {by.removesuffix('s')}",
    )
    rows, columns, values = _joined([_NO_ENTRIES, *read_entries(path)])
    if mirrored:
        if (rows < columns).any() and (rows > columns).any():
            _check_one_triangle(path, header, rows, columns, values)
            warn(
                f"{str(path)!r}: it is declared {header.symmetry} but has entries on both sides "
                "of the diagonal, and each was mirrored; if that is not meant, declare it general"
            )
        off = rows != columns
        mirror = [columns[off], rows[off], header.mirror * values[off]]
        rows, columns, values = _joined([[rows, columns, values], mirror])
    return sp.coo_array((values, (rows, columns)), shape=header[:2])


def _check_one_triangle(
    path: Location, header: Header, rows: NDArray[Any], columns: NDArray[Any], values: NDArray[Any]
) -> None:
    """Refuse a cell that is stored along with its mirror image, since both would be doubled."""
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    order = np.lexsort((high, low))  # stable, so the entries of a pair of cells stay in order
    order = order[values[order] != 0]
    earlier, later = order[:-1], order[1:]
    mirrored = (rows[earlier] == columns[later]) & (columns[earlier] == rows[later])
    if len(repeats := later[mirrored & (rows[later] != columns[later])]):
        at = int(repeats.min())
        raise InputError(
            f"it is declared {header.symmetry}, yet line {line_of(path, at)} stores row "
            f"{rows[at] + 1}, column {columns[at] + 1}, and an earlier line its mirror image; "
            "declare it general, or keep one triangle"
        )


def _dense_columns(path: Location, header: Header) -> Iterator[NDArray[Any]]:
    for _ in read_entries(path):  # So that damage is found before any column is taken.
        pass
    held: list[NDArray[Any]] = []
    for (values,) in read_entries(path):
        held.append(values)
        if 8 * (count := sum(map(len, held))) >= max(batching.BATCH_BYTES, 8 * header.rows):
            whole, rest = np.split(np.concatenate(held), [count - count % header.rows])
            yield whole.reshape(-1, header.rows).T
            held = [rest]
    if sum(map(len, held)):
        yield np.concatenate(held).reshape(-1, header.rows).T


def _dense(path: Location, header: Header) -> NDArray[Any]:
    size, general = header.rows, header.symmetry == "general"
    check_memory(
        8 * (header.entries + (0 if general else size * size)),
        f"its {header.rows:,} × {header.columns:,} matrix",
        "save it as .npy, or in several smaller files",
    )
    stored, filled = np.empty(header.entries), 0
    for (values,) in read_entries(path):
        stored[filled : filled + len(values)] = values
        filled += len(values)
    if general:
        return stored.reshape(header.columns, header.rows).T
    matrix = np.zeros((size, size))
    for column in range(size):
        top = column + (header.mirror < 0)
        values, stored = np.split(stored, [size - top])
        matrix[top:, column] = values
        matrix[column, top:] = header.mirror * values
    return matrix


def _joined(parts: list[list[NDArray[Any]]]) -> list[NDArray[Any]]:
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
