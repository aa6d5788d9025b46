"""The power scheme: further passes over a source that can be read again."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.checks import settings
from streamsketch.errors import InputError
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array


def factorize(
    source: Any, rank: int, *, power: int = 2, progress: bool = False, **options: Any
) -> Factorization:
    """A QB factorization sharpened by power iterations, in ``power + 1`` passes.

    Parameters
    ----------
    source
        Anything that ``consume`` takes and that can be read again, or a function that returns
        the stream afresh at each call.
    rank
        The number of components.
    power
        The number of passes after the first. Each helps most on a slowly decaying spectrum.
    **options
        Further arguments of `QB`.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.factorize([[3, 0], [0, 4]], 1, seed=0).singular_values
    array([4.])
    """
    power = settings.whole("power", power, least=0)
    if not callable(source) and _is_one_shot(source):
        raise InputError(
            f"factorize reads its source again, and this {type(source).__name__} can be read only "
            "once; pass a list, paths or a function that returns the stream, or use QB"
        )
    previous: QB | None = None
    for passes_left in range(power, -1, -1):
        chosen = options | {"both_factors": False} if passes_left else options
        sketch = QB(rank, **chosen) if previous is None else _Pass(previous, chosen)
        sketch.consume(source() if callable(source) else source, progress=progress)
        sketch.flush()
        if previous is None:
            sketch._require_data()
        else:
            _check_unchanged(previous, sketch)
        previous = sketch
    return sketch.finalize()


class _Pass(QB):
    """One power iteration: the range of AΩ, for the Ω that the pass before has found."""

    def __init__(self, previous: QB, options: dict[str, Any]) -> None:
        fixed: dict[str, Any] = {"method": "adaptive", "oversample": previous._size - previous.rank}
        super().__init__(previous.rank, **options | fixed)
        count = min(previous._size, previous._widths[0])
        self._found = linalg.completed(linalg.svd(previous._kept)[2], count)

    def _directions(self) -> Array:
        # Dicts reveal their features bit by bit; a changed source may even bring more.
        width, found = self._widths[0], self._found
        extra = width - found.shape[1]
        return np.pad(found, ((0, 0), (0, extra))) if extra > 0 else found[:, :width]


def _is_one_shot(source: Any) -> bool:
    parts = source if isinstance(source, list | tuple) else [source]
    return any(isinstance(part, Iterator | pa.RecordBatchReader) for part in parts)


def _check_unchanged(before: QB, after: QB) -> None:
    same = (
        (before.count, before._widths) == (after.count, after._widths)
        and before._features[0].names == after._features[0].names
        and math.isclose(before._tally.energy[0], after._tally.energy[0], rel_tol=1e-6)
    )
    if not same:
        raise InputError(
            f"the source changed between passes ({before.count:,} observations, then "
            f"{after.count:,}); it must give the same rows and features each time"
        )
