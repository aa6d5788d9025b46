"""The advice for files of arrays, Arrow, Parquet, archives and streams works."""

import fcntl
import gzip
import importlib
import io
import json
import re
import shutil
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

import h5py
import numcodecs
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
import xarray as xr

import streamsketch as ss
from streamsketch.io import files, plaintext
from streamsketch.io.stored import base
from tests.advice.small import FLAT, FRAME, GRID, X, consumed, estimate, square
from tests.support import formats
from tests.support.advice import ROOT, refused

RIGHT = square(X)
TABLE = pa.table(FRAME)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gram(source, **options):
    return estimate(consumed(source, ss.ExactProduct(**options)))


def refusing(source, match, **options):
    return refused(lambda: gram(source, **options), match)


def npy(array, name="m.npy"):
    np.save(name, array)
    return name


def npz(matrix, name="m.npz"):
    sp.save_npz(name, sp.coo_array(matrix))
    return name


def hdf5(name="m.h5", **arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)
    return name


def parquet(table=TABLE, **options):
    pq.write_table(table, "m.parquet", **options)
    return "m.parquet"


def holding(name, content):
    Path(name).write_bytes(content)
    return name


def converted(advice, path):
    formats.convert(path, advice.remedies[0])
    return gram("data.parquet")


def test_a_file_that_changes():
    def rewritten():
        for _ in files.read(npy(2 * X), files.Request()):
            npy(X[:9])

    with refused(rewritten, "changed while it was read") as advice:
        advice.follow("start again once it is written", gram("m.npy"), square(X[:9]))


def test_pieces_that_a_file_lacks():
    def in_pieces(name):
        return gram(files.split(Path(name), 2))

    piece = files.Piece(Path(parquet(row_group_size=6)), range(1, 3))
    with refusing(piece, "no group 2") as advice:
        advice.follow("if it has changed, split it again", in_pieces("m.parquet"), RIGHT)
    with refusing(files.Piece(Path(hdf5(x=X)), span=range(20)), "and not 20") as advice:
        advice.follow("if it has changed, split it again", in_pieces("m.h5"), RIGHT)


def test_damage():
    whole = Path(parquet()).read_bytes()
    with refusing(holding("m.parquet", whole[:-9]), "cut short") as advice:
        advice.follow("copy or write it again", gram(parquet()), RIGHT)
    rows = whole.rindex(b"\x16\x18")  # the row group's count of 12, in Thrift
    with refusing(
        holding("m.parquet", whole[: rows + 1] + b"\x1a" + whole[rows + 2 :]), "disagree"
    ) as advice:
        advice.follow("write it again", gram(parquet()), RIGHT)
    with Path("twice.npy").open("wb") as file:
        np.save(file, X[:6])
        np.save(file, X[6:])
    with refusing("twice.npy", "header declares") as advice:
        advice.follow("write it with a single numpy.save", gram(npy(X)), RIGHT)
        advice.follow("copy it again", gram(shutil.copy("m.npy", "twice.npy")), RIGHT)


def test_a_path_that_cannot_be_opened():
    Path("rows.npy").symlink_to("rows.npy")
    with refusing(files.Piece(Path("rows.npy")), "symbolic links") as advice:
        advice.follow("check the path and its permissions", gram(npy(X)), RIGHT)


def test_vectors_of_two_lengths():
    def vectors(rows):
        lines = (np.int32(len(row)).tobytes() + np.int32(row).tobytes() for row in rows)
        return holding("m.ivecs", b"".join(lines))

    padded = [[1, 2, 0], [3, 0, 0], [4, 5, 6]]
    with refusing(vectors([[1, 2], [3], [4, 5, 6]]), "has length 1") as advice:
        advice.follow("pad the vectors to one length", gram(vectors(padded)), square(padded))
        advice.follow(
            "copy the file again", gram(shutil.copy("m.ivecs", "b.ivecs")), square(padded)
        )


def test_the_direction():
    with refused(lambda: formats.matrix_in(npy(X), "row"), "by is") as advice:
        advice.follow('use "rows" or "columns"', formats.matrix_in("m.npy", "rows"), X)
        advice.follow('use "rows" or "columns"', formats.matrix_in("m.npy", "columns"), X)

    def values(path, by):
        return consumed(path, ss.QB(3, by=by)).finalize().singular_values

    right = np.linalg.svd(X, compute_uv=False)
    with refused(lambda: values(parquet(), "columns"), "row by row") as advice:
        advice.follow('use by="rows"', values("m.parquet", "rows"), right)
        scipy.io.mmwrite("m.mtx", X)
        for path in (npy(X), npz(X), hdf5(x=X), "m.mtx"):
            advice.follow("save the matrix as .npy, .npz, .h5", values(path, "columns"), right)


def test_columns():
    with refusing(parquet(pa.table(FRAME.assign(d="x"))), "there is text") as advice:
        got = gram("m.parquet", features=["a", "b", "c"])
        advice.follow("choose the numeric columns with features=", got, RIGHT)
    with refusing(parquet(TABLE.rename_columns(["a", "a", "b"])), "are named") as advice:
        advice.follow("give each a name of its own", gram(parquet()), RIGHT)
    FRAME.to_csv("m.csv", sep="~", index=False)
    for path in ("m.csv", parquet(pa.table(FRAME.astype(str)))):
        piece = files.Piece(Path(path), on_text=print)
        with refusing(piece, "no numeric column") as advice:
            parquet(TABLE if path == "m.parquet" else pa.table(FRAME.astype(str)))
            for separator in ",;\t ":
                FRAME.to_csv("m.csv", sep=separator, index=False)
                advice.follow("store numbers as numbers and, in a CSV", gram(piece), RIGHT)


def test_shapes():
    with refusing(npy(X[:, :0]), "has no features") as advice:
        advice.follow("write it again, with at least one", gram(npy(X)), RIGHT)
    column = X[:, :1]
    with refusing(npy(X[:, 0]), "of shape") as advice:
        advice.follow("reshape it to rows × columns", gram(npy(column)), square(column))
    with refusing(npz(X[:, 0]), "of shape") as advice:
        advice.follow("reshape it to rows × columns", gram(npz(column)), square(column))
    with refusing(hdf5(x=X[:, 0]), "holds no matrix") as advice:
        advice.follow("save an array of numbers, shaped", gram(hdf5(x=column)), square(column))
    with refusing(hdf5(x=X[:, 0]) + "::y", "no matrix named") as advice:
        advice.follow("save one, as rows × columns", gram(hdf5(y=X) + "::y"), RIGHT)


def test_feature_dims():
    with refusing(npy(GRID), "two-dimensional") as advice:
        advice.follow(
            "if only the first axis runs over", gram("m.npy", feature_dims=2), square(FLAT)
        )
        got = gram("m.npy", feature_dims=1)
        advice.follow("if only the last runs over features", got, square(*GRID))
        flat = eval(advice.remedies[1].partition("flatten it with ")[2], {"x": GRID})
        advice.follow("flatten it with x.reshape", gram(npy(flat)), square(FLAT))
    with refusing(npy(GRID), "of shape", feature_dims=4) as advice:
        got = gram("m.npy", feature_dims=2)
        advice.follow("give a feature_dims that it has", got, square(FLAT))
    formats.write_cells("c.h5ad", formats.cells(X))
    with refusing("c.h5ad", "along one axis", feature_dims=2) as advice:
        advice.follow("drop feature_dims", gram("c.h5ad"), RIGHT)


def test_names_of_arrays():
    with refusing(npy(X) + "::x", "no named arrays") as advice:
        advice.follow("drop '::x' from the path", gram("m.npy"), RIGHT)
    with refusing(hdf5(x=X, y=2 * X), "several matrices") as advice:
        name = re.search("'(::.*)'", advice.remedies[0])[1]
        advice.follow("or the like to the path", gram("m.h5" + name), RIGHT)
    with refusing("m.h5::z", "no matrix named") as advice:
        advice.follow("choose among 'x', 'y'", gram("m.h5::y"), 4 * RIGHT)
    np.savez("result.npz", count=12, error=0, components=X)
    with refusing([npy(X), "result.npz"], "a sketch, a result") as advice:
        advice.follow("leave it out", gram(["m.npy"]), RIGHT)
        advice.follow("name an array by adding '::name'", gram("result.npz::components"), RIGHT)


def test_types():
    with refusing(npy(X.astype(complex)), "complex128") as advice:
        advice.follow("save real numbers", gram(npy(np.load("m.npy").real)), RIGHT)

    def tensor(kind, data):
        entry = {"dtype": kind, "shape": [1, 2], "data_offsets": [0, len(data)]}
        header = json.dumps({"w": entry}).encode()
        return holding("m.safetensors", len(header).to_bytes(8, "little") + header + data)

    with refusing(tensor("F8_E4M3", b"\x38\x40"), "F8_E4M3") as advice:  # 1 and 2
        got = gram(tensor("F32", np.float32([1, 2]).tobytes()))
        advice.follow("save them as floats of 16 bits", got, square([1, 2]))


def test_tables_in_files_of_arrays():
    with refusing(npy(FRAME.to_records(index=False)), "holds records") as advice:
        advice.follow("convert it with pandas.DataFrame(", converted(advice, "m.npy"), RIGHT)
    data = formats.cells(X)
    data.obsm["t"] = FRAME.set_axis(data.obs_names)
    formats.write_cells("c.h5ad", data)
    with refusing("c.h5ad::obsm/t", "a data frame") as advice:
        advice.follow("convert it with anndata.io.read_elem(", converted(advice, "c.h5ad"), RIGHT)
    xr.Dataset.from_dataframe(FRAME).to_netcdf("m.nc")
    with refusing("m.nc", "holds no matrix") as advice:
        advice.follow("to use its variables of one dimension", converted(advice, "m.nc"), RIGHT)
    with h5py.File("frames.h5", "w") as file:
        file.create_group("day/one").attrs["pandas_type"] = "frame"
    with refusing("frames.h5", "a pandas frame") as advice:
        assert "read_hdf(path, 'day/one')" in advice.remedies[0]
        advice.cannot_follow("convert it with pandas.DataFrame(pandas.read_hdf(", "needs PyTables")


def test_labels_that_do_not_fit():
    formats.write_cells("c.h5ad", formats.cells(X))
    with h5py.File("c.h5ad", "a") as file:
        del file["X"]
        file["X"] = X[:, :2]
    with refusing("c.h5ad", "does not fit the matrix") as advice:
        formats.write_cells("c.h5ad", formats.cells(X[:, :2]))
        advice.follow("write the file again", gram("c.h5ad"), square(X[:, :2]))
    formats.write_tenx_folder("10x", X, old=True)
    genes = Path("10x/genes.tsv").read_bytes()
    holding("10x/genes.tsv", b"id\tname\n" + genes)
    with refusing("10x", "has 4 lines") as advice:
        holding("10x/genes.tsv", genes)
        advice.follow("give it one for each, and no header", gram("10x"), RIGHT)


def test_hdf5():
    with refusing(hdf5("link.h5", x=h5py.ExternalLink(hdf5(x=X), "x")), "another file") as advice:
        advice.follow("give the path of the file that holds", gram("m.h5"), RIGHT)
    with Path("m.h5").open("rb") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)  # as HDF5 does
        with refusing("m.h5", "open for writing") as advice:
            writer.close()
            advice.follow("let that finish", gram("m.h5"), RIGHT)
    with h5py.File("m.h5", "w") as file:
        file.create_dataset("x", (9, 3), "f8", compression=256, allow_unknown_filter=True)
    with refusing("m.h5", "filter 256") as advice:
        advice.cannot_follow("run pip install hdf5plugin", "it installs a package")


@pytest.mark.parametrize(("module", "name"), [("h5py", "m.h5"), ("zarr", "v3.zarr")])
def test_an_extra_that_is_not_installed(monkeypatch, module, name):
    formats.EVERY[name](name, X)
    installed = importlib.import_module(module)
    monkeypatch.setitem(sys.modules, module, None)
    with refusing(name, f"needs {module}") as advice:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        extra = re.search(r"\[(\w+)]", advice.remedies[0])[1]
        assert any(need.startswith(module) for need in project["optional-dependencies"][extra])
        sys.modules[module] = installed
        advice.follow("in streamsketch's folder, run pip install", gram(name), RIGHT)


def test_codecs():
    def store(**options):
        formats.write_zarr("m.zarr", X, zarr_format=2, overwrite=True, **options)
        return "m.zarr"

    with refusing(store(filters=[numcodecs.Base64()]), "base64") as advice:
        for codec in (numcodecs.Zstd(), numcodecs.Blosc()):
            advice.follow("write plain numbers and text,", gram(store(compressors=codec)), RIGHT)
    with refusing(store(filters=[numcodecs.Zlib()]), "twice over") as advice:
        advice.follow("write it with one compressor", gram(store()), RIGHT)


def test_arrays_that_inflate(monkeypatch):
    tall = np.vstack([X, np.zeros((2**15, 3))])

    def write(rows, filled=slice(None)):
        with h5py.File("m.h5", "w") as file:
            array = file.create_dataset("x", tall.shape, "f8", chunks=(rows, 3), compression=4)
            array[filled] = tall[filled]
        return "m.h5"

    monkeypatch.setattr(base, "HELD_BYTES", 2**16)
    with refusing(write(len(tall)), "would inflate") as advice:
        advice.follow("not damaged, write it again in smaller", gram(write(2**10)), RIGHT)
    monkeypatch.setattr(base, "_STREAMED_BYTES", 2**16)
    with refusing(write(2**10, slice(0)), "declares") as advice:
        advice.follow("finish writing it", gram(write(2**10)), RIGHT)
        advice.follow("save it as a sparse matrix", gram(npz(tall)), RIGHT)


def test_more_than_fits_in_memory(monkeypatch):
    tall, load = np.vstack([X, np.zeros((10**5, 3))]), sp.load_npz

    def in_parts(matrix):
        return gram([npz(part, f"{k}.npz") for k, part in enumerate(np.array_split(matrix, 4))])

    def load_a_little(file):
        if (matrix := load(file)).nnz > 9:
            raise MemoryError
        return matrix

    with monkeypatch.context() as patch:
        patch.setattr("streamsketch.checks.limits.memory_limit", lambda: 2**19)
        with refusing(npz(tall), "the index of") as advice:
            advice.follow("save the matrix in several smaller files", in_parts(tall), RIGHT)
    monkeypatch.setattr(sp, "load_npz", load_a_little)
    with refusing(npz(X), "more data than fits") as advice:
        advice.follow("if it is not damaged, write it in smaller parts", in_parts(X), RIGHT)


def test_no_room_for_a_temporary_copy(monkeypatch):
    formats.write_cells("c.h5ad", formats.cells(sp.csc_matrix(X)))
    monkeypatch.setattr("streamsketch.io.batching.BATCH_BYTES", 2**8)
    monkeypatch.setattr(tempfile, "tempdir", "absent")
    with refusing("c.h5ad", "temporary copy") as advice:
        monkeypatch.setenv("TMPDIR", str(Path.cwd()))
        tempfile.tempdir = None  # as in a new process
        advice.follow("set TMPDIR to a folder with more room", gram("c.h5ad"), RIGHT)


def test_a_long_line(monkeypatch):
    monkeypatch.setattr(plaintext, "MAX_LINE_CHARS", 100)
    monkeypatch.setattr("streamsketch.io.batching.BATCH_BYTES", 2**8)
    with refusing(holding("m.jsonl", json.dumps(X.tolist()).encode()), "longer than") as advice:
        formats.write_json("m.jsonl", X.tolist())
        advice.follow("write one record to a line", gram("m.jsonl"), RIGHT)
        np.savez("m.npz", X)
        for path in (npy(X), "m.npz"):
            advice.follow("save data this wide as .npy or .npz", gram(path), RIGHT)


def test_archives():
    def zipped(parts, method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile("m.zip", "w", method) as archive:
            for number, part in enumerate(np.array_split(X, parts)):
                archive.writestr(f"{number}.csv", formats.frame(part).to_csv(index=False))
        return "m.zip"

    def unpacked():
        shutil.unpack_archive("m.zip", folder := tempfile.mkdtemp(dir="."))
        return gram(folder)

    with refusing(zipped(2), "not one file") as advice:
        advice.follow("unpack it first", unpacked(), RIGHT)
    with refusing(zipped(1, zipfile.ZIP_BZIP2), "other than deflate") as advice:
        advice.follow("unpack it first", unpacked(), RIGHT)
    marked = bytearray(Path(zipped(1)).read_bytes())
    marked[marked.index(b"PK\1\2") + 8] |= 1  # Python cannot encrypt, so only the flag is set
    with refusing(holding("locked.zip", marked), "encrypted") as advice:
        advice.follow("unpack it first", unpacked(), RIGHT)


def test_arrow():
    def arrow(new):
        with new(sink := io.BytesIO(), TABLE.schema) as out:
            out.write_table(TABLE)
        return sink.getvalue()

    plain = arrow(pa.ipc.new_file)
    with refusing(holding("m.arrow.gz", gzip.compress(plain)), "pipe or compression") as advice:
        advice.follow("give the path of the plain file", gram(holding("m.arrow", plain)), RIGHT)
        holding("m.arrow.gz", gzip.compress(arrow(pa.ipc.new_stream)))
        advice.follow("write an Arrow IPC stream", gram("m.arrow.gz"), RIGHT)
    with refusing(holding("m.feather", b"FEA1" + bytes(99)), "version 1") as advice:
        FRAME.to_feather("m.feather", version=2)
        advice.follow("write it again as version 2", gram("m.feather"), RIGHT)


def test_open_files():
    with Path(parquet()).open("rb") as file, refusing(file, "can carry only") as advice:
        advice.follow("give the path of a file instead", gram("m.parquet"), RIGHT)
    FRAME.to_csv(path := Path("m.csv"), index=False)
    with path.open() as file:
        inside = gram(file)
        with refusing(file, "nothing is left") as advice, path.open() as again:
            advice.follow("if it has been used up, open it again", gram(again), RIGHT)
    with refusing(file, "has been closed") as advice:
        advice.follow("read it inside the with block", inside, RIGHT)
        advice.follow("give its path", gram(path), RIGHT)
