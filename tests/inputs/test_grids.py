"""Arrays of more than two dimensions, and features that are known by their coordinates."""

import io
import pickle
import uuid
import warnings

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import streamsketch as ss
from streamsketch import result_files
from streamsketch.inputs.containers import base
from streamsketch.inputs.named import Axis, NamedMatrix
from streamsketch.integrations import dask as on_dask
from streamsketch.integrations.sklearn import StreamingPCA
from streamsketch.io import batching
from tests.support.containers import in_threads, taken

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")

CUBE = np.random.default_rng(0).normal(size=(12, 3, 4)) * np.arange(1, 13).reshape(3, 4)
FLAT = CUBE.reshape(12, -1)
LAT, LON = np.array([-30.1, 0.0, 30.1]), np.array([0.1, 90.1, 180.1, 270.1])


def field(values=CUBE):
    return xr.DataArray(values, {"lat": LAT, "lon": LON}, ("time", "lat", "lon"))


def in_hdf5():
    return h5py.File(io.BytesIO(), "w").create_dataset("x", data=CUBE, chunks=(5, 2, 2))


def in_netcdf(array):
    file = netCDF4.Dataset(f"{uuid.uuid4()}.nc", "w", diskless=True)
    for name, length in array.sizes.items():
        file.createDimension(name, length)
        if name in array.coords:
            file.createVariable(name, "f4", (name,))[:] = array[name].values
    variable = file.createVariable("x", "f8", array.dims)
    variable[:] = array.values
    return variable


HOLDERS = {
    "numpy": lambda: CUBE,
    "fortran": lambda: np.asfortranarray(CUBE),
    "masked": lambda: np.ma.masked_array(CUBE),
    "lists": CUBE.tolist,
    "arrays": lambda: list(CUBE),
    "coo": lambda: sparse.coo_array(CUBE),
    "hdf5": in_hdf5,
    "zarr": lambda: zarr.create_array({}, data=CUBE, chunks=(5, 2, 4)),
    "netcdf": lambda: in_netcdf(field()),
    "dask": lambda: da.from_array(CUBE, (5, 2, 4)),
    "xarray": field,
    "xarray of dask": lambda: field().chunk(time=5, lon=2),
}


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("holder", HOLDERS)
def test_the_last_axes_are_the_features(holder, dims, monkeypatch):
    monkeypatch.setattr(base, "BATCH_ENTRIES", 24)
    monkeypatch.setattr(base, "VIEW_ENTRIES", 24)
    monkeypatch.setattr(batching, "BATCH_BYTES", 200)
    held, flat = HOLDERS[holder](), CUBE.reshape(-1, np.prod(CUBE.shape[-dims:]))
    for how in ("update", "consume"):
        assert_allclose(taken(held, how, feature_dims=dims), flat.T @ flat)
    assert_allclose(in_threads([held], feature_dims=dims), flat.T @ flat)
    model, plain = ss.factorize(held, 2, feature_dims=dims), ss.factorize(flat, 2)
    assert_allclose(model.maps(), plain.components.reshape(2, *CUBE.shape[-dims:]), atol=1e-9)
    assert_allclose(model.transform(held), plain.transform(flat), atol=1e-9)
    assert_allclose(np.column_stack(model.scores(held).read_all().columns), model.transform(flat))


def test_three_dimensions_need_feature_dims_and_both_choices_are_named():
    for held in (CUBE, in_hdf5(), field()):
        with pytest.raises(ss.InputError, match=r"feature_dims=2 if .* feature_dims=1 if"):
            ss.QB(1).consume(held)


def test_what_cannot_have_the_features_shape_is_refused():
    with pytest.raises(ss.InputError, match="at least 3 dimensions"):
        ss.QB(1, feature_dims=3).update(FLAT)
    sketch = ss.QB(1, feature_dims=2)
    sketch.update(CUBE[0])
    with pytest.raises(ss.InputError, match=r"shape \(4, 3\) where \(3, 4\)"):
        sketch.update(CUBE.transpose(0, 2, 1))
    assert sketch.count == 1
    assert sketch.finalize().transform(CUBE[1]).shape == (1,)
    for wrong in ({"feature_dims": 0}, {"feature_dims": 1, "by": "columns"}):
        with pytest.raises(ss.SketchError, match="feature_dims"):
            ss.QB(1, **wrong)
    with pytest.raises(ss.MergeError, match="feature_dims"):
        sketch.merge(ss.QB(1))


def test_b_and_the_weights_share_the_axes_of_the_observations():
    tokens, mask = CUBE.reshape(36, 4), (CUBE[..., 0] > 0).astype(float)
    for b in (CUBE[..., :2], CUBE[..., 1], tokens[:, :2]):
        sketch = ss.ExactProduct(feature_dims=1)
        sketch.update(CUBE, b, weights=mask)
        assert_allclose(sketch.finalize(), tokens.T * mask.ravel() @ b.reshape(36, -1))
    for b in (CUBE[:, :2], FLAT[:, :5], FLAT[:, 0]):
        expected = FLAT.T @ b.reshape(12, -1)
        assert_allclose(taken([(CUBE, b)], feature_dims=2), expected)
        pair = da.from_array(CUBE, 5), da.from_array(b, 2)
        assert_allclose(on_dask.sketch(ss.ExactProduct(feature_dims=2), pair).finalize(), expected)


@pytest.mark.parametrize("dims", [1, 2])
def test_on_dask(dims):
    lazy = field().chunk(time=5, lat=2, lon=3)
    result = on_dask.sketch(ss.QB(2, feature_dims=dims), lazy).finalize()
    assert_allclose(result.maps(), ss.factorize(CUBE, 2, feature_dims=dims).maps())


def test_maps_are_nan_where_no_row_had_a_value(tmp_path):
    gappy = CUBE.copy()
    gappy[:, 0, 1] = gappy[:6, 2, 2] = gappy[6:, 1, 1] = np.nan
    first, second = ss.QB(2, feature_dims=2, missing="zero").spawn(2)
    first.update(field(gappy)[:6])
    second.update(field(gappy)[6:, ::-1])
    first.merge(ss.from_bytes(second.to_bytes()))
    expected = ss.factorize(np.nan_to_num(gappy), 2, feature_dims=2).maps()
    expected[:, 0, 1] = np.nan
    result = first.finalize()
    copies = [result, pickle.loads(pickle.dumps(result))]
    for name in ("model.npz", "model.parquet"):
        result_files.write(result, tmp_path / name)
        copies.append(ss.load(tmp_path / name))
    for each in copies:
        assert_allclose(each.maps(), expected, atol=1e-12)
        assert_allclose(each.transform(field()[:, ::-1]), result.transform(CUBE))
    assert np.isfinite(result.components).all()


@pytest.mark.parametrize("held", [CUBE, field()], ids=["image", "coordinates"])
def test_the_plot_shows_the_leading_maps(held):
    result = ss.factorize(held, 8, feature_dims=2)
    figure = result.plot()
    panels = [axes for axes in figure.axes if axes.get_title().startswith("component")]
    drawn = [(axes.images or axes.collections)[0].get_array() for axes in panels]
    assert_array_equal(drawn, result.maps()[:6])
    assert len(ss.factorize(FLAT, 2).plot().axes) == 3


SAME_PLACES = {
    "reversed": lambda x: x[:, ::-1],
    "rolled": lambda x: x.roll(lon=1, roll_coords=True)[:, [1, 2, 0]],
    "transposed": lambda x: x.transpose("time", "lon", "lat")[:, [1, 2, 3, 0]],
    "float32": lambda x: x.assign_coords(lat=LAT.astype("f4"))[:, ::-1],
    "netcdf": lambda x: in_netcdf(x[:, ::-1]),
}


@pytest.mark.parametrize("change", SAME_PLACES.values(), ids=SAME_PLACES)
def test_coordinates_put_a_field_in_the_known_order(change):
    parts = [field()[:5], change(field()[5:])]
    assert_allclose(taken(parts, feature_dims=2), FLAT.T @ FLAT)
    assert_allclose(in_threads(parts, feature_dims=2), FLAT.T @ FLAT)
    model = ss.factorize(parts, 2, feature_dims=2)
    assert_allclose(model.transform(parts[1]), model.transform(CUBE[5:]))


@pytest.mark.parametrize("lat", [LAT, [-30, 0, 30], ["s", "e", "n"], [2, 0, 1]], ids=str)
def test_a_file_s_batches_and_an_array_line_up_in_either_order(lat):
    rows, lat, turn = CUBE[:, :, 0], np.array(lat), [1, 2, 0]

    def opened(values, labels):
        return xr.DataArray(values, {"lat": labels}, ("time", "lat"))

    def stored(values, labels):
        return NamedMatrix(values, axes=(Axis("lat", 3, labels),))

    later = lat[turn].astype("f4") if lat.dtype.kind == "f" else lat[turn]
    for first in (stored, opened):
        for second in (stored, opened):
            parts = [first(rows[:5], lat), second(rows[5:, turn], later)]
            assert_allclose(taken(parts), rows.T @ rows)
            assert_allclose(in_threads(parts), rows.T @ rows)
            model = ss.factorize(parts[:1], 2)
            assert_allclose(model.transform(parts[1]), model.transform(first(rows[5:], lat)))


def test_coordinates_line_up_by_columns_and_with_a_table():
    rows = CUBE[:, :, 0]
    array = xr.DataArray(rows.T, {"lat": LAT, "time": np.arange(12)}, ("lat", "time"))
    assert_allclose(taken([array[:, :5], array[::-1, 5:]], by="columns"), rows.T @ rows)
    parts = [
        NamedMatrix(rows[:5], axes=(Axis("lat", 3, LAT),)),
        pd.DataFrame(rows[5:, ::-1], None, LAT[::-1]),
    ]
    assert_allclose(taken(parts), rows.T @ rows)


@pytest.mark.parametrize("other", [LAT + 1e-3, [30.1, 30.1, 0], ["a", "b", "c"]], ids=str)
def test_other_coordinates_are_taken_by_position_with_one_warning(other, monkeypatch):
    monkeypatch.setattr(batching, "BATCH_BYTES", 200)
    parts = [field()[:5], field()[5:].assign_coords(lat=other)]
    for read in (taken, in_threads):
        with pytest.warns(ss.SketchWarning, match="other coordinates along 'lat'") as given:
            assert_allclose(read(parts, feature_dims=2), FLAT.T @ FLAT)
        assert len(given) == 1


def test_coordinates_without_names_leave_a_seeded_random_map_as_it_is():
    sketches = [ss.QB(2, oversample=1, method="oblivious", seed=0) for _ in range(3)]
    places = np.arange(12.0) + 0.5
    sketches[0].update(FLAT)
    sketches[1].update(NamedMatrix(FLAT, axes=(Axis("x", 12, places),)))
    assert_array_equal(*(sketch.finalize().components for sketch in sketches[:2]))
    sketches[2].update(NamedMatrix(FLAT[::2, ::-1], axes=(Axis("x", 12, places[::-1]),)))
    with pytest.warns(ss.SketchWarning, match="sort the coordinates"):
        sketches[1].merge(sketches[2])


@pytest.mark.parametrize("lat", [LAT, [-30, 0, 30], pd.date_range("2020", periods=3)], ids=repr)
def test_streaming_pca_follows_coordinates(lat):
    array = xr.DataArray(CUBE[:, :, 0], {"lat": lat}, ("time", "lat"))
    if isinstance(lat, pd.DatetimeIndex):  # these become text, which scikit-learn checks itself
        with pytest.raises(ValueError, match="feature names"):
            StreamingPCA(2).fit(array).transform(array[:, ::-1])
        return
    early, late = array[:5], array[5:, [1, 2, 0]]
    whole = StreamingPCA(2).fit(array.values)
    resumed = pickle.loads(pickle.dumps(StreamingPCA(2).fit(early))).partial_fit(late)
    for pca in (resumed, StreamingPCA(2).partial_fit(early).merge(StreamingPCA(2).fit(late))):
        for name in ("components_", "mean_", "var_"):
            assert_allclose(getattr(pca, name), getattr(whole, name))
        assert_allclose(pca.transform(late), whole.transform(array.values[5:]))
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        resumed.partial_fit(array.assign_coords(lat=[1, 2, 3]))
    assert ["other coordinates" in str(each.message) for each in given] == [True]
