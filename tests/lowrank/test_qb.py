"""QB's factors, its accuracy, extra passes, and what a factorization can do."""

import json

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from tests.support.catalog import FAMILIES, fed, rows

methods = pytest.mark.parametrize("method", ["adaptive", "oblivious"])
containers = pytest.mark.parametrize("container", [np.array, sparse.csr_array])


def with_spectrum(values, count, width, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values)))).Q for n in (count, width))
    return left * values @ right.T


def over_optimal(A, result):
    lost = np.linalg.norm(A - A @ result.components.T @ result.components)
    return lost / np.linalg.norm(np.linalg.svd(A, compute_uv=False)[result.rank :])


@methods
@containers
@pytest.mark.parametrize("shards", [1, 5])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_both_factors(method, container, shards, center, weighted):
    A = rows(3000, 60) + np.linspace(0, 1, 3000)[:, None]
    weights = np.arange(3000) % 3 * 0.7 if weighted else np.ones(3000)
    sketches = ss.QB(6, method=method, center=center, both_factors=True, seed=0).spawn(shards)
    for sketch, part, w in zip(
        sketches, np.split(A, shards), np.split(weights, shards), strict=True
    ):
        sketch.update(container(part), weights=w)
    total = ss.merge([ss.merge(sketches[:2]), ss.merge(sketches[2:])] if shards > 1 else sketches)
    if weighted:
        total.decay(0.5)
        total.update(A[:700])
        A, weights = np.vstack([A, A[:700]]), np.append(weights / 2, np.ones(700))
    result = total.finalize()
    C = np.sqrt(weights)[:, None] * (A - center * (weights @ A) / weights.sum())
    assert_allclose(result.Q.T @ result.Q, np.eye(6), atol=1e-12)
    assert_allclose(result.B, result.Q.T @ C, atol=1e-9)
    assert result.error == pytest.approx(np.linalg.norm(C - result.Q @ result.B), rel=1e-9)


@methods
def test_both_factors_by_columns(method):
    A = rows(1500, 40).T
    result = fed(ss.QB(5, method=method, by="columns", both_factors=True, seed=0), A).finalize()
    assert (result.Q.shape, result.B.shape) == ((40, 5), (5, 1500))
    assert_allclose(result.Q.T @ result.Q, np.eye(5), atol=1e-12)
    assert result.error == pytest.approx(np.linalg.norm(A - result.Q @ result.B))
    assert result.inverse_transform(result.transform(A)).shape == A.shape


@pytest.mark.parametrize(("by", "factor"), [("rows", "Q"), ("columns", "B")])
def test_the_long_factor_says_how_to_get_it(by, factor):
    with pytest.raises(ss.SketchError, match="both_factors=True"):
        getattr(fed(ss.QB(2, by=by), rows(20)).finalize(), factor)


@containers
@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize("order", ["random", "weak first", "strong first", "one at a time"])
@pytest.mark.parametrize("options", [{}, {"oversample": 0}, {"method": "oblivious"}], ids=str)
def test_exact_rank_is_recovered_in_any_order(options, order, shards, container):
    values, rng = np.logspace(0, -8, 9), np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(80, 9))).Q.T
    loads = rng.normal(size=(5400, 9))
    if order != "random":  # each stretch of rows brings one more direction
        stage = np.arange(5400)[:, None] // 600
        loads *= stage == np.arange(9) if order == "one at a time" else stage >= np.arange(9)
    A = loads * (values if order == "strong first" else values[::-1]) @ directions
    sketches = ss.QB(9, both_factors=True, seed=0, **options).spawn(shards)
    result = ss.merge(map(fed, sketches, map(container, np.split(A, shards)))).finalize()
    assert np.linalg.norm(A - result.Q @ result.B) <= 1e-10 * np.linalg.norm(A)
    assert_allclose(result.singular_values, np.linalg.svd(A, compute_uv=False)[:9], rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_oblivious_method_ignores_order(family):
    A = rows(2000, 60)
    first, second = (
        fed(ss.QB(4, method="oblivious", projection=family, seed=0), data).finalize()
        for data in (A, A[::-1])
    )
    assert_allclose(first.B, second.B, atol=1e-8)


J = np.arange(1, 201)


@pytest.mark.parametrize("values", [1 / J, J**-0.5, 0.9**J, np.where(J < 15, 1, 0.1), J**0.0])
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_defaults_are_nearly_optimal(values, precision):
    A = with_spectrum(values, 6000, 300)
    assert over_optimal(A, fed(ss.QB(20, precision=precision, seed=0), A).finalize()) <= 1.005


def test_the_defaults_suit_wide_sparse_data():
    rng = np.random.default_rng(0)
    words = np.minimum(rng.zipf(1.3, size=(6000, 8)), 1500) - 1
    counts = (np.ones(words.size), (np.arange(6000).repeat(8), words.ravel()))
    A = sparse.csr_array(counts, shape=(6000, 1500))
    assert over_optimal(A.toarray(), fed(ss.QB(20, seed=0), A).finalize()) <= 1.005


@pytest.mark.parametrize("strength", [1.5, 3, 10, 100])
def test_a_late_change_of_regime_is_seen(strength):
    A = with_spectrum(J**-0.7, 10_000, 400)
    A[9000:] = strength * with_spectrum(J**-0.7, 1000, 400, seed=1)
    assert over_optimal(A, fed(ss.QB(30, seed=0), A).finalize()) <= 1.02


def test_rank_and_tolerance_choose_other_truncations():
    A = with_spectrum(0.5 ** J[:30], 800, 40)
    sketch = fed(ss.QB(5, both_factors=True, seed=0), A)  # in tiers
    assert [sketch.finalize(rank).rank for rank in (None, 2, 15)] == [5, 2, 15]
    chosen = sketch.finalize(tolerance=0.01)
    assert chosen.rank == 7
    assert chosen.relative_error <= 0.01 < sketch.finalize(6).relative_error
    with pytest.raises(ss.SketchError, match=r"all 15 components .* relative error of 3.05e-05"):
        sketch.finalize(tolerance=1e-6)
    with pytest.raises(ss.SketchError, match="holds 15 components"):
        sketch.finalize(16)


def test_cx_finds_the_columns_that_the_others_are_mixed_from():
    rng = np.random.default_rng(0)
    pure = rng.normal(size=(2000, 10))
    A = np.hstack([pure, pure @ rng.dirichlet(np.ones(10), 190).T])[:, rng.permutation(200)]
    table = pa.table({f"x{j}": column for j, column in enumerate(A.T)})
    indices, names, X = fed(ss.QB(10, seed=0), table).finalize().cx(10)
    assert names == tuple(f"x{j}" for j in indices)
    assert np.linalg.norm(A - A[:, indices] @ X) <= 1e-13 * np.linalg.norm(A)


@containers
@pytest.mark.parametrize("center", [False, True])
def test_each_pass_sharpens_a_factorization(container, center):
    A = with_spectrum(J**-0.3, 3000, 200) + 0.01
    C = A - center * A.mean(axis=0)
    options = {"center": center, "method": "oblivious", "both_factors": True, "seed": 0}
    results = [ss.factorize(container(A), 10, power=power, **options) for power in (0, 1, 3)]
    first, second, last = (over_optimal(C, result) for result in results)
    assert first > second > last < 1.001
    assert results[-1].error == pytest.approx(np.linalg.norm(C - results[-1].Q @ results[-1].B))


def test_factorize_needs_a_source_that_can_be_read_again():
    batches = np.split(rows(100, 300), 4)
    once = iter(batches)
    with pytest.raises(ss.InputError, match="read only once"):
        ss.factorize(once, 2)
    assert len(list(once)) == 4
    assert ss.factorize(lambda: iter(batches), 2).count == 100
    with pytest.raises(ss.InputError, match="changed between passes"):
        ss.factorize(lambda: [batches.pop()], 2, exact_width=0)


def test_transform_aligns_by_name_and_inverts():
    A = rows(50, 3)
    table = pa.table(dict(zip("abc", A.T, strict=True)))
    result = fed(ss.QB(3, center=True, seed=0), table).finalize()
    coordinates = result.transform(table.select(["c", "a", "b"]))
    assert_allclose(coordinates.var(axis=0, ddof=1), result.explained_variance)
    assert_allclose(result.inverse_transform(coordinates), A, atol=1e-12)
    assert_allclose(result.transform(sparse.csr_array(A)), coordinates, atol=1e-12)
    assert_allclose(result.transform({"b": 1, "unseen": 9}), result.transform([0, 1, 0]))
    exported = result.to_arrow()
    assert exported["feature"].to_pylist() == list("abc")
    assert_allclose(exported["component_1"], result.components[1])
    assert json.loads(exported.schema.metadata[b"error"]) == result.error
