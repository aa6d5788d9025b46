"""QB in float64 beside IncrementalPCA and randomized_svd."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.decomposition import IncrementalPCA
from sklearn.utils.extmath import randomized_svd

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Run, faster, fastest, finalists, race


def fashion(options: Options) -> Iterator[Line]:
    images, _ = data.fashion(options.fashion)
    stream = data.batches(images)
    runs = {
        "QB": lambda: _qb(stream, 50, center=True),
        **_incremental_pca(images, (100, 200, 400, 1500, 4000, 10000)),
    }
    judge = data.over_optimal(images, 50, center=True)
    qb, *peers = race(runs, options.repeats, judge)
    yield faster("Fashion-MNIST, float64, rank 50", qb, fastest(peers))


def passes(options: Options) -> Iterator[Line]:
    matrix = data.wordnet(options.wordnet)
    runs = {
        "factorize, power 2": lambda: ss.factorize(matrix, 100, power=2, seed=0).components,
        "randomized_svd, n_iter 2": lambda: randomized_svd(matrix, 100, n_iter=2, random_state=0)[
            2
        ],
    }
    timings = race(runs, options.repeats, data.over_optimal(matrix, 100))
    yield faster("WordNet TF-IDF, rank 100", *timings)

    rows = data.embeddings()
    truth = np.sqrt(np.linalg.eigvalsh(data.scatter(rows, True))[::-1][:50])
    result = ss.factorize(rows, 50, accuracy=1e-6, center=True, seed=0)
    runs = {
        "factorize, accuracy 1e-6": lambda: ss.factorize(
            rows, 50, accuracy=1e-6, center=True, seed=0
        ),
        "factorize, power 2": lambda: ss.factorize(rows, 50, power=2, center=True, seed=0),
    }
    ours, plain = race(runs, 1, lambda found: abs(found.singular_values / truth - 1).max())
    work = "Word embeddings, rank 50; the worst singular value's error"
    yield Line(work, ours, plain, f"{result.passes} passes")


def _qb(stream: list[Any], rank: int, **options: Any) -> Any:
    return data.fed(ss.QB(rank, seed=0, **options), stream).components


def _incremental_pca(matrix: Any, sizes: tuple[int, ...]) -> dict[str, Run]:
    def fit(rows: Any, size: int) -> Any:
        peer = IncrementalPCA(50)
        for batch in np.array_split(rows, len(rows) // size):  # fit() would copy all the rows
            peer.partial_fit(batch)
        return peer.components_

    def variants(rows: Any) -> dict[str, Run]:
        return {f"IncrementalPCA, batches of {n:,}": functools.partial(fit, rows, n) for n in sizes}

    # Its time is linear in the rows, so the first part of them shows its best setting.
    return finalists(variants(matrix), variants(matrix[: max(4096, 2 * max(sizes))]))
