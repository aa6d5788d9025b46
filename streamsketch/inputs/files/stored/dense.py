"""A dense matrix, read in bands of whole chunks so that each chunk is decoded once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError
from streamsketch.inputs.files import batching
from streamsketch.inputs.files.stored.base import Stored, check_held, check_real, round_up
from streamsketch.inputs.files.stored.spill import spill

SHORTEST_PIECE = 256
_BATCHES_IN_A_BAND = 4  # A longer band of chunks goes through a temporary file.


@dataclass(frozen=True)
class Dense:
    """``decode`` turns stored values into the numbers that they stand for."""

    array: Stored
    decode: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray

    def __post_init__(self) -> None:
        check_real(self.array.dtype)
        if len(self.shape) != 2:
            raise InputError(
                f"it holds an array of shape {self.shape}; reshape it to rows × columns"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def cuts(self, axis: int) -> range:
        shortest = min(SHORTEST_PIECE, self._batch_length(axis))
        return range(0, self.shape[axis], round_up(shortest, self.array.chunks[axis]))

    def slices(self, axis: int, span: range) -> Iterator[NDArray[Any]]:
        width, step = self.shape[1 - axis], self._batch_length(axis)
        check_held(8 * width, self.array.disk_bytes, "one observation")
        chunk = self.array.chunks[axis]
        band = max(step // chunk, 1) * chunk
        for edge in range(span.start // band * band, span.stop, band):
            lines = range(max(edge, span.start), min(edge + band, span.stop))
            nbytes = len(lines) * width * self.array.dtype.itemsize
            is_long = len(lines) > step and nbytes > _BATCHES_IN_A_BAND * batching.BATCH_BYTES
            if is_long and self.array.chunks[1 - axis] < width:
                batches = self._through_disk(axis, lines, nbytes)
            else:
                batches = _cut(self._read(axis, lines, range(width)), step)
            for batch in map(self.decode, batches):
                yield batch.T if axis else batch

    def _batch_length(self, axis: int) -> int:
        return batching.batch_rows(8 * self.shape[1 - axis])

    def _read(self, axis: int, lines: range, features: range) -> NDArray[Any]:
        """A block, with a row for each observation."""
        along, across = slice(lines.start, lines.stop), slice(features.start, features.stop)
        values = self.array.values
        return np.asarray(values[across, along]).T if axis else np.asarray(values[along, across])

    def _through_disk(self, axis: int, lines: range, nbytes: int) -> Iterator[NDArray[Any]]:
        """Copy a band of chunks to a temporary file tile by tile, and read it back by rows."""
        width, dtype = self.shape[1 - axis], self.array.dtype
        chunk, step = self.array.chunks[1 - axis], self._batch_length(axis)
        across = max(batching.BATCH_BYTES // (len(lines) * dtype.itemsize * chunk), 1) * chunk
        tiles = [range(first, min(first + across, width)) for first in range(0, width, across)]
        with spill(nbytes) as copy:
            places = [
                copy.write(self._read(axis, lines, tile).astype(dtype, copy=False))
                for tile in tiles
            ]
            for start in range(0, len(lines), step):
                batch = np.empty((min(step, len(lines) - start), width), dtype)
                for tile, place in zip(tiles, places, strict=True):
                    part = np.empty((len(batch), len(tile)), dtype)
                    copy.read(place + start * len(tile) * dtype.itemsize, part)
                    batch[:, tile.start : tile.stop] = part
                yield batch


def _cut(band: NDArray[Any], step: int) -> Iterator[NDArray[Any]]:
    for start in range(0, len(band), step):
        yield band[start : start + step]
