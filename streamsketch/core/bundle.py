"""Sketches that are made of other sketches, and give each batch and each merge to all of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from streamsketch.core.driver import Commit, Driver, all_of, one_warning
from streamsketch.core.merging import mismatch
from streamsketch.core.saving import Restore
from streamsketch.core.sketch import Outcome, Sketch, exclusive
from streamsketch.display.text import printable
from streamsketch.errors import MergeError, SketchError, listed
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.reader import Reader
from streamsketch.storage.trees import Tree


class Composite(Sketch[Outcome]):
    def __init__(self, members: dict[str, Sketch[Any]]) -> None:
        self._members = members

    @property
    def _drivers(self) -> list[Driver]:
        return [driver for member in self._members.values() for driver in member._drivers]

    @property
    def _key_columns(self) -> tuple[str, ...]:
        return next(iter(self._members.values()))._key_columns

    def _member_results(self) -> dict[str, Any]:
        if not self.count:
            name, why = type(self).__name__, self._drivers[0].why_empty()
            raise SketchError(f"this {name} has no data", why)
        with one_warning(self._drivers):
            return {name: member.finalize() for name, member in self._members.items()}

    def _check_memory(self, reader: Reader, widths: Sequence[int]) -> None:
        for member in self._members.values():
            member._check_memory(reader, widths)

    def _prepare(self, batch: Batch) -> Commit:
        return all_of([member._prepare(batch) for member in self._members.values()])

    def _prepare_absorb(self, other: Self) -> Commit:
        commits, theirs = [], other._settings()
        for name, value in self._settings().items():
            if value != theirs[name]:
                raise mismatch(name, value, theirs[name])
        for name, member in self._members.items():
            try:
                commits.append(member._prepare_merge(other._members[name]))
            except MergeError as error:
                raise error.at(f"in member {name!r}") from None
        return all_of(commits)

    def _paired(self, other: Self) -> list[tuple[Driver, Driver]]:
        members = self._members.items()
        return [pair for name, own in members for pair in own._paired(other._members[name])]

    def _child(self, index: int) -> Self:
        return self._of({name: member._child(index) for name, member in self._members.items()})

    def _to_tree(self) -> Tree:
        members = [[name, member._saved()] for name, member in self._members.items()]
        return {"members": members}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        return cls._of({str(name): restore(member) for name, member in tree["members"]})

    @classmethod
    def _of(cls, members: dict[str, Sketch[Any]]) -> Self:
        if not members:
            raise ValueError("it has no members")
        composite = object.__new__(cls)
        Composite.__init__(composite, members)
        return composite


class Bundle(Composite[dict[str, Any]]):
    """Several sketches that are fed, merged and saved as one.

    Each batch is converted and validated once for all members that read it alike, and a batch
    that any member refuses reaches none. ``B`` goes to the products only. An empty counter with
    no input settings of its own takes those of the first other member. ``count`` and ``skipped``
    are those of the member that took the most.

    Parameters
    ----------
    **sketches
        The members, by name. The bundle updates these very objects; ``bundle[name]`` gives one.

    Examples
    --------
    >>> import streamsketch as ss
    >>> bundle = ss.Bundle(gram=ss.ExactProduct(), pca=ss.QB(1, center=True, seed=0))
    >>> bundle.update([[1, 2], [3, 4], [5, 6]])
    >>> bundle.finalize()["pca"].mean
    array([3., 4.])
    """

    def __init__(self, /, **sketches: Sketch[Any]) -> None:
        if not sketches:
            raise SketchError("a Bundle needs a sketch, as in Bundle(pca=QB(10))")
        for name, sketch in sketches.items():
            if not isinstance(sketch, Sketch):
                raise SketchError(f"member {name!r} is a {type(sketch).__name__}, not a sketch")
            if sketch._key_columns:
                cure = "group the whole, as in Grouped(Bundle(...), columns)"
                raise SketchError(f"member {name!r} is a Grouped", cure)
        every = [driver for sketch in sketches.values() for driver in sketch._drivers]
        if len(set(every)) < len(every):
            raise SketchError("one sketch is in the Bundle twice", "give each name its own")
        followers = [
            sketch._drivers[0]
            for sketch in sketches.values()
            if sketch._reads_like_others and sketch._drivers[0].reader == Reader()
            if not sketch.count
        ]
        readers = [driver.reader for driver in every if driver not in followers] or [Reader()]
        if len({reader.by for reader in readers}) > 1:
            raise SketchError("members differ in by", 'give all by="rows" or all by="columns"')
        if len({reader.feature_dims for reader in readers}) > 1:
            raise SketchError("members differ in feature_dims", "give all the same value")
        for follower in followers:
            follower.context.reader = readers[0]
        super().__init__(sketches)

    def __getitem__(self, name: str) -> Any:
        """The member of that ``name``: the sketch itself, and not a copy."""
        if name not in self._members:
            raise KeyError(f"no member is named {name!r}; there are {listed(self._members)}")
        return self._members[name]

    @exclusive
    def finalize(self) -> dict[str, Any]:
        """Each member's result, by name."""
        return self._member_results()

    def _settings(self) -> dict[str, Any]:
        return {"the members": sorted(self._members)}

    def _call(self) -> str:
        members = (f"{printable(name)}={each._call()}" for name, each in self._members.items())
        return f"Bundle({', '.join(members)})"
