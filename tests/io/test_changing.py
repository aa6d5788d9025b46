"""A file that changes while it is read is refused, unless it only grows or is renamed over."""

import gzip
import os
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import netCDF4
import numpy as np
import pyarrow as pa
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch.cli import main
from streamsketch.io import batching, changes, files, local
from streamsketch.io.locations import location
from streamsketch.io.plaintext import svmlight
from streamsketch.io.stored import base
from streamsketch.passes.survey import Survey
from tests.support.formats import EVERY, MATRIX, as_array, frame, matrix_in, read, write_zarr
from tests.support.remote import memory, s3, s3_server, upload  # noqa: F401

OTHER = MATRIX[::-1] + 1
CHANGED = "it changed while it was read"
PAUSES = changes._PAUSES


def write_stream(path, matrix):
    table = pa.table(frame(matrix))
    with pa.ipc.new_stream(str(path), table.schema) as out:
        out.write_table(table, 200)


WRITERS = EVERY | {
    "plain.arrow": lambda path, m: frame(m).to_feather(path, compression="uncompressed"),
    "m.arrows": write_stream,
}
FILES = [
    *("m.parquet", "m.arrow", "plain.arrow", "m.arrows", "m.csv", "m.csv.gz", "m.zip", "m.jsonl"),
    *("m.svm", "m.h5", "csr.h5ad", "m.safetensors", "m.fvecs", "classic.nc", "m.npy", "dense.npz"),
    *("sparse.npz", "m.mtx"),
]


@pytest.fixture(autouse=True)
def _short_batches(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**13)
    monkeypatch.setattr(changes, "_PAUSES", ())
    Path("new").mkdir()


def written(name, matrix=MATRIX):
    WRITERS[name](name, matrix)
    return Path(name)


def overwrite(name, matrix=OTHER, put=shutil.copyfile):
    WRITERS[name](new := f"new/{name}", matrix)
    if Path(name).is_dir():
        shutil.copytree(new, name, copy_function=put, dirs_exist_ok=True)
    else:
        put(new, name)


def read_around(source, change):
    """All the rows, with a change after the first batch."""
    batches = map(as_array, read(source))
    first = next(batches)
    assert len(first) < len(MATRIX)
    change()
    return np.concatenate([first, *batches])


@pytest.mark.parametrize("rows", [600, 7, 900])
@pytest.mark.parametrize("name", [*FILES, "10x", "v2.zarr"])
def test_written_over(name, rows):
    batches = read(written(name))
    next(batches)
    overwrite(name, np.resize(OTHER, (rows, 5)))
    with pytest.raises(ss.InputError, match=f"^'{name}': {CHANGED}"):
        next(batches)  # so no row of the new version is handed on


@pytest.mark.parametrize("name", FILES)
def test_replaced_by_a_rename(name):
    got = read_around(written(name), lambda: overwrite(name, put=os.replace))
    assert_array_equal(got, MATRIX)


@pytest.mark.parametrize("change", [Path.unlink, lambda p: p.rename("x"), lambda p: p.chmod(0o400)])
def test_the_content_alone_counts(change):
    path = written("m.npy")
    assert_array_equal(read_around(path, lambda: change(path)), MATRIX)


def test_one_cell_is_written_in_place():
    path = written("m.npy", np.tile(MATRIX, (9, 1)))
    with pytest.raises(ss.InputError, match=CHANGED):
        read_around(path, lambda: np.load(path, mmap_mode="r+").__setitem__((3000, 1), 7))


@pytest.mark.parametrize("put", [os.replace, shutil.copyfile])
@pytest.mark.parametrize("times", [1, 9])
def test_a_change_between_two_readings(monkeypatch, put, times):
    path, lines_in, wider = written("m.svm"), svmlight.lines_in, np.hstack([OTHER, OTHER])
    calls = iter(range(99))

    def changing(path):
        if (call := next(calls)) % 2 and call < 2 * times:
            overwrite("m.svm", wider, put)
        return lines_in(path)

    monkeypatch.setattr(svmlight, "lines_in", changing)
    if put is os.replace and times == 1:
        assert_array_equal(matrix_in(path), wider)
    else:
        with pytest.raises(ss.InputError, match=CHANGED):
            matrix_in(path)


@pytest.mark.parametrize("name", ["m.csv", "m.csv.gz", "m.jsonl", "m.svm", "m.fvecs", "classic.nc"])
def test_a_log_that_grows(name):
    path, more = written(name), np.vstack([MATRIX, OTHER])

    def append():
        if name == "classic.nc":
            with netCDF4.Dataset(name, "a") as file:
                file["u"][600:] = OTHER
        elif name == "m.csv.gz":
            with gzip.open(name, "at") as file:
                frame(OTHER).to_csv(file, header=False, index=False)
        else:
            overwrite(name, more)

    got = read_around(path, append)
    assert len(got) >= len(MATRIX)
    assert_array_equal(got, more[: len(got)])


def test_a_log_whose_time_is_set_before_its_size(monkeypatch):
    path = written("m.csv")

    def pause(seconds):
        with path.open("a") as file:
            file.write("\n" * bool(seconds))

    monkeypatch.setattr(changes, "_PAUSES", PAUSES)
    monkeypatch.setattr(changes.time, "sleep", pause)
    assert_array_equal(read_around(path, lambda: os.utime(path, (1, 1))), MATRIX)


@pytest.mark.parametrize(("opener", "name"), [(open, "m.csv"), (gzip.open, "m.csv.gz")])
def test_a_file_that_the_user_has_opened(opener, name):
    with opener(written(name), "rt") as file, pytest.raises(ss.InputError, match=CHANGED):
        read_around(files.OpenFile(file), lambda: overwrite(name))


@pytest.mark.parametrize("put", [os.replace, shutil.copyfile])
@pytest.mark.parametrize("name", ["m.parquet", "m.h5", "m.fvecs", "v3.zarr"])
def test_pieces_come_from_one_version(name, put):
    first, *rest = pickle.loads(pickle.dumps(files.split(written(name), 3)))
    assert_array_equal(np.vstack([*map(matrix_in, [first, *rest])]), MATRIX)
    overwrite(name, put=put)
    for piece in rest:
        with pytest.raises(ss.InputError, match=CHANGED):
            matrix_in(piece)


@pytest.mark.parametrize("name", ["m.parquet", "v3.zarr"])
def test_workers_on_other_machines_may_have_copies(monkeypatch, name):
    pieces = files.split(written(name), 3)
    overwrite(name, MATRIX, os.replace)
    monkeypatch.setattr("platform.node", lambda: "another machine")
    assert_array_equal(np.vstack([*map(matrix_in, pieces)]), MATRIX)


def test_written_over_between_the_tasks_of_workers():
    class Changing(ThreadPoolExecutor):
        def submit(self, task):
            (future := super().submit(task)).exception()
            overwrite("m.parquet")
            return future

    with Changing(1) as pool, pytest.raises(ss.InputError, match=CHANGED):
        ss.sketch_parallel(ss.ExactProduct(), written("m.parquet"), executor=pool)


def test_a_shortened_file_kills_no_process():
    """A batch that is in use stays whole, and the next is refused."""
    names = ["m.npy", "plain.arrow", "m.arrows", "m.safetensors", "m.fvecs", "classic.nc"]
    for name in names:
        written(name, np.ones((9000, 5)))
    script = """if True:
        import os, sys, numpy
        from streamsketch.io import batching, files
        batching.BATCH_BYTES = 2**17
        for name in sys.argv[1:]:
            batches = files.read(name, files.Request())
            values = next(batches).values
            os.truncate(name, 0)
            assert all((numpy.asarray(each) == 1).all() for each in values)
            try:
                list(batches)
            except files.InputError as error:
                print(error.cause)
    """
    root = {"PYTHONPATH": str(Path(ss.__file__).parent.parent)}
    command = [sys.executable, "-c", script, *names]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | root)
    assert (done.returncode, done.stdout.splitlines()) == (0, [CHANGED] * len(names))


@pytest.fixture(params=["local", "memory", "s3"])
def store(request):
    """The place of a zarr group, whose array has room left in its last chunk."""
    if request.param == "local":
        return "g.zarr"
    return request.getfixturevalue(request.param) + "/g.zarr"


def in_store(store, version=3, matrix=MATRIX):
    group = zarr.open_group(store, mode="w", zarr_format=version)
    return group.create_array("x", data=matrix, chunks=(128, 5))


def remove(url):
    fs, key = fsspec.core.url_to_fs(url)
    fs.rm(key, recursive=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda store, array: remove(store),
        lambda store, array: remove(f"{store}/x/c/3/0"),
        lambda store, array: in_store(store, matrix=OTHER),
        lambda store, array: in_store(store, matrix=np.vstack([OTHER, OTHER])),
        lambda store, array: array.resize((300, 5)),
        lambda store, array: array.__setitem__((599, 0), 9.5),
    ],
    ids=["deleted", "chunk deleted", "replaced", "by a longer", "shortened", "cell written"],
)
def test_a_store_that_changes(store, change):
    array = in_store(store)
    with pytest.raises(ss.InputError, match=CHANGED):
        read_around(location(store), lambda: change(store, array))


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_grows(store, version):
    array = in_store(store, version)

    def add():
        array.append(OTHER)
        array.attrs["note"] = "longer"
        zarr.create_array(store, name="scores", data=OTHER)

    assert_array_equal(read_around(location(store), add), MATRIX)


@pytest.mark.parametrize(
    ("layout", "larger"),
    [
        ({"chunks": (128, 8)}, np.c_[OTHER, OTHER[:, :1]]),
        ({"chunks": (128, 5), "shards": (1024, 5)}, np.r_[OTHER, OTHER[:1]]),
    ],
    ids=["wider", "longer in one shard"],
)
def test_a_store_is_replaced_by_one_whose_chunks_all_had_room(layout, larger):
    def write(matrix):
        zarr.create_array("m.zarr", data=matrix, overwrite=True, **layout)

    write(MATRIX)
    with pytest.raises(ss.InputError, match=CHANGED):
        read_around(Path("m.zarr"), lambda: write(larger))


def test_a_store_of_one_chunk_may_grow():
    array = zarr.create_array("m.zarr", data=MATRIX, chunks=(1024, 5))
    assert_array_equal(read_around(Path("m.zarr"), lambda: array.append(OTHER[:9])), MATRIX)


def test_a_file_is_written_over_and_keeps_its_time():
    before = (path := written("m.npy")).stat()

    def change():
        np.save(path, OTHER)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    with pytest.raises(ss.InputError, match=CHANGED):
        read_around(path, change)


def test_a_chunk_is_written_between_pieces(memory):  # noqa: F811
    write_zarr("m.zarr", MATRIX, chunks=(128, 5))
    url = upload("m.zarr", memory)
    pieces = pickle.loads(pickle.dumps(files.split(location(url), 3)))
    zarr.open_array(url)[300] = 9.5
    with pytest.raises(ss.InputError, match=CHANGED):
        list(map(matrix_in, pieces))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_warning_names_its_pipe():
    os.mkfifo("rows")
    writer = threading.Thread(target=Path("rows").write_text, args=["a,b\n1,2\n,\n3,4\n"])
    writer.start()
    with pytest.warns(ss.SketchWarning, match="^'rows': "):
        (sketch := ss.ExactProduct()).consume("rows")
    writer.join()
    assert_allclose(sketch.finalize().to_array(), [[10, 14], [14, 20]])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("gap", [2**3, 2**7, 2**13])
@pytest.mark.parametrize("read_at", [local._read_at, local._seek_and_read])
def test_every_way_to_copy_a_block(monkeypatch, order, dims, gap, read_at):
    monkeypatch.setattr(base, "_CALL_BYTES", gap)
    monkeypatch.setattr(base, "_REQUEST_BYTES", 2**10)
    monkeypatch.setattr(local, "_read_at", read_at)
    cube = np.arange(300 * 4 * 7.0).reshape(300, 4, 7)
    np.save("m.npy", np.asarray(cube, order=order))
    expected = cube.reshape(-1, 7 if dims == 1 else 28)
    assert_array_equal(matrix_in("m.npy", feature_dims=dims), expected)


@pytest.mark.parametrize("put", [os.replace, shutil.copyfile])
@pytest.mark.parametrize("entry", ["factorize", "workers", "fit", "command"])
def test_a_change_after_steps_have_learned(monkeypatch, capsys, entry, put):
    build, made = Survey.__init__, iter(range(99))

    def changing(*given, **options):
        if next(made) == 1:
            overwrite("m.npy", put=put)
        build(*given, **options)

    path = written("m.npy")
    steps = [ss.preprocessing.Scale(), ss.preprocessing.Log1p(), ss.preprocessing.Scale()]
    monkeypatch.setattr(Survey, "__init__", changing)
    if entry == "command":
        assert main(["qb", "m.npy", "--rank", "2", "--preprocess", "scale,log1p,scale"])
        assert CHANGED in capsys.readouterr().err
        return
    with ThreadPoolExecutor(1) as pool, pytest.raises(ss.InputError, match=CHANGED):
        if entry == "workers":
            ss.sketch_parallel(ss.QB(2, preprocess=steps), path, executor=pool)
        elif entry == "fit":
            ss.preprocessing.fit(steps, path)
        else:
            ss.factorize(path, 2, preprocess=steps)
