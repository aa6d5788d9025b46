"""Streaming readers: a file goes in, and batches of bounded size come out.

The readers raise errors that have a cause and remedies. The functions here add the file's name as
the place, and turn whatever a parser raises into such an error.
"""

from __future__ import annotations

import contextlib
import dataclasses
import io
import itertools
import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from streamsketch.errors import InputError, Phrase
from streamsketch.io.changes import Watch, require_same
from streamsketch.io.columnar import ipc
from streamsketch.io.formats import Format, format_of, format_of_stream
from streamsketch.io.locations import Location, RemoteError, is_pipe, location
from streamsketch.io.paths import expand, locate, statuses
from streamsketch.io.records import FileBatch, FilePart, OnText, Request
from streamsketch.io.stored import flat, layouts
from streamsketch.io.streams import HEAD_BYTES, OpenFile, open_bytes, peek, unzipped

__all__ = ["expand", "is_pipe", "locate", "statuses"]  # defined elsewhere, and offered here too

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
_TRIES = 4  # to open a file that keeps being replaced


@dataclass(frozen=True)
class Piece:
    """A whole file, a run of the row groups of a Parquet file, or a span of a stored matrix.

    ``on_text`` is the default for that field of a `Request`, and travels to workers with the piece.
    ``span`` counts observations, in the direction in which the piece is read. ``versions`` tell
    what the file was like when it was split, so that all its pieces come from that file.

    >>> print(Piece(Path("a.parquet"), range(4, 8)))
    a.parquet (row groups 4 to 7)
    """

    path: Location
    row_groups: range | None = None
    on_text: OnText | None = None
    span: range | None = None
    versions: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)
    is_last: bool = field(default=True, compare=False, repr=False)

    def __str__(self) -> str:
        if self.span:
            return f"{self.path} (observations {self.span[0]:,} to {self.span[-1]:,})"
        if not self.row_groups:
            return str(self.path)
        first, last = self.row_groups[0], self.row_groups[-1]
        groups = f"group {first}" if first == last else f"groups {first} to {last}"
        return f"{self.path} (row {groups})"


def split(
    path: Location, parts: int, by: str = "rows", feature_dims: int | None = None
) -> list[Piece]:
    """Cut a file into up to ``parts`` runs of row groups or of chunks, if its format allows."""
    with naming(path), Watch(is_last=False) as watch:
        if is_pipe(path) or not locate(path)[0].exists():
            return [Piece(path)]
        request = Request(by=by, feature_dims=feature_dims)
        file, kind, request = _identify(Piece(path), request, watch=watch)
        cuts: Sequence[int] = ()
        if kind.group_lengths:
            end = len(kind.group_lengths(file, None))
            cuts = range(end)
        elif kind.open_matrix and kind.splits:
            with kind.open_matrix(file, request) as opened:
                axis = int(by == "columns")
                cuts, end = opened.matrix.cuts(axis), opened.matrix.shape[axis]
    parts = min(parts, len(cuts))
    if parts <= 1:
        return [Piece(path)]
    edges = [*(cuts[len(cuts) * part // parts] for part in range(parts)), end]
    runs = itertools.starmap(range, itertools.pairwise(edges))
    name = "row_groups" if kind.group_lengths else "span"
    whole: Any = Piece(path, versions=watch.versions)
    return [dataclasses.replace(whole, **{name: run}, is_last=run.stop == end) for run in runs]


def after(
    piece: Piece, rows: int, by: str = "rows", feature_dims: int | None = None
) -> Piece | None:
    """The piece without its first rows, or ``None`` if the format cannot skip rows."""
    with naming(piece.path):
        if is_pipe(piece.path) or not _identify(piece, Request(by=by))[1].open_matrix:
            return None
    span = range(count_rows(piece, by, feature_dims) or 0) if piece.span is None else piece.span
    return dataclasses.replace(piece, span=span[rows:])


def read(source: Location | Piece | OpenFile | BinaryIO, request: Request) -> Iterator[FileBatch]:
    """The batches of a file, or of a piece of one. The same request always gives the same batches.

    The source may also be an open stream of Arrow IPC, CSV or JSON Lines, perhaps compressed.
    It need not be seekable, and is left open.
    """
    if isinstance(source, str | Location):
        source = Piece(location(source))
    if isinstance(source, Piece):
        request = dataclasses.replace(request, on_text=request.on_text or source.on_text)
        with naming(source if source.span else source.path):
            yield from _read_piece(source, request)
    elif isinstance(source, OpenFile):
        with naming(source):
            yield from _read_open(source.file, io.BufferedReader(source), _named(request, source))
    else:
        with naming(None):
            yield from _read_open(source, source, request)


def annotation_names(source: object, feature_dims: int | None = None) -> list[str]:
    """The columns that describe a matrix's rows, as AnnData's ``obs`` does, if it has any."""
    path = source.path if isinstance(source, Piece) else source
    if not isinstance(path, Location):
        return []
    with naming(path):
        if is_pipe(path):
            return []
        file, kind, request = _identify(Piece(path), Request(feature_dims=feature_dims), False)
        if not kind.open_matrix:
            return []
        with kind.open_matrix(file, request) as opened:
            return list(opened.annotations)


def count_rows(
    source: Location | Piece, by: str = "rows", feature_dims: int | None = None
) -> int | None:
    """The number of observations, or ``None`` where only reading the whole file would tell."""
    piece = source if isinstance(source, Piece) else Piece(source)
    if piece.span is not None:
        return len(piece.span)
    with naming(piece.path):
        if is_pipe(piece.path):
            return None
        file, kind, request = _identify(piece, Request(by=by, feature_dims=feature_dims))
        if kind.group_lengths:
            return sum(kind.group_lengths(file, piece.row_groups))
        if kind.open_matrix:
            with kind.open_matrix(file, request) as opened:
                return opened.matrix.shape[by == "columns"]
        if kind.shape:
            return kind.shape(file)[by == "columns"]
        return kind.count_rows(file) if kind.count_rows else None


def as_stored(path: Location) -> Location:
    """The path by which a loom file is read as genes × cells, for a checkpoint that did so."""
    with naming(path):
        file, kind, request = _identify(Piece(path), Request())
        is_hdf5 = kind.open_matrix is layouts.open_hdf5
        if is_hdf5 and request.file.array is None and layouts.is_loom(file):
            return Path(f"{file}::matrix") if isinstance(file, Path) else file.with_array("matrix")
    return path


def _identify(
    piece: Piece, request: Request, thorough: bool = True, watch: Watch | None = None
) -> tuple[Location, Format, Request]:
    """The file that a piece lies in, its format, and the request with what the piece adds."""
    file, name = locate(piece.path)
    kind = format_of(file)
    _check_direction(kind, request.by)
    if name is not None and not kind.named_arrays:
        raise InputError("this file holds no named arrays", f"drop {'::' + name!r} from the path")
    # Only a file's first piece checks every chunk, so that the cost and the warnings come once.
    thorough = thorough and (piece.span is None or not piece.span.start)
    run = piece.span if kind.open_matrix else piece.row_groups
    part = FilePart(repr(str(file)), file, name, run, thorough, watch)
    if watch:
        is_log = kind.compressible or kind.open_matrix in (flat.open_vectors, layouts.open_classic)
        watch.add(file, is_log)
        watch.check()
    return file, kind, dataclasses.replace(request, file=part)


def _named(request: Request, stream: Location | OpenFile) -> Request:
    return dataclasses.replace(request, file=FilePart(repr(str(stream))))


def _read_piece(piece: Piece, request: Request) -> Iterator[FileBatch]:
    if is_pipe(piece.path):
        with piece.path.open("rb") as pipe:
            yield from _read_stream(pipe, _named(request, piece.path))
        return
    # Some readers open the path several times, all before their first batch. If a rename has
    # replaced the file by then, they may have seen both files, and so they begin again.
    for _ in range(_TRIES):
        with Watch(piece.versions, piece.is_last) as watch:
            found = _identify(piece, request, watch=watch)
            batches = watch.enter_context(contextlib.closing(_read_file(*found)))
            try:
                first = list(itertools.islice(batches, 1))
            except Exception:
                if watch.is_replaced():
                    continue
                raise
            if not watch.is_replaced():
                rest = itertools.chain(iter(first), batches)
                del first  # or the first batch would stay in memory
                yield from watch.checked(rest)
                return
    require_same(False)


def _read_open(file: Any, stream: BinaryIO, request: Request) -> Iterator[FileBatch]:
    with Watch() as watch:
        watch.add_open(file)
        yield from watch.checked(_read_stream(stream, request))


def _read_file(path: Location, kind: Format, request: Request) -> Generator[FileBatch, None, None]:
    if kind.open_matrix:
        with kind.open_matrix(path, request) as opened:
            yield from opened.read(request)
    elif kind.read:
        yield from kind.read(path, request)
    elif kind.read_stream:
        with open_bytes(path) as stream:
            yield from kind.read_stream(stream, request)


def _read_stream(stream: BinaryIO, request: Request) -> Iterator[FileBatch]:
    head, stream = peek(unzipped(stream))
    if not head.startswith(ipc.ARROW_MESSAGE):  # a longer look would delay an Arrow stream
        head, stream = peek(stream, HEAD_BYTES)
    kind = format_of_stream(head)
    if not kind.read_stream:
        raise InputError(
            f"it holds {kind.name}, and a pipe can carry only Arrow IPC, CSV or JSON Lines",
            "give the path of a file instead",
        )
    _check_direction(kind, request.by)
    yield from kind.read_stream(stream, request)


def _check_direction(kind: Format, by: str) -> None:
    if by not in ("rows", "columns"):
        raise InputError(f"by is {by!r}", 'use "rows" or "columns"')
    if by == "columns" and not (kind.shape or kind.open_matrix):
        raise InputError(
            f"{kind.name} is read row by row, " + Phrase("not with {by:columns}"),
            Phrase("use {by:rows}"),
            "save the matrix as .npy, .npz, .h5 or .mtx",
        )


@contextlib.contextmanager
def naming(path: Location | Piece | OpenFile | None) -> Iterator[None]:
    """Turn any failure to read into one line that begins with the file's name."""
    name = "standard input" if path is None else repr(str(path))
    try:
        yield
    except InputError as error:
        raise error.at(name, kind=InputError) from None
    except RemoteError as error:
        raise InputError(error.cause, *error.remedies).at(name) from None
    except MemoryError as error:
        cure = "if it is not damaged, write it in smaller parts"
        raise InputError("it declares more data than fits in memory", cure).at(name) from error
    except DAMAGE as error:
        cause = f"it is cut short, damaged or of another format ({str(error).strip()[:160]!r})"
        cure = "copy or write it again"
        if isinstance(error, OSError) and error.errno:
            cause, cure = os.strerror(error.errno).lower(), "check the path and its permissions"
        raise InputError(cause, cure).at(name) from error
