"""Scaled sketches, covariances, and the largest entries."""

import functools
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.products import product as product_module
from tests.support.catalog import KINDS, fed, rows

SKETCHES = {
    "deflated": functools.partial(ss.DeflatedProduct, 64),
    "lowrank": functools.partial(ss.LowRankProduct, 8),
}


def standardized(X, center=True):
    varies = np.ptp(X, axis=0) > 0
    return (
        (X - center * X.mean(axis=0))
        * (varies | (not center))
        / np.where(varies, X.std(axis=0, ddof=1), 1)
    )


@functools.cache
def stream(kind, length=1800):
    """Wide enough for tiers, with shared factors, and units over six orders of magnitude."""
    rng = np.random.default_rng(0)
    factors, sides = rng.normal(size=(length, 30)) / np.arange(1, 31) ** 0.7, []
    for width in 260, 280:
        X = factors @ rng.normal(size=(30, width)) + rng.normal(size=(length, width)) + 2
        if kind == "drowned":  # the features in the largest units are only noise
            X[:, :60] = 1e7 * rng.normal(size=(length, 60))
        if kind == "growing" and sides:  # B alone
            X[-300:] *= 1000
        if kind == "drifting":
            X[length // 2 :] *= 10 ** rng.uniform(-2, 2, width)
        if kind == "late":
            X[: length // 2, ::2], X[:, 1] = 7, 1e9 / 3
        if kind == "sparse":
            X *= rng.random(X.shape) < 10 ** rng.uniform(-2, -0.5, width)
        sides.append(X * 10 ** rng.uniform(-3, 3, width))
    return sides


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize(
    ("kind", "pair", "center"),
    [
        *((kind, True, True) for kind in ("drowned", "growing", "drifting", "late", "sparse")),
        ("drifting", False, True),
        ("steady", True, False),
    ],
)
def test_scaling_is_as_good_as_scaled_data_and_the_error_is_known(name, kind, pair, center):
    sides = stream(kind)[: 1 + pair]
    scaled = [standardized(X, center) for X in sides]
    truth, peer = scaled[0].T @ scaled[-1], SKETCHES[name](seed=1)
    peer.update(*scaled)
    least = np.linalg.norm(peer.finalize().to_array() - truth)
    for count in 1, 4:  # shards that share their seed
        shards = [SKETCHES[name](center=center, scale=True, seed=0) for _ in range(count)]
        for shard, *parts in zip(shards, *(np.split(X, count) for X in sides), strict=True):
            shard.update(*(map(sparse.csr_array, parts) if kind == "sparse" else parts))
        result = ss.merge(ss.from_bytes(shard.to_bytes()) for shard in shards).finalize()
        error = np.linalg.norm(result.to_array() - truth)
        assert error < 1.3 * least
        assert error / 1.3 < result.error < 1.3 * error
        assert error < result.error_bound(0.01)
        np.testing.assert_allclose(result.target_scale[2:], sides[-1].std(axis=0, ddof=1)[2:])


@pytest.mark.parametrize("name", SKETCHES)
def test_scaled_dicts_may_grow_decay_and_merge_in_another_order(name):
    A = stream("steady")[0][:1100].copy()
    A[:600, 100:] = 0  # the low-rank product is exact at first
    table = [{f"x{j}": x for j, x in enumerate(row) if x} for row in A.tolist()]
    first, second = SKETCHES[name](center=True, scale=True, seed=0).spawn(2)
    first.update(table[:600])
    first.flush()
    first.update(table[600:800])
    second.update([dict(reversed(row.items())) for row in table[800:]])
    first.merge(second)
    first.decay(0.01)
    result = first.finalize().covariance()
    order = [int(feature[1:]) for feature in result.features]
    error = np.linalg.norm(result.to_array() - np.corrcoef(A[:, order].T))
    assert error / 1.6 < result.error < 1.6 * error
    assert result.relative_error < 0.4


def test_the_bound_of_a_scaled_product_widens_with_a_shared_seed_but_not_with_each_shard():
    A, bounds = stream("steady")[0][:, :40], []
    template = ss.DeflatedProduct(16, scale=True, seed=0)
    for shards in template.spawn(60), [pickle.loads(pickle.dumps(template)) for _ in range(60)]:
        bounds.append(ss.merge(map(fed, shards, np.split(A, 60))).finalize().error_bound(0.1))
    assert 1.2 * bounds[0] < bounds[1] < 2 * bounds[0]


def test_the_low_rank_bound_holds_where_the_error_lies_in_the_targets_whose_scales_stay():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(2048, 1))
    A, B = shared * np.ones(260), shared * np.ones(900)
    A[:1024, :40] = B[:1024, :40] = rng.normal(size=(1024, 40))
    A[1024:, :40] = B[1024:, :40] = 0
    B[1024:] *= 1000
    sketch = ss.LowRankProduct(2, center=True, scale=True, seed=0)
    sketch.update(A, B)
    result = sketch.finalize()
    error = np.linalg.norm(result.to_array() - standardized(A).T @ standardized(B))
    assert error < result.error_bound(0.01) < 3 * error


def test_a_narrow_low_rank_product_is_the_truncated_correlation_matrix():
    A = stream("steady")[0][:, :20].astype(np.float32)
    sketch = fed(ss.LowRankProduct(3, center=True, scale=True, precision="single"), A)
    u, values, _ = np.linalg.svd(np.corrcoef(A.T.astype(float)))
    result = sketch.finalize().covariance()
    np.testing.assert_allclose(result.to_array(), u[:, :3] * values[:3] @ u.T[:3], atol=1e-9)
    np.testing.assert_allclose(result.error, np.linalg.norm(values[3:]))


def test_planted_pairs_are_found_whatever_their_units():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3000, 200)), rng.normal(size=(3000, 500))
    i, j = rng.permutation(200)[:50], rng.permutation(500)[:50]
    B[:, j] = 0.7 * A[:, i] + 0.51**0.5 * B[:, j]
    sketch = ss.DeflatedProduct(512, center=True, scale=True, seed=0)
    sketch.update(*((X + 5) * 10 ** rng.uniform(-3, 3, X.shape[1]) for X in (A, B)))
    top = sketch.finalize().covariance().top(50).to_pydict()
    assert set(zip(top["feature"], top["target"], strict=True)) == set(zip(i, j, strict=True))
    assert abs(np.mean(top["value"]) - 0.7) < 0.04  # six standard errors


@pytest.mark.parametrize(
    "name",
    [
        "sampled",
        "sparse",
        "deflated",
        "lowrank",
        "directions",
        "median",
        "exact",
        "keyed",
        "probed",
    ],
)
def test_a_covariance_is_the_product_over_n_minus_1_with_all_its_errors(name):
    sketch = KINDS[{"keyed": "sparse", "probed": "lowrank"}.get(name, name)](center=name != "keyed")
    A = rows(200, 300 if name == "probed" else 30)
    sketch.update(A, weights=0.5, keys=np.arange(200) if name == "keyed" else None)
    product = sketch.finalize()
    result = ss.from_bytes(product.covariance().to_bytes()).covariance()  # which divides only once

    def numbers(r):
        return [*r.to_array().ravel(), r.error, r.error_bound(0.1), r.spectral_bound or 0]

    np.testing.assert_allclose(numbers(result), np.divide(numbers(product), 99.5), 1e-8, 1e-14)
    assert result.relative_error == pytest.approx(product.relative_error)
    assert (result.count, result.weight) == (200, 100)


@pytest.mark.parametrize("method", ["exact", "deflated"])
@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("n", [0, 1, 7, 60, 10**15])
def test_top_equals_sorting_the_formed_product(method, gram, n, monkeypatch):
    monkeypatch.setattr(product_module, "_TILE_ROWS", 4)
    monkeypatch.setattr(product_module, "_TILE_COLUMNS", 6)
    A = np.random.default_rng(0).integers(-1, 2, size=(12, 17)).astype(float)  # with many ties
    sketch = ss.ExactProduct() if method == "exact" else ss.DeflatedProduct(8, seed=0)
    sketch.update(A, None if gram else A)
    result = pickle.loads(pickle.dumps(sketch.finalize()))
    formed = result.to_array()
    cells = [(i, j) for i in range(17) for j in range(17) if i < j or not gram]
    cells = sorted(cells, key=lambda cell: -abs(formed[cell]))[:n]
    top = result.top(n).to_pydict()
    found = list(zip(top["feature"], top["target"], strict=True))
    assert len(set(found)) == len(cells)
    assert found == cells or method != "exact"
    np.testing.assert_allclose(top["value"], [formed[cell] for cell in found], atol=1e-12)
    np.testing.assert_allclose(np.abs(top["value"]), [abs(formed[c]) for c in cells], atol=1e-12)


def test_top_gives_names_and_checks_n():
    sketch = ss.ExactProduct()
    sketch.update([{"a": 1, ("b", 2): 3}], [{70: -2, 80: 1}])
    top = sketch.finalize().top(2)
    assert top.to_pydict() == {"feature": ["('b', 2)"] * 2, "target": [70, 80], "value": [-6, 3]}
    assert not fed(ss.ExactProduct(), [[2.0]]).finalize().top(3)
    with pytest.raises(ss.SketchError, match="n must be"):
        sketch.finalize().top(-1)


def test_top_does_not_form_the_product():
    sketch = ss.ProjectedProduct(2, seed=0)
    sketch.update(*np.random.default_rng(0).normal(size=(2, 3, 8_000)))
    result = sketch.finalize()
    tracemalloc.start()
    result.top(100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8_000**2 / 2


@pytest.mark.parametrize("name", ["deflated", "exact", "exact-scaled", "lowrank", "sampled"])
def test_a_result_of_format_2_is_treated_as_its_sketch_would_be(name):
    saved = Path(__file__).parents[1] / "saved/v2" / name
    assert ss.load(f"{saved}.result")._origin == ss.load(f"{saved}.sketch").finalize()._origin


def test_the_relative_error_is_known_where_parts_of_the_stream_cancel():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(8192, 20))
    A, B = (factors @ rng.normal(size=(20, 300)) + rng.normal(size=(8192, 300)) for _ in "AB")
    B[4096:] *= -1
    sketch = ss.LowRankProduct(8, seed=0)
    sketch.update(A, B)
    result, truth = sketch.finalize(), A.T @ B
    relative = np.linalg.norm(result.to_array() - truth) / np.linalg.norm(truth)
    assert relative > 1.5
    assert relative / 1.3 < result.relative_error < 1.3 * relative
