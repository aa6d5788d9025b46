"""What has labels is aligned by them, or warned of."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.integrations.sklearn import StreamingPCA
from streamsketch.preprocessing import FillMean, Log1p, MostVariable, Scale, Select, Weight, fit
from tests.support.advice import refused
from tests.support.containers import taken

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(6, 3)), RNG.normal(size=(6, 2)), RNG.uniform(1, 2, 6)
IDS, SHUFFLE = np.array([10, 20, 30, 40, 50, 60]), [3, 0, 5, 1, 4, 2]
FRAME = pd.DataFrame(X, IDS, list("abc"))
ARRAY = xr.DataArray(X, {"t": IDS}, ["t", "x"])


def product(*batch, by="rows", feature_dims=None, **beside):
    sketch = ss.ExactProduct(by=by, feature_dims=feature_dims)
    sketch.update(*batch, **beside)
    return sketch.finalize().to_array()


@pytest.mark.parametrize("A", [FRAME, ARRAY], ids=["frame", "xarray"])
@pytest.mark.parametrize(
    "B", [pd.DataFrame(Y, IDS), xr.DataArray(Y, {"t": IDS}, ["t", "y"])], ids=["frame", "xarray"]
)
def test_a_b_with_the_same_row_labels_in_another_order_gets_a_warning(A, B):
    shuffled = B.loc[IDS[SHUFFLE]]
    with pytest.warns(ss.SketchWarning, match="B has the labels of A's rows in another order"):
        assert_allclose(product(A, shuffled), X.T @ Y[SHUFFLE])
    assert_allclose(product(A, shuffled.loc[IDS]), X.T @ Y)
    assert_allclose(product(A, shuffled.to_numpy()), X.T @ Y[SHUFFLE])


def test_so_do_weights_keys_columns_and_a_pair_whose_weights_are_a_column():
    weights = pd.Series(W, IDS).iloc[SHUFFLE]
    with pytest.warns(ss.SketchWarning, match="weights has the labels"):
        assert_allclose(product(FRAME, weights=weights), X.T * W[SHUFFLE] @ X)
    with pytest.warns(ss.SketchWarning, match="keys has the labels"):
        ss.ProjectedProduct(4, seed=0).update(FRAME, keys=pd.Series(IDS, IDS).iloc[SHUFFLE])
    B = pd.DataFrame(Y, IDS).iloc[SHUFFLE]
    with pytest.warns(ss.SketchWarning, match="labels of A's columns"):
        assert_allclose(ss.matmul(FRAME.T, B, method="exact"), X.T @ Y[SHUFFLE])
    with pytest.warns(ss.SketchWarning, match="B has the labels"):
        ss.ExactProduct().consume([(FRAME.assign(w=W), B)], weights="w")


def test_so_do_a_series_in_a_product_and_an_estimators_weights():
    series, shuffled = pd.Series(W, IDS), pd.Series(W, IDS).iloc[SHUFFLE]
    with pytest.warns(ss.SketchWarning, match="labels of A's columns"):
        assert_allclose(ss.matmul(shuffled, FRAME, method="exact"), [W[SHUFFLE] @ X])
    for method in ("fit", "partial_fit"):
        getattr(StreamingPCA(1), method)(FRAME, sample_weight=series)
        with pytest.warns(ss.SketchWarning, match="sample_weight has the labels"):
            getattr(StreamingPCA(1), method)(FRAME, sample_weight=shuffled)


def test_weights_on_a_grid_that_is_turned_or_reversed_get_a_warning():
    places = {"y": [1, 2], "x": [5, 6]}
    image = xr.DataArray(X[:4].reshape(2, 2, 3), places, ["y", "x", "channel"])
    weights = xr.DataArray(W[:4].reshape(2, 2), places, ["y", "x"])
    assert_allclose(product(image, feature_dims=1, weights=weights), X[:4].T * W[:4] @ X[:4])
    for other in (weights.T, weights[:, ::-1]):
        with pytest.warns(ss.SketchWarning, match="another order"):
            product(image, feature_dims=1, weights=other)


def test_unrelated_or_shifted_row_labels_go_by_position():
    assert_allclose(product(FRAME, pd.DataFrame(Y)), X.T @ Y)
    assert_allclose(product(FRAME[:-1], FRAME[1:]), X[:-1].T @ X[1:])


@pytest.mark.parametrize("length", [500, 2000, 9000])
@pytest.mark.parametrize("sample", [None, 0.5])
def test_arrays_after_a_frame_of_permuted_numbers_align_whatever_their_length(length, sample):
    rows = np.random.default_rng(1).normal(size=(10 + length, 3)) * [9, 3, 1]
    sketch = ss.QB(3, sample=sample, center=True, seed=0)
    sketch.update(pd.DataFrame(rows[:10])[[2, 0, 1]])
    sketch.flush()
    sketch.update(rows[10:])
    found = sketch.finalize()
    assert found.features == (2, 0, 1)
    assert_allclose(found.mean, rows.mean(axis=0)[[2, 0, 1]])
    assert abs(found.components).argmax(axis=1).tolist() == [1, 2, 0]


def field(lat):
    """Each latitude has a spread of its own."""
    values = np.random.default_rng(2).normal(size=(200, len(lat), 2))
    spreads = 10.0 ** np.arange(len(lat))[:, None]
    return xr.DataArray(values * spreads, {"lat": lat, "lon": [0, 1]}, ["t", "lat", "lon"])


@pytest.mark.parametrize("lat", [[-60, -20, 20, 60], [-20, 20, 60, 80]])
@pytest.mark.parametrize("between", [[], [Log1p()]], ids=["one pass", "two"])
def test_steps_that_learned_after_a_mask_follow_the_coordinates(lat, between):
    data = abs(field(lat))
    steps = fit([Select(abs(data.lat) < 30), *between, Scale()], data, feature_dims=2)
    options = {"preprocess": pickle.loads(pickle.dumps(steps)), "feature_dims": 2, "center": True}
    for given in (data, data.sortby("lat", ascending=False), data.transpose("t", "lon", "lat")):
        assert_allclose(np.diag(taken(given, **options).to_array()) / 199, np.ones(4))


def merged(parts, steps, **options):
    shards = ss.ExactProduct(preprocess=steps, **options).spawn(len(parts))
    for shard, part in zip(shards, parts, strict=True):
        shard.update(part)
    return ss.merge(shards).finalize().to_array()


@pytest.mark.parametrize(
    "steps",
    [[Weight({0: 10})], [Select(["c", 1, 0]), Weight([1, 10, 1])], [Weight([1, 2, 3])]],
    ids=str,
)
def test_shards_in_different_orders_do_not_merge_after_a_step_that_goes_by_position(steps):
    parts = [FRAME[:3], FRAME[3:][["b", "a", "c"]]]
    with pytest.raises(ss.MergeError, match="different orders"):
        merged(parts, steps)
    assert_allclose(merged(parts, steps, features=list("abc")), taken(parts, preprocess=steps))


@pytest.mark.parametrize(
    "steps",
    [[Weight({2: 10})], [Weight({"a": 10})], [Select(["c", "a"]), Weight({0: 10})]],
    ids=str,
)
def test_they_merge_as_one_pass_where_the_order_makes_no_difference(steps):
    parts = [FRAME[:3], FRAME[3:][["b", "a", "c"]]]
    assert_allclose(merged(parts, steps), taken(parts, preprocess=steps))


def test_grids_in_different_orders_do_not_merge_once_a_step_has_dropped_cells():
    data = np.log1p(np.minimum(abs(field([-60, -20, 20, 60])), 1e3))
    steps = fit([MostVariable(8)], data, feature_dims=2)
    parts = [data[:100], data[100:, ::-1]]
    right = taken(data, preprocess=steps, feature_dims=2).to_array()
    with refused(lambda: merged(parts, steps, feature_dims=2), "different orders") as advice:
        in_order = merged([part.sortby("lat") for part in parts], steps, feature_dims=2)
        advice.follow("sort the coordinates of all data first", in_order, right)


@pytest.mark.parametrize("order", [1, -1])
def test_nor_do_they_if_one_has_only_null_lists(order):
    nulls = pa.table({"b": [1], "a": [2], "v": pa.nulls(1, pa.list_(pa.int64()))})
    parts = [pa.table({"a": [3], "b": [4], "v": [[5, 6]]}), nulls][::order]
    with pytest.raises(ss.MergeError, match="different orders"):
        merged(parts, [Weight({0: 10})], missing="zero")
    assert np.trace(merged(parts, [Weight({"a": 10})], missing="zero")) == 1300 + 17 + 61


def test_means_that_were_learned_without_names_go_by_position_too():
    steps = fit([FillMean()], X)
    with pytest.raises(ss.MergeError, match="different orders"):
        merged([FRAME, FRAME[["b", "a", "c"]]], steps)


def weighed(step, batch):
    return np.sqrt(np.diag(taken(batch, preprocess=[step]).to_array())).tolist()


DAYS = pd.to_datetime(["2020-01-01", "2020-01-02"])


@pytest.mark.parametrize(
    ("labels", "batch"),
    [
        ([10, 20], lambda order: pa.table({name: [1] for name in ["10", "20"][::order]})),
        ([10, 20], lambda order: [pd.Series(1, [10, 20][::order])]),
        ([0.1, 0.2], lambda order: along_x(np.float32([0.1, 0.2])[::order])),
        (DAYS, lambda order: along_x(DAYS[::order])),
    ],
    ids=["as text", "of a series", "rounded", "dates"],
)
def test_a_steps_labels_that_name_no_feature_are_silent_only_in_the_features_order(labels, batch):
    step = Weight(pd.Series([1, 5], labels))
    assert weighed(step, batch(1)) == [1, 5]
    with pytest.warns(ss.SketchWarning, match="so it goes by position"):
        assert weighed(step, batch(-1)) == [1, 5]


def along_x(coordinates):
    return xr.DataArray([[1, 1]], {"x": coordinates}, ["t", "x"])


@pytest.mark.parametrize(
    "step",
    [Weight({"a": 1, 20: 5}), Weight(pd.Series({20: 5})), Select(["a", 20])],
    ids=str,
)
def test_a_key_that_comes_as_text_gets_a_warning(step):
    with pytest.warns(ss.SketchWarning, match="asks for 20, but no row had such a key"):
        weighed(step, [{"a": 1, "20": 1}])


def test_labels_that_match_nothing_get_a_warning():
    with pytest.warns(ss.SketchWarning, match="not those of the features, 'a', 'b'"):
        assert weighed(Weight(pd.Series({10: 1, 20: 5})), pa.table({"a": [1], "b": [1]})) == [1, 5]
    with pytest.warns(ss.SketchWarning, match="takes 0 for a position"):
        assert weighed(Weight({0: 5}), pa.table({"1": [1], "0": [1]})) == [5, 1]
    with pytest.warns(ss.SketchWarning, match="Weight asks for 0, but no row had such a key"):
        assert weighed(Weight({0: 5}), [{"a": 1}]) == [1]
    assert weighed(Weight({"a": 5, "rare": 2}), [{"a": 1}]) == [5]


@pytest.mark.parametrize("kind", [np.array, list, np.float64, pd.Series])
def test_zeros_and_ones_are_refused_as_a_likely_mask(kind):
    mask, row = kind([0, 0, 1, 1, 1]), np.arange(1.0, 6)[None]
    with refused(lambda: Select(mask), "probably a mask") as advice:
        chosen = weighed(Select(np.asarray(mask, bool)), row)
        advice.follow("give np.asarray(mask, bool)", chosen, [3, 4, 5])
    assert weighed(Select(np.array([1, 0])), row) == [2, 1]


def test_as_a_choice_of_columns_they_get_a_warning():
    with pytest.warns(ss.SketchWarning, match="features takes zeros and ones"):
        assert taken(pd.DataFrame(X), features=np.array([0, 1, 1])).features == (0, 1)
