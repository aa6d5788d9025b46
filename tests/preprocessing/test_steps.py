"""Each step against its formula in NumPy, in every form that rows come in."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

import streamsketch as ss
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.features import Features
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.steps.cells import log1p
from streamsketch.preprocessing import (
    FillMean,
    Idf,
    Log1p,
    MostVariable,
    Normalize,
    Scale,
    Select,
    Weight,
    fit,
)
from tests.support.counts import counts, most_variable
from tests.support.filling import filled

NAMES = [f"g{j}" for j in range(40)]
WEIGHTS = np.linspace(-1, 2, 40)


def table():
    A = counts(300, 40)
    A[5] = A[:, 3] = 0
    A[:, 7] = 50.0 + np.arange(300) % 2  # its zero lies outside any clip
    A[5, 7] = A[9, 7] = 0
    return A


def unit(A, order):
    norms = np.linalg.norm(A, order, axis=1, keepdims=True)
    return A / np.where(norms > 0, norms, 1)


def scaled(A, limit=np.inf):
    deviations = A.std(axis=0, ddof=1)
    A = A / np.where(deviations > 0, deviations, 1)
    return np.clip(A, A.mean(axis=0) - limit, A.mean(axis=0) + limit)


def cells(A):
    logged = np.log1p(1e4 * unit(A, 1))
    return scaled(logged[:, most_variable(logged, 12)], 3)


CASES = {
    "l2": ([Normalize()], lambda A: unit(A, 2)),
    "l1": ([Weight(-1), Normalize("l1", 7)], lambda A: -7 * unit(A, 1)),
    "log1p": ([Log1p()], np.log1p),
    "weight": ([Weight(WEIGHTS)], lambda A: A * WEIGHTS),
    "select": ([Normalize(), Select([9, 2, 30])], lambda A: unit(A, 2)[:, [9, 2, 30]]),
    "mask": ([Select(WEIGHTS > 1), Normalize()], lambda A: unit(A[:, WEIGHTS > 1], 2)),
    "scale": ([Scale()], scaled),
    "clip": ([Scale(1.5)], lambda A: scaled(A, 1.5)),
    "idf": ([Idf(), Normalize()], lambda A: TfidfTransformer().fit_transform(A).toarray()),
    "cells": ([Normalize("l1", 1e4), Log1p(), MostVariable(12), Scale(3)], cells),
}


def applied(steps, batch):
    """The rows that a sketch would get, and their names."""
    reader = Reader.checked(preprocess=steps)
    block, (rows,) = reader.preprocess(Batch(batch).read(reader), Features())
    return block.sides[0], rows.names


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def as_dicts(A, names):
    return [{names[j]: row[j] for j in np.flatnonzero(row).tolist()} for row in A]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_step_is_its_formula_and_keeps_the_type_and_the_input(case, form, dtype):
    steps, formula = CASES[case]
    batch = form(table().astype(dtype))
    before = copy.deepcopy(batch)
    found, _ = applied(fit(steps, batch), batch)
    assert found.dtype == dtype and sparse.issparse(found) == sparse.issparse(batch)
    np.testing.assert_allclose(dense(found), formula(table()), rtol=50 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(dense(batch), dense(before))


@pytest.mark.parametrize("case", CASES)
def test_dicts_one_at_a_time_give_the_same_model_and_scores(case):
    steps, formula = CASES[case]
    A = table()
    rows = as_dicts(A, range(40))
    rows[-1][3] = 0.0  # which no other row has
    pca = ss.factorize(lambda: iter(rows), 3, center=True, preprocess=steps)
    wanted = ss.factorize(formula(A), 3, center=True)
    np.testing.assert_allclose(pca.singular_values, wanted.singular_values, rtol=1e-9)
    scores = abs(wanted.transform(formula(A)))
    np.testing.assert_allclose(abs(pca.transform(rows)), scores, atol=1e-8)
    np.testing.assert_allclose(abs(pca.transform(rows[9] | {99: 1e6})), scores[9], atol=1e-8)


def test_only_a_feature_whose_zero_is_clipped_fills_in():
    A = sparse.csr_array(table())
    found, _ = applied(fit([Scale(10)], A), A)
    assert found.nnz == A.nnz + 2 and found[5, 7] > 0


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_gaps_take_their_features_mean(form):
    A = table() + 300
    A[np.random.default_rng(0).random(A.shape) < 0.1] = A[:, 4] = np.nan
    steps = fit([], form(A), missing="mean")
    means = np.nanmean(np.where(np.arange(40) == 4, 0, A), axis=0)
    found = dense(applied(steps, form(A))[0])
    np.testing.assert_allclose(found, np.where(np.isnan(A), means, A), rtol=1e-14)
    assert np.flatnonzero(steps[0].empty).tolist() == [4]


def test_null_lists_are_filled_even_before_their_length_is_known():
    null = pa.table({"v": pa.array([None, None], pa.list_(pa.float64())), "x": [1.0, 2.0]})
    full = pa.table({"v": [[1.0, 10.0], [3.0, None], [5.0, 30.0]], "x": [3.0, 4.0, 5.0]})
    for source in ([null, full], [full, null]):
        (step,) = fit([FillMean()], source)
        assert dict(zip(step.features, step.mean, strict=True)) == {"v[0]": 3, "v[1]": 20, "x": 3}
        with filled(33):
            pca = ss.factorize(source, 1, center=True, missing="mean")
        assert dict(zip(pca.features, pca.mean, strict=True)) == pytest.approx(
            {"v[0]": 3, "v[1]": 20, "x": 3}
        )
        same = pa.table({"v": [[3.0, 20.0]] * 2, "x": [1.0, 2.0]})
        with filled(67):
            np.testing.assert_allclose(pca.transform(null), pca.transform(same), atol=1e-12)


def test_a_large_mean_and_a_constant_cancel_nothing():
    noise = np.random.default_rng(0).normal(size=1000)
    A = np.column_stack([1e9 + noise, np.full(1000, 0.1), np.zeros(1000)])
    (step,) = fit([Scale()], np.split(A, [1, 300, 700]))
    np.testing.assert_allclose(step.scale, [noise.std(ddof=1), 1, 1], rtol=1e-7)


def test_steps_go_by_name_and_arrays_by_the_first_order():
    frame = pd.DataFrame(table(), columns=NAMES)
    mixed = [frame[:100], frame[100:][NAMES[::-1]]]
    steps = [Weight(WEIGHTS), Weight({"g1": 5}), Scale(2), Select(["g9", "g1"])]
    pca = ss.factorize(mixed, 2, preprocess=steps)
    wanted = scaled(table() * WEIGHTS, 2)[:, [9, 1]]
    assert pca.features == ("g9", "g1")
    np.testing.assert_allclose(pca.singular_values, np.linalg.svd(wanted)[1], rtol=1e-10)
    for batch in (frame[NAMES[::-1]].assign(note="text"), table()):
        np.testing.assert_allclose(pca.inverse_transform(pca.transform(batch)), wanted, atol=1e-10)
    with pytest.raises(ss.InputError, match="lacks the known column 'g0'"):
        pca.transform(frame[["g9", "g1"]])
    shards = ss.QB(2, preprocess=steps[:1]).spawn(2)
    for shard, batch in zip(shards, mixed, strict=True):
        shard.update(batch)
    with pytest.raises(ss.MergeError, match="goes by position"):
        ss.merge(shards)


def test_a_field_is_masked_and_weighted_in_its_own_shape():
    field = np.random.default_rng(0).normal(size=(50, 4, 4))
    field[:, 0, 1] = field[7, 2, 2] = np.nan
    data = xr.DataArray(field, dims=("time", "lat", "lon"), coords={"lat": [0, 20, 40, 60]})
    area, sea = np.sqrt(np.cos(np.deg2rad(data.lat))), np.arange(16).reshape(4, 4) != 15
    filled = np.nan_to_num(np.where(np.isnan(field), data.mean("time"), field))
    wanted = np.full((4, 4), np.nan)
    wanted[sea] = abs(np.linalg.svd((filled * area.values[:, None])[:, sea])[2][0])
    wanted[0, 1] = np.nan
    for steps in ([Weight(area), Select(sea)], [Select(sea), Weight(area.values[:, None])]):
        parts = [data[:20], data[20:, ::-1]]
        pca = ss.factorize(parts, 1, feature_dims=2, missing="mean", preprocess=steps)
        pca = pickle.loads(pickle.dumps(pca))
        np.testing.assert_allclose(abs(pca.maps()[0]), wanted, atol=1e-12)
        np.testing.assert_allclose(pca.transform(data[:, ::-1]), pca.transform(field))


def test_the_logarithm_keeps_float32s_digits_at_every_size():
    sizes = np.geomspace(1e-30, 1e30, 4001)
    values = np.r_[0, sizes, -sizes[sizes < 0.999], np.linspace(-0.999, 3, 4001)].astype("f4")
    log1p(values, found := np.empty_like(values))
    np.testing.assert_allclose(found, np.log1p(values.astype(float)), rtol=5 * 2.0**-23)


def test_a_series_of_weights_is_a_mapping():
    assert Weight(pd.Series({"b": 2, "a": 3})) == Weight({"a": 3.0, "b": 2.0})


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_refused_value_names_the_row_the_feature_and_the_step(form):
    A = table()
    A[2, 0], A[11, 6] = np.nan, -1
    sketch = ss.QB(2, missing="skip", preprocess=[Log1p(), Select([0, 1])])
    with pytest.raises(ss.InputError, match=r"Log1p\(\) refuses -1 in row 11, feature 6"):
        sketch.update(form(A))
    assert sketch.count == 0
    with pytest.raises(ss.InputError, match=r"MostVariable\(5\).*row 0, feature 7.*Log1p"):
        fit([MostVariable(5)], form(table() * (1 + 9 * (np.arange(40) == 7))).astype("f4"))
    with pytest.raises(ss.InputError, match=r"Weight\(\[1e\+38\]\).*row 0, feature 1.*too large"):
        ss.QB(1, preprocess=[Weight(1e38), Normalize()]).update(form(np.float32([[1, 9]])))


@pytest.mark.parametrize(
    ("step", "batch", "message"),
    [
        (Select(["a", "c"]), pd.DataFrame({"a": [1], "b": [2]}), "asks for 'c'"),
        (Select(["a"]), [[1, 2]], "without names"),
        (Select([2]), [[1, 2]], "asks for 2"),
        (Weight({"c": 1}), pd.DataFrame({"a": [1]}), "asks for 'c'"),
        (Weight([1, 2, 3]), [[1, 2]], "does not broadcast"),
        (Weight([1, 2]), {"a": 1, "b": 2}, "dicts have no order"),
        (fit([Scale()], np.eye(3))[0], [[1, 2]], "2 features where 3"),
    ],
)
def test_features_that_do_not_fit_a_step_are_refused(step, batch, message):
    with pytest.raises(ss.InputError, match=message):
        ss.QB(1, preprocess=[step]).update(batch)


def test_a_key_that_no_dict_had_is_warned_of():
    with pytest.warns(ss.SketchWarning, match="Select asks for 'c'"):
        ss.factorize([{"a": 1}, {"b": 2}], 1, preprocess=[Select(["a", "c"])])


@pytest.mark.parametrize(
    "build",
    [
        lambda: Normalize("l3"),
        lambda: Normalize("l1", 0),
        lambda: Scale(-1),
        lambda: MostVariable(0),
        lambda: Weight([1, np.nan]),
        lambda: Weight("area.npy"),
        lambda: Select([]),
        lambda: Select([False, False]),
        lambda: ss.QB(1, preprocess=[Log1p]),
        lambda: ss.QB(1, preprocess="log1p"),
        lambda: ss.QB(1, preprocess=[Log1p(), FillMean()]),
    ],
)
def test_wrong_arguments_are_refused(build):
    with pytest.raises(ss.SketchError):
        build()


def test_steps_are_immutable_values():
    weights = WEIGHTS.copy()
    blank = [FillMean(), Weight(weights), Weight({3: 2}), Select(WEIGHTS > 0), Select([20, 21])]
    blank += [Idf(), Scale(), Normalize(), Log1p(), MostVariable(1)]
    weights[:] = 0
    assert blank[1] == Weight(WEIGHTS) != Weight(weights)
    steps = blank + fit([FillMean(), Idf(), Scale(), Log1p(), MostVariable(3)], table())
    assert len(set(steps)) == len(steps) - 1  # Log1p is there twice
    assert pickle.loads(pickle.dumps(steps)) == steps
    assert b"inputs" not in pickle.dumps(steps)
    with pytest.raises(dataclasses.FrozenInstanceError):
        blank[6].max_value = 3
    with pytest.raises(ValueError, match="read-only"):
        steps[-3].scale[0] = 3


def test_keyed_updates_take_only_linear_steps():
    A, keys = table(), np.arange(300) % 50
    steps = [Weight(WEIGHTS), Select([1, 2])]
    ours, plain = ss.ProjectedProduct(8, seed=0, preprocess=steps), ss.ProjectedProduct(8, seed=0)
    ours.update(A, keys=keys)
    plain.update((A * WEIGHTS)[:, [1, 2]], keys=keys)
    np.testing.assert_allclose(ours.finalize().to_array(), plain.finalize().to_array())
    with pytest.raises(ss.InputError, match="only Weight and Select"):
        ss.ProjectedProduct(8, preprocess=[Log1p()]).update(A, keys=keys)


def test_steps_leave_b_alone():
    A, B = table(), table()[:, :3] - 5
    A[0, 0] = np.nan
    sketch = ss.ExactProduct(preprocess=fit([FillMean(), Log1p()], [(A, B)]))
    sketch.update(A, B)
    A[0, 0] = A[1:, 0].mean()
    np.testing.assert_allclose(sketch.finalize().to_array(), np.log1p(A).T @ B)
    B[0, 0] = np.nan
    with pytest.raises(ss.InputError, match="B holds a missing value"):
        sketch.update(A, B)


def test_a_random_projection_applies_its_steps():
    A, steps = table(), fit([Log1p(), Scale()], table())
    ours = pickle.loads(pickle.dumps(ss.RandomProjection(5, seed=0, preprocess=steps)))
    wanted = ss.RandomProjection(5, seed=0).transform(scaled(np.log1p(A)))
    np.testing.assert_allclose(ours.transform(sparse.csr_array(A)), wanted, atol=1e-12)
    with pytest.raises(ss.InputError, match=r"preprocessing\.fit"):
        ss.RandomProjection(5, preprocess=[Scale()])


@pytest.mark.parametrize("kind", [Weight, Select])
def test_a_labelled_array_goes_by_its_labels(kind):
    def gram(given, data, **options):
        sketch = ss.ExactProduct(preprocess=pickle.loads(pickle.dumps(kind(given))), **options)
        sketch.update(data)
        return sketch.finalize().to_array()

    values = np.array([2.0, 3.0, 0.0]).astype(float if kind is Weight else bool)
    cube, lat = np.random.default_rng(0).random((5, 3, 2)), [60.0, 0.0, -60.0]
    field = xr.DataArray(cube, {"lat": lat}, ("time", "lat", "lon"))
    given, expected = (
        xr.DataArray(values, {"lat": lat}),
        gram(values[:, None], cube, feature_dims=2),
    )
    np.testing.assert_allclose(gram(given[[1, 2, 0]], field, feature_dims=2), expected)
    with pytest.warns(ss.SketchWarning, match="other coordinates along 'lat'"):
        np.testing.assert_allclose(
            gram(given.assign_coords(lat=[1, 2, 3]), field, feature_dims=2), expected
        )

    expected = gram(values, cube[..., 0])
    for names in (["c", "a", "b"], [2, 0, 1]):
        frame, series = pd.DataFrame(cube[..., 0], columns=names), pd.Series(values, names)
        for given in (series.iloc[[1, 2, 0]], xr.DataArray(series)[[1, 2, 0]]):
            np.testing.assert_allclose(gram(given, frame), expected)
            np.testing.assert_allclose(gram(given, frame.to_dict("records")), expected)
    with pytest.raises(ss.InputError, match="lack the feature 1"):
        gram(pd.Series(values, [2, 0, 7]), frame)
