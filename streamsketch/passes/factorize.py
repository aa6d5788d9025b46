"""Further passes over a source that can be read again."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from streamsketch import tuning
from streamsketch.checks import settings
from streamsketch.core.algorithm import AnyAlgorithm, Context
from streamsketch.core.driver import Driver
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.errors import InputError, Phrase
from streamsketch.inputs.sources import is_one_shot
from streamsketch.lowrank import diagnostics
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB, finished
from streamsketch.lowrank.routes.base import Route
from streamsketch.lowrank.routes.tiered import Tiered
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import Stream, plain_seed
from streamsketch.passes import learning
from streamsketch.passes.directions import GramProduct, PassSettings, PowerIteration
from streamsketch.subspace import krylov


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
            "once",
            "pass a list, paths or a function that returns the stream",
            "use QB",
        )
    feed = functools.partial(learning.feed, source=source, progress=progress, weights=weights)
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
    sketch: QB,
    feed: Callable[[MatrixSketch[Any]], object],
    options: dict[str, Any],
    power: int | None = None,
    accuracy: float | None = None,
    max_passes: int = 20,
) -> Factorization:
    """The result of further passes after that of ``sketch``. ``feed`` gives one the source."""
    first = finished(sketch)
    passes, exact, chosen = 1, first.name == "exact", first.settings
    both_factors = settings.flag("both_factors", options.get("both_factors", False))

    def read(
        directions: Array, kind: type[AnyAlgorithm] = PowerIteration, last: bool = False
    ) -> Any:
        nonlocal passes
        driver = _further(first, kind, directions, both_factors and last, options.get("seed"))
        feed(further := MatrixSketch[Any]._around(driver))
        further.flush()
        _check_unchanged(first.context, driver.context)
        passes += 1
        return driver.algorithm

    def matmat(block: Array) -> Array:
        return np.asarray(read(block, GramProduct).result())

    if not exact and power is accuracy is None and first.judged()[1].is_weak:
        accuracy = tuning.USUAL_ACCURACY
    route, bound = first, 0.0 if exact else math.inf
    if exact:
        if both_factors:
            route = read(_leading(first), last=True)
    elif accuracy is None:
        for left in reversed(range(tuning.USUAL_POWER if power is None else power)):
            route = read(_leading(route), last=not left)
    elif max_passes > 1:
        start, most = _start(cast(Tiered, first)), max_passes - 2
        best, bound = krylov.refine(matmat, start, chosen.rank, accuracy, most, warm=chosen.size)
        route = read(best[: chosen.size], last=True)
    result, verdict = route.judged()
    learning_passes = first.context.reader.steps.passes_made
    result = dataclasses.replace(result, passes=passes + learning_passes, route=first.name)
    if bound <= (accuracy or 0.0) and (exact or not verdict.remedies):
        return dataclasses.replace(result, resolved=result.rank)
    if accuracy is None or verdict.remedies:
        verdict.warn(Phrase("ask for an {accuracy}"), *diagnostics.exact_remedy(len(result.mean)))
    else:
        diagnostics.warn_of_passes(result, verdict, accuracy, bound, passes, max_passes)
    return result


def _further(
    first: Route[Any], kind: type[AnyAlgorithm], directions: Array, both_factors: bool, seed: Any
) -> Driver:
    """An empty driver for a further pass, which reads and lines up the rows as the first did."""
    arguments = first.settings.arguments()
    arguments.update(method="adaptive", both_factors=both_factors, exact_width=0)
    chosen = PassSettings(
        **arguments,
        narrow_share=0.0,  # so that any width is in tiers
        directions=directions,
        known_scales=first.scales(),
        floor=first.floor(),
    )
    context = dataclasses.replace(first.context, stream=Stream.start(plain_seed(seed)))
    return Driver("QB", kind, chosen, context, expected=first.context.features)


def _leading(route: Route[Any]) -> Array:
    count = min(route.settings.size, route.width)
    return linalg.completed(route.spectrum(count).components(count), count)


def _start(first: Tiered) -> Array:
    """The leading directions, and samples of the residual, which hold any that were missed."""
    rows = first.spectrum(first.settings.size).components()
    count = krylov.block_length(first.settings.size, first.width)
    if len(residual := first.samples_of_residual()):
        samples = linalg.left_singular(residual)[0][: count - len(rows)] @ residual
        rows = linalg.orthonormal(np.concatenate([rows, samples]))
    return linalg.completed(rows, count)


def _check_unchanged(before: Context, after: Context) -> None:
    same = (
        (before.tally.count, before.seen_widths) == (after.tally.count, after.seen_widths)
        and before.features[0].names == after.features[0].names
        and math.isclose(before.tally.energy[0], after.tally.energy[0], rel_tol=1e-6)
    )
    if not same:
        raise InputError(
            f"the source changed between passes ({before.tally.count:,} observations, then "
            f"{after.tally.count:,})",
            "it must give the same rows and features each time",
        )
