"""Open what was saved. This module lies above every class that it can build."""

from __future__ import annotations

from typing import Any, cast

import pyarrow as pa

from streamsketch import result_files
from streamsketch.comparing.comparison import Comparison
from streamsketch.completion.result import Completion
from streamsketch.core.saving import unpickle
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.errors import FormatError, SketchError
from streamsketch.io.locations import PathOrURL, is_location, location, reaching
from streamsketch.lowrank.factorization import Factorization
from streamsketch.products.product import Product
from streamsketch.regression.model import LinearModel
from streamsketch.storage import archive

Saved = Sketch[Any] | Factorization | Product | Count | Comparison | LinearModel | Completion


def from_bytes(data: bytes | bytearray | memoryview | pa.Buffer) -> Saved:
    """Open what a sketch's or a result's ``to_bytes`` gave.

    ``data`` is any buffer that holds those bytes. Anything else raises `FormatError`.
    """
    if not _is_buffer(data):
        raise _refusal(data, "bytes")
    try:
        return cast(Saved, unpickle(*archive.unpack(bytes(data))))
    except FormatError:
        raise
    except Exception as error:  # The checksum is valid, so the contents were written malformed.
        raise FormatError(f"the saved sketch cannot be opened: {error!r}") from error


def load(path: PathOrURL) -> Saved:
    """Open a saved sketch or result, or a ``.npz`` or ``.parquet`` from ``streamsketch qb -o``.

    ``path`` may be a URL. Anything but an intact file raises `FormatError`.
    """
    if not is_location(path):
        raise _refusal(path, "a path")
    file = location(path)
    with reaching():
        try:
            is_plain = file.is_file() and not archive.is_sealed(file)
            return (is_plain and result_files.read(file)) or from_bytes(archive.read(file))
        except SketchError as error:
            raise error.at(repr(str(file)), kind=FormatError) from error.__cause__


def _is_buffer(value: Any) -> bool:
    try:
        memoryview(value).release()
    except (TypeError, ValueError):
        return False
    return True


def _refusal(value: Any, wanted: str) -> FormatError:
    if is_location(value):
        cure = "for a path, use load()"
    elif _is_buffer(value):
        cure = "for bytes, use from_bytes()"
    elif hasattr(value, "read"):
        cure = "for a file that is open in binary mode, use from_bytes(x.read())"
    else:
        cure = "give load() a path that save() wrote, or from_bytes() what to_bytes() returned"
    return FormatError(f"expected {wanted}, got a {type(value).__name__}", cure)
