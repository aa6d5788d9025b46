"""Finding the inputs, and checking the outputs before any long work."""

from __future__ import annotations

import contextlib
import os
import tempfile
import zipfile
from collections.abc import Hashable, Iterable, Sequence

from streamsketch import loading
from streamsketch.cli.options import STDIN
from streamsketch.errors import FormatError, InputError, SketchError
from streamsketch.io import files
from streamsketch.io.atomic import enclosing, identity, scratch_folder
from streamsketch.io.formats import ForeignFormatError, format_of
from streamsketch.io.locations import Location, Remote
from streamsketch.io.paths import is_empty_part
from streamsketch.storage import archive


def find(names: Sequence[str]) -> list[Location | None]:
    """The files that the arguments stand for, in order, with None for standard input."""
    found: list[Location | None] = []
    for name in names:
        found += [None] if name == STDIN else files.expand(name)
    if found.count(None) > 1:
        raise InputError("standard input can be read only once", "give - once")
    # Skip the empty part files that a shell's glob names, as the search of a folder does.
    found = [path for path in found if path is None or not is_empty_part(path)] or found
    seen: dict[Hashable, Location] = {}
    for path in filter(None, found):
        file, array = files.locate(path)
        default = "X" if file.suffix.lower() == ".h5ad" else ""
        if (key := (identity(file), (array or default).strip("/"))) in seen:
            alias = "" if seen[key] == path else f", also as {str(seen[key])!r}"
            cause = f"{str(path)!r} is given twice{alias}, which counts its rows twice"
            raise InputError(cause, "give it once")
        seen[key] = path
    return found


def check_outputs(outputs: Iterable[Location | None], inputs: Iterable[Location | None]) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another."""
    sources = [path and files.locate(path)[0] for path in inputs]
    taken = {_standard_input() if path is None else identity(path): "an input" for path in sources}
    for path in filter(None, outputs):
        if any(folder in taken for folder in enclosing(path)):
            raise SketchError(f"{str(path)!r} lies inside an input's store", "give another path")
        if (key := identity(path)) in taken:
            raise SketchError(
                f"{str(path)!r} is also {taken[key]}, and would be overwritten", "give another path"
            )
        taken[key] = "another output"
        if cause := _obstacle(path):
            raise SketchError(f"cannot write {str(path)!r}: {cause}", "give another path")


def check_not_data(path: Location | None) -> None:
    """Refuse to save a sketch over a data file, as ``--save *.csv`` would."""
    if path is None or not path.is_file():
        return
    try:
        with contextlib.suppress(ForeignFormatError):
            format_of(path)
    except InputError:
        return
    except files.DAMAGE:  # a damaged archive, which may still be data
        pass
    with path.open("rb") as file:
        is_zip = zipfile.is_zipfile(file)
    if is_zip:  # a saved sketch is a zip archive, whatever its suffix
        with contextlib.suppress(FormatError):
            loading.from_bytes(archive.read(path))
            return
    raise SketchError(
        f"{str(path)!r} holds data, which a sketch would overwrite", "give another path"
    )


def _standard_input() -> Hashable:
    """The file, if any, that the shell has redirected to standard input."""
    try:
        status = os.fstat(0)
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_size else None


def _obstacle(path: Location) -> str | None:
    if path.is_dir():
        return "it is a folder"
    if isinstance(path, Remote):  # a trial upload would tell more, but would leave an object
        return "its bucket does not exist" if path.lacks_bucket() else None
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only"
    try:
        if folder := scratch_folder(path):  # none for a pipe or a device, which is written in place
            tempfile.TemporaryFile(dir=folder).close()
    except FileNotFoundError:
        return "its folder does not exist"
    except OSError as error:
        return str(error.strerror).lower()
    return None
