"""An array in a file, which is checked for its size and then read in slices.

An uncompressed array at a known place is read by ranges of its bytes.
"""

from __future__ import annotations

import contextlib
import importlib
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from streamsketch.checks.limits import MAX_HEADER_BYTES, check_memory
from streamsketch.errors import InputError, listed
from streamsketch.io import batching
from streamsketch.io.local import read_runs
from streamsketch.io.locations import Location
from streamsketch.numerics.arrays import Array

# Data above each size may inflate by at most that ratio. Deflate itself reaches 1,032 to 1.
HELD_BYTES, _HELD_RATIO = 2**28, 2**7
_STREAMED_BYTES, _STREAMED_RATIO = 2**32, 2**12
# In an array of less than this on disk, each chunk is first inflated to check its size.
SMALL_BYTES = 2**24
NAME_BYTES = 64  # About what Python needs for a short string.
_MANY_CHUNKS = 32
_REQUEST_BYTES = 2**20  # To fetch this much takes about as long as to make one more request.
_CALL_BYTES = 2**13  # The same for a local file, and one more call to the system.


@dataclass(frozen=True)
class Stored:
    """An array in a file. ``values`` is sliced as NumPy's are, best in whole ``chunks``."""

    values: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    disk_bytes: int
    is_copied: bool = False  # whether it lies uncompressed in a local file

    def check(self, name: str) -> Stored:
        size = max(self.dtype.itemsize, 1)
        check_held(size * math.prod(self.chunks), self.disk_bytes, f"one chunk of {name!r}")
        check_streamed(size * math.prod(self.shape), self.disk_bytes, repr(name))
        return self

    def check_whole(self, name: str) -> None:
        size = max(NAME_BYTES, self.dtype.itemsize) * math.prod(self.shape)
        check_held(size, self.disk_bytes, repr(name))

    def whole(self, name: str) -> Array:
        """All of an array of labels, which must be small enough to hold."""
        self.check_whole(name)
        return np.asarray(self.values[tuple(slice(0, size) for size in self.shape)])


class StoredMatrix(Protocol):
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
        self._held: Array = np.empty(0, vector.dtype)

    def take(self, count: int) -> Array:
        if count > len(self._held):
            (length,), (chunk,) = self._vector.shape, self._vector.chunks
            if count >= _MANY_CHUNKS * chunk:  # reread one chunk rather than copy all of them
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


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def check_real(dtype: np.dtype[Any], expression: str = "") -> None:
    """Refuse all but real numbers. ``expression`` is Python that opens the array, for advice."""
    if dtype.names and expression and not dtype.hasobject:
        table = f"{expression}[...].ravel()"
        # pandas takes neither a field of several values nor the other byte order.
        if any(dtype[name].shape or not dtype[name].isnative for name in dtype.names):
            table = f"{{k: a[k].tolist() for a in [{table}] for k in a.dtype.names}}"
        raise InputError(
            f"it holds records, with the fields {listed(dtype.names)}",
            f'convert it with pandas.DataFrame({table}).to_parquet("data.parquet")',
        )
    if dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {str(dtype)!r}", "save real numbers")


def check_held(nbytes: int, disk_bytes: int, what: str) -> None:
    """Refuse a block that does not fit in memory, or that looks like a decompression bomb."""
    cure = "if the file is not damaged, write it again in smaller chunks or parts"
    check_memory(2 * nbytes, what, cure)
    if nbytes > max(HELD_BYTES, _HELD_RATIO * disk_bytes):
        raise InputError(
            f"{what} would inflate to {nbytes:,} bytes of memory from {disk_bytes:,} on disk, "
            f"and the limit is {_HELD_RATIO} times as many",
            cure,
        )


def check_streamed(nbytes: int, disk_bytes: int, what: str) -> None:
    if nbytes > max(_STREAMED_BYTES, _STREAMED_RATIO * disk_bytes):
        raise InputError(
            f"{what} declares {nbytes:,} bytes and stores {disk_bytes:,}, and the limit is "
            f"{_STREAMED_RATIO:,} times as many",
            "finish writing it",
            "save it as a sparse matrix",
        )


@dataclass(frozen=True)
class RawFile:
    """An open ``file`` of ``size`` bytes.

    If it is remote, the values come from ``exact``, which fetches just the bytes asked for.
    """

    file: IO[bytes]
    size: int
    exact: Any = None

    def array(
        self,
        offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        strides: tuple[int, ...] | None = None,
    ) -> Stored:
        """The array that begins at ``offset``. Without ``strides`` it is in C order."""
        strides = strides or c_strides(shape, dtype)
        if min(offset, *shape, *strides, 0) < 0 or (
            all(shape) and offset + _extent(shape, strides, dtype) > self.size
        ):
            raise ValueError("an array lies beyond the end of the file")
        chunks = []  # Reads should cover long runs of the bytes.
        for size, stride in zip(shape, strides, strict=True):
            run = (_REQUEST_BYTES if self.exact else _CALL_BYTES) // max(stride, 1)
            if not self.exact:  # a power of two, and at most about two batches across the array
                across = dtype.itemsize * math.prod(shape) / max(size, 1)
                run = min(1 << run.bit_length() >> 1, 2 * batching.batch_rows(across))
            chunks.append(max(min(size, run), 1))
        values = _Strided(self, offset, dtype, strides)
        return Stored(values, shape, dtype, (*chunks,), self.size, is_copied=not self.exact)

    def read(self, start: int, count: int) -> Any:
        if not self.exact:
            return read_runs(self.file, [start], min(count, self.size - start))
        self.exact.seek(start)
        return self.exact.read(count)


@contextlib.contextmanager
def open_raw(path: Location) -> Iterator[RawFile]:
    with path.open("rb") as file:
        if isinstance(path, Path):
            yield RawFile(file, os.fstat(file.fileno()).st_size)
        else:
            with path.ranges(read_ahead=False) as exact:
                yield RawFile(file, path.stat().st_size, exact=exact)


def c_strides(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...]:
    return tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class HeaderReader:
    """Refuses long reads, since parsers read as much header as a damaged file declares."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int = 0, /) -> bytes:
        if not 0 <= size <= MAX_HEADER_BYTES:
            raise ValueError("the header is too long")
        return self._file.read(size)


@dataclass(frozen=True)
class _Strided:
    file: RawFile
    offset: int
    dtype: np.dtype[Any]
    strides: tuple[int, ...]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        start = sum(side.start * stride for side, stride in zip(key, self.strides, strict=True))
        block = self._read(self.offset + start, tuple(side.stop - side.start for side in key))
        return block if block.flags.aligned else block.copy()

    def _read(self, start: int, shape: tuple[int, ...]) -> Array:
        """Read a block at once, or in parts if that would read far more than it."""
        if not all(shape):
            return np.empty(shape, self.dtype)
        extent, size = _extent(shape, self.strides, self.dtype), self.dtype.itemsize
        if (spare := extent - 2 * math.prod(shape) * size) > 0:
            axis = max(range(len(shape)), key=lambda at: self.strides[at] * (shape[at] > 1))
            count, step = shape[axis], self.strides[axis]
            run = extent - (count - 1) * step
            is_tight = run * count <= 2 * math.prod(shape) * size
            if is_tight and step - run > _CALL_BYTES and not self.file.exact:
                runs = read_runs(self.file.file, range(start, start + count * step, step), run)
                strides = (*self.strides[:axis], run, *self.strides[axis + 1 :])
                return np.ndarray(shape, self.dtype, runs, 0, strides)
            if spare > _REQUEST_BYTES:
                block = np.empty(shape, self.dtype, "C" if axis == 0 else "F")
                length = max(count // (spare // _REQUEST_BYTES + 1), 1)
                for first in range(0, count, length):
                    part = block.swapaxes(0, axis)[first : first + length].swapaxes(0, axis)
                    part[...] = self._read(start + first * step, part.shape)
                return block
        return np.ndarray(shape, self.dtype, self.file.read(start, extent), 0, self.strides)


def _extent(shape: tuple[int, ...], strides: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    """The number of bytes from an array's first value to the end of its last."""
    return dtype.itemsize + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading it needs {module}", f'in streamsketch\'s folder, run pip install ".[{extra}]"'
        ) from None
