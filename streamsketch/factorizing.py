"""`factorize`: a QB in as many passes as it takes, in this process or in workers."""

from __future__ import annotations

import functools
from typing import Any

from streamsketch.checks import settings
from streamsketch.errors import InputError
from streamsketch.inputs.sources import is_one_shot
from streamsketch.lowrank.factorization import Factorization
from streamsketch.parallel.executor import on_workers
from streamsketch.passes import learning
from streamsketch.passes.further import Goal, factorized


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
        In place of ``power``: pass until each singular value is within this share of itself.
        Those under 1e-7 of the largest count as converged.
    max_passes
        The most passes to make for an accuracy. It warns if they were not enough.
    weights
        The name of a column that weighs the rows. It is not a feature.
    sample
        The share of the rows that the first pass multiplies; see `QB`. That is the only pass if it
        resolves all components, and neither ``power`` nor ``accuracy`` is given. Further passes
        take every row, and on the exact route one is enough.
    workers
        Run every pass in so many processes, as `sketch_parallel` does. A seeded run gives the same
        result on any number of them. Make the call under ``if __name__ == "__main__":``.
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
    if not callable(source) and is_one_shot(source):
        raise InputError(
            f"factorize reads its source again, and this {type(source).__name__} can be read only "
            "once",
            "pass a list, paths or a function that returns the stream",
            "use QB",
        )
    template = goal.template()
    if workers is None:
        feed = functools.partial(learning.feed, source=source, progress=progress, weights=weights)
        return factorized(template, feed, goal, source)
    with on_workers(template, source, workers, progress, weights=weights, divides=True) as run:
        return factorized(template, run, goal, source)
