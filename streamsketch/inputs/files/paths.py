"""From a file, a folder or a glob to the data files that it stands for."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from streamsketch.errors import InputError

# What Spark, Hadoop, Dask, Office and file managers leave beside the data.
_MARKER = re.compile(
    r"\..*|~\$.*|_SUCCESS.*|_(common_)?metadata|_(started|committed)_.*|_temporary"
    r"|_spark_metadata|.*_\$folder\$|__MACOSX|Thumbs\.db|desktop\.ini",
    re.DOTALL,
)


def expand(path: str | os.PathLike[str]) -> list[Path]:
    """The files that a path names, sorted. An existing path wins over its reading as a glob.

    Folders are searched at every depth. Only hidden files and known markers are passed over, so a
    file of an unknown type is an error when it is read. A ``key=value`` folder is just a folder.
    """
    text = os.fspath(path)
    try:
        files = sorted({file for match in _matches(text) for file in _files(match, frozenset())})
    except OSError as error:
        raise InputError(
            f"{str(error.filename or text)!r}: {str(error.strerror).lower()}; "
            "check the path and its permissions"
        ) from error
    if files:
        return files
    if "://" in text:
        raise InputError(f"{text!r}: only local files are read; download it first")
    cause = "the folder holds no data files" if os.path.isdir(text) else "no such file"
    raise InputError(f"{text!r}: {cause}; check the path")


def _matches(text: str) -> list[Path]:
    pattern = os.path.expanduser(text)
    for literal in (text, pattern):
        if os.path.exists(literal):
            return [Path(literal)]
    # A marker that the pattern spells out, such as a hidden folder on the way, is meant.
    spelled = set(Path(pattern).parts)
    return [
        match
        for match in map(Path, glob.glob(pattern, recursive=True))
        if not any(_MARKER.fullmatch(part) for part in set(match.parts) - spelled)
    ]


def _files(path: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    if (path / "_delta_log").is_dir():
        raise InputError(
            f"{str(path)!r}: a Delta table also keeps files of deleted rows; "
            "open it with a Delta reader and pass its batches"
        )
    real = path.resolve()
    if real in ancestors:  # A link back to a folder that is being searched.
        return
    for child in path.iterdir():
        if not _MARKER.fullmatch(child.name):
            yield from _files(child, ancestors | {real})
