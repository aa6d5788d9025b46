"""The river estimators against river's own, a row at a time, on dicts of 100 features."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from river import preprocessing

from benchmarks.harness import Line, Options, faster, race
from streamsketch.integrations.river import OnlinePCA, RandomProjector
from streamsketch.numerics.arrays import Array

_NAMES = [f"feature_{j}" for j in range(100)]

Row = dict[str, float]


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
        axes = _transformed(model, [{name: 1.0} for name in _NAMES]) - origin
        best = np.linalg.norm(np.linalg.svd(centered, compute_uv=False)[10:])
        return float(np.linalg.norm(centered - centered @ axes @ axes.T) / best - 1)

    OnlinePCA(10, seed=0).learn_one(rows[0])  # loads the kernels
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

    RandomProjector(16, seed=0).transform_one(rows[0])  # loads the kernels
    contenders = {
        "RandomProjector(16)": lambda: run(RandomProjector(16, seed=0)),
        "river GaussianRandomProjector": lambda: run(
            preprocessing.GaussianRandomProjector(16, seed=0)
        ),
    }
    ours, peer = race(contenders, options.repeats, distortion)
    yield faster("project 5,000 dicts of 100 features", ours, peer)


def _stream(length: int, decay: float = 0.5) -> tuple[Array, list[Row]]:
    """Rows whose k-th singular value falls as k to the power -``decay``."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((100, 100)))[0]
    data = rng.standard_normal((length, 100)) * np.arange(1, 101) ** -decay @ rotation
    return data, [dict(zip(_NAMES, row, strict=True)) for row in data.tolist()]


def _transformed(model: Any, rows: list[Row]) -> Array:
    return np.array([list(model.transform_one(x).values()) for x in rows])
