"""What each worker reads: the user's sources, with files cut into pieces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from operator import length_hint
from pathlib import Path
from typing import Any, cast

from streamsketch.errors import InputError
from streamsketch.inputs import containers
from streamsketch.inputs.containers import adapt, is_container, is_file, plain
from streamsketch.inputs.containers.base import cut
from streamsketch.inputs.values.foreign import is_cell
from streamsketch.io.locations import Location
from streamsketch.parallel.shards import is_rows

# Files are cut by their size alone, so that the number of workers cannot change the result.
_PIECES = 64
_PIECE_BYTES = 2**28


def as_sources(sources: Any, by: str, dims: int | None) -> Iterable[Any]:
    if is_file(sources) or callable(sources):
        return [sources]
    if containers.is_pair(sources):
        raise InputError(
            "a tuple of two could be A and B, or two sources",
            "pass [(A, B)] for a pair",
            "[first, second] for two sources",
        )
    if is_container(sources) and (shards := adapt(sources, dims).shards(by)) is not None:
        return shards
    if by == "columns" and containers.is_nested(sources):
        return [sources]
    if not containers.is_stream(sources):
        if not (is_container(sources) or plain.is_open_file(sources)):
            raise plain.refusal(sources, "a path or a list of sources")
        raise InputError(
            f"sources is one {type(sources).__name__}",
            "give a path",
            "a list of paths, batches or functions, each to be sketched by one worker",
        )
    return cast("Iterable[Any]", sources)


def divided(source: Any, by: str, dims: int | None) -> Iterable[Any]:
    """As `as_sources`, but a matrix, a table or a list of rows in memory is cut into slices."""
    if is_container(source) and (container := adapt(source, dims)).shards(by) is None:
        return container.slices(by)
    if by == "rows" and is_rows(source):
        source = [[x] for x in source] if is_cell(source[0]) else source  # as `consume` reads it
        return cut(source, len(source), len(source) * length_hint(source[0]))
    return as_sources(source, by, dims)


def parts_of(sources: Iterable[Any], by: str, dims: int | None) -> Iterator[tuple[str, Any]]:
    """For each task, a name for messages and the source or the piece of a file that it reads."""
    for are_files, run in itertools.groupby(enumerate(sources), lambda pair: is_file(pair[1])):
        if are_files:
            pieces = file_pieces([source for _, source in run], by, dims)
            yield from ((repr(str(piece)), piece) for piece in pieces)
        else:
            yield from ((f"source {position}", source) for position, source in run)


def file_pieces(sources: list[Any], by: str, dims: int | None) -> Iterator[Any]:
    from streamsketch.io import files

    found: list[Location | files.Piece] = []
    for source in sources:
        found += [source] if isinstance(source, files.Piece) else files.expand(source)
    sizes = {path: _size(path) for path in found if isinstance(path, Location)}
    step = min(max(sum(sizes.values()) / _PIECES, 1), _PIECE_BYTES)
    for file in found:
        if isinstance(file, Location):
            # An executor's workers may have another working folder.
            yield from files.split(file.absolute(), math.ceil(sizes[file] / step), by, dims)
        else:
            yield file


def _size(path: Location) -> int:
    from streamsketch.io import files

    file = files.locate(path)[0]
    if isinstance(file, Path) and not (file.is_file() or file.is_dir()):
        raise InputError(
            f"{str(path)!r} is not a regular file, so workers cannot open it",
            "save it to a file",
            "read it in one process",
        )
    return sum(int(status.st_size) for _, status in files.statuses(path))
