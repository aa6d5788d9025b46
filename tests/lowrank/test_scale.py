"""Scaling each feature in the same pass."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from tests.support.catalog import fed

containers = pytest.mark.parametrize("container", [np.array, sparse.csr_array])


def in_wild_units(count, width):
    """Five factors and noise, with a constant feature, an empty one, and a third of it zero."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, 5)) @ rng.normal(size=(5, width)) + rng.normal(size=(count, width))
    A = (A + 1) * (rng.random(A.shape) > 1 / 3) * rng.permutation(np.logspace(-6, 6, width))
    A[:, 1], A[:, 2] = 0.1, 0
    return A


def standardized(A, weights, center):
    mean = np.average(A, 0, weights)
    scale = np.sqrt(weights @ (A - mean) ** 2 / (weights.sum() - 1))
    scale[np.ptp(A[weights > 0], axis=0) == 0] = 1
    return np.sqrt(weights)[:, None] * (A - center * mean) / scale, scale


def weighted_decayed_and_merged(template, A, container):
    weights = np.arange(len(A)) % 3 * 0.7
    shards = template.spawn(3)
    for shard, part, w in zip(shards, np.split(A, 3), np.split(weights, 3), strict=True):
        shard.update(container(part), weights=w)
    shards[0].decay(0.5)
    weights[: len(A) // 3] /= 2
    return ss.from_bytes(ss.merge(shards).to_bytes()).finalize(), weights


@containers
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("width", "both"), [(20, False), (20, True), (300, False), (300, True)])
def test_a_scaled_factorization(container, center, width, both):
    A = in_wild_units(4500, width)
    template = ss.QB(5, center=center, scale=True, both_factors=both, seed=0)
    result, weights = weighted_decayed_and_merged(template, A, container)
    C, scale = standardized(A, weights, center)
    truth = np.linalg.svd(C, compute_uv=False)[:5]
    assert_allclose(result.scale, scale, rtol=1e-12)
    assert_allclose(result.singular_values, truth, rtol=1e-9 if (width, both) == (20, 0) else 5e-3)
    assert result.error**2 + (result.singular_values**2).sum() == pytest.approx((C**2).sum())
    scores = result.transform(container(A))
    assert_allclose(np.sqrt(weights)[:, None] * scores, C @ result.components.T, atol=1e-9)
    assert_allclose(result.transform(result.inverse_transform(scores)), scores, atol=1e-9)
    indices, _, X = result.cx(5)
    assert np.linalg.norm(C - C[:, indices] @ X) < 3 * result.error
    if both:
        assert_allclose(result.B, result.Q.T @ C, atol=1e-9)


def test_the_variances_are_the_correlation_matrix_s_eigenvalues():
    A = in_wild_units(2000, 20)[:, 3:]
    A[5, 5] = np.nan
    result = fed(ss.QB(17, center=True, scale=True, missing="skip"), A).finalize()
    truth = np.linalg.eigvalsh(np.corrcoef(np.delete(A, 5, 0).T))[::-1]
    assert_allclose(result.explained_variance, truth, rtol=1e-9)


@containers
@pytest.mark.parametrize("center", [False, True])
def test_a_scaled_product_scales_its_targets_too(container, center):
    A = in_wild_units(900, 12)
    result, weights = weighted_decayed_and_merged(
        ss.ExactProduct(center=center, scale=True), A, container
    )
    C = standardized(A, weights, center)[0]
    assert_allclose(result.to_array(), C.T @ C, atol=1e-8)
    pair = ss.ExactProduct(center=center, scale=True)
    pair.update(container(A[:, :8]), A[:, 8:], weights=weights)
    assert_allclose(pair.finalize().to_array(), C[:, :8].T @ C[:, 8:], atol=1e-8)


def test_a_feature_that_dicts_bring_late_was_zero_before():
    sketch = ss.QB(2, center=True, scale=True)
    fed(sketch, [{"a": 1}, {"a": 2}]).flush()
    result = fed(sketch, {"a": 6, "b": 3}).finalize()
    assert_allclose(result.scale, np.std([[1, 0], [2, 0], [6, 3]], axis=0, ddof=1))
