"""Which columns pass through beside the scores."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from streamsketch.errors import InputError, listed
from streamsketch.inputs.selection import Patterns, Selection, unmatched

OBS_NAMES = "obs_names"


def kept_among(keep: Patterns, names: Sequence[Any]) -> list[Any]:
    """The columns that names and globs ask for, in the order of asking."""
    if absent := unmatched(keep, names):
        raise InputError(
            f"keep asks for {listed(absent)}, but there is no such column; "
            f"the columns are {listed(names, 30)}"
        )
    return Selection(features=keep).split(names)[0] if keep else []
