"""OnlineRidge is the exact ridge regression of the rows up to its last refresh."""

import copy
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from river import linear_model

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, OnlineRidge
from streamsketch.regression import normal_equations
from tests.support.river import FORGETTING, FRAMES, dicts, frame, sample


def labelled(length, width=8, seed=0):
    X, rng = sample(length, width, seed), np.random.default_rng(seed + 100)
    return X, X @ np.cos(np.arange(width)) + 5 + 0.1 * rng.normal(size=length)


def taught(model, X, y, weights=None):
    for i, x in enumerate(dicts(X)):
        model.learn_one(x, y[i], 1.0 if weights is None else weights[i])
    return model


def predicted(model, X):
    return np.array([model.predict_one(x) for x in dicts(X)])


def by_least_squares(X, y, probes, alpha=1.0, weights=None):
    weights = np.ones(len(X)) if weights is None else weights
    mean, level = weights @ X / weights.sum(), weights @ y / weights.sum()
    rows = np.vstack([np.sqrt(weights)[:, None] * (X - mean), alpha**0.5 * np.eye(len(mean))])
    right = np.concatenate([np.sqrt(weights) * (y - level), np.zeros(len(mean))])
    return (probes - mean) @ np.linalg.lstsq(rows, right)[0] + level


@pytest.mark.parametrize("alpha", [0, 1e-3, 30])
@pytest.mark.parametrize("width", [1, 40])
def test_it_is_the_batch_fit_at_each_refresh_and_fixed_between(alpha, width):
    rng = np.random.default_rng(0)
    X, y, probes = rng.normal(2, 1, (130, width)), rng.normal(size=130), rng.normal(size=(3, width))
    refreshes = [*range(1, 9), 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 112, 128]
    model = OnlineRidge(alpha)
    assert model.predict_one({"f00": 1.0}) == 0.0
    for count, x in enumerate(dicts(X), 1):
        model.learn_one(x, y[count - 1])
        last = max(n for n in refreshes if n <= count)
        expected = by_least_squares(X[:last], y[:last], probes, alpha)
        assert_allclose(predicted(model, probes), expected, atol=1e-7)


@pytest.mark.parametrize("length", [16, 256])
@pytest.mark.parametrize("alpha", [1e-12, 1e-4, 1.0])
def test_mixed_units_and_dependent_columns_keep_their_digits(alpha, length):
    rng = np.random.default_rng(0)
    free = rng.normal(size=(length, 20)) * np.logspace(-4, 6, 20) + 1e3
    one_hot = np.eye(3)[rng.integers(3, size=length)]
    X = np.column_stack([free, free[:, -1] * 2, one_hot, np.full(length, 0.1)])
    y = (free - 1e3) @ np.logspace(4, -6, 20) + one_hot[:, 0] + rng.normal(size=length)
    model = taught(OnlineRidge(alpha), X, y)
    assert_allclose(predicted(model, X), model.sketch.finalize().predict(dicts(X)), atol=1e-5)


def test_well_scaled_rows_never_need_the_slow_solver(monkeypatch):
    solve, declined = normal_equations.solve, []

    def spy(*given):
        declined.append((found := solve(*given)) is None)
        return found

    monkeypatch.setattr(normal_equations, "solve", spy)
    taught(OnlineRidge(), *labelled(300, 50))
    assert len(declined) > 20 and not any(declined[1:])  # one row has no varying feature


@pytest.mark.parametrize("half_life", [None, 40])
def test_weights_multiply_the_decay(half_life):
    (X, y), weights = labelled(256), np.random.default_rng(1).poisson(1.0, 256) / 2
    model = taught(OnlineRidge(2.0, half_life=half_life), X, y, weights)
    weights = weights * 0.5 ** (np.arange(256)[::-1] / (half_life or np.inf))
    assert_allclose(predicted(model, X), by_least_squares(X, y, X, 2.0, weights))


def test_a_window_holds_only_its_rows():
    X, y = labelled(320)
    y[:200] *= 1e9
    model = taught(OnlineRidge(window_size=64), X, y)
    assert_allclose(predicted(model, X), by_least_squares(X[-64:], y[-64:], X))


@pytest.mark.parametrize("forgetting", [{"half_life": 100}, {"window_size": 400}])
def test_it_follows_coefficients_that_change(forgetting):
    rng = np.random.default_rng(0)
    X, before, after = rng.normal(size=(3072, 10)), *rng.normal(size=(2, 10))
    y = np.concatenate([X[:2048] @ before, X[2048:] @ after]) + 0.1 * rng.normal(size=3072)
    gaps = []
    for model in (OnlineRidge(**forgetting), OnlineRidge()):
        model.learn_many(frame(X), y)
        gaps.append(abs(predicted(model, np.eye(10)) - model.predict_one({}) - after).max())
    # Each estimate's deviation is under 0.1 / √250, and shrinkage and old rows add under 0.02.
    assert gaps[0] < 5 * 0.1 / 250**0.5 + 0.02
    assert gaps[1] > abs(after - before).max() / 2


def test_its_progressive_error_is_that_of_the_bayesian_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 48)) / np.arange(1, 49) ** 0.5
    y, errors = X @ rng.normal(size=48) + rng.normal(size=3000), []
    for model in (OnlineRidge(), linear_model.BayesianLinearRegression()):
        errors.append(0.0)
        for x, target in zip(dicts(X), y, strict=True):
            errors[-1] += abs(model.predict_one(x) - target)
            model.learn_one(x, target)
    assert errors[0] < 1.03 * errors[1]


@pytest.mark.parametrize("forgetting", FORGETTING)
@pytest.mark.parametrize("kind", FRAMES)
def test_batches_equal_rows(kind, forgetting):
    (X, y), weights = labelled(150), np.arange(150) % 4 / 2
    column = {"pandas": np.asarray, "polars": pl.Series}.get(kind, pa.array)
    model = OnlineRidge(**forgetting)
    for part in np.split(np.arange(150), [1, 1, 70]):
        model.learn_many(frame(X[part], kind), column(y[part]), w=column(weights[part]))
    expected = predicted(taught(OnlineRidge(**forgetting), X, y, weights), X)
    assert_allclose(np.asarray(model.predict_many(frame(X, kind))), expected)


def test_predictions_keep_the_index_and_labels_in_another_order_are_warned_of():
    X, y = labelled(8)
    table, model = frame(X), OnlineRidge()
    with pytest.warns(UserWarning, match="y has the labels"):
        model.learn_many(table, pd.Series(y, table.index[::-1]))
    assert model.predict_many(table).index.equals(table.index)


@pytest.mark.parametrize("forgetting", FORGETTING)
def test_sparse_rows_whose_features_come_and_go(forgetting):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(256, 60)) * (rng.random((256, 60)) < 0.05)
    X[:3], X[:128, 30:], X[128:, :10] = 0, 0, 0
    y, model = X.sum(axis=1) + rng.normal(size=256), OnlineRidge(**forgetting)
    for x, target in zip(dicts(X), y, strict=True):
        model.learn_one({name: value for name, value in x.items() if value}, target)
    assert_allclose(predicted(model, X), predicted(taught(model.clone(), X, y), X), atol=1e-9)


def test_without_features_it_predicts_the_mean_and_without_weight_zero():
    model = OnlineRidge()
    model.learn_one({}, 9.0, w=0)
    assert model.predict_one({"a": 1.0}) == 0.0
    for y in (np.float32(1), True, decimal.Decimal(4)):
        model.learn_one({}, y, np.float32(1))
    assert model.predict_one({"a": 1.0}) == pytest.approx(2)


def test_shards_merge_and_their_sketches_merge_with_any_ridge():
    X, y = labelled(300)
    X[:90, 5:] = 0
    first, second = taught(OnlineRidge(), X[:90, :5], y), taught(OnlineRidge(), X[90:], y[90:])
    (other := ss.Ridge()).update(dicts(X[90:]), y[90:])
    expected = by_least_squares(X, y, X)
    assert_allclose(ss.merge([first.sketch, other]).finalize().predict(dicts(X)), expected)
    first.merge(second)
    (empty := OnlineRidge()).merge(first)
    assert_allclose([predicted(first, X), predicted(empty, X)], [expected] * 2)
    for wrong, name in [(OnlineRidge(2), "alpha"), (OnlinePCA(2), "OnlinePCA")]:
        with pytest.raises(ss.MergeError, match=name):
            first.merge(wrong)


@pytest.mark.parametrize("forgetting", FORGETTING)
@pytest.mark.parametrize("restore", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_restored_one_goes_on_as_if_it_never_stopped(forgetting, restore):
    (X, y), weights = labelled(200), np.arange(200) % 3
    model = taught(OnlineRidge(**forgetting), X[:105], y, weights)
    twin = restore(model)
    assert (predicted(twin, X) == predicted(model, X)).all()
    for each in (model, twin):
        taught(each, X[105:], y[105:], weights[105:])
    assert_allclose(predicted(twin, X), predicted(model, X))


@pytest.mark.parametrize(
    ("y", "w", "message"),
    [
        *((y, 1, "y is missing") for y in (None, np.nan)),
        (-np.inf, 1, "y is infinite"),
        *((y, 1, "y must be a real number") for y in ("3", 1j)),
        ([1.0, 2.0], 1, "shape"),
        *((y, w, "overflow") for y, w in [(1e80, 1), (1e40, 1e90)]),
        *((1.0, w, "weights must be finite") for w in (-1, np.nan, None, np.float32(np.inf))),
    ],
)
def test_a_bad_target_or_weight_is_refused_at_once_and_changes_nothing(y, w, message):
    model = taught(OnlineRidge(), *labelled(21))
    before = pickle.dumps(model)
    with pytest.raises(ss.InputError, match=message):
        model.learn_one({"new": 1.0}, y, w)
    with pytest.raises(ss.InputError, match=message):
        model.learn_many(pd.DataFrame({"new": [1.0, 2.0]}), [y, y], [1, w])
    assert pickle.dumps(model) == before


def test_too_many_features_are_refused_by_rows_frames_and_merges():
    wide = dict.fromkeys(map(str, range(4096)), 1.0)
    model, other = taught(OnlineRidge(), *labelled(3, 1)), OnlineRidge()
    other.learn_one(wide, 1.0)
    before = pickle.dumps(model)
    for attempt in (
        lambda: model.learn_one(wide, 1.0),
        lambda: model.learn_many(pl.DataFrame([wide]), [1.0]),
        lambda: model.merge(other),
    ):
        with pytest.raises(ss.InputError, match=r"4,097 features.*RandomProjector"):
            attempt()
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("alpha", [-1, np.nan, np.float32(np.inf), True, "1", [1, 2], None])
def test_alpha_is_checked(alpha):
    with pytest.raises(ss.SketchError, match="alpha must be"):
        OnlineRidge(alpha)
