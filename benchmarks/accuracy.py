"""Accuracy where it is hardest to keep: shards, sorted rows, a change of regime, unequal scales."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Timing, race


def shards(options: Options) -> Iterator[Line]:
    """The error is ‖A - AVᵀV‖ for the components V, over the least possible at that rank."""
    images, classes = data.fashion(options.fashion)
    # The last tenth moves to other pixels, which is a new subspace, and is twice as strong.
    moved = images.copy()
    moved[54000:] = 2 * moved[54000:, np.random.default_rng(0).permutation(784)]
    cases = {
        "as stored": (images, 1.005),
        "sorted by class": (images[np.argsort(classes, kind="stable")], 1.015),
        "last tenth in a new subspace": (moved, 1.02),
    }

    def sharded(streams: list[list[Any]]) -> Any:
        sketches = ss.QB(50, center=True, seed=0).spawn(len(streams))
        for sketch, stream in zip(sketches, streams, strict=True):
            sketch.consume(stream)
        return ss.merge(sketches).finalize().components

    for case, (matrix, ceiling) in cases.items():
        runs = {
            name: functools.partial(
                sharded, [list(data.as_columns(p)) for p in np.split(matrix, n)]
            )
            for name, n in {"QB, 4 shards": 4, "QB, 1 shard": 1}.items()
        }
        four, one = race(runs, options.repeats, data.over_optimal(matrix, 50, center=True))
        worst = max(_error(four), _error(one))
        outcome, target = f"{worst:.4f}× the least error", f"≤ {ceiling}×"
        yield Line(f"Fashion-MNIST, {case}", four, one, outcome, target, worst <= ceiling)


def scaled(options: Options) -> Iterator[Line]:
    images, _ = data.fashion(options.fashion)
    judge = data.over_optimal(images / images.std(axis=0, ddof=1), 50, center=True)
    units = np.random.default_rng(0).permutation(np.logspace(-6, 6, 784))

    def sharded(matrix: Any, count: int) -> Any:
        sketches = ss.QB(50, center=True, scale=True, seed=0).spawn(count)
        for sketch, part in zip(sketches, np.split(matrix, count), strict=True):
            sketch.consume(data.batches(part))
        return ss.merge(sketches).finalize().components

    for case, matrix in {"as stored": images, "in units over 12 orders": images * units}.items():
        counts = {"scaled QB, 4 shards": 4, "scaled QB, 1 shard": 1}
        runs = {name: functools.partial(sharded, matrix, n) for name, n in counts.items()}
        four, one = race(runs, 1, judge)
        worst = min(four.caught or 0.0, one.caught or 0.0)
        yield Line(
            f"Fashion-MNIST, {case}", four, one, f"{worst:.4f} caught", "≥ 0.99", worst >= 0.99
        )


def halves(options: Options) -> Iterator[Line]:
    """The error is relative, and the root mean square over ten seeds. The time is that of all."""
    images, _ = data.fashion(options.fashion)
    top, bottom = images[:, :392].copy(), images[:, 392:].copy()
    truth = top.T @ bottom
    methods: dict[str, dict[str, Any]] = {
        "DeflatedProduct(256)": {"method": "deflated"},
        "SampledProduct(256)": {"method": "sampled"},
        "CountSketch, size 256": {"method": "projected", "projection": "countsketch"},
    }

    def seeds(**method: Any) -> list[Any]:
        return [ss.matmul(top.T, bottom, 256, seed=seed, **method) for seed in range(10)]

    def judge(products: list[Any]) -> float:
        squares = [((product.to_array() - truth) ** 2).sum() for product in products]
        return float(np.sqrt(np.mean(squares)) / np.linalg.norm(truth))

    runs = {name: functools.partial(seeds, **method) for name, method in methods.items()}
    ours, *others = race(runs, 1, judge)
    for other in others:
        ratio = _error(other) / _error(ours)
        work = "Fashion-MNIST, top by bottom halves, 10 seeds"
        yield Line(work, ours, other, f"{ratio:.3g}× as accurate", "≥ 8×", ratio >= 8)


def reported(options: Options) -> Iterator[str]:
    """A table of its own: the error that a product reports over the true one, in 100 runs."""
    rng, count = np.random.default_rng(0), 2000
    sizes, is_rare = rng.uniform(1, 2, (count, 1)), np.arange(count)[:, None] % 100 == 57
    pairs = {
        "Terms of which a hundredth disagree": lambda: (sizes, np.where(is_rare, -1.0, 1.0)),
        "A decaying spectrum": lambda: [rng.normal(size=(count, 100)) / np.arange(1, 101)] * 2,
    }
    yield "\n| Pair | Sketch | Reported / true: least, median, most |\n|---|---|---|"
    for name, pair in pairs.items():
        for method in ("sampled", "directions") if "spectrum" in name else ("sampled",):
            ratios = []
            for seed in range(100):
                A, B = pair()
                product = ss.matmul(A.T, B, 32, method=method, seed=seed)
                ratios.append(product.error / np.linalg.norm(product.to_array() - A.T @ B))
            figures = ", ".join(f"{ratio:.2f}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
            yield f"| {name} | {method} | {figures} |"


def _error(timing: Timing) -> float:
    return np.inf if timing.error is None else timing.error
