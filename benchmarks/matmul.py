"""``matmul`` at an accuracy: its speed beside NumPy's, and how often it keeps its word."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, faster, race

ACCURACIES = (0.3, 0.1, 0.03, 0.01)


def matmul(options: Options) -> Iterator[Line]:
    """Both sides form their result. All is float32."""
    images = data.fashion(options.fashion)[0].astype(np.float32)
    yield from _lines("AᵀA of Fashion-MNIST", images.T, images, options)
    yield from _lines(
        "8,000 images times 8,000 others", images[:8000], images[8000:16000].T, options
    )
    rows = data.activations()[:24_000]
    yield from _lines("AᵀA of 24,000 × 3,072 activations", rows.T, rows, options)
    halves = map(np.ascontiguousarray, (rows[:, :1536].T, rows[:, 1536:]))
    yield from _lines("One half of those times the other", *halves, options)
    rng = np.random.default_rng(0)
    for m, n, p in (
        (3000,) * 3,
        (1000,) * 3,
        (300, 100_000, 300),
        (50, 10**6, 50),
        (4000, 64, 4000),
    ):
        A, B = (rng.standard_normal(shape, np.float32) for shape in ((m, n), (n, p)))
        work = f"Noise, {m:,} × {n:,} times {n:,} × {p:,}"
        yield from _lines(work, A, B, options, ACCURACIES if m == 3000 else (0.1,))
    words = data.embeddings()
    words = words - words.mean(axis=0)
    yield from _lines(
        "Centered embeddings, 6,000 times 6,000", words[:6000], words[-6000:].T, options
    )


def _lines(
    work: str, A: Any, B: Any, options: Options, accuracies: Sequence[float] = ACCURACIES
) -> Iterator[Line]:
    def formed(accuracy: float) -> Any:
        return ss.matmul(A, B, accuracy=accuracy, seed=0).to_array()

    runs, truth = {}, A @ B
    for accuracy in accuracies:
        method = ss.matmul(A, B, accuracy=accuracy, seed=0).method
        runs[f"matmul, accuracy {accuracy}, {method}"] = partial(formed, accuracy)
    runs["NumPy"] = lambda: A @ B
    *ours, peer = race(
        runs, options.repeats, lambda P: np.linalg.norm(P - truth) / np.linalg.norm(truth), 0.7
    )
    return (faster(work, timing, peer) for timing in ours)


def hard_products(rng: Any, m: int, n: int, p: int) -> dict[str, Callable[[], tuple[Any, Any]]]:
    """Ways to make an m × n and an n × p matrix whose product is hard to judge from a sample."""

    def noise(*shape: int) -> Any:
        return rng.standard_normal(shape, np.float32)

    def decaying(power: float) -> tuple[Any, Any]:
        shared = noise(n, 100) / np.arange(1, 101, dtype=np.float32) ** power
        return noise(m, 100) @ shared.T, shared @ noise(100, p)

    def one_direction(signs: Any, blur: float) -> tuple[Any, Any]:
        return noise(m, 1) + blur * noise(m, n), signs[:, None] * noise(1, p) + blur * noise(n, p)

    def cancelling(left: float) -> tuple[Any, Any]:
        A, B = decaying(0.5)
        half = n // 2
        A[:, half : 2 * half], B[half : 2 * half] = A[:, :half], left * noise(half, p) - B[:half]
        return A[:, : 2 * half], B[: 2 * half]

    def heavy_tails() -> tuple[Any, Any]:
        A, B = one_direction(np.ones(n, np.float32), 1.0)
        return A * rng.lognormal(0, 2, n).astype(np.float32), B

    def counts() -> tuple[Any, Any]:
        rates = 3 / np.arange(1, m + p + 1)
        both = sparse.csr_array(rng.poisson(rng.permutation(rates), (n, m + p)).astype(np.float32))
        return both[:, :m].T, both[:, m:]

    def signs(share: float) -> Any:
        return np.where(rng.random(n) < share, -1, 1).astype(np.float32)

    return {
        "A spectrum that falls fast": lambda: decaying(1.0),
        "A spectrum that falls slowly": lambda: decaying(0.3),
        "One direction, and noise": lambda: one_direction(signs(0), 0.7),
        "One direction, with a quarter of the signs turned": lambda: one_direction(
            signs(0.25), 0.05
        ),
        "One direction, with one sign in 200 turned": lambda: one_direction(signs(0.005), 0.02),
        "Halves that nearly cancel": lambda: cancelling(0.01),
        "Halves that cancel to float32's rounding": lambda: cancelling(1e-6),
        "Heavy-tailed terms": heavy_tails,
        "Sparse counts": counts,
    }


def errors_over_accuracy(A: Any, B: Any, seeds: range) -> Iterator[tuple[str, float]]:
    """For each accuracy and seed: the method, and the true error over the accuracy."""
    truth = A.astype(np.float64) @ B.astype(np.float64)
    truth = truth.toarray() if sparse.issparse(truth) else truth
    for accuracy in ACCURACIES:
        for seed in seeds:
            product = ss.matmul(A, B, accuracy=accuracy, seed=seed)
            error = np.linalg.norm(product.to_array() - truth) / np.linalg.norm(truth)
            yield str(product.method), error / accuracy
            if product.method == "exact":  # then further seeds say nothing new
                break


def matmul_trust(options: Options) -> Iterator[str]:
    """A table of its own, over three shapes, four accuracies, and five seeds for each repeat."""
    columns = "Runs | Sampled | Low rank | Under the accuracy | Over 1.3 times | Worst"
    yield f"\n| Product | {columns} |\n{'|---' * 7}|"
    runs, rng = collections.defaultdict(list), np.random.default_rng(0)
    for shape in ((300, 40_000, 300), (1200, 4000, 900), (2500, 800, 2500)):
        for name, make in hard_products(rng, *shape).items():
            runs[name] += errors_over_accuracy(*make(), range(5 * options.repeats))
    runs["All"] = [run for found in runs.values() for run in found]
    for name, found in runs.items():
        methods, ratios = map(np.array, zip(*found, strict=True))
        chosen = " | ".join(str((methods == method).sum()) for method in ("sampled", "lowrank"))
        kept = f"{(ratios < 1).mean():.1%} | {(ratios > 1.3).sum()} | {ratios.max():.2f}"
        yield f"| {name} | {len(found)} | {chosen} | {kept} |"
