"""How near a CX comes to least squares on the same columns, and how true its reported error is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Options

RANKS, SHARES = (20, 100), (0.05, 0.2, 0.5, 0.8, 1.0)  # of the rank: how many columns to choose
ROUTES: dict[str, dict[str, Any]] = {
    "Exact": {"method": "exact"},
    "Tiers": {"both_factors": True},  # which takes tiers at any width
    "By columns": {"by": "columns", "both_factors": True},
}


def columns(options: Options) -> Iterator[str]:
    """A table of its own. Each cell is the worst over ranks, numbers of columns and centering."""
    images = data.fashion(options.fashion)[0]
    sets: dict[str, Callable[[], Any]] = {
        "Fashion-MNIST": lambda: images,
        "Word embeddings": data.embeddings,
        "Sparse counts": lambda: data.cell_counts(10_000, 1000).toarray(),
        "Images, and 1,000 empty columns": lambda: np.pad(images[:10_000], ((0, 0), (0, 1000))),
        "Images, each column twice": lambda: np.tile(images[:10_000], 2),
        "150 images": lambda: images[:150],
    }
    heads = (f"{route}: over least | {route}: reported over true" for route in ROUTES)
    yield f"\n| CX's error | {' | '.join(heads)} |"
    yield "|---" * (2 * len(ROUTES) + 1) + "|"
    for name, make in sets.items():
        matrix, cells = make(), []
        for route in ROUTES.values():
            over, told = np.array([*_ratios(matrix, route, False), *_ratios(matrix, route, True)]).T
            cells.append(f"{over.max():.3f} | {told.min():.2f} to {told.max():.2f}")
        yield f"| {name} | {' | '.join(cells)} |"


def _ratios(matrix: Any, route: dict[str, Any], center: bool) -> Iterator[tuple[float, float]]:
    """For each CX: its error over the least for its columns, and its reported over its true one."""
    axis = int("by" in route)
    A = matrix - center * matrix.mean(axis=axis, keepdims=True, dtype=np.float64)
    gram = A.T @ A
    for rank in RANKS:
        result = data.fed(ss.QB(rank, center=center, seed=0, **route), [matrix])
        for share in SHARES:
            cx = result.cx(round(share * rank))
            cross = gram[cx.indices]
            inner = cross[:, cx.indices]
            true, least = (
                np.sqrt(gram.trace() + np.vdot(X, inner @ X - 2 * cross))
                for X in (cx.X, np.linalg.lstsq(inner, cross)[0])
            )
            yield true / least, cx.error / true
