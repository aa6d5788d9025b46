"""Rows' weights, and whitened outputs, in the estimators that keep a subspace."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from river import anomaly, evaluate, linear_model, metrics, preprocessing

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, OnlineRidge, SubspaceAnomaly
from tests.support.river import FORGETTING, LEARNERS, answers, dicts, frame, sample, taught


@pytest.mark.parametrize("forgetting", FORGETTING)
@pytest.mark.parametrize("kind", LEARNERS)
def test_weights_by_rows_by_batches_and_through_a_pickle(kind, forgetting):
    data, weights = sample(256), np.random.default_rng(1).poisson(1.0, 256) / 2
    model, batched = (kind(2, seed=0, **forgetting) for _ in range(2))
    for number, (x, w) in enumerate(zip(dicts(data), weights, strict=True)):
        model.learn_one(x, w=w)
        model = pickle.loads(pickle.dumps(model)) if number == 250 else model
    batched.learn_many(frame(data), w=weights)
    assert_allclose(answers(batched, dicts(data)), answers(model, dicts(data)), atol=1e-9)

    ages = np.arange(256)[::-1]
    weights *= 0.5 ** (ages / forgetting.get("half_life", np.inf))
    weights *= ages < forgetting.get("window_size", np.inf)
    result, mean = model.sketch.finalize(), weights @ data / weights.sum()
    values = np.linalg.svd(np.sqrt(weights)[:, None] * (data - mean), compute_uv=False)
    assert_allclose([*result.mean, *result.singular_values], [*mean, *values[:2]])


@pytest.mark.parametrize("forgetting", FORGETTING)
@pytest.mark.parametrize("kind", LEARNERS)
def test_rows_without_weight_teach_nothing(kind, forgetting):
    model = kind(2, **forgetting)
    model.learn_many(frame(sample(100)), w=0)
    assert not answers(model, dicts(sample(3))).any()


@pytest.mark.parametrize(("value", "w"), [(1.0, -1), (1.0, None), (1.0, "2"), (1e40, 1e90)])
def test_a_bad_weight_is_refused_at_once_and_changes_nothing(value, w):
    before = pickle.dumps(model := taught(OnlinePCA(2), dicts(sample(21))))
    with pytest.raises(ss.InputError, match="weight"):
        model.learn_one({"new": value}, w=w)
    with pytest.raises(ss.InputError, match="weight"):
        model.learn_many(frame(np.full((2, 1), value)), w=[w, w])
    assert pickle.dumps(model) == before


def test_a_pipeline_hands_its_weights_to_every_learner():
    data, weights = sample(64), np.arange(64) % 5.0
    y, rows = data[:, 0], dicts(data)
    validated, batched = (OnlinePCA(2) | OnlineRidge() for _ in range(2))
    stream = [(x, y[i], {"w": weights[i]}) for i, x in enumerate(rows)]
    evaluate.progressive_val_score(stream, validated, metrics.MAE())
    batched.learn_many(frame(data), y, w=weights)
    filtered = anomaly.ThresholdFilter(detector := SubspaceAnomaly(2), np.inf)
    for x, w in zip(rows, weights, strict=True):
        filtered.learn_one(x, w=w)
    for learner in (validated[0], batched[0], detector):
        assert_allclose(learner.sketch.finalize().mean, weights @ data / weights.sum())
    for ridge in (validated[1], batched[1]):
        level = ridge.sketch.finalize(1e30).intercept
        assert_allclose(level, weights @ y / weights.sum())


@pytest.mark.parametrize("align", [False, True])
@pytest.mark.parametrize("window_size", [None, 256])
def test_whitened_outputs_are_uncorrelated_with_unit_variance(align, window_size):
    data = sample(512) * np.logspace(3, -3, 8)
    model = OnlinePCA(5, whiten=True, align=align, window_size=window_size)
    taught(model, dicts(data))
    outputs = answers(model, dicts(data[-(window_size or 512) :]))
    assert_allclose(np.cov(outputs.T), np.eye(5), atol=1e-8)
    assert_allclose(model.transform_many(frame(data[-3:])), outputs[-3:])
    assert_allclose(answers(pickle.loads(pickle.dumps(model)), dicts(data[-3:])), outputs[-3:])


def test_whitening_only_rescales_and_leaves_absent_components_at_zero():
    rows = dicts(sample(64, 2) @ np.ones((2, 4)).cumsum(axis=0) ** np.arange(4))
    plain, white = (answers(taught(OnlinePCA(3, whiten=w), rows), rows) for w in (False, True))
    assert_allclose(white[:, :2], plain[:, :2] / plain[:, :2].std(axis=0, ddof=1))
    assert not white[:, 2].any()


@pytest.mark.parametrize("forgetting", [{}, {"window_size": 64}])
def test_aligned_whitened_outputs_move_as_little_as_any_can(forgetting):
    data = sample(80) * 1e-12
    probes = data.mean(axis=0) + 1e-14 * np.eye(9, 8)
    data[64:] = data[64:, ::-1]
    model = taught(OnlinePCA(4, whiten=True, align=True, **forgetting), dicts(data[:64]))
    before = np.diff(answers(model, dicts(probes)), axis=0)
    after = np.diff(answers(taught(model, dicts(data[64:])), dicts(probes)), axis=0)
    before, after = (np.linalg.solve(np.diff(probes, axis=0), each) for each in (before, after))
    held = data[-forgetting.get("window_size", 80) :]
    # No rotation of the new outputs is nearer if their covariance with the old is symmetric.
    cross = before.T @ np.cov(held.T) @ after
    assert_allclose(cross, cross.T, atol=1e-6 * abs(cross).max())
    assert np.linalg.eigvalsh(cross).min() > 0


def test_a_classifier_behind_whitened_outputs_needs_no_scaler_and_beats_the_raw_features():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(3000, 6))
    data = 0.03 * (latent * 0.6 ** np.arange(6)) @ rng.normal(size=(6, 60)) + 0.05
    stream = list(zip(dicts(data), (latent.sum(axis=1) > 0).tolist(), strict=True))
    white, plain, scaled = (
        evaluate.progressive_val_score(
            stream, first | linear_model.LogisticRegression(), metrics.Accuracy()
        ).get()
        for first in (
            OnlinePCA(6, whiten=True, align=True),
            OnlinePCA(6),
            preprocessing.StandardScaler(),
        )
    )
    assert 1 - white < min(0.05, (1 - plain) / 2, (1 - scaled) / 2)


@pytest.mark.parametrize("seed", range(4))
def test_variances_from_few_rows_do_not_throw_a_regression(seed):
    data = np.random.default_rng(seed).normal(size=(200, 30))
    stream = list(zip(dicts(data), data.sum(axis=1), strict=True))
    white, plain = (
        evaluate.progressive_val_score(
            stream,
            OnlinePCA(30, whiten=whiten, align=True) | linear_model.LinearRegression(),
            metrics.MAE(),
        ).get()
        for whiten in (True, False)
    )
    assert white < 1.5 * plain


def test_a_far_row_is_cut_to_the_length_that_no_learned_row_exceeds():
    data = sample(64)
    data[-1, 7] += 1e6
    model = taught(OnlinePCA(8, whiten=True), dicts(data))
    assert_allclose(np.cov(answers(model, dicts(data)).T), np.eye(8), atol=1e-6)
    far = data.mean(axis=0) + np.array([[1e-3], [1e3], [1e60]]) * np.eye(8)[0]
    near, *cut = model.transform_many(frame(far)).to_numpy()
    assert_allclose(cut, [8 * near / np.linalg.norm(near)] * 2, atol=1e-6)


@pytest.mark.parametrize("width", [4, 300])
def test_a_huge_constant_feature_hides_no_component(width):
    data = sample(64, width)
    stamped = [x | {"time": 1.7e15} for x in dicts(data)]
    found, expected = (
        answers(taught(OnlinePCA(2, seed=0), rows), rows) for rows in (stamped, dicts(data))
    )
    assert_allclose(abs(found), abs(expected), atol=1e-3)


def test_a_clone_keeps_what_was_learned_only_with_the_same_arguments():
    rows = dicts(sample(20))
    model = taught(OnlinePCA(2).clone({"whiten": True}, include_attributes=True), rows[:16])
    assert_allclose(answers(model, rows[:16]).std(axis=0, ddof=1), 1)
    assert (answers(model.clone(include_attributes=True), rows) == answers(model, rows)).all()
    with pytest.warns(ss.SketchWarning, match="old arguments"):
        model.clone({"whiten": False}, include_attributes=True)
