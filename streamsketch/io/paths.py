"""From a file, a folder or a glob, local or remote, to the data files that it stands for."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from streamsketch.errors import InputError
from streamsketch.io.columnar import logged
from streamsketch.io.formats import format_of_folder
from streamsketch.io.locations import Location, PathOrURL, Remote, is_url, location, reaching, walk

# What Spark, Hadoop, Dask, Office and file managers leave beside the data.
_MARKER = re.compile(
    r"\..*|~\$.*|_SUCCESS.*|_(common_)?metadata|_(started|committed)_.*|_temporary"
    r"|_spark_metadata|.*_\$folder\$|__MACOSX|Thumbs\.db|desktop\.ini",
    re.DOTALL,
)
_SPARK_PART = re.compile(r"part-([mr]-)?\d{5}.*|\d{6}_\d+", re.DOTALL)
_MARK = "::"


def expand(path: PathOrURL) -> list[Location]:
    """The files that a path names, sorted. An existing path wins over its reading as a glob.

    Folders are searched at every depth, but a zarr store counts as a file. Hidden files, known
    markers, empty part files and what a table's log has retired are passed over, so a file of an
    unknown type is an error when it is read. A ``key=value`` folder is just a folder.
    With ``::name`` after the path, each file ends in that too; `locate` takes it off.
    """
    try:
        with reaching():
            given = location(path)
            found = _remote(given) if isinstance(given, Remote) else _local(path, given)
            cause = "the folder holds no data files" if not found and given.is_dir() else None
    except OSError as error:
        raise InputError(
            f"{str(error.filename or given)!r}: {str(error.strerror).lower()}",
            "check the path and its permissions",
        ) from error
    if not found:
        shown = path if isinstance(path, str) and isinstance(given, Path) else str(given)
        raise InputError(f"{shown!r}: {cause or 'no such file'}", "check the path")
    return found


def locate(path: Location) -> tuple[Location, str | None]:
    """The file of ``path::name``, and the name. A local file whose own name holds ``::`` wins."""
    if isinstance(path, Remote):
        return path.with_array(None) if path.array else path, path.array
    for file, name in _readings(str(path)):
        if os.path.lexists(file):
            return Path(file), name.replace(os.sep, "/") or None
    return path, None


def statuses(path: Location) -> list[tuple[Location, Any]]:
    """The status of the file that a path means, or of every file in its zarr store."""
    file = locate(path)[0]
    with reaching():
        return [(each, each.stat()) for each in (walk(file) if file.is_dir() else [file])]


def is_empty_part(path: Location) -> bool:
    """Spark and Hive leave a file of no bytes for a partition that has no rows."""
    if not path.name.startswith("part") and not _SPARK_PART.fullmatch(path.name):
        return False
    is_empty = path.is_file() and not path.stat().st_size
    return is_empty and bool(
        _SPARK_PART.fullmatch(path.name) or (path.parent / "_SUCCESS").exists()
    )


def _readings(text: str) -> Iterator[tuple[str, str]]:
    yield text, ""
    for mark in re.finditer(_MARK, text):
        yield text[: mark.start()], text[mark.end() :]


def _local(given: PathOrURL, path: Path) -> list[Location]:
    # Use the text as given, since `Path` would drop a slash at the end, and turn "" into ".".
    for text, name in _readings(
        given if isinstance(given, str) and not is_url(given) else str(path)
    ):
        pattern = os.path.expanduser(text)
        literal = next((Path(each) for each in (text, pattern) if os.path.exists(each)), None)
        matches = map(Path, glob.iglob(pattern, recursive=True))
        if found := _data_files(literal, matches, Path(pattern).parts):
            return [Path(f"{file}{_MARK}{name}") if name else file for file in found]
    return []


def _remote(given: Remote) -> list[Location]:
    path = given.with_array(None)
    # A question mark in a web address begins its query, and the web has no listings to match.
    has_magic = re.search(r"[*?\[]", path.url) is not None and "http" not in path.protocols
    literal = path if path.exists() else None
    matches = path.matches() if has_magic and not literal else ()
    found: list[Any] = _data_files(literal, matches, path.parts)
    return [file.with_array(given.array) for file in found]


def _data_files(
    literal: Location | None, matches: Iterable[Location], spelled: Sequence[str]
) -> list[Location]:
    """The files of a path that exists, or else of a glob. ``spelled`` is the pattern's parts."""
    if literal is not None and not literal.is_dir():
        logged.warn_if_retired(literal)
        return [literal]
    searched = _unmarked(matches, set(spelled)) if literal is None else [literal]
    files = sorted({file for match in searched for file in _files(match, frozenset())})
    return [file for file in logged.live(files, searched) if not is_empty_part(file)]


def _unmarked(found: Iterable[Location], spelled: set[str]) -> list[Location]:
    # Keep a marker that the pattern names explicitly, such as a hidden folder in the path.
    matches = [
        match for match in found if not any(map(_MARKER.fullmatch, set(match.parts) - spelled))
    ]
    stores = set(filter(_is_store, matches))
    return [match for match in matches if not stores or stores.isdisjoint(match.parents)]


def _is_store(path: Location) -> bool:
    """Whether a folder counts as one file. A zarr store that has lost its metadata still does."""
    return path.is_dir() and (path.suffix.lower() == ".zarr" or bool(format_of_folder(path)))


def _files(path: Location, ancestors: frozenset[Location]) -> Iterator[Location]:
    if not path.is_dir() or _is_store(path):
        yield path
        return
    real = path.resolve()
    if real in ancestors:  # A link back to a folder that is being searched.
        return
    for child in path.iterdir():
        if not _MARKER.fullmatch(child.name):
            yield from _files(child, ancestors | {real})
