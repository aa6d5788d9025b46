"""From a file, a folder or a glob to the data files that it stands for."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from streamsketch.errors import InputError
from streamsketch.inputs.files import logs
from streamsketch.inputs.files.formats import is_zarr

# What Spark, Hadoop, Dask, Office and file managers leave beside the data.
_MARKER = re.compile(
    r"\..*|~\$.*|_SUCCESS.*|_(common_)?metadata|_(started|committed)_.*|_temporary"
    r"|_spark_metadata|.*_\$folder\$|__MACOSX|Thumbs\.db|desktop\.ini",
    re.DOTALL,
)
_SPARK_PART = re.compile(r"part-([mr]-)?\d{5}.*|\d{6}_\d+", re.DOTALL)
_MARK = "::"


def expand(path: str | os.PathLike[str]) -> list[Path]:
    """The files that a path names, sorted. An existing path wins over its reading as a glob.

    Folders are searched at every depth, but a zarr store counts as a file. Hidden files, known
    markers, empty part files and what a table's log has retired are passed over, so a file of an
    unknown type is an error when it is read. A ``key=value`` folder is just a folder.
    With ``::name`` after the path, each file ends in that too; `locate` takes it off.
    """
    text = os.fspath(path)
    try:
        for pattern, name in _readings(text):
            if found := _expand(pattern):
                return [Path(f"{file}{_MARK}{name}") if name else file for file in found]
    except OSError as error:
        raise InputError(
            f"{str(error.filename or text)!r}: {str(error.strerror).lower()}; "
            "check the path and its permissions"
        ) from error
    if "://" in text:
        raise InputError(f"{text!r}: only local files are read; download it first")
    cause = "the folder holds no data files" if os.path.isdir(text) else "no such file"
    raise InputError(f"{text!r}: {cause}; check the path")


def locate(path: Path) -> tuple[Path, str | None]:
    """The file of ``path::name``, and the name. A file whose own name holds ``::`` wins."""
    for file, name in _readings(str(path)):
        if os.path.lexists(file):
            return Path(file), name.replace(os.sep, "/") or None
    return path, None


def statuses(path: Path) -> Iterator[tuple[Path, os.stat_result]]:
    """The status of the file that a path means, or of every file in its zarr store."""
    file = locate(path)[0]
    if not file.is_dir():
        yield file, file.stat()
    for parent, folders, names in os.walk(file):
        folders.sort()
        yield from ((Path(parent, name), Path(parent, name).stat()) for name in sorted(names))


def is_empty_part(path: Path) -> bool:
    """Spark and Hive leave a file of no bytes for a partition that has no rows."""
    is_part = _SPARK_PART.fullmatch(path.name) or (
        path.name.startswith("part") and (path.parent / "_SUCCESS").exists()
    )
    return bool(is_part) and path.is_file() and not path.stat().st_size


def _readings(text: str) -> Iterator[tuple[str, str]]:
    yield text, ""
    for mark in re.finditer(_MARK, text):
        yield text[: mark.start()], text[mark.end() :]


def _expand(text: str) -> list[Path]:
    pattern = os.path.expanduser(text)
    literal = next((Path(each) for each in (text, pattern) if os.path.exists(each)), None)
    if literal is not None and not literal.is_dir():
        logs.warn_if_retired(literal)
        return [literal]
    matches = _glob(pattern) if literal is None else [literal]
    files = sorted({file for match in matches for file in _files(match, frozenset())})
    live = logs.live(files, matches)
    return [file for file in live if not is_empty_part(file)]


def _glob(pattern: str) -> list[Path]:
    # A marker that the pattern spells out, such as a hidden folder on the way, is meant.
    spelled = set(Path(pattern).parts)
    matches = [
        match
        for match in map(Path, glob.glob(pattern, recursive=True))
        if not any(_MARKER.fullmatch(part) for part in set(match.parts) - spelled)
    ]
    stores = set(filter(_is_store, matches))
    return [match for match in matches if not stores or stores.isdisjoint(match.parents)]


def _is_store(path: Path) -> bool:
    """A store that has lost its metadata is still no folder of data files."""
    if path.suffix.lower() == ".zarr" and path.is_dir():
        return True
    return is_zarr(path)


def _files(path: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    if not path.is_dir() or _is_store(path):
        yield path
        return
    real = path.resolve()
    if real in ancestors:  # A link back to a folder that is being searched.
        return
    for child in path.iterdir():
        if not _MARKER.fullmatch(child.name):
            yield from _files(child, ancestors | {real})
