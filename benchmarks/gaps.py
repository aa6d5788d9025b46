"""How well `complete` predicts held-out entries, beside what a user would otherwise fit."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Options

TASTES = 5
PENALTIES = (1, 2, 4, 6, 9, 16)


@dataclass(frozen=True)
class Split:
    """The ``known`` entries as CSR, and the places and values of those that were held out."""

    known: Any
    rows: Any
    columns: Any
    values: Any

    def error(self, left: Any, right: Any, mean: Any) -> float:
        """The root-mean-square error of ``left @ right + mean`` on the held-out entries."""
        predicted = np.vecdot(left[self.rows], right.T[self.columns]) + mean[self.columns]
        return float(np.sqrt(np.mean((predicted - self.values) ** 2)))

    def error_of(self, model: Any) -> float:
        return self.error(model.transform(self.known), model.components, model.mean)


def ratings(users: int, items: int, draws: int, taste: float = 0.7, skew: float = 1.0) -> Split:
    """Levels of users and items, five tastes of spread ``taste`` in all, and noise of 0.7.

    With ``skew``, a few users and items have most of the ratings. A fifth is held out.
    """
    rng = np.random.default_rng(0)
    active, popular = rng.lognormal(size=users) ** skew, (np.arange(items) + 10.0) ** -skew
    who, what = (rng.choice(len(p), draws, p=p / p.sum()) for p in (active, popular))
    who, what = np.divmod(rng.permutation(np.unique(who * items + what)), items)
    ours, theirs = rng.normal(size=(users, TASTES + 1))[who], rng.normal(size=(items, TASTES + 1))
    values = 3.5 + 0.4 * ours[:, 0] + 0.45 * theirs[what, 0] + 0.7 * rng.normal(size=len(who))
    values += taste / TASTES**0.5 * np.vecdot(ours[:, 1:], theirs[what, 1:])
    cut = len(values) // 5
    known = sparse.csr_array((values[cut:], (who[cut:], what[cut:])), (users, items))
    return Split(known, who[:cut], what[:cut], values[:cut])


def alternating(split: Split, rank: int, penalty: float, rounds: int = 30) -> float:
    """The error of alternating least squares with biases. With rank 0, that of the biases alone."""
    mean, sides = split.known.data.mean(), (split.known, split.known.T.tocsr())
    penalties = np.diag([penalty] * rank + [3 if rank else penalty])

    def solved(known: Any, other: Any) -> Any:
        design = np.column_stack([other[:, :-1], np.ones(len(other))])
        squares = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        mask, rest = (
            sparse.csr_array((values, known.indices, known.indptr), known.shape)
            for values in (np.ones(known.nnz), known.data - mean - other[known.indices, -1])
        )
        normal = (mask @ squares).reshape(-1, rank + 1, rank + 1) + penalties
        return np.linalg.solve(normal, (rest @ design)[..., None])[..., 0]

    items = 0.1 * np.random.default_rng(0).normal(size=(split.known.shape[1], rank + 1))
    for _ in range(rounds):
        users = solved(sides[0], items)
        items = solved(sides[1], users)
    return split.error(users, np.vstack([items.T[:-1], np.ones(len(items))]), mean + items[:, -1])


def tuned(split: Split, rank: int) -> float:
    """The error with the best of `PENALTIES`, as judged on the held-out entries themselves."""
    return min(alternating(split, rank, penalty) for penalty in PENALTIES)


def gaps(options: Options) -> Iterator[str]:
    """Two tables of its own. Each cell has the error on the held-out entries, and the time."""
    yield "\n| Ratings of 20,000 users for 3,000 items | `complete`, rank 10 | Tuned ALS | Biases |"
    yield "|---" * 4 + "|"
    for name, split in {
        "Five tastes": ratings(20_000, 3000, 10**6),
        "The same, from a fifth as many ratings": ratings(20_000, 3000, 2 * 10**5),
        "Twice the items, all rated alike": ratings(20_000, 6000, 5 * 10**5, skew=0),
        "No tastes": ratings(20_000, 3000, 10**6, taste=0),
    }.items():
        ours = _timed(lambda s=split: s.error_of(ss.complete(s.known, 10, seed=0)))
        peers = (_timed(lambda s=split, k=rank: tuned(s, k)) for rank in (TASTES, 0))
        yield f"| {name} | {' | '.join([ours, *peers])} |"

    whole = 255 * data.fashion(options.fashion)[0][:10_000].astype(float)
    is_gap = np.random.default_rng(0).random(whole.shape) < 0.5
    holed, truth = np.where(is_gap, np.nan, whole), ss.factorize(whole, 20, center=True)
    yield "\n| 10,000 images without half of their pixels, rank 20 | Error | Variances | Time |"
    yield "|---" * 4 + "|"
    for name, fit, given in (
        ("`complete`", lambda: ss.complete(holed, 20, seed=0), holed),
        ('`missing="mean"`', lambda: ss.factorize(holed, 20, center=True, missing="mean"), holed),
        ("PCA of the whole images", lambda: ss.factorize(whole, 20, center=True), whole),
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*complete", ss.SketchWarning)
            start, model = time.perf_counter(), fit()
            seconds = time.perf_counter() - start
            errors = (model.transform(given) @ model.components + model.mean - whole)[is_gap]
        shares = model.explained_variance / truth.explained_variance
        figures = f"{np.sqrt(np.mean(errors**2)):.1f} | {shares.min():.2f} to {shares.max():.2f}"
        yield f"| {name} | {figures} | {seconds:.1f} s |"


def _timed(run: Callable[[], float]) -> str:
    start, error = time.perf_counter(), run()
    return f"{error:.3f}, in {time.perf_counter() - start:.1f} s"
