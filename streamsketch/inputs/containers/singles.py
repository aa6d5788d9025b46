"""Single observations of a stream, copied one at a time and joined into a batch later.

An update costs about as much for one row as for a hundred, so `consume` holds single rows back.
A row may be held only if the sketch is sure to accept it: then a bad row is still refused before
the stream moves past it. Each class here makes that check, in far less time than an update takes,
for rows like one that the sketch has just accepted. Any doubtful row is left to a full update.
"""

from __future__ import annotations

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from streamsketch.inputs.containers import adapt, plain
from streamsketch.inputs.selection import Selection, excluded_in_vain
from streamsketch.inputs.values.numbers import PLAIN_CELLS

# Rows up to this norm and weight are far from the limits that `Reader` checks.
_NORM, _WEIGHT = 1e50, 1e15
_NAMES = frozenset({str, int})
_MOST_UNUSED = 2**16  # how many dict keys that no sketch reads are remembered


@dataclass(frozen=True)
class Rules:
    """What the sketch accepts: whether a cell may be missing or negative, and which keys it reads.

    ``keys`` and ``weights`` name the columns that hold each row's key and its weight, and
    ``groups`` those that tell its group. With a step that goes ``by_position``, a dict's keys may
    have to be integers within some range.
    """

    by: str
    gaps: bool
    negatives: bool
    selections: Sequence[Selection]
    keys: str | None
    weights: str | None
    groups: Sequence[str] = ()
    by_position: bool = False

    def own_numbers(self, cells: Collection[Any]) -> Collection[Any] | None:
        """As `numbers`, but quicker if the cells are Python's floats and integers."""
        try:
            # The sum is a Python float only if every cell is a Python float or integer.
            if type(sum(cells, 0.0)) is float and math.hypot(*cells) < _NORM:
                return cells if self.negatives or min(cells, default=0) >= 0 else None
        except Exception:  # such as for None, or for any object that a sum cannot take
            pass
        return self.numbers(cells)

    def numbers(self, cells: Collection[Any]) -> Collection[Any] | None:
        """The cells with NaN for None, or None if any of them might be refused."""
        if not (kinds := set(map(type, cells))) <= PLAIN_CELLS:
            return None
        try:
            if self.negatives and type(None) not in kinds and math.hypot(*cells) < _NORM:
                return cells
            floats = [math.nan if cell is None else float(cell) for cell in cells]
        except (OverflowError, ValueError):
            return None
        present = [cell for cell in floats if cell == cell] if self.gaps else floats
        is_allowed = self.negatives or min(present, default=0) >= 0
        return floats if is_allowed and math.hypot(*present) < _NORM else None


class Singles(ABC):
    """Copies and joins rows of the same type as ``first``."""

    most: int  # the total length of the copies that make a full batch

    def __init__(self, first: Any, rules: Rules) -> None:
        cells = first.values() if isinstance(first, Mapping) else first
        is_foreign = any(isinstance(cell, np.generic | Decimal) for cell in cells)
        self._rules, self._numbers = rules, rules.numbers if is_foreign else rules.own_numbers

    @abstractmethod
    def copy(self, row: Any, /) -> Any:
        """A copy of the row that the user cannot change, or None if the row might be refused."""

    @abstractmethod
    def join(self, copies: list[Any]) -> Any:
        """One batch of these rows."""


class _Sequences(Singles):
    """Tuples, lists and the rows of database drivers, kept as the bytes of their floats."""

    most = 2**22

    def __init__(self, first: Any, rules: Rules) -> None:
        super().__init__(first, rules)
        self._width, self._dtype = len(first), np.dtype(np.float64)
        self._pack = struct.Struct(f"{self._width}d").pack

    def copy(self, row: Any) -> bytes | None:
        if len(row) != self._width or (cells := self._numbers(row)) is None:
            return None
        return self._pack(*cells)

    def join(self, copies: list[Any]) -> Any:
        rows = np.frombuffer(bytearray().join(copies), self._dtype).reshape(-1, self._width)
        return rows if self._rules.by == "rows" else rows.T


class _NumpyRows(_Sequences):
    def __init__(self, first: Any, rules: Rules) -> None:
        super().__init__(first, rules)
        self._dtype = first.dtype

    def copy(self, row: Any) -> bytes | None:
        if row.shape != (self._width,) or row.dtype != self._dtype:
            return None
        is_plain = self._rules.negatives and float(np.vdot(row, row)) < _NORM**2
        return row.tobytes() if is_plain or self._rules.numbers(row.tolist()) else None


class _Dicts(Singles):
    most = 2**17

    def __init__(self, first: Any, rules: Rules) -> None:
        super().__init__(first, rules)
        self._used: set[Any] = set()  # the keys that are features or targets
        self._seen: set[Any] = set()
        self._span = math.inf, -math.inf  # the least and the greatest integer in `_used`
        self._unmatched = tuple(p for each in rules.selections for p in each.exclude or ())
        self._roles = {rules.keys, rules.weights, *rules.groups} - {None}
        self._key_types = {name: type(first.get(name)) for name in self._roles - {rules.weights}}
        self._uses_all = not self._roles and any(each.takes_all for each in rules.selections)
        # With several patterns, a batch's new keys are ordered by pattern, and not by arrival.
        self._reorders = any(
            len(patterns or ()) > 1
            for each in rules.selections
            for patterns in (each.features, each.targets)
        )

    def copy(self, given: Any) -> dict[Any, Any] | None:
        if not (self._seen.issuperset(given) or self._admits(given)):
            return None
        used = self._used
        row = dict(given) if self._uses_all else {k: v for k, v in given.items() if k in used}
        if self._numbers(row.values()) is None:
            return None
        if self._roles:
            row |= {name: given.get(name) for name in self._roles}
            return row if self._has_roles(row) else None
        return row

    def join(self, copies: list[Any]) -> Any:
        return copies

    def _admits(self, row: Mapping[Any, Any]) -> bool:
        """Record the row's new keys, and tell whether a batch would add them as the row would."""
        new = [key for key in row if key not in self._seen]
        if not _NAMES.issuperset(map(type, new)):
            return False
        if (rest := excluded_in_vain(self._unmatched, new)) != self._unmatched:
            self._unmatched = rest
            return False  # so that the sketch sees the excluded key once
        splits = (each.split(new, strict=False) for each in self._rules.selections)
        used = {key for sides in splits for side in sides for key in side} - self._roles
        if self._rules.gaps and used:  # a row that is skipped brings no features
            cells = self._rules.numbers([v for k, v in row.items() if k in used or k in self._used])
            if cells is None or any(map(math.isnan, cells)):
                return False
        if len(self._seen) > len(self._used) + _MOST_UNUSED:
            self._seen = set(self._used)
        self._used |= used
        self._seen.update(new)
        is_safe = not self._rules.by_position or self._spans(used)
        return is_safe and not (used and self._reorders)

    def _spans(self, keys: set[Any]) -> bool:
        """Whether these new keys are integers that lie between others that have been accepted."""
        before, numbers = self._span, [key for key in keys if type(key) is int]
        self._span = min([before[0], *numbers]), max([before[1], *numbers])
        return self._span == before and len(numbers) == len(keys)

    def _has_roles(self, row: dict[Any, Any]) -> bool:
        for name, kind in self._key_types.items():
            if type(key := row[name]) is not kind or (kind is int and abs(key) >= 2**63):
                return False
            if kind is str and not (key.isascii() or key.encode(errors="ignore").decode() == key):
                return False
        weights = self._rules.weights
        weight: Any = 0 if weights is None else row.get(weights)
        return type(weight) in (float, int) and bool(0 <= weight < _WEIGHT)


def like(row: Any, rules: Rules) -> Singles | None:
    """The `Singles` for rows like this one, or None if it is not one plain observation."""
    if type(row) is np.ndarray:
        is_vector = row.ndim == 1 and row.size and row.dtype.kind in "biuf"
        return _NumpyRows(row, rules) if is_vector and row.itemsize <= 8 else None
    if isinstance(row, Mapping):
        is_row = isinstance(adapt(row), plain.Dict) and PLAIN_CELLS & set(map(type, row.values()))
        return _Dicts(row, rules) if is_row else None
    is_sized = isinstance(adapt(row), plain.RowList) and hasattr(row, "__len__") and len(row)
    return _Sequences(row, rules) if is_sized and PLAIN_CELLS.issuperset(map(type, row)) else None
