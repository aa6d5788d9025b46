"""Which named columns form A, which form B, and which are kept beside the scores."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, TypeVar

import pyarrow as pa

from streamsketch.errors import InputError, Phrase, Setting, Words, listed
from streamsketch.inputs.named import Columns, NamedMatrix, check_distinct
from streamsketch.io.records import OBS_NAMES

Name = TypeVar("Name", bound=Hashable)
Patterns = tuple[str | int, ...]
_ELEMENT = re.compile(r"(.*)\[(?:0|[1-9][0-9]*)\]", re.DOTALL)


@dataclass(frozen=True)
class Selection:
    """The settings that choose columns. An exact name wins over its reading as a glob.

    ``exclude`` takes away from the features, and from the targets that a glob has found. It may
    name an element of a list column. It may match nothing in a batch, since a later one may bring
    that column, and so may ``ignored``. If ``lenient``, it also passes over a batch without names.

    >>> Selection(targets=("y*",), exclude=("id",)).split(["id", "a", "y1", "b", "y2"])
    (['a', 'b'], ['y1', 'y2'])
    """

    features: Patterns | None = None
    targets: Patterns | None = None
    ignored: Patterns | None = None
    exclude: Patterns | None = None
    lenient: bool = False

    @property
    def takes_all(self) -> bool:
        return not (self.features or self.targets or self.ignored or self.exclude)

    def split(self, names: Sequence[Name], strict: bool = True) -> tuple[list[Name], list[Name]]:
        """The columns of A and of B. With ``strict``, each pattern for them must match."""
        if self.takes_all:
            return list(names), []
        targets = _match(self.targets or (), names, "targets", strict)
        if self.features is not None:
            features = _match(self.features, names, "features", strict)
        else:
            taken = {*targets, *_match(self.ignored or (), names, "", strict=False)}
            features = [name for name in names if name not in taken]
        if self.exclude is None:
            return features, targets
        elements = self.elements(names)
        patterns = tuple(pattern for pattern in self.exclude if pattern not in elements)
        gone = set(_match(patterns, names, "", strict=False))
        if strict and features and gone.issuperset(features):
            raise InputError(
                Phrase("{exclude!s} leaves no feature among ") + listed(features), "exclude fewer"
            )
        return (
            [name for name in features if name not in gone],
            [name for name in targets if name not in gone or name in (self.targets or ())],
        )

    def needed(self, names: Sequence[Name]) -> list[Name]:
        """The columns that a reader must decode, in their own order."""
        features, targets = self.split(names)
        wanted = {*features, *targets}
        return [name for name in names if name in wanted]

    def elements(self, names: Collection[Hashable]) -> list[str]:
        """What ``exclude`` names inside the list columns among these."""
        return [
            pattern
            for pattern in self.exclude or ()
            if isinstance(pattern, str) and pattern not in names
            if (column := column_of(pattern)) != pattern and column in names
        ]


def column_of(feature: Hashable) -> Hashable:
    """The list column that a feature so named would come from, or else the name itself.

    >>> column_of("v[12]"), column_of("x")
    ('v', 'x')
    """
    found = _ELEMENT.fullmatch(feature) if isinstance(feature, str) else None
    return found[1] if found else feature


def unmatched(patterns: Patterns | None, names: Sequence[Hashable]) -> list[str | int]:
    return [pattern for pattern in patterns or () if not _match((pattern,), names, "", False)]


def excluded_in_vain(exclude: Patterns | None, names: Sequence[Hashable]) -> Patterns:
    """The patterns that match neither one of these columns nor an element of one."""
    absent = unmatched(exclude, names)
    inside = Selection(exclude=tuple(absent)).elements(set(names)) if absent else []
    return tuple(pattern for pattern in absent if pattern not in inside)


def _match(patterns: Patterns, names: Sequence[Name], setting: str, strict: bool) -> list[Name]:
    if not patterns:
        return []
    present: dict[Hashable, Name] = {name: name for name in names}
    chosen: list[Name] = []
    for pattern in patterns:
        if pattern in present:
            found = [present[pattern]]
        elif isinstance(pattern, str) and any(mark in pattern for mark in "*?["):
            found = [name for name in names if fnmatchcase(str(name), pattern)]
        else:
            found = []
        if strict and not found:
            why = f"{pattern!r}, but no column matches; the columns are {listed(names)}"
            raise InputError(Phrase("{it} asks for ", it=Setting(setting, bare=True)) + why)
        chosen += found
    return list(dict.fromkeys(chosen))


class Keys(tuple[str | int, ...]):
    """The key columns of `Entries`. They are read like kept columns, and need no feature."""


def not_there(keep: Patterns, absent: Sequence[Any], why: str, *remedies: Words) -> InputError:
    """The error for columns that ``keep``, or `Entries`, asks for in vain."""
    asker = Phrase("Entries", "Entries") if isinstance(keep, Keys) else Phrase("{keep!s}")
    return InputError(asker + f" asks for {listed(absent)}, but {why}", *remedies)


def kept_among(keep: Patterns, names: Sequence[Any]) -> list[Any]:
    """The columns that names and globs ask for, in the order of asking."""
    if absent := unmatched(keep, names):
        raise not_there(
            keep, absent, f"there is no such column; the columns are {listed(names, 30)}"
        )
    return _match(keep, names, "", strict=False)


def distinct_among(keep: Patterns, names: Sequence[Any]) -> list[Any]:
    chosen = kept_among(keep, names)
    check_distinct([name for name in names if name in chosen])
    return chosen


def kept_from(batch: NamedMatrix | Columns, keep: Patterns) -> pa.RecordBatch | None:
    """The columns to keep, or None if the batch has no named ones. A dict may lack any key."""
    if not isinstance(batch, Columns) or batch.originals is None:
        return None
    names = [*batch.names, *batch.index]
    absent = [] if batch.strict else unmatched(keep, names)
    return batch.originals(distinct_among(keep, names + absent))


def after_obs_names(keep: Patterns, names: Sequence[Any]) -> list[Any]:
    """The annotations to keep: always the observations' names, and then those asked for."""
    return list(dict.fromkeys([OBS_NAMES, *distinct_among(keep, names)]))
