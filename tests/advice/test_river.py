"""The advice of the estimators for river."""

import numpy as np
import polars as pl
import pytest
from river import compose, preprocessing, stats

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, OnlineRidge, RandomProjector, SubspaceAnomaly
from tests.advice.small import FRAME, X, dicts, with_cell
from tests.support.advice import Advice, refused

MEAN = X.mean(axis=0)


def taught(rows, model=None):
    model = OnlinePCA(2) if model is None else model
    for row in rows:
        model.learn_one(row)
    return model


def taught_many(frame):
    (model := OnlinePCA(2)).learn_many(frame)
    return model


def mean(model):
    return model.sketch.finalize().mean


def merged(first, second):
    first.merge(taught(dicts(X[6:]), second))
    return mean(taught(dicts(X[:6]), first))


def test_two_ways_to_forget():
    with refused(lambda: OnlinePCA(2, half_life=1e12, window_size=50)) as advice:
        models = OnlinePCA(2, half_life=1e12), OnlinePCA(2, window_size=50)
        advice.follow("give only one", [mean(taught(dicts(X), m)) for m in models], [MEAN] * 2)


def test_merging_another_class():
    with refused(lambda: merged(OnlinePCA(2), SubspaceAnomaly(2))) as advice:
        found = merged(OnlinePCA(2), OnlinePCA(2))
        advice.follow("give an estimator of the same class", found, MEAN)


@pytest.mark.parametrize("other", [OnlinePCA(3), OnlinePCA(2, half_life=9)])
def test_merging_other_settings(other):
    model = OnlinePCA(2)
    with refused(lambda: merged(model, other)) as advice:
        advice.follow("build the shards with clone()", merged(model, model.clone()), MEAN)


def test_merging_windows():
    a, b = (taught(dicts(half), OnlinePCA(2, window_size=50)) for half in (X[:6], X[6:]))
    with refused(lambda: a.merge(b)) as advice:
        total = eval(advice.quoting("use ").partition("use ")[2], {"ss": ss, "a": a, "b": b})
        advice.follow("use ss.merge([a.sketch, b.sketch])", total.finalize().mean, MEAN)


def test_a_frame_for_one_row():
    with refused(lambda: taught([FRAME])) as advice:
        found = mean(taught_many(FRAME))
        advice.follow("give a frame to the methods that end in _many", found, MEAN)


@pytest.mark.parametrize(
    ("given", "make"), [(dicts(X), pl.DataFrame), (pl.LazyFrame(dicts(X)), pl.LazyFrame.collect)]
)
def test_no_frame_for_many_rows(given, make):
    with refused(lambda: taught_many(given)) as advice:
        advice.follow("build or collect one", mean(taught_many(make(given))), MEAN)
        advice.follow("give a dict to the methods that end in _one", mean(taught(dicts(X))), MEAN)


def test_a_gap():
    rows = dicts(with_cell(None, X.astype(object)))
    with refused(lambda: taught(rows), "missing value") as advice:
        taught(rows, preprocessing.StatImputer(("b", stats.Mean())) | (model := OnlinePCA(2)))
        right = with_cell(X[0, 1]).mean(axis=0)
        advice.follow("fill it first, as river's preprocessing.StatImputer", mean(model), right)
        del rows[1]["b"]
        advice.follow(
            "leave the feature out, which counts as zero",
            mean(taught(rows)),
            with_cell(0).mean(axis=0),
        )


def test_text():
    rows = [row | {"sort": "odd"} for row in dicts(X)]
    with refused(lambda: taught(rows), "'sort'") as advice:
        taught(rows, compose.Discard("sort") | (model := OnlinePCA(2)))
        advice.follow("drop it with compose.Discard", mean(model), MEAN)
        encoder = compose.Discard("sort") + (compose.Select("sort") | preprocessing.OneHotEncoder())
        taught(rows, encoder | (model := OnlinePCA(2)))
        advice.follow("encode it first", np.sort(mean(model)), np.sort([*MEAN, 1]))


def test_a_key_that_holds_a_vector():
    with refused(lambda: taught({"v": row} for row in X), "'v' holds a sequence") as advice:
        advice.follow("give each number its own key", mean(taught(dicts(X))), MEAN)


def level(pairs, model=None):
    """The prediction, after these pairs, for a row that is all that the model has seen."""
    model = OnlineRidge() if model is None else model
    for x, y in pairs:
        model.learn_one(x, y)
    return model.predict_one(x)


def test_a_row_without_a_target():
    pairs = [({"a": 1}, y) for y in (1, None, 3)]
    with refused(lambda: level(pairs), "missing") as advice:
        known = [(x, y) for x, y in pairs if y is not None]
        advice.follow("learn only the rows whose target is known", level(known), 2)


def test_several_targets():
    with refused(lambda: level([({"a": 1}, [4, 5])]), "shape") as advice:
        found = [level([({"a": 1}, y)]) for y in (4, 5)]
        advice.follow(
            "give one number for each row, and each further target its own", found, [4, 5]
        )


def test_too_wide_for_a_regression():
    pairs = [(dict.fromkeys(range(5000), 1.0), y) for y in (1, 3)]
    with refused(lambda: level(pairs), "5,000 features") as advice:
        code = advice.quoting("as in ").partition("as in ")[2]
        model = eval(code, {"RandomProjector": RandomProjector, "OnlineRidge": OnlineRidge})
        advice.follow("shorten the rows first, as in RandomProjector", level(pairs, model), 2)


def test_other_arguments_for_what_was_learned():
    model = taught(dicts(X))
    with pytest.warns(ss.SketchWarning) as told:
        model.clone({"n_components": 1}, include_attributes=True)
    advice = Advice(told[0].message, list(map(str, told[0].message.remedies)))
    found = taught(dicts(X), model.clone({"n_components": 1})).sketch.finalize()
    advice.follow("clone it without include_attributes, and learn", found.rank, 1)
