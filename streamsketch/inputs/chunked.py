"""Arrays that lie elsewhere, in slices that follow their chunks so that each is read once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.kinds import has
from streamsketch.inputs.numbers import as_floats, float_type

_TRUSTED = 2**62  # bytes on disk: an array that is already open needs no guard against inflating


def slices(array: Any, axis: int, entries: int) -> Iterator[Any] | None:
    """Runs of the observations along ``axis``, or None for a matrix that has no chunks."""
    if has(array, "__dask_graph__", "blocks"):
        return _computed(array, axis, entries)
    if has(array, "group", "format", "to_memory"):
        return _compressed(array, axis)
    chunks = _chunks(array)
    if (
        chunks is None
        or not all(array.shape)
        or getattr(array.dtype, "kind", "") not in set("biuf")
    ):
        return None
    from streamsketch.inputs.files.stored.base import Stored
    from streamsketch.inputs.files.stored.dense import Dense

    dtype = np.dtype(float_type(array.dtype))
    stored = Stored(_Floats(array), tuple(array.shape), dtype, chunks, _TRUSTED)
    return Dense(stored).slices(axis, range(array.shape[axis]))


@dataclass(frozen=True)
class _Floats:
    """Slices of an array with NaN where they are masked."""

    array: Any

    def __getitem__(self, index: Any) -> Any:
        return as_floats(self.array[index])


def _chunks(array: Any) -> tuple[int, ...] | None:
    if has(array, "chunking"):  # netCDF4
        chunks = array.chunking()
    elif has(array, "dims", "encoding"):  # xarray, not loaded yet
        preferred = array.encoding.get("preferred_chunks") or {}
        chunks = [preferred.get(dimension) for dimension in array.dims]
    else:
        chunks = getattr(array, "chunks", None) or getattr(array, "chunkshape", None)
    if not isinstance(chunks, list | tuple) or len(chunks) != 2:
        return None
    is_regular = all(isinstance(size, int | np.integer) and size > 0 for size in chunks)
    return tuple(map(int, chunks)) if is_regular else None


def _computed(array: Any, axis: int, entries: int) -> Iterator[Any]:
    """Runs of a Dask array's blocks. One of unknown size is a run of its own."""
    start, held, sizes = 0, 0.0, array.chunks[axis]
    for stop, size in enumerate(sizes, 1):
        held += size * array.shape[1 - axis]
        if held >= entries or math.isnan(held) or stop == len(sizes):
            yield array.blocks[(slice(None),) * axis + (slice(start, stop),)].compute()
            start, held = stop, 0.0


def _compressed(matrix: Any, axis: int) -> Iterator[Any]:
    """AnnData's CSR or CSC matrix on disk."""
    from streamsketch.inputs.files.stored.base import Stored
    from streamsketch.inputs.files.stored.sparse import Compressed

    data, indices, indptr = (
        Stored(part, tuple(part.shape), part.dtype, part.chunks or (1,), _TRUSTED)
        for part in (matrix.group[name] for name in ("data", "indices", "indptr"))
    )
    try:
        stored = Compressed(data, indices, indptr, tuple(matrix.shape), int(matrix.format == "csc"))
        if matrix.shape[axis]:
            yield from stored.slices(axis, range(matrix.shape[axis]))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the stored sparse matrix is damaged: {error}; write it again") from None
