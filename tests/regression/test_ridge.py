"""Ridge against scikit-learn, and the ways in which it is fed, merged, stored and shown."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.metrics import r2_score

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.preprocessing import Log1p
from tests.support.catalog import assert_same, fed, rows
from tests.support.cli import facts, scratch, succeed  # noqa: F401
from tests.support.groups import KEYS, assert_each_is_alone, events, little_room  # noqa: F401

FRAME = pd.DataFrame(rows(300, 5), columns=[*"abc", "y", "z"])
X, Y = FRAME[[*"abc"]], FRAME[["y", "z"]]


def fit(X, y=None, alpha=1.0, weights=None, **options):
    sketch = ss.Ridge(alpha, seed=0, **options)
    sketch.update(X, y, weights=weights)
    return sketch


def assert_fits(model, X, Y, alpha=1.0, weights=None, center=True):
    X, Y = np.asarray(X, float), np.asarray(Y, float).reshape(len(X), -1)
    peer = linear_model.Ridge(alpha, fit_intercept=center).fit(X, Y, weights)
    assert_allclose(model.coef, np.atleast_2d(peer.coef_), atol=1e-11, strict=True)
    assert_allclose(model.intercept, peer.intercept_, atol=1e-11)
    r2 = r2_score(Y, peer.predict(X), sample_weight=weights, multioutput="raw_values")
    assert_allclose(model.r2, r2, atol=1e-11)
    return peer


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("count", [20, 3000])
@pytest.mark.parametrize("alpha", [0.3, [0.3]])
def test_weighted_shards_equal_scikit_learn(center, container, count, alpha):
    X, Y = np.hsplit(rows(count), [27])
    weights = np.random.default_rng(1).exponential(size=count) * (np.arange(count) % 7 != 0)
    shards = ss.Ridge(alpha, center=center, seed=0).spawn(3)
    for shard, own in zip(shards, np.split(np.arange(count), [1, count // 2]), strict=True):
        shard.update(container(X[own]), container(Y[own]), weights=weights[own])
    model = ss.from_bytes(ss.from_bytes(ss.merge(shards).to_bytes()).finalize().to_bytes())
    peer = assert_fits(model, X, Y, 0.3, weights, center)
    assert_allclose(model.predict(container(X)), peer.predict(X), atol=1e-11)


@pytest.mark.parametrize("center", [True, False])
def test_scale_penalizes_the_standardized_features(center):
    A = np.column_stack([X * [1e-6, 1, 1e6], np.full(len(X), 0.1)])
    scales = np.append(A[:, :3].std(axis=0, ddof=1), 1)
    model = fit(A, Y, 50, scale=True, center=center).finalize()
    peer = linear_model.Ridge(50, fit_intercept=center).fit(A / scales, Y)
    assert_allclose(model.coef * scales, peer.coef_, atol=1e-12)
    assert_allclose(model.predict(A), peer.predict(A / scales))


@pytest.mark.parametrize(("center", "r2"), [(True, 1), (False, 0)])
def test_a_constant_target(center, r2):
    assert fit(X, np.full(len(X), 0.1), center=center).finalize().r2 == [r2]


def test_the_shapes_of_targets_and_predictions():
    singly = ss.Ridge()
    for row, target in zip(X.to_dict("records"), FRAME["y"], strict=True):
        singly.update(row, target)
    columns = FRAME["y"], FRAME["y"].tolist(), FRAME[["y"]]
    named = fit(FRAME, targets="y", exclude="z")
    for sketch in (singly, named, *(fit(X, y) for y in columns)):
        peer = assert_fits(model := sketch.finalize(), X, FRAME["y"])
        expected = peer.predict(X.to_numpy()).ravel()
        assert_allclose(model.predict(FRAME[FRAME.columns[::-1]]), expected, strict=True)
        assert_allclose(model.predict(X.iloc[0].to_dict()), expected[0], strict=True)
        assert (model.features, model.count, model.cv_error) == (("a", "b", "c"), 300, None)
    both = fit(X.to_numpy(), Y.to_numpy()).finalize()
    assert both.predict(X.to_numpy()[0]).shape == (2,)
    assert both.scores(X.to_numpy()).schema.names == ["predicted_0", "predicted_1"]


@pytest.mark.parametrize("alpha", [1.0, [1.0]])
def test_features_and_targets_may_come_late_and_in_any_order(alpha):
    frame = FRAME.copy()
    frame.loc[:99, ["b", "z"]] = 0
    first, second = ss.Ridge(alpha, targets=["y", "z"], seed=0).spawn(2)
    fed(first, frame[:100].drop(columns=["b", "z"]).to_dict("records")).flush()
    fed(first, frame[100:200].to_dict("records")).flush()
    second.update(frame[[*"cba"]][200:], frame[["z", "y"]][200:])
    for model in (ss.merge(order).finalize() for order in ([first, second], [second, first])):
        assert_fits(model, frame[list(model.features)], frame[list(model.targets)])


def test_float32_steps_gaps_and_decay():
    single = FRAME.astype(np.float32)
    assert_fits(fit(single, targets=["y", "z"]).finalize(), single[[*"abc"]], single[["y", "z"]])
    model = fit(X.abs(), Y, preprocess=[Log1p()]).finalize()
    peer = assert_fits(model, logs := np.log1p(X.abs().to_numpy()), Y)
    assert_allclose(model.predict(X.abs()), peer.predict(logs))
    gaps = FRAME.mask(np.eye(300, 5, dtype=bool))
    model = fit(gaps, targets=["y", "z"], missing="skip").finalize()
    assert_fits(model, X[5:], Y[5:])
    assert np.isnan(model.predict(gaps)[:, 0]).nonzero()[0].tolist() == [0, 1, 2]
    (sketch := fit(X[:100], Y[:100])).flush()
    sketch.decay(0.1)
    sketch.update(X[100:], Y[100:])
    assert_fits(sketch.finalize(), X, Y, weights=np.repeat([0.1, 1], [100, 200]))


def test_workers_learn_the_means_of_gaps():
    gaps = FRAME.mask(np.eye(300, 5, dtype=bool) & (np.arange(5) < 3))
    template = ss.Ridge([1], targets=["y", "z"], missing="mean")
    model = ss.sketch_parallel(template, [gaps[:100], gaps[100:]], workers=1).finalize()
    peer = assert_fits(model, filled := gaps.fillna(gaps.mean())[[*"abc"]].to_numpy(), Y)
    assert_allclose(model.predict(gaps), peer.predict(filled))


def test_a_bundle_gives_the_targets_only_to_those_that_take_them():
    bundle = ss.Bundle(fit=ss.Ridge(), pca=ss.QB(1, center=True))
    bundle.update(X, Y)
    assert_fits(bundle.finalize()["fit"], X, Y)
    assert_same(bundle["pca"], fed(ss.QB(1, center=True), X))


@pytest.mark.usefixtures("little_room")
@pytest.mark.parametrize("alpha", [2.0, [2.0]])
def test_groups_are_stored_and_rolled_up(alpha):
    table = events()
    shards = ss.Grouped(ss.Ridge(alpha, targets="x0", seed=0), KEYS).spawn(2)
    total = ss.merge(map(fed, shards, [table[:500], table[500:]]))
    days = ss.Grouped.from_arrow(total.to_arrow()).rollup("day").finalize()
    for day, frame in table.drop_columns("tenant").to_pandas().groupby("day"):
        assert_fits(days[day], frame.drop(columns=["day", "x0"]), frame["x0"], 2.0)
    plain = ss.merge([ss.Grouped(ss.Ridge(5, targets="x0"), KEYS), total])
    assert_each_is_alone(plain, table, lambda: ss.Ridge(5, targets="x0"))


def test_the_receivers_alpha_holds_where_the_states_can_merge():
    for ours, theirs in [(3, 9), (3, [9, 1]), ([3], [9, 1])]:
        for count in (0, 100):
            total = fit(X[:count], Y[:count], ours)
            total.merge(fit(X[count:], Y[count:], theirs))
            assert_fits(ss.from_bytes(total.to_bytes()).finalize(), X, Y, 3)
    with pytest.raises(ss.MergeError, match="alpha is"):
        fit(X, Y, [1, 2]).merge(fit(X, Y, 1))


@pytest.mark.parametrize(
    "alpha", [-1, np.nan, np.inf, True, "1", None, [], [1, -1], [[1]], 10**400]
)
def test_a_bad_alpha(alpha):
    with pytest.raises(ss.SketchError, match="alpha must be"):
        ss.Ridge(alpha)


def test_other_refusals(monkeypatch):
    for folds in (1, 2.5, True):
        with pytest.raises(ss.SketchError, match="folds must be"):
            ss.Ridge([1], folds=folds)
    with pytest.raises(ss.SketchError, match="every row has weight 0"):
        fit(X, Y, weights=0).finalize()
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    with pytest.raises(ss.InputError, match="200 features"):
        ss.Ridge(features=range(200))


def test_a_model_is_immutable_and_travels():
    model = fit(FRAME, alpha=np.array([1, 2]), targets=["y", "z"]).finalize()
    model.predict(X)
    model.save("model")
    for other in (model, pickle.loads(pickle.dumps(model)), ss.load("model")):
        assert other.to_bytes() == model.to_bytes() and other.targets == ("y", "z")
        for array in (other.coef, other.intercept, other.r2, other.cv_error):
            assert not array.flags.writeable
    assert "the best of 2" in model._repr_html_() and "2 targets" in repr(model)


def test_files_are_scored_in_python_and_by_the_command():
    pq.write_table(pa.table(FRAME.assign(id=range(300))), "d.parquet", row_group_size=100)
    (sketch := ss.Ridge(targets=["y", "z"], exclude="id")).consume("d.parquet")
    expected = assert_fits(model := sketch.finalize(), X, Y).predict(X.to_numpy())
    model.write_scores("d.parquet", "0.parquet", keep="id")
    for number, saved in enumerate([sketch, model], 1):
        saved.save("m")
        assert "300 x 2" in succeed(f"transform m d.parquet --keep id -o {number}.parquet").out
        assert_allclose(facts("show m")["coef"], model.coef)
    for number in range(3):
        scores = pd.read_parquet(f"{number}.parquet")
        assert list(scores) == ["id", "predicted_y", "predicted_z"]
        assert_allclose(scores.set_index("id"), expected)


def test_memory_is_flat_and_sparse_rows_stay_sparse():
    codes = np.random.default_rng(0).integers(100, size=(20_000, 3)) + 100 * np.arange(3)
    A = sparse.csr_array((np.ones(codes.size), codes.ravel(), np.arange(0, codes.size + 1, 3)))
    sketch, sizes = fit(A, codes[:, 0] % 3), []
    tracemalloc.start()
    try:
        for _ in range(4):
            sketch.update(A, codes[:, 0] % 3)
            sizes.append(sketch.nbytes)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20_000 * 300 / 3 and max(sizes) < 1.1 * 8 * 301**2


def test_a_series_names_its_target():
    model = fit(X, FRAME["y"]).finalize()
    assert model.targets == ("y",) and model.scores(X).schema.names == ["predicted_y"]
    assert_fits(model, X, FRAME["y"])
    assert fit(X[:1], Y.iloc[0].rename("a row")).finalize().coef.shape == (2, 3)


@pytest.mark.filterwarnings("error")
def test_the_next_rows_may_be_the_targets():
    assert_fits(fit(X[:-1], X[1:].reset_index(drop=True)).finalize(), X[:-1], X[1:])


def test_one_feature_in_flat_batches_is_warned_of():
    sketch = ss.Ridge()
    for part in np.split(FRAME["a"].to_numpy(), 6):
        sketch.update(part, 2 * part)
    with pytest.warns(ss.SketchWarning, match="only 6 rows, with 50 features and as many"):
        sketch.finalize()


def test_the_rounding_of_float32_shares_gets_no_coefficient():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([1, 1, 1], 5000)
    y = shares @ [1, 2, 3] + 0.1 * rng.normal(size=5000)
    single, double = (fit(shares.astype(kind), y, 0).finalize().coef for kind in ("f4", "f8"))
    assert_allclose(single, double, atol=1e-5)
