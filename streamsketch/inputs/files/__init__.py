"""Streaming readers: a file goes in, and batches of bounded size come out.

The modules of this package raise errors that give the cause and the cure. The functions here put
the file's name in front, and turn whatever a parser raises into such an error.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray

from streamsketch.errors import InputError
from streamsketch.inputs.files import delimited, ipc, matrices, parquet
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.formats import Format, format_of, format_of_stream
from streamsketch.inputs.files.paths import expand
from streamsketch.inputs.files.streams import open_bytes, peek, unzipped

__all__ = ["Piece", "count_rows", "expand", "is_pipe", "read", "split"]

Decoded: TypeAlias = "pa.RecordBatch | NDArray[Any] | sp.csr_array"

# What the parsers of Arrow, NumPy, SciPy, zip and gzip raise for bytes that they cannot follow.
_DAMAGE = (
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    pa.ArrowException,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Piece:
    """A whole file, or a run of the row groups of a Parquet file.

    ``on_text`` stands in for that argument of `read`, for a piece that others will read.

    >>> print(Piece(Path("a.parquet"), range(4, 8)))
    a.parquet (row groups 4 to 7)
    """

    path: Path
    row_groups: range | None = None
    on_text: Callable[[list[str]], None] | None = None

    def __str__(self) -> str:
        if not self.row_groups:
            return str(self.path)
        first, last = self.row_groups[0], self.row_groups[-1]
        groups = f"group {first}" if first == last else f"groups {first} to {last}"
        return f"{self.path} (row {groups})"


def split(path: Path, parts: int) -> list[Piece]:
    """Cut a Parquet file into up to ``parts`` runs of row groups. Any other file is one piece."""
    with _naming(path):
        divisible = path.is_file() and format_of(path) is Format.PARQUET
        groups = len(parquet.group_lengths(path)) if divisible else 1
    parts = min(parts, groups)
    if parts <= 1:
        return [Piece(path)]
    edges = [groups * part // parts for part in range(parts + 1)]
    return [Piece(path, range(start, stop)) for start, stop in itertools.pairwise(edges)]


def read(
    source: Path | Piece | BinaryIO,
    needed: Callable[[Sequence[str]], list[str]] | None = None,
    *,
    by: str = "rows",
    on_text: Callable[[list[str]], None] | None = None,
    missing: str = "skip",
    keys: str | None = None,
) -> Iterator[Decoded]:
    """Yield the batches of a file. The same file and arguments always give the same batches.

    Parameters
    ----------
    source
        A file, a piece of one, or an open stream that holds Arrow IPC or CSV, perhaps gzipped.
        A stream need not be seekable, and is left open.
    needed
        Given a table's column names, returns those to decode. Matrix files have no names.
    by
        ``"rows"``, or ``"columns"`` for slices of the columns of a matrix file.
    on_text
        If given, textual and date columns are left out, and it is called once with their names.
        Otherwise such a column is an error.
    missing
        The sketch's setting. An empty cell of a CSV becomes a null, or with ``"error"`` an error
        that names its line.
    keys
        A column of a Parquet or Arrow file that names the rows, and so may hold text.
    """
    if on_text is None and isinstance(source, Piece):
        on_text = source.on_text
    request = Request(needed, on_text, missing, keys)
    if isinstance(source, str | os.PathLike):
        source = Piece(Path(source))
    if isinstance(source, Piece):
        with _naming(source.path):
            yield from _read_piece(source, request, by)
    else:
        with _naming(None):
            yield from _read_stream(source, request, by)


def count_rows(source: Path | Piece, by: str = "rows") -> int | None:
    """The number of observations, or ``None`` where only reading the whole file would tell."""
    piece = source if isinstance(source, Piece) else Piece(source)
    with _naming(piece.path):
        if is_pipe(piece.path):
            return None
        kind = format_of(piece.path)
        _check_direction(kind, by)
        if kind is Format.PARQUET:
            return sum(parquet.group_lengths(piece.path, piece.row_groups))
        if kind is Format.ARROW:
            return ipc.count_rows(piece.path)
        if kind is Format.CSV:
            return None
        return matrices.shape_of(piece.path, kind)[by == "columns"]


def _read_piece(piece: Piece, request: Request, by: str) -> Iterator[Decoded]:
    path = piece.path
    if is_pipe(path):
        with path.open("rb") as pipe:
            yield from _read_stream(pipe, request, by)
        return
    kind = format_of(path)
    _check_direction(kind, by)
    if kind is Format.PARQUET:
        yield from parquet.read(path, piece.row_groups, request)
    elif kind is Format.ARROW:
        yield from ipc.read_file(path, request)
    elif kind is Format.CSV:
        with open_bytes(path) as stream:
            yield from delimited.read(stream, request, path)
    else:
        yield from matrices.read(path, kind, by)


def _read_stream(stream: BinaryIO, request: Request, by: str) -> Iterator[Decoded]:
    head, stream = peek(unzipped(stream))
    kind = format_of_stream(head)
    _check_direction(kind, by)
    if kind is Format.ARROW:
        yield from ipc.read_stream(stream, request)
    else:
        yield from delimited.read(stream, request)


def is_pipe(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


def _check_direction(kind: Format, by: str) -> None:
    if by not in ("rows", "columns"):
        raise InputError(f'by is {by!r}; use "rows" or "columns"')
    if by == "columns" and kind in (Format.PARQUET, Format.ARROW, Format.CSV):
        raise InputError(
            f'{kind.value} is read row by row, not with by="columns"; '
            'use by="rows", or save the matrix as .npy, .npz or .mtx'
        )


@contextlib.contextmanager
def _naming(path: Path | None) -> Iterator[None]:
    """Turn any failure to read into one line that begins with the file's name."""
    name = "standard input" if path is None else repr(str(path))
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError as error:
        raise InputError(
            f"{name}: it declares more data than fits in memory; "
            "if it is not damaged, write it in smaller parts"
        ) from error
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            cause = f"{os.strerror(error.errno).lower()}; check the path and its permissions"
        else:
            cause = (
                f"it is cut short, damaged or of another format ({str(error).strip()[:160]!r}); "
                "copy or write it again"
            )
        raise InputError(f"{name}: {cause}") from error
