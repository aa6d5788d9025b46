"""``matmul``: an accuracy is kept by the cheapest method, and a size that is too small warns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import streamsketch as ss
from benchmarks.matmul import hard_products
from streamsketch.checks import limits
from streamsketch.preprocessing import Scale
from streamsketch.products.product import METHODS
from streamsketch.products.whole import choice
from tests.laws.test_closed_forms import FAILURE
from tests.support.catalog import fed, rows

HARD = list(hard_products(None, 0, 0, 0))
rng = np.random.default_rng(0)
TALL = (rng.normal(size=(20_000, 300)) / np.arange(1, 301) + 0.2).astype(np.float32)
SMOOTH = (rng.normal(size=(3000, 300)) / np.arange(1, 301) ** 1.5).astype(np.float32)
NOISE = rng.normal(size=(1500, 1500)).astype(np.float32)


def missed(product, A, B):
    truth = A.astype(float) @ B.astype(float)
    truth = truth.toarray() if sparse.issparse(truth) else truth
    return np.linalg.norm(product.to_array() - truth) / np.linalg.norm(truth)


@pytest.fixture
def always_looking(monkeypatch):
    monkeypatch.setattr(choice, "_LOOK_SHARE", np.inf)


def assert_kept(ratios):
    """Of the errors over the accuracy, 5% may exceed 1, and one in 200 may exceed 1.3."""
    for most, chance in ((1, 0.05), (1.3, 0.005)):
        assert (np.array(ratios) > most).sum() <= stats.binom.isf(FAILURE, len(ratios), chance)


@pytest.mark.parametrize(
    ("A", "B", "method"),
    [(TALL.T, TALL, "sampled"), (SMOOTH, SMOOTH[::-1].T, "lowrank"), (NOISE, NOISE, "exact")],
    ids=["sampled", "lowrank", "exact"],
)
def test_the_cheapest_method_is_chosen(A, B, method):
    product = ss.matmul(A, B, accuracy=0.1, seed=0)
    error = missed(product, A, B)
    assert product.method == method and product.to_array().dtype == np.float32
    assert error < 0.1 and product.relative_error <= 0.1 and product.count == len(B)
    assert product.relative_error == pytest.approx(error, rel=0.5, abs=1e-6)
    assert product.error <= product.error_bound(0.05)
    assert_array_equal(ss.matmul(A, B, accuracy=0.1, seed=0), product)
    for again in (ss.from_bytes(product.to_bytes()), pickle.loads(pickle.dumps(product))):
        assert (again.method, again.error) == (method, product.error)
        assert_array_equal(again, product)


@pytest.mark.parametrize("name", HARD)
def test_a_sample_keeps_its_accuracy(name, always_looking, monkeypatch):
    """Costs are set aside, so that small matrices are sampled wherever that can be done."""
    monkeypatch.setattr(choice.terms.Sampling, "cost", property(lambda s: s.count / 1e3))
    monkeypatch.setattr(choice.Pair, "costs", lambda pair: np.full(len(pair), 0.01))
    A, B = hard_products(np.random.default_rng(0), 20, 6000, 20)[name]()
    runs = [(ss.matmul(A, B, accuracy=x, seed=s), x) for x in (0.3, 0.05) for s in range(20)]
    assert_kept([missed(product, A, B) / accuracy for product, accuracy in runs])
    assert {product.method for product, _ in runs} >= {"exact" if "cancel" in name else "sampled"}


def test_an_error_of_one_direction_gets_more_terms(always_looking, monkeypatch):
    """With only the terms that the mean squared error calls for, a third of the runs would miss."""
    monkeypatch.setattr(choice.Pair, "costs", lambda pair: np.full(len(pair), 1e6))
    A, B = np.ones((1, 20_000)), np.resize([1.0, 1.0, -1.0], (20_000, 1))
    runs = [ss.matmul(A, B, accuracy=0.1, seed=seed) for seed in range(200)]
    assert {product.method for product in runs} == {"sampled"}
    assert_kept([missed(product, A, B) / 0.1 for product in runs])


@pytest.mark.parametrize("name", [HARD[0], HARD[2], HARD[5], HARD[8]])
def test_a_low_rank_keeps_its_accuracy(name, always_looking, monkeypatch):
    monkeypatch.setattr(choice.Pair, "probing_cost", lambda pair, count: 0.0)
    monkeypatch.setattr(choice.Pair, "costs", lambda pair: np.full(len(pair), 1e12))
    A, B = hard_products(np.random.default_rng(0), 200, 300, 200)[name]()
    runs = [(ss.matmul(A, B, accuracy=x, seed=s), x) for x in (0.3, 0.05) for s in range(15)]
    assert_kept([missed(product, A, B) / accuracy for product, accuracy in runs])
    assert "lowrank" in {product.method for product, _ in runs}


@pytest.mark.parametrize("shape", [(30, 400, 30), (300, 6, 300)], ids=["formed", "factors"])
@pytest.mark.parametrize("factor", [1, 1e-25, 1e25])
def test_what_float32_cannot_hold_is_made_in_float64(shape, factor):
    A, B = hard_products(np.random.default_rng(0), *shape)[HARD[6 if factor == 1 else 0]]()
    A, B = A * np.float32(factor), B * np.float32(factor)
    product = ss.matmul(A, B, accuracy=0.01)
    assert product.dtype == np.float64 and missed(product, A, B) < 1e-6


@pytest.mark.parametrize("container", [np.array, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize(
    "options",
    [{}, {"center": True}, {"center": True, "scale": True}, {"preprocess": [Scale()]}],
    ids=["plain", "centered", "scaled", "steps"],
)
def test_the_options_of_the_exact_product_apply(container, options):
    A, B = rows(200).T, rows(200, 7, seed=1)
    truth = ss.matmul(A, B, method="exact", **options)
    for given in (
        {"accuracy": 0.1},
        {"size": 200},
        {"size": 500, "rank": 3, "precision": "single"},
    ):
        product = ss.matmul(container(A), container(B), **given, **options)
        assert (product.method, product.error) == ("exact", 0)
        assert_allclose(product, truth, atol=1e-9)
        assert_allclose([product.mean, product.scale], [truth.mean, truth.scale])


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_a_centered_scaled_product_is_approximated_too(container):
    A = container((TALL[:, 1:] + TALL[:, :1]) * (rng.random((1, 299)) + 0.1))
    product = ss.matmul(A.T, A, accuracy=0.1, center=True, scale=True, seed=0)
    truth = np.corrcoef((TALL[:, 1:] + TALL[:, :1]).T)
    assert product.method != "exact"
    assert np.linalg.norm(product.covariance().to_array() - truth) < 0.1 * np.linalg.norm(truth)


def test_a_size_that_covers_the_shared_dimension_gives_the_factors():
    A, B = rows(5, 8), rows(8, 6)
    product = ss.matmul(A, B, 8)
    assert_array_equal(product.left, A), assert_array_equal(product.right, B)
    assert product.error == product.error_bound(0.1) == 0
    assert not np.shares_memory(product.left, A) and A.flags.writeable
    assert ss.matmul(A, B, 8, method="sampled").method == "sampled"


@pytest.mark.parametrize("shape", [(5, 8, 6), (60, 2, 60)])
def test_no_reference_to_the_inputs_is_kept(shape):
    A, B = rows(*shape[:2]), rows(*shape[1:])
    product, truth = ss.matmul(A, B, accuracy=0.1), A @ B
    A[...] = B[...] = 0
    assert_allclose(product, truth)


def test_a_size_too_small_warns():
    with pytest.warns(ss.SketchWarning, match="at size 16 this product is noise.*accuracy="):
        ss.matmul(NOISE[:50], NOISE[:, :50], 16, seed=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("error")
def test_a_product_names_its_method(method):
    product = ss.matmul(TALL[:500, :9].T, TALL[:500, :9], 100, method=method, seed=0)
    assert product.method == product.covariance().method == method
    assert fed(ss.MedianProduct(ss.ProjectedProduct(4), 3), rows(9)).finalize().method is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give accuracy=, or size"),
        ({"accuracy": 0.1, "size": 4}, "chooses the size and the method"),
        ({"accuracy": 0.1, "method": "deflated"}, "chooses the size and the method"),
        ({"accuracy": 0}, r"accuracy must be in \(0, 1\)"),
        ({"accuracy": 0.1, "seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ss.SketchError, match=message):
        ss.matmul(np.eye(3), np.eye(3), **options)


@pytest.mark.parametrize("shape", [(3, 500, 3), (60, 2, 60)])
def test_bad_matrices_are_refused_by_name(shape):
    A, B = np.zeros(shape[:2]) + 1, rows(*shape[1:])
    with pytest.raises(ss.InputError, match="give B one row for each"):
        ss.matmul(A, B[1:], accuracy=0.1)
    with pytest.raises(TypeError, match=r"matmul.*'rank'"):
        ss.matmul(A, B, accuracy=0.1, rank=2)
    A[:, 1], B[1, 2] = 0, np.nan
    with pytest.raises(ss.InputError, match=r"B holds a missing value .* row 1, column 2"):
        ss.matmul(A, B, accuracy=0.1)
    assert np.isfinite(ss.matmul(A, B, accuracy=0.1, missing="zero").to_array()).all()
    assert not ss.matmul(0 * A, np.nan_to_num(B), accuracy=0.1).to_array().any()


def test_a_product_too_large_for_memory_is_approximated_or_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2 * 10**6)
    noise = sparse.random_array((1000, 1000), density=0.01, format="csr", rng=0)
    with pytest.raises(ss.InputError, match="less accuracy"):
        ss.matmul(noise, noise, accuracy=0.01)
    plain = sparse.csr_array(np.eye(5, 1000)[np.arange(1000) % 5])
    assert ss.matmul(noise, plain, accuracy=0.01, seed=0).method == "lowrank"
