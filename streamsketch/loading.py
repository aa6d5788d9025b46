"""Open what was saved. This module lies above every class that it can build."""

from __future__ import annotations

from typing import Any, cast

from streamsketch import result_files
from streamsketch.comparing.comparison import Comparison
from streamsketch.core.saving import unpickle
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.errors import FormatError, SketchError
from streamsketch.io.locations import PathOrURL, location, reaching
from streamsketch.lowrank.factorization import Factorization
from streamsketch.products.product import Product
from streamsketch.storage import archive

Saved = Sketch[Any] | Factorization | Product | Count | Comparison


def from_bytes(data: bytes | bytearray | memoryview) -> Saved:
    """Open what a sketch's or a result's ``to_bytes`` gave. Anything else raises `FormatError`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"expected bytes, got a {type(data).__name__}", "for a path, use load()")
    try:
        return cast(Saved, unpickle(*archive.unpack(bytes(data))))
    except FormatError:
        raise
    except Exception as error:  # The checksum is valid, so the contents were written malformed.
        raise FormatError(f"the saved sketch cannot be opened: {error!r}") from error


def load(path: PathOrURL) -> Saved:
    """Open a saved sketch or result, or the ``.npz`` or ``.parquet`` that ``qb -o`` wrote.

    ``path`` may be a URL. Anything but an intact file raises `FormatError`.
    """
    file = location(path)
    with reaching():
        try:
            is_plain = file.is_file() and not archive.is_sealed(file)
            return (is_plain and result_files.read(file)) or from_bytes(archive.read(file))
        except SketchError as error:
            raise error.at(repr(str(file)), kind=FormatError) from error.__cause__
