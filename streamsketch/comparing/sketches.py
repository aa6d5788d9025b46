"""`compare`: check the sketches, line up their features, and make periods of them."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.comparing import changes, periods
from streamsketch.comparing.comparison import Comparison
from streamsketch.core.result import Result
from streamsketch.core.sketch import Sketch
from streamsketch.display.text import brief
from streamsketch.errors import Phrase, SketchError, warn
from streamsketch.inputs.features import Features
from streamsketch.inputs.steps.base import Step
from streamsketch.lowrank.qb import QB, finished
from streamsketch.lowrank.routes.base import Route
from streamsketch.numerics.arrays import Array


def compare(reference: QB | Iterable[QB], current: QB) -> Comparison:
    """What changed between centered `QB` sketches, in their means and covariances.

    The sketches are left as they are. They must not scale, and must have the same preprocessing
    steps, apart from a leading ``FillMean``. Their features line up as in a merge.

    Parameters
    ----------
    reference
        One sketch, or one for each usual period. From five periods on, the result has a ``score``.
        With K periods like the current one, that exceeds 1 by chance about once in K + 1 times.
    current
        The sketch of the period in question. Its rank is the number of directions to find.

    Examples
    --------
    >>> import numpy as np
    >>> import streamsketch as ss
    >>> rng = np.random.default_rng(0)
    >>> *past, today = ss.QB(2, center=True).spawn(11)
    >>> for day in past:
    ...     day.update(rng.normal(size=(1000, 4)))
    >>> today.update(rng.normal(size=(1000, 4)) * [1, 1, 2, 1])
    >>> change = ss.compare(past, today)
    >>> change.score > 1, int(change.directions[0].argmax()), round(change.variance_ratio[0])
    (True, 2, 4)

    Notes
    -----
    Let C be the reference's covariance, c its mean variance, and M the current rows' mean square
    about the reference's mean. The directions solve (M - C) v = θ (C + cI) v. A period's change is
    its largest |√(1 + θ) - 1|, over √(1 / n₁ + 1 / n₂) for the two numbers of rows. Each reference
    period is also compared with the rest, and ``score`` is the current change over the largest of
    those. The cost for each period is cubic in the width or, if that is less, in the rows that all
    the sketches hold.
    """
    named = _named(reference) | {"current": current}
    routes = {name: _finished(name, sketch) for name, sketch in named.items()}
    features, places = _aligned(routes)
    every, width = list(routes.values()), features.width
    # If one period is truncated, all are cut alike, lest the cut itself look like a change.
    cuts = [r.settings.size for r in every if r.name != "exact" or r.route_for(width) == "tiers"]
    _warn_of_unlike_cuts(every)

    def period_of(route: Route[Any], positions: Array) -> periods.Period:
        moves = not np.array_equal(positions, np.arange(width))
        period = periods.leading(route, min(cuts)) if cuts else periods.whole(route, moves)
        return period.placed(positions, width) if moves else period

    *usual, latest = modelled = list(map(period_of, every, places))
    directions, found = changes.find(usual, latest, current.rank)

    shares, mean = periods.pooled_mean(usual)
    if all(route.knows_residual for route in every):
        own = zip(map(periods.whole, every), places, strict=True)
        variances = [period.variances(directions[:, positions]) for period, positions in own]
    else:
        variances = [period.variances(directions) for period in modelled]
    squares = np.array(variances) + [(directions @ (p.mean - mean)) ** 2 for p in modelled]
    return Comparison(
        directions=directions,
        variance_ratio=changes.ratios(shares @ squares[:-1], squares[-1], usual),
        mean_shift=latest.mean - mean,
        _changes=found,
        _counts=np.array([route.tally.count for route in every], np.int64),
        _features=features,
        _steps=every[-1].context.reader.steps.steps,
    )


def _named(reference: Any) -> dict[str, Any]:
    """The reference's periods, by the names that messages give them."""
    if isinstance(reference, Sketch | Mapping | str | bytes) or not np.iterable(reference):
        return {"reference": reference}
    if named := {f"reference[{k}]": sketch for k, sketch in enumerate(reference)}:
        return named
    raise SketchError("cannot compare: the reference has no periods", "give at least one sketch")


def _finished(name: str, sketch: Any) -> Route[Any]:
    """The route of a copy of the sketch, with all rows folded."""
    try:
        if not isinstance(sketch, QB):
            raise _wrong_type(name, sketch)
        context = (sketch := copy.deepcopy(sketch))._driver.context
        if not context.centered:
            raise SketchError("it does not center", Phrase("build it with {center:True}"))
        if sketch._driver.settings.scale:
            raise SketchError(
                "it scales by its own deviations, which hides changes in them",
                Phrase("in place of {scale:True}, give all periods one Scale() that has learned"),
            )
        if not (route := finished(sketch)).context.totals.weight:
            raise SketchError("its rows have no weight", "give some a positive weight")
    except SketchError as error:
        raise error.at(f"cannot compare {name}") from None
    return route


def _wrong_type(name: str, given: Any) -> SketchError:
    cure = "sketch each period with QB(rank, center=True)"
    if isinstance(given, Result):
        cure = "give the QB itself, since a result keeps too little"
    elif name == "reference" and hasattr(given, "keys") and callable(getattr(given, "values", 0)):
        cure = "if it holds a QB for each period, give its values()"
    elif isinstance(given, list | tuple):
        cure = "if it holds shards of one period, merge them"
    return SketchError(f"it is of type {type(given).__name__}, not a QB sketch", cure)


def _warn_of_unlike_cuts(routes: Sequence[Route[Any]]) -> None:
    """Oblivious sketches understate their components, and the more so the smaller they are."""
    sizes = {
        r.settings.size * (r.name == "oblivious" and r.settings.size < r.width) for r in routes
    }
    if len(sizes) > 1:
        warn(
            "some of these sketches are oblivious, and the others are not or have another size, "
            "which by itself looks like a change",
            Phrase("give all periods the same {method!s}, {rank!s} and {oversample!s}"),
        )


def _aligned(routes: Mapping[str, Route[Any]]) -> tuple[Features, list[Array]]:
    """The features of all periods, and for each period the positions of its own among them."""
    (first, route), *others = routes.items()
    features, steps = copy.deepcopy(route.context.features[0]), _steps(route)
    places = [np.arange(features.width)]
    for name, other in others:
        own, where = other.context.features[0], f"cannot compare {name} with {first}"
        if _steps(other) != steps:
            ours, theirs = brief(steps), brief(_steps(other))
            how = f"{theirs} hold other values" if ours == theirs else f"are {theirs}, not {ours}"
            raise SketchError(
                f"{where}: its steps {how}",
                Phrase("give all periods the same {preprocess}, learned once by preprocessing.fit"),
            )
        try:
            alignment = features.align(own.as_batch(features), "it")
            route.context.reader.steps.check_order(features, own, alignment)
        except SketchError as error:
            raise error.at(where, kind=SketchError) from None
        features.accept(alignment)
        places.append(np.arange(own.width) if alignment.positions is None else alignment.positions)
    return features, places


def _steps(route: Route[Any]) -> Sequence[Step]:
    """The steps that must match, which are all but a leading ``FillMean``."""
    return route.context.reader.steps.after_filling.steps
