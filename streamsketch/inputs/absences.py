"""Messages about columns that had no value in any row, and names that no batch had."""

from __future__ import annotations

from collections.abc import Sequence

from streamsketch.errors import InputError, Phrase, Setting, Words, listed, warn
from streamsketch.inputs import features
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.selection import Patterns, Selection, column_of, unmatched

_MOST_NAMES, _LONGEST = 1024, 80


def empty_columns(given: Sequence[NamedMatrix]) -> list[str]:
    """The quoted names of the first columns that are missing in every row of a batch."""
    found = []
    for side, owner in zip(given, ("", " of B"), strict=False):
        columns = features.empty_columns(side.data)
        found += [repr(side.name(j))[:_LONGEST] + owner for j in columns[:_MOST_NAMES].tolist()]
    return found


def still_empty(before: list[str] | None, now: list[str] | None) -> list[str] | None:
    """The columns that are empty in both of two runs of rows. None stands for no rows."""
    if before is None or now is None:
        return now if before is None else before
    kept = set(now)
    return [name for name in before if name in kept]


def why_skipped(empty: list[str] | None) -> Words:
    """Why ``missing="skip"`` left no rows, and what to do. ``empty`` is from `empty_columns`."""
    if not empty:
        return Phrase("{missing:skip} dropped every row, as each had a gap; use {missing:zero}")
    more = ", among others," if len(empty) > 6 else ""
    return f"column {', '.join(empty[:6])}{more} is missing in every row, so " + Phrase(
        "{missing:skip} dropped them all; leave it out with {exclude}, or use {missing:zero}"
    )


def warn_of_unmatched(patterns: Patterns) -> None:
    """At the end of a stream, warn of the ``patterns`` of ``exclude`` that no batch matched."""
    if patterns:
        asks = Phrase("{exclude!s} asks for {names}", names=listed(patterns))
        warn(asks + ", but no batch had such a column", "check the spelling")


def require_features(given: Sequence[NamedMatrix]) -> None:
    """Refuse rows without a feature. Those of a later batch would count as zero in them."""
    for side, name in zip(given, "AB", strict=False):
        if not (side.data.shape[1] or side.open):
            raise InputError(
                f"the rows of {name} have no features, as when a column holds only empty lists",
                "leave these rows out",
                Phrase("write null for each empty list, and choose what {missing} does with it"),
            )


def warn_of_unseen(selection: Selection, sides: Sequence[Features]) -> None:
    """At the end of a stream of dicts, warn of selected names that no row had."""
    asked = [("features", selection.features), ("targets", selection.targets)]
    for (setting, patterns), side in zip(asked, sides, strict=False):
        if patterns and side.open:
            names = side.names or ()
            rest = tuple(unmatched(patterns, names))
            known = [*map(column_of, names), *side.maps, *(selection.exclude or ())] if rest else []
            if unseen := unmatched(rest, known):
                asks = Phrase("{name} asks for ", name=Setting(setting, bare=True))
                warn(asks + f"{listed(unseen)}, but no row had such a key", "check the spelling")
