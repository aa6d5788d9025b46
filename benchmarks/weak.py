"""QB where real components lie near the noise. Each component is judged, and not only their sum."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Options

Build = Callable[[], Any]  # gives an empty sketch


def spiked(rows: int, width: int, variances: Any, noise: Any = None, seed: int = 0) -> Any:
    """Noise, by default standard normal, plus orthonormal directions of these added variances."""
    rng = np.random.default_rng(seed)
    directions = np.linalg.qr(rng.normal(size=(width, len(variances)))).Q.T
    signal = rng.normal(size=(rows, len(variances))) * np.sqrt(variances) @ directions
    return signal + (rng.normal(size=(rows, width)) if noise is None else noise)


def genotypes(people: int = 400, variants: int = 4000, drift: float = 0.005) -> Any:
    """Standardized variants of four populations, by the model of Balding and Nichols."""
    rng, scale = np.random.default_rng(0), (1 - drift) / drift
    ancestral = rng.uniform(0.1, 0.9, variants)
    frequencies = rng.beta(ancestral * scale, (1 - ancestral) * scale, size=(4, variants))
    calls = rng.binomial(2, frequencies[np.arange(people) * 4 // people]).astype(float)
    return (calls - calls.mean(axis=0)) / calls.std(axis=0)


def correlated_rows(rows: int, width: int) -> Any:
    """Each row's noise is mostly that of the row before."""
    noise = np.random.default_rng(1).normal(size=(rows, width))
    for before, row in itertools.pairwise(noise):
        row[:] = 0.95 * before + (1 - 0.95**2) ** 0.5 * row
    return spiked(rows, width, [12, 8, 5], noise)


def heavy_tails(rows: int, width: int) -> Any:
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(rows, width)) / np.sqrt(rng.chisquare(4, size=(rows, 1)) / 2)
    return spiked(rows, width, [6, 4, 3], noise)


def unequal_noise(rows: int, width: int) -> Any:
    noise = np.random.default_rng(1).normal(size=(rows, width)) * np.linspace(0.3, 1.6, width)
    return spiked(rows, width, [6, 4, 2.5], noise)


def sparse_counts(rows: int, width: int) -> Any:
    """Poisson counts of four kinds of cells, whose rates differ a little."""
    rng = np.random.default_rng(1)
    rates = 0.1 * np.exp(0.2 * rng.normal(size=(4, width)))
    return sparse.csr_array(rng.poisson(rates[rng.integers(4, size=rows)]).astype(np.float32))


def mixed_units(rows: int, width: int) -> Any:
    return spiked(rows, width, [2, 1, 0.7]) * np.logspace(-3, 3, width)


def one_pass(rows: Any, build: Build) -> Any:
    return data.fed(build(), data.batches(rows))


def in_shards(rows: Any, build: Build, count: int) -> Any:
    shards = build().spawn(count)
    for shard, part in zip(shards, data.batches(rows, -(-rows.shape[0] // count)), strict=False):
        shard.update(part)
        shard.flush()
    return ss.merge(shards).finalize()


def in_days(rows: Any, build: Build) -> Any:
    """Each day of 100 rows is sketched alone, and merged into a total that is then flushed."""
    total = build()
    for part in data.batches(rows, 100):
        day = build()
        day.update(part)
        total.merge(day)
        total.flush()
    return total.finalize()


WAYS: dict[str, Callable[[Any, Build], Any]] = {
    "One pass": one_pass,
    "8 shards": lambda rows, build: in_shards(rows, build, 8),
    "64 shards": lambda rows, build: in_shards(rows, build, 64),
    "Days of 100 rows": in_days,
}


def judge(rows: Any, rank: int, scale: bool = False) -> Callable[[Any], Any]:
    """For centered rows: each component's variance over the true eigenvalue of its place."""
    if rows.shape[0] < rows.shape[1] and not scale:
        centered = rows - rows.mean(axis=0)
        best = np.linalg.eigvalsh(centered @ centered.T)[::-1][:rank]
        return lambda result: ((centered @ result.components.T) ** 2).sum(axis=0) / best
    gram = data.scatter(rows, center=True)
    if scale:
        gram = gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    best = np.sort(eigsh(gram, rank, return_eigenvectors=False, tol=1e-8))[::-1]
    return lambda result: np.vecdot(result.components @ gram, result.components) / best


def weak(options: Options) -> Iterator[str]:
    """A table of its own. Each cell: the route, and the worst component's share of its variance."""
    size = 20_000, 1000
    cases: dict[str, tuple[Callable[[], Any], int]] = {
        "Genotypes, 400 × 4,000": (genotypes, 3),
        "Spiked: 1.5, 1, 0.7": (lambda: spiked(40_000, 2000, [1.5, 1, 0.7]), 3),
        "Spiked: 300, 100, 0.9, 0.7": (lambda: spiked(40_000, 2000, [300, 100, 0.9, 0.7]), 4),
        "Spiked: 6, 4, 3": (lambda: spiked(40_000, 2000, [6, 4, 3]), 3),
        "Spiked: 20, 14, 10": (lambda: spiked(40_000, 2000, [20, 14, 10]), 3),
        "Fashion-MNIST": (lambda: data.fashion(options.fashion)[0], 50),
        "Correlated rows": (lambda: correlated_rows(*size), 3),
        "Heavy tails": (lambda: heavy_tails(*size), 3),
        "Unequal noise": (lambda: unequal_noise(*size), 3),
        "Sparse counts": (lambda: sparse_counts(*size), 3),
        "Mixed units, scaled": (lambda: mixed_units(*size), 3),
    }
    yield f"\n| Data | Rank | {' | '.join(WAYS)} | Tiers alone |\n{'|---' * (len(WAYS) + 3)}|"
    for name, (make, rank) in cases.items():
        yield f"| {name} | {rank} | {' | '.join(_cells(make(), rank, 'scaled' in name))} |"


def _cells(rows: Any, rank: int, scale: bool) -> Iterator[str]:
    def build(**more: Any) -> Any:
        return ss.QB(rank, center=True, scale=scale, seed=0, **more)

    shares = judge(rows, rank, scale)
    runs = [*((way, build) for way in WAYS.values()), (one_pass, lambda: build(exact_width=0))]
    for way, builder in runs:
        with warnings.catch_warnings(action="ignore"):
            result = way(rows, builder)
        doubt = f", {result.resolved} resolved" * (result.resolved < rank)
        yield f"{result.route}, {shares(result).min():.2f}{doubt}"
