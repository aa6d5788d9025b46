"""One matrix, written in every file format by that format's own library."""

import bz2
import functools
import gzip
import io
import json
import lzma
import warnings
import zipfile
from pathlib import Path

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse as sp
import zarr
from sklearn.datasets import dump_svmlight_file

from streamsketch.errors import InputError
from streamsketch.inputs.selection import kept_among
from streamsketch.inputs.sources import EMPTY_CELLS
from streamsketch.inputs.values.tables import from_arrow
from streamsketch.io import files
from streamsketch.io.locations import location
from streamsketch.io.records import Request

# Quarters are exact in every type, and half of the entries are zero.
MATRIX = (np.random.default_rng(0).normal(size=(600, 5)) * [16, 8, 4, 4, 4]).round().clip(0) / 4
PACKERS = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    ".lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
}


def frame(matrix):
    return pd.DataFrame(matrix).add_prefix("g")


def write_hdf5(path, matrix, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("fields/u", data=matrix, **options)
        file["time"] = np.arange(len(matrix))


def write_zarr(path, matrix, **options):
    zarr.create_array(path, data=matrix, config={"write_empty_chunks": True}, **options)


def cells(matrix, **more):
    rows, columns = matrix.shape
    obs = pd.DataFrame(index=[f"cell{row}" for row in range(rows)])
    var = pd.DataFrame(index=[f"g{column}" for column in range(columns)])
    return anndata.AnnData(matrix, **{"obs": obs, "var": var} | more)


def write_cells(path, data, version=2, **options):
    with warnings.catch_warnings(action="ignore"):
        if Path(path).suffix == ".h5ad":
            return data.write_h5ad(path, **options)
        with anndata.settings.override(zarr_write_format=version):
            return data.write_zarr(path, **options)


def write_vectors(path, matrix):
    lengths = np.full((len(matrix), 1), matrix.shape[1], "<i4")
    np.hstack([lengths, matrix.astype("<f4").view("<i4")]).tofile(path)


def write_netcdf(path, matrix, format="NETCDF4", records=None, **options):
    """With an unlimited dimension of ``records=None``, another variable lies between the rows."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.createDimension("t", records)
        file.createDimension("x", matrix.shape[1])
        file.createVariable("flag", "i1", "t")[:] = np.ones(len(matrix))
        file.createVariable("u", "f4", ("t", "x"), **options)[:] = np.ma.masked_invalid(matrix)


def write_loom(path, matrix, layers=None, **columns):
    import loompy

    data = cells(matrix)
    genes = {"Gene": data.var_names.to_numpy()}
    columns = {"CellID": data.obs_names.to_numpy()} | columns
    loompy.create(str(path), {"": matrix.T} | (layers or {}), genes, columns)


def tenx_features(width, names=None, kinds=None):
    names = names or [f"g{column}" for column in range(width)]
    return [f"ENSG{j}" for j in range(width)], names, kinds or ["Gene Expression"] * width


def write_tenx_folder(path, matrix, old=False, prefix="", **features):
    """As Cell Ranger lays it out, since version 3 or, if ``old``, before."""
    Path(path).mkdir(exist_ok=True)
    scipy.io.mmwrite(text := io.BytesIO(), sp.csc_array(matrix.T).tocoo(), symmetry="general")
    table = pd.DataFrame(zip(*tenx_features(matrix.shape[1], **features), strict=True))
    table = table.iloc[:, : 3 - old].to_csv(sep="\t", header=False, index=False)
    for name, content in {
        "matrix.mtx": text.getvalue(),
        "barcodes.tsv": "".join(f"cell{row}\n" for row in range(len(matrix))).encode(),
        "genes.tsv" if old else "features.tsv": table.encode(),
    }.items():
        file = Path(path, prefix + name + ".gz" * (not old))
        file.write_bytes(content if old else gzip.compress(content))


def write_tenx_hdf5(path, matrix, genome=None, **features):
    """As Cell Ranger lays it out, since version 3 or, with a ``genome``, before."""
    stored = sp.csc_array(matrix.T)
    keys = ["genes", "gene_names"]
    if not genome:
        keys = ["features/id", "features/name", "features/feature_type"]
    with h5py.File(path, "a") as file:
        group = file.create_group(genome or "matrix")
        group.update(
            {part: getattr(stored, part) for part in ("data", "indices", "indptr", "shape")}
        )
        group["barcodes"] = np.array([f"cell{row}" for row in range(len(matrix))], "S")
        for key, values in zip(keys, tenx_features(matrix.shape[1], **features), strict=False):
            group[key] = np.array(values, "S")


def write_delta(path, matrix, **configuration):
    import deltalake

    deltalake.write_deltalake(path, frame(0 * matrix), configuration=configuration)
    deltalake.write_deltalake(path, frame(matrix), mode="overwrite")


def write_json(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))


def write_zip(path, matrix):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/", "")
        archive.writestr("export/m.csv", frame(matrix).to_csv(index=False))
        archive.writestr("__MACOSX/export/._m.csv", "\0\5")


def packed(suffix, write):
    def write_packed(path, matrix):
        write(plain := Path(path).with_suffix(""), matrix)
        Path(path).write_bytes(PACKERS[suffix](plain.read_bytes()))
        plain.unlink()

    return write_packed


ROWS_ONLY = {
    "m.parquet": lambda path, m: frame(m).to_parquet(path, row_group_size=200),
    "m.arrow": lambda path, m: pyarrow.feather.write_feather(frame(m), path),
    "m.csv": lambda path, m: frame(m).to_csv(path, index=False),
    "m.dat": lambda path, m: frame(m).to_csv(path, index=False, sep="\t"),
    "m.zip": write_zip,
    "m.jsonl": lambda path, m: frame(m).to_json(path, orient="records", lines=True),
    "list.json": lambda path, m: write_json(path, ({"v": row} for row in m.tolist())),
    "bare.ndjson": lambda path, m: write_json(path, m.tolist()),
    "m.svm": lambda path, m: dump_svmlight_file(m, np.arange(len(m)), str(path)),
    "renaming": lambda path, m: write_delta(path, m, **{"delta.columnMapping.mode": "name"}),
    "a9a": lambda path, m: dump_svmlight_file(m, -np.ones(len(m)), str(path), zero_based=False),
}
ROWS_ONLY |= {f"m.csv{suffix}": packed(suffix, ROWS_ONLY["m.csv"]) for suffix in PACKERS}
ROWS_ONLY["m.jsonl.zst"] = packed(".zst", ROWS_ONLY["m.jsonl"])
ROWS_ONLY["train.t.bz2"] = packed(".bz2", ROWS_ONLY["a9a"])

SPLITTING = {
    "m.h5": write_hdf5,
    "tiles.hdf5": lambda path, m: write_hdf5(path, m, chunks=(5, 4), compression="gzip"),
    "big-endian.h5": lambda path, m: write_hdf5(path, m, dtype=">f4"),
    "v2.zarr": lambda path, m: write_zarr(path, m, chunks=(128, 100), zarr_format=2),
    "v3.zarr": lambda path, m: write_zarr(path, m, chunks=(128, 128)),
    "shards.zarr": lambda path, m: write_zarr(path, m, chunks=(64, 64), shards=(256, 256)),
    "dense.h5ad": lambda path, m: write_cells(path, cells(m)),
    "csr.h5ad": lambda path, m: write_cells(path, cells(sp.csr_matrix(m)), compression="gzip"),
    "csc.h5ad": lambda path, m: write_cells(path, cells(sp.csc_matrix(m))),
    "csr.zarr": lambda path, m: write_cells(path, cells(sp.csr_matrix(m))),
    "csc.zarr": lambda path, m: write_cells(path, cells(sp.csc_matrix(m)), version=3),
    "m.safetensors": lambda path, m: safetensors.numpy.save_file({"w": m.copy(), "b": m[0]}, path),
    "m.fvecs": write_vectors,
    "m.nc": lambda path, m: write_netcdf(path, m, chunksizes=(5, 5)),
    "classic.nc": lambda path, m: write_netcdf(path, m, "NETCDF3_CLASSIC"),
    "offsets.nc": lambda path, m: write_netcdf(path, m, "NETCDF3_64BIT_OFFSET", len(m)),
    "10x.h5": write_tenx_hdf5,
}
EITHER_WAY = SPLITTING | {
    "m.npy": np.save,
    "10x": write_tenx_folder,
    "dense.npz": lambda path, m: np.savez(path, x=m, y=m[:, 0]),
    "fortran.npz": lambda path, m: np.savez_compressed(path, np.asfortranarray(m)),
    "sparse.npz": lambda path, m: sp.save_npz(path, sp.csr_array(m)),
    "m.mtx": lambda path, m: scipy.io.mmwrite(path, sp.coo_array(m)),
}
EITHER_WAY["m.mtx.xz"] = packed(".xz", EITHER_WAY["m.mtx"])
EVERY = ROWS_ONLY | EITHER_WAY | {"m.loom": write_loom, "plain-delta": write_delta}


def request(needed=list, missing="skip", keep=None, **options):
    """A request from a sketch's own settings."""
    keep = None if keep is None else functools.partial(kept_among, keep)
    return Request(needed, keep, empty_cells=EMPTY_CELLS[missing], **options)


def records(source, *asked, **options):
    return files.read(source, request(*asked, **options))


def read(source, *asked, **options):
    """The values of each batch."""
    return (record.values for record in records(source, *asked, **options))


def whole_table(records):
    """A table's features, followed by its kept columns."""
    parts = [[r.values] + [r.kept] * (r.kept is not None) for r in records]
    return pa.Table.from_batches(
        pa.record_batch(
            [column for part in each for column in part.columns],
            schema=pa.schema(field for part in each for field in part.schema),
        )
        for each in parts
    )


def as_array(data):
    if isinstance(data, pa.RecordBatch):
        data = from_arrow(data, data.schema.names).data
    return data.toarray() if sp.issparse(data) else data


def matrix_in(source, by="rows", **options):
    source = source if isinstance(source, files.Piece) else location(source)
    batches = [as_array(batch) for batch in read(source, by=by, **options)]
    return np.concatenate(batches, axis=int(by == "columns"))


def convert(path, message):
    """Run the line that a refusal gives, as a user would who has imported what it names."""
    import joblib
    import xarray

    modules = [anndata, h5py, joblib, np, pd, scipy, xarray, zarr]
    with warnings.catch_warnings(action="ignore"):
        exec(
            message.partition("convert it with ")[2],
            {module.__name__: module for module in modules} | {"path": str(path)},
        )


def refusal(source, **options):
    """The message, which must be one line that begins with the file's name."""
    with pytest.raises(InputError) as caught:
        list(read(Path(source), **options))
    assert str(caught.value).startswith(repr(str(source))) and "\n" not in str(caught.value)
    return str(caught.value)
