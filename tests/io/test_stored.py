"""HDF5, zarr, AnnData and files of tensors: names, chunks, memory, and what must not be read."""

import json
import pickle
import sys
import tracemalloc
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numcodecs
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch.errors import InputError, SketchWarning
from streamsketch.inputs.selection import Selection
from streamsketch.io import batching, files
from streamsketch.io.stored.base import Stored
from streamsketch.io.stored.matrices import Compressed, Dense
from tests.support.formats import (
    EVERY,
    MATRIX,
    as_array,
    cells,
    matrix_in,
    read,
    records,
    refusal,
    write_cells,
    write_hdf5,
    write_vectors,
    write_zarr,
)

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def write_several(name, arrays):
    if name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.update(arrays)
    elif name.endswith(".zarr"):
        group = zarr.open_group(name)
        for key, array in arrays.items():
            group.create_array(key, data=array)
    elif name.endswith(".npz"):
        np.savez(name, **arrays)
    else:
        safetensors.numpy.save_file(arrays, name)


@pytest.mark.parametrize("name", ["m.h5", "m.zarr", "m.npz", "m.safetensors"])
def test_an_array_is_chosen_by_name(name):
    arrays = {"f/u": MATRIX, "f/v": 2 * MATRIX, "t": np.ones(3), "cube": np.ones((2, 2, 2))}
    write_several(name, arrays)
    assert "several matrices, 'cube', 'f/u', 'f/v'; choose one" in refusal(name)
    assert "no matrix named 'w'; choose among" in refusal(f"{name}::w")
    assert "shape (3,)" in refusal(f"{name}::t")
    assert "feature_dims" in refusal(f"{name}::cube")
    sketch = ss.ExactProduct()
    sketch.consume([f"{name}::/f/u", f"*{Path(name).suffix}::f/v"])
    assert_allclose(sketch.finalize().to_array(), 5 * MATRIX.T @ MATRIX)


def test_a_path_that_holds_the_mark_itself():
    Path("a::b").mkdir()
    write_hdf5("a::b/m.h5", MATRIX)
    for path in ("a::b", "a::b/m.h5", "a::b/m.h5::fields/u", "a::b/m.h5::fields"):
        assert_array_equal(matrix_in(*files.expand(path)), MATRIX)
    np.save("m.npy", MATRIX)
    assert "drop '::x'" in refusal("m.npy::x")


def test_a_glob_takes_a_store_as_one_file():
    write_cells("a.zarr", cells(MATRIX), version=3)
    assert files.expand("**") == files.expand(".") == [Path("a.zarr")]
    assert_array_equal(matrix_in(*files.expand("a.zarr/X")), MATRIX)
    Path("a.zarr/zarr.json").unlink()
    assert "lacks the metadata" in refusal(*files.expand("."))


@pytest.mark.parametrize(("name", "extra"), [("m.h5", "hdf5"), ("v3.zarr", "zarr")])
def test_a_missing_extra_gives_its_line(monkeypatch, name, extra):
    EVERY[name](name, MATRIX)
    monkeypatch.setitem(sys.modules, {"hdf5": "h5py"}.get(extra, extra), None)
    assert f'pip install ".[{extra}]"' in refusal(name)


class Counted:
    """An array that counts how often each entry's chunk is decoded."""

    def __init__(self, array, chunks):
        self.array, self.chunks = array, chunks
        self.reads = np.zeros([-(-n // c) for n, c in zip(array.shape, chunks, strict=True)], int)
        self.stored = Stored(self, array.shape, array.dtype, chunks, array.nbytes)

    def __getitem__(self, key):
        parts = zip(key if isinstance(key, tuple) else [key], self.chunks, strict=True)
        self.reads[tuple(slice(part.start // c, -(-part.stop // c)) for part, c in parts)] += 1
        return self.array[key]


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("chunks", [(7, 40), (100, 3), (300, 1), (1, 40), (33, 7), (300, 40)])
def test_each_dense_chunk_is_read_once(monkeypatch, chunks, axis):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**12)
    source = Counted(np.random.default_rng(0).normal(size=(300, 40)), chunks)
    batches = list(Dense(source.stored).slices(axis, range(source.array.shape[axis])))
    assert_array_equal(np.concatenate(batches, axis), source.array)
    assert (source.reads == 1).all()
    assert max(batch.nbytes for batch in batches) <= 2**12


@pytest.mark.parametrize("seed", range(12))
def test_sparse_spans_in_either_direction(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2 ** int(rng.integers(8, 13)))
    monkeypatch.setattr(batching, "MOST_ROWS", 32)
    array = rng.normal(size=(90, 70)) * (rng.random((90, 70)) < rng.random((90, 1)) ** 3)
    major = seed % 2
    matrix = (sp.csr_array, sp.csc_array)[major](array)
    for axis in (0, 1):
        parts = [Counted(part, (37,)) for part in (matrix.data, matrix.indices, matrix.indptr)]
        start, stop = sorted(rng.choice(array.shape[axis] + 1, 2, replace=False).tolist())
        stored = Compressed(*(part.stored for part in parts), array.shape, major)
        batches = [batch.toarray() for batch in stored.slices(axis, range(start, stop))]
        assert_array_equal(np.concatenate(batches, axis), array.take(range(start, stop), axis))
        assert max(part.reads.max() for part in parts) == 1


@pytest.mark.parametrize("layout", ["csr", "csc", "columns"])
@pytest.mark.usefixtures("furthest_ahead")
def test_memory_does_not_grow_with_the_rows(monkeypatch, layout):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**19)
    monkeypatch.setattr(batching, "MOST_ROWS", 2**12)
    block = sp.random_array((4000, 200), density=0.1, format="csr", rng=0)
    peaks = []
    for copies in (2, 20):
        matrix = sp.vstack([block] * copies)
        if layout == "columns":
            write_hdf5("m.h5", matrix[:, :40].toarray(), chunks=(matrix.shape[0] // 2, 1))
        else:
            write_cells("m.h5ad", cells(sp.csr_matrix(matrix).asformat(layout)))
        batches = read(Path("m.h5" if layout == "columns" else "m.h5ad"))
        peaks.append(peak_bytes(lambda batches=batches: all(b is not None for b in batches)))
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(("name", "version"), [("c.h5ad", 2), ("c.zarr", 2), ("c.zarr", 3)])
def test_anndata(monkeypatch, name, version):
    monkeypatch.setattr(batching, "MOST_ROWS", 128)
    data = cells(sp.csc_matrix(MATRIX), layers={"counts": sp.csr_matrix(MATRIX * 4, dtype="i1")})
    data.obsm["X_pca"] = MATRIX[:, :2]
    data.obs["type"] = pd.Categorical(["b", None, "größe"] * 200)
    data.obs["age"] = pd.array([1, None] * 300, "Int64")
    data.obs["size"] = MATRIX[:, 0]
    data.raw = data
    write_cells(name, data[:, 1:].copy(), version)

    names = ("g0", "g1", "g2", "g3", "g4")
    for array, values in {"": MATRIX[:, 1:], "::layers/counts": 4 * MATRIX[:, 1:]}.items():
        batches = list(records(Path(name + array)))
        assert all(sp.issparse(batch.values) and batch.names == names[1:] for batch in batches)
        assert_array_equal(np.vstack([as_array(batch.values) for batch in batches]), values)
    assert next(records(Path(f"{name}::raw/X"))).names == names
    assert_array_equal(matrix_in(f"{name}::obsm/X_pca"), MATRIX[:, :2])
    assert_array_equal(matrix_in(name, needed=Selection(("g[24]",)).needed), MATRIX[:, [2, 4]])

    columns = files.annotation_names(Path(name))
    assert columns == ["obs_names", "type", "age", "size"]
    found = {column: [] for column in columns}
    for piece in files.split(Path(name), 2):
        for batch in records(piece, keep=columns):
            assert batch.kept.num_rows == batch.values.shape[0]
            for column, values in batch.kept.to_pydict().items():
                found[column] += values
    assert found == {
        "obs_names": list(data.obs_names),
        "type": ["b", None, "größe"] * 200,
        "age": [1, None] * 300,
        "size": MATRIX[:, 0].tolist(),
    }
    with pytest.raises(InputError, match=r"asks for 'kind', but .* the columns are 'obs_names'"):
        next(records(Path(name), keep=["kind"]))


def test_only_anndata_has_observations():
    for name in ("m.h5", "m.csv"):
        EVERY[name](name, MATRIX)
        assert files.annotation_names(Path(name)) == []


def test_anndata_files_line_up_by_name():
    write_cells("a.h5ad", cells(MATRIX))
    write_cells("b.h5ad", cells(sp.csr_matrix(MATRIX))[:, ::-1].copy())
    sketch = ss.QB(5, seed=0)
    sketch.consume("*.h5ad")
    result = sketch.finalize()
    assert list(result.features) == ["g0", "g1", "g2", "g3", "g4"]
    assert_allclose(result.singular_values, 2**0.5 * np.linalg.svd(MATRIX, compute_uv=False))


def test_repeated_var_names_stay_apart():
    with warnings.catch_warnings(action="ignore"):
        data = cells(MATRIX, var=pd.DataFrame(index=["a", "a", "a-1", "b", "a"]))
        write_cells("c.h5ad", data)
        data.var_names_make_unique()
    with pytest.warns(SketchWarning, match="var_names repeats 'a'"):
        assert next(records(Path("c.h5ad"))).names == tuple(data.var_names)


def test_anndata_without_x():
    data = cells(MATRIX, layers={"counts": MATRIX})
    data.X = None
    write_cells("c.h5ad", data)
    assert "no matrix named 'X'; choose among 'layers/counts'" in refusal("c.h5ad")


@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize(
    ("part", "place", "value"),
    [
        ("indices", 9, 5),
        ("indices", 9, -1),
        ("indptr", 9, 0),
        ("indptr", 0, 1),
        ("indptr", -1, 9**9),
    ],
)
def test_sparse_indices_are_checked(part, place, value, by):
    write_cells("c.h5ad", cells(sp.csr_matrix(MATRIX)))
    with h5py.File("c.h5ad", "r+") as file:
        file["X"][part][place] = value
    assert "damaged" in refusal("c.h5ad", by=by)


@pytest.mark.parametrize("name", ["m.h5", "csr.h5ad", "m.safetensors", "m.fvecs", "dense.npz"])
def test_a_cut_file_leaves_the_sketch_as_it_was(name):
    EVERY[name](name, MATRIX)
    whole = Path(name).read_bytes()
    sketch = ss.ExactProduct()
    sketch.update(MATRIX)
    before = sketch.to_bytes()
    for size in (3, 20, len(whole) // 2 + 1, len(whole) - 1):
        Path(name).write_bytes(whole[:size])
        with pytest.raises(InputError, match=name):
            sketch.consume(name)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"compressors": None}])
def test_a_chunk_that_is_cut_or_lost(options):
    write_zarr("m.zarr", MATRIX, chunks=(200, 5), **options)
    chunk = next(p for p in Path("m.zarr").rglob("*0") if p.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-8])
    assert "damaged" in refusal("m.zarr")
    chunk.unlink()
    with pytest.warns(SketchWarning, match="lacks 1 of its 3 chunks"):
        matrix_in("m.zarr")


@pytest.mark.parametrize("chunks", [None, (100, 5)])
def test_hdf5_that_was_never_written(chunks):
    with h5py.File("m.h5", "w") as file:
        file.create_dataset("x", MATRIX.shape, "f8", chunks=chunks)
    with pytest.warns(SketchWarning, match="never written"):
        assert not matrix_in("m.h5").any()


def test_damage_that_hdf5_itself_does_not_survive():
    write_cells("c.h5ad", cells(sp.csr_matrix(MATRIX[:9])))
    whole = Path("c.h5ad").read_bytes()
    heap = whole.index(b"GCOL") + 16
    Path("c.h5ad").write_bytes(whole[:heap] + bytes(512) + whole[heap + 512 :])
    assert "heap" in refusal("c.h5ad")
    text = b"encoding-type\0\0\0\x19\x01"  # An attribute's name, and its type.
    Path("c.h5ad").write_bytes(whole.replace(text, text[:-1] + b"\x03"))
    assert "neither numbers nor text" in refusal("c.h5ad")


def test_nothing_outside_an_hdf5_file_is_followed():
    write_hdf5("other.h5", MATRIX)
    MATRIX.tofile("other.bin")
    layout = h5py.VirtualLayout(MATRIX.shape, "f8")
    layout[:] = h5py.VirtualSource("other.h5", "fields/u", MATRIX.shape)
    with h5py.File("m.h5", "w") as file:
        file["link"] = h5py.ExternalLink("other.h5", "fields")
        file["soft"] = h5py.SoftLink("/link/u")
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", MATRIX.shape, "f8", external=[("other.bin", 0, MATRIX.nbytes)])
        file["g/own"], file["g/up"] = MATRIX, file["/"]
        file["g/alias"], file["circle"] = h5py.SoftLink("own"), h5py.SoftLink("/circle")
    for name in ("link/u", "soft", "virtual", "raw"):
        assert "is not followed" in refusal(f"m.h5::{name}")
    assert "no matrix named 'circle'" in refusal("m.h5::circle")
    assert_array_equal(matrix_in("m.h5::g/alias"), MATRIX)

    for part in ("X", "X/data", "var/_index"):
        write_cells("c.h5ad", cells(sp.csr_matrix(MATRIX)))
        with h5py.File("c.h5ad", "r+") as file:
            del file[part]
            file[part] = h5py.ExternalLink("other.h5", "fields/u")
        assert "is a link to another file" in refusal("c.h5ad")


class Planted:
    def __reduce__(self):
        return Path("unpickled").touch, ()


@pytest.mark.parametrize(
    ("version", "change"),
    [
        (2, {"compressor": {"id": "pickle"}}),
        (2, {"filters": [{"id": "pickle"}]}),
        (3, {"codecs": [{"name": "bytes"}, {"name": "numcodecs.pickle"}]}),
        (3, {"codecs": [{"name": "sharding_indexed", "configuration": {"codecs": ["pickle"]}}]}),
    ],
)
def test_no_codec_unpickles(version, change):
    write_zarr("m.zarr", MATRIX, chunks=MATRIX.shape, zarr_format=version, compressors=None)
    metadata = Path("m.zarr", ".zarray" if version == 2 else "zarr.json")
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | change))
    Path("m.zarr", "0.0" if version == 2 else "c/0/0").write_bytes(pickle.dumps(Planted()))
    assert "encoded with 'pickle'" in refusal("m.zarr")
    assert not Path("unpickled").exists()


def test_npz_is_not_unpickled():
    np.savez("m.npz", np.array([[Planted()]]))
    assert "type 'object'" in refusal("m.npz")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((10**12, 100), (100, 100)), ((2**14, 2**14), (2**14, 2**14)), ((2, 2**27), (1, 2**10))],
)
def test_a_small_file_that_declares_a_huge_array(shape, chunks):
    with h5py.File("m.h5", "w") as file:
        file.create_dataset("x", shape, "f8", chunks=chunks)
    zarr.create_array("m.zarr", shape=shape, chunks=chunks, dtype="f8")
    for name in ("m.h5", "m.zarr"):
        with warnings.catch_warnings(action="ignore"):
            assert peak_bytes(lambda name=name: refusal(name).index("the limit is")) < 2**22


def test_a_sparse_matrix_of_endless_empty_rows():
    write_cells("c.h5ad", cells(sp.csc_matrix(MATRIX)))
    with h5py.File("c.h5ad", "r+") as file:
        file["X"].attrs["shape"] = (10**13, 5)
    assert "the limit is" in refusal("c.h5ad")


@pytest.mark.parametrize("codec", ["blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"])
def test_a_zarr_chunk_that_inflates_beyond_its_size(codec):
    codec = numcodecs.get_codec({"id": codec})
    write_zarr("m.zarr", MATRIX, chunks=MATRIX.shape, zarr_format=2, compressors=codec)
    assert_array_equal(matrix_in("m.zarr"), MATRIX)
    Path("m.zarr/0.0").write_bytes(bomb := codec.encode(bytes(2**22)))
    assert "inflates beyond its size" in refusal("m.zarr")
    if codec.codec_id in ("bz2", "gzip", "lzma", "zstd"):  # These go on into a second frame.
        Path("m.zarr/0.0").write_bytes(codec.encode(MATRIX) + bomb)
        assert "inflates beyond its size" in refusal("m.zarr")


@pytest.mark.parametrize("version", [2, 3])
def test_a_chunk_that_declares_too_many_names(version):
    write_cells("c.zarr", cells(MATRIX), version)
    codec = numcodecs.Blosc() if version == 2 else numcodecs.Zstd()
    chunk = Path("c.zarr/var/_index", "0" if version == 2 else "c/0")
    chunk.write_bytes(codec.encode((10**6).to_bytes(4, "little") + bytes(20)))
    assert "more strings than it has room for" in refusal("c.zarr")


def test_an_hdf5_chunk_that_inflates_beyond_its_size(monkeypatch):
    monkeypatch.setattr("streamsketch.io.stored.hdf5.HELD_BYTES", 2**20)
    write_hdf5("m.h5", MATRIX, chunks=MATRIX.shape, compression="gzip")
    assert_array_equal(matrix_in("m.h5"), MATRIX)
    with h5py.File("m.h5", "r+") as file:
        file["fields/u"].id.write_direct_chunk((0, 0), zlib.compress(bytes(2**22)))
    assert "inflates beyond its size" in refusal("m.h5")


@pytest.mark.parametrize("name", ["m.nc", "2.zarr", "3.zarr"])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -999.0},
        {"dtype": "f4", "_FillValue": 1e20},
        {"dtype": "i2", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -999},
    ],
)
def test_packed_and_masked_cells_of_xarray(name, encoding):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("netCDF4")
    values = np.where(MATRIX > 5, np.nan, MATRIX)
    data = xarray.Dataset({"u": (("time", "x"), values)})
    with warnings.catch_warnings(action="ignore"):
        if name == "m.nc":
            data.to_netcdf(name, encoding={"u": encoding})
        else:
            data.to_zarr(name, encoding={"u": encoding}, zarr_format=int(name[0]))
    assert_array_equal(matrix_in(name), values)


@pytest.mark.parametrize("checksum", ["CRC32", "Adler32", "Fletcher32"])
@pytest.mark.parametrize("layout", ["2", "3", "shards"])
def test_a_checksum_after_the_compressor(layout, checksum):
    options = {"zarr_format": 2, "filters": [numcodecs.Blosc()]}
    options["compressors"] = getattr(numcodecs, checksum)()
    with warnings.catch_warnings(action="ignore"):
        if layout != "2":
            after = getattr(zarr.codecs.numcodecs, checksum)()
            options = {"compressors": [zarr.codecs.BloscCodec(), after]}
        shards = (600, 5) if layout == "shards" else None
        write_zarr("m.zarr", MATRIX, chunks=(300, 5), shards=shards, **options)
    assert_array_equal(matrix_in("m.zarr"), MATRIX)
    if layout == "2":
        bomb = options["compressors"].encode(numcodecs.Blosc().encode(bytes(2**22)))
        Path("m.zarr/0.0").write_bytes(bomb)
        assert "inflates beyond its size" in refusal("m.zarr")


@pytest.mark.parametrize("index", ["start", "end"])
def test_a_shard_that_is_half_written(index):
    shards = {"shape": (400, 6), "index_location": index}
    array = zarr.create_array("m.zarr", shape=(600, 5), dtype="f8", chunks=(100, 3), shards=shards)
    array[:500] = MATRIX[:500]
    with pytest.warns(SketchWarning, match="lacks 2 of its 12 chunks"):
        assert_array_equal(matrix_in("m.zarr"), array[:])
    array[500:] = MATRIX[500:]
    assert_array_equal(matrix_in("m.zarr"), MATRIX)


@pytest.mark.parametrize(("name", "size"), [("m", 512), ("m.dat", 2048), ("m.h5mu", 8192)])
def test_hdf5_behind_a_user_block(name, size):
    with h5py.File(name, "w", userblock_size=size) as file:
        file["x"] = MATRIX
    with open(name, "r+b") as file:
        file.write(b"a header, of the writer's own\n")
    assert_array_equal(matrix_in(name), MATRIX)


CUBES = {
    "m.h5": write_hdf5,
    "tiles.h5": lambda path, a: write_hdf5(path, a, chunks=(1, 4, 3, 2)),
    "m.zarr": lambda path, a: write_zarr(path, a, chunks=(2, 5, 4, 3)),
    "m.npy": np.save,
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a)),
    "m.npz": np.savez,
    "fortran.npz": lambda path, a: np.savez_compressed(path, np.asfortranarray(a)),
    "m.safetensors": lambda path, a: safetensors.numpy.save_file({"w": a}, path),
}


@pytest.mark.parametrize("name", CUBES)
def test_the_last_axes_as_features(monkeypatch, name):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**9)
    CUBES[name](name, cube := np.arange(630.0).reshape(3, 7, 6, 5))
    for dims in (1, 2, 3, 4):
        flat = cube.reshape(-1, np.prod(cube.shape[-dims:]))
        assert_array_equal(matrix_in(name, feature_dims=dims), flat)
        assert files.count_rows(Path(name), feature_dims=dims) == len(flat)
    pieces = [files.Piece(Path(name), span=span) for span in (range(17), range(17, 126))]
    parts = [matrix_in(piece, feature_dims=1) for piece in pieces]
    assert_array_equal(np.vstack(parts), cube.reshape(-1, 5))
    assert "(3, 7, 6, 5)" in refusal(name, feature_dims=5)


def test_a_cube_in_workers_and_scored():
    write_hdf5("m.h5", cube := np.random.default_rng(0).normal(size=(600, 2, 3)))
    with ThreadPoolExecutor(2) as threads:
        result = ss.sketch_parallel(ss.QB(2, feature_dims=2), "m.h5", executor=threads).finalize()
    flat = cube.reshape(600, 6)
    assert_allclose(result.singular_values, np.linalg.svd(flat, compute_uv=False)[:2])
    assert result.maps().shape == (2, 2, 3)
    result.write_scores("m.h5", "scores.parquet")
    assert_allclose(pd.read_parquet("scores.parquet"), result.transform(cube))


def test_masked_cells_of_netcdf_without_an_attribute():
    with pytest.importorskip("netCDF4").Dataset("m.nc", "w") as file:
        sides = [file.createDimension(name, size) for name, size in (("t", 600), ("x", 5))]
        file.createVariable("u", "f4", sides)[:] = np.ma.masked_greater(MATRIX, 5)
    assert_array_equal(matrix_in("m.nc"), np.where(MATRIX > 5, np.nan, MATRIX))


def test_types_of_safetensors():
    for kind in ("f2", "f4", "i1", "u2", "i8", "?"):
        safetensors.numpy.save_file({"w": MATRIX.astype(kind)}, "m.safetensors", {"by": "me"})
        assert_array_equal(matrix_in("m.safetensors"), MATRIX.astype(kind))


def test_vectors_of_different_lengths():
    write_vectors("m.fvecs", MATRIX)
    with Path("m.fvecs").open("ab") as file:
        file.write(np.array([2, 0, 0] * 2, "<i4").tobytes())
    assert "vector 600 has length 2 and the first has 5" in refusal("m.fvecs")


def test_a_result_or_a_sketch_is_no_data():
    np.savez("result.npz", components=MATRIX, count=600, error=1.0)
    ss.QB(1).save("sketch.npz")
    for name in ("result.npz", "sketch.npz"):
        assert "a sketch, a result" in refusal(name)
    assert_array_equal(matrix_in("result.npz::components"), MATRIX)
