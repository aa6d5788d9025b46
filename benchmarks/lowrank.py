"""QB beside IncrementalPCA, the exact Gram matrix, gensim and randomized_svd.

The error is ‖A - AVᵀV‖ for the components V, over the least that is possible at that rank.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import eigsh
from sklearn.decomposition import IncrementalPCA
from sklearn.utils.extmath import randomized_svd

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import (
    Line,
    Options,
    Run,
    as_accurate,
    faster,
    fastest,
    finalists,
    race,
    within,
)
from streamsketch.numerics.steps import fresh_count


def fashion(options: Options) -> Iterator[Line]:
    images, _ = data.fashion(options.fashion)
    stream = data.batches(images)
    runs = {
        "QB": lambda: _qb(stream, 50, center=True),
        "QB, single precision": lambda: _qb(stream, 50, center=True, precision="single"),
        "exact Gram matrix": lambda: _through_gram(stream, 50),
        **_incremental_pca(images, (100, 200, 400, 1500, 4000, 10000)),
    }
    judge = data.over_optimal(images, 50, center=True)
    qb, single, gram, *peers = race(runs, options.repeats, judge)
    peer = fastest(peers)
    work = "Fashion-MNIST, centered, rank 50"
    yield as_accurate(faster(work, qb, peer, 20))
    yield faster(work, single, peer)
    yield faster(work, qb, gram)


def arrow(options: Options) -> Iterator[Line]:
    images, _ = data.fashion(options.fashion)
    streams = {
        "QB from NumPy": data.batches(images),
        "QB from a list column": list(data.as_lists(images)),
        "QB from 784 columns": list(data.as_columns(images)),
    }
    runs = {name: functools.partial(_qb, s, 50, center=True) for name, s in streams.items()}
    judge = data.over_optimal(images, 50, center=True)
    arrays, lists, columns = race(runs, 2 * options.repeats, judge)
    yield within("Fashion-MNIST as Arrow", lists, arrays, 1.2)
    yield within("Fashion-MNIST as Arrow", columns, arrays, 1.6)


def wide(options: Options) -> Iterator[Line]:
    matrix = data.decaying(32768, 4096)
    stream, judge = data.batches(matrix), data.over_optimal(matrix, 50, center=True)
    held = ss.QB(50)._size  # each step multiplies by the directions it holds, and by fresh ones
    directions = np.random.default_rng(0).normal(size=(held + fresh_count(held), 4096))

    def bare_products() -> None:
        for batch in stream:
            (directions @ batch.T) @ batch

    runs = {
        "QB": lambda: _qb(stream, 50, center=True),
        "two bare products a block": bare_products,
        "exact Gram matrix": lambda: _through_gram(stream, 50),
        **_incremental_pca(matrix, (64, 128, 256, 512, 1024)),
    }
    qb, bare, gram, *peers = race(runs, options.repeats, lambda v: None if v is None else judge(v))
    work = "32,768 × 4,096, centered, rank 50"
    yield as_accurate(faster(work, qb, fastest(peers), 30))
    yield faster(work, qb, gram, 6)
    yield within(work, qb, bare, 1.5)


def text(options: Options) -> Iterator[Line]:
    from gensim.matutils import Sparse2Corpus
    from gensim.models import LsiModel

    matrix = data.wordnet(options.wordnet)
    stream, judge = data.batches(matrix), data.over_optimal(matrix, 100)
    corpus = list(Sparse2Corpus(matrix, documents_columns=False))
    words = {j: str(j) for j in range(matrix.shape[1])}

    def lsi(chunk: int) -> Any:
        model = LsiModel(corpus, 100, words, chunksize=chunk, random_seed=0)
        return model.projection.u.T

    variants = {f"gensim LSI, chunks of {n:,}": functools.partial(lsi, n) for n in (40000, 120000)}
    runs = {
        "QB": lambda: _qb(stream, 100),
        "gensim LSI, default chunks of 20,000": lambda: lsi(20000),
        **finalists(variants),
    }
    qb, default, *peers = race(runs, options.repeats, judge)
    work = "WordNet TF-IDF, rank 100"
    yield as_accurate(faster(work, qb, fastest(peers), 10))
    yield faster(work, qb, default)

    runs = {
        "factorize, power 2": lambda: ss.factorize(matrix, 100, power=2, seed=0).components,
        "randomized_svd, n_iter 2": lambda: randomized_svd(matrix, 100, n_iter=2, random_state=0)[
            2
        ],
    }
    yield as_accurate(faster(work, *race(runs, options.repeats, judge)))


def _qb(stream: list[Any], rank: int, **options: Any) -> Any:
    return data.fed(ss.QB(rank, seed=0, **options), stream).components


def _through_gram(stream: list[Any], rank: int) -> Any:
    """The centered Gram matrix by NumPy's symmetric product, then its leading eigenvectors."""
    width = stream[0].shape[1]
    gram, total = np.zeros((width, width)), np.zeros(width)
    for batch in stream:
        gram += batch.T @ batch
        total += batch.sum(axis=0)
    gram -= np.outer(total, total / sum(map(len, stream)))
    return eigsh(gram, rank)[1].T


def _incremental_pca(matrix: Any, sizes: tuple[int, ...]) -> dict[str, Run]:
    def fit(rows: Any, size: int) -> Any:
        return IncrementalPCA(50, batch_size=size).fit(rows).components_

    def variants(rows: Any) -> dict[str, Run]:
        return {f"IncrementalPCA, batches of {n:,}": functools.partial(fit, rows, n) for n in sizes}

    # Its time is linear in the rows, so the first part of them shows its best setting.
    return finalists(variants(matrix), variants(matrix[: max(4096, 2 * max(sizes))]))
