"""QB with its defaults, beside the fastest peer and setting that catches as much variance.

Every peer is tried once on all cores. Those that catch at least QB's variance less 0.1%, and are
within a factor of the quickest, race on one thread and on all.
"""

from __future__ import annotations

import functools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh
from sklearn.decomposition import PCA
from sklearn.utils.extmath import randomized_svd

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Run, faster, fastest, on_threads, race

_SLACK, _CONTENDERS = 0.001, 1.5
# Settings of one method, from the quickest to the most accurate.
Ladder = Iterable[tuple[str, Run]]


def narrow(options: Options) -> Iterator[Line]:
    matrix = data.decaying(500_000, 96).astype(np.float32)
    yield _dense("500,000 × 96", matrix, 10, options, exact=True)


def images(options: Options) -> Iterator[Line]:
    matrix = data.fashion(options.fashion)[0].astype(np.float32)
    yield _dense("Fashion-MNIST", matrix, 50, options)


def embeddings(options: Options) -> Iterator[Line]:
    matrix = data.embeddings()
    yield _dense("Word embeddings, 768 wide", matrix, 50, options)
    yield _dense("Word embeddings, 768 wide", matrix, 256, options, exact=True)


def activations(options: Options) -> Iterator[Line]:
    matrix = data.activations()
    yield _dense("Activations, 3,072 wide", matrix, 50, options)
    yield _dense("Activations, 3,072 wide", matrix, 256, options)


def counts(options: Options) -> Iterator[Line]:
    matrix = data.counts()
    solvers = [[_pca(PCA, "PCA", matrix, 50, name)] for name in ("arpack", "covariance_eigh")]
    yield _race("Sparse counts, 100,000 × 2,000", matrix, 50, True, [solvers], options)[0]


def text(options: Options) -> Iterator[Line]:
    from gensim.models import LsiModel

    matrix = data.wordnet(options.wordnet)
    words, columns = {j: str(j) for j in range(matrix.shape[1])}, sparse.csc_matrix(matrix.T)

    def lsi(extra: int, iterations: int) -> Any:
        given = {"extra_samples": extra, "power_iters": iterations, "random_seed": 0}
        return LsiModel(columns, 100, words, **given).projection.u.T

    def randomized(extra: int, iterations: int) -> Any:
        given = {"n_oversamples": extra, "n_iter": iterations, "random_state": 0}
        return randomized_svd(matrix, 100, **given)[2]

    def ladders(name: str, method: Callable[[int, int], Any]) -> list[Ladder]:
        return [
            [
                (f"{name}, {extra} extra, {n} iterations", functools.partial(method, extra, n))
                for n in range(1, 12)
            ]
            for extra in (100, 50, 10)
        ]

    peers = [ladders("gensim LSI on a CSC matrix", lsi), ladders("randomized_svd", randomized)]
    yield from _race("WordNet TF-IDF, float64, not centered", matrix, 100, False, peers, options)


def _dense(work: str, matrix: Any, rank: int, options: Options, exact: bool = False) -> Line:
    import faiss
    from sklearnex.decomposition import PCA as IntelPCA

    def with_faiss() -> Any:
        peer = faiss.PCAMatrix(matrix.shape[1], rank)
        peer.max_points_per_d = len(matrix)  # or it would sample the rows
        peer.train(matrix)
        return faiss.vector_to_array(peer.A).reshape(rank, -1)

    stream = data.batches(matrix)
    peers: list[Ladder] = [
        *([_pca(PCA, "PCA", matrix, rank, name)] for name in ("covariance_eigh", "arpack", "full")),
        [_pca(PCA, "PCA", matrix, rank, "randomized", iterated_power=n) for n in range(1, 12)],
        [_pca(IntelPCA, "Intel's PCA", matrix, rank, "covariance_eigh")],
        [("faiss", with_faiss)],
        [("streamed Gram matrix, eigh", lambda: _through_gram(stream, rank, lanczos=False))],
        [("streamed Gram matrix, eigsh", lambda: _through_gram(stream, rank, lanczos=True))],
    ]
    (line,) = _race(work, matrix, rank, True, [peers], options)
    if not exact:
        return line
    truth = np.sqrt(np.linalg.eigvalsh(data.scatter(matrix, True))[::-1][:rank])
    off = abs(data.fed(ss.QB(rank, center=True), stream).singular_values / truth - 1).max()
    return replace(line, outcome=f"{line.outcome}, values within {off:.0e}")


def _race(
    work: str,
    matrix: Any,
    rank: int,
    center: bool,
    groups: list[list[Ladder]],
    options: Options,
) -> list[Line]:
    """A line for the fastest of each group of peers."""
    stream, judge = data.batches(matrix), data.over_optimal(matrix, rank, center)

    def qb() -> Any:
        return data.fed(ss.QB(rank, center=center, seed=0), stream).components

    with warnings.catch_warnings(action="ignore"):
        least = judge(qb())[1] - _SLACK
        fields = [_contenders(group, lambda found: judge(found)[1] >= least) for group in groups]
        runs = {name: run for field in fields for name, run in field.items()}
        ours, *peers = race({"QB": qb, **runs}, options.repeats, judge)
    best = (fastest(peer for peer in peers if peer.name in field) for field in fields)
    return [faster(f"{work}, rank {rank}", ours, peer) for peer in best]


def _contenders(ladders: list[Ladder], is_enough: Callable[[Any], bool]) -> dict[str, Run]:
    found: dict[str, tuple[float, Run]] = {}
    for ladder in ladders:
        for name, run in ladder:
            seconds, result = _timed(run)
            if seconds < 2:  # the first call of a short run pays for loading
                seconds = min(seconds, _timed(run)[0], _timed(run)[0])
            if is_enough(result):
                found[name] = seconds, run
                break
            if seconds > _CONTENDERS * min((s for s, _ in found.values()), default=np.inf):
                break
    quickest = min(seconds for seconds, _ in found.values())
    runs = {
        name: run for name, (seconds, run) in found.items() if seconds <= _CONTENDERS * quickest
    }
    for name, run in list(runs.items()):
        if _timed(alone := on_threads(run, 1))[0] <= 1.2 * quickest:
            runs[f"{name}, 1 thread"] = alone
    return runs


def _timed(run: Run) -> tuple[float, Any]:
    start, result = time.perf_counter(), run()
    return time.perf_counter() - start, result


def _pca(kind: Any, name: str, matrix: Any, rank: int, solver: str, **more: Any) -> tuple[str, Run]:
    def fit() -> Any:
        return kind(rank, svd_solver=solver, random_state=0, **more).fit(matrix).components_

    return ", ".join([name, solver, *(f"{n} iterations" for n in more.values())]), fit


def _through_gram(stream: list[Any], rank: int, lanczos: bool) -> Any:
    """The centered Gram matrix by NumPy's symmetric product, all in the data's own precision."""
    width, dtype = stream[0].shape[1], stream[0].dtype
    gram, total = np.zeros((width, width), dtype), np.zeros(width, dtype)
    ones = np.ones(len(stream[0]), dtype)
    for batch in stream:
        gram += batch.T @ batch
        total += ones[: len(batch)] @ batch
    gram -= np.outer(total, total / sum(map(len, stream)))
    if lanczos:
        return eigsh(gram, rank)[1].T
    return eigh(gram, subset_by_index=(width - rank, width - 1))[1].T
