"""The internal face of a sketch: what the command and the engines may use beyond the public API."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from streamsketch.core.bundle import Bundle
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.saving import Savable
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.features import Features
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import NO_ROW_COLUMNS, RowColumns, Source
from streamsketch.storage.trees import Tree


def source(sketch: Sketch[Any], roles: RowColumns = NO_ROW_COLUMNS) -> Source:
    """How the sketch reads a stream: in which direction, and which columns."""
    return sketch._source(roles)


def reader(sketch: Sketch[Any]) -> Reader:
    """How the sketch reads a batch. For a bundle, how its first member does."""
    return sketch._readers()[0]


def centers(sketch: Sketch[Any]) -> bool:
    return sketch._centers


def check_keyed(sketch: Sketch[Any]) -> None:
    """Refuse steps that keyed updates cannot take."""
    for each in sketch._readers():
        each.steps.require_linear()


def take(
    sketch: Sketch[Any], batches: Iterable[Batch], taken: Callable[[int], None] = lambda rows: None
) -> None:
    """Update with each batch, and then call ``taken`` with its number of observations."""
    sketch._take(batches, taken)


def consume(
    sketch: Sketch[Any], stream: Any, roles: RowColumns, taken: Callable[[int], None]
) -> None:
    """As the sketch's ``consume``, with a call of ``taken`` after each batch."""
    sketch._check_steps(keyed=roles.keys is not None)
    sketch._take_stream(sketch._source(roles), stream, taken)


def calls_user_code(sketch: Sketch[Any]) -> bool:
    """Whether any of its settings is a function."""
    return sketch._calls_user_code()


def offered(sketch: Sketch[Any]) -> int:
    """The observations that it was given, including those that it skipped."""
    return sketch._offered


def takes_keys(sketch: Sketch[Any]) -> bool:
    return sketch._takes_keys


def shard(template: AnySketch, index: int) -> AnySketch:
    """``template.spawn(n)[index]``, without making the others."""
    return template._child(index)


def merge(total: AnySketch, other: AnySketch, allow_repeats: bool) -> bool:
    """Merge without a warning. If they share rows and may not, do nothing and return False."""
    commit = total._prepare_merge(other)
    if allowed := allow_repeats or not total._overlaps(other):
        commit()
    return allowed


def call(sketch: Sketch[Any]) -> str:
    """The call that builds it, such as ``QB(rank=5, center=True)``."""
    return sketch._call()


def settings(sketch: Sketch[Any]) -> dict[str, Any]:
    return sketch._settings()


def members(bundle: Bundle) -> dict[str, Sketch[Any]]:
    return bundle._members


def widths(sketch: MatrixSketch[Any, Any]) -> list[int]:
    """The number of features seen so far in A and, if there is one, in B."""
    return sketch._widths


def features(sketch: MatrixSketch[Any, Any]) -> Features:
    """The features of A, which must not be changed."""
    return sketch._features[0]


def name_features(sketch: MatrixSketch[Any, Any], names: list[str]) -> None:
    """Give names to the features of a sketch of one matrix that was fed without any."""
    axes = sketch._features[0].axes
    sketch._features = [Features(len(names), names)]
    sketch._features[0].axes = axes


def tree(saved: Savable) -> Tree:
    """The fields of a sketch or a result, as docs/format.md lists them."""
    return saved._to_tree()
