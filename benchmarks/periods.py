"""How often `compare` calls a usual period unusual, and how often it finds a new class.

The figure is drawn by: python -m benchmarks.periods FASHION_FOLDER docs/images/change.png
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Options
from benchmarks.weak import heavy_tails

PERIODS, ROWS, RANK, NEW_ROWS = 20, 1000, 16, 50
TRIALS = 10  # periods with a new class for each reference; each repeat draws a new reference
USUAL_TRIALS = 3  # alarms against one reference go together, so draw many references instead
ROUTES: dict[str, dict[str, Any]] = {"Exact": {"method": "exact"}, "Tiers": {"exact_width": 0}}
CLASSES = "T-shirt Trouser Pullover Dress Coat Sandal Shirt Sneaker Bag Boot".split()  # noqa: SIM905


def periods(options: Options) -> Iterator[str]:
    """Two tables of its own. No row is in two periods of one comparison."""
    images, labels = data.fashion(options.fashion)
    sets: dict[str, Callable[[], Any]] = {
        "Fashion-MNIST": lambda: images,
        "Word embeddings": data.embeddings,
        "Heavy tails": lambda: heavy_tails(60_000, 500),
    }
    references = 20 * options.repeats
    yield f"\n| Usual periods over 1, of {references * USUAL_TRIALS} | {' | '.join(ROUTES)} |"
    yield "|---" * (len(ROUTES) + 1) + "|"
    for name, make in sets.items():
        rows = make()
        cells = (_false_alarms(rows, route, references) for route in ROUTES.values())
        yield f"| {name} | {' | '.join(cells)} |"

    heads = (f"{route}: over 1 | {route}: points at it" for route in ROUTES)
    yield f"\n| Unseen class, of {options.repeats * TRIALS} | {' | '.join(heads)} |"
    yield "|---" * (2 * len(ROUTES) + 1) + "|"
    for unseen, name in enumerate(CLASSES):
        cells = (_found(images, labels, unseen, r, options.repeats) for r in ROUTES.values())
        yield f"| {name} | {' | '.join(cells)} |"


def draw(fashion: Path, output: Path) -> None:
    """The manual's figure: twenty days without bags, and then one with a twentieth."""
    images, labels = data.fashion(fashion)
    rng, is_new = np.random.default_rng(0), labels == CLASSES.index("Bag")
    usual, (today,) = _draw(rng, np.flatnonzero(~is_new), 1)
    today[:NEW_ROWS] = np.flatnonzero(is_new)[:NEW_ROWS]
    *past, current = (_sketch(images[day], ROUTES["Exact"], rng) for day in (*usual, today))
    ss.compare(past, current).plot().savefig(output, dpi=80)


def _sketch(rows: Any, route: dict[str, Any], rng: Any) -> ss.QB:
    sketch = ss.QB(RANK, center=True, seed=rng, **route)
    sketch.update(rows)
    sketch.flush()
    return sketch


def _draw(rng: Any, among: Any, trials: int) -> tuple[Any, Any]:
    """The row numbers of the reference's periods, and those of the further ones."""
    chosen = rng.choice(among, (PERIODS + trials, ROWS), replace=False)
    return chosen[:PERIODS], chosen[PERIODS:]


def _false_alarms(rows: Any, route: dict[str, Any], references: int) -> str:
    """The share of usual periods that score over 1, and the median time of a comparison."""
    rng, over, seconds = np.random.default_rng(0), [], []
    for _ in range(references):
        drawn = _draw(rng, len(rows), USUAL_TRIALS)
        past, further = ([_sketch(rows[p], route, rng) for p in each] for each in drawn)
        for current in further:
            start = time.perf_counter()
            over.append(ss.compare(past, current).score > 1)
            seconds.append(time.perf_counter() - start)
    return f"{np.mean(over):.1%}, in {np.median(seconds):.2f} s"


def _found(images: Any, labels: Any, unseen: int, route: dict[str, Any], references: int) -> str:
    """The shares of periods that score over 1, and whose first direction points at the class.

    It points at the class whose images have the largest mean square along it, about the
    reference's mean.
    """
    rng, over, points = np.random.default_rng(unseen), [], []
    new = np.flatnonzero(labels == unseen)
    for _ in range(references):
        usual, further = _draw(rng, np.flatnonzero(labels != unseen), TRIALS)
        past = [_sketch(images[period], route, rng) for period in usual]
        mean = images[usual.ravel()].mean(axis=0)
        for period in further:
            period[rng.choice(ROWS, NEW_ROWS, replace=False)] = rng.choice(new, NEW_ROWS, False)
            change = ss.compare(past, _sketch(images[period], route, rng))
            squares = (images @ change.directions[0] - mean @ change.directions[0]) ** 2
            over.append(change.score > 1)
            points.append((np.bincount(labels, squares) / np.bincount(labels)).argmax() == unseen)
    return f"{np.mean(over):.0%} | {np.mean(points):.0%}"


if __name__ == "__main__":
    draw(*map(Path, sys.argv[1:]))
