"""Streaming readers: a file goes in, and batches of bounded size come out.

The modules of this package raise errors that give the cause and the cure. The functions here put
the file's name in front, and turn whatever a parser raises into such an error.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import lzma
import os
import struct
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
from streamsketch.inputs.files import delimited, ipc, jsonl, matrices, parquet, stored, svmlight
from streamsketch.inputs.files.columns import Request, taken_apart
from streamsketch.inputs.files.formats import (
    ARROW_MESSAGE,
    BY_ROWS_ONLY,
    HEAD_BYTES,
    Format,
    format_of,
    format_of_stream,
)
from streamsketch.inputs.files.paths import expand, locate, statuses
from streamsketch.inputs.files.streams import open_bytes, peek, unzipped
from streamsketch.inputs.keep import OBS_NAMES
from streamsketch.inputs.named import NamedMatrix

__all__ = [
    "DAMAGE",
    "OBS_NAMES",
    "Piece",
    "after",
    "count_rows",
    "expand",
    "is_pipe",
    "locate",
    "observation_columns",
    "read",
    "read_annotated",
    "split",
    "statuses",
    "taken_apart",
]

Decoded: TypeAlias = "pa.RecordBatch | NDArray[Any] | sp.sparray | NamedMatrix"

# What Arrow, NumPy, SciPy, h5py, zarr and the archives raise for bytes that they cannot follow.
DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    lzma.LZMAError,
    pa.ArrowException,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Piece:
    """A whole file, a run of the row groups of a Parquet file, or a span of a stored matrix.

    ``on_text`` stands in for that argument of `read`, for a piece that others will read.
    ``span`` counts observations, in the direction in which the piece is read.

    >>> print(Piece(Path("a.parquet"), range(4, 8)))
    a.parquet (row groups 4 to 7)
    """

    path: Path
    row_groups: range | None = None
    on_text: Callable[[list[str]], None] | None = None
    span: range | None = None

    def __str__(self) -> str:
        if self.span:
            return f"{self.path} (observations {self.span[0]:,} to {self.span[-1]:,})"
        if not self.row_groups:
            return str(self.path)
        first, last = self.row_groups[0], self.row_groups[-1]
        groups = f"group {first}" if first == last else f"groups {first} to {last}"
        return f"{self.path} (row {groups})"


def split(path: Path, parts: int, by: str = "rows") -> list[Piece]:
    """Cut a file into up to ``parts`` runs of row groups or of chunks, if its format allows."""
    with _naming(path):
        if is_pipe(path) or not locate(path)[0].exists():
            return [Piece(path)]
        file, kind, name = _identify(path, by)
        is_parquet = kind is Format.PARQUET
        cuts: Sequence[int] = ()
        if is_parquet:
            end = len(parquet.group_lengths(file))
            cuts = range(end)
        elif kind is not Format.NPZ and stored.holds(file, kind):
            with stored.open_matrix(file, kind, name) as opened:
                axis = int(by == "columns")
                cuts, end = opened.matrix.cuts(axis), opened.matrix.shape[axis]
    parts = min(parts, len(cuts))
    if parts <= 1:
        return [Piece(path)]
    edges = [*(cuts[len(cuts) * part // parts] for part in range(parts)), end]
    runs = itertools.starmap(range, itertools.pairwise(edges))
    return [Piece(path, run) if is_parquet else Piece(path, span=run) for run in runs]


def after(piece: Piece, rows: int) -> Piece | None:
    """The piece without its first rows, or ``None`` if they can only be passed by reading them."""
    with _naming(piece.path):
        if is_pipe(piece.path) or not stored.holds(*_identify(piece.path, "rows")[:2]):
            return None
    span = range(count_rows(piece) or 0) if piece.span is None else piece.span
    return dataclasses.replace(piece, span=span[rows:])


def read(
    source: Path | Piece | BinaryIO,
    needed: Callable[[Sequence[str]], list[str]] | None = None,
    *,
    by: str = "rows",
    on_text: Callable[[list[str]], None] | None = None,
    missing: str = "skip",
    keys: str | None = None,
    keep: Sequence[str | int] = (),
    every_row: bool = False,
) -> Iterator[Decoded]:
    """Yield the batches of a file. The same file and arguments always give the same batches.

    Parameters
    ----------
    source
        A file, a piece of one, or an open stream that holds Arrow IPC, CSV or JSON Lines,
        perhaps compressed. A stream need not be seekable, and is left open.
    needed
        Given a table's column names, returns those to decode. Of matrix files, only AnnData
        and svmlight have names.
    by
        ``"rows"``, or ``"columns"`` for slices of the columns of a matrix file.
    on_text
        If given, textual and date columns are left out, and it is called once with their names.
        Otherwise such a column is an error.
    missing
        The sketch's setting. An empty cell of a CSV becomes a null, or with ``"error"`` an error
        that names its line.
    keys
        A column of a Parquet, Arrow or JSON file that names the rows, and so may hold text.
    keep, every_row
        As in `Request`. Matrix files have no columns to keep.
    """
    if on_text is None and isinstance(source, Piece):
        on_text = source.on_text
    request = Request(needed, on_text, missing, keys, keep, every_row)
    if isinstance(source, str | os.PathLike):
        source = Piece(Path(source))
    if isinstance(source, Piece):
        with _naming(source if source.span else source.path):
            yield from _read_piece(source, request, by)
    else:
        with _naming(None):
            yield from _read_stream(source, request, by)


def observation_columns(source: Path | Piece) -> list[str]:
    """What `read_annotated` can give: `OBS_NAMES`, then the columns of AnnData's ``obs``.

    The list is empty for any other file.
    """
    path = source.path if isinstance(source, Piece) else source
    with _naming(path):
        if is_pipe(path):
            return []
        file, kind, name = _identify(path, "rows")
        if kind not in (Format.HDF5, Format.ZARR):
            return []
        with stored.open_matrix(file, kind, name) as opened:
            return opened.observation_columns()


def read_annotated(
    source: Path | Piece,
    columns: Sequence[str],
    needed: Callable[[Sequence[str]], list[str]] | None = None,
) -> Iterator[tuple[Decoded, dict[str, pa.Array]]]:
    """Yield the batches of an AnnData file by rows, each with its rows' values in ``columns``.

    ``columns`` are among `observation_columns`. A categorical one comes as its plain values.
    """
    piece = source if isinstance(source, Piece) else Piece(source)
    with _naming(piece.path):
        file, kind, name = _identify(piece.path, "rows")
        if kind not in (Format.HDF5, Format.ZARR):
            raise InputError("it is no AnnData file, and has no table of observations; drop them")
        with stored.open_matrix(file, kind, name, piece.span) as opened:
            yield from opened.read_annotated(piece.span, Request(needed, None, "skip"), columns)


def count_rows(source: Path | Piece, by: str = "rows") -> int | None:
    """The number of observations, or ``None`` where only reading the whole file would tell."""
    piece = source if isinstance(source, Piece) else Piece(source)
    if piece.span is not None:
        return len(piece.span)
    with _naming(piece.path):
        if is_pipe(piece.path):
            return None
        file, kind, name = _identify(piece.path, by)
        if kind is Format.PARQUET:
            return sum(parquet.group_lengths(file, piece.row_groups))
        if kind is Format.ARROW:
            return ipc.count_rows(file)
        if kind in BY_ROWS_ONLY:
            return None
        if stored.holds(file, kind):
            with stored.open_matrix(file, kind, name) as opened:
                return opened.matrix.shape[by == "columns"]
        return matrices.shape_of(file, kind)[by == "columns"]


def _identify(path: Path, by: str) -> tuple[Path, Format, str | None]:
    """The file that a path means, its format, and the name of any array in it."""
    file, name = locate(path)
    kind = format_of(file)
    _check_direction(kind, by)
    if name is not None and (kind is Format.VECTORS or not stored.holds(file, kind)):
        raise InputError(f"this file holds no named arrays; drop {'::' + name!r} from the path")
    return file, kind, name


def _read_piece(piece: Piece, request: Request, by: str) -> Iterator[Decoded]:
    if is_pipe(piece.path):
        with piece.path.open("rb") as pipe:
            yield from _read_stream(pipe, request, by)
        return
    path, kind, name = _identify(piece.path, by)
    if kind is Format.PARQUET:
        yield from parquet.read(path, piece.row_groups, request)
    elif kind is Format.ARROW:
        yield from ipc.read_file(path, request)
    elif kind is Format.CSV:
        with open_bytes(path) as stream:
            yield from delimited.read(stream, request, path)
    elif kind is Format.JSON:
        with open_bytes(path) as stream:
            yield from jsonl.read(stream, request)
    elif kind is Format.SVMLIGHT:
        yield from svmlight.read(path)
    elif stored.holds(path, kind):
        with stored.open_matrix(path, kind, name, piece.span) as opened:
            yield from opened.read(by, piece.span, request)
    else:
        yield from matrices.read(path, kind, by)


def _read_stream(stream: BinaryIO, request: Request, by: str) -> Iterator[Decoded]:
    head, stream = peek(unzipped(stream))
    if not head.startswith(ARROW_MESSAGE):  # whose batches are taken as soon as they come
        head, stream = peek(stream, HEAD_BYTES)
    kind = format_of_stream(head)
    _check_direction(kind, by)
    if kind is Format.ARROW:
        yield from ipc.read_stream(stream, request)
    elif kind is Format.JSON:
        yield from jsonl.read(stream, request)
    else:
        yield from delimited.read(stream, request)


def is_pipe(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


def _check_direction(kind: Format, by: str) -> None:
    if by not in ("rows", "columns"):
        raise InputError(f'by is {by!r}; use "rows" or "columns"')
    if by == "columns" and kind in BY_ROWS_ONLY:
        raise InputError(
            f'{kind.value} is read row by row, not with by="columns"; '
            'use by="rows", or save the matrix as .npy, .npz, .h5 or .mtx'
        )


@contextlib.contextmanager
def _naming(path: Path | Piece | None) -> Iterator[None]:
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
    except DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            cause = f"{os.strerror(error.errno).lower()}; check the path and its permissions"
        else:
            cause = (
                f"it is cut short, damaged or of another format ({str(error).strip()[:160]!r}); "
                "copy or write it again"
            )
        raise InputError(f"{name}: {cause}") from error
