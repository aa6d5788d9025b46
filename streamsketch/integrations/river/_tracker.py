"""A centered QB that takes single rows cheaply: they wait here until the next refresh."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch import tuning
from streamsketch.core import internal
from streamsketch.errors import SketchError
from streamsketch.inputs.identity import plain_name
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.integrations.river._subspace import Subspace
from streamsketch.integrations.river._window import Window, lean
from streamsketch.lowrank.qb import QB, finished
from streamsketch.numerics.arrays import Array, Matrix, is_dense


class Tracker:
    """Rows wait, then go to the sketch as one block, and the subspace is refreshed from it.

    Refreshes fall at fixed row counts, so the blocks are the same however the rows were batched.
    Features have the same positions here, in the sketch and in the subspace.
    """

    _last: tuple[Names, Array, Array]  # the latest names and what `locate` gave for them

    def __init__(
        self, sketch: QB, half_life: float | None, window_size: int | None, align: bool
    ) -> None:
        self.subspace = Subspace.blank(sketch.rank)
        self._half_life, self._align = half_life, align
        self._window = None if window_size is None else Window.blank(window_size, sketch)
        self._restart(sketch, ())

    @property
    def count(self) -> int:
        return self._sketch._driver.count + len(self._lengths)

    @property
    def names(self) -> Names:
        return tuple(self._positions)

    def locate(self, names: Names) -> tuple[Array, Array]:
        """The order that sorts features by position, and their positions in that order.

        In that order, sums come out the same however a dict was arranged.
        """
        last, order, positions = self._last
        if names != last:
            found = map(self._positions.get, names, itertools.repeat(len(self._positions)))
            positions = np.fromiter(found, np.intp, len(names))
            order = positions.argsort()
            positions = positions[order]
            self._last = names, order, positions
        return order, positions

    def add_row(self, names: Names, values: Array) -> None:
        order, positions = self._admit(names)
        self._wait(values[order], positions, (len(names),))

    def add_rows(self, names: Names, rows: Matrix) -> None:
        start = 0
        while start < rows.shape[0]:
            order, positions = self._admit(names)  # each time, since a window moves features
            positions = positions[order.argsort()]
            part = rows[start : start + self._due - len(self._lengths)]
            start += part.shape[0]
            if is_dense(part):
                self._wait(part.flatten(), np.tile(positions, len(part)), [len(names)] * len(part))
            else:
                self._wait(part.data.copy(), positions[part.indices], np.diff(part.indptr).tolist())

    def sketch(self) -> QB:
        """A copy of the sketch, with the waiting rows in it."""
        sketch = copy.deepcopy(self._sketch)
        self._hand_over(sketch)
        return sketch

    def merge(self, other: Tracker) -> None:
        if not other.count:
            return
        sketch = self.sketch()
        sketch.merge(other.sketch())
        if not self.count:
            self.subspace = other.subspace
        self._restart(sketch, self._positions | other._positions)
        self._refresh()

    def to_state(self) -> dict[str, Any]:
        values, positions, starts = self._waiting()
        return {
            "sketch": self._sketch,
            "names": list(self._positions),
            "waiting": {"values": values, "positions": positions, "starts": starts},
            "mean": self.subspace.mean,
            "axes": self.subspace.axes,
            "variances": self.subspace.variances,
            "noise": self.subspace.noise,
            "window": self._window and vars(self._window),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], half_life: float | None, align: bool) -> Tracker:
        tracker = cls(copy.deepcopy(state["sketch"]), half_life, None, align)
        if window := state.get("window"):
            tracker._window = Window(**copy.deepcopy(window))
        tracker._restart(tracker._sketch, state["names"])
        tracker.subspace = Subspace(
            state["mean"], state["axes"], state["variances"], state["noise"]
        )
        waiting = state["waiting"]
        tracker._wait(waiting["values"], waiting["positions"], np.diff(waiting["starts"]).tolist())
        return tracker

    def _restart(self, sketch: QB, names: Iterable[Hashable]) -> None:
        self._sketch = lean(sketch)
        self._positions = {name: position for position, name in enumerate(names)}
        self._forget_layout()
        self._clear()

    def _forget_layout(self) -> None:
        self._last = (), np.zeros(0, np.intp), np.zeros(0, np.intp)

    def _clear(self) -> None:
        """Empty the waiting rows, and set ``_due``, the number of them that starts a refresh."""
        self._values: list[Array] = [np.zeros(0)]
        self._columns: list[Array] = [np.zeros(0, np.intp)]
        self._lengths: list[int] = []
        count = self._sketch.count
        longest = min(count / 4, self._half_life or math.inf, tuning.LONGEST_WAIT)
        step = 1 << max(int(longest).bit_length() - 1, 0)
        self._due = step - count % step
        if self._window:
            self._due = min(self._due, self._window.rows_to_fill)

    def _admit(self, names: Names) -> tuple[Array, Array]:
        """Give new features the next positions, and then `locate` all of ``names``."""
        order, positions = self.locate(names)
        width = len(self._positions)
        if not names or positions[-1] < width:
            return order, positions
        new = sorted((plain_name(name) for name in names if name not in self._positions), key=repr)
        self._sketch._driver.check_memory([width + len(new)])
        self._positions.update(zip(new, itertools.count(width)))
        self._forget_layout()
        return self.locate(names)

    def _wait(self, values: Array, positions: Array, lengths: Iterable[int]) -> None:
        self._values.append(values)
        self._columns.append(positions)
        self._lengths.extend(lengths)
        if len(self._lengths) >= self._due:
            if self._window and (total := self._window.take(self._waiting_by_name())):
                self._slide_to(total)
            else:
                self._hand_over(self._sketch)
                self._clear()
            self._refresh()

    def _slide_to(self, total: QB) -> None:
        """Replace the sketch by the window's, and forget the features that it no longer has."""
        names = internal.features(total).names or ()
        positions = np.fromiter(map(self._positions.__getitem__, names), np.intp, len(names))
        self.subspace = self.subspace.emptied(positions)
        self._restart(total, names)

    def _waiting(self) -> tuple[Array, Array, Array]:
        """The waiting rows, as the three arrays of a CSR matrix."""
        starts = np.cumsum([0, *self._lengths])
        return np.concatenate(self._values), np.concatenate(self._columns), starts

    def _waiting_by_name(self) -> NamedMatrix:
        """The waiting rows, over only the features that occur in them."""
        values, positions, starts = self._waiting()
        present, columns = np.unique(positions, return_inverse=True)
        names = tuple(map(self.names.__getitem__, present.tolist()))
        return _named((values, columns, starts), names)

    def _hand_over(self, sketch: QB) -> None:
        if not (length := len(self._lengths)):
            return
        weights = None
        if self._half_life is not None:  # at most one half-life has passed, so nothing underflows
            sketch.decay(0.5 ** (length / self._half_life))
            weights = 0.5 ** (np.arange(length)[::-1] / self._half_life)
        sketch.update(_named(self._waiting(), self.names), weights=weights)

    def _refresh(self) -> None:
        internal.fold_waiting(self._sketch)
        # Exponential weights are worth 2 / ln 2 rows for each row of the half-life.
        rows = min(self.count, 2.9 * (self._half_life or math.inf))
        # There is no result before the first feature, or once a stream has been constant for so
        # many half-lives that its variance underflows. The last subspace then stands.
        with contextlib.suppress(SketchError):
            result = finished(self._sketch).result()
            self.subspace = self.subspace.followed_by(result, rows, self._align)


def _named(csr: tuple[Array, Array, Array], names: Names) -> NamedMatrix:
    """A batch from the arrays of a CSR matrix, made dense if a quarter of its cells are stored."""
    rows = sparse.csr_array(csr, shape=(len(csr[2]) - 1, len(names)))
    is_full = 4 * rows.nnz >= math.prod(rows.shape)
    return NamedMatrix(rows.toarray() if is_full else rows, names, open=True)
