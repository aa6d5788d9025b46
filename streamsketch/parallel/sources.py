"""What each worker reads: the user's sources, with files cut into pieces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.foreign import in_memory
from streamsketch.inputs.kinds import Kind, is_container, is_file, is_nested, is_pair, kind_of
from streamsketch.inputs.sources import slices

# Files are cut by their size alone, so that the number of workers cannot change the result.
_PIECES = 64
_PIECE_BYTES = 2**28
_CUT = (Kind.ARRAY, Kind.ANNOTATED, Kind.CORPUS)


def as_sources(sources: Any, by: str = "rows") -> Iterable[Any]:
    if is_file(sources) or callable(sources):
        return [sources]
    if is_pair(sources):
        raise InputError(
            "a tuple of two could be A and B, or two sources; "
            "pass [(A, B)] for a pair, or [first, second] for two sources"
        )
    kind = kind_of(sources)
    if kind in _CUT and is_container(sources) and not isinstance(sources, np.ndarray):
        # What is open on disk cannot travel, so it is read here.
        return (in_memory(s) if kind_of(s) is Kind.ARRAY else s for s in slices(sources, by))
    if (kind is Kind.SCAN and not _is_reader(sources)) or (by == "columns" and is_nested(sources)):
        return [sources]
    if (
        kind is Kind.UNKNOWN
        or not isinstance(sources, Iterable)
        or (is_container(sources) and not _is_reader(sources))
    ):
        raise InputError(
            f"sources is one {type(sources).__name__}; give a path, or a list of paths, "
            "batches or functions, each to be sketched by one worker"
        )
    return sources


def _is_reader(value: Any) -> bool:
    return hasattr(value, "read_next_batch")


def parts_of(sources: Iterable[Any], by: str = "rows") -> Iterator[tuple[str, Any]]:
    """What each task reads, and its name for messages."""
    for are_files, run in itertools.groupby(enumerate(sources), lambda pair: is_file(pair[1])):
        if are_files:
            pieces = file_pieces([source for _, source in run], by)
            yield from ((repr(str(piece)), piece) for piece in pieces)
        else:
            yield from ((f"source {position}", source) for position, source in run)


def file_pieces(sources: list[Any], by: str = "rows") -> Iterator[Any]:
    from streamsketch.inputs import files

    found: list[Path | files.Piece] = []
    for source in sources:
        found += [source] if isinstance(source, files.Piece) else files.expand(source)
    sizes = {path: _size(path) for path in found if isinstance(path, Path)}
    step = min(max(sum(sizes.values()) / _PIECES, 1), _PIECE_BYTES)
    for file in found:
        if isinstance(file, Path):
            # An executor's workers may have another working folder.
            yield from files.split(file.absolute(), math.ceil(sizes[file] / step), by)
        else:
            yield file


def _size(path: Path) -> int:
    from streamsketch.inputs import files

    file = files.locate(path)[0]
    if not (file.is_file() or file.is_dir()):
        raise InputError(
            f"{str(path)!r} is not a regular file, so workers cannot open it; "
            "save it to a file, or read it in one process"
        )
    return sum(status.st_size for _, status in files.statuses(path))
