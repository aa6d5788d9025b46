"""What the engines share: sketch one partition, and merge the shards in a fixed order."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, cast

from streamsketch.errors import InputError, MergeError, SketchError
from streamsketch.inputs.sources import is_pair
from streamsketch.kernels.threads import limit_threads
from streamsketch.sketch import AnySketch, Sketch

# How many shards meet at each node of a tree of merges.
FAN_IN = 8


@dataclass(frozen=True)
class Shard:
    """The flushed sketch of a run of partitions, and the names of the first and the last."""

    sketch: Sketch[Any]
    first: str
    last: str

    def __str__(self) -> str:
        return self.first if self.first == self.last else f"{self.first} to {self.last}"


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


def fill(
    empty: Sketch[Any], read: Callable[[], Any], name: str, keys: str | None, threads: int
) -> Shard:
    """Feed ``empty`` the stream, or the one (A, B) pair, that ``read`` returns."""
    with _naming(name), limit_threads(threads):
        stream = read()
        empty.consume([stream] if is_pair(stream) else stream)
        empty.flush()
    return Shard(empty, name, name)


def combine(shards: Iterable[Shard]) -> Shard | None:
    """Merge shards one at a time, in the order given. None changes, so a retry is safe."""
    total = None
    for shard in shards:
        if total is None:
            total = copy.deepcopy(shard)
            continue
        try:
            total.sketch.merge(shard.sketch)
        except MergeError as error:
            raise MergeError(f"{shard} does not fit {total}: {error}") from None
        total = Shard(total.sketch, total.first, shard.last)
    if total is not None:
        total.sketch.flush()
    return total


def finish(template: AnySketch, total: Shard | None) -> AnySketch:
    """A new sketch of the template's own rows, if it has any, and then those of ``total``."""
    own = Shard(template, "the template", "the template")
    return cast(AnySketch, (combine([own] if total is None else [own, total]) or own).sketch)


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    """Put the source in the message, in an error that can travel between processes."""
    try:
        yield
    except SketchError as error:
        if repr(name) in str(error) or name in str(error):
            raise
        raise type(error)(f"{name}: {error}") from None
    except Exception as error:
        raise InputError(f"{name} failed with {error!r}") from error
