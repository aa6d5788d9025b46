"""Which named columns form A and which form B."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TypeVar

from streamsketch.errors import InputError, listed, option

Name = TypeVar("Name", bound=Hashable)
Patterns = tuple[str | int, ...]
_ELEMENT = re.compile(r"(.*)\[(?:0|[1-9][0-9]*)\]", re.DOTALL)


@dataclass(frozen=True)
class Selection:
    """The settings that choose columns. An exact name wins over its reading as a glob.

    ``exclude`` takes away from the features, and from the targets that a glob has found. It may
    name an element of a list column. If ``lenient``, it need not match anything, as ``ignored``.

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
        """The columns of A and of B. With ``strict``, every pattern must match something."""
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
        gone = set(_match(patterns, names, "exclude", strict and not self.lenient))
        if strict and features and gone.issuperset(features):
            raise InputError(
                f"{option('exclude')} leaves no feature among {listed(features)}; exclude fewer"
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
            raise InputError(
                f"{option(setting)} asks for {pattern!r}, but no column matches; "
                f"the columns are {listed(names)}"
            )
        chosen += found
    return list(dict.fromkeys(chosen))
