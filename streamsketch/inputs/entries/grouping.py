"""Group events by row key in bounded memory, by an external merge sort.

Events are taken in runs that fit in memory. Each run becomes sparse rows in the order of their
keys, and is written as short pages. The merge reads all pages in the order of their first keys:
a row is complete once the next unread page begins after it, so at most a page of each run waits.
"""

from __future__ import annotations

import contextlib
import itertools
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.inputs.entries.events import Events
from streamsketch.inputs.named import Names
from streamsketch.kernels.threads import new_lock
from streamsketch.numerics.arrays import Array

RUN_BYTES = 2**26
PAGE_ENTRIES = 2**14
BATCH_ENTRIES = 2**21
_SMALL_BATCHES = 256  # this many are joined into one, since each batch has a fixed cost in memory
_SPOOLED_BYTES = 2**22  # less than this stays in memory


class _KeyedRows(NamedTuple):
    """Sparse rows: row i has ``keys[i]`` and the next ``counts[i]`` of the slots and values.

    Column j has slot 2j for its values and slot 2j + 1 for NaN. That keeps a missing value out
    of the sum of the other values in its cell, until the sketch decides how to treat it.
    """

    keys: pa.Array
    counts: Array
    slots: Array
    values: Array

    def cut(self, start: int, stop: int, ends: Array) -> _KeyedRows:
        """The rows from ``start`` to ``stop``. ``ends`` is the result of `ends`."""
        run = slice(ends[start], ends[stop])
        return _KeyedRows(
            self.keys[start:stop], self.counts[start:stop], *(a[run] for a in self[2:])
        )

    def ends(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.counts)])


class _Page(NamedTuple):
    first_key: Any
    key_type: pa.DataType
    spans: list[tuple[int, int]]  # the place and the size of each field of `_KeyedRows` in the file


class _Pages:
    """Pages of rows in a temporary file that has no name, and so cannot be left behind."""

    def __init__(self) -> None:
        from streamsketch.io.stored.matrices import Spill

        file = tempfile.SpooledTemporaryFile(_SPOOLED_BYTES)  # noqa: SIM115
        self.index: list[_Page] = []
        self.close = weakref.finalize(self, _discard, file)
        self._spill, self._lock = Spill(file), new_lock()

    def write(self, rows: _KeyedRows, entries: int) -> None:
        """Add the rows, as pages of about so many entries."""
        ends = rows.ends()
        starts = np.unique(np.searchsorted(ends[:-1], np.arange(0, ends[-1], entries)))
        for start, stop in itertools.pairwise(np.union1d(starts, len(rows.keys)).tolist()):
            keys, *arrays = rows.cut(start, stop, ends)
            arrays.insert(0, np.frombuffer(pa.record_batch({"": keys}).serialize(), np.uint8))
            spans = [(self._spill.write(array), array.nbytes) for array in arrays]
            self.index.append(_Page(keys[0].as_py(), keys.type, spans))

    def read(self, page: _Page) -> _KeyedRows:
        with self._lock:
            parts = [self._spill.read(at, np.empty(size, np.uint8)) for at, size in page.spans]
        keys = pa.ipc.read_record_batch(pa.py_buffer(parts[0]), pa.schema({"": page.key_type}))
        return _KeyedRows(
            keys.column(0), *map(np.ndarray.view, parts[1:], (np.int32, np.int32, float))
        )


def _discard(file: Any) -> None:
    with contextlib.suppress(OSError):  # closing flushes, which fails on a full disk
        file.close()


class Grouped:
    """The finished rows, to be read any number of times as pairs of keys and a CSR matrix."""

    def __init__(self, pages: _Pages, names: Names) -> None:
        self._pages, self.names = pages, names

    def __iter__(self) -> Iterator[tuple[pa.Array, Any]]:
        for rows in map(self._pages.read, self._pages.index):
            parts = rows.values, rows.slots >> 1, rows.ends().astype(np.int32)
            keys = rows.keys.cast(pa.string()) if rows.keys.type == pa.large_string() else rows.keys
            yield keys, sparse.csr_array(parts, (len(keys), len(self.names)))
        if not self._pages.index:
            yield pa.nulls(0), sparse.csr_array((0, 0))


def group(batches: Iterable[Events]) -> Grouped:
    runs, merged = _Pages(), _Pages()
    try:
        columns = _write_runs(batches, runs)
        order = pc.sort_indices(columns).to_numpy()
        # Renumber the columns from the order of their appearance to that of their keys.
        slots = np.empty((len(columns), 2), np.int32)
        slots[order] = np.arange(slots.size).reshape(-1, 2)
        for rows in _merged(_in_one_order(runs), slots.ravel()):
            merged.write(rows, 2 * BATCH_ENTRIES)
        return Grouped(merged, tuple(columns.take(order).to_pylist()))
    except BaseException:
        merged.close()
        raise
    finally:
        runs.close()


def _write_runs(batches: Iterable[Events], runs: _Pages) -> pa.Array:
    """Write the events as sorted runs. Returns the column keys, in the order of their slots."""
    known = pa.array([], pa.int64())
    for events in _in_runs(batches):
        distinct, codes = _encoded(events.columns)
        known, distinct = _in_one_type([known, distinct]) if len(known) else (distinct, distinct)
        places = pc.index_in(distinct, known).fill_null(-1).to_numpy().copy()
        new = np.flatnonzero(places < 0)
        places[new] = len(known) + np.arange(len(new))
        known = pa.concat_arrays([known, distinct.take(new)])
        limits.check_width(len(known))
        slots = (2 * places)[codes] + np.isnan(events.values)
        runs.write(_summed(events.rows, None, slots, events.values), PAGE_ENTRIES)
    return known


def _in_runs(batches: Iterable[Events]) -> Iterator[Events]:
    held: list[Events] = []
    size = loose = 0
    for events in filter(lambda events: len(events.values), batches):
        held.append(events)
        size, loose = size + sum(part.nbytes for part in events), loose + 1
        if size >= RUN_BYTES:
            run, held, size, loose = _joined(held), [], 0, 0
            yield run
        elif loose == _SMALL_BATCHES:
            held[-loose:], loose = [_joined(held[-loose:])], 0
    if held:
        yield _joined(held)


def _joined(batches: list[Events]) -> Events:
    *keys, values = zip(*batches, strict=True)
    rows, columns = (pa.concat_arrays(_in_one_type(parts)) for parts in keys)
    return Events(rows, columns, np.concatenate(values))


def _in_one_type(keys: Sequence[pa.Array]) -> list[pa.Array]:
    kind = _common_type({each.type for each in keys}, (pc.min(each).as_py() for each in keys))
    return [each if each.type == kind else each.cast(kind) for each in keys]


def _type_of(pages: Sequence[_Page]) -> pa.DataType:
    return _common_type({page.key_type for page in pages}, (page.first_key for page in pages))


def _common_type(kinds: set[pa.DataType], least_keys: Iterable[Any]) -> pa.DataType:
    """A 64-bit integer type that holds the keys of all the parts if there is one, and else text."""
    if len(kinds) == 1:
        return next(iter(kinds))
    if kinds.isdisjoint([pa.large_string(), pa.uint64()]):
        return pa.int64()
    is_unsigned = pa.large_string() not in kinds and min(least_keys) >= 0
    return pa.uint64() if is_unsigned else pa.large_string()


def _encoded(keys: pa.Array) -> tuple[pa.Array, Array]:
    """The distinct keys in order, and the place of each key among them."""
    if pa.types.is_integer(keys.type) and keys.type != pa.uint64():
        numbers = keys.to_numpy()
        least, most = int(numbers.min()), int(numbers.max())
        if most - least < 4 * len(keys):  # then a table of the whole range beats hashing
            offsets = np.subtract(numbers, least, dtype=np.int64)
            seen = np.zeros(most - least + 1, bool)
            seen[offsets] = True
            places = np.cumsum(seen, dtype=np.int32) - 1
            return pa.array(np.flatnonzero(seen) + least, keys.type), places[offsets]
    coded = keys.dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return coded.dictionary.take(order), places[coded.indices.to_numpy()]


def _summed(keys: pa.Array, counts: Array | None, slots: Array, values: Array) -> _KeyedRows:
    """One row for each distinct key. Without ``counts``, each key has one entry."""
    distinct, places = _encoded(keys)
    places = places if counts is None else np.repeat(places, counts)
    matrix = sparse.csr_array((values, (places, slots)), (len(distinct), int(slots.max()) + 1))
    counts = np.diff(matrix.indptr).astype(np.int32, copy=False)
    return _KeyedRows(distinct, counts, matrix.indices.astype(np.int32, copy=False), matrix.data)


def _in_one_order(runs: _Pages) -> _Pages:
    """If the row keys turn out to be text, runs that were sorted as numbers are sorted again."""
    kind = _type_of(runs.index)
    if kind == pa.large_string():
        pages, runs.index = runs.index, [page for page in runs.index if page.key_type == kind]
        for rows in (runs.read(page) for page in pages if page.key_type != kind):
            # Each page becomes a run, of short pages so that few rows wait in the merge.
            runs.write(_summed(rows.keys.cast(kind), *rows[1:]), max(PAGE_ENTRIES // 64, 1))
    return runs


def _merged(runs: _Pages, slots: Array) -> Iterator[_KeyedRows]:
    """Complete rows in the order of their keys. Each slot s is renumbered ``slots[s]``."""
    pages = sorted(runs.index, key=lambda page: page.first_key)
    kind = _type_of(pages)
    held: list[_KeyedRows] = []
    fresh = 0
    for page, following in itertools.zip_longest(pages, pages[1:]):
        rows = runs.read(page)
        held.append(_KeyedRows(rows.keys.cast(kind), rows.counts, slots[rows.slots], rows.values))
        fresh += len(rows.values)
        if fresh < BATCH_ENTRIES and following is not None:
            continue
        keys, *arrays = zip(*held, strict=True)
        rows = _summed(pa.concat_arrays(keys), *map(np.concatenate, arrays))
        done, ends = len(rows.keys), rows.ends()
        if following is not None:
            done = pc.less(rows.keys, pa.scalar(following.first_key, kind)).true_count
        yield rows.cut(0, done, ends)
        held, fresh = [rows.cut(done, len(rows.keys), ends)], 0
