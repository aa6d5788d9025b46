"""`factorize` and `complete`: as many passes as it takes, in this process or in workers."""

from __future__ import annotations

import contextlib
import functools
from contextlib import AbstractContextManager
from typing import Any

from streamsketch.checks import settings
from streamsketch.completion.result import READING_OPTIONS, Completion, observing
from streamsketch.core.sketch import Sketch
from streamsketch.errors import InputError
from streamsketch.inputs.sources import is_one_shot
from streamsketch.lowrank.factorization import Factorization
from streamsketch.numerics.randomness import Seed, plain_seed
from streamsketch.parallel.executor import on_workers
from streamsketch.passes import learning, observed
from streamsketch.passes.further import Goal, Run, factorized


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
    sample: float | None = None,
    workers: int | None = None,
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
        In place of ``power``: pass until the residuals of a block Krylov iteration show each
        singular value to be within this share of itself. Those under 1e-7 of the largest count as
        converged.
    max_passes
        The most passes to make for an accuracy. It warns if they were not enough.
    progress
        Show a bar, if standard error is a terminal.
    weights
        The name of a column that weighs the rows. It is not a feature.
    sample
        The share of the rows that the first pass multiplies; see `QB`. That is the only pass if it
        resolves all components, and neither ``power`` nor ``accuracy`` is given. Further passes
        take every row, and on the exact route one is enough.
    workers
        Run every pass in so many processes, as `sketch_parallel` does. A seeded run gives the same
        result on any number of them. The workers start once, and also take one array, table or
        list of rows, in slices. Make the call under ``if __name__ == "__main__":``.
    **options
        Further arguments of `QB`. Steps in ``preprocess`` that have yet to learn do so first, in
        passes that do not count against ``power`` or ``max_passes``.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.factorize([[3, 0], [0, 4]], 1, seed=0).singular_values
    array([4.])
    """
    goal = Goal.checked(rank, options | {"sample": sample}, power, accuracy, max_passes)
    _require_rereadable(source, "factorize", "use QB")
    template = goal.template()
    with _engine(template, source, workers, progress, weights) as run:
        return factorized(template, run, goal, source)


def complete(
    source: Any,
    rank: int,
    *,
    max_passes: int = 20,
    seed: Seed = None,
    progress: bool = False,
    workers: int | None = None,
    **reading_options: Any,
) -> Completion:
    """A low-rank model of the observed entries alone, which predicts the others.

    NaN and null are unobserved, and so is whatever sparse rows, dicts and `Entries` do not store.
    The model learns its own penalties, so a rank that is too high costs mostly time. All features
    share one variance of noise, and so should have like units. It needs about 20 (rank + 4)² bytes
    for each feature, beside the `QB` from which it starts, and nothing for a row.

    Parameters
    ----------
    source, progress, workers
        As for `factorize`.
    rank
        The number of components. If rows have levels of their own, as users' ratings do, those
        take one.
    max_passes
        The most passes to make. One finds the means, one a QB to start from (up to five in tiers),
        and each later one improves the fit. It stops once a pass gains little, and warns if the
        last one still gained much.
    seed
        As for a sketch.
    **reading_options
        ``by``, ``features``, ``exclude`` and ``feature_dims``, as for a sketch.

    Examples
    --------
    >>> import streamsketch as ss
    >>> rows = [{"x": t, "y": 2 * t, "z": 9 - t} for t in range(30)]
    >>> ss.complete(rows, 1).fill({"y": 8}).round(3)
    array([4., 8., 5.])

    References
    ----------
    Ilin and Raiko, "Practical approaches to principal component analysis in the presence of
    missing values", 2010.
    """
    for name in reading_options.keys() - READING_OPTIONS:
        own = "max_passes", "seed", "progress", "workers"
        raise settings.unknown_keyword("complete", name, [*own, *READING_OPTIONS])
    rank, max_passes = settings.whole("rank", rank), settings.whole("max_passes", max_passes)
    template = observed.first_pass(rank, observing(**reading_options), plain_seed(seed))
    _require_rereadable(source, "complete")
    with _engine(template, source, workers, progress) as run:
        return observed.completed(template, run, max_passes)


def _require_rereadable(source: Any, caller: str, *remedies: str) -> None:
    if not callable(source) and is_one_shot(source):
        raise InputError(
            f"{caller} reads its source again, and this {type(source).__name__} can be read only "
            "once",
            "pass a list, paths or a function that returns the stream",
            *remedies,
        )


def _engine(
    template: Sketch[Any],
    source: Any,
    workers: int | None,
    progress: bool,
    weights: str | None = None,
) -> AbstractContextManager[Run]:
    if workers is not None:
        return on_workers(template, source, workers, progress, weights=weights, divides=True)
    feed = functools.partial(learning.feed, source=source, progress=progress, weights=weights)
    return contextlib.nullcontext(feed)
