"""Stored arrays and Delta tables on a mock of S3: only the bytes that are needed are fetched."""

# ruff: noqa: F811

import gc
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_array_equal

from streamsketch.errors import InputError
from streamsketch.io import batching, files, remote
from streamsketch.io.stored import base
from tests.support import formats
from tests.support.formats import EVERY, MATRIX, matrix_in
from tests.support.remote import memory, s3, s3_server, upload  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

LARGE = np.random.default_rng(0).random((4000, 100), np.float32)
WRITERS = {
    "m.npy": np.save,
    "m.h5": formats.write_hdf5,
    "chunks.h5": lambda path, m: formats.write_hdf5(path, m, chunks=(100, 100)),
    "m.h5ad": lambda path, m: formats.write_cells(path, formats.cells(m)),
    "classic.nc": EVERY["classic.nc"],
    "m.zarr": lambda path, m: formats.write_zarr(path, m, chunks=(200, 100), shards=(2000, 100)),
    "m.safetensors": lambda path, m: safetensors.numpy.save_file({"w": m}, path),
    "m.fvecs": formats.write_vectors,
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(remote, "PAUSES", (0, 0))


@pytest.mark.parametrize("name", WRITERS)
def test_a_tenth_of_the_rows(s3, s3_server, name):
    WRITERS[name](name, LARGE)
    (file,) = files.expand(upload(name, s3))
    s3_server.sent = 0
    assert_array_equal(matrix_in(files.Piece(file, span=range(2000, 2400))), LARGE[2000:2400])
    assert s3_server.sent < LARGE.nbytes / 3


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("by", ["rows", "columns"])
def test_an_array_in_either_direction(monkeypatch, memory, order, by):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**10)
    monkeypatch.setattr(base, "_REQUEST_BYTES", 2**9)
    np.save("m.npy", np.asarray(MATRIX, order=order))
    assert_array_equal(matrix_in(upload("m.npy", memory), by), MATRIX)


def test_one_variable_between_the_records_of_a_larger(monkeypatch, s3, s3_server):
    monkeypatch.setattr(base, "_REQUEST_BYTES", 2**14)
    with netCDF4.Dataset("m.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, size in (("t", None), ("x", 5), ("y", 10**5)):
            file.createDimension(name, size)
        file.createVariable("u", "f8", ("t", "x"))[:] = MATRIX[:4]
        file.createVariable("v", "f4", ("t", "y"))[:] = LARGE.reshape(4, -1)
    url, s3_server.sent = upload("m.nc", s3), 0
    assert_array_equal(matrix_in(f"{url}::u"), MATRIX[:4])
    assert s3_server.sent < LARGE.nbytes / 8


@pytest.mark.parametrize("name", ["m.h5", "m.zarr"])
def test_a_failure_is_retried_and_never_read_as_fill(s3, s3_server, name):
    WRITERS[name](name, LARGE)
    (file,) = files.expand(upload(name, s3))
    piece, seen = files.Piece(file, span=range(2000, 4000)), []

    def is_late_data(request):
        start = request.get("HTTP_RANGE", "bytes=0-").removeprefix("bytes=").partition("-")[0]
        is_late = int(start or 0) > 10**5 or "/c/" in request["PATH_INFO"]
        return request["REQUEST_METHOD"] == "GET" and is_late

    def once(request):
        return is_late_data(request) and not seen and not seen.append(1) and "400 Bad Request"

    s3_server.fails = once
    assert_array_equal(matrix_in(piece), LARGE[2000:])
    assert seen
    s3_server.fails = lambda request: is_late_data(request) and "400 Bad Request"
    with pytest.raises(InputError, match="the request failed 3 times"):
        matrix_in(piece)


def test_no_garbage_is_collected_while_h5py_waits_for_the_server(s3, s3_server):
    """Another thread that freed an object of h5py's would wait for its lock, and never answer."""
    WRITERS["m.h5"]("m.h5", LARGE)
    (file,) = files.expand(upload("m.h5", s3))
    collects = []
    s3_server.fails = lambda request: "HTTP_RANGE" in request and collects.append(gc.isenabled())
    assert_array_equal(matrix_in(file), LARGE)
    assert not collects[-1]
    assert gc.isenabled()


def test_a_broken_heap(memory):
    formats.write_cells("c.h5ad", formats.cells(MATRIX[:9]))
    whole = Path("c.h5ad").read_bytes()
    heap = whole.index(b"GCOL") + 16
    Path("c.h5ad").write_bytes(whole[:heap] + bytes(512) + whole[heap + 512 :])
    with pytest.raises(InputError, match="heap"):
        matrix_in(upload("c.h5ad", memory))


@pytest.mark.parametrize("name", ["plain-delta", "renaming", "10x", "m.loom"])
def test_tables_and_cells(s3, name):
    EVERY[name](name, MATRIX)
    assert_array_equal(matrix_in(*files.expand(upload(name, s3))), MATRIX)
