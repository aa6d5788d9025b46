"""A sketch for each key, with one set of features and steps for all."""

from __future__ import annotations

import copy
from collections.abc import Callable, ItemsView, Iterator, KeysView, Sequence, ValuesView
from typing import Any, Generic, Self, TypeVar, cast

import pyarrow as pa

from streamsketch.core.driver import Commit, Driver, all_of, one_warning
from streamsketch.core.merging import mismatch
from streamsketch.core.saving import Restore
from streamsketch.core.sketch import Sketch, exclusive, warn_of_repeats
from streamsketch.errors import InputError, MergeError, Phrase, SketchError, listed, warn
from streamsketch.grouping import keys, merges, saving, tables
from streamsketch.grouping.groups import Groups
from streamsketch.inputs import absences
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import RowColumns
from streamsketch.numerics import undo
from streamsketch.numerics.randomness import Stream
from streamsketch.storage import archive
from streamsketch.storage.trees import Tree

Member = TypeVar("Member", bound=Sketch[Any])


class Grouped(Sketch[dict[Any, Any]], Generic[Member]):
    """One sketch for each value of some key columns, such as each day and tenant.

    It is fed, merged and saved as one sketch, and read as a mapping from keys to copies of the
    groups' sketches, in the order of the keys. A key is a tuple if there are several columns. Null
    is a key too, and sorts first. All groups have the same features and the same learned steps.

    ``grouped[key]``, ``len``, ``in`` and iteration work as on a dict. The copies take rows without
    key columns. A group's randomness follows from the seed and its key.

    Parameters
    ----------
    template
        An empty sketch, which gives the settings and the seed. It is left as it was. A `QB` of up
        to 1,024 features takes the exact route in every group, unless ``exact_width`` is lower.
    columns
        The name of the key column, or a list of names. They are not features. They may hold
        integers, text, booleans, dates or times, and may be an AnnData's annotations.

        - A column keeps its kind, so ``7`` after ``"7"`` is refused, though in JSON Lines both may
          be read as text. Keys from a CSV file are trimmed text.
        - Text must match exactly, and sorts as text.
        - Times are kept to the microsecond, and those with a zone come back in UTC.
        - An empty cell of a CSV file is null, and so is a key that a dict lacks. If the first
          dicts all lack it, that warns.

    Examples
    --------
    >>> import pyarrow as pa
    >>> import streamsketch as ss
    >>> shops = ss.Grouped(ss.QB(1, center=True), ["city", "shop"])
    >>> shops.update(pa.table({"city": ["A", "A", "B"], "shop": [1, 2, 1], "x": [2, 4, 9]}))
    >>> list(shops)
    [('A', 1), ('A', 2), ('B', 1)]
    >>> stored = shops.to_arrow()
    >>> ss.Grouped.from_arrow(stored).rollup("city")["A"].finalize().mean
    array([3.])
    """

    def __init__(self, template: Member, columns: str | Sequence[str]) -> None:
        names = keys.checked_columns(columns, "for one sketch of all rows, use the template itself")
        if not isinstance(template, Sketch):
            kind = type(template).__name__
            raise SketchError(f"the template must be a sketch, such as QB(10), not a {kind}")
        if template._key_columns:
            raise SketchError("a Grouped cannot be a template", "give one Grouped all the columns")
        if template._offered():
            raise SketchError("Grouped needs an empty sketch", "pass sketch.spawn(1)[0]")
        front = copy.deepcopy(template)
        front.metadata = {}
        for driver in front._drivers:
            chosen = driver.reader.selection
            if driver.reader.by != "rows":
                raise SketchError(Phrase("groups are read from a table, and need {by:rows}"))
            if both := [
                n for n in names if n in (*(chosen.features or ()), *(chosen.targets or ()))
            ]:
                cause = f"the key column {listed(both)} cannot also be a feature or a target"
                raise SketchError(cause, "give the table a copy of it under another name")
            driver.algorithm.settings = driver.settings.for_groups()
        self._state = Groups(front, keys.KeyTypes.unknown(names))

    # As a mapping

    @exclusive
    def __getitem__(self, key: Any) -> Member:
        if (number := self._state.numbers.get(self._as_tuple(key))) is None:
            raise KeyError(key)
        return cast(Member, self._state.copy(number))

    @exclusive
    def __contains__(self, key: Any) -> bool:
        return self._as_tuple(key) in self._state.numbers

    @exclusive
    def __len__(self) -> int:
        return len(self._state.groups)

    @exclusive
    def __iter__(self) -> Iterator[Any]:
        return iter([self._key(number) for number in self._state.in_order()])

    def __reversed__(self) -> Iterator[Any]:
        return iter([*self][::-1])

    @exclusive
    def get(self, key: Any, default: Any = None) -> Any:
        """A copy of the sketch for ``key``, or ``default`` if there is no such group."""
        return self[key] if key in self else default  # noqa: SIM401

    def keys(self) -> KeysView[Any]:
        """The groups' keys, in sorted order."""
        return KeysView(cast(Any, self))

    def values(self) -> ValuesView[Member]:
        """Copies of the groups' sketches, each made when it is reached."""
        return ValuesView(cast(Any, self))

    def items(self) -> ItemsView[Any, Member]:
        """Each key, with a copy of its group's sketch."""
        return ItemsView(cast(Any, self))

    # As a sketch

    @exclusive
    def update(self, A: Any, B: Any = None, *, weights: Any = None, keys: Any = None) -> None:
        """Take a table or dicts that have the key columns. The arguments are `Sketch.update`'s."""
        super().update(A, B, weights=weights, keys=keys)
        self._make_room()

    @exclusive
    def finalize(self) -> dict[Any, Any]:
        """Each group's result, by its key. The sketch is unchanged, and the stream may go on."""
        if not (state := self._state).groups:
            raise SketchError("this Grouped has no data", state.drivers[0].why_empty())
        for front in state.drivers:
            absences.warn_of_unmatched(front.unmatched)
        with one_warning(state.drivers):
            results = state.results()
        return {self._key(number): results[number] for number in state.in_order()}

    @exclusive
    def rollup(self, columns: str | Sequence[str]) -> Self:
        """A new `Grouped` on these key ``columns``, with the groups that agree in them merged."""
        cure = "for one sketch of all the groups, use ss.merge(grouped.values())"
        names = keys.checked_columns(columns, cure)
        if absent := [name for name in names if name not in self._key_columns]:
            cause = f"{listed(absent)} is not among the key columns, {listed(self._key_columns)}"
            raise SketchError(cause, "choose among those")
        total = self._around(Groups(self._state.front._child(0), keys.KeyTypes.unknown(names)))
        undo.unlogged(merges.prepare(total._state, self._state))
        return total

    @exclusive
    def to_arrow(self) -> pa.Table:
        """A row for each group: its keys, its ``count``, and its flushed ``sketch`` as bytes.

        The table holds no ``metadata`` and no count of skipped rows; `save` keeps those.
        """
        return tables.to_table(self._state)

    @classmethod
    def from_arrow(cls, table: Any) -> Grouped[Any]:
        """Undo `to_arrow`, from any ``table`` or reader. Rows that have the same key are merged.

        Every column but ``sketch`` and ``count`` is a key. The first row gives the settings. A
        damaged cell, or one that does not merge with the first, is refused with its row number.
        """
        return from_table(table, warn_of_repeats)

    @exclusive
    def flush(self) -> None:
        """Give the groups the rows that are gathered for them, and flush each."""

        def flush() -> None:
            self._state.hand_over(spares_small=self._state.is_lossless)
            all_of(driver.flush for driver in self._state.own_drivers())()

        undo.atomically(flush)

    @property
    @exclusive
    def nbytes(self) -> int:
        """The bytes of all groups' numeric state, and of the rows that are gathered for them."""
        return self._state.nbytes

    @exclusive
    def to_bytes(self) -> bytes:
        """All of it in the saved format, which `from_bytes` opens."""
        return archive.pack(saving.packed(self._saved()))

    def _as_tuple(self, key: Any) -> Any:
        return (key,) if len(self._state.types.schema) == 1 else key

    def _key(self, number: int) -> Any:
        key = self._state.groups[number].key
        return key[0] if len(key) == 1 else key

    @classmethod
    def _around(cls, state: Groups) -> Self:
        grouped = object.__new__(cls)
        grouped._state = state
        return grouped

    @property
    def _key_columns(self) -> tuple[str, ...]:
        return tuple(self._state.types.schema.names)

    @property
    def _drivers(self) -> list[Driver]:
        return self._state.drivers

    def _settings(self) -> dict[str, Any]:
        return {"columns": list(self._key_columns)}

    def _call(self) -> str:
        names = self._key_columns
        return (
            f"Grouped({self._state.front._call()}, {names[0] if len(names) == 1 else [*names]!r})"
        )

    def _child(self, index: int) -> Self:
        front = self._state.front._child(index)
        return self._around(Groups(front, keys.KeyTypes.unknown(self._key_columns)))

    def _consume(self, stream: Any, roles: RowColumns, advance: Callable[[int], None]) -> None:
        self._require_learned(roles.weights)
        super()._consume(stream, roles, advance)

    def _require_learned(self, weights: str | int | None = None) -> None:
        """Refuse steps that have not learned, and show a call that reads the rows as this does."""
        for driver in self._drivers:
            try:
                driver.check_steps(keyed=False)
            except InputError as error:
                own, usual = driver.reader.settings(), Reader().settings()
                own["exclude"] = [*self._key_columns, *(own["exclude"] or ())]
                own |= {"preprocess": None, "weights": weights}
                if own["missing"] == "error" and driver.reader.steps.fills:
                    own["missing"] = "mean"  # whose FillMean is not among the user's steps
                options = ", ".join(f"{k}={v!r}" for k, v in own.items() if v != usual.get(k))
                raise error.with_remedies(
                    f"give preprocess= the steps that preprocessing.fit(steps, source, {options}) "
                    "returns",
                    "use sketch_parallel()",
                ) from None

    def _prepare(self, batch: Batch) -> Commit:
        self._require_learned()
        batch = self._source().separated(batch) if batch.groups is None else batch
        given, names = cast(pa.RecordBatch, batch.groups), self._key_columns
        for name in [name for name in names if name not in given.schema.names]:
            if len(given) and not self._state.groups:
                warn(f"the first dicts lack the key {name!r}, so it is null", "check its spelling")
            given = given.append_column(name, pa.nulls(len(given)))
        return self._state.prepare(batch, given.select(names))

    @exclusive
    def _take(self, batch: Batch) -> int:
        length = super()._take(batch)
        self._make_room()
        return length

    @exclusive
    def _make_room(self) -> None:
        """This follows a change, and is no part of it, since it needs no undoing."""
        self._state.hand_over_if_full()

    def _decay(self, factor: float) -> None:
        self._state.hand_over()
        for driver in self._state.own_drivers():
            driver.decay(factor)
        for front in self._drivers:
            undo.attributes(tally := front.context.tally)
            tally.filling = tally.filling.times(factor)

    def _merge(self, other: Any, allow_repeats: Callable[[], bool]) -> bool:
        is_merged = super()._merge(other, allow_repeats)
        self._make_room()
        return is_merged

    def _prepare_absorb(self, other: Self) -> Commit:
        if self._key_columns != other._key_columns:
            cure = Phrase("give them the same columns with rollup()", "roll up")
            if set(self._key_columns).isdisjoint(other._key_columns):
                cure = Phrase("sketch the data again, grouped by the same columns")
            raise mismatch("columns", list(self._key_columns), list(other._key_columns), cure)
        try:
            return merges.prepare(self._state, other._state)
        except MergeError as error:
            if [remedy.topic for remedy in error.remedies] != ["resize"]:
                raise
            by_cell = "in Python, call resized() on the sketch in each cell of the larger's table"
            raise error.with_remedies(by_cell) from None

    def _overlaps(self, other: Self) -> bool:
        return merges.overlaps(self._state, other._state)

    def _to_tree(self) -> Tree:
        return saving.to_tree(self._state)

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        return cls._around(saving.from_tree(tree, restore))


def from_table(table: Any, on_repeat: Callable[[], object]) -> Grouped[Any]:
    """As `Grouped.from_arrow`. ``on_repeat`` is called before a row that would count rows twice."""
    grouped = None
    for place, one in tables.rows_of(table):
        if grouped is None:
            grouped = Grouped(one.front._child(0), one.types.schema.names)
        try:
            commit = merges.prepare(grouped._state, one)
            if merges.overlaps(grouped._state, one):
                on_repeat()
        except SketchError as error:
            raise error.at(place) from None
        undo.unlogged(commit)
    if grouped is None:
        cause = "the table has no rows, so it does not tell what its sketches are"
        raise InputError(cause, "build an empty one with Grouped(template, columns)")
    for driver in grouped._drivers:  # a later group draws as if it had come with these
        driver.context.stream = Stream.start(driver.context.stream.seed)
    return grouped
