"""QB on streams whose order is against it: how much of the best variance does it catch?"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Options


@dataclass(frozen=True)
class Stream:
    """``day`` is the number of rows that a running total takes at a time."""

    rows: Any
    rank: int
    day: int = 4000
    center: bool = True
    exact_width: int = (
        0  # by default their noise would take the exact route, where order is nothing
    )


def two_spectra() -> Stream:
    rows, scales = _normal(400_000, 400), np.arange(1, 401) ** -0.25
    rows[:200_000] *= scales
    rows[200_000:] *= 1.05 * scales[::-1]
    return Stream(rows, 10)


def late_direction() -> Stream:
    rows = _normal(200_000, 400)
    rows[100_000:, -1] *= 2
    return Stream(rows, 5)


def daily(center: bool = True) -> Stream:
    return Stream(_late_feature(36_500, 20_000, 10), 5, 100, center)


def late_feature() -> Stream:
    return Stream(_late_feature(400_000, 400_000, 2.5), 5)


def late_language() -> Stream:
    """900,000 documents of 12 words on 60 topics, then 90,000 on 3 topics in other words."""
    rng = np.random.default_rng(0)
    topics = np.concatenate([rng.integers(60, size=900_000), rng.integers(60, 63, size=90_000)])
    words = topics[:, None] * 40 + rng.integers(40, size=(len(topics), 12))
    cells = (np.ones(words.size), (np.arange(len(topics)).repeat(12), words.ravel()))
    return Stream(sparse.csr_array(cells), 3, 10_000, center=False)


def many_regimes() -> Stream:
    """Twenty regimes, each in 20 directions of its own, and some stronger than others."""
    rng, rows = np.random.default_rng(1), 0.3 * _normal(200_000, 400)
    for part in np.split(rows, 20):
        loads = rng.normal(size=(len(part), 20)) * rng.uniform(1, 3) / np.arange(1, 21) ** 0.3
        part += loads @ np.linalg.qr(rng.normal(size=(400, 20))).Q.T
    return Stream(rows, 5)


def strong_ending() -> Stream:
    rows = _normal(200_000, 400) / np.arange(1, 401) ** 0.3
    rows[-300:, -5:] *= 250
    return Stream(rows, 5)


def slow_rotation() -> Stream:
    """A decaying spectrum whose leading half turns into the other by a right angle and a half."""
    rows = _normal(200_000, 400) / np.arange(1, 401) ** 0.3
    turned = (rows[:, :200] + 1j * rows[:, 200:]) * np.exp(2.36j * np.linspace(0, 1, 200_000))[
        :, None
    ]
    return Stream(np.hstack([turned.real, turned.imag]), 5)


def _normal(rows: int, width: int) -> Any:
    return np.random.default_rng(0).normal(size=(rows, width))


def _late_feature(early: int, late: int, scale: float) -> Any:
    rows = np.zeros((early + late, 300))
    rows[:early, :30] = _normal(early, 30)
    rows[early:, -1:] = scale * _normal(late, 1)
    return rows


def one_pass(stream: Stream, seed: int = 0) -> Any:
    return data.fed(_empty(stream, seed), data.batches(stream.rows))


def running_total(stream: Stream, seed: int = 0) -> Any:
    """Each day is sketched alone and merged into a total, which is flushed, saved and loaded."""
    total = _empty(stream, seed)
    for rows in data.batches(stream.rows, stream.day):
        day = _empty(stream, seed)
        day.update(rows)
        total.merge(day)
        total.flush()
        total = ss.from_bytes(total.to_bytes())
    return total.finalize()


def sixteen_shards(stream: Stream, seed: int = 0) -> Any:
    shards = _empty(stream, seed).spawn(16)
    stretches = data.batches(stream.rows, -(-stream.rows.shape[0] // 16))
    for shard, rows in zip(shards, stretches, strict=True):
        shard.consume(rows)
    return ss.merge(shards).finalize()


def _empty(stream: Stream, seed: int) -> Any:
    return ss.QB(stream.rank, center=stream.center, seed=seed, exact_width=stream.exact_width)


def judge(stream: Stream) -> Callable[[Any], tuple[float, float, float]]:
    """Caught variance, that of the first component, and the worst reported variance's miss.

    The miss is a share of what is allowed: 10%, or three ``variance_error``s if that is more.
    """
    gram = data.scatter(stream.rows, stream.center) / (stream.rows.shape[0] - 1)
    best = np.linalg.eigvalsh(gram)[::-1][: stream.rank]

    def figures(result: Any) -> tuple[float, float, float]:
        true = np.einsum("ij,ij->i", result.components @ gram, result.components)
        allowed = np.maximum(0.1 * true, 3 * result.variance_error)
        miss = (abs(result.explained_variance - true) / allowed).max()
        return true.sum() / best.sum(), true[0] / best[0], miss

    return figures


def orders(options: Options) -> Iterator[str]:
    """A table of its own. Each cell: caught variance, the first component's, and the miss."""

    def by_class() -> Stream:
        images, classes = data.fashion(options.fashion)
        return Stream(images[np.argsort(classes, kind="stable")], 50, 1000)

    streams = {
        "Two spectra": two_spectra,
        "A late direction": late_direction,
        "Days, then a new feature": daily,
        "The same, not centered": lambda: daily(center=False),
        "A new feature halfway": late_feature,
        "A corpus with a late language": late_language,
        "Fashion-MNIST sorted by class": by_class,
        "Twenty regimes": many_regimes,
        "A short, strong ending": strong_ending,
        "Slow rotation": slow_rotation,
    }
    yield "\n| Stream | Rank | One pass | Running total | 16 shards |\n|---|---|---|---|---|"
    for name, make in streams.items():
        figures = judge(stream := make())
        ways = (figures(way(stream)) for way in (one_pass, running_total, sixteen_shards))
        cells = " | ".join("{:.3f}, {:.3f}, {:.2f}".format(*found) for found in ways)
        yield f"| {name} | {stream.rank} | {cells} |"
