"""Sketch Dask collections: a task for each partition, and a tree of merges on the workers."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError
from streamsketch.parallel import shards
from streamsketch.parallel.shards import Shard

try:
    import dask.array as da
    from dask.base import is_dask_collection
    from dask.delayed import Delayed, delayed
except ImportError as error:
    raise ImportError(
        'this adapter needs Dask; install the dask extra, as in pip install ".[dask]"'
    ) from error

__all__ = ["sketch"]

_FAN_IN = 8


def sketch(template: AnySketch, data: Any, *, keys: str | None = None) -> AnySketch:
    """Sketch ``data`` on the current Dask scheduler, and return the merged sketch.

    A partition's randomness comes from its index and the tree is fixed, so a seeded run repeats
    on any cluster, and a task that runs again changes nothing.

    Parameters
    ----------
    template
        Gives the settings and the seed, and is left as it was. Any rows that it already holds
        are in the result, once.
    data
        A Dask array, a tuple ``(A, B)`` of them, a Dask data frame, or a list of delayed objects
        that each give a batch, a pair, a list of those, or a function that opens a stream.
    keys
        For projected products: the column that names each row. It is not a feature.

    Examples
    --------
    >>> import dask.array as da
    >>> import streamsketch as ss
    >>> sketch(ss.ExactProduct(), da.ones((1000, 2), chunks=100)).finalize().to_array()
    array([[1000., 1000.],
           [1000., 1000.]])
    """
    shards.check(template, keys)
    shared = delayed(template, pure=False, traverse=False)
    fill, merge = delayed(_fill, pure=False), delayed(_merge, pure=False)
    parts = _partitions(template, data, keys)
    level = [fill(shared, index, part, keys) for index, part in enumerate(parts)]
    while len(level) > 1:
        level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return shards.finish(template, [root.compute() for root in level])


def _fill(template: Sketch[Any], index: int, part: Any, keys: str | None) -> Shard:
    if isinstance(part, Iterator):
        raise InputError(
            f"partition {index} is a {type(part).__name__}, which a task that runs again would "
            "find half read; return a list of batches, or a function that opens the stream"
        )
    feed = functools.partial(shards.feed, part, keys)
    return shards.fill(template._child(index), feed, f"partition {index}")


def _merge(*group: Shard) -> Shard:
    return shards.combine(group)


def _partitions(template: Sketch[Any], data: Any, keys: str | None) -> list[Any]:
    axis = int(template._readers()[0].by == "columns")
    if isinstance(data, da.Array):
        return _blocks(data, axis)
    if isinstance(data, tuple) and len(data) == 2:
        return _paired_blocks(*data, axis=axis)
    if _is_frame(data):
        frame = data.to_frame() if data.ndim == 1 else data
        return list(frame[shards.needed_columns(template, list(frame.columns), keys)].to_delayed())
    if isinstance(data, Delayed):
        return [data]
    parts = list(data) if isinstance(data, Iterable) and not is_dask_collection(data) else [data]
    for part in parts:
        members = part if isinstance(part, tuple) and len(part) == 2 else [part]
        if not all(isinstance(member, Delayed) for member in members):
            raise InputError(
                f"cannot sketch a {type(data).__name__} on Dask: give a Dask array or data frame, "
                "or a list of delayed batches; sketch_parallel takes files and local batches"
            )
    return parts


def _is_frame(data: Any) -> bool:
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame | frames.Series)


def _blocks(array: Any, axis: int) -> list[Any]:
    """Blocks of whole observations, which follow one another along ``axis``."""
    if array.ndim != 2:
        raise InputError(
            f"expected a two-dimensional Dask array, got one of shape {array.shape}; "
            "reshape it, with an observation to a row"
        )
    if array.numblocks[1 - axis] > 1:
        array = array.rechunk({1 - axis: -1})
    return list(array.to_delayed().ravel())


def _paired_blocks(a: Any, b: Any, axis: int) -> list[Any]:
    if not isinstance(a, da.Array) or not isinstance(b, da.Array):
        raise InputError(
            "a tuple of two must be the Dask arrays (A, B); for a data frame, name the columns "
            "of B with targets=, and give delayed batches in a list"
        )
    blocks = _blocks(a, axis)
    b = b[:, None] if b.ndim == 1 else b
    if b.shape[:1] != (a.shape[axis],) or math.isnan(b.shape[0]):
        raise InputError(
            f"A has shape {a.shape} and B has shape {b.shape}; give B one row for each "
            "observation, and call compute_chunk_sizes() where a length is unknown"
        )
    return list(zip(blocks, _blocks(b.rechunk({0: a.chunks[axis]}), 0), strict=True))
