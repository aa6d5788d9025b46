"""Open what was saved. This module lies above every class that it can build."""

from __future__ import annotations

import os
from typing import Any

from streamsketch.core.saving import unpickle
from streamsketch.errors import FormatError, SketchError
from streamsketch.lowrank import exports
from streamsketch.storage import archive


def from_bytes(data: bytes | bytearray | memoryview) -> Any:
    """Open a sketch from `Sketch.to_bytes`. Anything but an intact one raises `FormatError`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"expected bytes, got a {type(data).__name__}; for a path, use load()")
    try:
        return unpickle(*archive.unpack(bytes(data)))
    except FormatError:
        raise
    except Exception as error:  # sealed, so written this way on purpose, but not by this library
        raise FormatError(f"the saved sketch cannot be opened: {error!r}") from error


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved sketch or result, or the ``.npz`` or ``.parquet`` that ``qb -o`` wrote.

    Anything but an intact one raises `FormatError`.
    """
    try:
        is_plain = os.path.isfile(path) and not archive.is_sealed(path)
        return (is_plain and exports.read(path)) or from_bytes(archive.read(path))
    except SketchError as error:
        raise FormatError(f"{os.fspath(path)!r}: {error}") from error.__cause__
