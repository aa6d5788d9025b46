"""What an object is, decided once: arrays of other libraries, tables, and what is refused."""

import collections
import itertools
import tracemalloc
import warnings

import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.inputs.containers import base
from streamsketch.integrations import dask as on_dask
from streamsketch.integrations.sklearn import StreamingPCA
from streamsketch.io import batching
from tests.support.containers import A, M, assert_reads, assert_same_everywhere, in_threads, taken

NAMES = list("abcde")
pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")


class Capsule:
    def __init__(self, inner):
        self.__arrow_c_stream__ = inner.__arrow_c_stream__


class Packed:
    def __init__(self, inner):
        self.__dlpack__, self.__dlpack_device__ = inner.__dlpack__, inner.__dlpack_device__


def in_hdf5(matrix, path, **options):
    return h5py.File(path, "w").create_dataset("x", data=matrix, **options)


def in_netcdf(matrix, path, **options):
    file = netCDF4.Dataset(path, "w")
    for name, size in zip("rc", matrix.shape, strict=True):
        file.createDimension(name, size)
    variable = file.createVariable("x", "f8", ("r", "c"), **options)
    variable[:] = matrix
    return variable


def lazy_xarray(path):
    xr.DataArray(M, name="x").to_netcdf(path, encoding={"x": {"chunksizes": (4, 2)}})
    return xr.open_dataarray(path)


def annotated(X, path=None):
    data = anndata.AnnData(X, var=pd.DataFrame(index=[f"g{j}" for j in range(X.shape[1])]))
    if path is None:
        return data
    data.write_h5ad(path)
    return anndata.read_h5ad(path, backed="r")


def boxed(rows):
    return np.fromiter(rows, object, len(rows))


def frame():
    return pd.DataFrame(M, columns=NAMES)


MATRICES = {
    "numpy": lambda path: M,
    "float16": lambda path: M.astype(np.float16),
    "masked": lambda path: np.ma.masked_array(M),
    "nested list": lambda path: M.tolist(),
    "nested tuple": lambda path: tuple(map(tuple, M)),
    "object array of vectors": lambda path: boxed(list(M)),
    "records": lambda path: frame().to_records(index=False),
    "dlpack": lambda path: Packed(M),
    "csr": lambda path: sparse.csr_matrix(M),
    "csc": lambda path: sparse.csc_array(M.astype(np.float32)),
    "coo": lambda path: sparse.coo_array(M.astype(np.int8)),
    "dok": lambda path: sparse.dok_array(M),
    "pandas": lambda path: frame(),
    "series of vectors": lambda path: pd.Series(list(M), [f"r{i}" for i in range(len(M))]),
    "polars": lambda path: pl.DataFrame(M),
    "polars series": lambda path: pl.Series(M),
    "arrow": lambda path: pa.table(frame()),
    "arrow lists": lambda path: pa.array(M.tolist()),
    "capsule": lambda path: Capsule(frame()),
    "xarray": lambda path: xr.DataArray(M),
    "labelled xarray": lambda path: xr.DataArray(M, {"c": NAMES}, ("r", "c")),
    "xarray on dask": lambda path: xr.DataArray(M).chunk(4),
    "xarray on disk": lazy_xarray,
    "h5py": lambda path: in_hdf5(M, path),
    "h5py in chunks": lambda path: in_hdf5(M, path, chunks=(4, 2)),
    "netCDF4": lambda path: in_netcdf(M, path, chunksizes=(4, 2)),
    "zarr": lambda path: zarr.array(M, chunks=(12, 3)),
    "dask": lambda path: da.from_array(M, (8, 3)),
    "anndata": lambda path: annotated(M),
    "anndata csr": lambda path: annotated(sparse.csr_matrix(M)),
    "anndata csc": lambda path: annotated(sparse.csc_matrix(M)),
    "backed": lambda path: annotated(M, path),
    "backed csr": lambda path: annotated(sparse.csr_matrix(M), path),
    "backed csc": lambda path: annotated(sparse.csc_matrix(M), path),
}
ROW_STREAMS = {
    "lazy frame": lambda: pl.DataFrame(M).lazy(),
    "arrow dataset": lambda: pyarrow.dataset.dataset(pa.table(frame())),
    "dask frame": lambda: dd.from_pandas(frame(), 2),
    "dicts": lambda: frame().to_dict("records"),
    "series of dicts": lambda: pd.Series(frame().to_dict("records")),
    "list of rows": lambda: list(M),
    "list of sparse rows": lambda: [sparse.csr_array(row[None]) for row in M],
}


@pytest.fixture
def short_slices(monkeypatch):
    monkeypatch.setattr(base, "BATCH_ENTRIES", 40)
    monkeypatch.setattr(base, "VIEW_ENTRIES", 40)
    monkeypatch.setattr(batching, "BATCH_BYTES", 512)


@pytest.mark.parametrize("name", [*MATRICES, *ROW_STREAMS])
def test_every_container_gives_the_same_at_every_entry_point(name, tmp_path, short_slices):
    held = MATRICES[name](tmp_path / "x.h5ad") if name in MATRICES else ROW_STREAMS[name]()
    if name == "list of sparse rows":  # which for an engine is a stream
        assert_reads(held, M)
    else:
        assert_same_everywhere(held, by_columns=name in MATRICES)


@pytest.mark.parametrize("by", ["rows", "columns"])
def test_the_dask_engine_takes_a_dask_array_in_any_wrapper(by):
    blocks = da.from_array(M, (8, 3))
    for held, names in [
        (blocks.map_blocks(sparse.csr_array), None),
        (xr.DataArray(blocks, {"c": NAMES}, ("r", "c")), tuple(NAMES)),
        (annotated(blocks), tuple(f"g{j}" for j in range(5))),
    ][by == "columns" :]:
        result = on_dask.sketch(ss.ExactProduct(by=by), held).finalize()
        assert_allclose(result, M.T @ M if by == "rows" else M @ M.T)
        assert result.features == (names if by == "rows" else None)


def test_labels_along_the_second_dimension_name_the_features():
    array = xr.DataArray(A, {"r": [7, 8, 9], "c": ["p", "q"]}, ("r", "c"))
    for source in ([array[:2], array[2:, ::-1]], [array[0], array[1, ::-1], array[2]]):
        result = taken(source)
        assert result.features == ("p", "q")
        assert_allclose(result, A.T @ A)
    assert_reads(array, A[:, 1:], features="q")
    dated = array.assign_coords(c=pd.date_range("2020-01-01", periods=2))
    assert taken(dated).features == ("2020-01-01 00:00:00", "2020-01-02 00:00:00")


def test_anndata_is_named_by_its_variables(tmp_path):
    data = annotated(sparse.csc_matrix(M), tmp_path / "x.h5ad")
    assert taken(data).features == tuple(data.var_names)
    assert_reads(data, M[:, 1:], exclude="g0")
    assert_reads(data[2:, [3, 1]], M[2:, [3, 1]])
    with warnings.catch_warnings(action="ignore"):
        twice = anndata.AnnData(A, var=pd.DataFrame(index=["g", "g"]))
    with pytest.warns(ss.SketchWarning, match="var_names repeats 'g'"):
        assert taken(twice).features == ("g", "g-1")
    with pytest.raises(ss.InputError, match=r"no X.*layers"):
        taken(anndata.AnnData(shape=(2, 2)))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.usefixtures("furthest_ahead")
def test_backed_anndata_is_read_in_bounded_memory(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(base, "BATCH_ENTRIES", 2**14)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**18)
    X = np.random.default_rng(0).random((10_000, 50))
    data = annotated(layout(X), tmp_path / "x.h5ad")
    taken(annotated(layout(X[:300]), tmp_path / "warm.h5ad"))
    tracemalloc.start()
    result = taken(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(result, X.T @ X)
    assert peak < X.nbytes / 2


@pytest.mark.filterwarnings("ignore:Warning. converting a masked element")
def test_a_mask_is_kept(tmp_path):
    masked, zeroed = np.ma.masked_equal(A, 3), np.where(A == 3, 0, A)
    masked.data[1, 1] = 1e20
    for held in [
        in_netcdf(masked, tmp_path / "a.nc"),
        in_netcdf(masked, tmp_path / "b.nc", chunksizes=(2, 1)),
        list(masked),
        boxed(list(masked)),
        pd.Series(list(masked)),
        pd.DataFrame({"v": list(masked)}),
        [list(row) for row in masked],
        [dict(enumerate(row)) for row in masked],
        da.from_array(masked, 2, asarray=False),
        masked,
    ]:
        assert_reads(held, zeroed, missing="zero")
        with pytest.raises(ss.InputError, match="missing value"):
            taken(held, "update")
        with pytest.raises(ValueError, match="NaN"):
            StreamingPCA(1).fit(held)
    with pytest.raises(ValueError, match="NaN"):
        StreamingPCA(1).fit(A).transform(masked)


def test_three_dimensions_are_refused_with_advice_that_works(tmp_path):
    cube = np.arange(24.0).reshape(2, 3, 4)
    for x in (cube, in_hdf5(cube, tmp_path / "x.h5"), zarr.array(cube), da.from_array(cube)):
        for how in ("update", "consume"):
            with pytest.raises(ss.InputError, match=r"\(2, 3, 4\).*x\.reshape\(len\(x\), -1\)"):
                taken(x, how)
        x = np.asarray(x)
        assert_reads(x.reshape(len(x), -1), cube.reshape(2, 12))


@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize("library", ["h5py", "zarr", "dask"])
def test_each_chunk_is_read_once(library, by, tmp_path, monkeypatch):
    monkeypatch.setattr(base, "BATCH_ENTRIES", 6000)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**16)
    X, chunks, reads = np.random.default_rng(0).random((5000, 6)), (700, 4), collections.Counter()
    stored, chunks = (X, chunks) if by == "rows" else (X.T, chunks[::-1])
    held = in_hdf5(stored, tmp_path / "x.h5", chunks=chunks)
    held = zarr.array(stored, chunks=chunks) if library == "zarr" else held
    plain = type(held).__getitem__

    def counted(array, index):
        cells = (range(size)[cut] for size, cut in zip(stored.shape, index, strict=True))
        touched = ({at // step for at in run} for run, step in zip(cells, chunks, strict=True))
        reads.update(itertools.product(*touched))
        return plain(array, index)

    monkeypatch.setattr(type(held), "__getitem__", counted)
    held = da.from_array(held, chunks) if library == "dask" else held
    assert_allclose(taken(held, by=by), X.T @ X)
    assert list(reads.values()) == [1] * 16


def test_a_dask_array_of_unknown_length_is_read():
    blocks = da.from_array(M, (8, 3))
    assert_reads(blocks[blocks[:, 0] > 1], M[M[:, 0] > 1])


def test_a_lazy_frame_is_streamed_and_only_in_the_columns_needed(tmp_path, monkeypatch):
    pl.DataFrame({"^a.*$": A[:, 0], "b": A[:, 1], "note": list("xyz")}).write_parquet(
        tmp_path / "x.parquet"
    )
    lazy = pl.scan_parquet(tmp_path / "x.parquet")
    failing = lazy.with_columns(pl.col("note").cast(pl.Float64))
    assert_reads(failing, A, exclude="note")
    monkeypatch.delattr(pl.LazyFrame, "collect")
    assert_allclose(taken(lazy, exclude="note"), A.T @ A)


def test_a_list_of_vectors_is_still_a_stream_of_columns():
    assert_allclose(taken(list(A.T), by="columns"), A @ A.T)
    assert_allclose(taken(iter(A.T.tolist()), by="columns"), A @ A.T)
    assert_allclose(taken([1, 2]), [[5]])
    assert_allclose(in_threads(A.tolist(), by="columns"), A @ A.T)


def test_plain_lists_that_look_like_a_corpus_are_rows_with_a_warning():
    corpus = [[(0, 1), (2, 2)], [(1, 3)], [(0, 4), (1, 1), (2, 1)]]
    pairs = np.concatenate(corpus)
    with pytest.warns(ss.SketchWarning, match=r"map\(dict, corpus\)") as caught:
        assert_allclose(taken(corpus), pairs.T @ pairs)
    assert len(caught) == 1
    with pytest.raises(ss.InputError, match=r"map\(dict, corpus\)"):
        taken(corpus, "update")
    assert_allclose(
        np.linalg.eigvalsh(taken(map(dict, corpus))) ** 0.5, [1.568, 2.923, 4.583], 1e-3
    )
    assert_allclose(taken([[(0.5, 1), (2.0, 2)]]), [[4.25, 4.5], [4.5, 5]])


def test_a_vector_of_any_kind_is_a_row_in_matmul():
    row = A[:, 0]
    for held in (pd.Series(row), pd.Series(row, list("xyz")), xr.DataArray(row), pa.array(row)):
        assert_allclose(ss.matmul(held, A, 2, method="exact"), [row @ A])
        assert_allclose(ss.matmul(A.T, held, 2, method="exact"), (A.T @ row)[:, None])


def test_a_series_of_paths_or_of_batches_is_a_stream(tmp_path):
    np.save(tmp_path / "a.npy", A)
    for parts in ([str(tmp_path / "a.npy")], [A[:1], A[1:]]):
        for held in (pd.Series(parts), boxed(parts)):
            assert_allclose(taken(held), A.T @ A)
            assert_allclose(in_threads(held), A.T @ A)


def test_a_dict_that_has_every_attribute_is_a_dict():
    class Dotted(dict):
        __getattr__ = dict.get

    assert_reads(Dotted(a=3.0), np.array([[3.0]]))


def test_what_fits_no_rule_is_refused_with_its_type_and_a_cure(tmp_path):
    stored = in_hdf5(A, tmp_path / "x.h5")
    for thing, message in [
        (object(), "got a object; give the numbers themselves"),
        (stored.file, r'got a File; .*x\["name"\]'),
        (zarr.group(), r'got a Group; .*x\["name"\]'),
        (xr.Dataset({"x": xr.DataArray(A)}), r'got a Dataset; .*x\["name"\]'),
        (b"12", r"got a bytes; .*frombuffer"),
        (frame, "got a function; call it"),
    ]:
        for how in ("update", "consume"):
            with pytest.raises(ss.InputError, match=message):
                taken(thing, how)
        with pytest.raises(ss.InputError, match=message):
            StreamingPCA().fit(thing)
