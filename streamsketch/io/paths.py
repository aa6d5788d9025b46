"""From a file, a folder or a glob, local or remote, to the data files that it stands for."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatch, fnmatchcase
from pathlib import Path
from typing import Any

from streamsketch.errors import InputError, warn
from streamsketch.io.columnar import logged
from streamsketch.io.failures import RefusedError, RemoteError
from streamsketch.io.formats import format_of, format_of_folder
from streamsketch.io.locations import Location, PathOrURL, Remote, is_url, location, reaching, walk
from streamsketch.io.remote import MAGIC

# What Spark, Hadoop, Dask, Office and file managers leave beside the data.
_MARKER = re.compile(
    r"\..*|~\$.*|_SUCCESS.*|_(common_)?metadata|_(started|committed)_.*|_temporary"
    r"|_spark_metadata|.*_\$folder\$|__MACOSX|Thumbs\.db|desktop\.ini",
    re.DOTALL,
)
_SPARK_PART = re.compile(r"part-([mr]-)?\d{5}.*|\d{6}_\d+", re.DOTALL)
_MARK = "::"
_LOOSE_STARS = "** stands for every depth only as a whole part of a glob"
_STARS_CURES = "write **/* for every depth", "* for one"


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
            given = _settled(given) if isinstance(given, Remote) else given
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
    """The file of ``path::name``, and the name. A file whose own name holds ``::`` wins."""
    if isinstance(path, Remote):
        with reaching():
            path = _settled(path)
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


def _settled(whole: Remote) -> Remote:
    """The reading of a URL with ``::`` that names a file. The mark may be part of a signature."""
    if not whole.readings:
        return whole
    if _answers(whole) and not (whole.is_web and _may_hold_arrays(whole)):
        return whole.with_array(None)
    for reading in whole.readings:
        if _answers(reading):
            return reading
    # Otherwise it is a glob, or a mistake, in whose message no part of a query may show.
    return whole.with_array(None) if whole.is_web or whole.has_query else whole.readings[0]


def _answers(path: Remote) -> bool:
    with contextlib.suppress(RefusedError):
        return path.exists()
    return False


def _may_hold_arrays(file: Remote) -> bool:
    """A web server may ignore the end of an address, so that it answers also with ``::name``."""
    try:
        return format_of(file).named_arrays
    except RemoteError:
        raise
    except Exception:  # Reading the file will say what is wrong with it.
        return True


def _local(given: PathOrURL, path: Path) -> list[Location]:
    # Use the text as given, since `Path` would drop a slash at the end, and turn "" into ".".
    for text, name in _readings(
        given if isinstance(given, str) and not is_url(given) else str(path)
    ):
        pattern = os.path.expanduser(text)
        literal = next((Path(each) for each in (text, pattern) if os.path.exists(each)), None)
        matches: Iterable[Location] = _glob(Path(pattern)) if pattern else ()
        if pattern.endswith(("/", os.sep)):
            matches = (match for match in matches if match.is_dir())
        if found := _data_files(literal, matches):
            return [Path(f"{file}{_MARK}{name}") if name else file for file in found]
    return []


def _remote(given: Remote) -> list[Location]:
    path = given.with_array(None)
    literal = path if path.exists() else None
    # The web has no listings to match, and a query would be sent with each request for one.
    is_glob = MAGIC.search(path.url) and not path.is_web and not path.has_query
    matches = _glob(path) if is_glob else ()
    found: list[Any] = _data_files(literal, matches)
    return [file.with_array(given.array) for file in found]


def _glob(pattern: Location) -> Iterator[Location]:
    """What a pattern matches. Python's glob and fsspec's skip a folder that they cannot list."""
    places = pattern, *pattern.parents
    root = next((each for each in places if not MAGIC.search(str(each))), places[-1])
    parts = pattern.parts[len(root.parts) :]
    if any("**" in part and part != "**" for part in parts):
        if isinstance(pattern, Remote):
            raise InputError(f"{str(pattern)!r}: {_LOOSE_STARS}", *_STARS_CURES)
        warn(f"{str(pattern)!r}: {_LOOSE_STARS}, and is read as *", *_STARS_CURES)
    if isinstance(root, Remote) or (os.path.isdir(root) if parts else os.path.lexists(root)):
        yield from _matches(root, parts, frozenset())


def _matches(
    path: Location, parts: tuple[str, ...], ancestors: frozenset[Location]
) -> Iterator[Location]:
    """What ``parts`` match below a folder. ``ancestors`` are those that ``**`` has led through."""
    if not parts or parts == ("**",):  # A folder that matches is searched at every depth anyway.
        if not parts or path.is_dir():
            yield path
        return
    part, rest = parts[0], parts[1:]
    if part == "**":
        if (real := path.resolve()) in ancestors:  # A link back to a folder that is being searched.
            return
        yield from _matches(path, rest, ancestors)
        part, rest, ancestors = "*", parts, ancestors | {real}
    for child in _children(path, part, only_folders=bool(rest)):
        yield from _matches(child, rest, ancestors)


def _children(folder: Location, part: str, only_folders: bool) -> list[Location]:
    """What one part of a glob matches in a folder."""
    if isinstance(folder, Remote):
        found = [each for each in folder.candidates(part) if _fits(each.name, part, fnmatchcase)]
        return [each for each in found if not only_folders or each.is_dir()]
    if not MAGIC.search(part) and os.access(folder, os.X_OK):
        is_there = os.path.isdir if only_folders else os.path.lexists
        return [folder / part] if is_there(folder / part) else []
    try:
        entries = [entry for entry in os.scandir(folder) if _fits(entry.name, part, fnmatch)]
    except PermissionError:  # A disk's lost+found is such a folder, so this is no error.
        warn(f"{str(folder)!r} may not be searched, so it is left out", "allow access to it")
        return []
    return [folder / each.name for each in entries if not only_folders or _is_folder(each)]


def _is_folder(entry: os.DirEntry[str]) -> bool:
    return os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()  # A link may be a loop.


def _fits(name: str, part: str, matches: Callable[[str, str], bool]) -> bool:
    """A marker, such as a hidden folder, fits only a part that spells it out."""
    return matches(name, part) and (name == part or not _MARKER.fullmatch(name))


def _data_files(literal: Location | None, matches: Iterable[Location]) -> list[Location]:
    """The files of a path that exists, or else of a glob."""
    if literal is not None and not literal.is_dir():
        logged.warn_if_retired(literal)
        return [literal]
    searched = _outside_stores(list(matches)) if literal is None else [literal]
    files = sorted({file for match in searched for file in _files(match, frozenset())})
    return [file for file in logged.live(files, searched) if not is_empty_part(file)]


def _outside_stores(matches: list[Location]) -> list[Location]:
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
