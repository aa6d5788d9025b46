"""The life that every sketch has: take batches, merge, finalize, travel."""

from __future__ import annotations

import copy
import dataclasses
import inspect
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, Self, TypeVar

from streamsketch.checks import settings
from streamsketch.core import held
from streamsketch.core.saving import Restore, Savable
from streamsketch.display.progress import progress_bar
from streamsketch.display.summary import as_html
from streamsketch.display.text import brief, shortened
from streamsketch.errors import InputError, MergeError, SketchError, warn, worded
from streamsketch.inputs import gaps
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.containers import is_pair
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import NO_ROW_COLUMNS, RowColumns, Source, is_one_shot
from streamsketch.numerics import undo
from streamsketch.storage import archive
from streamsketch.storage import metadata as saved_metadata
from streamsketch.storage.atomic import write_atomically
from streamsketch.storage.locations import PathOrURL
from streamsketch.storage.trees import Tree

Outcome = TypeVar("Outcome", covariant=True)
AnySketch = TypeVar("AnySketch", bound="Sketch[Any]")
# Changes come in two steps. The first checks everything and returns the second, which cannot
# be refused. So a refusal changes nothing, even when several sketches take the same batch.
# The second can still be interrupted, so it runs under `undo.atomically`.
Commit = Callable[[], None]


class Sketch(Savable, ABC, Generic[Outcome]):
    """What every sketch offers. Use it for annotations and ``isinstance``; do not subclass it.

    A sketch is not safe to share between threads: give each thread its own, and merge them.
    """

    __slots__ = ("_metadata",)  # apart from `__dict__`, which spawning and merging copy
    _metadata: dict[str, Any]
    _takes_pairs = False
    _takes_keys = False
    _reads_like_others = False  # in a bundle, unless it has input settings of its own

    def update(self, A: Any, B: Any = None, *, weights: Any = None, keys: Any = None) -> None:
        """Take one observation or a batch. If it is refused or interrupted, nothing changes.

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
        self._settle()
        try:
            undo.atomically(self._update, Batch(A, B, weights, keys))
        except InputError as error:
            if not self._centers:
                raise
            raise gaps.for_centered(error, again=False) from None

    def consume(
        self,
        source: Any,
        *,
        progress: bool = False,
        keys: str | None = None,
        weights: str | None = None,
    ) -> None:
        """Take a whole stream, a batch at a time.

        ``source`` is an iterable of batches or of ``(A, B)`` pairs, an Arrow reader, table or
        dataset, a data frame, an array in memory or on disk, or file paths. If a batch is
        refused or interrupted, those before it stay in the sketch.

        ``weights`` is the name of a column that weighs the rows. For a projected product, ``keys``
        is that of a column that names them. Neither column is a feature.
        """
        if self._takes_pairs and is_pair(source):
            raise InputError(
                "a tuple of two could be A and B, or two batches; "
                "pass [(A, B)] for a pair, or [first, second] for two batches"
            )
        self._check_steps(keyed=keys is not None)
        again = not is_one_shot(source)
        with progress_bar(progress) as advance, gaps.advice(self._centers, again):
            self._take_stream(self._source(RowColumns(keys, weights)), source, advance)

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
        self._settle()
        return [self._child(index) for index in range(settings.whole("n", n, least=0))]

    def decay(self, factor: float) -> None:
        """Multiply the weight of everything seen so far by ``factor``, in (0, 1]."""
        if (factor := settings.fraction("factor", factor, allow_one=True)) < 1:
            self._settle()
            undo.atomically(self._decay, factor)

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

    @property
    def skipped(self) -> int:
        """The observations that ``missing="skip"`` passed over. They are not in `count`."""
        return self._offered - self.count

    @property
    def metadata(self) -> dict[str, Any]:
        """Your own dict of JSON values, such as a stream's offset, which is saved with the sketch.

        A merge keeps the receiver's, and `spawn` gives empty ones.
        """
        if not hasattr(self, "_metadata"):
            self._metadata = {}
        return self._metadata

    @metadata.setter
    def metadata(self, values: dict[str, Any]) -> None:
        if not isinstance(values, dict):
            raise SketchError(f"metadata must be a dict, not {values!r:.60}")
        self._metadata = dict(values)

    def to_bytes(self) -> bytes:
        """The sketch in the saved format, which `from_bytes` opens."""
        return archive.pack(self._saved())

    def save(self, path: PathOrURL) -> None:
        """Write the sketch for `load`. A crash leaves any older file at ``path`` whole."""
        write_atomically(path, self.to_bytes())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        self._settle()
        clone = object.__new__(type(self))
        clone.__dict__ = copy.deepcopy(self.__dict__, memo)
        clone.metadata = copy.deepcopy(self.metadata, memo)
        return clone

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        call = shortened(self._call(), 200)
        return f"<{call}: {self.count:,} observations, {self.nbytes:,} bytes>"

    def _repr_html_(self) -> str:
        return as_html(self)

    def _saved(self) -> Tree:
        self._settle()
        own = {"metadata": saved_metadata.encode(self.metadata)} if self.metadata else {}
        return super()._saved() | own

    @classmethod
    def _from_saved(cls, tree: Tree, restore: Restore) -> Self:
        sketch = cls._from_tree(tree, restore)
        sketch.metadata = saved_metadata.decode(tree["metadata"]) if "metadata" in tree else {}
        return sketch

    def _call(self) -> str:
        """The constructor call, without the arguments that are at their defaults."""
        parameters = inspect.signature(type(self)).parameters
        shown = (
            f"{name}={brief(value)}"
            for name, value in self._settings().items()
            if name not in parameters or value != parameters[name].default
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _source(self, roles: RowColumns = NO_ROW_COLUMNS) -> Source:
        readers, used = self._readers(), roles.checked(self._readers()[0].by)

        def needed(names: Sequence[str]) -> list[str]:
            wanted = {name for reader in readers for name in reader.selection.needed(names)}
            return [name for name in names if name in wanted or name in used]

        choices = [each.missing_in_files for each in readers]
        missing = next((choice for choice in choices if choice != "error"), "error")
        first = readers[0]
        return Source(first.by, needed, missing, roles, self._takes_pairs, first.feature_dims)

    @property
    def _centers(self) -> bool:
        return False

    def _check_steps(self, keyed: bool) -> None:
        """Refuse steps that cannot be applied, before anything is read."""
        for reader in self._readers():
            if keyed:
                reader.steps.require_linear()
            reader.steps.require_learned()

    def _update(self, batch: Batch) -> None:
        if batch.b is not None and not self._takes_pairs:
            raise InputError(
                f"{type(self).__name__} takes one matrix; only products take B. "
                "Of a stream of pairs, give (a for a, b in pairs)"
            )
        if batch.keys is not None and not self._takes_keys:
            raise InputError(f"this {type(self).__name__} takes no keys; use ProjectedProduct")
        self._prepare(batch)()

    def _leaves(self) -> list[Sketch[Any]]:
        """The sketches in this one that are made of no others."""
        return [self]

    def _calls_user_code(self) -> bool:
        return any(callable(v) for leaf in self._leaves() for v in leaf._settings().values())

    def _settle(self) -> None:
        """Take the rows that a `consume` in progress holds back. Every use begins with this."""
        held.settle(self._leaves)

    def _take_stream(self, source: Source, stream: Any, advance: Callable[[int], None]) -> None:
        leaves, start = self._leaves(), self._offered
        # Nobody can foresee what a user's function refuses, so its rows are not held back.
        if source.feature_dims or self._calls_user_code():
            self._take(source.batches(stream), advance)
            return

        def take(rows: Any) -> None:
            self._take([source.separated(Batch(rows))], advance, start)

        rules = held.rules(self._readers(), source.roles)
        rows = held.HeldRows(leaves, rules, take, lambda: self._offered)
        with rows.holding():
            self._take(dataclasses.replace(source, sift=rows.sift).batches(stream), advance)

    def _take(
        self, batches: Iterable[Batch], advance: Callable[[int], None], start: int | None = None
    ) -> None:
        """Update with each batch, and say how far after ``start`` a refused one began."""
        origin, start = None, self._offered if start is None else start
        for batch in batches:
            before = self._offered
            if batch.origin != origin:
                origin, start = batch.origin, before
            try:
                undo.atomically(self._update, batch)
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
                f"{type(other).__name__} in the other; "
                + worded("build shards with spawn()", "make all sketches with the same options")
            )
        self._settle()
        other._settle()
        theirs = other._settings()
        for name, value in self._settings().items():
            if _comparable(name, value) != _comparable(name, theirs[name]):
                if name == "preprocess":
                    self._readers()[0].steps.check_equal(other._readers()[0].steps)
                raise mismatch(name, value, theirs[name])
        commit = self._prepare_absorb(other)
        return lambda: undo.atomically(commit)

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
        """A random id for each sketch whose rows are in this one; see `Tally`."""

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
        + worded(
            "build the shards with spawn(), or give them all the same value",
            "give all the same value",
        )
    )


def _comparable(name: str, value: Any) -> Any:
    """A function is known by its name, since one that has travelled is a new object."""
    if name == "exact_width":  # it need not match
        return None
    if name == "precision" and value == "auto":
        return "double"
    return getattr(value, "__qualname__", type(value).__qualname__) if callable(value) else value
