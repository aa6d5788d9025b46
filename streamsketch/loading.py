"""Open what was saved. This module lies above every class that it can build."""

from __future__ import annotations

from typing import Any

from streamsketch import result_files
from streamsketch.core.saving import unpickle
from streamsketch.errors import FormatError, SketchError
from streamsketch.storage import archive
from streamsketch.storage.locations import PathOrURL, location, reaching


def from_bytes(data: bytes | bytearray | memoryview) -> Any:
    """Open what a sketch's or a result's ``to_bytes`` gave. Anything else raises `FormatError`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"expected bytes, got a {type(data).__name__}; for a path, use load()")
    try:
        return unpickle(*archive.unpack(bytes(data)))
    except FormatError:
        raise
    except Exception as error:  # sealed, so written this way on purpose, but not by this library
        raise FormatError(f"the saved sketch cannot be opened: {error!r}") from error


def load(path: PathOrURL) -> Any:
    """Open a saved sketch or result, or the ``.npz`` or ``.parquet`` that ``qb -o`` wrote.

    ``path`` may be a URL. Anything but an intact file raises `FormatError`.
    """
    file = location(path)
    with reaching():
        try:
            is_plain = file.is_file() and not archive.is_sealed(file)
            return (is_plain and result_files.read(file)) or from_bytes(archive.read(file))
        except SketchError as error:
            raise FormatError(f"{str(file)!r}: {error}") from error.__cause__
