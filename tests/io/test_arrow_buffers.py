"""A long batch of Arrow IPC is read in parts, which hold what Arrow itself reads."""

import contextlib
import decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from streamsketch.errors import InputError
from streamsketch.io import batching, files
from streamsketch.io.columnar import buffers
from streamsketch.io.records import Request

ROWS = range(203)


def gapped(values, kind):
    return pa.array([None if row % 7 == 3 else value for row, value in enumerate(values)], kind)


WORDS = [f"a word of more than twelve bytes, {row % 5}" for row in ROWS]
TENSORS = np.arange(len(ROWS) * 6.0).reshape(-1, 2, 3)
OTHERS = {
    "text": gapped(WORDS, pa.string()),
    "view": gapped(WORDS, pa.string_view()),
    "category": pa.array(WORDS).dictionary_encode(),
    "nothing": pa.nulls(len(ROWS)),
    "map": gapped([[("k", row)] for row in ROWS], pa.map_(pa.string(), pa.int64())),
    "record": pa.array([{"a": row, "b": [str(row)]} for row in ROWS]),
    "runs": pa.RunEndEncodedArray.from_arrays([100, len(ROWS)], [1.5, 2.5]),
    "either": pa.UnionArray.from_sparse(pa.array([0] * len(ROWS), "int8"), [pa.array(ROWS)]),
    "list view": pa.array([[row] for row in ROWS], pa.list_view(pa.int64())),
}
PLAIN = {
    "float": pa.array(np.arange(len(ROWS), dtype="f4")),
    "int": gapped(ROWS, pa.int16()),
    "flag": gapped([row % 3 == 0 for row in ROWS], pa.bool_()),
    "money": gapped(map(decimal.Decimal, ROWS), pa.decimal128(9, 2)),
    "time": gapped(ROWS, pa.timestamp("s", "UTC")),
    "vector": gapped([[row, None, 2] for row in ROWS], pa.list_(pa.float64(), 3)),
    "ragged": gapped([[True, None, False][: row % 4] for row in ROWS], pa.list_(pa.bool_())),
    "nested": gapped([[[row]] * (row % 3) for row in ROWS], pa.large_list(pa.list_(pa.int32()))),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(TENSORS),
}
TABLE = pa.table(OTHERS | PLAIN)


def write(path, new, table=TABLE, **options):
    with new(str(path), table.schema, options=pa.ipc.IpcWriteOptions(**options)) as out:
        out.write_table(table, 150)
    return path


def kept(path, names):
    request = Request(lambda _: ["float"], lambda _: list(names))
    return [record.kept for record in files.read(path, request)]


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
@pytest.mark.parametrize("names", [PLAIN, TABLE.schema.names])
@pytest.mark.parametrize("size", [2**9, 2**13])
@pytest.mark.parametrize("options", [{}, {"compression": "lz4"}, {"use_legacy_format": True}])
def test_every_type(tmp_path, monkeypatch, new, names, size, options):
    monkeypatch.setattr(batching, "BATCH_BYTES", size)
    path = write(tmp_path / "t.arrow", new, **options)
    with path.open("rb") as file:
        assert bool(buffers.long_batches(file, new is pa.ipc.new_file, 1)) == (not options)
    parts = kept(path, names)
    assert pa.Table.from_batches(parts).to_pylist() == TABLE.select(list(names)).to_pylist()
    monkeypatch.setattr(buffers, "long_batches", lambda *_: None)
    assert [(len(p), p.schema) for p in parts] == [(len(p), p.schema) for p in kept(path, names)]


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_memory_does_not_grow_with_a_stored_batch(tmp_path, monkeypatch, new):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**16)
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(np.ones(150 * 4096), 4096)})
    path, before = write(tmp_path / "t.arrow", new, table), pa.total_allocated_bytes()
    most = max(pa.total_allocated_bytes() for _ in files.read(path, Request()))
    assert most - before < table.nbytes / 10


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_damage_gives_valid_arrays_or_a_refusal(tmp_path, monkeypatch, new):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**10)
    names = ["float", "vector", "nested"]
    whole = write(path := tmp_path / "t.arrow", new, TABLE.select(names)[:12]).read_bytes()
    read = 0
    for place in (places := range(3, len(whole), 8)):
        Path(path).write_bytes(whole[:place] + b"\x90" + whole[place + 1 :])
        with contextlib.suppress(InputError):
            pa.Table.from_batches(kept(path, names)).validate(full=True)
            read += 1
    assert 0 < read < len(places)
