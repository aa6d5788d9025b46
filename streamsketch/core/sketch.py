"""What users call on every sketch: update, consume, merge, spawn, finalize and save."""

from __future__ import annotations

import copy
import functools
import inspect
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, Self, TypeVar, cast

from streamsketch.checks import gaps, limits, settings
from streamsketch.core import feeding, state
from streamsketch.core.driver import Commit, Driver, all_of
from streamsketch.core.saving import Restore, Savable
from streamsketch.display.progress import progress_bar
from streamsketch.display.summary import as_html
from streamsketch.display.text import brief, shortened
from streamsketch.errors import InputError, MergeError, Phrase, SketchError, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.containers import is_pair
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import NO_ROW_COLUMNS, RowColumns, Source, is_one_shot
from streamsketch.numerics import undo
from streamsketch.storage import metadata as saved_metadata
from streamsketch.storage.trees import Tree

Outcome = TypeVar("Outcome", covariant=True)
AnySketch = TypeVar("AnySketch", bound="Sketch[Any]")
Method = TypeVar("Method", bound=Callable[..., Any])


def exclusive(method: Method) -> Method:
    """Have a function of a sketch take effect whole, while other threads wait for that sketch."""

    @functools.wraps(method)
    def whole(self: Sketch[Any], /, *arguments: Any, **options: Any) -> Any:
        return feeding.exclusively(self._gates, lambda: method(self, *arguments, **options))

    return cast(Method, whole)


class Sketch(Savable, ABC, Generic[Outcome]):
    """What every sketch offers. Use it for annotations and ``isinstance``; do not subclass it.

    Threads may share a sketch: each update, merge and read takes effect whole, and `consume` lets
    others in between batches. They take turns, so for speed give each its own, and merge those.

    Sketches and results can be pickled. In a notebook, they show their main figures as a table.
    """

    _metadata: dict[str, Any]
    _reads_like_others = False  # in a bundle, unless it has input settings of its own

    @exclusive
    def update(self, A: Any, B: Any = None, *, weights: Any = None, keys: Any = None) -> None:
        """Take one observation or a batch. If it is refused or interrupted, nothing changes.

        Parameters
        ----------
        A
            An array or a tensor, a sparse matrix, an Arrow table or batch, a data frame, a dict,
            or a list of rows or of dicts.
        B
            For products and `Ridge` only: the matching rows of the second matrix.
        weights
            One number, or one for each observation. A weight w of 1 or more counts as the row seen
            w times.
        keys
            For projected products only: an integer or a string that names each row.
        """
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

        If a batch is refused or interrupted, those before it stay in the sketch.

        Parameters
        ----------
        source
            An iterable of batches or of ``(A, B)`` pairs, an Arrow reader, table or dataset, a data
            frame, an array in memory or on disk, or file paths.
        progress
            Show a bar, if standard error is a terminal.
        keys
            For projected products: the column that names each row. It is not a feature.
        weights
            The column that weighs each row. It is not a feature.
        """
        if self._takes_pairs and is_pair(source):
            raise InputError(
                "a tuple of two could be A and B, or two batches",
                "pass [(A, B)] for a pair, or [first, second] for two batches",
            )
        again = not is_one_shot(source)
        with progress_bar(progress) as advance, gaps.advice(self._centers, again):
            self._consume(source, RowColumns(keys, weights), advance)

    def merge(self, other: Self) -> None:
        """Absorb ``other``, which is left untouched. If they share rows, it warns.

        Named features are lined up by name. The two sketches' settings must match, or `MergeError`
        names the one that does not. Only these may differ, and this sketch keeps its own:

        - ``features``, ``exclude``, ``missing`` and a leading ``FillMean``, if the features come
          out the same.
        - ``precision``, ``power``, ``exact_width`` and ``sample``.
        - ``oversample`` and ``method``, if both QBs are on the exact route.
        - A `Ridge`'s ``alpha`` and ``folds``. One with a single alpha can absorb one with a list,
          but not the reverse.

        Seeds may differ too, except in an oblivious QB or a projection with ``keys``.
        """
        self._merge(other, warn_of_repeats)

    @abstractmethod
    def finalize(self) -> Outcome:
        """Return an immutable result. The sketch is unchanged, and the stream may go on."""

    @exclusive
    def spawn(self, n: int) -> list[Self]:
        """``n`` empty sketches with the same settings and independent sampling randomness.

        An unchanged sketch spawns the same shards again, so spawn all of them in one call.
        """
        n = settings.whole("n", n, least=0)
        need = n * len(self._drivers) * limits.EMPTY_SKETCH_BYTES
        limits.check_memory(need, f"a list of {n:,} empty sketches", "make fewer")
        return [self._child(index) for index in range(n)]

    @exclusive
    def decay(self, factor: float) -> None:
        """Multiply the weight of everything seen so far by ``factor``, in (0, 1]."""
        if (factor := settings.fraction("factor", factor, allow_one=True)) < 1:
            undo.atomically(self._decay, factor)

    @exclusive
    def flush(self) -> None:
        """Fold pending rows in, so that the sketch is as small as it gets before it is saved.

        A `QB` keeps its first rows as they are, while they take less room than its state would.
        """
        undo.atomically(all_of(driver.flush for driver in self._drivers))

    @property
    @exclusive
    def count(self) -> int:
        """The exact number of observations taken; in a `Bundle`, by the member with the most."""
        return max(driver.count for driver in self._drivers)

    @property
    @exclusive
    def nbytes(self) -> int:
        """The bytes of numeric state held, pending rows included."""
        return sum(driver.nbytes for driver in self._drivers)

    @property
    @exclusive
    def skipped(self) -> int:
        """The observations that ``missing="skip"`` passed over. They are not in `count`."""
        return self._offered() - self.count

    @property
    def metadata(self) -> dict[str, Any]:
        """Your own dict of JSON values, such as a stream's offset, which is saved with the sketch.

        ``a.merge(b)`` and ``ss.merge([a, b])`` keep that of ``a``, and `spawn` gives empty ones.

        It takes text, finite numbers, booleans, None, lists, and dicts whose keys are text. Tuples
        come back as lists, and NumPy's numbers as Python's. Anything else is refused when the
        sketch is saved or pickled, and any older file stays.
        """
        return cast(dict[str, Any], vars(self).setdefault("_metadata", {}))

    @metadata.setter
    def metadata(self, values: dict[str, Any]) -> None:
        if not isinstance(values, dict):
            raise SketchError(f"metadata must be a dict, not {values!r:.60}")
        self._metadata = dict(values)

    to_bytes = exclusive(Savable.to_bytes)

    @exclusive
    def __reduce__(self) -> tuple[Any, ...]:
        return copy.deepcopy(super().__reduce__())  # the arrays are read after the lock is released

    @exclusive
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return state.copied(self, memo)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    @exclusive
    def __repr__(self) -> str:
        call = shortened(self._call(), 200)
        return f"<{call}: {self.count:,} observations, {self.nbytes:,} bytes>"

    @exclusive
    def _repr_html_(self) -> str:
        return as_html(self)

    def _saved(self) -> Tree:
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
        readers = [driver.reader for driver in self._drivers]
        used = roles.checked(readers[0].by) | {*self._key_columns}

        def needed(names: Sequence[str]) -> list[str]:
            wanted = {name for reader in readers for name in reader.selection.needed(names)}
            return [name for name in names if name in wanted or name in used]

        choices = [each.missing_in_files for each in readers]
        missing = next((choice for choice in choices if choice != "error"), "error")
        first = readers[0]
        how = first.by, needed, missing, roles, self._takes_pairs, first.feature_dims
        exclude = tuple(each for reader in readers for each in reader.selection.exclude or ())
        return Source(*how, groups=self._key_columns, exclude=exclude)

    @property
    def _key_columns(self) -> tuple[str, ...]:
        """The columns that say which group a row belongs to. They are not features."""
        return ()

    @property
    def _gates(self) -> list[feeding.Gate]:
        return [driver.gate for driver in self._drivers]

    @property
    def _takes_pairs(self) -> bool:
        return any(driver.algorithm.takes_pairs for driver in self._drivers)

    def _require_keys(self) -> None:
        if not all(driver.algorithm.takes_keys for driver in self._drivers):
            raise InputError(f"this {type(self).__name__} takes no keys", "use ProjectedProduct")

    @property
    def _centers(self) -> bool:
        """Whether a zero in place of a gap would spoil it, as it does means and statistics."""
        return any(d.context.centered or d.algorithm.learns_steps for d in self._drivers)

    @property
    def _calls_user_code(self) -> bool:
        return any(callable(v) for d in self._drivers for v in d.settings.arguments().values())

    def _check_memory(self, reader: Reader, widths: Sequence[int]) -> None:
        """Refuse these widths of A and B, if what reads with ``reader`` would not fit in memory."""
        for driver in self._drivers:
            if driver.reader == reader:
                driver.check_memory(widths[: 1 + driver.algorithm.takes_pairs])

    def _offered(self) -> int:
        """The number of observations offered, skipped ones included."""
        return max(driver.context.tally.offered for driver in self._drivers)

    def _update(self, batch: Batch) -> None:
        if batch.b is not None and not self._takes_pairs:
            raise InputError(
                f"{type(self).__name__} takes one matrix; only products take B",
                "of a stream of pairs, give (a for a, b in pairs)",
            )
        if batch.keys is not None:
            self._require_keys()
        self._prepare(batch)()

    @exclusive
    def _take(self, batch: Batch) -> int:
        """Update with one batch of a stream, and return its number of observations."""
        before = self._offered()
        undo.atomically(self._update, batch)
        return self._offered() - before

    def _consume(self, stream: Any, roles: RowColumns, advance: Callable[[int], None]) -> None:
        for driver in self._drivers:
            driver.check_steps(keyed=roles.keys is not None)
        source, feed = self._source(roles), feeding.Feed(self._take, advance)
        rules = feeding.rules([driver.reader for driver in self._drivers], source)
        # Nobody can foresee what a user's function refuses, so its rows are not held back.
        if rules is None or source.feature_dims or self._calls_user_code:
            feed.take(source.batches(stream))
        else:
            feeding.HeldRows(self._gates, feed, source, rules, self._offered).consume(stream)

    def _finalize_many(
        self, parts: Iterable[tuple[Self | None, Sequence[Sequence[Block]]]]
    ) -> Iterable[Outcome | None]:
        """Results for sketches that share its settings and features, where that is quicker.

        Each is given as its sketch, if it has one, and each driver's further rows. Any that gets
        None, or nothing, is left to its own `finalize`.
        """
        return ()

    def _decay(self, factor: float) -> None:
        for driver in self._drivers:
            driver.decay(factor)

    def _merge(self, other: Any, allow_repeats: Callable[[], bool]) -> bool:
        """Merge, unless some rows are in both and ``allow_repeats`` then says no."""

        def merge() -> bool:
            commit = self._prepare_merge(other)
            if allowed := not self._overlaps(other) or allow_repeats():
                undo.atomically(commit)
            return allowed

        theirs = other._gates if isinstance(other, Sketch) else []
        return feeding.exclusively([*self._gates, *theirs], merge)

    def _prepare_merge(self, other: Any) -> Commit:
        if other is self:
            raise MergeError("a sketch cannot be merged into itself; that counts every row twice")
        if type(other) is not type(self):
            raise MergeError(
                f"cannot merge: the type is {type(self).__name__} here and "
                f"{type(other).__name__} in the other",
                Phrase("build shards with spawn()", "same type"),
            )
        return self._prepare_absorb(other)

    def _overlaps(self, other: Self) -> bool:
        return not self._ids().isdisjoint(other._ids())

    def _paired(self, other: Self) -> list[tuple[Driver, Driver]]:
        """Each driver, with the one that it would be merged with in a sketch like this one."""
        return list(zip(self._drivers, other._drivers, strict=True))

    def _ids(self) -> set[int]:
        """A random id for each sketch whose rows are in this one; see `Tally`."""
        return {each for driver in self._drivers for each in driver.context.tally.ids.tolist()}

    @property
    @abstractmethod
    def _drivers(self) -> list[Driver]:
        """Its one driver, or those of all its members."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the seed."""

    @abstractmethod
    def _prepare(self, batch: Batch) -> Commit:
        """Check a batch, and return the commit that takes it."""

    @abstractmethod
    def _prepare_absorb(self, other: Self) -> Commit:
        """Check a sketch of the same type, and return the commit that absorbs it."""

    @abstractmethod
    def _child(self, index: int) -> Self:
        """``spawn(n)[index]``, for any n."""


def warn_of_repeats() -> bool:
    """Warn, and allow the merge."""
    warn(
        "these two sketches hold some of the same rows, which now count twice",
        "do not merge a sketch with its copy, its checkpoint or a total that holds it",
    )
    return True


def merge(sketches: Iterable[AnySketch]) -> AnySketch:
    """Merge ``sketches`` into a new one, as `Sketch.merge` does, and touch none of them.

    They are taken one at a time, so a generator of shards is never all in memory.

    Examples
    --------
    >>> import streamsketch as ss
    >>> shards = ss.ExactProduct().spawn(2)
    >>> shards[0].update([1, 2])
    >>> shards[1].update([3, 4])
    >>> ss.merge(shards).finalize().to_array()
    array([[10., 14.],
           [14., 20.]])
    """
    if isinstance(sketches, Sketch) or not isinstance(sketches, Iterable):
        what = "one sketch" if isinstance(sketches, Sketch) else f"a {type(sketches).__name__}"
        raise MergeError(f"merge takes a list of sketches, not {what}")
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
