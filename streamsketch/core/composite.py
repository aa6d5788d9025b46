"""Sketches that are made of other sketches, and pass every step of the life cycle on to them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

from streamsketch.core.saving import Restore
from streamsketch.core.sketch import Commit, Outcome, Sketch
from streamsketch.errors import MergeError
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.reader import Reader
from streamsketch.numerics import undo
from streamsketch.storage.trees import Tree


class Composite(Sketch[Outcome]):
    def __init__(self, members: dict[str, Sketch[Any]]) -> None:
        self._members = members
        self._takes_pairs = any(member._takes_pairs for member in members.values())
        self._takes_keys = all(member._takes_keys for member in members.values())

    @property
    def count(self) -> int:
        return max(member.count for member in self._members.values())

    @property
    def nbytes(self) -> int:
        return sum(member.nbytes for member in self._members.values())

    def flush(self) -> None:
        self._settle()
        undo.atomically(_all_of(member.flush for member in self._members.values()))

    @property
    def _offered(self) -> int:
        return max(member._offered for member in self._members.values())

    def _leaves(self) -> list[Sketch[Any]]:
        return [leaf for member in self._members.values() for leaf in member._leaves()]

    def _ids(self) -> set[int]:
        return set().union(*(member._ids() for member in self._members.values()))

    def _why_empty(self) -> str:
        return next(iter(self._members.values()))._why_empty()

    def _readers(self) -> list[Reader]:
        return [reader for member in self._members.values() for reader in member._readers()]

    @property
    def _centers(self) -> bool:
        return any(member._centers for member in self._members.values())

    def _check_steps(self, keyed: bool) -> None:
        for member in self._members.values():
            member._check_steps(keyed)

    def _prepare(self, batch: Batch) -> Commit:
        return _all_of([member._prepare(batch) for member in self._members.values()])

    def _prepare_absorb(self, other: Self) -> Commit:
        commits = []
        for name, member in self._members.items():
            try:
                commits.append(member._prepare_merge(other._members[name]))
            except MergeError as error:
                raise MergeError(f"in member {name!r}: {error}") from None
        return _all_of(commits)

    def _decay(self, factor: float) -> None:
        for member in self._members.values():
            member._decay(factor)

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


def _all_of(commits: Iterable[Commit]) -> Commit:
    def commit() -> None:
        for each in commits:
            each()

    return commit
