"""A deflated product in float32: its error counts the rounding, and "auto" keeps it small."""

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.products import deflated
from tests.support.catalog import assert_same, fed

NORMAL = np.random.default_rng(0).normal(size=(9000, 40))


def true_error(result, A, B=None):
    A, B = (side.astype(np.longdouble) for side in (A, A if B is None else B))
    return float(np.linalg.norm(result.to_array() - A.T @ B))


def assert_covered(result, true):
    """Steps are taken to err alike, so the error may be high by the root of their number."""
    assert true / 3 <= result.error <= 10 * true
    assert true <= result.error_bound(0.5)


@pytest.mark.parametrize("pair", [False, True])
@pytest.mark.parametrize(("precision", "mean"), [("single", 1e5), ("single", 1e7), ("double", 1e9)])
def test_the_error_counts_rounding(precision, mean, pair):
    A, B = NORMAL[:3000] + mean, 3 * NORMAL[-3000:, :7] + 50 if pair else None
    for seed in range(5):
        sketch = ss.DeflatedProduct(32, precision=precision, seed=seed)
        sketch.update(A, B)
        assert_covered(sketch.finalize(), true_error(sketch.finalize(), A, B))


@pytest.mark.parametrize("factor", [1, 1e-4])
def test_rounding_is_merged_decayed_and_saved(factor):
    A = NORMAL[:4000] + 1e6
    shards = ss.DeflatedProduct(32, precision="single", seed=0).spawn(4)
    total = ss.merge(map(fed, shards, np.split(A, [10, 2000, 3000])))
    total.decay(factor)
    result = ss.from_bytes(total.to_bytes()).finalize()
    assert_covered(result, true_error(result, A * np.sqrt(factor)))


def test_auto_recovers_low_rank_float32_data_to_float64_rounding():
    A = (np.round(10 * NORMAL[:, :3]) @ np.round(10 * NORMAL[:3])).astype(np.float32)
    result = fed(ss.DeflatedProduct(32, seed=0), A).finalize()
    assert true_error(result, A) <= 1e-13 * np.linalg.norm(result.to_array())


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("mean", [0, 10, 30, 100, 1e5])
def test_auto_keeps_rounding_under_a_hundredth_of_the_error(mean, center):
    A = (NORMAL / np.arange(1, 41) ** 0.5 + mean).astype(np.float32)
    auto, double = (
        fed(ss.DeflatedProduct(32, seed=0, center=center, **options), A).finalize()
        for options in ({}, {"precision": "double"})
    )
    gap = np.linalg.norm(auto.to_array() - double.to_array())
    assert gap <= auto.error / 100 and auto.error == pytest.approx(double.error, rel=0.01)
    assert gap > 0 or mean > 0  # float32 is used where it can be


def test_auto_does_a_step_again_that_rounded_more_than_foreseen(monkeypatch):
    monkeypatch.setattr(deflated, "_SINGLE", 0.0)
    A = (NORMAL + 1e3).astype(np.float32)
    assert_same(*(fed(ss.DeflatedProduct(32, seed=0), part) for part in (A, A.astype(float))))


def test_auto_leaves_float64_input_alone_and_merges_with_double():
    auto, double = (
        fed(ss.DeflatedProduct(32, seed=0, precision=p), NORMAL) for p in ("auto", "double")
    )
    assert_same(auto, double, 0)
    assert ss.merge([double, auto]).count == 18000
