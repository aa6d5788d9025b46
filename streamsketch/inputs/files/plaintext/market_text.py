"""The lines of a Matrix Market file, each checked against its header.

SciPy's parser is not used: it reads ``1.234.567`` as 1.234, and ignores what else is on a line.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import InputError
from streamsketch.inputs.files.delimited.text import Chunk, Text, squeeze
from streamsketch.inputs.files.streams import open_bytes
from streamsketch.storage.locations import Location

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
    entries: int
    """How many lines of values follow."""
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


def read_header(path: Location) -> Header:
    with open_bytes(path) as stream:
        return _take_header(Text(stream).blocks())[0]


def read_entries(path: Location) -> Iterator[list[NDArray[Any]]]:
    """Runs of entries: rows and columns counted from 0, and values. An array has values only."""
    with open_bytes(path) as stream:
        blocks = Text(stream).blocks()
        header, rest = _take_header(blocks)
        line, left = rest.line, header.entries
        for block in itertools.chain([rest.text], blocks):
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
            f"{header.entries:,} entries; copy or write it again"
        )


def line_of(path: Location, entry: int) -> int:
    """The line of an entry. Entries count from 0."""
    with open_bytes(path) as stream:
        blocks = Text(stream).blocks()
        rest = _take_header(blocks)[1]
        lines = (
            line for text in itertools.chain([rest.text], blocks) for line in text.split("\n")[:-1]
        )
        filled = (n for n, line in enumerate(lines, rest.line) if line.strip(" \t")[:1] not in "%")
        return next(itertools.islice(filled, entry, None))


def _take_header(blocks: Iterator[str]) -> tuple[Header, Chunk]:
    """The header, and what follows it in the block where it ends."""
    text = ""
    for block in blocks:
        text += block
        if found := re.match(r"\s*+(.*+)\n(?:[ \t]*+(?:%.*+)?\n)*+(.++)\n", text):
            line = text.count("\n", 0, found.end())
            return _header(found[1], found[2], line), Chunk(text[found.end() :], line + 1)
        if len(text) >= MAX_HEADER_BYTES:
            raise InputError(
                f"its header is longer than the limit of {MAX_HEADER_BYTES:,} bytes; "
                "shorten the comments"
            )
    raise InputError("it is cut short, before its line of sizes; copy or write it again")


def _header(banner: str, sizes: str, line: int) -> Header:
    found = _BANNER.fullmatch(" ".join(banner.lower().split()))
    if not found or found.group(1, 2) == ("array", "pattern"):
        raise InputError(
            f"it begins with {banner[:60]!r}, so it is damaged or of another format; begin it "
            "with a line such as '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = found.groups()
    if field == "complex":
        raise InputError("it holds complex values; save real numbers")
    names = ["rows", "columns", "entries"][: 2 + (layout == "coordinate")]
    words = sizes.split()
    if len(words) != len(names) or not all(map(_INDEX.fullmatch, words)):
        raise InputError(
            f"line {line} is {sizes[:60]!r}; it must give the numbers of {', '.join(names)}"
        )
    rows, columns, *declared = map(int, words)
    if (size := max(rows, columns, *declared)) > MAX_SIZE:
        raise InputError(
            f"line {line} declares a size of {size:,} and the limit is {MAX_SIZE:,}; correct it"
        )
    if symmetry != "general" and rows != columns:
        raise InputError(f"it is declared {symmetry} but is not square; correct its header")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = declared[0] if declared else rows * columns if symmetry == "general" else triangle
    return Header(rows, columns, entries, layout, field, symmetry)


def _parse(text: str, header: Header) -> list[NDArray[Any]] | None:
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
                f"line {line} ({' '.join(words)[:60]!r}) {flaw}; correct the line, or the header"
            )
        if left < 0:
            raise InputError(
                f"line {line} follows the last of its {header.entries:,} entries; "
                "delete what is too much, or correct the line of sizes"
            )
    raise InputError(f"it is damaged after line {chunk.line}; copy or write it again")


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
