import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import anomaly, checks, datasets, feature_extraction, linear_model, preprocessing
from scipy.linalg import subspace_angles
from sklearn.metrics import roc_auc_score

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, OnlineRidge, RandomProjector, SubspaceAnomaly
from tests.support.river import (
    ESTIMATORS,
    FRAMES,
    LEARNERS,
    answer_many,
    answers,
    assert_close,
    axes,
    dicts,
    frame,
    sample,
    taught,
)


@pytest.mark.parametrize(
    "model",
    [
        *(OnlinePCA(3), OnlinePCA(2, half_life=300), SubspaceAnomaly(3), RandomProjector(3)),
        *(OnlinePCA(3, align=True), OnlinePCA(2, window_size=120, align=True)),
        SubspaceAnomaly(3, window_size=600),
        *(OnlinePCA(3, whiten=True), OnlinePCA(3, whiten=True, align=True, half_life=300)),
        *(OnlineRidge(), OnlineRidge(0, half_life=300), OnlineRidge(window_size=120)),
    ],
)
def test_passes_every_check_of_river(model, monkeypatch):
    monkeypatch.setattr(datasets, "CreditCard", datasets.Shuttle)  # which needs no download
    assert not model._unit_test_skips()
    checks.check_estimator(model)


def test_finds_the_anomalies_in_shuttle():
    model = preprocessing.StandardScaler() | SubspaceAnomaly(3, seed=0)
    scores, labels = [], []
    for x, y in datasets.Shuttle():
        scores.append(model.score_one(x))
        model.learn_one(x)
        labels.append(y)
    assert roc_auc_score(labels, scores) >= 0.9


@pytest.mark.parametrize("half_life", [20, 100, 500])
def test_finds_a_new_subspace_within_ten_half_lives(half_life):
    rng = np.random.default_rng(0)
    old, new = np.linalg.qr(rng.standard_normal((40, 6)))[0].T.reshape(2, 3, 40)

    def rows(basis, length):
        return rng.standard_normal((length, 3)) @ basis + 0.02 * rng.standard_normal((length, 40))

    before, after = frame(rows(old, 6_000)), dicts(rows(new, 10 * half_life))
    angles = []
    for pca in OnlinePCA(3, half_life=half_life, seed=0), OnlinePCA(3, seed=0):
        pca.learn_many(before)
        assert subspace_angles(axes(pca, 40), old.T).max() < 0.1
        angles.append(subspace_angles(axes(taught(pca, after), 40), new.T).max())
    assert angles[0] < 0.1 < 1 < angles[1]


def test_outputs_are_those_of_batch_pca():
    data = sample(1024, 30)
    centered = data - data.mean(axis=0)
    components = np.linalg.svd(centered, full_matrices=False)[2][:3]
    along = centered @ components.T
    pca, detector = (taught(kind(3, seed=0), dicts(data)) for kind in LEARNERS)
    assert_close(abs(answers(pca, dicts(data))), abs(along), atol=1e-5)
    distances = np.linalg.norm(centered - along @ components, axis=1)
    scores = answers(detector, dicts(data))[:, 0]
    excess = ((along / along.std(axis=0, ddof=1)) ** 2).sum(axis=1) - 9
    assert 0.95 < np.mean(excess < 0) < 1
    assert_close(scores[excess < 0], distances[excess < 0], atol=1e-5)
    noise = (distances**2).sum() / 1023 / 27
    assert_close(scores, np.sqrt(distances**2 + noise * excess.clip(min=0)), atol=1e-5)


def test_keys_are_the_same_from_the_start_and_missing_components_are_zero():
    pca = OnlinePCA(3, seed=0)
    zeros = {"component_0": 0, "component_1": 0, "component_2": 0}
    for x in ({}, {}, {"a": 0}):
        assert pca.transform_one({"a": 1}) == zeros
        pca.learn_one(x)
    pca.learn_one({"a": 4})
    assert pca.transform_one({"a": 3, "unseen": 9}) == pytest.approx(zeros | {"component_0": 2})
    assert pca.sketch.count == 4


def test_signs_hold_where_the_largest_loading_keeps_changing():
    rng = np.random.default_rng(0)
    data = np.outer(rng.standard_normal(600), [1, -1, 0]) + 0.1 * rng.standard_normal((600, 3))
    pca = taught(OnlinePCA(1, half_life=16, seed=0), dicts(data[:16]))
    ours, plain = set(), set()
    for start in range(16, 600, 16):
        taught(pca, dicts(data[start : start + 16]))
        ours.add(np.sign(axes(pca, 3)[0, 0]))
        plain.add(np.sign(pca.sketch.finalize().components[0, 0]))
    assert (len(ours), len(plain)) == (1, 2)


def test_tied_components_keep_their_places_until_one_clearly_leads():
    def turn(a, b):
        return [{"a": a, "b": 0}, {"a": -a, "b": 0}, {"a": 0, "b": b}, {"a": 0, "b": -b}]

    pca = taught(OnlinePCA(2, half_life=64, seed=0), turn(1.05, 1) * 64)
    taught(pca, turn(1, 1.05) * 128)
    assert pca.sketch.finalize().components[0, 1] > 0.99
    assert abs(pca.transform_one({"a": 1})["component_0"]) > 0.99
    taught(pca, turn(1, 2) * 128)
    assert abs(pca.transform_one({"b": 1})["component_0"]) > 0.99


@pytest.mark.parametrize("idle", [{"f00": 0.0, "f01": 0.0}, {"f00": 0.1, "f01": 7.3}])
def test_survives_a_stream_that_is_constant_until_its_variance_underflows(idle):
    moving = dicts(1e-100 * np.outer(np.random.default_rng(0).standard_normal(60), [3, 4]))
    idle = {name: 1e-100 * value for name, value in idle.items()}
    pca = taught(OnlinePCA(1, half_life=1, seed=0), moving)
    taught(pca, [idle] * 450)
    assert_close(answers(pca, [idle]), 0, atol=1e-110)
    assert_close(abs(axes(taught(pca, moving), 2)[:, 0]), [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("half_life", [None, 7.5, 300])
def test_sketch_holds_every_row_with_its_exact_weight(half_life):
    data = sample(777)
    weights = 0.5 ** (np.arange(777)[::-1] / (half_life or np.inf))
    pca = taught(OnlinePCA(8, half_life=half_life, seed=0), dicts(data[:100]))
    pca.learn_many(frame(data[100:]))
    result, mean = pca.sketch.finalize(), np.average(data, axis=0, weights=weights)
    assert result.count == 777
    assert_close(result.mean, mean)
    expected = np.linalg.svd((data - mean) * np.sqrt(weights)[:, None], compute_uv=False)
    assert_close(result.singular_values, expected)


@pytest.mark.parametrize("kind", LEARNERS)
@pytest.mark.parametrize("half_life", [None, 50])
def test_batches_equal_rows(kind, half_life):
    data = np.random.default_rng(0).standard_normal((700, 60))  # too wide to be held exactly
    one, many = kind(3, half_life=half_life, seed=0), kind(3, half_life=half_life, seed=0)
    for part, width in zip(np.split(data, [1, 1, 90, 333]), [5, 55, 60, 40, 60], strict=True):
        taught(one, dicts(part[:, :width]))
        many.learn_many(frame(part[:, :width]).iloc[:, ::-1])
    assert_close(answers(many, dicts(data[:9])), answers(one, dicts(data[:9])))


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("container", FRAMES)
@pytest.mark.parametrize("length", [0, 3, 20])
def test_frames_come_back_as_they_came(kind, container, length):
    data = sample(100)
    model = kind(3, seed=0)
    model.learn_many(frame(data, container))
    X = frame(data[:length], container)
    out = answer_many(model, X)
    if kind is SubspaceAnomaly:
        assert type(out) is type(X["f00"])
        values = np.asarray(out)[:, None]
    else:
        assert type(out) is type(X)
        keys = list(model.transform_one({}))
        values = np.column_stack([np.asarray(out[key]) for key in keys])
    if container == "pandas":
        assert out.index.equals(X.index)
    assert_close(values, answers(taught(kind(3, seed=0), dicts(data)), dicts(data))[:length])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_sparse_frames_of_words_equal_their_dicts(kind):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{n}" for n in rng.zipf(1.3, 12)) for _ in range(150)]
    bag = feature_extraction.BagOfWords()
    rows, X = [bag.transform_one(text) for text in texts], bag.transform_many(pd.Series(texts))
    model = kind(200 if kind is OnlinePCA else 3, seed=0)
    model.learn_many(X)
    assert_close(np.asarray(answer_many(model, X)).reshape(150, -1), answers(model, rows))
    if kind is OnlinePCA:
        other = taught(model.clone(), rows)
        assert_close(*(pca.sketch.finalize().singular_values for pca in (model, other)))


def test_learns_in_batches_and_predicts_rows_in_a_pipeline():
    data = sample(600)
    labels = data[:, 0] > 3
    model = OnlinePCA(2, seed=0) | linear_model.LogisticRegression()
    for start in range(0, 600, 20):
        part = slice(start, start + 20)
        model.learn_many(frame(data[part], "polars"), pl.Series(labels[part]))
    assert np.mean([model.predict_one(x) for x in dicts(data)] == labels) > 0.9


def test_scores_feed_a_filter():
    detector = anomaly.QuantileFilter(SubspaceAnomaly(2, seed=0), q=0.99)
    taught(detector, dicts(sample(500)))
    usual = dicts(np.full((1, 8), 3.0))[0]
    assert not detector.classify(detector.score_one(usual))
    assert detector.classify(detector.score_one(usual | {"f07": 9.0}))


def test_score_counts_unseen_and_absent_features_and_keeps_digits_under_a_large_mean():
    detector = SubspaceAnomaly(1, seed=0)
    assert detector.score_one({"a": 5}) == 0
    taught(detector, [{"a": t, "b": 12, "time": 1e9} for t in range(8)])
    rows = [{"a": 1, "b": 12, "time": 1e9, "new": 3, "newer": 4}, {"a": 1, "time": 1e9 + 5}]
    assert_close(answers(detector, rows)[:, 0], [5, 13], atol=1e-6)
    assert_close(detector.score_many(pd.DataFrame(rows).fillna(0)), [5, 13], atol=1e-6)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "missing value.*'bad'.*StatImputer"),
        (None, "missing value.*'bad'"),
        ("1.5", "'bad' is the str.*encode it"),
        (-np.inf, "infinity.*'bad'"),
        (1e200, "overflow"),
        (10**400, "'bad' overflows"),
        (1j, "'bad' is the complex"),
        ([1.0], "'bad' holds a sequence"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_row_is_refused_at_once_and_changes_nothing(kind, value, message):
    model = taught(kind(2, seed=0), dicts(sample(37)))
    before, x = pickle.dumps(model), {"new": 1.0, "bad": value}
    with pytest.raises(ss.InputError, match=message):
        answers(model, [x])
    if kind in LEARNERS:
        with pytest.raises(ss.InputError, match=message):
            model.learn_one(x)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("kind", LEARNERS)
def test_a_bad_batch_or_name_changes_nothing(kind):
    model = taught(kind(2, seed=0), dicts(sample(37)))
    before, data = pickle.dumps(model), sample(300, 9)
    data[299, 4] = np.nan
    for call, given, message in [
        (model.learn_many, frame(data), "row 299, column 'f04'"),
        (model.learn_many, pl.DataFrame({"a": [1], "t": ["x"]}), "column 't'.*compose.Discard"),
        (model.learn_many, pd.DataFrame([[1, 2]], columns=["a", "a"]), "'a'"),
        (model.learn_many, data, "frame, got a ndarray"),
        (model.learn_one, [1.0], "dict of features, got a list"),
        (model.learn_one, {"new": 1.0, frozenset(): 1.0}, "named by the frozenset"),
    ]:
        with pytest.raises(ss.InputError, match=message):
            call(given)
        assert pickle.dumps(model) == before


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_any_real_number_and_any_plain_name_will_do(kind):
    def row(a, b, c):
        return {("x", 1): a, 7: b, "c": c}

    given = [row(decimal.Decimal(t), np.int8(t * t), np.bool_(t % 2)) for t in range(9)]
    plain = [row(float(t), float(t * t), float(t % 2)) for t in range(9)]
    model = pickle.loads(pickle.dumps(taught(kind(2, seed=0), given[:5])))
    expected = answers(taught(kind(2, seed=0), plain), plain)
    assert_close(answers(taught(model, given[5:]), given), expected)


@pytest.mark.parametrize("half_life", [0, 0.5, -1, np.inf, np.nan, "10", True])
def test_half_life_is_checked(half_life):
    with pytest.raises(ss.SketchError, match="half_life must be"):
        OnlinePCA(2, half_life=half_life)
