"""What the estimators that learn have in common: forgetting, merging and pickling."""

from __future__ import annotations

import math
import numbers
from typing import Any, ClassVar, Generic, Self, TypeVar

from river import base

from streamsketch.checks import settings
from streamsketch.errors import MergeError, SketchError, warn
from streamsketch.integrations import _pickles
from streamsketch.integrations.river._boundary import read_frame, read_row
from streamsketch.integrations.river._tracker import Tracker
from streamsketch.numerics.arrays import Array, Matrix

Tracking = TypeVar("Tracking", bound=Tracker[Any])


class Learner(base.Estimator, Generic[Tracking]):
    """An estimator whose `Tracker` holds all that it has learned.

    A subclass sets its own arguments before it calls this constructor, which builds the tracker.
    """

    _must_match: ClassVar[tuple[str, ...]]  # the arguments that shards must have in common

    def __init__(self, half_life: float | None, window_size: int | None) -> None:
        if half_life is not None and window_size is not None:
            raise SketchError("half_life and window_size are two ways to forget", "give only one")
        self.half_life = _checked_half_life(half_life)
        self.window_size = (
            None if window_size is None else settings.whole("window_size", window_size)
        )
        self._tracker = self._blank_tracker()

    def _blank_tracker(self) -> Tracking:
        raise NotImplementedError

    def clone(self, new_params: Any = None, include_attributes: bool = False) -> Self:
        """A new estimator with the same arguments, except for ``new_params``, as in river.

        With ``include_attributes`` it has learned what this one has, so keep the arguments.
        """
        twin = super().clone(new_params, include_attributes)
        if include_attributes and twin._get_params() != self._get_params():
            if self._tracker.count:
                warn(
                    f"this {type(self).__name__} has learned already, so its clone goes on by the "
                    "old arguments",
                    "clone it without include_attributes, and learn the rows again",
                )
            else:
                twin._tracker = twin._blank_tracker()
        return twin

    def merge(self, other: Self) -> None:
        """Absorb what ``other`` has learned, and refresh. ``other`` is left untouched."""
        if other is self:
            raise MergeError("an estimator cannot be merged into itself; that counts rows twice")
        if type(other) is not type(self):
            raise MergeError(
                f"cannot merge a {type(other).__name__} into this {type(self).__name__}",
                "give an estimator of the same class",
            )
        for name in self._must_match:
            if (ours := getattr(self, name)) != (theirs := getattr(other, name)):
                raise MergeError(
                    f"cannot merge: {name} is {ours!r} here and {theirs!r} in the other",
                    "build the shards with clone()",
                )
        if self.window_size or other.window_size:
            raise MergeError(
                "an estimator with a window_size cannot be merged, since two streams have no "
                "common latest rows",
                "for a sketch of both, use ss.merge([a.sketch, b.sketch])",
            )
        self._tracker.merge(other._tracker)

    def _located_row(self, x: dict[Any, Any]) -> tuple[Matrix, Array]:
        """The row's values, and the positions of their features in the model."""
        values = read_row(x)
        order, positions = self._tracker.locate(tuple(x))
        return values[order], positions

    def _located_frame(self, X: Any) -> tuple[Matrix, Array]:
        names, rows = read_frame(X)
        order, positions = self._tracker.locate(names)
        return rows, positions[order.argsort()]

    def __getstate__(self) -> dict[str, Any]:
        return _pickles.stamped(vars(self) | {"_tracker": self._tracker.to_state()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"window_size": None} | _pickles.unstamped(state))
        self._tracker = self._blank_tracker()
        self._tracker.restore(state["_tracker"])


def _checked_half_life(value: Any) -> float | None:
    if value is None:
        return None
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 1 <= value < math.inf:
        raise SketchError(
            f"half_life must be a finite number of rows, at least 1, or None, not {value!r}"
        )
    return int(value) if isinstance(value, numbers.Integral) else float(value)
