"""Slices of Dask arrays and of arrays on disk, cut so that each chunk is read only once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.containers import base
from streamsketch.inputs.values.foreign import has
from streamsketch.inputs.values.numbers import as_floats, float_type

_TRUSTED = 2**62  # bytes on disk: an array that is already open needs no guard against inflating


def slices(array: Any, axis: int) -> Iterator[Any] | None:
    """Runs of the observations along ``axis``, or None for a matrix that has no chunks."""
    if has(array, "__dask_graph__", "blocks"):
        return _computed(array, axis)
    if has(array, "group", "format", "to_memory"):
        return _compressed(array, axis)
    chunks = _chunks(array)
    if not (chunks and all(array.shape) and getattr(array.dtype, "kind", "") in set("biuf")):
        return None
    return _in_bands(array, chunks, 1, axis)


def flat_slices(array: Any, feature_dims: int) -> Iterator[Any]:
    """Runs of the observations of an array whose last ``feature_dims`` axes are the features."""
    if has(array, "__dask_graph__", "blocks"):
        return _computed(array, 0)
    if not all(array.shape):
        return iter(())
    return _in_bands(array, _chunks(array) or (1,) * len(array.shape), feature_dims, 0)


def _in_bands(array: Any, chunks: tuple[int, ...], feature_dims: int, axis: int) -> Iterator[Any]:
    from streamsketch.inputs.files.stored.base import Stored
    from streamsketch.inputs.files.stored.dense import Dense
    from streamsketch.inputs.files.stored.views import flattened

    dtype = np.dtype(float_type(array.dtype) if isinstance(array.dtype, np.dtype) else float)
    stored = Stored(_Floats(array), tuple(array.shape), dtype, chunks, _TRUSTED)
    matrix = Dense(flattened(stored, feature_dims))
    return matrix.slices(axis, range(matrix.shape[axis]))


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
    if not isinstance(chunks, list | tuple) or len(chunks) != len(array.shape):
        return None
    is_regular = all(isinstance(size, int | np.integer) and size > 0 for size in chunks)
    return tuple(map(int, chunks)) if is_regular else None


def _computed(array: Any, axis: int) -> Iterator[Any]:
    """Runs of a Dask array's blocks. One of unknown size is a run of its own."""
    start, held, sizes = 0, 0.0, array.chunks[axis]
    for stop, size in enumerate(sizes, 1):
        held += size * math.prod(array.shape[:axis] + array.shape[axis + 1 :])
        if held >= base.BATCH_ENTRIES or math.isnan(held) or stop == len(sizes):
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
