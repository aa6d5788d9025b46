"""The advice for objects in memory that are not read as they are."""

import asyncio
import contextlib
import dataclasses
import datetime
import functools
import os
import queue
import sqlite3

import anndata
import dask
import dask.array as da
import dask.bag
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, svds

import streamsketch as ss
from tests.advice.small import FRAME, GRID, X, consumed, estimate, gram, spectrum, square
from tests.support.advice import refused

RIGHT = square(X)


def streamed(source, **options):
    return estimate(consumed(source, ss.ExactProduct(**options)))


def values(source):
    return ss.factorize(source, 3).singular_values


def test_a_stream_given_as_a_batch():
    model = ss.factorize(X, 3)
    with refused(lambda: gram(iter(X)), "got a iterator") as advice:
        advice.follow("give a stream of batches to consume()", streamed(iter(X)), RIGHT)
        scores = np.array(model.scores(iter(X)).read_all())
        advice.follow("with a factorization's scores(x).read_all()", scores, X @ model.components.T)
        advice.follow("one batch of its single rows with list(x)", gram(list(iter(X))), RIGHT)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.npy", lambda path: np.save(path, X)),
        ("x.csv", lambda path: FRAME.to_csv(path, index=False)),
        ("x.parquet", FRAME.to_parquet),
        ("x.h5ad", lambda path: anndata.AnnData(X).write_h5ad(path)),
    ],
)
def test_a_path_given_as_a_batch(name, write, tmp_path):
    write(path := str(tmp_path / name))
    model, names = ss.factorize(X, 3), {"x": path, "numpy": np, "pyarrow": pa, "anndata": anndata}
    with refused(lambda: gram(path), "got a str") as advice:
        advice.follow("give a file or a stream of batches to consume()", streamed(path), RIGHT)
        scores = np.array(model.scores(path).read_all().select([-3, -2, -1]))
        advice.follow("with a factorization's scores(x).read_all()", scores, X @ model.components.T)
        code = advice.quoting("load it whole with").split()[-1]
        advice.follow("load it whole with", gram(eval(code, names)), RIGHT)


@pytest.mark.parametrize("kind", [bytes, pa.py_buffer])
def test_bytes(kind, tmp_path):
    np.save(path := tmp_path / "x.npy", X)
    row, name = kind(X[0].tobytes()), kind(os.fsencode(path))
    with refused(lambda: streamed(row)) as advice, refused(lambda: streamed(name)) as for_name:
        found = streamed(np.frombuffer(row, float))
        advice.follow("decode it, as in numpy.frombuffer(x, dtype)", found, square(X[:1]))
        for_name.follow("give a path as text", streamed(os.fsdecode(bytes(name))), RIGHT)
        advice.followed = for_name.followed = advice.followed | for_name.followed


async def batches():
    yield X[:5]
    yield X[5:]


@pytest.mark.parametrize("use", [gram, streamed, values])
def test_an_async_generator(use):
    async def updated(x):
        sketch = ss.ExactProduct()
        async for batch in x:
            sketch.update(batch)
        return estimate(sketch)

    async def listed(x):
        return [batch async for batch in x]

    with refused(lambda: use(batches()), "async_generator") as advice:
        found = asyncio.run(updated(batches()))
        advice.follow("`async for batch in x: sketch.update(batch)`", found, RIGHT)
        whole = asyncio.run(listed(batches()))
        advice.follow("the list [batch async for batch in x]", values(whole), spectrum(X))
        advice.follow("the list [batch async for batch in x]", streamed(whole), RIGHT)


def test_a_coroutine():
    fetching = asyncio.sleep(0, X)
    with refused(lambda: streamed(fetching), "coroutine") as advice:
        advice.follow("await it, and give the result", streamed(asyncio.run(fetching)), RIGHT)


@pytest.mark.parametrize("x", [aslinearoperator(X), ss.matmul(X, np.eye(3), method="exact")])
def test_an_operator(x):
    with refused(lambda: values(x), type(x).__name__, ss.InputError) as advice:
        found = values(x @ np.eye(x.shape[1]))
        advice.follow("form the matrix with x @ numpy.eye(x.shape[1])", found, spectrum(X))
        found = np.sort(svds(x, 2, random_state=0)[1])[::-1]
        advice.follow("with scipy.sparse.linalg.svds(x, k)", found, spectrum(X)[:2])


def test_functions():
    with refused(lambda: gram(FRAME.to_numpy), "method") as advice:
        advice.follow("call it, and give what it returns", gram(FRAME.to_numpy()), RIGHT)

    def read(count):
        return X[:count]

    for use in (values, lambda source: values(ss.Entries(source, 0, 1))):
        with pytest.raises(ss.InputError, match="'count'"):
            use(read)
    with refused(lambda: values(read)) as advice:
        found = values(functools.partial(read, 12))
        advice.follow("bind its arguments with functools.partial", found, spectrum(X))


@pytest.mark.parametrize("use", [gram, streamed, values])
def test_a_delayed_batch(use):
    delayed = dask.delayed(X)
    with refused(lambda: use(delayed), "Delayed") as advice:
        advice.follow("compute it first, with x.compute()", use(delayed.compute()), use(X))


def test_a_bag():
    bag = dask.bag.from_sequence(X.tolist(), npartitions=1)
    with refused(lambda: gram(bag), "Bag") as advice, dask.config.set(scheduler="sync"):
        advice.follow("compute it first, with x.compute()", gram(bag.compute()), RIGHT)


@pytest.mark.parametrize("group_by", [pd.DataFrame.groupby, lambda f, k: pa.table(f).group_by(k)])
def test_groups_of_a_frame(group_by):
    frame = FRAME.assign(k=np.arange(12) % 2)
    with refused(lambda: streamed(group_by(frame, "k")), "GroupBy") as advice:
        found = consumed(frame, ss.Grouped(ss.ExactProduct(), "k")).finalize()[1].to_array()
        advice.follow("give the data itself (Grouped(template, columns)", found, square(X[1::2]))


def test_a_connection():
    connection = sqlite3.connect(":memory:")
    with contextlib.closing(connection), refused(lambda: values(connection), "Connect") as advice:
        rows = connection.execute("SELECT 3, 4").fetchall()
        advice.follow("run a query, and give the rows that fetchall()", values(rows)[0], 5.0)


def test_objects_of_the_users_own():
    class Samples:
        def __len__(self):
            return len(X)

        def __getitem__(self, i):
            return X[i]

    x = Samples()
    with refused(lambda: streamed(x), "Samples") as advice:
        found = streamed([x[i] for i in range(len(x))])
        advice.follow("list its rows with [x[i] for i in range(len(x))]", found, RIGHT)
    points = [dataclasses.make_dataclass("Point", "abc")(*row) for row in X]
    with refused(lambda: streamed(points), "Point") as advice:
        found = streamed(map(dataclasses.asdict, points))
        advice.follow("a dict of each such row, with dataclasses.asdict(x)", found, RIGHT)
    (waiting := queue.Queue()).put(X)
    with refused(lambda: streamed(waiting), "Queue") as advice:
        advice.follow("give the numbers themselves, as an array", streamed(waiting.get()), RIGHT)


def test_a_group_of_arrays():
    dataset = xr.Dataset({"name": xr.DataArray(X)})
    with refused(lambda: streamed(dataset), "Dataset") as advice:
        advice.follow('choose one of its arrays, as in x["name"]', streamed(dataset["name"]), RIGHT)


@pytest.mark.parametrize("opener", [h5py.File, netCDF4.Dataset])
@pytest.mark.parametrize("use", [gram, streamed])
def test_an_array_of_a_closed_file(opener, use, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w") as file:
        axes = [file.createDimension(name, n) for name, n in zip("ij", X.shape, strict=True)]
        file.createVariable("x", float, axes)[:] = X
    with opener(path) as file:
        array = file["x"]
    with refused(lambda: use(array), "whose file is closed") as advice, opener(path) as file:
        advice.follow("use it while the file is open", use(file["x"]), RIGHT)


def test_rows_of_pairs():
    with refused(lambda: streamed(FRAME.iterrows()), "different lengths") as advice:
        advice.follow("from iterrows(), give the frame itself", streamed(FRAME), RIGHT)
        found = streamed(row for _, row in FRAME.iterrows())
        advice.follow("give them all the same width", found, RIGHT)
    corpus = [[(0, 1), (1, 2)], [(1, 3)]]
    with refused(lambda: gram(corpus), "different lengths") as advice:
        right = square([[1, 2], [0, 3]])
        advice.follow("give map(dict, corpus) to consume()", streamed(map(dict, corpus)), right)
        advice.follow("give them all the same width", gram([[1, 2], [0, 3]]), right)


def test_anndata(tmp_path):
    cells = anndata.AnnData(layers={"name": X}, shape=X.shape)
    with refused(lambda: streamed(cells), "no X") as advice:
        found = streamed(cells.layers["name"])
        advice.follow('give one of its layers, as x.layers["name"]', found, RIGHT)

    def backed():
        with contextlib.closing((held := anndata.read_h5ad(path, backed="r")).file):
            return streamed(held)

    (cells := anndata.AnnData(sparse.csr_matrix(X))).write_h5ad(path := tmp_path / "x.h5ad")
    with h5py.File(path, "r+") as file:
        file["X/indptr"][1] = 30
    with refused(backed, "damaged") as advice:
        cells.write_h5ad(path)
        advice.follow("write it again", backed(), RIGHT)


def test_shapes():
    records = FRAME.to_records(index=False).reshape(6, 2)
    with refused(lambda: streamed(records), "records of shape") as advice:
        advice.follow("flatten them with x[...].ravel()", streamed(records[...].ravel()), RIGHT)
    flat = GRID[0].ravel()
    with refused(lambda: gram(flat, feature_dims=2), "at least 2") as advice:
        found = gram(flat.reshape(2, 3), feature_dims=2)
        advice.follow("reshape each observation to the features' shape", found, square(flat))
    lazy = da.from_array(GRID)[:, :, da.ones(3, dtype=bool)]
    with refused(lambda: streamed(lazy, feature_dims=2), "unknown") as advice:
        found = streamed(lazy.compute_chunk_sizes(), feature_dims=2)
        advice.follow("call x.compute_chunk_sizes() first", found, square(GRID.reshape(12, 6)))
    parts = [sparse.csr_array(X[:5]), sparse.csr_array(X[5:])]
    with refused(lambda: gram(parts), "sparse matrices") as advice:
        advice.follow("give it to consume()", streamed(parts), RIGHT)
        advice.follow("join them with scipy.sparse.vstack", gram(sparse.vstack(parts)), RIGHT)


def test_an_array_on_a_device():
    class OnDevice:
        shape, get = X.shape, X.copy

        def __array__(self, *_, **__):
            raise TypeError("use .get() to copy it to the host")

    with refused(lambda: gram(OnDevice()), r"use \.get") as advice:
        advice.follow("copy them into a NumPy array", gram(OnDevice().get()), RIGHT)


def test_values_that_are_no_real_numbers():
    with refused(lambda: gram(X.astype(str)), "text") as advice:
        advice.follow("convert them to floats first", gram(X.astype(str).astype(float)), RIGHT)
    took, second = np.timedelta64(3, "s"), np.timedelta64(1, "s")
    with refused(lambda: gram([[took, 0.5]]), "timedelta64", ss.InputError) as advice:
        advice.follow("encode it as a number", gram([[took / second, 0.5]]), square([3, 0.5]))
    row = {"took": took, "x": 0.5}
    with refused(lambda: gram(row), "'took' is the timedelta64") as advice:
        advice.follow("encode it as a number", gram(row | {"took": 3}), square([3, 0.5]))
        for chosen in ({"features": "x"}, {"exclude": "took"}):
            advice.follow("leave it out with features= or exclude=", gram(row, **chosen), [[0.25]])
    with refused(lambda: gram([10**400]), "overflows") as advice:
        advice.follow("rescale it", gram([10**400 // 10**399]), [[100.0]])


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="no float is wider than float64")
def test_values_beyond_float64():
    huge = X * (unit := np.longdouble(10) ** 400)
    with refused(lambda: gram(huge), "overflow") as advice:
        advice.follow("rescale them", gram(huge / unit), RIGHT)


def test_a_date_as_a_name():
    frame = FRAME.rename(columns={"a": datetime.date(2020, 1, 1)})
    with refused(lambda: gram(frame), "named by the date") as advice:
        advice.follow("name features by text, numbers or", gram(frame.rename(columns=str)), RIGHT)


def test_an_archive_of_matrices(tmp_path):
    np.savez(tmp_path / "x.npz", data=X)
    with np.load(tmp_path / "x.npz") as x, refused(lambda: gram(x), "'data'") as advice:
        advice.follow("give the matrix in it, as in x[key]", gram(x["data"]), RIGHT)


def test_a_table_that_arrow_cannot_read():
    class Exporter:
        """A frame of another library, whose export fails for complex numbers."""

        def __init__(self, frame):
            self.frame = frame

        def __arrow_c_stream__(self, requested_schema=None):
            return pa.table(self.frame).__arrow_c_stream__(requested_schema)

    with refused(lambda: gram(Exporter(FRAME.astype(complex))), "Arrow cannot read") as advice:
        advice.follow("cast its columns to floats", gram(Exporter(FRAME.astype(float))), RIGHT)
