"""The low-rank product: nearly the best of its rank, in any order, with a true error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import streamsketch as ss
from streamsketch.core import internal
from streamsketch.products.accuracy import ProbedBound
from streamsketch.tuning import LOW_RANK_PROBES
from tests.support.catalog import assert_same, rows


@pytest.fixture(params=["exact", "tiers"])
def route(request):
    return request.param


def on_route(route, size, **options):
    sketch = ss.LowRankProduct(size, seed=0, **options)
    return internal.tuned(sketch, narrow_share=100.0 if route == "exact" else 0.0)


def pair(kind, count=3000, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_t(2.5, (count, 120)) if kind == "heavy" else rng.normal(size=(count, 120))
    if kind == "low rank":
        A = 0.1 * A + rng.normal(size=(count, 12)) @ rng.normal(size=(12, 120))
    if kind == "sparse":
        A = abs(A) * (rng.random(A.shape) < 0.05)
    return A[:, :50], A[:, 50:] + 0.5 * A[:, :70]


def sharded(route, A, B, size, count, same_seed=False, container=np.array, **options):
    shards = on_route(route, size, **options).spawn(count)
    if same_seed:
        shards = [on_route(route, size, **options) for _ in shards]
    for shard, part in zip(shards, np.array_split(np.arange(len(A)), count), strict=True):
        shard.update(container(A[part]), None if B is None else container(B[part]))
    return ss.merge(ss.from_bytes(shard.to_bytes()) for shard in shards).finalize()


def centered_product(A, B):
    A, B = (side - side.mean(axis=0, dtype=np.float64) for side in (A, B))
    return A.T @ B


def least(P, size):
    return np.linalg.norm(np.linalg.svd(P, compute_uv=False)[size:])


@pytest.mark.parametrize("kind", ["gaussian", "heavy", "low rank", "sparse"])
@pytest.mark.parametrize("shards", [1, 8])
@pytest.mark.parametrize("gram", [False, True])
def test_the_error_is_nearly_the_least_and_is_known(route, kind, shards, gram):
    A, B = pair(kind)
    container = sparse.csr_array if kind == "sparse" else np.array
    result = sharded(route, A, None if gram else B, 8, shards, True, container, center=True)
    P = centered_product(A, A if gram else B)
    error = np.linalg.norm(result.to_array() - P)
    assert error <= (1 + 1e-9 if route == "exact" else 1.1) * least(P, 8)
    assert 1 / 1.3 < result.error / error < 1.3
    assert error <= result.error_bound(1e-3)
    assert result.relative_error == pytest.approx(result.error / np.linalg.norm(P), rel=0.25)


def test_the_factors_are_an_svd(route):
    A, B = pair("low rank")
    result = sharded(route, A, B, 12, 3, center=True)
    values = np.linalg.svd(centered_product(A, B), compute_uv=False)[:12]
    for gram in (result.left.T @ result.left, result.right @ result.right.T):
        assert_allclose(gram, np.diag(values), atol=1e-4 * values[0])


@pytest.mark.parametrize("days", [1, 100])
def test_a_correlation_that_begins_late_is_found(route, days):
    A, B = np.zeros((2, 120_000, 40))
    A[:60_000, :30] = B[:60_000, :30] = np.random.default_rng(0).normal(size=(60_000, 30))
    A[60_000:, -1] = B[60_000:, -2] = 2.5 * np.random.default_rng(1).normal(size=60_000)
    result, P = sharded(route, A, B, 4, days), A.T @ B
    assert np.linalg.norm(result.to_array() - P) < 1.05 * least(P, 4)


def test_a_pair_obeys_the_laws_of_batches_weights_and_saving(route):
    A, B = pair("gaussian", 21_000)
    whole, pieces = (on_route(route, 4, center=True) for _ in range(2))
    whole.update(A, B, weights=np.where(np.arange(len(A)) < 3000, 0.25, 1))
    for start in range(0, len(A), 3000):
        pieces.update(A[start : start + 3000], B[start : start + 3000])
        pieces.decay(1 if start else 0.25)
        pieces = ss.from_bytes(pieces.to_bytes())
    assert_same(whole, pieces)
    if route == "tiers":  # `matmul` takes them by the width
        A, B = np.tile(A[:6000], 6), np.tile(B[:6000], 6)
    by_rows = ss.LowRankProduct(4, seed=0)
    by_rows.update(A, B)
    assert_allclose(ss.matmul(A.T, B, 4, method="lowrank", seed=0), by_rows.finalize(), atol=1e-6)


@pytest.mark.parametrize("named", ["both", "one"])
def test_shards_whose_features_come_in_another_order(route, named):
    A = np.hstack(pair("low rank"))
    first, second = pd.DataFrame(A[:1500]), pd.DataFrame(A[1500:]).iloc[:, ::-1]
    shards = on_route(route, 8).spawn(2)
    shards[0].update(first if named == "both" else first.to_numpy())
    shards[1].update(second)
    total = ss.merge(shards)
    total.update(A[:100])
    result = total.finalize()
    error = np.linalg.norm(result.to_array() - A.T @ A - A[:100].T @ A[:100])
    assert 1 / 1.3 < result.error / error < 1.3


def test_dicts_outgrow_the_exact_route():
    A = rows(1500, 300)
    A[:1100, 100:] = 0
    sketch = ss.LowRankProduct(4, seed=0)
    sketch.update([{j: row[j] for j in np.flatnonzero(row).tolist()} for row in A])
    result = sketch.finalize()
    P = (A.T @ A)[np.ix_(result.features, result.features)]
    error = np.linalg.norm(result.to_array() - P)
    assert error < 1.05 * least(P, 4) and 1 / 1.3 < result.error / error < 1.3


@pytest.mark.parametrize("gram", [False, True])
def test_float32_rounding_stays_far_under_the_error(route, gram):
    rng = np.random.default_rng(0)
    exact = rng.integers(-9, 9, (3000, 3)) @ rng.integers(-9, 9, (3, 120))
    for noise, mean in [(0, 0), (1e-3, 0), (3, 0), (3, 1e5)]:
        A = (exact + noise * rng.normal(size=exact.shape) + mean).astype(np.float32)
        A, B = A[:, :50], None if gram else A[:, 50:]
        P = centered_product(A, A if gram else B)
        result, single = (
            sharded(route, A, B, 4, 1, center=True, precision=p) for p in ("auto", "single")
        )
        error = np.linalg.norm(result.to_array() - P)
        assert error <= 1.1 * least(P, 4) + 1e-13 * np.linalg.norm(P)
        assert np.linalg.norm(single.to_array() - P) <= single.error_bound(0.01)


@pytest.mark.parametrize("delta", [0.3, 1e-2, 1e-9])
def test_the_bound_holds_for_an_error_of_rank_one(delta):
    """That is the worst case: the measured square is then the true one times χ² / probes."""
    factor = ProbedBound(1.0, LOW_RANK_PROBES, 0.0).at(delta)
    assert delta / 30 < stats.chi2.cdf(LOW_RANK_PROBES / factor**2, LOW_RANK_PROBES) <= delta
