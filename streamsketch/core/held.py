"""Single rows that `consume` has read from a stream, and holds back to take them as one batch.

The stream is the user's code, and may look at the sketch between two rows. So whatever reads or
changes a sketch first calls `settle`, which has it take the rows that are held for it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from streamsketch.errors import InputError
from streamsketch.inputs.containers import singles
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import RowColumns
from streamsketch.inputs.steps.fixed import Log1p
from streamsketch.kernels.threads import new_reentrant_lock

_MOST_ROWS = 4096  # in a batch. Each row counts for that share of one, beside its own length.

_open: list[HeldRows] = []


def settle(sketches: Callable[[], Sequence[Any]]) -> None:
    """Have all rows taken that are held for any of these sketches."""
    for held in _open[:]:
        if not held.ids.isdisjoint(map(id, sketches())):
            held.settle()


def rules(readers: Sequence[Reader], roles: RowColumns) -> singles.Rules:
    """What all of these readers accept."""
    return singles.Rules(
        readers[0].by,
        gaps=all(
            reader.missing != "error" or (reader.steps.fills and not reader.selection.targets)
            for reader in readers
        ),
        negatives=not any(isinstance(s, Log1p) for reader in readers for s in reader.steps.steps),
        selections=[reader.selection for reader in readers],
        **roles._asdict(),
    )


class HeldRows:
    """The rows held for ``sketches``, to which ``take`` gives a batch, and ``offered`` counts."""

    def __init__(
        self,
        sketches: Sequence[Any],
        rules: singles.Rules,
        take: Callable[[Any], None],
        offered: Callable[[], int],
    ) -> None:
        self._offered = offered
        self.ids, self._rules, self._take = set(map(id, sketches)), rules, take
        self._rows: list[Any] = []
        self._singles: Any = None
        # A thread that only watches `count` settles too, so it must take turns with the stream's.
        self._lock, self._is_settling = new_reentrant_lock(), False

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """However this is left, the rows that were read are then in the sketch."""
        _open.append(self)
        try:
            yield
        finally:
            try:
                self.settle()
            finally:
                _open.remove(self)

    def sift(self, elements: Iterable[Any]) -> Iterator[Any]:
        """Hold what can be held. Any other element is yielded, and must be taken at once."""
        copy: Any = None
        rows, kind, room, share = self._rows, None, 0, 0
        for element in elements:
            if type(element) is kind and (row := copy(element)) is not None:
                rows.append(row)
                if (room := room - len(row) - share) < 0:
                    self.settle()
                    room = share * _MOST_ROWS
                continue
            self.settle()
            yield element
            if type(element) is not kind:
                self._singles = singles.like(element, self._rules)
                kind, copy = (type(element), self._singles.copy) if self._singles else (None, None)
                share = self._singles.most // _MOST_ROWS if self._singles else 0
            room = share * _MOST_ROWS

    def settle(self) -> None:
        with self._lock:
            if self._is_settling or not (rows := self._rows[:]):
                return
            try:
                self._is_settling = True
                del self._rows[: len(rows)]
                self._take_all(rows)
            finally:
                self._is_settling = False

    def _take_all(self, rows: list[Any]) -> None:
        before = self._offered()
        try:
            self._take(self._singles.join(rows))
        except InputError:
            self._take_each(rows)
        except KeyboardInterrupt:  # the stream has moved past them, so they get another chance
            self._rows[:0] = rows if self._offered() == before else []
            raise

    def _take_each(self, rows: list[Any]) -> None:
        """Some refusals cannot be foreseen, such as for memory. Then the rows before it stay."""
        for number, row in enumerate(rows, 1):
            try:
                self._take(self._singles.join([row]))
            except InputError as error:
                if not (later := len(rows) - number):
                    raise error from None
                raise InputError(
                    f"{error} (the stream had given {later:,} more, which were not taken either)"
                ) from None
