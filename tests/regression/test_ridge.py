"""Ridge against scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model

import streamsketch as ss
from tests.support.catalog import rows


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("count", [20, 3000])
@pytest.mark.parametrize("alpha", [0.3, [0.3]])
def test_weighted_shards_equal_scikit_learn(center, container, count, alpha):
    X, Y = np.hsplit(rows(count), [27])
    weights = np.random.default_rng(1).exponential(size=count)
    shards = ss.Ridge(alpha, center=center, seed=0).spawn(3)
    for shard, own in zip(shards, np.split(np.arange(count), [1, count // 2]), strict=True):
        shard.update(container(X[own]), Y[own], weights=weights[own])
    model = ss.from_bytes(ss.from_bytes(ss.merge(shards).to_bytes()).finalize().to_bytes())
    peer = linear_model.Ridge(0.3, fit_intercept=center).fit(X, Y, weights)
    assert_allclose(model.coef, peer.coef_, atol=1e-11)
    assert_allclose(model.intercept, peer.intercept_, atol=1e-11)
    assert_allclose(model.predict(container(X)), peer.predict(X), atol=1e-11)
    assert model.r2.mean() == pytest.approx(peer.score(X, Y, weights))
