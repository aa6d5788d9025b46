"""A sketch that takes single rows cheaply: they wait here until its model's next refresh."""

from __future__ import annotations

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Generic

import numpy as np
from scipy import sparse

from streamsketch import tuning
from streamsketch.core import internal
from streamsketch.inputs.identity import plain_name
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.integrations.river._boundary import Labelled
from streamsketch.integrations.river._window import Kept, Window, lean
from streamsketch.kernels.jit import uncompiled
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics.arrays import Array, is_dense


class Tracker(ABC, Generic[Kept]):
    """Rows wait, then go to the sketch as one block, and a subclass refits its model to that.

    Refreshes fall at fixed row counts, so the blocks are the same however the rows were batched.
    Features have the same positions here, in the sketch and in the model. No kernel is used, since
    blocks are short, and compiling one would stall the loop for seconds.
    """

    _window: Window[Kept] | None
    _last: tuple[Names, Array, Array]  # the latest names and what `locate` gave for them

    def __init__(self, sketch: Kept, half_life: float | None, window_size: int | None) -> None:
        self._half_life = half_life
        self._window = None if window_size is None else Window.blank(window_size, sketch)
        self._restart(sketch, ())

    @abstractmethod
    def _refit(self) -> None:
        """Fit the model to the sketch, in which no rows wait."""

    @abstractmethod
    def _empty_model(self, positions: Array) -> None:
        """Unlearn the model, and leave it only the features at ``positions``."""

    def _check_width(self, width: int) -> None:
        """Refuse so many features, if they are too many."""
        self._sketch._driver.check_memory([width])

    @property
    def count(self) -> int:
        return self._sketch._driver.count + len(self._lengths)

    @property
    def has_learned(self) -> bool:
        """Whether a refresh has seen any row of positive weight."""
        return self._sketch._driver.context.tally.weight > 0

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

    def add_row(self, names: Names, values: Array, weight: float, *target: float) -> None:
        order, positions = self._admit(names)
        self._wait(values[order], positions, (len(names),), (weight,), target)

    def add_rows(self, frame: Labelled) -> None:
        names, rows, start = frame.names, frame.rows, 0
        while start < rows.shape[0]:
            order, positions = self._admit(names)  # each time, since a window moves features
            positions = positions[order.argsort()]
            own = slice(start, start + self._due - len(self._lengths))
            part, start = rows[own], own.stop
            if is_dense(part):
                cells = part.flatten(), np.tile(positions, len(part)), [len(names)] * len(part)
            else:
                cells = part.data.copy(), positions[part.indices], np.diff(part.indptr).tolist()
            self._wait(*cells, frame.weights[own].tolist(), frame.targets[own].tolist())

    @uncompiled()
    def sketch(self) -> Kept:
        """A copy of the sketch, with the waiting rows in it."""
        sketch = copy.deepcopy(self._sketch)
        self._hand_over(sketch)
        return sketch

    @uncompiled()
    def merge(self, other: Tracker[Kept]) -> None:
        if not other.count:
            return
        self._check_width(len(names := self._positions | other._positions))
        sketch = self.sketch()
        sketch.merge(other.sketch())
        self._restart(sketch, names)
        self._refresh()

    def to_state(self) -> dict[str, Any]:
        waiting = dict(zip(("values", "positions", "starts"), self._waiting(), strict=True))
        waiting |= {"weights": np.array(self._weights), "targets": np.array(self._targets)}
        return {
            "sketch": self._sketch,
            "names": list(self._positions),
            "waiting": waiting,
            "window": self._window and self._window.to_state(),
        }

    @uncompiled()
    def restore(self, state: dict[str, Any]) -> None:
        """Undo `to_state`. Older pickles have no window, or no weights and targets."""
        window, waiting = state.get("window"), state["waiting"]
        self._window = Window.from_state(window) if window else None
        self._restart(copy.deepcopy(state["sketch"]), state["names"])
        lengths = np.diff(waiting["starts"]).tolist()
        weights = waiting.get("weights", np.ones(len(lengths))).tolist()
        targets = waiting.get("targets", np.zeros(0)).tolist()
        self._wait(waiting["values"], waiting["positions"], lengths, weights, targets)

    def _restart(self, sketch: Kept, names: Iterable[Hashable]) -> None:
        self._sketch: Kept = lean(sketch)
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
        self._weights: list[float] = []
        self._targets: list[float] = []  # which stays empty if there is no supervision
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
        self._check_width(width + len(new))
        self._positions.update(zip(new, itertools.count(width)))
        self._forget_layout()
        return self.locate(names)

    def _wait(
        self,
        values: Array,
        positions: Array,
        lengths: Sequence[int],
        weights: Sequence[float],
        targets: Sequence[float],
    ) -> None:
        self._values.append(values)
        self._columns.append(positions)
        self._lengths.extend(lengths)
        self._weights.extend(weights)
        self._targets.extend(targets)
        if len(self._lengths) >= self._due:
            self._end_block()

    @uncompiled()
    def _end_block(self) -> None:
        if self._window and (
            total := self._window.take(self._by_name(), *self._targets_and_weights())
        ):
            self._slide_to(total)
        else:
            self._hand_over(self._sketch)
            self._clear()
        self._refresh()

    def _slide_to(self, total: Kept) -> None:
        """Replace the sketch by the window's, and forget the features that it no longer has."""
        names = internal.features(total).names or ()
        self._empty_model(np.fromiter(map(self._positions.__getitem__, names), np.intp, len(names)))
        self._restart(total, names)

    def _waiting(self) -> tuple[Array, Array, Array]:
        """The waiting rows, as the three arrays of a CSR matrix."""
        starts = np.cumsum([0, *self._lengths])
        return np.concatenate(self._values), np.concatenate(self._columns), starts

    def _by_name(self) -> NamedMatrix:
        """The waiting rows, over only the features that occur in them."""
        values, positions, starts = self._waiting()
        present, columns = np.unique(positions, return_inverse=True)
        names = tuple(map(self.names.__getitem__, present.tolist()))
        return _named((values, columns, starts), names)

    def _targets_and_weights(self) -> tuple[tuple[Array, ...], Array | None]:
        """The waiting rows' column of targets, if any, and their weights, or None if all are 1."""
        weights = np.array(self._weights)
        if self._half_life is not None:  # at most one half-life has passed, so nothing underflows
            weights *= 0.5 ** (np.arange(len(weights))[::-1] / self._half_life)
        targets = (np.array(self._targets)[:, None],) if self._targets else ()
        return targets, None if (weights == 1).all() else weights

    def _hand_over(self, sketch: Kept) -> None:
        if not (length := len(self._lengths)):
            return
        if self._half_life is not None:
            sketch.decay(0.5 ** (length / self._half_life))
        targets, weights = self._targets_and_weights()
        sketch.update(_named(self._waiting(), self.names), *targets, weights=weights)

    def _refresh(self) -> None:
        with serial_blas(self._sketch._driver.algorithm.wants_serial_blas()):
            internal.fold_waiting(self._sketch)
            self._refit()


def _named(csr: tuple[Array, Array, Array], names: Names) -> NamedMatrix:
    """A batch from the arrays of a CSR matrix, made dense if a quarter of its cells are stored."""
    rows = sparse.csr_array(csr, shape=(len(csr[2]) - 1, len(names)))
    is_full = 4 * rows.nnz >= math.prod(rows.shape)
    return NamedMatrix(rows.toarray() if is_full else rows, names, open=True)
