"""Data and shorthands for the tests of the river estimators."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from streamsketch.integrations.river import OnlinePCA, RandomProjector, SubspaceAnomaly

LEARNERS = [OnlinePCA, SubspaceAnomaly]
ESTIMATORS = [*LEARNERS, RandomProjector]
FORGETTING = [{}, {"half_life": 40}, {"window_size": 64}]
FRAMES = {
    "pandas": lambda columns: pd.DataFrame(columns).rename(index=lambda i: f"row {i}"),
    "polars": pl.DataFrame,
    "table": pa.table,
    "batch": pa.record_batch,
}


def names(width):
    return [f"f{j:02}" for j in range(width)]


def dicts(data):
    return [dict(zip(names(data.shape[1]), row, strict=True)) for row in data.tolist()]


def frame(data, kind="pandas"):
    return FRAMES[kind](dict(zip(names(data.shape[1]), data.T.copy(), strict=True)))


def sample(length, width=8, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((length, width)) * 0.6 ** np.arange(width) + 3


def taught(model, rows):
    for x in rows:
        model.learn_one(x)
    return model


def answers(model, rows):
    if isinstance(model, SubspaceAnomaly):
        return np.array([[model.score_one(x)] for x in rows])
    return np.array([list(model.transform_one(x).values()) for x in rows])


def answer_many(model, X):
    return model.score_many(X) if isinstance(model, SubspaceAnomaly) else model.transform_many(X)


def axes(pca, width):
    return answers(pca, dicts(np.eye(width))) - answers(pca, [{}])


def assert_close(actual, expected, atol=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=atol)
