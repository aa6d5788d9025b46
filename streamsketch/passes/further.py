"""The passes of `factorize`: which to make, and when to stop. Any engine can run them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from streamsketch import tuning
from streamsketch.checks import settings
from streamsketch.core.algorithm import AnyAlgorithm
from streamsketch.errors import Phrase
from streamsketch.lowrank import diagnostics
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB, finished
from streamsketch.lowrank.routes.base import QBSettings, Route
from streamsketch.lowrank.routes.exact import Exact
from streamsketch.lowrank.routes.tiered import Tiered
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array
from streamsketch.passes import learning
from streamsketch.passes.directions import GramProduct, Pass, PassSettings, PowerIteration
from streamsketch.subspace import krylov

Run = Callable[[Any], Any]  # makes one pass: an empty sketch in, and it or another filled out


@dataclass(frozen=True)
class Goal:
    """What `factorize` is asked for. The ``options`` are further arguments of `QB`."""

    rank: int
    options: dict[str, Any]
    power: int | None = None
    accuracy: float | None = None
    max_passes: int = 20

    @classmethod
    def checked(
        cls, rank: int, options: dict[str, Any], power: Any, accuracy: Any, max_passes: Any
    ) -> Goal:
        power = None if power is None else settings.whole("power", power, least=0)
        max_passes = settings.whole("max_passes", max_passes)
        accuracy = None if accuracy is None else settings.fraction("accuracy", accuracy)
        return cls(rank, options, power, accuracy, max_passes)

    @property
    def is_one_pass(self) -> bool:
        return self.max_passes == 1 if self.accuracy else self.power == 0

    def template(self) -> QB:
        """The empty sketch for the first pass."""
        options = self.options
        if self.accuracy is not None and self.accuracy < 1e-4:
            options = options | {"precision": "double"}
        is_put_off = not self.is_one_pass or options.get("method") == "exact"
        if is_put_off and options.get("sample") in (None, 1):  # a later pass gives the long factor
            options = options | {"both_factors": False}
        return QB(self.rank, **options)


def factorized(template: QB, run: Run, goal: Goal, source: Any = None) -> Factorization:
    """The result of all passes, those in which steps learn included, on the engine of ``run``."""
    return sharpened(learning.sketched(template, run, source), run, goal)


def sharpened(sketch: QB, run: Run, goal: Goal) -> Factorization:
    """The result of further passes after that of ``sketch``. They take every row."""
    first, power, accuracy = finished(sketch), goal.power, goal.accuracy
    passes, chosen, is_sample = 1, first.settings, first.context.exact is not None
    both_factors = settings.flag("both_factors", goal.options.get("both_factors", False))

    def read(kind: type[AnyAlgorithm], own: QBSettings) -> Any:
        nonlocal passes
        filled: Pass = run(Pass.after(first, kind, own))
        passes += 1
        return filled.checked(first)

    def iterated(directions: Array, last: bool) -> Any:
        return read(PowerIteration, PassSettings.after(first, directions, both_factors and last))

    def matmat(directions: Array) -> Array:
        return np.asarray(read(GramProduct, PassSettings.after(first, directions)).result())

    is_exact = first.name == "exact" and not is_sample
    if not is_exact and power is accuracy is None:
        verdict = first.judged()[1]
        accuracy = tuning.USUAL_ACCURACY if verdict.is_weak else None
        if chosen.sample and not verdict.doubt and verdict.resolved is not None:
            power = 0
    route, bound = first, 0.0 if is_exact else math.inf
    if is_exact:
        route = iterated(_leading(first), last=True) if both_factors else first
    elif dataclasses.replace(goal, power=power, accuracy=accuracy).is_one_pass:
        pass
    elif first.name == "exact":  # for a sample on that route, one pass gives the truth
        whole = dataclasses.replace(chosen, method="exact", sample=None)
        route, bound, is_exact = read(Exact, whole), 0.0, True
    elif accuracy is None:
        for left in reversed(range(tuning.USUAL_POWER if power is None else power)):
            route = iterated(_leading(route), last=not left)
    else:
        start, most = krylov_start(cast(Tiered, first)), goal.max_passes - 2
        best, bound = krylov.refine(matmat, start, chosen.rank, accuracy, most, warm=chosen.size)
        route = iterated(best[: chosen.size], last=True)
    result, verdict = route.judged()
    learning_passes = first.context.reader.steps.passes_made
    result = dataclasses.replace(result, passes=passes + learning_passes, route=first.name)
    if bound <= (accuracy or 0.0) and (is_exact or not verdict.remedies):
        return dataclasses.replace(result, resolved=result.rank)
    if accuracy is None or verdict.remedies:
        verdict.warn(Phrase("ask for an {accuracy}"), *diagnostics.costlier(result))
    else:
        diagnostics.warn_of_passes(result, verdict, accuracy, bound, passes, goal.max_passes)
    return result


def _leading(route: Route[Any]) -> Array:
    count = min(route.settings.size, route.width)
    return linalg.completed(route.spectrum(count).components(count), count)


def krylov_start(first: Tiered) -> Array:
    """The leading directions, and samples of the residual, which hold any that were missed."""
    rows = first.spectrum(first.settings.size).components()
    count = krylov.block_length(first.settings.size, first.width)
    if len(residual := first.samples_of_residual()):
        samples = linalg.left_singular(residual)[0][: count - len(rows)] @ residual
        rows = linalg.orthonormal(np.concatenate([rows, samples]))
    return linalg.completed(rows, count)
