"""Streaming readers: a file goes in, and batches of bounded size come out.

The modules of this package raise errors that give the cause and the cure. The functions here put
the file's name in front, and turn whatever a parser raises into such an error.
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
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import pyarrow as pa
import scipy.sparse as sp
from numpy.typing import NDArray

from streamsketch.errors import InputError, worded
from streamsketch.inputs.files import ipc, stored
from streamsketch.inputs.files.columns import Request, taken_apart
from streamsketch.inputs.files.formats import Format, format_of, format_of_stream
from streamsketch.inputs.files.paths import expand, locate, statuses
from streamsketch.inputs.files.streams import HEAD_BYTES, OpenFile, open_bytes, peek, unzipped
from streamsketch.inputs.keep import OBS_NAMES
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.selection import Patterns
from streamsketch.storage.locations import Location, RemoteError, location

# These are defined elsewhere.
__all__ = ["OBS_NAMES", "OpenFile", "expand", "locate", "statuses", "taken_apart"]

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

    ``on_text`` is the default for that argument of `read`, and travels to workers with the piece.
    ``span`` counts observations, in the direction in which the piece is read.

    >>> print(Piece(Path("a.parquet"), range(4, 8)))
    a.parquet (row groups 4 to 7)
    """

    path: Location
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


def split(
    path: Location, parts: int, by: str = "rows", feature_dims: int | None = None
) -> list[Piece]:
    """Cut a file into up to ``parts`` runs of row groups or of chunks, if its format allows."""
    with _naming(path):
        if is_pipe(path) or not locate(path)[0].exists():
            return [Piece(path)]
        file, kind, request = _identify(Piece(path), Request(by=by, feature_dims=feature_dims))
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
    return [Piece(path, run) if kind.group_lengths else Piece(path, span=run) for run in runs]


def after(
    piece: Piece, rows: int, by: str = "rows", feature_dims: int | None = None
) -> Piece | None:
    """The piece without its first rows, or ``None`` if they can only be passed by reading them."""
    with _naming(piece.path):
        if is_pipe(piece.path) or not _identify(piece, Request(by=by))[1].open_matrix:
            return None
    span = range(count_rows(piece, by, feature_dims) or 0) if piece.span is None else piece.span
    return dataclasses.replace(piece, span=span[rows:])


def read(
    source: Location | Piece | OpenFile | BinaryIO,
    needed: Callable[[Sequence[str]], list[str]] | None = None,
    *,
    by: str = "rows",
    on_text: Callable[[list[str]], None] | None = None,
    missing: str = "skip",
    keys: str | None = None,
    keep: Patterns = (),
    every_row: bool = False,
    feature_dims: int | None = None,
) -> Iterator[Decoded]:
    """Yield the batches of a file. The same file and arguments always give the same batches.

    Parameters
    ----------
    source
        A file, a piece of one, or an open stream that holds Arrow IPC, CSV or JSON Lines,
        perhaps compressed. A stream need not be seekable, and is left open.
    needed
        Given a table's column names, returns those to decode. Of matrix files, those of
        cells and svmlight have names.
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
    feature_dims
        How many of a stored array's last axes are features. Its batches come flattened.
    """
    if on_text is None and isinstance(source, Piece):
        on_text = source.on_text
    request = Request(needed, on_text, missing, keys, keep, every_row, by, feature_dims)
    if isinstance(source, str | Location):
        source = Piece(location(source))
    if isinstance(source, Piece):
        with _naming(source if source.span else source.path):
            yield from _read_piece(source, request)
    elif isinstance(source, OpenFile):
        with _naming(source):
            named = dataclasses.replace(request, pipe=repr(str(source)))
            yield from _read_stream(io.BufferedReader(source), named)
    else:
        with _naming(None):
            yield from _read_stream(source, request)


def observation_columns(source: Location | Piece, feature_dims: int | None = None) -> list[str]:
    """What `read_annotated` can give: `OBS_NAMES` and AnnData's ``obs``, or else nothing."""
    path = source.path if isinstance(source, Piece) else source
    with _naming(path):
        if is_pipe(path):
            return []
        file, kind, request = _identify(Piece(path), Request(feature_dims=feature_dims))
        if not kind.open_matrix:
            return []
        with kind.open_matrix(file, dataclasses.replace(request, surveys=False)) as opened:
            return list(opened.annotations)


def read_annotated(
    source: Location | Piece,
    columns: Sequence[str],
    needed: Callable[[Sequence[str]], list[str]] | None = None,
    feature_dims: int | None = None,
) -> Iterator[tuple[Decoded, dict[str, pa.Array]]]:
    """Yield the batches of an AnnData file by rows, each with its rows' values in ``columns``.

    ``columns`` are among `observation_columns`. A categorical one comes as its plain values.
    """
    piece = source if isinstance(source, Piece) else Piece(source)
    with _naming(piece.path):
        file, kind, request = _identify(piece, Request(needed, feature_dims=feature_dims))
        if not kind.open_matrix:
            raise InputError("it is no AnnData file, and has no table of observations; drop them")
        with kind.open_matrix(file, request) as opened:
            yield from opened.read_annotated(piece.span, request, columns)


def count_rows(
    source: Location | Piece, by: str = "rows", feature_dims: int | None = None
) -> int | None:
    """The number of observations, or ``None`` where only reading the whole file would tell."""
    piece = source if isinstance(source, Piece) else Piece(source)
    if piece.span is not None:
        return len(piece.span)
    with _naming(piece.path):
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
    """The path by which a loom file is read as genes × cells, as older checkpoints read it."""
    with _naming(path):
        file, kind, request = _identify(Piece(path), Request())
        if request.array is None and kind.open_matrix is stored.open_hdf5 and stored.is_loom(file):
            return Path(f"{file}::matrix") if isinstance(file, Path) else file.with_array("matrix")
    return path


def _identify(piece: Piece, request: Request) -> tuple[Location, Format, Request]:
    """The file that a piece lies in, its format, and the request with what the piece adds."""
    file, name = locate(piece.path)
    kind = format_of(file)
    _check_direction(kind, request.by)
    if name is not None and not kind.named_arrays:
        raise InputError(f"this file holds no named arrays; drop {'::' + name!r} from the path")
    # Only a file's first piece checks every chunk, so that the cost and the warnings come once.
    is_first = piece.span is None or not piece.span.start
    more: dict[str, Any] = {"row_groups": piece.row_groups, "array": name, "surveys": is_first}
    return file, kind, dataclasses.replace(request, path=file, **more)


def _read_piece(piece: Piece, request: Request) -> Iterator[Decoded]:
    if is_pipe(piece.path):
        with piece.path.open("rb") as pipe:
            yield from _read_stream(pipe, request)
        return
    path, kind, request = _identify(piece, request)
    if kind.open_matrix:
        with kind.open_matrix(path, request) as opened:
            yield from opened.read(piece.span, request)
    elif kind.read:
        yield from kind.read(path, request)
    elif kind.read_stream:
        with open_bytes(path) as stream:
            yield from kind.read_stream(stream, request)


def _read_stream(stream: BinaryIO, request: Request) -> Iterator[Decoded]:
    head, stream = peek(unzipped(stream))
    if not head.startswith(ipc.ARROW_MESSAGE):  # whose batches are taken as soon as they come
        head, stream = peek(stream, HEAD_BYTES)
    kind = format_of_stream(head)
    if not kind.read_stream:
        raise InputError(
            f"it holds {kind.name}, and a pipe can carry only Arrow IPC, CSV or JSON Lines; "
            "give the path of a file instead"
        )
    _check_direction(kind, request.by)
    yield from kind.read_stream(stream, request)


def is_pipe(path: Location) -> bool:
    return isinstance(path, Path) and (path.is_fifo() or path.is_char_device())


def _check_direction(kind: Format, by: str) -> None:
    if by not in ("rows", "columns"):
        raise InputError(f'by is {by!r}; use "rows" or "columns"')
    if by == "columns" and not (kind.shape or kind.open_matrix):
        raise InputError(
            f"{kind.name} is read row by row, not with "
            + worded("{by:columns}; use {by:rows}, or save the matrix as .npy, .npz, .h5 or .mtx")
        )


@contextlib.contextmanager
def _naming(path: Location | Piece | OpenFile | None) -> Iterator[None]:
    """Turn any failure to read into one line that begins with the file's name."""
    name = "standard input" if path is None else repr(str(path))
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except RemoteError as error:
        raise InputError(f"{name}: {error.cause}") from None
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
