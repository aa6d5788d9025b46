"""How `consume` feeds a stream to a sketch, and how others get at the sketch meanwhile.

A batch of one row costs about as much as one of a hundred, so single rows are held back and taken
together. But the stream is the user's code, and may look at the sketch between two rows, as may
another thread. So every use of a sketch passes its `Gate`, which first has those rows taken.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.containers import singles
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import Source
from streamsketch.inputs.steps.base import Learning, Step
from streamsketch.inputs.steps.fixed import Log1p, Select, Weight
from streamsketch.inputs.steps.learned import FillMean, Scale
from streamsketch.kernels.locks import FairLock, holding, this_thread

Value = TypeVar("Value")
_MOST_ROWS = 4096  # that are held at once


class Gate(FairLock):
    """One driver's lock, and the rows that each running `consume` holds back for it."""

    def __init__(self) -> None:
        super().__init__()
        self.held: list[HeldRows] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Gate, ()  # a copy has a lock of its own

    def __deepcopy__(self, memo: object) -> Gate:
        return Gate()


def exclusively(gates: Sequence[Gate], action: Callable[[], Value]) -> Value:
    """Call ``action`` while no other thread uses these drivers, after the rows held for them."""
    for gate in gates:
        if gate.held and not gate.is_mine:  # a call within another must see no change
            for rows in gate.held[:]:
                rows.settle()
    return holding(gates, action)


class Feed:
    """Gives batches to ``update``, which returns their length, and reports that to ``advance``."""

    def __init__(self, update: Callable[[Batch], int], advance: Callable[[int], None]) -> None:
        self._update, self._advance = update, advance
        self._origin: str | None = None
        self._position = 0  # the observations taken from the present file, or from the stream

    def take(self, batches: Iterable[Batch]) -> None:
        """An error says where the refused batch began."""
        for batch in batches:
            if batch.origin != self._origin:
                self._origin, self._position = batch.origin, 0
            try:
                length = self._update(batch)
            except InputError as error:
                raise error.in_batch(self._origin, self._position) from error.__cause__
            self._position += length
            self._advance(length)


def rules(readers: Sequence[Reader], source: Source) -> singles.Rules | None:
    """What all of these readers accept, or None if a row's own values do not tell."""
    steps = [list(itertools.takewhile(lambda s: s.learned, each.steps.steps)) for each in readers]
    before_logs = [own[:j] for own in steps for j, s in enumerate(own) if isinstance(s, Log1p)]
    if any(map(_makes_negatives, itertools.chain(*before_logs))):
        return None
    return singles.Rules(
        readers[0].by,
        gaps=all(
            reader.missing != "error" or (reader.steps.fills and not reader.selection.targets)
            for reader in readers
        ),
        negatives=not any(isinstance(s, Log1p) for reader in readers for s in reader.steps.steps),
        by_position=any(map(_goes_by_position, itertools.chain(*steps))),
        selections=[reader.selection for reader in readers],
        groups=source.groups,
        **source.roles._asdict(),
    )


def _goes_by_position(step: Step) -> bool:
    """Whether the step has a number for each position, and so refuses keys that are none."""
    if isinstance(step, Learning):
        return step.features is None
    return isinstance(step, Weight | Select) and not step.names


def _makes_negatives(step: Step) -> bool:
    """Whether the step can give a negative value for a row that has none."""
    if isinstance(step, Weight):
        given = step.weights
        return bool(np.min(list(given.values()) if isinstance(given, Mapping) else given) < 0)
    if isinstance(step, FillMean) or (isinstance(step, Scale) and step.max_value):
        return bool((step.mean < 0).any())
    return False


class HeldRows:
    """The single rows of one `consume`. ``offered`` counts what the sketch has been given."""

    def __init__(
        self,
        gates: Sequence[Gate],
        feed: Feed,
        source: Source,
        rules: singles.Rules,
        offered: Callable[[], int],
    ) -> None:
        self._gates, self._feed, self._source = gates, feed, source
        self._rules, self._offered, self._thread = rules, offered, this_thread()
        self._rows: list[Any] = []
        self._singles: Any = None

    def consume(self, stream: Any) -> None:
        """However this ends, the rows that were read are then in the sketch."""
        try:
            for gate in self._gates:
                gate.held.append(self)
            self._feed.take(dataclasses.replace(self._source, sift=self._sift).batches(stream))
        finally:
            try:
                self.settle()
            finally:
                for gate in self._gates:
                    if self in gate.held:
                        gate.held.remove(self)

    def _sift(self, elements: Iterable[Any]) -> Iterator[Any]:
        """Hold what can be held. Any other element is yielded, and must be taken at once.

        ``room`` is the number of values that may still be held. Each row uses its length and a
        fixed ``share``, so that short rows too fill a batch after `_MOST_ROWS`.
        """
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
        if self._rows:
            holding(self._gates, self._take_held)

    def _take_held(self) -> None:
        """Rows that an interrupt stops stay held, since the stream has moved past them."""
        rows, before, done = self._rows[:], self._offered(), 0
        try:
            self._take_all(rows)
            done = len(rows)
        except InputError:
            if this_thread() == self._thread:  # any other leaves the refusal for `consume` to meet
                done = len(rows)
                raise
        finally:
            del self._rows[: done or self._offered() - before]

    def _take_all(self, rows: list[Any]) -> None:
        try:
            if rows:  # another thread may just have taken them
                self._take(rows)
        except InputError:
            self._take_each(rows)

    def _take_each(self, rows: list[Any]) -> None:
        """Some refusals cannot be foreseen, such as for memory. Then the rows before it stay."""
        for number, row in enumerate(rows, 1):
            try:
                self._take([row])
            except InputError as error:
                if later := len(rows) - number:
                    note = f" (the stream had given {later:,} more, which were not taken either)"
                    longer = InputError(error.cause + note, *error.remedies)
                    raise longer.at(*error.places) from None
                raise error from None

    def _take(self, rows: list[Any]) -> None:
        self._feed.take([self._source.separated(Batch(self._singles.join(rows)))])
