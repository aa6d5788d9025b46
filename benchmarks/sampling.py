"""What ``sample=`` buys, and whether its results say what it cost."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import streamsketch as ss
from benchmarks import data, inputs, sides, streams
from benchmarks.apart import race_apart
from benchmarks.harness import Line, Options, Run, faster, race

SHARE = 0.05
# The curves of speed against accuracy have a point for each of these.
SHARES, ITERATIONS = (0.2, SHARE, 0.01), (4, 1)


def sampled_embeddings(options: Options) -> Iterator[Line]:
    work, rows = "800,000 noisy word embeddings of 768", streams.noisy_embeddings(800_000)
    yield from _in_memory(work, rows, 64, options, ITERATIONS)


def sampled_file(options: Options) -> Iterator[Line]:
    work = "400,000 of those, from a Parquet list column"
    yield from _from_file(work, None, options, SHARES, ITERATIONS)


def sampled_images(options: Options) -> Iterator[Line]:
    work = "Fashion-MNIST in 16 shifts, sorted by class"
    yield from _in_memory(work, streams.shifted_images(options.fashion), 50, options)


def sampled_scores(options: Options) -> Iterator[Line]:
    work = "The Parquet list column, with float32 scores written as a list column"
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        yield from _from_file(work, Path(folder, "scores.parquet"), options, (SHARE,))


ROWS = (sampled_embeddings, sampled_file, sampled_images, sampled_scores)


def _in_memory(
    work: str, rows: Any, rank: int, options: Options, iterations: Sequence[int] = ()
) -> Iterator[Line]:
    def sketched(sample: float | None) -> Any:
        sketch = ss.QB(rank, center=True, sample=sample, seed=0)
        sketch.consume(rows)
        with warnings.catch_warnings(action="ignore", category=ss.SketchWarning):
            return sketch.finalize().components

    def fitted(**settings: Any) -> Any:
        return sides.fitted(rows, rank, **settings).components_

    runs = _contenders(sketched, fitted, SHARES, iterations)
    *others, exact = race(runs, options.repeats, data.over_optimal(rows, rank, center=True))
    return (faster(f"{work}, rank {rank}", timing, exact) for timing in others)


def _from_file(
    work: str,
    scores: Path | None,
    options: Options,
    shares: Sequence[float],
    iterations: Sequence[int] = (),
) -> Iterator[Line]:
    file = inputs.noisy_embeddings(options)
    both = (sides.streamed_vectors, sides.loaded_vectors)
    runs = _contenders(*(partial(side, file.path, 64, scores) for side in both), shares, iterations)
    *others, exact = race_apart(runs, options.repeats, file.judge(64))
    return (faster(f"{work}, rank 64", timing, exact) for timing in others)


def _contenders(
    sketched: Any, fitted: Any, shares: Sequence[float], iterations: Sequence[int]
) -> dict[str, Run]:
    """The last one is the exact PCA."""
    return {
        "QB": partial(sketched, sample=None),
        **{f"QB, sample={share}": partial(sketched, sample=share) for share in shares},
        **{f"Uniform subsample, {share}": partial(fitted, share=share) for share in shares},
        **{f"Randomized, {n} iterations": partial(fitted, iterations=n) for n in iterations},
        "scikit-learn's exact PCA": fitted,
    }


class Trust(NamedTuple):
    """The least share of the true variance of its place that a component, or a resolved one, has.

    ``covered`` is the share of the variances that lie within three errors of the truth.
    """

    worst: float
    worst_resolved: float
    covered: float


def judge(rows: Any, scale: bool = False) -> Callable[[Any], Trust]:
    """A judge of factorizations of these rows, centered."""
    gram = data.scatter(rows, center=True) / (rows.shape[0] - 1)
    norms = np.sqrt(gram.diagonal())
    correlations = gram / np.outer(norms, norms)
    # A factor's singular values keep their digits beside a far larger one, unlike eigenvalues.
    factor = np.linalg.cholesky(correlations + 1e-15 * np.eye(len(gram))).T * (
        1 if scale else norms
    )
    best = np.linalg.svd(factor, compute_uv=False) ** 2

    def judged(result: Any) -> Trust:
        along = ((factor @ result.components.T) ** 2).sum(axis=0)
        shares, gaps = along / best[: result.rank], abs(result.explained_variance - along)
        covered = gaps <= 3 * result.variance_error + 1e-5 * along
        return Trust(shares.min(), shares[: result.resolved].min(initial=1.0), covered.mean())

    return judged


def in_shards(rows: Any, rank: int, count: int, seed: int = 0, **options: Any) -> Any:
    shards = ss.QB(rank, **{"center": True, "sample": SHARE, "seed": seed} | options).spawn(count)
    for shard, part in zip(shards, data.batches(rows, -(-rows.shape[0] // count)), strict=True):
        shard.consume(part)
    with warnings.catch_warnings(action="ignore", category=ss.SketchWarning):
        return ss.merge(shards).finalize()


def hard_streams(options: Options) -> Iterator[tuple[str, Any, int, dict[str, Any]]]:
    """Each stream's name, its rows, the rank, and further settings."""
    size, tiers = (1_000_000, 256), {"exact_width": 0}
    images = streams.shifted_images(options.fashion)
    yield "Fashion-MNIST in 16 shifts, sorted by class", images, 50, {}
    yield "The same, in tiers", images, 50, tiers
    del images
    yield "Variances 1 / j, lognormal lengths", streams.lognormal_lengths(*size), 20, {}
    yield "Five large rows", streams.five_large_rows(*size), 20, {}
    yield "Unit rows, the last 2% with their own direction", streams.late_direction(*size), 20, {}
    yield "Noise of 200,000 × 1,000, and weak signals", streams.weak_spikes(200_000, 1000), 5, {}
    yield "A giant first row, and five large ones", streams.giant_first_row(*size), 20, {}
    yield "A giant late row, and five large ones", streams.giant_late_row(*size), 20, {}
    yield "Rare clusters", streams.rare_clusters(*size), 20, {}
    yield "Rare clusters, in tiers", streams.rare_clusters(400_000, 600), 20, tiers
    yield "A late regime", streams.late_regime(*size), 20, {}
    yield "Mixed units, and five large rows", streams.mixed_units(*size), 20, {}
    yield "The same, scaled", streams.mixed_units(*size), 5, {"scale": True}
    yield "One dominant direction, and five large rows", streams.dominant_direction(*size), 20, {}
    yield "Drifting means", streams.drifting(*size), 20, {}
    yield "30 equal variances", streams.equal_variances(*size), 20, {}
    yield "Sparse counts, 100,000 rows", data.counts(), 20, {}
    yield "Only 10,000 rows", streams.harmonic(10_000, 256), 20, {}


def sampled_trust(options: Options) -> Iterator[str]:
    """A table of its own, with the worst figures of as many seeds as there are repeats."""
    columns = "Rank | Shards | Multiplied | Worst | Resolved | Worst resolved | Within 3 errors"
    yield f"\n| Stream | {columns} |\n{'|---' * 8}|"
    for name, rows, rank, settings in hard_streams(options):
        judged = judge(rows, settings.get("scale", False))
        for count in (1, 8):
            results = [in_shards(rows, rank, count, s, **settings) for s in range(options.repeats)]
            worst, trusted, covered = np.min(list(map(judged, results)), axis=0)
            share, resolved = max(r.sampled for r in results), min(r.resolved for r in results)
            figures = f"{share:.1%} | {worst:.3f} | {resolved} | {trusted:.3f} | {covered:.0%}"
            yield f"| {name} | {rank} | {count} | {figures} |"
