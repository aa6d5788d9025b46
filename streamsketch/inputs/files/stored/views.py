"""Stored arrays seen in another shape: transposed, with fewer columns, or flattened to a matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.inputs.files.stored.base import Matrix, Stored


@dataclass(frozen=True)
class Transposed:
    matrix: Matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[::-1]

    def cuts(self, axis: int) -> Sequence[int]:
        return self.matrix.cuts(1 - axis)

    def slices(self, axis: int, span: range) -> Iterator[Any]:
        return (batch.T for batch in self.matrix.slices(1 - axis, span))


@dataclass(frozen=True)
class SomeColumns:
    """The columns of a matrix at some ``places``, which are sorted."""

    matrix: Matrix
    places: NDArray[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[0], len(self.places)

    def cuts(self, axis: int) -> Sequence[int]:
        return [0] if axis else self.matrix.cuts(0)

    def slices(self, axis: int, span: range) -> Iterator[Any]:
        if not axis:
            yield from (batch[:, self.places] for batch in self.matrix.slices(0, span))
            return
        places = self.places[span.start : span.stop]
        start = int(places[0])
        for batch in self.matrix.slices(1, range(start, int(places[-1]) + 1)):
            first, last = np.searchsorted(places, [start, start + batch.shape[1]])
            if first < last:
                yield batch[:, places[first:last] - start]
            start += batch.shape[1]


def flattened(array: Stored, dims: int) -> Stored:
    """The array as a matrix, in C order, with its last ``dims`` axes as the columns."""
    if (len(array.shape), dims) == (2, 1):
        return array
    sides = (slice(None, -dims), slice(-dims, None))
    shape = tuple(math.prod(array.shape[side]) for side in sides)
    chunks = tuple(_flat_chunk(array.shape[side], array.chunks[side]) for side in sides)
    return Stored(_Flat(array, dims), shape, array.dtype, chunks, array.disk_bytes)


def _flat_chunk(shape: tuple[int, ...], chunks: tuple[int, ...]) -> int:
    """The length of the shortest run of flat indices that covers whole chunks."""
    for axis, (size, chunk) in enumerate(zip(shape, chunks, strict=True)):
        if min(size, chunk) > 1:
            return max(min(size, chunk) * math.prod(shape[axis + 1 :]), 1)
    return 1


@dataclass(frozen=True)
class _Flat:
    array: Stored
    dims: int

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[Any]:
        shape, (rows, columns) = self.array.shape, key
        blocks = [
            [
                np.asarray(self.array.values[(*row, *column)]).reshape(_size(row), _size(column))
                for column in _boxes(shape[-self.dims :], columns.start, columns.stop)
            ]
            for row in _boxes(shape[: -self.dims], rows.start, rows.stop)
        ]
        return blocks[0][0] if len(blocks) == len(blocks[0]) == 1 else np.block(blocks)


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """The few boxes that cover a run of flat indices, in order.

    >>> [[(side.start, side.stop) for side in box] for box in _boxes((4, 3), 2, 10)]
    [[(0, 1), (2, 3)], [(1, 3), (0, 3)], [(3, 4), (0, 1)]]
    """
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, within = divmod(start, inner)
        if not within and (count := (stop - start) // inner):
            yield slice(index, index + count), *(slice(0, size) for size in shape[1:])
            start += count * inner
        else:
            end = min(stop - index * inner, inner)
            yield from ((slice(index, index + 1), *box) for box in _boxes(shape[1:], within, end))
            start = index * inner + end


def _size(box: tuple[slice, ...]) -> int:
    return math.prod(int(side.stop - side.start) for side in box)
