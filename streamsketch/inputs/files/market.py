"""Matrix Market, by SciPy's parser, which must be kept from text that it would misread."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from streamsketch.checks.limits import MAX_HEADER_BYTES, check_memory
from streamsketch.errors import InputError
from streamsketch.inputs.files.streams import open_bytes

_IN_INTEGERS = b"0123456789+- \t\r\n"
_IN_REALS = _IN_INTEGERS + b".eE"


class Header(NamedTuple):
    rows: int
    columns: int
    entries: int
    layout: str
    field: str
    symmetry: str


class _Forward:
    """A stream that only reads, and ends with a line break.

    SciPy's parser ends the process if a seek fails, and can run past an unfinished last line.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._ending = io.BytesIO(b"\n")

    def read(self, size: int = -1) -> bytes:
        return self._stream.read(size) or self._ending.read(size)


def read_header(path: Path) -> Header:
    with open_bytes(path) as stream:
        return Header(*scipy.io.mminfo(_Forward(io.BytesIO(_take_header(stream)))))


def read(path: Path, by: str) -> Iterator[sp.sparray | NDArray[Any]]:
    """The matrix in consecutive runs of its rows, or of its columns."""
    yield load(path)


def load(path: Path) -> sp.sparray | NDArray[Any]:
    header = read_header(path)
    if header.field == "complex":
        raise InputError("it holds complex values; save real numbers")
    if header.symmetry != "general" and header.rows != header.columns:
        raise InputError(f"it is declared {header.symmetry} but is not square; correct its header")
    # A sparse entry is held twice: as it was parsed, and sorted into rows.
    check_memory(
        8 * header.rows * header.columns if header.layout == "array" else 32 * header.entries,
        f"its {header.rows:,} × {header.columns:,} matrix",
        "save the matrix in several smaller files",
    )
    _check_characters(path, header.field)
    with open_bytes(path) as stream:
        return scipy.io.mmread(_Forward(stream), spmatrix=False)


def _take_header(stream: BinaryIO) -> bytes:
    """The banner, the comments and the line of sizes."""
    header = bytearray()
    while line := stream.readline(MAX_HEADER_BYTES):
        header += line
        if len(header) >= MAX_HEADER_BYTES:
            raise InputError(
                f"its header is longer than the limit of {MAX_HEADER_BYTES:,} bytes; "
                "shorten the comments"
            )
        if line.strip() and not line.lstrip().startswith(b"%"):
            break
    return bytes(header)


def _check_characters(path: Path, field: str) -> None:
    """SciPy stops at the first odd character of a value, so that 1,5 and 1D3 would read as 1."""
    allowed = _IN_REALS if field in ("real", "double") else _IN_INTEGERS
    with open_bytes(path) as stream:
        line = _take_header(stream).count(b"\n") + 1
        while block := stream.read(2**22) + stream.readline(2**16):
            if block.translate(None, allowed):
                block = re.sub(rb"(?i)nan|infinity|inf", b"0", block)
            if odd := block.translate(None, allowed)[:1]:
                line += block.count(b"\n", 0, block.index(odd))
                raise InputError(
                    f"line {line} holds {odd.decode('latin-1')!r}, which is no part of "
                    f"a {field} entry; correct the line, or the type in the header"
                )
            line += block.count(b"\n")
