"""The interface of an adapter for an object in memory, and the length of the slices it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch.inputs.containers.grids import Labels
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.selection import Patterns
from streamsketch.inputs.values.foreign import is_from

BATCH_ENTRIES = 2**23
VIEW_ENTRIES = 2**24  # larger, since a slice of a float array is a view and costs no memory
Needed = Callable[[list[Any]], list[Any]]  # picks the columns to read from a table's names


class Container(ABC):
    """The adapter of one object. A subclass needs only `types` (or `accepts`) and `open`."""

    types: tuple[tuple[str, str], ...] = ()  # the module and the name of each class that it wraps
    is_matrix = True  # False if it may also be a stream of batches, as a list may
    is_table = False  # a table in memory, whose columns have types even if it has no rows
    is_scan = False  # a table that is read from elsewhere, in the order of its rows
    is_lazy = False  # an array whose values may be on disk

    def __init__(self, value: Any, feature_dims: int | None = None) -> None:
        self.value, self.feature_dims = value, feature_dims

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return any(is_from(value, module, name) for module, name in cls.types)

    @abstractmethod
    def open(self) -> NamedMatrix | Columns:
        """The whole object as one batch: a matrix, or named columns to convert on demand."""

    def slices(self, by: str, needed: Needed = list) -> Iterable[Any]:
        """Cut the object into batches of bounded size. By default it stays whole."""
        return [self.value]

    def columns(self) -> list[Any] | None:
        """The names from which ``needed`` picks; None if `slices` gives every column."""
        return None

    def shards(self, by: str) -> Iterable[Any] | None:
        """Sources that can be sent to worker processes, or None if it is not to be divided."""
        return None

    def is_vector(self) -> bool:
        """Whether the object is read as one observation, but may be meant as a column of them."""
        return False

    def unwrap(self) -> tuple[Any, Labels | None]:
        """The array inside, still unread, and the `Labels` to attach to its slices, if any."""
        return self.value, None

    def annotations(self, keep: Patterns) -> pa.RecordBatch | None:
        """The columns to put beside the scores, for all rows; None if the slices give them."""
        return None

    def annotation(self, name: str) -> pa.RecordBatch | None:
        """A column that is stored beside the matrix, as in AnnData's ``obs``, or None."""
        return None

    def files(self) -> list[Any]:
        """The paths that the object reads from, which no output may overwrite."""
        return []


def cut(rows: Any, length: int, entries: int) -> Iterator[Any]:
    """Slices of something that has ``length`` rows and ``entries`` numbers in all."""
    step = batch_length(length, entries)
    return (rows[start : start + step] for start in range(0, length, step))


def batch_length(length: int, entries: int, is_view: bool = False) -> int:
    """The rows in a slice: a power of two, so that slices line up with a sketch's blocks."""
    rows = max(1, (VIEW_ENTRIES if is_view else BATCH_ENTRIES) * length // max(entries, 1))
    return min(1 << rows.bit_length(), 2**18)
