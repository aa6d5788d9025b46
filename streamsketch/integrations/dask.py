"""Sketch Dask collections: a task for each partition, and a tree of merges on the workers."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from streamsketch.checks import settings
from streamsketch.core import internal
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError
from streamsketch.inputs.containers import adapt, is_container
from streamsketch.inputs.containers.grids import Labels, check_known, dims_of_b
from streamsketch.inputs.named import too_many_dimensions
from streamsketch.inputs.sources import RowColumns
from streamsketch.lowrank.factorization import Factorization
from streamsketch.parallel import shards
from streamsketch.parallel.shards import Shard
from streamsketch.passes import learning
from streamsketch.passes.further import Goal, Run, factorized

try:
    import dask.array as da
    from dask.base import is_dask_collection
    from dask.delayed import Delayed, delayed
except ImportError as error:
    raise ImportError(
        'this adapter needs Dask; install the dask extra, as in pip install ".[dask]"'
    ) from error

__all__ = ["factorize", "sketch"]

_FAN_IN = 8


def sketch(
    template: AnySketch, data: Any, *, keys: str | None = None, weights: str | None = None
) -> AnySketch:
    """Sketch ``data`` on the current Dask scheduler, and return the merged sketch.

    A partition's randomness comes from its index and the tree is fixed, so a seeded run repeats
    on any cluster, and a task that runs again changes nothing. Shards merge on the workers, eight
    at a time, so the longest chain of merges is about 7 log₈ of the number of partitions. Dask's
    own errors in computing a partition are raised unchanged.

    Parameters
    ----------
    template
        Gives the settings and the seed, and is left as it was. Any rows that it already holds
        are in the result, once. Steps that have yet to learn do so first, in runs of their own.
    data
        One of these:

        - A Dask array of NumPy or SciPy sparse blocks, which may be inside an xarray ``DataArray``
          or an AnnData. If chunks cut through observations, Dask first joins them, which moves
          data.
        - A tuple ``(A, B)`` of arrays. B is rechunked to match A.
        - A Dask data frame, of which only the columns in use are read.
        - A list of delayed objects that each give a batch, a pair, a list of those, or a function
          that opens a stream. An iterator is refused, since a retry would find it half read.
    keys
        For projected products: the column that names each row. It is not a feature.
    weights
        The column that weighs each row. It is not a feature.

    Examples
    --------
    >>> import dask.array as da
    >>> import streamsketch as ss
    >>> sketch(ss.ExactProduct(), da.ones((1000, 2), chunks=100)).finalize().to_array()
    array([[1000., 1000.],
           [1000., 1000.]])
    """
    return learning.sketched(template, _on_dask(template, data, keys, weights))


@settings.forwards_keywords
def factorize(
    data: Any,
    rank: int,
    *,
    power: int | None = None,
    accuracy: float | None = None,
    max_passes: int = 20,
    weights: str | None = None,
    **options: Any,
) -> Factorization:
    """`streamsketch.factorize`, with every pass on the current Dask scheduler.

    Parameters
    ----------
    data
        As for `sketch`. It is computed again in each pass, so persist it if it is costly to make.
    rank, power, accuracy, max_passes, weights
        As for `streamsketch.factorize`.
    **options
        Further arguments of `QB`.
    """
    goal = Goal.checked(rank, options, power, accuracy, max_passes)
    template = goal.template()
    return factorized(template, _on_dask(template, data, None, weights), goal)


def _on_dask(template: Sketch[Any], data: Any, keys: str | None, weights: str | None) -> Run:
    roles = shards.check(template, keys, weights)
    parts = _partitions(template, data, roles)
    return lambda blank: _run(blank, parts, roles, _is_frame(data))


def _run(template: AnySketch, parts: list[Any], roles: RowColumns, pruned: bool) -> AnySketch:
    shared = delayed(template, pure=False, traverse=False)
    fill, merge = delayed(_fill, pure=False), delayed(shards.combine, pure=False)
    level = [fill(shared, index, part, roles, pruned) for index, part in enumerate(parts)]
    while len(level) > 1:
        level = [merge(level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return shards.finish(template, [root.compute() for root in level])


def _fill(template: Sketch[Any], index: int, part: Any, roles: RowColumns, pruned: bool) -> Shard:
    if isinstance(part, Iterator):
        raise InputError(
            f"partition {index} is a {type(part).__name__}, which a task that runs again would "
            "find half read",
            "return a list of batches",
            "a function that opens the stream",
        )
    feed = functools.partial(shards.feed_columns if pruned else shards.feed, part, roles)
    return shards.fill(internal.shard(template, index), feed, f"partition {index}")


def _partitions(template: Sketch[Any], data: Any, roles: RowColumns) -> list[Any]:
    axis = int(internal.reader(template).by == "columns")
    dims = internal.reader(template).feature_dims
    if _is_array(data):
        return _blocks(data, axis, dims)
    if isinstance(data, tuple) and len(data) == 2:
        return _paired_blocks(*data, axis=axis, dims=dims)
    if _is_frame(data):
        frame = data.to_frame() if data.ndim == 1 else data
        return list(frame[shards.needed_columns(template, list(frame.columns), roles)].to_delayed())
    if isinstance(data, Delayed):
        return [data]
    is_one = is_container(data) or is_dask_collection(data) or not isinstance(data, Iterable)
    parts = [data] if is_one else list(data)
    for part in parts:
        members = part if isinstance(part, tuple) and len(part) == 2 else [part]
        if not all(isinstance(member, Delayed) for member in members):
            raise InputError(
                f"cannot sketch a {type(data).__name__} on Dask",
                "give a Dask array or data frame, or a list of delayed batches",
                "give sketch_parallel() a list of files or local batches",
            )
    return parts


def _is_frame(data: Any) -> bool:
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame | frames.Series)


def _is_array(data: Any) -> bool:
    return isinstance(adapt(data).unwrap()[0], da.Array)


def _blocks(data: Any, axis: int, dims: int | None, lengths: Any = None) -> list[Any]:
    """Delayed blocks that each have all features. For B, ``lengths`` are A's chunks of rows."""
    array, labels = adapt(data, dims).unwrap()
    if labels is not None and labels.flattens:
        feature_axes = list(range(array.ndim - (dims or 0), array.ndim))
    else:
        array = array[:, None] if lengths is not None and array.ndim == 1 else array
        if array.ndim > 2:
            raise too_many_dimensions(array.shape)
        if array.ndim != 2:
            raise InputError(
                f"expected a two-dimensional Dask array, got one of shape {array.shape}",
                "reshape it, with an observation to a row",
            )
        feature_axes = [1 - axis]
        labels = Labels(axes=labels.row_axes) if labels and axis else labels
    divided = [k for k in feature_axes if array.numblocks[k] > 1]
    check_known(array.shape, *divided)
    if chunks := dict(enumerate(lengths or ())) | dict.fromkeys(divided, -1):
        array = array.rechunk(chunks)
    blocks = list(array.to_delayed().ravel())
    if labels is None:
        return blocks
    shared = delayed(labels.__call__, pure=False, traverse=False)
    return [shared(block) for block in blocks]


def _paired_blocks(a: Any, b: Any, axis: int, dims: int | None) -> list[Any]:
    if not _is_array(a) or not _is_array(b):
        raise InputError(
            "a tuple of two must be the Dask arrays (A, B)",
            "wrap a local array with dask.array.from_array()",
            "for a data frame, name the columns of B with targets=",
            "give delayed batches in a list",
        )
    blocks = _blocks(a, axis, dims)
    if b.shape[:1] != (a.shape[axis],) or math.isnan(b.shape[0]):
        raise InputError(
            f"A has shape {a.shape} and B has shape {b.shape}",
            "give B one row for each observation, and call compute_chunk_sizes() where a length is "
            "unknown",
        )
    chunks = adapt(a).unwrap()[0].chunks
    lengths = chunks[:-dims] if dims else chunks[axis : axis + 1]
    return list(zip(blocks, _blocks(b, 0, dims_of_b(a, b, dims), lengths), strict=True))
