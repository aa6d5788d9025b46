"""What a running loop needs of the river estimators: a steady basis, a window, an explanation."""

import pickle

import numpy as np
import pytest
from river import linear_model
from scipy.linalg import subspace_angles

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, SubspaceAnomaly
from tests.support.river import (
    LEARNERS,
    answers,
    assert_close,
    axes,
    dicts,
    frame,
    names,
    sample,
    taught,
)


def low_rank(length, width, rank, noise, seed=0):
    """The rows, and the factors behind them."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((length, rank))
    signal = factors @ rng.standard_normal((rank, width))
    return signal + noise * rng.standard_normal((length, width)), factors


def test_a_regression_behind_an_aligned_basis_learns_as_behind_a_fixed_one():
    data, factors = low_rank(10_000, 50, 5, 0.2)
    rows, scores = dicts(data / data.std(axis=0)), {}
    for align in False, True:
        pca, model = OnlinePCA(5, half_life=200, align=align), linear_model.LogisticRegression()
        hits = []
        for x, y in zip(rows, factors[:, 0] > 0, strict=True):
            z = pca.transform_one(x)
            hits.append(model.predict_one(z) == y)
            model.learn_one(z, y)
            pca.learn_one(x)
        scores[align] = np.mean(hits)
    assert scores[False] < 0.97 <= scores[True]


@pytest.mark.parametrize("forgetting", [{"half_life": 64}, {"window_size": 256}])
def test_an_aligned_basis_spans_the_same_subspace_and_is_the_nearest_to_the_last(forgetting):
    data = low_rank(1024, 12, 3, 0.2)[0]
    aligned, plain = (OnlinePCA(3, align=align, seed=0, **forgetting) for align in (True, False))
    for part in np.split(data, range(512, 1024, 64)):  # one refresh each, after the first
        last = axes(aligned, 12)
        for pca in aligned, plain:
            pca.learn_many(frame(part))
        new = axes(aligned, 12)
        assert_close(new.T @ new, np.eye(3))
        assert subspace_angles(new, axes(plain, 12)).max() < 1e-7
        assert_close(last.T @ new, new.T @ last, atol=1e-8)  # as only at Procrustes' optimum,
        assert np.linalg.eigvalsh(last.T @ new).min() >= 0  # where it is also positive


@pytest.mark.parametrize("size", [1, 2, 3, 7, 30])
def test_a_window_holds_its_size_and_at_most_a_quarter_more_after_every_row(size):
    pca = OnlinePCA(1, window_size=size, seed=0)
    for t in range(1, 3 * size + 4):
        pca.learn_one({"t": t})
        held = pca.sketch.finalize()
        assert min(t, size) <= held.count <= 1.25 * size
        assert_close(held.mean, t - (held.count - 1) / 2)


@pytest.mark.parametrize("kind", LEARNERS)
@pytest.mark.parametrize(("width", "ended"), [(8, 100), (8, 111), (8, 126), (250, 101)])
def test_a_regime_leaves_no_trace_after_a_window_and_a_quarter(kind, width, ended):
    calm = low_rank(ended + 125, width, 2, 0.1)[0]
    loud = 1e60 * sample(ended, width + 3, seed=1) + 1e62  # with three features of its own
    models = []
    for start in calm[:ended], loud:
        models.append(model := kind(2, window_size=100, seed=0))
        model.learn_many(frame(start))
        model.learn_many(frame(calm[ended:]))
        assert set(model.sketch.finalize().features) == set(names(width))
    rows = dicts(3 * calm[:20])
    assert_close(*(abs(answers(model, rows)) for model in models))


def test_a_window_bounds_the_vocabulary_and_survives_rows_without_features():
    detector = SubspaceAnomaly(2, window_size=16, seed=0)
    taught(detector, [{f"word {t}": 1.0, "the": t % 3} for t in range(200)])
    assert len(detector.sketch.finalize().features) <= 21
    taught(detector, [{}] * 20)
    assert detector.explain_one({"the": 3.0}) == {"the": 9.0}
    taught(detector, [{"a": t, "b": 2 * t} for t in range(20)])
    assert_close(answers(detector, [{"a": 1, "b": 2}, {"a": 2, "b": -1}])[:, 0] ** 2, [0, 5])


@pytest.mark.parametrize("model", [OnlinePCA(3, align=True), SubspaceAnomaly(3)])
def test_a_window_is_the_same_by_rows_by_batches_and_through_pickles(model):
    data = np.random.default_rng(0).standard_normal((300, 20))
    one, many = (model.clone({"window_size": 50, "seed": 0}) for _ in range(2))
    for part, width in zip(np.split(data, [1, 90, 203]), [5, 20, 9, 14], strict=True):
        taught(one, dicts(part[:, :width]))
        many.learn_many(frame(part[:, :width]).iloc[:, ::-1])
        many = pickle.loads(pickle.dumps(many))
        assert_close(answers(many, dicts(data[:9])), answers(one, dicts(data[:9])))


def test_windows_do_not_merge_but_their_sketches_do():
    a, b = (taught(OnlinePCA(2, window_size=8), dicts(sample(16, seed=s))) for s in (0, 1))
    for first, second in (a, b), (OnlinePCA(2), b), (a, OnlinePCA(2)):
        with pytest.raises(ss.MergeError, match=r"window_size.*ss.merge\(\[a.sketch, b.sketch"):
            first.merge(second)
    assert ss.merge([a.sketch, b.sketch]).count == 16


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window_size": 0}, "window_size must be"),
        ({"window_size": 2.5}, "window_size must be"),
        ({"window_size": 9, "half_life": 9}, "give only one"),
        ({"align": "yes"}, "align must be"),
    ],
)
def test_the_settings_are_checked(options, message):
    with pytest.raises(ss.SketchError, match=message):
        OnlinePCA(2, **options)


@pytest.mark.parametrize(("width", "rank"), [(50, 5), (8, 3), (6, 3)])
def test_the_faulty_feature_comes_first(width, rank):
    data = low_rank(1324, width, rank, 0.05)[0]
    detector = SubspaceAnomaly(rank, seed=0)
    detector.learn_many(frame(data[:1024]))
    faulty = np.arange(300) % width
    data[1024 + np.arange(300), faulty] += 3
    firsts = [next(iter(detector.explain_one(x))) for x in dicts(data[1024:])]
    assert np.mean(np.array(names(width))[faulty] == firsts) >= 0.95


def test_a_fault_that_has_become_a_component_is_still_named():
    data = low_rank(1024, 20, 2, 0.1)[0]
    data[::50, 7] += 30
    detector = SubspaceAnomaly(3, seed=0)
    detector.learn_many(frame(data))
    assert {next(iter(detector.explain_one(x))) for x in dicts(data[::50])} == {"f07"}


def test_the_parts_are_sorted_and_add_up_for_any_row():
    detector = SubspaceAnomaly(2, seed=0)
    assert detector.explain_one({"a": 5}) == {"a": 0}
    data = low_rank(65, 6, 2, 0.1)[0] + 4
    taught(detector, [*dicts(data), {"waiting": 1.0}])
    odd = [{}, {"new": 3.0, "f02": 1.0, ("x", 1): -2, "waiting": 4.0}]
    for x in [*dicts(data[:5]), *dicts(30 * data[:5] - 116), *odd]:
        parts = detector.explain_one(x)
        values = list(parts.values())
        assert set(parts) == {*names(6), *x}
        assert values == sorted(values, reverse=True)
        assert values[-1] >= 0
        assert_close(sum(values), detector.score_one(x) ** 2)
    assert (parts["new"], parts["x", 1], parts["waiting"]) == (9, 4, 16)
    with pytest.raises(ss.InputError, match="missing value"):
        detector.explain_one({"f00": np.nan})
