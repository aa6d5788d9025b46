"""Rounding is neither scaled nor whitened into a signal, and small real variation is kept."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.integrations.sklearn import StreamingPCA
from streamsketch.preprocessing import FillMean, Scale, fit
from tests.support.catalog import fed

pytestmark = pytest.mark.filterwarnings("ignore:.* resolved")
RNG, N = np.random.default_rng(0), 5000
G, SHARES = RNG.normal(size=(N, 32)), RNG.dirichlet(np.ones(8), N).astype(np.float32)
CONSTANT = {
    "steps": np.diff(np.arange(N + 1) * 0.1),
    "late steps": np.diff(1e6 + np.arange(N + 1) / 3),
    "shuffled": RNG.permutation(np.diff(np.linspace(0, 7e-20, N + 1))),
    "added and taken off": (1e3 * G[:, 9] - 0.7) - 1e3 * G[:, 9],
    "float32 sums": SHARES.sum(axis=1).astype(float),
}
VARYING = {
    "offset": 1e9 + 1e-3 * G[:, 9],
    "a millisecond": 1.7e9 + 1e-3 * RNG.random(N),
    "whole milliseconds": 1.7e12 + np.arange(N) % 2,
    "quarters": 1e9 + 0.25 + np.arange(N) % 2 / 2,
    "a rare change": np.float32(np.where(np.arange(N) == 1, 101.3259, 101.3253)).astype(float),
    "float32": (300 + 1e-3 * G[:, 9]).astype(np.float32).astype(float),
}


def scales(column):
    """The column's scale, by each way that finds one."""
    X = np.column_stack([column, G[:, :2]])
    shards = ss.QB(2, center=True, scale=True).spawn(2)
    for shard, part in zip(shards, (X[:3000], X[3000:]), strict=True):
        fed(shard, *np.array_split(part, 7)).flush()
    sketches = [
        ss.from_bytes(ss.merge(shards).to_bytes()),
        fed(ss.QB(2, center=True, scale=True, sample=0.1, seed=0), X),
        fed(ss.ExactProduct(scale=True), sparse.csr_array(X)),
    ]
    gappy = np.where(np.arange(N)[:, None] % 2500, X, np.nan)
    steps = fit([Scale()], sparse.csr_array(X)), fit([FillMean(), Scale()], np.split(gappy, 10))
    return [each.scale[0] for each in (*(s.finalize() for s in sketches), *(s[-1] for s in steps))]


@pytest.mark.parametrize("column", CONSTANT.values(), ids=CONSTANT)
def test_a_column_of_rounding_is_constant(column):
    assert column.std() > 1e-15 * abs(column.mean())
    assert set(scales(column)) == {1.0}
    X = np.column_stack([column, G[:, :2]])
    pca = ss.factorize(X, 3, center=True, scale=True)
    assert_allclose(pca.explained_variance.sum(), 2)
    assert not pca.transform(X, whiten=True)[:, 2].any()


@pytest.mark.parametrize("column", VARYING.values(), ids=VARYING)
def test_small_variation_on_a_large_offset_is_scaled(column):
    assert_allclose(scales(column), (column - column[0]).std(ddof=1), rtol=1e-3)


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("options", [{}, {"scale": True}, {"both_factors": True}, {"sample": 0.5}])
def test_float32_rounding_whitens_to_zero(options, offset):
    X = (G - G.mean(axis=1, keepdims=True) + offset).astype(np.float32)  # of rank 31
    shards = ss.QB(32, center=True, seed=0, **options).spawn(2)
    total = ss.merge([fed(shards[0], X[:4500]), fed(shards[1], X[4500:])])
    pca = ss.from_bytes(ss.from_bytes(total.to_bytes()).finalize().to_bytes())
    scores = pca.transform(X + np.float32(1e-3), whiten=True)
    assert not scores[:, 31].any()
    assert_allclose(scores[:, :31].std(axis=0), 1, rtol=0.05)
    assert not StreamingPCA(whiten=True).fit_transform(X)[:, 31].any()


def test_a_rare_change_counts_even_if_it_is_a_shard_of_its_own():
    parts = [np.full((n, 1), value, np.float32) for n, value in ((N, 101.3253), (1, 101.3259))]
    right = np.concatenate(parts).astype(float).std(ddof=1)
    shards = [
        fed(each, part) for each, part in zip(ss.QB(1, scale=True).spawn(2), parts, strict=True)
    ]
    assert_allclose(ss.merge(shards).finalize().scale, right, rtol=1e-6)
    assert_allclose(fit([Scale()], parts)[0].scale, right, rtol=1e-6)


def test_a_component_above_a_real_one_is_never_taken_for_rounding():
    X = np.column_stack([np.tile([0, 1, 1, 0, 1], N // 5), 16e6 + np.arange(N) % 4])
    for rank in (1, 2):
        found = ss.factorize(X.astype(np.float32), rank, center=True).explained_variance
        assert_allclose(found, [1.25, 0.24][:rank], rtol=1e-3)


def test_weak_real_components_are_still_whitened():
    small_units = (G[:, :3] * [1e4, 1, 1e-6] + [1e6, 0, 0]).astype(np.float32)
    nearly_equal = G[:, :1] + 1e-9 * G[:, 1:4]
    for X in (small_units, nearly_equal):
        scores = ss.factorize(X, 3, center=True).transform(X, whiten=True)
        assert_allclose(scores.std(axis=0, ddof=1), 1, rtol=1e-4)
