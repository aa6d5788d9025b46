"""Uncompressed arrays at a known place in a file: mapped if it is local, else read by ranges."""

from __future__ import annotations

import contextlib
import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.inputs.files.stored.base import Stored
from streamsketch.inputs.files.streams import map_file, release_pages
from streamsketch.storage.locations import Location, arrow_file

_REQUEST_BYTES = 2**20  # To fetch this much takes about as long as to make one more request.


@dataclass(frozen=True)
class RawFile:
    """An open file of ``size`` bytes. ``file`` is for its header.

    The values come from a ``mapping`` if it is local, and else from ``exact``, which fetches just
    the bytes that are asked for.
    """

    file: IO[bytes]
    size: int
    mapping: mmap.mmap | None = None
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
        chunks = [1] * len(shape)
        if self.mapping is None:  # Reads should cover long runs of the bytes.
            for axis, (size, stride) in enumerate(zip(shape, strides, strict=True)):
                chunks[axis] = max(min(size, _REQUEST_BYTES // max(stride, 1)), 1)
        return Stored(_Strided(self, offset, dtype, strides), shape, dtype, (*chunks,), self.size)

    def read(self, start: int, count: int) -> Any:
        """Some bytes. Each read of a map releases the pages of the reads before it."""
        if self.mapping is not None:
            release_pages(self.mapping)
            return memoryview(self.mapping)[start : start + count]
        self.exact.seek(start)
        return self.exact.read(count)


@contextlib.contextmanager
def open_raw(path: Location) -> Iterator[RawFile]:
    with path.open("rb") as file:
        if isinstance(path, Path):
            yield RawFile(file, len(mapping := map_file(path)), mapping)
        else:
            with path.ranges(read_ahead=False) as exact:
                yield RawFile(file, path.stat().st_size, exact=exact)


def read_range(path: Location, start: int, stop: int) -> bytes:
    """Just these bytes of a file, with nothing read ahead."""
    with arrow_file(path) as file:
        file.seek(start)
        return bytes(file.read(stop - start))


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

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        start = sum(side.start * stride for side, stride in zip(key, self.strides, strict=True))
        block = self._read(self.offset + start, tuple(side.stop - side.start for side in key))
        return block if block.flags.aligned else block.copy()

    def _read(self, start: int, shape: tuple[int, ...]) -> NDArray[Any]:
        """One read covers a block, unless it would fetch far more than the block holds."""
        if not all(shape):
            return np.empty(shape, self.dtype)
        extent = _extent(shape, self.strides, self.dtype)
        spare = extent - 2 * math.prod(shape) * self.dtype.itemsize
        if self.file.mapping is None and spare > _REQUEST_BYTES:
            axis = max(range(len(shape)), key=lambda at: self.strides[at] * (shape[at] > 1))
            half = shape[axis] // 2
            halves = [
                self._read(start + skipped, (*shape[:axis], size, *shape[axis + 1 :])).copy()
                for skipped, size in ((0, half), (half * self.strides[axis], shape[axis] - half))
            ]
            return np.concatenate(halves, axis)
        return np.ndarray(shape, self.dtype, self.file.read(start, extent), 0, self.strides)


def _extent(shape: tuple[int, ...], strides: tuple[int, ...], dtype: np.dtype[Any]) -> int:
    """The number of bytes from an array's first value to the end of its last."""
    return dtype.itemsize + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))
