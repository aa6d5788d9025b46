"""A sliding window over a stream, as a short queue of sketches.

The stream is cut into panes of a quarter of the window, and each pane has a sketch of its own. When
a pane is full the oldest is dropped, and the rest are merged anew. Nothing is ever subtracted, so
rows that have left the window leave no rounding error behind, however large they were.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

from streamsketch.core import internal
from streamsketch.core.sketch import merge
from streamsketch.inputs.named import NamedMatrix
from streamsketch.loading import from_bytes
from streamsketch.lowrank.qb import QB
from streamsketch.numerics.arrays import Array
from streamsketch.regression.ridge import Ridge

Kept = TypeVar("Kept", QB, Ridge)
_PANES = 4


def lean(sketch: Kept) -> Kept:
    """Tune a QB for frequent refreshes: choose the route by width alone, and measure no floor."""
    if isinstance(sketch, QB):
        internal.tuned(sketch, exact_width=0, measures_floor=False)
    return sketch


@dataclass
class Window(Generic[Kept]):
    """``panes`` are oldest first, and the last is being filled. ``seen`` counts all rows ever."""

    size: int
    template: Kept
    panes: list[Kept]
    seen: int = 0

    def __post_init__(self) -> None:
        self.template, self.panes = lean(self.template), list(map(lean, self.panes))

    @classmethod
    def blank(cls, size: int, template: Kept) -> Window[Kept]:
        return cls(size, copy.deepcopy(template), [internal.shard(template, 0)])

    def to_state(self) -> dict[str, Any]:
        """The last pane goes as bytes, or unpickling would use a kernel on its waiting rows."""
        return vars(self) | {"panes": [*self.panes[:-1], self.panes[-1].to_bytes()]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Window[Kept]:
        state = copy.deepcopy(state)
        *full, last = state.pop("panes")
        last = cast(Kept, from_bytes(last)) if isinstance(last, bytes) else last
        return cls(panes=[*full, last], **state)

    @property
    def rows_to_fill(self) -> int:
        """The rows that the last pane still takes. Any four panes in a row hold ``size``."""
        place = self.seen % self.size
        ends = (pane * self.size // _PANES for pane in range(1, _PANES + 1))
        return next(end for end in ends if end > place) - place

    def take(
        self, rows: NamedMatrix, targets: tuple[Array, ...], weights: Array | None
    ) -> Kept | None:
        """Add at most `rows_to_fill` rows. If the pane is then full, return the window's sketch."""
        length = rows.data.shape[0]
        is_full = length == self.rows_to_fill
        self.panes[-1].update(rows, *targets, weights=weights)
        self.seen += length
        if not is_full:
            return None
        internal.fold_waiting(self.panes[-1])
        if sum(pane.count for pane in self.panes) > self.size:
            del self.panes[0]
        total = merge(self.panes)
        self.panes.append(internal.shard(self.template, self.seen))
        return total
