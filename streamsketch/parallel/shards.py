"""What the engines share: sketch one partition, and merge the shards in a fixed order."""

from __future__ import annotations

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, cast

from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError, MergeError, SketchError, listed
from streamsketch.inputs.kinds import Kind, is_container, is_file, is_pair, kind_of
from streamsketch.numerics.threads import limit_threads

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
        """Dask places tasks, and spills results, by this."""
        return self.sketch.nbytes


def check(template: Any, keys: Any) -> None:
    """Refuse, before any worker starts, what every one of them would."""
    if not isinstance(template, Sketch):
        raise SketchError(
            f"the template must be a sketch, such as QB(10), not a {type(template).__name__}"
        )
    if keys is not None and not isinstance(keys, str):
        raise SketchError(f"keys must be the name of a column, not a {type(keys).__name__}")
    if keys is not None and not template._takes_keys:
        raise InputError(f"this {type(template).__name__} takes no keys; use ProjectedProduct")


def needed_columns(template: Sketch[Any], columns: list[Any], keys: str | None) -> list[Any]:
    """The columns of a distributed frame that its engine has to read."""
    if template._readers()[0].by == "columns":
        raise InputError('a data frame is cut into partitions by rows; use by="rows"')
    if keys is not None and keys not in columns:
        raise InputError(f"keys is {keys!r}, but the columns are {listed(columns)}")
    return template._source(keys).needed(columns)


def feed(source: Any, keys: str | None, sketch: Sketch[Any]) -> None:
    """Give ``sketch`` a stream, a batch or an (A, B) pair, or whichever a function returns."""
    if callable(source):
        source = source()
    is_batch = is_pair(source) or _is_rows(source) or is_container(source)
    sketch.consume([source] if is_batch else source, keys=keys)


def feed_columns(frame: Any, keys: str | None, sketch: Sketch[Any]) -> None:
    """Give ``sketch`` a frame that has only its `needed_columns`."""
    batches = sketch._source(keys).batches(frame)
    sketch._take((dataclasses.replace(b, pruned=True) for b in batches), lambda amount: None)


def fill(empty: Sketch[Any], feed: Feed, name: str, threads: int = 1) -> Shard:
    """Feed and flush a sketch. A failure names its source, in an error that can travel."""
    try:
        with limit_threads(threads):
            feed(empty)
            empty.flush()
    except SketchError as error:
        # The readers put a file's name in their errors, with or without its row groups.
        if name.partition(" (row group")[0] in str(error):
            raise
        raise type(error)(f"{name}: {error}") from None
    except Exception as error:
        raise InputError(f"{name} failed with {error!r}") from error
    return Shard(empty, name, name)


def combine(shards: Iterable[Shard]) -> Shard:
    """Merge shards one at a time, in the order given. None changes, so a retry is safe."""
    shards = iter(shards)
    total = copy.deepcopy(next(shards))
    for shard in shards:
        first = total.first if total.sketch.count else shard.first
        try:
            with limit_threads(1):  # idle BLAS threads spin, on cores that the workers need
                total.sketch.merge(shard.sketch)
        except MergeError as error:
            raise MergeError(f"{shard} does not fit {total}: {error}") from None
        total = Shard(total.sketch, first, shard.last)
    return total


def finish(template: AnySketch, shards: Iterable[Shard]) -> AnySketch:
    """A new sketch of the template's own rows, if it has any, and then those of the shards."""
    own = Shard(template, "the template", "the template")
    return cast(AnySketch, combine(itertools.chain([own], shards)).sketch)


def _is_rows(source: Any) -> bool:
    """A list of rows is one batch. A list of batches, pairs or paths is a stream."""
    if not isinstance(source, list | tuple) or not source:
        return False
    first = source[0]
    if kind_of(first) is Kind.MAPPING or getattr(first, "ndim", 2) < 2:
        return True
    return not (is_pair(first) or is_file(first) or is_container(first))
