"""Read scores that are given back to a model, whose columns may have been put in another order."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable
from typing import Any

from streamsketch.errors import InputError
from streamsketch.inputs.convert import by_name, open_batch
from streamsketch.inputs.named import Columns, NamedMatrix


def by_number(scores: Any, rank: int, may_guess: bool = True) -> NamedMatrix | None:
    """A table's ``rank`` columns ``component_0`` and so on, in the order of their numbers.

    If it ``may_guess``, a table of nothing but ``PC1``, ``PC2`` or the like is read so too.
    Anything else gives None.
    """
    table = None
    with contextlib.suppress(InputError):  # the caller reads it as an array, or refuses it
        table = by_name(open_batch(scores))
    if not isinstance(table, Columns):
        return None
    series: dict[str, dict[int, Hashable]] = {}
    for name in table.names:
        if found := re.fullmatch(r"(.*?)([0-9]{1,9})", str(name)):
            series.setdefault(found[1], {})[int(found[2])] = name
    for stem, names in series.items():
        is_counted = sorted(names) in (list(range(rank)), list(range(1, rank + 1)))
        if is_counted and (stem.endswith("component_") or (may_guess and len(table.names) == rank)):
            return table.take([names[number] for number in sorted(names)])
    return None
