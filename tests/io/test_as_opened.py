"""Reading a path gives what reading the object gives that the format's own library opens."""

import warnings

import anndata
import deltalake
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import safetensors.numpy
import scanpy
import scipy.io
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch.io import batching, files
from tests.support.formats import EVERY, MATRIX, as_array, read, records
from tests.support.remote import memory, upload  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

GAPPY = np.where(np.random.default_rng(1).random(MATRIX.shape) < 0.02, np.nan, MATRIX)
LIBRARIES = {
    "m.parquet": pd.read_parquet,
    "m.arrow": pd.read_feather,
    **dict.fromkeys(["m.csv", "m.csv.gz"], pd.read_csv),
    "m.jsonl": lambda path: pd.read_json(path, lines=True),
    **dict.fromkeys(
        ["m.h5", "tiles.hdf5", "big-endian.h5"], lambda path: h5py.File(path)["fields/u"][:]
    ),
    **dict.fromkeys(["v2.zarr", "v3.zarr", "shards.zarr"], lambda path: zarr.open(path)[:]),
    **dict.fromkeys(["dense.h5ad", "csr.h5ad", "csc.h5ad"], anndata.read_h5ad),
    **dict.fromkeys(["csr.zarr", "csc.zarr"], anndata.read_zarr),
    **dict.fromkeys(
        ["m.nc", "classic.nc", "offsets.nc"], lambda path: netCDF4.Dataset(path)["u"][:]
    ),
    **dict.fromkeys(
        ["plain-delta", "renaming"], lambda path: pa.table(deltalake.DeltaTable(path).scan())
    ),
    "m.loom": anndata.io.read_loom,
    "10x": scanpy.read_10x_mtx,
    "10x.h5": scanpy.read_10x_h5,
    "m.npy": np.load,
    "dense.npz": lambda path: np.load(path)["x"],
    "sparse.npz": sp.load_npz,
    "m.safetensors": lambda path: safetensors.numpy.load_file(path)["w"],
    "m.fvecs": lambda path: np.fromfile(path, "<f4").reshape(-1, 6)[:, 1:],
    "m.mtx": scipy.io.mmread,
}


def fitted(source):
    (sketch := ss.QB(5, missing="skip", seed=0)).consume(source)
    return sketch.finalize()


@pytest.mark.parametrize("name", LIBRARIES)
def test_names_gaps_and_orientation(tmp_path, monkeypatch, memory, name):  # noqa: F811
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**13)
    matrix = MATRIX if name == "m.loom" else GAPPY  # loom allows no NaN
    EVERY[name](path := tmp_path / name, matrix)
    with warnings.catch_warnings(action="ignore"):
        expected = fitted(opened := LIBRARIES[name](path))
    assert expected.count == np.isfinite(matrix).all(axis=1).sum()
    # deltalake does not know fsspec's memory file system.
    for source in [path] if name == "renaming" else [path, upload(path, memory)]:
        (file,) = files.expand(source)
        assert_array_equal(np.vstack([*map(as_array, read(file))]), matrix)
        found = fitted(source)
        assert (found.count, found.features) == (expected.count, expected.features)
        assert_allclose(found.singular_values, expected.singular_values, rtol=1e-5)
        if isinstance(opened, anndata.AnnData):
            parts = records(file, keep=["obs_names"])
            labels = [label for part in parts for label in part.kept["obs_names"].to_pylist()]
            assert labels == list(opened.obs_names)
