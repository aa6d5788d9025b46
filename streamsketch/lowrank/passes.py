"""Further passes over a source that can be read again."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError, worded
from streamsketch.inputs import gaps
from streamsketch.inputs.sources import is_one_shot
from streamsketch.lowrank import diagnostics
from streamsketch.lowrank.dispatch import Route, Routing
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.preprocessing import learning
from streamsketch.subspace import krylov

_USUAL_POWER, _USUAL_ACCURACY = 2, 1e-3


@settings.forwards_keywords
def factorize(
    source: Any,
    rank: int,
    *,
    power: int | None = None,
    accuracy: float | None = None,
    max_passes: int = 20,
    progress: bool = False,
    weights: str | None = None,
    **options: Any,
) -> Factorization:
    """A QB factorization sharpened by further passes. On the exact route there are none.

    Parameters
    ----------
    source
        Anything that ``consume`` takes and that can be read again, or a function that returns
        the stream afresh at each call.
    rank
        The number of components.
    power
        The number of passes after the first. By default two, or as many as ``accuracy=1e-3`` takes
        if the first pass left components unresolved.
    accuracy
        In place of ``power``: pass until each singular value is within this share of itself.
        Those under 1e-7 of the largest count as converged.
    max_passes
        The most passes to make for an accuracy. It warns if they were not enough.
    weights
        The name of a column that weighs the rows. It is not a feature.
    **options
        Further arguments of `QB`. Steps in ``preprocess`` that have yet to learn do so first, in
        passes that do not count against ``power`` or ``max_passes``.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.factorize([[3, 0], [0, 4]], 1, seed=0).singular_values
    array([4.])
    """
    power = None if power is None else settings.whole("power", power, least=0)
    max_passes = settings.whole("max_passes", max_passes)
    if accuracy is not None:
        accuracy = settings.fraction("accuracy", accuracy)
    if not callable(source) and is_one_shot(source):
        raise InputError(
            f"factorize reads its source again, and this {type(source).__name__} can be read only "
            "once; pass a list, paths or a function that returns the stream, or use QB"
        )

    def feed(sketch: Any) -> Any:
        with gaps.advice(sketch._centers, again=True):
            stream = source() if callable(source) else source
            sketch.consume(stream, progress=progress, weights=weights)
        return sketch

    first = first_pass(rank, options, accuracy, last=max_passes == 1 if accuracy else power == 0)
    first = learning.sketched(first, feed)
    return sharpened(first, feed, options, power, accuracy, max_passes)


def first_pass(rank: int, options: dict[str, Any], accuracy: float | None, last: bool) -> QB:
    if accuracy is not None and accuracy < 1e-4:
        options = options | {"precision": "double"}
    if not last or options.get("method") == "exact":  # a later pass gives the long factor
        options = options | {"both_factors": False}
    return QB(rank, **options)


def sharpened(
    first: QB,
    feed: Callable[[QB], None],
    options: dict[str, Any],
    power: int | None = None,
    accuracy: float | None = None,
    max_passes: int = 20,
) -> Factorization:
    """The result of further passes after that of ``first``. ``feed`` gives a sketch the source."""
    first = first._flushed()
    passes, exact = 1, first._route is Route.EXACT
    options = options | {"precision": first._options["precision"]}
    options |= {"preprocess": first._reader.steps.steps}

    def read(directions: Array, kind: type[_Pass] = _Pass, last: bool = False) -> Any:
        nonlocal passes
        sketch = kind(first, directions, options if last else options | {"both_factors": False})
        sketch._expect(first._features)
        feed(sketch)
        sketch.flush()
        _check_unchanged(first, sketch)
        passes += 1
        return sketch

    def matmat(block: Array) -> Array:
        return np.asarray(read(block, _Multiply).images)

    if not exact and power is accuracy is None and first._judged()[1].is_weak:
        accuracy = _USUAL_ACCURACY
    sketch, bound = first, 0.0 if exact else math.inf
    if exact:
        if options.get("both_factors"):
            sketch = read(_leading(first), last=True)
    elif accuracy is None:
        for left in reversed(range(_USUAL_POWER if power is None else power)):
            sketch = read(_leading(sketch), last=not left)
    elif max_passes > 1:
        start, most = _start(first), max_passes - 2
        best, bound = krylov.refine(matmat, start, first.rank, accuracy, most, warm=first._size)
        sketch = read(best[: first._size], last=True)
    result, verdict = sketch._judged()
    result = dataclasses.replace(
        result, passes=passes + first._reader.steps.passes_made, route=first._route.value
    )
    if bound <= (accuracy or 0.0) and (exact or not verdict.cures):
        return dataclasses.replace(result, resolved=result.rank)
    if accuracy is None or verdict.cures:
        verdict.warn(worded("ask for an {accuracy}"), *diagnostics.exact_cure(len(result.mean)))
    else:
        diagnostics.warn_of_passes(result, verdict, accuracy, bound, passes, max_passes)
    return result


def _leading(sketch: QB) -> Array:
    count = min(sketch._size, sketch._held[0])
    return linalg.completed(sketch._spectrum(count).components(count), count)


def _start(first: QB) -> Array:
    """The leading directions, and samples of the residual, which hold any that were missed."""
    spectrum, width = first._spectrum(first._size), first._held[0]
    count = krylov.block_length(first._size, width)
    rows, route = spectrum.components(), first._state.route
    if isinstance(route, Basis) and len(residual := first._plan(0).scaled(route.residual[0])):
        samples = linalg.left_singular(residual)[0][: count - len(rows)] @ residual
        rows = linalg.orthonormal(np.concatenate([rows, samples]))
    return linalg.completed(rows, count)


class _Pass(QB):
    """One power iteration: the range of AΩ, for the Ω and the scales of earlier passes."""

    def __init__(self, first: QB, directions: Array, options: dict[str, Any]) -> None:
        oversample = first._size - first.rank
        fixed = {"method": "adaptive", "projection": "gaussian", "oversample": oversample}
        super().__init__(first.rank, **options | fixed)  # type: ignore[arg-type]
        self._found, self._known_scales = directions, first._scales()
        self._first_floor = first._floor()

    @property
    def _routing(self) -> Routing:
        return Routing(self._size, "adaptive", both_factors=True, exact_width=0)  # always tiers

    def _floor(self) -> Floor | None:
        return self._first_floor

    def _omega(self, scales: Array | None) -> Array:
        return _as_wide(self._found, self._held[0], 0.0)

    def _scales(self) -> Array | None:
        scales = self._known_scales
        return None if scales is None else _as_wide(scales[None], self._held[0], 1.0)[0]


class _Multiply(_Pass):
    """A pass that only multiplies the directions by AᵀA, for the Krylov iteration."""

    def __init__(self, first: QB, directions: Array, options: dict[str, Any]) -> None:
        super().__init__(first, directions, options)
        self.images: Array = np.zeros(directions.shape)

    def _fold(self, block: WeightedBlock) -> None:
        scales = self._scales()
        operator = block.sides[0].in_double().scaled(scales)
        images = operator.rmatmat(operator.matmat(self._omega(scales)))
        self.images += _as_wide(images, self.images.shape[1], 0.0)


def _as_wide(rows: Array, width: int, filler: float) -> Array:
    # Dicts reveal their features bit by bit; a changed source may even bring more.
    extra = width - rows.shape[1]
    return (
        np.pad(rows, ((0, 0), (0, extra)), constant_values=filler) if extra > 0 else rows[:, :width]
    )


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
