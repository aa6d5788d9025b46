"""Which named columns form A and which form B."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TypeVar

from streamsketch.errors import InputError, listed

Name = TypeVar("Name", bound=Hashable)
Patterns = tuple[str | int, ...]


@dataclass(frozen=True)
class Selection:
    """The ``features`` and ``targets`` settings. An exact name wins over its reading as a glob.

    >>> Selection(targets=("y*",)).split(["a", "y1", "b", "y2"])
    (['a', 'b'], ['y1', 'y2'])
    """

    features: Patterns | None = None
    targets: Patterns | None = None
    ignored: Patterns | None = None

    def split(self, names: Sequence[Name], strict: bool = True) -> tuple[list[Name], list[Name]]:
        """The columns of A and of B. With ``strict``, every pattern must match something."""
        targets = _match(self.targets or (), names, "targets", strict)
        if self.features is not None:
            return _match(self.features, names, "features", strict), targets
        taken = {*targets, *_match(self.ignored or (), names, "", strict=False)}
        return [name for name in names if name not in taken], targets

    def needed(self, names: Sequence[Name]) -> list[Name]:
        """The columns that a reader must decode, in their own order."""
        features, targets = self.split(names)
        wanted = {*features, *targets}
        return [name for name in names if name in wanted]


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
                f"{setting} asks for {pattern!r}, but no column matches; "
                f"the columns are {listed(names)}"
            )
        chosen += found
    return list(dict.fromkeys(chosen))
