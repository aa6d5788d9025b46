"""Sketch Dask collections: a task for each partition, and a tree of merges on the workers."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError
from streamsketch.inputs import labelled
from streamsketch.inputs.kinds import Kind, is_container, kind_of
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
        that each give a batch, a pair, a list of those, or a function that opens a stream. The
        array may be inside an xarray ``DataArray`` or an AnnData.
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
    pruned = _is_frame(data)
    level = [fill(shared, index, part, keys, pruned) for index, part in enumerate(parts)]
    while len(level) > 1:
        level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return shards.finish(template, [root.compute() for root in level])


def _fill(template: Sketch[Any], index: int, part: Any, keys: str | None, pruned: bool) -> Shard:
    if isinstance(part, Iterator):
        raise InputError(
            f"partition {index} is a {type(part).__name__}, which a task that runs again would "
            "find half read; return a list of batches, or a function that opens the stream"
        )
    feed = functools.partial(shards.feed_columns if pruned else shards.feed, part, keys)
    return shards.fill(template._child(index), feed, f"partition {index}")


def _merge(*group: Shard) -> Shard:
    return shards.combine(group)


def _partitions(template: Sketch[Any], data: Any, keys: str | None) -> list[Any]:
    axis = int(template._readers()[0].by == "columns")
    if _is_array(data):
        return _blocks(data, axis)
    if isinstance(data, tuple) and len(data) == 2:
        return _paired_blocks(*data, axis=axis)
    if _is_frame(data):
        frame = data.to_frame() if data.ndim == 1 else data
        return list(frame[shards.needed_columns(template, list(frame.columns), keys)].to_delayed())
    if isinstance(data, Delayed):
        return [data]
    is_one = is_container(data) or is_dask_collection(data) or not isinstance(data, Iterable)
    parts = [data] if is_one else list(data)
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


def _is_array(data: Any) -> bool:
    is_array = kind_of(data) in (Kind.ARRAY, Kind.ANNOTATED)
    return is_array and isinstance(labelled.inner(data), da.Array)


def _blocks(data: Any, axis: int, lengths: Any = None) -> list[Any]:
    """Blocks of whole observations, which follow one another along ``axis``."""
    array, names = labelled.inner(data), labelled.unwrap(data)[1]
    if lengths is not None:
        array = (array[:, None] if array.ndim == 1 else array).rechunk({axis: lengths})
    if array.ndim != 2:
        raise InputError(
            f"expected a two-dimensional Dask array, got one of shape {array.shape}; "
            "reshape it, with an observation to a row"
        )
    if array.numblocks[1 - axis] > 1:
        array = array.rechunk({1 - axis: -1})
    blocks = list(array.to_delayed().ravel())
    if names is None or axis:
        return blocks
    name, shared = delayed(labelled.with_names), delayed(names, pure=False, traverse=False)
    return [name(block, shared) for block in blocks]


def _paired_blocks(a: Any, b: Any, axis: int) -> list[Any]:
    if not _is_array(a) or not _is_array(b):
        raise InputError(
            "a tuple of two must be the Dask arrays (A, B); for a data frame, name the columns "
            "of B with targets=, and give delayed batches in a list"
        )
    blocks = _blocks(a, axis)
    if b.shape[:1] != (a.shape[axis],) or math.isnan(b.shape[0]):
        raise InputError(
            f"A has shape {a.shape} and B has shape {b.shape}; give B one row for each "
            "observation, and call compute_chunk_sizes() where a length is unknown"
        )
    return list(zip(blocks, _blocks(b, 0, labelled.inner(a).chunks[axis]), strict=True))
