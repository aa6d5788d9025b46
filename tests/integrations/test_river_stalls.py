"""No call of an estimator for river uses a kernel, so none waits for the compiler."""

import copy
import decimal
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, OnlineRidge, RandomProjector, SubspaceAnomaly
from streamsketch.kernels import jit
from tests.support.river import FRAMES, answers, assert_close, dicts, frame, sample

FORGETTING = [{}, {"half_life": 3000}, {"window_size": 8000}]


@pytest.fixture
def used(monkeypatch):
    """The names of the kernels that were called, on any thread."""
    names, dispatcher = [], jit._dispatcher
    monkeypatch.setattr(jit, "_dispatcher", lambda f: names.append(f.__name__) or dispatcher(f))
    return names


def table(width, share, length=20_000):
    rng = np.random.default_rng(0)
    if share == 1:
        return frame(rng.normal(3, 1, (length, width)) / np.arange(1, width + 1))
    cells = sparse.random_array((length, width), density=share, rng=rng).toarray()
    return frame(cells).astype(pd.SparseDtype(float, 0.0))


def exercise(model, X, rows):
    """Every public method, on a frame and then on some dicts."""
    supervised = isinstance(model, OnlineRidge)
    model.learn_many(X, *[np.arange(len(X)) % 7] * supervised)
    for x in rows:
        model.learn_one(x, *[decimal.Decimal(1)] * supervised)
    for verb in ("transform", "score", "predict", "explain"):
        for suffix, given in [("many", [X[:300]]), ("one", rows)]:
            list(map(getattr(model, f"{verb}_{suffix}", len), given))
    if hasattr(model, "merge") and model.sketch.count and not model.window_size:
        (other := model.clone()).learn_one(rows[0], *[1.0] * supervised, w=np.float16(2))
        model.merge(other)


@pytest.mark.parametrize("forgetting", FORGETTING)
@pytest.mark.parametrize(("width", "share"), [(40, 1), (260, 1), (150, 0.02), (300, 0.02)])
def test_twenty_thousand_rows(width, share, forgetting, used):
    X, rows = table(width, share), [{"new": decimal.Decimal(2), "f01": 1.0}, {("a", 1): 3}]
    for model in (SubspaceAnomaly(4, **forgetting), OnlineRidge(**forgetting)):
        exercise(model, X, rows)
    assert used == []


@pytest.mark.parametrize("kind", FRAMES)
def test_each_estimator_on_each_kind_of_frame(kind, used):
    X = frame(sample(50).astype(np.float32), kind)
    for model in (OnlinePCA(2, whiten=True), SubspaceAnomaly(2), OnlineRidge(), RandomProjector(3)):
        exercise(model, X, [*dicts(sample(2, 200)), {7: 1.0}])
    assert used == []


def test_copies_and_pickles(used):
    model = OnlinePCA(2, window_size=600)
    for j in range(700):
        model.learn_one({j % 300: 1.0})
    pickle.loads(pickle.dumps(copy.deepcopy(model)))
    assert used == []


def test_other_sketches_still_use_kernels(used):
    OnlinePCA(2).learn_one({"a": 1.0})
    with pytest.raises(ss.InputError):
        OnlinePCA(2).learn_one({"a": np.inf})
    assert used == []
    ss.QB(2).update(sample(10))
    assert used


@pytest.mark.parametrize("count", [1, 32, 33, 500])
def test_the_projector_draws_what_the_kernels_draw(count):
    row = {"é" * (j % 40) + str(j): j + 1.0 for j in range(count)}
    projector, expected = (
        RandomProjector(16, seed=0),
        ss.RandomProjection(16, seed=0).transform(row),
    )
    assert_close(answers(projector, [row])[0], expected)
    assert_close(projector.transform_many(pd.DataFrame([row])).iloc[0], expected)
