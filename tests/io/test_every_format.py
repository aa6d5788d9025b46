"""The same matrix through every file format and every entry point."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.io import batching, files, formats
from streamsketch.io.records import FileBatch
from tests.support import cli
from tests.support.formats import (
    EITHER_WAY,
    EVERY,
    MATRIX,
    ROWS_ONLY,
    SPLITTING,
    matrix_in,
    refusal,
)
from tests.support.remote import memory, upload  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

GRAM = MATRIX.T @ MATRIX
CASES = [(name, "rows") for name in EVERY] + [(name, "columns") for name in EITHER_WAY]


@pytest.fixture(autouse=True)
def short_batches(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**13)


@pytest.mark.parametrize(("name", "by"), CASES)
def test_every_entry_point(tmp_path, monkeypatch, memory, name, by):  # noqa: F811
    stored = MATRIX if by == "rows" else MATRIX.T.copy()
    EVERY[name](path := tmp_path / name, stored)
    (file,) = files.expand(path)
    assert_array_equal(matrix_in(file, by), stored)
    assert files.count_rows(file, by) in ((600, None) if name in ROWS_ONLY else (600,))

    sketch = ss.ExactProduct(by=by)
    sketch.consume(tmp_path)
    assert_allclose(sketch.finalize().to_array(), GRAM)

    found = ss.factorize(name, 3, power=1, by=by, seed=0).singular_values
    assert_allclose(found, np.linalg.svd(MATRIX, compute_uv=False)[:3], rtol=1e-5)

    with ThreadPoolExecutor(2) as threads:
        total = ss.sketch_parallel(ss.ExactProduct(by=by), name, executor=threads)
    assert total.count == 600
    assert_allclose(total.finalize().to_array(), GRAM)

    if name in SPLITTING:
        check_pieces(monkeypatch, path, by, stored)
    check_command_stopped_and_resumed(monkeypatch, name, by)

    if name == "renaming":  # deltalake reads that table, and does not know the memory file system
        return
    url = upload(path, memory)
    with ThreadPoolExecutor(2) as threads:
        total = ss.sketch_parallel(ss.ExactProduct(by=by), memory, executor=threads)
    assert_allclose(total.finalize().to_array(), GRAM)
    check_command_stopped_and_resumed(monkeypatch, url, by)


def check_command_stopped_and_resumed(monkeypatch, name, by):
    line = f"product {name} --by {by} --method exact --checkpoint run.checkpoint"

    def save_and_stop(checkpoint, run):
        checkpoint.save(run)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save_if_due", save_and_stop)
        patch.setattr(batching, "BATCH_BYTES", 2**11)  # The resumed run cuts its batches elsewhere.
        assert cli.run(line).status == 130
    assert_allclose(cli.product(line), GRAM)


def test_command_in_workers():
    names = ["dense.h5ad", "m.h5", "v3.zarr", "m.safetensors"]
    for name in names:
        EVERY[name](name, MATRIX)
    assert_allclose(cli.product("product --method exact --workers 1", *names), 4 * GRAM)


def check_pieces(monkeypatch, path, by, stored):
    monkeypatch.setattr("streamsketch.io.stored.hdf5._LEAST_READ_BYTES", 2**10)
    pieces = files.split(path, 3, by)
    parts = [matrix_in(piece, by) for piece in pieces]
    assert [files.count_rows(piece) for piece in pieces] == [p.size // 5 for p in parts]
    assert len(parts) == 3
    assert_array_equal(np.concatenate(parts, axis=int(by == "columns")), stored)


def test_a_new_format_is_one_record(monkeypatch):
    def read(path, request):
        yield FileBatch(np.frombuffer(path.read_bytes(), offset=8).reshape(-1, 5))

    toy = formats.Format("a toy", ".toy", (b"TOYTOY",), read=read)
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, toy])
    Path("by_suffix.toy").write_bytes(bytes(8) + MATRIX.tobytes())
    Path("by_signature").write_bytes(b"TOYTOY.." + MATRIX.tobytes())
    (sketch := ss.ExactProduct()).consume(".")
    assert_allclose(sketch.finalize().to_array(), 2 * GRAM)
    assert_allclose(cli.product("product by_suffix.toy --method exact"), GRAM)
    assert "a toy is read row by row" in refusal("by_signature", by="columns")


@pytest.mark.parametrize("name", ROWS_ONLY)
def test_tables_are_not_read_by_columns(name):
    ROWS_ONLY[name](name, MATRIX)
    assert 'use by="rows"' in refusal(name, by="columns")
