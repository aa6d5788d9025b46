"""Finding files, and reading every format in bounded batches."""

import gzip
import io
import os
import pickle
import threading
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp

from streamsketch.errors import InputError
from streamsketch.inputs.selection import Selection
from streamsketch.io import batching
from streamsketch.io.files import Piece, count_rows, expand, split
from tests.support.formats import read

MATRIX = np.random.default_rng(0).normal(size=(50, 3)).round(2).clip(0)
TABLE = pa.table(dict(zip("abc", MATRIX.T, strict=True)))


def write_ipc(path, table, new=pa.ipc.new_file, compression=None):
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with new(path, table.schema, options=options) as writer:
        writer.write_table(table)


def write_gzipped_mtx(path):
    with gzip.open(path, "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(MATRIX))


TYPED = {
    "t.parquet": lambda path, table: pq.write_table(table, path, row_group_size=20),
    "t.arrow": write_ipc,
    "t.feather": lambda path, table: write_ipc(path, table, compression="zstd"),
    "t.arrows": lambda path, table: write_ipc(path, table, pa.ipc.new_stream),
    "part-0": lambda path, table: pq.write_table(table, path),
}
MATRICES = {
    "m.npy": lambda path: np.save(path, MATRIX),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(MATRIX)),
    "csr.npz": lambda path: sp.save_npz(path, sp.csr_array(MATRIX)),
    "csc.npz": lambda path: sp.save_npz(path, sp.csc_matrix(MATRIX)),
    "coo.npz": lambda path: sp.save_npz(path, sp.coo_array(MATRIX)),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(MATRIX)),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, MATRIX),
    "m.mtx.gz": write_gzipped_mtx,
}
EVERY = {
    **{name: lambda path, name=name: TYPED[name](path, TABLE) for name in TYPED},
    **MATRICES,
    "t.csv": lambda path: pyarrow.csv.write_csv(TABLE, path),
}


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(batching, "BATCH_BYTES", 512)


def dense(batch):
    if isinstance(batch, pa.RecordBatch):
        return np.column_stack(batch.columns)
    return batch if isinstance(batch, np.ndarray) else batch.toarray()


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        list(read(source, **options))
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", EVERY)
def test_every_format_gives_the_same_rows(tmp_path, small_batches, name):
    EVERY[name](path := tmp_path / name)
    batches = [dense(batch) for batch in read(path)]
    assert len(batches) > 1
    np.testing.assert_array_equal(np.vstack(batches), MATRIX)
    assert count_rows(path) == (None if name in ("t.csv", "t.arrows") else 50)


@pytest.mark.parametrize("name", EVERY)
def test_by_columns(tmp_path, small_batches, name):
    EVERY[name](path := tmp_path / name)
    if name not in MATRICES:
        assert 'use by="rows"' in refusal(path, by="columns")
        return
    np.testing.assert_array_equal(np.hstack([*map(dense, read(path, by="columns"))]), MATRIX)
    assert count_rows(path, by="columns") == 3


@pytest.mark.parametrize("name", sorted(EVERY.keys() - {"t.csv"}))
def test_truncated_file_is_named(tmp_path, name):
    EVERY[name](path := tmp_path / name)
    whole = path.read_bytes()
    for size in (0, 3, 20, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:size])
        assert refusal(path).startswith(repr(str(path)))


@pytest.mark.parametrize("name", EVERY)
def test_flipped_bytes_raise_nothing_but_input_errors(tmp_path, name):
    EVERY[name](path := tmp_path / name)
    whole = path.read_bytes()
    for place in range(0, len(whole), len(whole) // 40):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            list(read(path))
        except InputError as error:
            assert "\n" not in str(error)


@pytest.mark.parametrize("name", TYPED)
def test_columns_of_typed_files(tmp_path, name):
    frame = pd.DataFrame({"a": [1, 2], "a.b": [3.0, None], "who": ["x", "y"]}, index=[7, 3])
    frame["day"] = pd.to_datetime(["2024-01-01", "2024-01-02"])
    frame["kind"] = frame["who"].astype("category")
    frame["list"] = [[1.0, 2.0], [3.0, 4.0]]
    frame["price"] = [Decimal("59.99"), Decimal("1.00")]
    TYPED[name](path := tmp_path / name, pa.Table.from_pandas(frame.rename_axis("id")))

    notices = []
    (batch,) = read(path, on_text=notices.append)
    assert notices == [["who", "day", "kind"]]
    assert batch.to_pydict() == {
        "a": [1, 2],
        "a.b": [3, None],
        "list": [[1, 2], [3, 4]],
        "price": [Decimal("59.99"), 1],
    }
    (batch,) = read(path, Selection(("price", "a")).needed)
    assert batch.schema.names == ["a", "price"]
    assert "'who', 'day', 'kind'; choose the numeric columns with features=" in refusal(path)
    assert "no column matches" in refusal(path, needed=Selection(("id",)).needed)


@pytest.mark.parametrize("name", TYPED)
def test_list_columns_count_towards_the_size_of_a_batch(tmp_path, small_batches, name):
    TYPED[name](path := tmp_path / name, pa.table({"v": [[1.0] * 16] * 10}))
    assert [batch.num_rows for batch in read(path)] == [4, 4, 2]


@pytest.mark.usefixtures("furthest_ahead")
def test_parquet_memory_does_not_grow_with_row_groups(tmp_path):
    group = pa.table({"a": np.random.default_rng(0).normal(size=2**15)})

    def peak(groups):
        path = tmp_path / f"{groups}.parquet"
        with pq.ParquetWriter(path, group.schema, use_dictionary=False) as writer:
            for _ in range(groups):
                writer.write_table(group)
        before = pa.total_allocated_bytes()
        return max(pa.total_allocated_bytes() - before for _ in read(path))

    assert peak(100) <= 1.2 * peak(10)


def test_pieces_cover_the_file_in_order(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "t.parquet", row_group_size=10)
    pieces = pickle.loads(pickle.dumps(split(path, 2)))
    assert pieces == [Piece(path, range(2)), Piece(path, range(2, 5))]
    assert [count_rows(piece) for piece in pieces] == [20, 30]
    rows = [dense(batch) for piece in pieces for batch in read(piece)]
    np.testing.assert_array_equal(np.vstack(rows), MATRIX)
    assert len(split(path, 99)) == 5
    assert "no group 6" in refusal(Piece(path, range(4, 7)))
    np.save(other := tmp_path / "m.npy", MATRIX)
    assert split(other, 4) == [Piece(other)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_arrow_stream_through_a_pipe(pack):
    write_ipc(sink := io.BytesIO(), TABLE, pa.ipc.new_stream)
    out, into = os.pipe()
    os.write(into, pack(sink.getvalue()))
    os.close(into)
    with open(out, "rb") as pipe:
        assert pa.Table.from_batches(read(pipe)) == TABLE


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_named_pipe_is_opened_once(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=["a\n1\n"], daemon=True).start()
    (piece,) = split(*expand(path), 2)
    assert count_rows(piece) is None
    assert [batch.to_pydict() for batch in read(piece)] == [{"a": [1]}]


def test_what_a_pipe_cannot_carry():
    pq.write_table(TABLE, sink := io.BytesIO())
    assert refusal(io.BytesIO(sink.getvalue())).startswith("standard input: it holds Parquet")
    assert "it is empty" in refusal(io.BytesIO())


def test_unreadable_paths(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent\n.csv")
    (path := tmp_path / "notes.md").write_text("hello")
    assert "type of the file is unknown" in refusal(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]]), "type 'object'"),
        (np.ones((2, 2), complex), "type 'complex128'"),
        (np.ones(3), "shape (3,)"),
        (np.ones((2, 2, 2)), "shape (2, 2, 2)"),
    ],
)
def test_npy_that_is_no_real_matrix(tmp_path, array, message):
    np.save(path := tmp_path / "m.npy", array)
    assert message in refusal(path)


def test_absurd_sizes_are_refused_before_allocating(tmp_path):
    with (path := tmp_path / "m.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 10)}
        np.lib.format.write_array_header_1_0(file, header)
    assert "declares 80,000,000,000,000 bytes" in refusal(path)
    for sizes in (f"2 {2**40} 1", f"{2**50} 2 1", f"9 9 {2**50}"):
        path = tmp_path / "m.mtx"
        path.write_text(f"%%MatrixMarket matrix coordinate real general\n{sizes}\n1 1 1\n")
        assert "the limit is" in refusal(path)


@pytest.mark.parametrize(("field", "value"), [("real", "1,5"), ("integer", "2.5")])
def test_mtx_value_is_never_cut_short(tmp_path, field, value):
    path = tmp_path / "m.mtx"
    path.write_text(f"%%MatrixMarket matrix coordinate {field} general\n%,.\n1 1 1\n1 1 {value}\n")
    assert "line 4" in refusal(path)


def test_npz_contents(tmp_path):
    np.savez(path := tmp_path / "m.npz", MATRIX[0])
    assert "no matrix" in refusal(path)
    np.savez(path, format="csr", shape=(1, 2), data=[1.0], indices=[9], indptr=[0, 1])
    assert "damaged" in refusal(path)
    sp.save_npz(path, sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0]))))
    assert [batch.toarray().item() for batch in read(path)] == [200]


def test_expand(tmp_path):
    data = ["_b.csv", "a[1].csv", "year=1/x.parquet", "year=2/deep/part-0"]
    others = ["_SUCCESS", ".hidden/x.csv", "year=1/.x.crc", "_temporary/0/x.csv"]
    for name in data + others:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    paths = [tmp_path / name for name in data]
    assert expand(tmp_path) == expand(tmp_path / "*") == expand(tmp_path / "**") == paths
    assert expand(f"{tmp_path}/**/*.csv") == paths[:2]
    (tmp_path / "a1.csv").touch()
    assert expand(paths[1]) == [paths[1]]


def test_expand_follows_links_but_not_in_circles(tmp_path):
    (folder := tmp_path / "data").mkdir()
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (elsewhere / "x.csv").touch()
    (folder / "link").symlink_to(elsewhere)
    (folder / "loop").symlink_to(folder)
    assert expand(folder) == [folder / "link" / "x.csv"]


def test_expand_finds_nothing(tmp_path):
    with pytest.raises(InputError, match="holds no data files"):
        expand(tmp_path)
    with pytest.raises(InputError, match=r"\*\.csv': no such file"):
        expand(tmp_path / "*.csv")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        expand(tmp_path)
