"""What all stored matrices share: arrays that are read in slices, and the checks on their size."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streamsketch.checks.limits import check_memory, check_width
from streamsketch.errors import InputError, listed
from streamsketch.storage.locations import Location

# Beyond these sizes, data must take up a share of its size on disk. Deflate reaches 1,032 to 1.
HELD_BYTES, _HELD_RATIO = 2**28, 2**7
_STREAMED_BYTES, _STREAMED_RATIO = 2**32, 2**12
# In an array that takes up less than this, chunks are inflated on trial before they are trusted.
SMALL_BYTES = 2**24
NAME_BYTES = 64  # About what Python needs for a short string.
_MANY_CHUNKS = 32


@dataclass(frozen=True)
class Stored:
    """An array in a file. ``values`` is sliced as NumPy's are, best in whole ``chunks``."""

    values: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    disk_bytes: int

    def check(self, name: str) -> Stored:
        size = max(self.dtype.itemsize, 1)
        check_held(size * math.prod(self.chunks), self.disk_bytes, f"one chunk of {name!r}")
        check_streamed(size * math.prod(self.shape), self.disk_bytes, repr(name))
        return self

    def check_whole(self, name: str) -> None:
        size = max(NAME_BYTES, self.dtype.itemsize) * math.prod(self.shape)
        check_held(size, self.disk_bytes, repr(name))

    def whole(self, name: str) -> NDArray[Any]:
        """All of an array of labels, which must be small enough to hold."""
        self.check_whole(name)
        return np.asarray(self.values[tuple(slice(0, size) for size in self.shape)])


class Matrix(Protocol):
    """A matrix in a file, whose observations lie along ``axis``."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def cuts(self, axis: int) -> Sequence[int]:
        """The observations at which a piece may begin."""

    def slices(self, axis: int, span: range) -> Iterator[Any]:
        """Batches of the observations in ``span``, which lie along ``axis`` in each batch too."""


class Cursor:
    """Reads a vector from ``start`` on, in whole chunks, however the reads are cut."""

    def __init__(self, vector: Stored, start: int = 0) -> None:
        self._vector = vector
        self._next = start
        self._held: NDArray[Any] = np.empty(0, vector.dtype)

    def take(self, count: int) -> NDArray[Any]:
        if count > len(self._held):
            (length,), (chunk,) = self._vector.shape, self._vector.chunks
            if count >= _MANY_CHUNKS * chunk:  # reading one again costs less than copying them all
                self._next, self._held = self._next - len(self._held), self._held[:0]
            stop = self._next + count - len(self._held)
            if stop > length:
                raise ValueError("one of its arrays is shorter than the others say")
            stop = min(round_up(stop, chunk), length)
            fresh = np.asarray(self._vector.values[self._next : stop])
            self._held = np.concatenate([self._held, fresh]) if len(self._held) else fresh
            self._next = stop
        taken, self._held = self._held[:count], self._held[count:]
        return taken


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def checked_extent(shape: Sequence[int], by: str) -> tuple[int, int]:
    """The numbers of observations and of features of a matrix that is read in that direction."""
    length, width = shape if by == "rows" else shape[::-1]
    check_width(width)
    if not width:
        raise InputError(f"its {shape[0]:,} × {shape[1]:,} matrix has no features; write it again")
    return length, width


def name_within(file: Location, folder: Location) -> str:
    return "/".join(file.parts[len(folder.parts) :])


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def check_real(dtype: np.dtype[Any], expression: str = "") -> None:
    """``expression`` is Python that opens the array, for the line that converts one of records."""
    if dtype.names and expression and not dtype.hasobject:
        table = f"{expression}[...].ravel()"
        # pandas takes neither a field of several values nor the other byte order.
        if any(dtype[name].shape or not dtype[name].isnative for name in dtype.names):
            table = f"{{k: a[k].tolist() for a in [{table}] for k in a.dtype.names}}"
        raise InputError(
            f"it holds records, with the fields {listed(dtype.names)}; "
            f'convert it with pandas.DataFrame({table}).to_parquet("data.parquet")'
        )
    if dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {str(dtype)!r}; save real numbers")


def check_held(nbytes: int, disk_bytes: int, what: str) -> None:
    """Refuse a block that does not fit in memory, or that looks like a decompression bomb."""
    cure = "if the file is not damaged, write it again in smaller chunks or parts"
    check_memory(2 * nbytes, what, cure)
    if nbytes > max(HELD_BYTES, _HELD_RATIO * disk_bytes):
        raise InputError(
            f"{what} would inflate to {nbytes:,} bytes of memory from {disk_bytes:,} on disk, "
            f"and the limit is {_HELD_RATIO} times as many; {cure}"
        )


def check_streamed(nbytes: int, disk_bytes: int, what: str) -> None:
    if nbytes > max(_STREAMED_BYTES, _STREAMED_RATIO * disk_bytes):
        raise InputError(
            f"{what} declares {nbytes:,} bytes and stores {disk_bytes:,}, and the limit is "
            f"{_STREAMED_RATIO:,} times as many; finish writing it, or save it as a sparse matrix"
        )


def choose(matrices: Sequence[str], name: str | None) -> str:
    """The name of the one matrix of a file that is meant."""
    matrices = sorted(matrices)
    if name is not None:
        if name.strip("/") not in matrices:
            raise no_such_array(name, matrices)
        return name.strip("/")
    if not matrices:
        raise InputError("it holds no matrix; save an array of numbers, shaped rows × columns")
    if len(matrices) > 1:
        raise InputError(
            f"it holds several matrices, {listed(matrices, 30)}; "
            f"choose one by adding {'::' + matrices[0]!r} or the like to the path"
        )
    return matrices[0]


def no_such_array(name: str, matrices: Sequence[str]) -> InputError:
    cure = (
        f"choose among {listed(sorted(matrices), 30)}"
        if matrices
        else "save one, as rows × columns"
    )
    return InputError(f"it holds no matrix named {name!r}; {cure}")


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'reading it needs {module}; in streamsketch\'s folder, run pip install ".[{extra}]"'
        ) from None
