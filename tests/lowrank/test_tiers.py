"""Wide data in any order: every component is found, and its variance is true."""

import functools
import warnings

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import streamsketch as ss
from benchmarks import orders
from streamsketch.core import internal
from streamsketch.integrations.river import OnlinePCA
from streamsketch.integrations.sklearn import StreamingPCA
from tests.support.catalog import fed

# Most of this data ends in noise, which tiers cannot resolve; test_weak_signals.py tests that.
pytestmark = pytest.mark.filterwarnings(
    "error::streamsketch.SketchWarning", "ignore:. of the . components (is|are) resolved"
)
tiers = functools.partial(ss.QB, 5, exact_width=0)
WIDTH = 260  # off the exact route at rank 5


def normal(count, seed=0, width=WIDTH):
    return np.random.default_rng(seed).normal(size=(count, width))


def late_feature(early, late, scale):
    A = np.zeros((early + late, WIDTH))
    A[:early, :30], A[early:, -1:] = normal(early, width=30), scale * normal(late, width=1)
    return A


@pytest.mark.parametrize("way", [orders.one_pass, orders.running_total, orders.sixteen_shards])
@pytest.mark.parametrize("center", [False, True])
def test_a_feature_that_comes_late_is_found(way, center):
    """No block or day of it outweighs the shortest row that the early part leaves."""
    stream = orders.Stream(sparse.csr_array(late_feature(70_000, 70_000, 2.5)), 5, 2000, center)
    caught, first, miss = orders.judge(stream)(way(stream))
    assert caught > 0.96 and first > 0.99 and miss < 1.5


def test_a_mean_that_moves_late_is_found_through_the_merges():
    A = late_feature(20_000, 20_000, 0)
    A[20_000:, -1] = 6
    stream = orders.Stream(A, 5, 200)
    assert min(orders.judge(stream)(orders.running_total(stream))[:2]) > 0.96


def test_a_few_shards_are_weighed_all_at_once():
    """The last feature is the strongest of the three shards, but would be cut from any two."""
    parts = np.zeros((3, 15, WIDTH))
    for shard, part in enumerate(parts):
        part[:14, 14 * shard : 14 * shard + 14], part[14, -1] = np.eye(14), 0.45**0.5
    shards = [fed(tiers(seed=0), part) for part in parts]
    for shard in shards:
        internal.fold_waiting(shard)
    assert_allclose(ss.merge(shards).finalize().singular_values ** 2, [1.35, 1, 1, 1, 1])


def test_decay_follows_a_rotating_subspace():
    sketch, gram = tiers(seed=0), np.zeros((WIDTH, WIDTH))
    for day in range(150):
        A = np.roll(normal(200, day) / np.arange(1, WIDTH + 1) ** 0.4, day // 10, axis=1)
        sketch.decay(0.95)
        fed(sketch, A).flush()
        gram = 0.95 * gram + A.T @ A
    found = sketch.finalize().components
    assert np.trace(found @ gram @ found.T) > 0.98 * np.linalg.eigvalsh(gram)[-5:].sum()


def test_online_pca_finds_a_late_feature():
    model, names = OnlinePCA(5, seed=0), [f"x{j}" for j in range(WIDTH)]
    model.learn_many(pa.table(list(late_feature(30_000, 30_000, 2.5).T), names))
    assert abs(model.transform_one({names[-1]: 1.0})["component_0"]) > 0.99


def test_a_direction_that_is_weak_in_every_stretch_is_warned_of():
    A = np.zeros((40 * 400, 40 * 16 + 1))
    for regime, part in enumerate(np.split(A, 40)):
        part[:, 16 * regime : 16 * regime + 16] = normal(400, regime, 16)
    A[:, -1:] = 0.6 * normal(len(A), width=1)
    with pytest.warns(ss.SketchWarning, match="never among the strongest"):
        orders.running_total(orders.Stream(A, 5, 400))
    with warnings.catch_warnings(action="error"):
        assert abs(ss.factorize(A, 5, seed=0, exact_width=0).components[0, -1]) > 0.99


@pytest.mark.parametrize("shards", [1, 4])
@pytest.mark.parametrize("power", [0, 0.3])
def test_the_variances_are_unbiased_and_their_errors_cover(shards, power):
    A, runs = normal(2400) / np.arange(1, WIDTH + 1) ** power, 40
    covered, misses = 0, []
    for seed in range(runs):  # the shards share their seed
        parts = (fed(tiers(center=True, seed=seed), part) for part in np.split(A, shards))
        result = ss.merge(parts).finalize()
        true = result.transform(A).var(axis=0, ddof=1)
        assert (result.variance_error <= 0.15 * result.explained_variance).all()
        assert (np.diff(result.explained_variance) <= 0).all()
        covered += abs(result.explained_variance - true) <= 3 * result.variance_error
        misses.append(((result.explained_variance - true) / result.variance_error).mean())
    assert covered.min() >= stats.binom.ppf(1e-6, runs, 0.99)
    assert abs(np.mean(misses)) < stats.norm.isf(1e-6) / np.sqrt(runs)


def test_shards_of_one_seed_and_like_rows_do_not_overstate_the_variance():
    A = normal(600)
    parts = [A + 1e-3 * normal(600, part) for part in range(1, 9)]
    with warnings.catch_warnings(action="ignore"):  # the twins' common noise looks like a direction
        result = ss.merge(fed(tiers(seed=0), part) for part in parts).finalize()
    true = (result.transform(np.vstack(parts)) ** 2).sum(axis=0) / (8 * 600 - 1)
    assert (
        abs(result.explained_variance - true) < stats.norm.isf(1e-7) * result.variance_error
    ).all()


def test_whitening_whitens_a_flat_spectrum():
    A = normal(30_000)
    pca = StreamingPCA(5, whiten=True, random_state=0, exact_width=0).fit(A)
    assert_allclose(pca.transform(A).var(axis=0), 1, rtol=0.2)
    assert_allclose(pca.singular_values_**2, pca.explained_variance_ * (len(A) - 1))
    total = pca.explained_variance_.sum() + pca.noise_variance_ * (WIDTH - 5)
    assert total == pytest.approx(A.var(axis=0, ddof=1).sum())


def test_memory_is_bounded_whatever_the_weights():
    total = tiers(seed=0)
    for day in range(60):
        shard = tiers(seed=day)
        shard.update(normal(20, day), weights=3.0 ** -(day % 30))
        total.merge(shard)
        total.flush()
        assert total.nbytes <= 8 * (8 * 15 + 128 + 1) * WIDTH
    assert len(total._driver.algorithm.state.summary.tiers) > 5


@pytest.mark.parametrize("center", [False, True])
def test_both_factors_hold_through_many_tiers(center):
    rng, parts = np.random.default_rng(0), []
    totals = [ss.QB(3, center=center, both_factors=True, seed=0) for _ in range(2)]
    for day in range(60):
        parts.append((normal(rng.integers(1, 60), day, 40) + day / 20, 3.0 ** -(day % 11)))
        shard = totals[day // 30] if day % 2 else totals[0].spawn(1)[0]
        shard.update(parts[-1][0], weights=parts[-1][1])
        shard.flush()
        if not day % 2:
            totals[day // 30].merge(shard)
    result = ss.from_bytes(ss.merge(totals).to_bytes()).finalize()
    A = np.vstack([rows for rows, _ in parts])
    weights = np.concatenate([np.full(len(rows), weight) for rows, weight in parts])
    C = np.sqrt(weights)[:, None] * (A - center * np.average(A, 0, weights))
    assert_allclose(result.B, result.Q.T @ C, atol=1e-9)
    assert result.error == pytest.approx(np.linalg.norm(C - result.Q @ result.B), rel=1e-9)


def test_the_oblivious_method_does_not_know_its_variance_error():
    assert np.isnan(fed(ss.QB(2, method="oblivious"), normal(50)).finalize().variance_error).all()


def test_the_plot_shows_the_errors():
    result = fed(ss.QB(3, seed=0, exact_width=0), normal(500)).finalize()
    bars = result.plot().axes[1].collections[0].get_segments()
    shares = result.variance_error / result.explained_variance * result.explained_variance_ratio
    assert_allclose([np.ptp(bar[:, 1]) for bar in bars], 2 * shares)
