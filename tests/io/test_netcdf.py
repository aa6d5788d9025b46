"""netCDF and xarray's zarr: missing cells, which variable is the data, and coordinates."""

import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch.errors import SketchWarning
from tests.support.formats import MATRIX, convert, matrix_in, refusal, write_netcdf

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

NAMES = ["m.nc", "classic.nc", "2.zarr", "3.zarr"]
ATTRIBUTES = [
    {},
    {"valid_range": (0, 100)},
    {"valid_min": 1},
    {"valid_max": 50, "missing_value": (3, 7)},
    {"valid_range": (0, 100), "valid_min": 5},
    {"valid_range": (0, 50, 100), "valid_min": 5},
    {"valid_range": (0.1, 99.9)},
    {"valid_range": "0 100"},
    {"missing_value": "N/A"},
    {"valid_range": (0, 100), "scale_factor": 0.5, "add_offset": 1000.0},
    {"_Unsigned": "true"},
    {"_Unsigned": "true", "valid_range": (1, -50)},
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(data, name):
    with warnings.catch_warnings(action="ignore"):
        if name.endswith(".nc"):
            data.to_netcdf(name, format="NETCDF3_64BIT" if "classic" in name else "NETCDF4")
        else:
            data.to_zarr(name, zarr_format=int(name[-6]))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("fill", [None, False, 9])
def test_missing_cells_follow_netcdf4s_rules(format, fill):
    kinds = ["i1", "i2", "i4", "f4", "f8"] + ["u1", "u2", "i8", "u8"] * (format == "NETCDF4")
    with (
        warnings.catch_warnings(action="ignore"),
        netCDF4.Dataset("m.nc", "w", format=format) as file,
    ):
        sides = [file.createDimension(name, size) for name, size in (("t", 2), ("x", 5))]
        for kind in kinds:
            for number, attributes in enumerate(ATTRIBUTES):
                variable = file.createVariable(f"{kind}_{number}", kind, sides, fill_value=fill)
                values = np.array([-99, -1, 0, 3, 7, 9, 50, 100, 101, 0]).astype(kind)
                values[-1] = netCDF4.default_fillvals[kind]
                variable[:] = values.reshape(2, 5)
                variable.setncatts(
                    {k: v if isinstance(v, str) else np.array(v) for k, v in attributes.items()}
                )
    wrong = {}
    with netCDF4.Dataset("m.nc") as file:
        for name, variable in file.variables.items():
            with warnings.catch_warnings(action="ignore"):
                expected = variable[:].astype(float).filled(np.nan)
            if not np.allclose(found := matrix_in(f"m.nc::{name}"), expected, equal_nan=True):
                wrong[name] = found.ravel().tolist(), expected.ravel().tolist()
    assert not wrong


@pytest.mark.parametrize("name", ["m.nc", "m.h5"])
def test_a_file_from_before_netcdf_marked_its_own(name):
    values = np.where(MATRIX > 5, np.nan, MATRIX)
    write_netcdf(name, values, records=600, fill_value=False)
    with h5py.File(name, "r+") as file:
        for item in (file, *file.values()):
            for key in [key for key in item.attrs if key.startswith(("_NC", "_Netcdf4"))]:
                del item.attrs[key]
    assert_array_equal(matrix_in(name), values)


def test_plain_hdf5_has_no_valid_range_or_default_fill():
    with h5py.File("m.h5", "w") as file:
        file["x"] = values = np.array([[-32767, 5], [500, 1]], "i2")
        file["x"].attrs["valid_range"] = 0, 100
    assert_array_equal(matrix_in("m.h5"), values)


def test_signed_numbers_that_are_stored_as_unsigned():
    stored = np.array([[250, 5], [128, 1]], "u1")
    dataset = xarray.Dataset({"u": (("t", "x"), stored, {"_Unsigned": "false"})})
    dataset.to_zarr("m.zarr", zarr_format=2)
    assert_array_equal(matrix_in("m.zarr"), xarray.open_zarr("m.zarr")["u"])
    assert matrix_in("m.zarr")[0, 0] == -6
    dataset.to_netcdf("m.nc")
    with netCDF4.Dataset("m.nc") as file:
        assert_array_equal(matrix_in("m.nc"), file["u"][:])


def test_a_valid_range_in_unpacked_units_masks_nothing():
    with netCDF4.Dataset("m.nc", "w") as file:
        sides = [file.createDimension(name, size) for name, size in (("t", 600), ("x", 5))]
        variable = file.createVariable("air", "i2", sides)
        variable.setncatts(
            {"scale_factor": 0.25, "add_offset": 200.0, "valid_range": [150.0, 400.0]}
        )
        variable[:] = MATRIX + 200
    assert_array_equal(matrix_in("m.nc"), MATRIX + 200)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("attributes", [{"bounds": "edges"}, {"climatology": "edges"}, {}])
def test_bounds_are_not_the_data(name, attributes):
    bounds = "edges" if attributes else "time_bnds"
    series = {key: ("time", MATRIX[:, j]) for j, key in enumerate("ab")}
    series[bounds] = ("time", "nv"), np.ones((600, 2))
    data = xarray.Dataset(series, {"time": ("time", np.arange(600.0), attributes)})
    save(data, name)
    convert(name, refusal(name))
    assert_array_equal(matrix_in("data.parquet"), MATRIX[:, :2])
    assert_array_equal(matrix_in(f"{name}::{bounds}"), np.ones((600, 2)))

    data["größe"] = ("time", "x"), MATRIX
    save(data.assign_coords(lat=(("time", "x"), MATRIX + 1)), f"with-{name}")
    assert_array_equal(matrix_in(f"with-{name}"), MATRIX)
    assert_array_equal(matrix_in(f"with-{name}::größe"), MATRIX)


def test_a_lone_record_variable_is_not_padded():
    with netCDF4.Dataset("m.nc", "w", format="NETCDF3_CLASSIC") as file:
        sides = [file.createDimension(name, size) for name, size in (("t", None), ("x", 5))]
        file.createVariable("u", "i2", sides)[:] = 4 * MATRIX
        file.setncatts({"mode": "of no concern", "variables": "u"})
    assert_array_equal(matrix_in("m.nc"), 4 * MATRIX)
    Path("m.nc").write_bytes(Path("m.nc").read_bytes()[:-40])
    assert "cut short" in refusal("m.nc")


def test_a_variable_that_ends_before_its_dimension():
    write_netcdf("m.nc", MATRIX)
    with netCDF4.Dataset("m.nc", "a") as file:
        file.createVariable("t", "f8", "t")[:] = np.arange(603)
    with pytest.warns(SketchWarning, match="the last 3 records of 'u' were never written"):
        assert_array_equal(matrix_in("m.nc"), MATRIX)


def test_odd_neighbours_do_not_matter():
    with h5py.File("m.h5", "w") as file:
        file["x"], file["y"] = MATRIX, np.arange(3)
        file["y"].attrs.create("bounds", [np.arange(2), np.arange(3)], dtype=h5py.vlen_dtype("i8"))
    assert_array_equal(matrix_in("m.h5"), MATRIX)
    with h5py.File("m.h5", "a") as file:
        file["obs"] = file["row_attrs"] = h5py.ExternalLink("other.h5", "/")
    assert_array_equal(matrix_in("m.h5::x"), MATRIX)


def test_a_variable_named_like_a_dimension():
    with netCDF4.Dataset("m.nc", "w") as file:
        sides = [file.createDimension(name, size) for name, size in (("t", 600), ("x", 5))]
        file.createVariable("x", "f8", sides)[:] = MATRIX
    assert_array_equal(matrix_in("m.nc::x"), MATRIX)


def test_the_line_for_64_bit_data():
    write_netcdf("m.nc", values := np.where(MATRIX > 5, np.nan, MATRIX), "NETCDF3_64BIT_DATA")
    convert("m.nc", refusal("m.nc"))
    assert_array_equal(matrix_in("data4.nc"), values)


def gram(*sources, **options):
    (sketch := ss.ExactProduct(**options)).consume(list(sources))
    return sketch.finalize().to_array()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "labels",
    [
        [-30.1, -10.1, 0, 10.1, 30.1],
        list("abcde"),
        pd.date_range("2000-01-01", periods=5, freq="6h"),
    ],
    ids=["numbers", "text", "dates"],
)
def test_coordinates_put_a_file_in_order(name, labels):
    array = xarray.DataArray(MATRIX, {"lat": labels}, ("time", "lat"), "u")
    turned = array[:, ::-1]  # Its dates are counted from another day.
    if array.lat.dtype.kind == "f":
        turned = turned.assign_coords(lat=turned.lat.astype("f4"))
    for prefix, each in {"a": array, "b": turned, "c": array.T, "d": turned.T}.items():
        save(each, prefix + name)
    expected = 2 * MATRIX.T @ MATRIX
    assert_allclose(gram(f"a{name}", f"b{name}"), expected)
    if name.endswith(".zarr"):
        assert_allclose(gram(f"a{name}/u", f"b{name}/u"), expected)
    assert_allclose(gram(f"a{name}", turned), expected)
    assert_allclose(gram(array, f"b{name}"), expected)
    assert_allclose(gram(f"c{name}", f"d{name}", by="columns"), expected)


@pytest.mark.parametrize("name", NAMES)
def test_other_coordinates_align_by_position(name):
    for prefix, start in (("a", 0), ("b", 100)):
        array = xarray.DataArray(MATRIX, {"lat": start + np.arange(5)}, ("time", "lat"), "u")
        save(array, prefix + name)
    with pytest.warns(SketchWarning, match="position"):
        assert_allclose(gram(f"a{name}", f"b{name}"), 2 * MATRIX.T @ MATRIX)


@pytest.mark.parametrize("name", NAMES)
def test_coordinates_of_several_axes(name):
    cube = np.random.default_rng(0).normal(size=(20, 2, 3))
    array = xarray.DataArray(cube, {"lat": [-30, 30], "lon": [0, 1, 2]}, ("t", "lat", "lon"), "u")
    save(array, f"a{name}")
    save(array[:, ::-1, [1, 2, 0]], f"b{name}")
    flat = cube.reshape(20, 6)
    assert_allclose(gram(f"a{name}", f"b{name}", feature_dims=2), 2 * flat.T @ flat)


def test_coordinates_leave_seeded_random_maps_alone():
    save(xarray.DataArray(MATRIX, {"lat": np.arange(5.0) + 7}, ("time", "lat"), "u"), "m.nc")
    results = []
    for source in ("m.nc", MATRIX):
        (sketch := ss.QB(1, oversample=1, method="oblivious", seed=0)).consume(source)
        results.append(sketch.finalize())
    assert results[0].features == results[1].features
    assert_allclose(results[0].components, results[1].components)
