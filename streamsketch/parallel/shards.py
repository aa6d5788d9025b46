"""Shared by processes, Dask and Spark: sketch a partition, and merge shards in a fixed order."""

from __future__ import annotations

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from streamsketch.checks import gaps
from streamsketch.core import internal
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError, MergeError, SketchError, listed
from streamsketch.inputs import absences
from streamsketch.inputs.containers import adapt, is_container, is_file, is_pair, is_stream, plain
from streamsketch.inputs.selection import excluded_in_vain
from streamsketch.inputs.sources import RowColumns, opened
from streamsketch.inputs.values.foreign import is_cell
from streamsketch.kernels.threads import limit_threads

Feed = Callable[[Sketch[Any]], None]


@dataclass(frozen=True)
class Shard:
    """The flushed sketch of a run of partitions, and the names of the first and the last."""

    sketch: Sketch[Any]
    first: str
    last: str

    def __str__(self) -> str:
        return self.first if self.first == self.last else f"{self.first} to {self.last}"

    def __sizeof__(self) -> int:
        """Dask uses this size to choose workers for tasks, and results to spill to disk."""
        return self.sketch.nbytes


def check(template: Any, keys: Any, weights: Any) -> RowColumns:
    """Check the template, the keys and the weights once, before any worker starts."""
    if not isinstance(template, Sketch):
        raise SketchError(
            f"the template must be a sketch, such as QB(10), not a {type(template).__name__}"
        )
    if keys is not None and not isinstance(keys, str):
        raise SketchError(f"keys must be the name of a column, not a {type(keys).__name__}")
    if keys is not None:
        internal.check_keyed(template)
    return internal.source(template, RowColumns(keys, weights)).roles


def needed_columns(template: Sketch[Any], columns: list[Any], roles: RowColumns) -> list[Any]:
    """The columns of a distributed frame that its engine has to read."""
    if internal.reader(template).by == "columns":
        raise InputError("a data frame is cut into partitions by rows", 'use by="rows"')
    for role, name in roles._asdict().items():
        if name is not None and name not in columns:
            raise InputError(f"{role} is {name!r}, but the columns are {listed(columns)}")
    source = internal.source(template, roles)
    absences.warn_of_unmatched(excluded_in_vain(source.exclude, columns))
    return source.needed(columns)


def feed(source: Any, roles: RowColumns, sketch: Sketch[Any]) -> None:
    """Give ``sketch`` a stream, a batch or an (A, B) pair, or whichever a function returns."""
    source = opened(source)
    is_batch = is_pair(source) or is_rows(source) or is_container(source) or _is_record(source)
    sketch.consume([source] if is_batch else source, **roles._asdict())


def feed_columns(frame: Any, roles: RowColumns, sketch: Sketch[Any]) -> None:
    """Give ``sketch`` a frame that has only its `needed_columns`."""
    source = dataclasses.replace(internal.source(sketch, roles), needed=list, exclude=())
    internal.take(sketch, (dataclasses.replace(b, pruned=True) for b in source.batches(frame)))


def fill(empty: Sketch[Any], feed: Feed, name: str, threads: int = 1, file: bool = False) -> Shard:
    """Feed and flush a sketch. Any failure becomes a picklable error that names the source."""
    try:
        with limit_threads(threads), gaps.advice(internal.centers(empty), again=True):
            feed(empty)
            empty.flush()
    except SketchError as error:
        if file and isinstance(error, InputError):  # the readers have named the file already
            raise
        raise error.at(name) from None
    except Exception as error:
        raise InputError(f"{name} failed with {error!r}") from error
    return Shard(empty, name, name)


def combine(shards: Iterable[Shard]) -> Shard:
    """Merge shards in the order given, into a copy of the first, so that a retry is safe."""
    shards = iter(shards)
    total = copy.deepcopy(next(shards))
    for shard in shards:
        first = total.first if total.sketch.count else shard.first
        try:
            with limit_threads(1):  # idle BLAS threads spin, on cores that the workers need
                total.sketch.merge(shard.sketch)
        except MergeError as error:
            raise error.at(f"{shard} does not fit {total}") from None
        total = Shard(total.sketch, first, shard.last)
    return total


def finish(template: AnySketch, shards: Iterable[Shard]) -> AnySketch:
    """A new sketch of the template's own rows, if it has any, and then those of the shards."""
    own = Shard(template, "the template", "the template")
    return cast(AnySketch, combine(itertools.chain([own], shards)).sketch)


def _is_record(source: Any) -> bool:
    """Whether it is one row of numbers in any kind of sequence, such as a database driver's."""
    is_sequence = isinstance(adapt(source), plain.RowList) and is_stream(source)
    first: Any = next(iter(source), []) if is_sequence else []
    return is_cell(first) and not (is_file(first) or plain.is_open_file(first))


def is_rows(source: Any) -> bool:
    """A list of rows is one batch. A list of batches, pairs or paths is a stream."""
    if not isinstance(source, list | tuple) or not source:
        return False
    first = source[0]
    if isinstance(first, Mapping) or getattr(first, "ndim", 2) < 2:
        return True
    return not (is_pair(first) or is_file(first) or is_container(first))
