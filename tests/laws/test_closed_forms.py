"""Simulations against the formulas for mean and variance."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import streamsketch as ss
from tests.support.catalog import FAMILIES, by_first_column, fed

# The chance that a right implementation fails one assertion, by the central limit theorem.
FAILURE = 1e-6
rng = np.random.default_rng(0)
A = (rng.normal(size=(40, 3)) + 1) * rng.uniform(0.3, 3, size=(40, 1))
B = A[:, :2] + rng.normal(size=(40, 2))
P = A.T @ B
SIZES = np.linalg.norm(A, axis=1) * np.linalg.norm(B, axis=1)


def assert_mean(samples, expected):
    """Each entry's mean over the samples is within its sampling error of what is expected."""
    samples = np.asarray(samples, float)
    quantile = stats.t.isf(FAILURE / 2 / samples[0].size, len(samples) - 1)
    margin = quantile * samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= margin + 1e-9 * np.abs(expected).max()), (gap, margin)


def estimate(sketch, a=A, b=B, **more):
    sketch.update(a, b, **more)
    return sketch.finalize().to_array()


def merged(shards, a, b):
    parts = zip(shards, np.array_split(a, len(shards)), np.array_split(b, len(shards)), strict=True)
    for shard, *pair in parts:
        shard.update(*pair)
    while len(shards) > 1:  # a balanced tree, so that equally seeded pairs meet on every level
        for left, right in zip(shards[::2], shards[1::2], strict=True):
            left.merge(right)
        shards = shards[::2]
    return shards[0].finalize().to_array()


@pytest.mark.parametrize("shards", [1, 2])
@pytest.mark.parametrize(
    ("probabilities", "scores"),
    [("norm", SIZES), ("uniform", np.ones(40)), (by_first_column, by_first_column(A))],
    ids=["norm", "uniform", "function"],
)
@pytest.mark.slow
def test_sampling_with_replacement(probabilities, scores, shards):
    build = functools.partial(ss.SampledProduct, 6, probabilities=probabilities, replace=True)
    runs = np.array([merged(build(seed=seed).spawn(shards), A, B) for seed in range(1500)])
    variance = ((A**2).T * (scores.sum() / scores) @ B**2 - P**2) / 6
    assert_mean(runs, P)
    assert_mean((runs - P) ** 2, variance)


@pytest.mark.parametrize("shards", [1, 4])
def test_sampling_without_replacement_includes_in_proportion(shards):
    threshold = min(SIZES[np.argsort(SIZES)[: 40 - k]].sum() / (12 - k) for k in range(12))
    chances = np.minimum(SIZES / threshold, 1)
    assert chances.sum() == pytest.approx(12) and (chances == 1).any()
    runs, held = [], np.zeros(40, int)
    for seed in range(1000):
        parts = ss.SampledProduct(12, seed=seed).spawn(shards)
        for shard, a, b in zip(parts, np.split(A, shards), np.split(B, shards), strict=True):
            shard.update(a, b)
        result = ss.merge(parts).finalize()
        runs.append(result.to_array())
        held[result.indices] += 1
    low, high = stats.binom.interval(1 - FAILURE / 40, 1000, chances)
    assert ((low <= held) & (held <= high)).all()
    assert_mean(runs, P)


def test_sampling_without_replacement_has_the_variance_of_its_inclusions():
    """With orthogonal terms there are no covariances, and the error is Σ size² (1/chance - 1)."""
    sizes = np.linspace(1, 3, 10) ** 3
    threshold = min(sizes[: 10 - k].sum() / (5 - k) for k in range(5))
    rows, expected = np.diag(np.sqrt(sizes)), sizes * np.maximum(threshold - sizes, 0)
    runs = [estimate(ss.SampledProduct(5, seed=seed), rows, None) for seed in range(2000)]
    assert_mean([((run - rows**2) ** 2).sum() for run in runs], expected.sum())


def test_a_sample_is_exact_while_every_row_fits():
    assert_allclose(estimate(ss.SampledProduct(40)), P)
    assert fed(ss.SampledProduct(40), A).finalize().error == 0


@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("size", [6, 8])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_projections(family, size, keyed):
    # Few rows, so that the term in which the families differ is large.
    a, b, more = A[:4], B[:4], {"keys": list("wxyz")} if keyed else {}
    build = functools.partial(ss.ProjectedProduct, size, projection=family)
    runs = np.array([estimate(build(seed=seed), a, b, **more) for seed in range(1200)])
    squared = (a**2).sum() * (b**2).sum() + ((a.T @ b) ** 2).sum()
    squared -= 0 if family == "gaussian" else 2 * (SIZES[:4] ** 2).sum()
    assert_mean(runs, a.T @ b)
    assert_mean(((runs - a.T @ b) ** 2).sum(axis=(1, 2)), squared / size)


@pytest.mark.parametrize("family", FAMILIES)
def test_projections_of_a_long_offset_stream(family):
    """Long enough for the fast Hadamard transform, and far from zero to expose shared columns."""
    rows = np.random.default_rng(1).normal(size=(700, 4)) + 2
    gram = rows.T @ rows
    build = functools.partial(ss.ProjectedProduct, 128, projection=family)
    runs = np.array([estimate(build(seed=seed), rows, None) for seed in range(400)])
    squared = gram.trace() ** 2 + (gram**2).sum()
    squared -= 0 if family == "gaussian" else 2 * ((rows**2).sum(axis=1) ** 2).sum()
    assert_mean(runs, gram)
    assert_mean(((runs - gram) ** 2).sum(axis=(1, 2)), squared / 128)


UNBIASED = {
    "sampled": functools.partial(ss.SampledProduct, 4),
    "replace": functools.partial(ss.SampledProduct, 4, replace=True),
    "uniform": functools.partial(ss.SampledProduct, 4, probabilities="uniform"),
    "deflated": functools.partial(ss.DeflatedProduct, 9, rank=1),
    **{f: functools.partial(ss.ProjectedProduct, 8, projection=f) for f in FAMILIES},
}


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("name", UNBIASED)
@pytest.mark.slow
def test_eight_shards_with_one_seed_merge_without_bias(name, center):
    # Every shard holds nearly the same rows: the worst case for shared randomness.
    drift = np.arange(8).repeat(10)[:, None] / 4
    a, b = np.tile(A[:10], (8, 1)) + 3 + drift, np.tile(B[:10], (8, 1)) + 3 - drift
    runs = [
        merged([UNBIASED[name](seed=seed, center=center) for _ in range(8)], a, b)
        for seed in range(200)
    ]
    assert_mean(runs, (a - center * a.mean(axis=0)).T @ b)


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("scale", [1, 1e6])
def test_the_deflated_product_has_no_bias(scale, container):
    rng = np.random.default_rng(2)
    a = rng.normal(size=(1100, 12)) / np.arange(1, 13)
    b = scale * (a[:, ::-1] + rng.normal(size=(1100, 12)) / 4)
    build = functools.partial(ss.DeflatedProduct, 16, rank=3)
    runs = [estimate(build(seed=seed), container(a), container(b)) for seed in range(250)]
    assert_mean(runs, a.T @ b)


def test_keyed_updates_are_linear_in_the_table():
    keys = np.arange(40) * 7
    whole = estimate(ss.ProjectedProduct(8, seed=1), keys=keys)
    first, second = ss.ProjectedProduct(8, seed=1).spawn(2)
    first.update(A[::-1] / 4, B[::-1], keys=keys[::-1])
    first.update([5, 5, 5], [1, 1], keys=1000)
    second.update(A * 0.75, B * 0, keys=keys)
    second.update([-5, -5, -5], [-1, -1], keys=1000)
    assert_allclose(ss.merge([first, second]).finalize(), whole)
    with pytest.raises(ss.InputError, match="do not mix"):
        first.update(A, B)
    other = ss.ProjectedProduct(8, seed=2)
    other.update(A, B, keys=keys)
    with pytest.raises(ss.MergeError, match="seed is 1 here and 2"):
        first.merge(other)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_random_projection_keeps_inner_products(family):
    build = functools.partial(ss.RandomProjection, 8, projection=family)
    images = [build(seed=seed).transform(A[:3]) for seed in range(1000)]
    assert_mean([image @ image.T for image in images], A[:3] @ A[:3].T)


@pytest.mark.parametrize(("base", "replicas"), [(2.0, 8), (1.1, 1), (1.005, 3)])
@pytest.mark.parametrize("events", [20, 10**9])
def test_the_morris_counter(base, replicas, events):
    values = []
    for seed in range(1500):
        counter = ss.MorrisCounter(base=base, replicas=replicas, seed=seed)
        counter.increment(events // 2)
        counter.increment(events // 2)
        values.append(counter.finalize().value)
    assert_mean(values, events)
    variance = (base - 1) * events * (events - 1) / 2 / replicas
    assert_mean((np.array(values) - events) ** 2, variance)


def test_the_morris_counter_by_feature():
    counter = fed(ss.MorrisCounter(base=1.2, per="feature", seed=0), np.ones((30, 20_000)))
    counter.update(np.ones(20_000), weights=70)
    values = counter.finalize().value
    assert_mean(values, 100)
    assert_mean((values - 100) ** 2, 0.2 * 100 * 99 / 2)
    assert counter.nbytes == 20_000


def test_morris_merges_and_decay_keep_the_mean():
    values = []
    for seed in range(600):
        shards = [ss.MorrisCounter(base=1.5, seed=seed) for _ in range(8)]
        for shard in shards:
            shard.increment(100)
        total = ss.merge(shards)
        total.decay(0.3)
        total.update(np.ones((10, 1)), weights=0.5)
        values.append(total.finalize().value)
    assert_mean(values, 245)


def test_a_morris_register_widens_and_never_wraps():
    counter = ss.MorrisCounter(relative_error=0.2, seed=0)
    counter.increment(10**6)
    assert counter.nbytes == 1
    counter.increment(10**18)
    assert counter.nbytes == 2 and counter.count == 10**18 + 10**6
    assert counter.finalize().value == pytest.approx(1e18, rel=0.9)
    with pytest.raises(ss.InputError, match="larger units"):
        counter.increment(10**19)


@pytest.mark.parametrize("spectrum", ["1/j", "0.7^j", "step"])
def test_the_oblivious_bound(spectrum):
    j, rng = np.arange(1, 61), np.random.default_rng(3)
    values = {"1/j": 1 / j, "0.7^j": 0.7**j, "step": np.where(j <= 5, 1e3, 1)}[spectrum]
    left, right = (np.linalg.qr(rng.normal(size=(n, 60))).Q for n in (100, 60))
    sketches = (ss.QB(5, oversample=4, method="oblivious", seed=seed) for seed in range(300))
    errors = np.array([fed(s, left * values @ right).finalize(9).error for s in sketches])
    margin = stats.norm.isf(FAILURE) * errors.std() / np.sqrt(len(errors))
    assert errors.mean() - margin <= np.sqrt(1 + 5 / 3) * np.linalg.norm(values[5:])
    assert errors.min() >= np.linalg.norm(values[9:])
