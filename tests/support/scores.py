"""A table whose columns have different units, and the scores that scikit-learn gives."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

RANDOM = np.random.default_rng(0)
UNITS = RANDOM.normal(size=(300, 5)) @ RANDOM.normal(size=(5, 5)) * [1e-4, 1, 50, 1e6, 3] + 7


def assert_scores(frame, expected, atol=1e-8):
    found = np.asarray(frame.filter(like="component_") if hasattr(frame, "filter") else frame)
    assert_allclose(found * np.sign((found * expected).sum(axis=0)), expected, atol=atol)


def standardized_scores(A, rank):
    scores = PCA(rank, svd_solver="full").fit_transform(StandardScaler().fit_transform(A))
    return scores * np.sqrt(1 - 1 / len(A))


def write_customers():
    frame = pd.DataFrame(UNITS).add_prefix("x").assign(city="Oslo")
    frame.insert(0, "id", [f"{row:03}" for row in range(len(frame))])
    frame.to_csv("customers.csv", index=False)
    return frame
