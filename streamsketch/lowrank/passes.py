"""Further passes over a source that can be read again."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.checks import settings
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError, warn
from streamsketch.lowrank import krylov
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.rows import Scaled


def factorize(
    source: Any,
    rank: int,
    *,
    power: int = 2,
    accuracy: float | None = None,
    max_passes: int = 20,
    progress: bool = False,
    **options: Any,
) -> Factorization:
    """A QB factorization sharpened by further passes. Narrow data is exact after the first.

    Parameters
    ----------
    source
        Anything that ``consume`` takes and that can be read again, or a function that returns
        the stream afresh at each call.
    rank
        The number of components.
    power
        The number of passes after the first. Each helps most on a slowly decaying spectrum.
    accuracy
        In place of ``power``: pass until each singular value is within this share of itself.
        Those under 1e-7 of the largest count as converged.
    max_passes
        With ``accuracy``, the most passes to make. It warns if they were not enough.
    **options
        Further arguments of `QB`.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.factorize([[3, 0], [0, 4]], 1, seed=0).singular_values
    array([4.])
    """
    power = settings.whole("power", power, least=0)
    max_passes = settings.whole("max_passes", max_passes)
    if accuracy is not None:
        accuracy = settings.fraction("accuracy", accuracy)
    if not callable(source) and _is_one_shot(source):
        raise InputError(
            f"factorize reads its source again, and this {type(source).__name__} can be read only "
            "once; pass a list, paths or a function that returns the stream, or use QB"
        )

    def feed(sketch: QB) -> None:
        sketch.consume(source() if callable(source) else source, progress=progress)

    first = first_pass(rank, options, accuracy, last=max_passes == 1 if accuracy else not power)
    feed(first)
    return sharpened(first, feed, options, power, accuracy, max_passes)


def first_pass(rank: int, options: dict[str, Any], accuracy: float | None, last: bool) -> QB:
    if accuracy is not None and accuracy < 1e-4:
        options = options | {"precision": "double"}
    return QB(rank, **options if last else options | {"both_factors": False})


def sharpened(
    first: QB,
    feed: Callable[[QB], None],
    options: dict[str, Any],
    power: int = 0,
    accuracy: float | None = None,
    max_passes: int = 20,
) -> Factorization:
    """The result of further passes after that of ``first``. ``feed`` gives a sketch the source."""
    first = first._flushed()
    passes, exact = 1, first._is_exact(first._held[0])
    options = options | {"precision": first._options["precision"]}

    def read(directions: Array, kind: type[_Pass] = _Pass, last: bool = False) -> Any:
        nonlocal passes
        sketch = kind(first, directions, options if last else options | {"both_factors": False})
        feed(sketch)
        sketch.flush()
        _check_unchanged(first, sketch)
        passes += 1
        return sketch

    sketch, doubt = first, 0.0 if exact or accuracy is None else math.inf
    if exact:
        if options.get("both_factors"):
            sketch = read(_leading(first), last=True)
    elif accuracy is None:
        for left in reversed(range(power)):
            sketch = read(_leading(sketch), last=not left)
    elif max_passes > 1:

        def times(block: Array) -> Array:
            return np.asarray(read(block, _Multiply).images)

        best, doubt = krylov.refine(times, _start(first), first.rank, accuracy, max_passes - 2)
        sketch = read(best[: first._size], last=True)
    if accuracy is not None and doubt > accuracy:
        reached = f", and they may be off by {doubt:.1g}" if doubt < 1 else ""
        warn(
            f"{passes} passes did not bring the singular values within {accuracy:g}{reached}; "
            "raise max_passes or oversample"
        )
    return dataclasses.replace(sketch.finalize(), passes=passes)


def _leading(sketch: QB) -> Array:
    count = min(sketch._size, sketch._held[0])
    return linalg.completed(sketch._spectrum(count).components, count)


def _start(first: QB) -> Array:
    """The leading directions, and mixtures of what was cut, in which any that were missed are."""
    spectrum, width = first._spectrum(first._size), first._held[0]
    count = min(first._size + max(first._size // 2, 12), width)
    rows = spectrum.components
    if spectrum.cuts is not None:
        mixtures = linalg.left_singular(spectrum.cuts)[0][: count - len(rows)] @ spectrum.cuts
        rows = linalg.orthonormal(np.concatenate([rows, mixtures]))
    return linalg.completed(rows, count)


class _Pass(QB):
    """One power iteration: the range of AΩ, for the Ω and the scales of earlier passes."""

    def __init__(self, first: QB, directions: Array, options: dict[str, Any]) -> None:
        oversample = first._size - first.rank
        fixed = {"method": "adaptive", "projection": "gaussian", "oversample": oversample}
        super().__init__(first.rank, **options | fixed)  # type: ignore[arg-type]
        self._found, self._known_units = directions, first._units()

    def _is_exact(self, width: int) -> bool:
        return False

    def _directions(self, units: Array | None) -> Array:
        return _as_wide(self._found, self._held[0], 0.0)

    def _units(self) -> Array | None:
        units = self._known_units
        return None if units is None else _as_wide(units[None], self._held[0], 1.0)[0]


class _Multiply(_Pass):
    """Only ΩAᵀA."""

    def __init__(self, first: QB, directions: Array, options: dict[str, Any]) -> None:
        super().__init__(first, directions, options)
        self.images: Array = np.zeros(directions.shape)

    def _fold(self, block: WeightedBlock) -> None:
        rows, units = block.sides[0].in_double(), self._units()
        operator = rows if units is None else Scaled(rows, units)
        images = operator.mix(operator.dots(self._directions(units)))
        self.images += _as_wide(images, self.images.shape[1], 0.0)


def _as_wide(rows: Array, width: int, filler: float) -> Array:
    # Dicts reveal their features bit by bit; a changed source may even bring more.
    extra = width - rows.shape[1]
    return (
        np.pad(rows, ((0, 0), (0, extra)), constant_values=filler) if extra > 0 else rows[:, :width]
    )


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
