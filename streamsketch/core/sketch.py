"""The life that every sketch has: take batches, merge, finalize, travel."""

from __future__ import annotations

import copy
import inspect
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, Self, TypeVar

from streamsketch.checks import settings
from streamsketch.core.saving import Savable
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, MergeError, SketchError, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import Source, is_pair
from streamsketch.storage import archive
from streamsketch.storage.atomic import write_atomically

Outcome = TypeVar("Outcome", covariant=True)
AnySketch = TypeVar("AnySketch", bound="Sketch[Any]")
# Changes come in two steps. The first checks everything and returns the second, which cannot
# be refused. So a refusal changes nothing, even when several sketches take the same batch.
Commit = Callable[[], None]


class Sketch(Savable, ABC, Generic[Outcome]):
    """What every sketch offers. Use it for annotations and ``isinstance``; do not subclass it.

    A sketch is not safe to share between threads: give each thread its own, and merge them.
    """

    _takes_pairs = False
    _takes_keys = False
    _reads_like_others = False  # in a bundle, unless it has input settings of its own

    def update(self, A: Any, B: Any = None, *, weights: Any = None, keys: Any = None) -> None:
        """Take one observation or a batch. If it is refused, the sketch is as it was.

        Parameters
        ----------
        A
            An array or a tensor, a sparse matrix, an Arrow table or batch, a data frame, a dict,
            or a list of rows or of dicts.
        B
            For products only: the matching rows of the second matrix.
        weights
            One number, or one for each observation. Weight w counts as the row seen w times.
        keys
            For projected products only: an integer or a string that names each row.
        """
        self._update(Batch(A, B, weights, keys))

    def consume(self, source: Any, *, progress: bool = False, keys: str | None = None) -> None:
        """Take a whole stream, a batch at a time.

        ``source`` is an iterable of batches or of ``(A, B)`` pairs, an Arrow reader, table or
        dataset, a data frame, an array in memory or on disk, or file paths. If a batch is
        refused, those before it stay in the sketch. For a projected product, ``keys`` is the name
        of the column that names each row; that column is no feature.
        """
        if self._takes_pairs and is_pair(source):
            raise InputError(
                "a tuple of two could be A and B, or two batches; "
                "pass [(A, B)] for a pair, or [first, second] for two batches"
            )
        with progress_bar(progress) as advance:
            self._take(self._source(keys).batches(source), advance)

    def merge(self, other: Self) -> None:
        """Absorb ``other``, which is left untouched. If they share rows, it warns."""
        commit = self._prepare_merge(other)
        if self._overlaps(other):
            warn(
                "these two sketches hold some of the same rows, which now count twice; "
                "do not merge a sketch with its copy, its checkpoint or a total that holds it"
            )
        commit()

    @abstractmethod
    def finalize(self) -> Outcome:
        """Return an immutable result. The sketch is unchanged, and the stream may go on."""

    def spawn(self, n: int) -> list[Self]:
        """``n`` empty sketches with the same settings and independent sampling randomness."""
        return [self._child(index) for index in range(settings.whole("n", n, least=0))]

    def decay(self, factor: float) -> None:
        """Multiply the weight of everything seen so far by ``factor``, in (0, 1]."""
        if (factor := settings.fraction("factor", factor, allow_one=True)) < 1:
            self._decay(factor)

    @abstractmethod
    def flush(self) -> None:
        """Fold pending rows in, so that the sketch is as small as it gets."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The exact number of observations taken."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The bytes of numeric state held, pending rows included."""

    def to_bytes(self) -> bytes:
        """The sketch in the saved format, which `from_bytes` opens."""
        return archive.pack(self._saved())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sketch for `load`. A crash leaves any older file at ``path`` whole."""
        write_atomically(path, self.to_bytes())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = object.__new__(type(self))
        clone.__dict__ = copy.deepcopy(self.__dict__, memo)
        return clone

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        return f"<{self._call()}: {self.count:,} observations, {self.nbytes:,} bytes>"

    def _call(self) -> str:
        """The constructor call, without the arguments that are at their defaults."""
        parameters = inspect.signature(type(self)).parameters
        shown = (
            f"{name}={value!r}"
            for name, value in self._settings().items()
            if name not in parameters or value != parameters[name].default
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _source(self, keys: str | None = None) -> Source:
        if keys is not None and not isinstance(keys, str):
            raise InputError(f"for a stream, keys is the name of a column, not {keys!r:.60}")
        readers = self._readers()

        def needed(names: Sequence[str]) -> list[str]:
            others = [name for name in names if name != keys]
            wanted = {name for reader in readers for name in reader.selection.needed(others)}
            return [name for name in names if name in wanted or name == keys]

        missing = next((each.missing for each in readers if each.missing != "error"), "error")
        return Source(readers[0].by, needed, missing, keys, self._takes_pairs)

    def _update(self, batch: Batch) -> None:
        if batch.b is not None and not self._takes_pairs:
            raise InputError(
                f"{type(self).__name__} takes one matrix; only products take B. "
                "Of a stream of pairs, give (a for a, b in pairs)"
            )
        if batch.keys is not None and not self._takes_keys:
            raise InputError(f"this {type(self).__name__} takes no keys; use ProjectedProduct")
        self._prepare(batch)()

    def _take(self, batches: Iterable[Batch], advance: Callable[[int], None]) -> None:
        """Update with each batch, and say where in the stream a refused one began."""
        origin, start = None, self._offered
        for batch in batches:
            before = self._offered
            if batch.origin != origin:
                origin, start = batch.origin, before
            try:
                self._update(batch)
            except InputError as error:
                places = [repr(origin)] if origin else []
                if before > start:
                    places.append(f"the batch that starts at observation {before - start:,}")
                if not places:
                    raise
                raise InputError(f"in {', '.join(places)}: {error}") from None
            advance(self._offered - before)

    def _prepare_merge(self, other: Any) -> Commit:
        if other is self:
            raise MergeError("a sketch cannot be merged into itself; that counts every row twice")
        if type(other) is not type(self):
            raise MergeError(
                f"cannot merge: the type is {type(self).__name__} here and "
                f"{type(other).__name__} in the other; build shards with spawn()"
            )
        theirs = other._settings()
        for name, value in self._settings().items():
            if _comparable(name, value) != _comparable(name, theirs[name]):
                raise mismatch(name, value, theirs[name])
        return self._prepare_absorb(other)

    def _overlaps(self, other: Self) -> bool:
        """Whether it is certain that some rows are in both."""
        return not self._ids().isdisjoint(other._ids())

    def _require_data(self) -> None:
        if not self.count:
            raise SketchError(f"this {type(self).__name__} has no data; {self._why_empty()}")

    def _why_empty(self) -> str:
        return "update it first"

    @property
    @abstractmethod
    def _offered(self) -> int:
        """The number of observations offered, skipped ones included."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the seed."""

    @abstractmethod
    def _ids(self) -> set[int]:
        """See `Tally`."""

    @abstractmethod
    def _readers(self) -> list[Reader]:
        """Every way in which this sketch reads a batch."""

    @abstractmethod
    def _prepare(self, batch: Batch) -> Commit: ...

    @abstractmethod
    def _prepare_absorb(self, other: Self) -> Commit:
        """Check a sketch of the same type and settings, and return the step that absorbs it."""

    @abstractmethod
    def _child(self, index: int) -> Self:
        """``spawn(n)[index]``, for any n."""

    @abstractmethod
    def _decay(self, factor: float) -> None: ...


def merge(sketches: Iterable[AnySketch]) -> AnySketch:
    """Merge sketches into a new one, and touch none of them.

    They are taken one at a time, so a generator of shards is never all in memory.

    >>> import streamsketch as ss
    >>> shards = ss.ExactProduct().spawn(2)
    >>> shards[0].update([1, 2])
    >>> shards[1].update([3, 4])
    >>> ss.merge(shards).finalize().to_array()
    array([[10., 14.],
           [14., 20.]])
    """
    if isinstance(sketches, Sketch):
        raise MergeError("merge takes a list of sketches, not one sketch")
    seen: weakref.WeakSet[Sketch[Any]] = weakref.WeakSet()
    total = None
    for sketch in sketches:
        if not isinstance(sketch, Sketch):
            raise MergeError(f"merge takes sketches, not a {type(sketch).__name__}")
        if sketch in seen:
            raise MergeError("the same sketch is listed twice; that counts its rows twice")
        seen.add(sketch)
        if total is None:
            total = copy.deepcopy(sketch)
        else:
            total.merge(sketch)
    if total is None:
        raise MergeError("there are no sketches to merge")
    return total


def mismatch(field: str, ours: Any, theirs: Any) -> MergeError:
    return MergeError(
        f"cannot merge: {field} is {ours!r} here and {theirs!r} in the other; "
        "build the shards with spawn(), or give them all the same value"
    )


def _comparable(name: str, value: Any) -> Any:
    """A function is known by its name, since one that has travelled is a new object."""
    if name == "precision" and value == "auto":
        return "double"
    return getattr(value, "__qualname__", type(value).__qualname__) if callable(value) else value
