"""The river estimators against river's own, a row at a time."""

from __future__ import annotations

import functools
import gc
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from river import linear_model, optim, preprocessing

from benchmarks import data as matrices
from benchmarks.harness import Line, Options, faster, race
from streamsketch.integrations.river import OnlinePCA, OnlineRidge, RandomProjector, SubspaceAnomaly
from streamsketch.numerics.arrays import Array

Row = dict[str, float]


def online_ridge(options: Options) -> Iterator[Line]:
    """Predict and then learn each row. The error is the root-mean-square one of those predictions.

    The embeddings' target is the logarithm of a word's place in the vocabulary, which is by falling
    frequency. The made-up streams' targets are linear in the features, plus unit noise.
    """
    rng = np.random.default_rng(0)
    words, places = _words(20_000)
    streams = {"word embeddings": (words, np.log(places) - np.log(places).mean())}
    for name, size in [("a signal as large as the noise", 1), ("a signal 20 times the noise", 20)]:
        X = rng.normal(size=(20_000, 384))
        streams[name] = X, size * X @ rng.normal(size=384) / 384**0.5 + rng.normal(size=len(X))
    makers = {
        "OnlineRidge": OnlineRidge,
        "BayesianLinearRegression": linear_model.BayesianLinearRegression,
        "scaler and SGD": lambda: (
            preprocessing.StandardScaler() | linear_model.LinearRegression(optim.SGD(1e-4))
        ),
    }
    for name, (X, y) in streams.items():
        pairs = list(zip(_dicts(X), y.tolist(), strict=True))
        runs = {key: functools.partial(_progressive, make, pairs) for key, make in makers.items()}
        ours, *peers = race(
            runs, options.repeats, lambda found, y=y: np.mean((found - y) ** 2) ** 0.5
        )
        for peer in peers:
            yield faster(f"20,000 dicts of 384 features: {name}", ours, peer)


def online_classes(options: Options) -> Iterator[Line]:
    """A logistic regression with and without a PCA before it. The error is the share misclassed."""
    images, classes = matrices.fashion(options.fashion)
    chosen = np.flatnonzero((classes == 2) | (classes == 4))
    words, places = _words(12_000)
    streams = {
        "12,000 images: pullover or coat": (images[chosen], classes[chosen] == 2),
        "12,000 word embeddings: common or rare": (words, places < np.median(places)),
    }
    logistic = linear_model.LogisticRegression
    makers = {
        "OnlinePCA(32), whitened and aligned": lambda: (
            OnlinePCA(32, whiten=True, align=True, seed=0) | logistic()
        ),
        "no PCA": logistic,
        "no PCA, a scaler": lambda: preprocessing.StandardScaler() | logistic(),
    }
    for name, (X, y) in streams.items():
        pairs = list(zip(_dicts(X), y.tolist(), strict=True))
        runs = {key: functools.partial(_progressive, make, pairs) for key, make in makers.items()}
        ours, *peers = race(runs, options.repeats, lambda found, y=y: np.mean(found != y))
        for peer in peers:
            yield faster(name, ours, peer)


def row_times(options: Options) -> Iterator[str]:
    """A table of its own: the time to answer for a row and then learn it, over 20,000 rows."""
    text = matrices.wordnet(options.wordnet)
    text = text[np.random.default_rng(0).permutation(text.shape[0])[:20_000]].tolil()
    glosses = [dict(zip(*row, strict=True)) for row in zip(text.rows, text.data, strict=True)]
    dense = _dicts(_words(20_000)[0])
    cases = [
        ("OnlineRidge()", "384 features", OnlineRidge, dense),
        ("OnlineRidge(half_life=1000)", "The same", lambda: OnlineRidge(half_life=1000), dense),
        ("BayesianLinearRegression()", "The same", linear_model.BayesianLinearRegression, dense),
        ("OnlinePCA(32)", "The same", lambda: OnlinePCA(32, seed=0), dense),
        ("SubspaceAnomaly(32)", "The same", lambda: SubspaceAnomaly(32, seed=0), dense),
        ("OnlinePCA(32)", "WordNet's glosses", lambda: OnlinePCA(32, seed=0), glosses),
        ("RandomProjector(256)", "The same", lambda: RandomProjector(256, seed=0), glosses),
    ]
    yield "\n| Estimator | Rows | Median | 99th percentile | Worst |\n|---|---|---|---|---|"
    for name, what, make, rows in cases:
        rounds = [_row_seconds(make(), rows) for _ in range(options.repeats)]
        figures = np.median(np.percentile(rounds, [50, 99, 100], axis=1), axis=1)
        cells = (f"{float(f'{1e3 * seconds:.2g}'):g} ms" for seconds in figures)
        yield f"| `{name}` | {what} | {' | '.join(cells)} |"


def online_pca(options: Options) -> Iterator[Line]:
    """Learn and transform each row. The error is the excess over that of the best subspace."""
    data, rows = _stream(20_000)

    def run(model: Any) -> Any:
        for x in rows:
            model.learn_one(x)
            model.transform_one(x)
        return model

    def excess(model: Any) -> float | None:
        if not isinstance(model, OnlinePCA):
            return None
        centered = data - data.mean(axis=0)
        origin = _transformed(model, [{}])
        axes = _transformed(model, [{name: 1.0} for name in rows[0]]) - origin
        best = np.linalg.norm(np.linalg.svd(centered, compute_uv=False)[10:])
        return float(np.linalg.norm(centered - centered @ axes @ axes.T) / best - 1)

    contenders = {
        "OnlinePCA(10)": lambda: run(OnlinePCA(10, seed=0)),
        "river StandardScaler": lambda: run(preprocessing.StandardScaler()),
    }
    ours, peer = race(contenders, options.repeats, excess)
    yield faster("learn and transform 20,000 dicts of 100 features", ours, peer)


def swaps(options: Options) -> Iterator[str]:
    """A table of its own: how often an output of `OnlinePCA` turns to another direction."""
    yield "\n| Standard deviations | Turns by over 45° in rows 100 to 5,000 |\n|---|---|"
    for leading in ([3, 3, 3], [3, 2.9, 2.8], [9, 6, 3]):
        rows = np.random.default_rng(0).normal(size=(5000, 10)) * [*leading, *[1] * 7]
        model, axes = OnlinePCA(3, seed=0), []
        for part in np.split(rows, 100):
            for row in part.tolist():
                model.learn_one(dict(enumerate(row)))
            units = _transformed(model, [{j: 1.0} for j in range(10)])
            axes.append(units - _transformed(model, [{}]))
        cosines = np.einsum("tjk,tjk->tk", axes[1:-1], axes[2:])
        yield f"| {leading} | {np.count_nonzero(cosines < 0.5**0.5)} |"


def random_projector(options: Options) -> Iterator[Line]:
    """Transform each row. The error is the root-mean-square distortion of squared lengths."""
    data, rows = _stream(5_000, decay=0.0)

    def distortion(outputs: list[Row]) -> float:
        squares = np.array([sum(value**2 for value in out.values()) for out in outputs])
        return float(np.sqrt(np.mean((squares / (data**2).sum(axis=1) - 1) ** 2)))

    def run(model: Any) -> list[Row]:
        return [model.transform_one(x) for x in rows]

    contenders = {
        "RandomProjector(16)": lambda: run(RandomProjector(16, seed=0)),
        "river GaussianRandomProjector": lambda: run(
            preprocessing.GaussianRandomProjector(16, seed=0)
        ),
    }
    ours, peer = race(contenders, options.repeats, distortion)
    yield faster("project 5,000 dicts of 100 features", ours, peer)


def _progressive(make: Any, pairs: list[tuple[Row, Any]]) -> Array:
    """Each row's prediction by a model that has learned all the rows before it."""
    model, found = make(), []
    for x, y in pairs:
        found.append(model.predict_one(x))
        model.learn_one(x, y)
    return np.array(found)


def _row_seconds(model: Any, rows: list[Row]) -> Array:
    verbs = ("predict_one", "score_one", "transform_one")
    answer = next(getattr(model, verb) for verb in verbs if hasattr(model, verb))
    gc.collect()
    ends = [time.perf_counter()]
    for number, x in enumerate(rows):
        answer(x)
        model.learn_one(x, *[number % 7] * model._supervised)
        ends.append(time.perf_counter())
    return np.diff(ends)


def _words(length: int) -> tuple[Array, Array]:
    """Embeddings of 384 features, of words drawn at random, and the words' places."""
    words = np.arange(1996, 29_612)  # the rest are marks, single characters and unused rows
    chosen = np.random.default_rng(0).permutation(words)[:length]
    return matrices.minilm_embeddings()[chosen].astype(np.float64), chosen - words[0] + 1


def _dicts(data: Array) -> list[Row]:
    names = [f"feature_{j}" for j in range(data.shape[1])]
    return [dict(zip(names, row, strict=True)) for row in data.tolist()]


def _stream(length: int, decay: float = 0.5) -> tuple[Array, list[Row]]:
    """Rows whose k-th singular value falls as k to the power -``decay``."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((100, 100)))[0]
    data = rng.standard_normal((length, 100)) * np.arange(1, 101) ** -decay @ rotation
    return data, _dicts(data)


def _transformed(model: Any, rows: list[Row]) -> Array:
    return np.array([list(model.transform_one(x).values()) for x in rows])
