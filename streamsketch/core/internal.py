"""The internal face of a sketch: what the command and the engines may use beyond the public API."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from streamsketch.core.bundle import Bundle
from streamsketch.core.feeding import Feed
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.saving import Savable
from streamsketch.core.sketch import AnySketch, Sketch, exclusive
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import Names
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import NO_ROW_COLUMNS, RowColumns, Source
from streamsketch.numerics import undo
from streamsketch.storage.trees import Tree


def source(sketch: Sketch[Any], roles: RowColumns = NO_ROW_COLUMNS) -> Source:
    """How the sketch reads a stream: in which direction, and which columns."""
    return sketch._source(roles)


def reader(sketch: Sketch[Any]) -> Reader:
    """How the sketch reads a batch. For a bundle, how its first member does."""
    return sketch._drivers[0].reader


def centers(sketch: Sketch[Any]) -> bool:
    return sketch._centers


def check_keyed(sketch: Sketch[Any]) -> None:
    """Refuse a sketch, or steps, that keyed updates cannot be given to."""
    sketch._require_keys()
    for driver in sketch._drivers:
        driver.reader.steps.require_linear()


def take(
    sketch: Sketch[Any], batches: Iterable[Batch], taken: Callable[[int], None] = lambda rows: None
) -> None:
    """Update with each batch, and then call ``taken`` with its number of observations."""
    Feed(sketch._take, taken).take(batches)


def consume(
    sketch: Sketch[Any], stream: Any, roles: RowColumns, taken: Callable[[int], None]
) -> None:
    """As the sketch's ``consume``, with a call of ``taken`` after each batch."""
    sketch._consume(stream, roles, taken)


def calls_user_code(sketch: Sketch[Any]) -> bool:
    """Whether any of its settings is a function."""
    return sketch._calls_user_code


@exclusive
def offered(sketch: Sketch[Any]) -> int:
    """The observations that it was given, including those that it skipped."""
    return sketch._offered()


@exclusive
def shard(template: AnySketch, index: int) -> AnySketch:
    """``template.spawn(n)[index]``, without making the others."""
    return template._child(index)


def merge(total: AnySketch, other: AnySketch, allow_repeats: bool) -> bool:
    """Merge without a warning. If they share rows and may not, do nothing and return False."""
    return total._merge(other, lambda: allow_repeats)


@exclusive
def fold_waiting(sketch: MatrixSketch[Any]) -> None:
    """As ``flush``, but for speed and not for size: no row is left to be folded by each result."""
    undo.atomically(sketch._driver.fold_waiting)


def warn_of_filling(sketch: Sketch[Any]) -> None:
    """Give the warning of filled gaps that ``finalize`` would give."""
    any(driver.warn_of_filling() for driver in sketch._drivers)


def call(sketch: Sketch[Any]) -> str:
    """The call that builds it, such as ``QB(rank=5, center=True)``."""
    return sketch._call()


def settings(sketch: Sketch[Any]) -> dict[str, Any]:
    return sketch._settings()


def tuned(sketch: AnySketch, **changes: Any) -> AnySketch:
    """Change settings that its state does not yet depend on, such as internal ones. Returns it."""
    for driver in sketch._drivers:
        driver.algorithm.settings = dataclasses.replace(driver.settings, **changes)
    return sketch


def members(bundle: Bundle) -> dict[str, Sketch[Any]]:
    return bundle._members


def widths(sketch: MatrixSketch[Any]) -> list[int]:
    """The number of features seen so far in A and, if there is one, in B."""
    return sketch._driver.context.seen_widths


def features(sketch: MatrixSketch[Any]) -> Features:
    """The features of A, which must not be changed."""
    return sketch._driver.context.features[0]


def required_names(sketch: Sketch[Any]) -> Names:
    """The names that each further table must have. For a bundle, those of its first member."""
    known = (features := sketch._drivers[0].context.features[0]).raw or features
    return () if known.open else known.names or ()


def name_features(sketch: MatrixSketch[Any], names: list[str]) -> None:
    """Give names to the features of a sketch of one matrix that was fed without any."""
    named = Features(len(names), names)
    named.axes = features(sketch).axes
    sketch._driver.context.features = [named]


def tree(saved: Savable) -> Tree:
    """The fields of a sketch or a result, as docs/format.md lists them."""
    return saved._to_tree()
