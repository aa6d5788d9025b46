"""What products say of their own error: the estimate is calibrated, and the bound holds."""

import functools

import numpy as np
import pytest
from scipy import sparse, stats

import streamsketch as ss
from tests.support.catalog import fed, median

RUNS = 60


@functools.cache
def matrix(name):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(600, 48))
    match name:
        case "gaussian":
            return normal
        case "heavy":
            return normal / np.sqrt(rng.chisquare(3, size=(600, 1)) / 3)
        case "low-rank":
            return normal[:, :5] @ rng.normal(size=(5, 48)) + 0.1 * rng.normal(size=(600, 48))
        case "sparse":
            return abs(normal) * (rng.random(normal.shape) < 0.1)


PRODUCTS = {
    "sampled": functools.partial(ss.SampledProduct, 64),
    "replace": functools.partial(ss.SampledProduct, 64, replace=True),
    "gaussian": functools.partial(ss.ProjectedProduct, 64, projection="gaussian"),
    "sparse": functools.partial(ss.ProjectedProduct, 64),
    "deflated": functools.partial(ss.DeflatedProduct, 40, rank=8),
    "median": functools.partial(median, 64, 3),
}
every_matrix = pytest.mark.parametrize("data", ["gaussian", "heavy", "low-rank", "sparse"])


def assert_calibrated(results, truth, factor=1.3):
    errors = np.array([np.linalg.norm(result.to_array() - truth) for result in results])
    ratio = np.sqrt(np.mean([result.error**2 for result in results]) / np.mean(errors**2))
    assert 1 / factor <= ratio <= factor
    assert np.mean(errors > [result.error_bound(0.1) for result in results]) <= 0.1


@every_matrix
@pytest.mark.parametrize("sharding", ["whole", "spawned", "one seed"])
@pytest.mark.parametrize("name", PRODUCTS)
def test_the_error_is_calibrated_and_the_bound_holds(name, sharding, data):
    A, build = matrix(data), PRODUCTS[name]
    parts = np.split(A, 1 if sharding == "whole" else 4)
    parts = list(map(sparse.csr_array, parts)) if data == "sparse" else parts
    results = []
    for seed in range(RUNS):
        same = sharding == "one seed"
        shards = [build(seed=seed) for _ in parts] if same else build(seed=seed).spawn(len(parts))
        results.append(ss.merge(map(fed, shards, parts)).finalize())
    assert_calibrated(results, A.T @ A, 1.6 if sharding == "one seed" else 1.3)


@pytest.mark.parametrize("name", PRODUCTS)
def test_the_error_of_a_centered_weighted_decayed_merged_pair(name):
    data = matrix("low-rank") + matrix("heavy") + np.arange(600)[:, None] / 100
    A, B, weights = data[:, :30], 1e3 * data[:, 30:], np.linspace(0.1, 3, 600)
    results = []
    for seed in range(RUNS):
        first, second = PRODUCTS[name](seed=seed, center=True).spawn(2)
        first.update(A[:400], B[:400], weights=weights[:400])
        first.flush()
        first.decay(0.5)
        second.update(A[400:], B[400:], weights=weights[400:])
        results.append(ss.merge([first, second]).finalize())
    weights[:400] /= 2
    assert_calibrated(results, (A - weights @ A / weights.sum()).T * weights @ B)


@every_matrix
def test_the_error_of_a_keyed_table_after_deletions(data):
    A, results = matrix(data), []
    for seed in range(RUNS):
        sketch = ss.ProjectedProduct(64, seed=seed)
        sketch.update(A, keys=np.arange(600))
        sketch.update(-A[200:], keys=np.arange(200, 600))
        results.append(sketch.finalize())
    assert_calibrated(results, A[:200].T @ A[:200])


@every_matrix
@pytest.mark.parametrize("shards", [1, 5])
@pytest.mark.parametrize("pair", [False, True])
@pytest.mark.parametrize("size", [2, 8, 20, 60])
def test_frequent_directions_never_exceeds_its_bound(size, pair, shards, data):
    A = matrix(data)
    B = 1e4 * (A[:, :25] + matrix("gaussian")[::-1, :25]) if pair else A
    sketches = ss.FrequentDirections(size).spawn(shards)
    for sketch, a, b in zip(sketches, np.split(A, shards), np.split(B, shards), strict=True):
        sketch.update(a, b if pair else None)
    result = ss.merge(sketches).finalize()
    gap = result.to_array() - A.T @ B
    assert np.linalg.norm(gap, 2) <= result.spectral_bound
    assert np.linalg.norm(gap) <= result.error_bound(1e-9)
    if size < 25:
        assert 1 / 1.3 <= result.error / np.linalg.norm(gap) <= 1.3
    if not pair:
        tails = np.cumsum(np.linalg.svd(A, compute_uv=False)[::-1] ** 2)[::-1]
        ceiling = min(np.append(tails, 0)[k] / (size - k) for k in range(min(size, 49)))
        assert result.spectral_bound <= ceiling + 1e-11 * tails[0]


@pytest.mark.parametrize("kind", [ss.SampledProduct, ss.ProjectedProduct, ss.MedianProduct])
def test_asking_for_an_accuracy_gets_it(kind):
    A, eps, delta = matrix("heavy")[:, :8], 0.4, 0.1
    results = [fed(kind.for_accuracy(eps, delta, seed=s), A).finalize() for s in range(30)]
    allowed = eps * (A**2).sum()
    misses = sum(np.linalg.norm(result.to_array() - A.T @ A) > allowed for result in results)
    assert misses <= stats.binom.isf(1e-6, 30, delta)
    assert max(result.error_bound(delta) for result in results) <= allowed * (1 + 1e-9)


def test_the_sizes_for_an_accuracy():
    assert ss.SampledProduct.for_accuracy(0.1, 0.1).size == 1000
    assert ss.ProjectedProduct.for_accuracy(0.1, 0.1).size == 2000
    replicas = ss.MedianProduct.for_accuracy(0.5, 1e-3).replicas
    tail, shorter = (stats.binom.sf(r // 2, r, 1 / 3) for r in (replicas, replicas - 2))
    assert tail <= 1e-3 < shorter


def test_the_median_avoids_a_replica_that_went_wrong():
    """CountSketch is exact on two rows unless they collide, which it does one time in four."""
    rows = np.eye(2)

    def wrong(sketch):
        return not np.allclose(fed(sketch, rows).finalize(), rows)

    singles = [ss.ProjectedProduct(4, projection="countsketch", seed=seed) for seed in range(200)]
    medians = sum(wrong(ss.MedianProduct(single, 15)) for single in singles)
    assert medians <= stats.binom.isf(1e-6, 200, stats.binom.sf(7, 15, 1 / 4))
    assert sum(map(wrong, singles)) >= stats.binom.ppf(1e-6, 200, 1 / 4)


@pytest.mark.parametrize("scale", [1, 1e6])
def test_deflation_beats_sampling_and_projection_on_a_decaying_spectrum(scale):
    rng = np.random.default_rng(1)
    mixed = rng.normal(size=(5000, 100)) / np.arange(1, 101) @ rng.normal(size=(100, 120))
    A, B = mixed[:, :60].T, scale * mixed[:, 60:]
    deflated, sampled, projected = (
        np.linalg.norm(ss.matmul(A, B, 64, method=method, seed=0).to_array() - A @ B)
        for method in ("deflated", "sampled", "projected")
    )
    assert 8 * deflated <= min(sampled, projected)


def test_a_useless_sketch_says_so():
    result = fed(ss.ProjectedProduct(2, seed=0), matrix("gaussian")).finalize()
    assert "relative error" in repr(result) and "mostly noise" in repr(result)


@pytest.mark.parametrize(("factor", "times"), [(0.5, 3), (0.9, 100), (0.999, 3000)])
def test_the_error_of_a_counter_that_decays(factor, times):
    counter = ss.MorrisCounter(per="feature", seed=0)
    counter.update(np.ones(1000), weights=1e9)
    for _ in range(times):
        counter.decay(factor)
    count = counter.finalize()
    assert 1 / 1.3 <= count.error.mean() / count.value.std() <= 1.3


def test_the_error_of_a_counter_of_fractional_weights():
    counters = [ss.MorrisCounter(seed=seed) for seed in range(300)]
    for counter in counters:
        counter.update(np.ones((1000, 1)), weights=0.01)
    values, errors = zip(
        *((c.value, c.error) for c in map(ss.MorrisCounter.finalize, counters)), strict=True
    )
    assert 1 / 1.3 <= np.mean(errors) / np.std(values) <= 1.3
