"""Matrix Market. A file streams if its entries are sorted along the axis of the observations.

Every line is checked against the header. SciPy's parser is not used: it reads ``1.234.567`` as
1.234, and ignores what else is on a line.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.csv
import scipy.sparse as sp

from streamsketch.checks.limits import MAX_HEADER_BYTES, check_memory
from streamsketch.errors import InputError, warn
from streamsketch.io import batching
from streamsketch.io.delimited.text import Chunk, Text, squeeze
from streamsketch.io.locations import Location
from streamsketch.io.streams import open_bytes
from streamsketch.numerics.arrays import Array

_ENTRY_BYTES = 48  # Two indices and a value, as parsed and again as joined or sorted.
_NO_ENTRIES = [np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)]
MAX_SIZE = 2**48

_BANNER = re.compile(
    r"%{1,2}matrixmarket matrix (coordinate|array) "
    r"(real|double|integer|unsigned-integer|pattern|complex) "
    r"(general|symmetric|skew-symmetric|hermitian)(?: .*)?"
)
_COMMENT = re.compile(r"^[ \t]*%.*", re.MULTILINE)
_INDEX = re.compile(r"\+?[0-9]{1,18}")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_REAL = re.compile(
    r"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[ed][-+]?[0-9]++)?|nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
_IN_INTEGERS = b"0123456789+-\t\n"
_IN_REALS = _IN_INTEGERS + b".eEdDnNaAiIfFtTyY"


class Header(NamedTuple):
    rows: int
    columns: int
    entries: int  # how many lines of values follow
    layout: str
    field: str
    symmetry: str

    @property
    def mirror(self) -> int:
        return -1 if self.symmetry == "skew-symmetric" else 1

    @property
    def is_real(self) -> bool:
        return self.field in ("real", "double")

    @property
    def parts(self) -> list[str]:
        """What each line holds."""
        index = ["row", "column"] if self.layout == "coordinate" else []
        return index if self.field == "pattern" else [*index, "value"]


def shape(path: Location) -> tuple[int, int]:
    return read_header(path)[:2]


def read_header(path: Location) -> Header:
    with open_bytes(path) as stream:
        return _take_header(stream)[0]


def runs(path: Location, by: str) -> Iterator[sp.coo_array | Array]:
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
    """Runs of rows from sorted entries. A row is complete once a later one has an entry."""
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


def _cut(entries: list[Array], header: Header, axis: int, span: range) -> Iterator[sp.coo_array]:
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
                "of the diagonal, and each was mirrored",
                "if that is not meant, declare it general",
            )
        off = rows != columns
        mirror = [columns[off], rows[off], header.mirror * values[off]]
        rows, columns, values = _joined([[rows, columns, values], mirror])
    return sp.coo_array((values, (rows, columns)), shape=header[:2])


def _check_one_triangle(
    path: Location, header: Header, rows: Array, columns: Array, values: Array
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
            f"{rows[at] + 1}, column {columns[at] + 1}, and an earlier line its mirror image",
            "declare it general",
            "keep one triangle",
        )


def _dense_columns(path: Location, header: Header) -> Iterator[Array]:
    for _ in read_entries(path):  # So that damage is found before any column is taken.
        pass
    held: list[Array] = []
    for (values,) in read_entries(path):
        held.append(values)
        if 8 * (count := sum(map(len, held))) >= max(batching.BATCH_BYTES, 8 * header.rows):
            whole, rest = np.split(np.concatenate(held), [count - count % header.rows])
            yield whole.reshape(-1, header.rows).T
            held = [rest]
    if sum(map(len, held)):
        yield np.concatenate(held).reshape(-1, header.rows).T


def _dense(path: Location, header: Header) -> Array:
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


def _joined(parts: list[list[Array]]) -> list[Array]:
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def batches(path: Location, by: str) -> Iterator[Array | sp.csr_array]:
    batching.check_index(shape(path), by)
    for part in runs(path, by):
        slices = batching.sparse_slices if sp.issparse(part) else batching.dense_slices
        yield from slices(part, by)


def read_entries(path: Location) -> Iterator[list[Array]]:
    """Runs of entries: rows and columns counted from 0, and values. An array has values only."""
    with open_bytes(path) as stream:
        header, line, blocks = _take_header(stream)
        left = header.entries
        for block in blocks:
            text = squeeze(_COMMENT.sub("", block) if "%" in block else block)
            if text.strip("\n"):
                entries = _parse(text, header)
                if entries is None or len(entries[0]) > left:
                    _refuse(Chunk(text, line), header, left)
                left -= len(entries[0])
                yield entries
            line += text.count("\n")
    if left:
        raise InputError(
            f"it is cut short: it ends at line {line - 1} with {header.entries - left:,} of its "
            f"{header.entries:,} entries",
            "copy or write it again",
        )


def line_of(path: Location, entry: int) -> int:
    """The line of an entry. Entries count from 0."""
    with open_bytes(path) as stream:
        _, first, blocks = _take_header(stream)
        lines = (line for text in blocks for line in text.split("\n")[:-1])
        filled = (n for n, line in enumerate(lines, first) if line.strip(" \t")[:1] not in "%")
        return next(itertools.islice(filled, entry, None))


def _take_header(stream: BinaryIO) -> tuple[Header, int, Iterator[str]]:
    """The header, the number of the line after it, and the text from that line on."""
    text, blocks = "", Text(stream).blocks()
    for block in blocks:
        text += block
        if found := re.match(r"\s*+(.*+)\n(?:[ \t]*+(?:%.*+)?\n)*+(.++)\n", text):
            line, rest = text.count("\n", 0, found.end()), text[found.end() :]
            return _header(found[1], found[2], line), line + 1, itertools.chain([rest], blocks)
        if len(text) >= MAX_HEADER_BYTES:
            raise InputError(
                f"its header is longer than the limit of {MAX_HEADER_BYTES:,} bytes",
                "shorten the comments",
            )
    raise InputError("it is cut short, before its line of sizes", "copy or write it again")


def _header(banner: str, sizes: str, line: int) -> Header:
    found = _BANNER.fullmatch(" ".join(banner.lower().split()))
    if not found or found.group(1, 2) == ("array", "pattern"):
        raise InputError(
            f"it begins with {banner[:60]!r}, so it is damaged or of another format",
            "begin it with a line such as '%%MatrixMarket matrix coordinate real general'",
        )
    layout, field, symmetry = found.groups()
    if field == "complex":
        raise InputError("it holds complex values", "save real numbers")
    names = ["rows", "columns", "entries"][: 2 + (layout == "coordinate")]
    words = sizes.split()
    if len(words) != len(names) or not all(map(_INDEX.fullmatch, words)):
        raise InputError(
            f"line {line} is {sizes[:60]!r}; it must give the numbers of {', '.join(names)}"
        )
    rows, columns, *declared = map(int, words)
    if (size := max(rows, columns, *declared)) > MAX_SIZE:
        raise InputError(
            f"line {line} declares a size of {size:,} and the limit is {MAX_SIZE:,}", "correct it"
        )
    if symmetry != "general" and rows != columns:
        raise InputError(f"it is declared {symmetry} but is not square", "correct its header")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = declared[0] if declared else rows * columns if symmetry == "general" else triangle
    return Header(rows, columns, entries, layout, field, symmetry)


def _parse(text: str, header: Header) -> list[Array] | None:
    """The entries, or ``None`` if any line is flawed."""
    data = text.encode()
    if data.translate(None, _IN_REALS if header.is_real else _IN_INTEGERS):
        return None
    if b"D" in data or b"d" in data:  # Fortran's exponent.
        data = data.translate(bytes.maketrans(b"Dd", b"ee"))
    if b"+" in data and (data.startswith(b"+") or b"\t+" in data or b"\n+" in data):
        data = re.sub(rb"\+(?<![^\t\n]\+)(?![-+\t\n])", b"", data)
    types = {part: pa.float64() if part == "value" else pa.int64() for part in header.parts}
    with contextlib.suppress(pa.ArrowInvalid):
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=header.parts, block_size=len(data) + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=[]),
        )
        entries = [column.to_numpy() for column in table.columns]
        if header.layout == "array":
            return entries
        rows, columns = entries[:2]
        values = entries[2] if entries[2:] else np.ones(len(rows))
        inside = (rows >= 1) & (rows <= header.rows) & (columns >= 1) & (columns <= header.columns)
        if inside.all() and not (header.mirror < 0 and values[rows == columns].any()):
            return [rows - 1, columns - 1, values]
    return None


def _refuse(chunk: Chunk, header: Header, left: int) -> NoReturn:
    """Name the first flawed line."""
    for line, text in enumerate(chunk.text.split("\n"), chunk.line):
        if not text:
            continue
        words, left = text.split("\t"), left - 1
        if flaw := _flaw(words, header):
            raise InputError(
                f"line {line} ({' '.join(words)[:60]!r}) {flaw}", "correct the line, or the header"
            )
        if left < 0:
            raise InputError(
                f"line {line} follows the last of its {header.entries:,} entries",
                "delete what is too much",
                "correct the line of sizes",
            )
    raise InputError(f"it is damaged after line {chunk.line}", "copy or write it again")


def _flaw(words: list[str], header: Header) -> str | None:
    if len(words) != len(header.parts):
        return f"has {len(words):,} values where an entry has these: {', '.join(header.parts)}"
    for part, word, size in zip(header.parts, words, header[:3], strict=False):
        if part == "value":
            if not (_REAL if header.is_real else _INTEGER).fullmatch(word):
                return f"has a value that is no {'real number' if header.is_real else 'integer'}"
        elif not _INDEX.fullmatch(word) or not 1 <= int(word) <= size:
            return f"has a {part} that is no whole number from 1 to {size:,}"
    diagonal = header.layout == "coordinate" and int(words[0]) == int(words[1])
    if header.mirror < 0 and diagonal and float((*words, "1")[2].lower().replace("d", "e")):
        return "is on the diagonal, where a skew-symmetric matrix is zero"
    return None
