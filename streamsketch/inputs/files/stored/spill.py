"""A temporary file, for a matrix that is stored across the direction in which it is read."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError
from streamsketch.inputs.files import batching


class Spill:
    def __init__(self, file: IO[bytes]) -> None:
        self._file: Any = file

    def write(self, array: NDArray[Any]) -> int:
        """Append the array's values in C order, and return the place where they begin."""
        try:
            place: int = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"reading it this way needs a temporary copy in {tempfile.gettempdir()!r} "
                f"({str(error.strerror).lower()}); set TMPDIR to a folder with more room"
            ) from None
        return place

    def read(self, place: int, into: NDArray[Any]) -> NDArray[Any]:
        self._file.seek(place)
        if self._file.readinto(into.reshape(-1).view(np.uint8)) != into.nbytes:
            raise EOFError("its temporary copy ends early")
        return into


@contextlib.contextmanager
def spill(nbytes: int) -> Iterator[Spill]:
    """Room for about so many bytes, which stay in memory if they are no more than a batch."""
    small = nbytes <= batching.BATCH_BYTES
    with tempfile.SpooledTemporaryFile(batching.BATCH_BYTES if small else 1) as file:
        yield Spill(file)
