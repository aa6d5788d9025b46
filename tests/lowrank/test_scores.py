"""Scores of whole streams: their order, their nulls, the kept columns, and the files."""

import csv
import datetime
import json
import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.inputs.containers import base
from streamsketch.io import batching
from streamsketch.storage import tables
from tests.support.cli import MATRIX, NAMES, scratch, table_of  # noqa: F401
from tests.support.filling import filled

IDS = [f"{row:03}" for row in range(len(MATRIX))]
TABLE = table_of(MATRIX).append_column("id", pa.array(IDS))
TABLE = TABLE.append_column("note", pa.array(["text"] * len(IDS)))
SCORES = ["component_0", "component_1"]


@pytest.fixture(autouse=True)
def short_batches(monkeypatch):
    monkeypatch.setattr(batching, "MOST_ROWS", 64)
    monkeypatch.setattr(base, "BATCH_ENTRIES", 256)
    monkeypatch.setattr(tables, "_RUN_BYTES", 2000)


def model(data=None, rank=2, **options):
    data = table_of(MATRIX) if data is None else data
    return ss.factorize(data, rank, center=True, scale=True, **options)


def expected(pca, matrix=MATRIX):
    return (matrix - MATRIX.mean(axis=0)) / MATRIX.std(axis=0, ddof=1) @ pca.components.T


def values(table):
    return table.select(SCORES).to_pandas().to_numpy()


def written(name, write):
    write(name)
    return name


def cells(matrix=MATRIX):
    obs = pd.DataFrame({"id": IDS, "kind": pd.Categorical(["p", "q"] * 300)})
    obs.index = [f"cell{row}" for row in range(len(obs))]
    return anndata.AnnData(matrix, obs, pd.DataFrame(index=NAMES))


SOURCES = {
    "table": lambda: TABLE,
    "reader": lambda: TABLE.to_reader(100),
    "dataset": lambda: ds.dataset(TABLE),
    "struct": lambda: TABLE.to_struct_array(),
    "pandas": lambda: TABLE.to_pandas(),
    "index": lambda: TABLE.to_pandas().set_index("id"),
    "polars": lambda: pl.from_arrow(TABLE),
    "lazy": lambda: pl.from_arrow(TABLE).lazy(),
    "dicts": lambda: TABLE.to_pylist(),
    "lists of dicts": lambda: (batch.to_pylist() for batch in TABLE.to_batches(100)),
    "records": lambda: TABLE.to_pandas().to_records(index=False),
    "anndata": lambda: cells(sp.csr_array(MATRIX)),
    "h5ad": lambda: written("x.h5ad", cells().write_h5ad),
    "parquet": lambda: written("x.parquet", TABLE.to_pandas().set_index("id").to_parquet),
    "arrow": lambda: written("x.arrow", lambda path: pa.feather.write_feather(TABLE, path)),
    "csv": lambda: written("x.csv", TABLE.to_pandas().to_csv),
    "jsonl": lambda: written(
        "x.jsonl", lambda path: TABLE.to_pandas().to_json(path, orient="records", lines=True)
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_keeps_its_order_and_its_ids(name):
    pca = model()
    reader = pca.scores(SOURCES[name](), keep="id")
    assert isinstance(reader, pa.RecordBatchReader)
    table = reader.read_all()
    unasked = ["obs_names"] if name in ("anndata", "h5ad") else []
    assert table.column_names == [*unasked, "id", *SCORES]
    assert table["id"].to_pylist() == IDS
    assert not unasked or table["obs_names"].to_pylist() == list(cells().obs_names)
    assert_allclose(values(table), expected(pca), atol=1e-12)
    if "dicts" in name:
        with pytest.warns(ss.SketchWarning, match="'di' has no value in 600 rows"):
            pca.scores(SOURCES[name](), keep="di")
    else:
        with pytest.raises(ss.InputError, match="keep asks for 'di'"):
            pca.scores(SOURCES[name](), keep="di")


def test_matrices_without_names():
    np.save("x.npy", MATRIX)
    for pca in (model(), model(MATRIX)):
        for source in (MATRIX, sp.csr_array(MATRIX), "x.npy", iter(MATRIX), MATRIX.tolist()):
            assert_allclose(values(pca.scores(source).read_all()), expected(pca), atol=1e-12)
        assert pca.scores(TABLE, keep=["id", "note"]).read_all()["id"].to_pylist() == IDS
        with pytest.raises(ss.InputError, match="no named columns"):
            pca.scores("x.npy", keep="id")
    pca = model(MATRIX.T, by="columns")
    assert_allclose(values(pca.scores(MATRIX.T).read_all()), expected(pca), atol=1e-12)


def test_a_large_mean_does_not_cancel():
    A = np.random.default_rng(0).integers(100, size=(50, 3)) + 2.0**50
    pca = ss.factorize(A, 2, center=True)
    assert_allclose(pca.transform(A), (A - pca.mean) @ pca.components.T, atol=1e-10)


@pytest.mark.parametrize("suffix", tables.SUFFIXES)
def test_a_skipped_row_is_null_in_every_format(suffix):
    matrix = MATRIX.copy()
    matrix[[0, 70, 599], 1] = matrix[128:256, 0] = np.nan
    pca, path = model(missing="skip"), f"s{suffix}"
    pq.write_table(table_of(matrix), "x.parquet")
    pca.write_scores("x.parquet", path)
    if suffix == ".npy":
        found = np.load(path)
    else:
        table = ds.dataset(path, format=suffix[1:]).to_table()
        found = values(table)
        assert table["component_1"].null_count == 131
    assert_allclose(found, expected(pca, matrix), atol=1e-12)
    with pytest.raises(ss.InputError, match=r"x\.parquet.*missing value"):
        model().scores("x.parquet").read_all()


@pytest.mark.parametrize("keep", [None, "id"])
@pytest.mark.parametrize(("missing", "score"), [("mean", 2), ("zero", 0), ("skip", np.nan)])
def test_a_row_with_only_an_id_follows_missing(missing, score, keep):
    pca = ss.factorize(pa.table({"a": [1, 3], "b": [0, 0]}), 1, missing=missing)
    Path("x.csv").write_text("id,a,b\n1,1,0\n2,,\n3,3,0\n4,NA,NA\n")
    frame = pd.read_csv("x.csv")
    frame.to_parquet("x.parquet")
    frame.to_json("x.jsonl", orient="records", lines=True)
    for path in ("x.csv", "x.parquet", "x.jsonl"):
        with filled(50, missing):
            found = pca.scores(path, keep=keep).read_all()["component_0"]
        assert_allclose(found.to_numpy(), [1, score, 3, score])


@pytest.mark.parametrize(("missing", "score"), [("mean", 2), ("zero", 0), ("skip", np.nan)])
def test_vectors_that_are_all_null_follow_missing(missing, score):
    pca = ss.factorize(pa.table({"v": [[1, 0], [3, 0]]}), 1, missing=missing)
    Path("x.jsonl").write_text('{"id": 2, "v": null}\n')
    for source in ("x.jsonl", pa.table({"v": [None]})):
        with filled(100, missing):
            assert_allclose(pca.scores(source).read_all()["component_0"].to_numpy(), [score])


@pytest.mark.filterwarnings("ignore:the batch lacks")
def test_a_gap_beside_float32_gets_every_digit_of_its_mean():
    table = pa.table({"a": [1.7e9, 1.7e9 + 63], "b": [0, 1]})
    pca, half = ss.factorize(table, 1, center=True, missing="mean"), np.float32([0.5])
    for columns in ({"a": [None], "b": [None]}, {"a": [None], "b": half}, {"b": half}):
        with filled(50 if columns["b"] is half else 100):
            assert_allclose(pca.transform(pa.table(columns)), [[0]], atol=1e-6)
    with filled(17):
        parts = [table, pa.table({"a": [None], "b": half})]
        again = ss.factorize(parts, 1, center=True, missing="mean")
    assert again.mean[0] == pytest.approx(1.7e9 + 31.5, abs=1e-5)


def test_row_labels_that_are_a_feature_are_read_and_not_filled():
    Path("x.csv").write_text(",a\n1,0\n3,0\n")
    pca = ss.factorize("x.csv", 1, features=["f0", "a"], missing="mean")
    assert_allclose(pca.scores("x.csv").read_all()["component_0"], [1, 3])


@pytest.mark.parametrize("missing", ["error", "zero", "skip", "mean"])
def test_a_row_of_empty_cells_is_null(missing):
    last = "" if missing == "error" else "NA,NA\n"
    Path("x.csv").write_text(f"a,b\n1,0\n,\n3,0\n{last}")
    pca = ss.factorize(pa.table({"a": [1], "b": [0]}), 1, missing=missing)
    with filled(33, missing):
        pca.write_scores("x.csv", "s.csv")
    ending = {"error": [], "zero": [0], "skip": [np.nan], "mean": [1]}[missing]
    assert_allclose(pd.read_csv("s.csv")["component_0"], [1, np.nan, 3, *ending])


@pytest.mark.parametrize("suffix", [".parquet", ".arrow"])
def test_kept_columns_keep_their_types(suffix):
    count = len(MATRIX)
    kept = {
        "k_big": pa.array(np.arange(count, dtype=np.uint64) + 2**63),
        "k_time": pa.array([datetime.datetime(2020, 1, 1)] * count, pa.timestamp("us", "UTC")),
        "k_tags": pa.array([["p"], None] * (count // 2), pa.list_(pa.field("element", "string"))),
        "k_kind": pa.array([f"={row // 70}" for row in range(count)]).dictionary_encode(),
    }
    table = pa.table(dict(zip(TABLE.column_names, TABLE.columns, strict=True)) | kept)
    for part in range(3):  # each with categories of its own
        rows = table.slice(200 * part, 200)
        kinds = rows["k_kind"].cast("string").dictionary_encode()
        pq.write_table(rows.set_column(9, "k_kind", kinds), f"part{part}.parquet")
    model().write_scores("part*.parquet", f"s{suffix}", keep=["k_*", "a"])
    found = ds.dataset(f"s{suffix}", format=suffix[1:]).to_table()
    assert found.column_names == [*kept, "a", *SCORES]
    if suffix == ".arrow":  # Polars refuses a dictionary that grows
        assert pl.read_ipc("s.arrow")["k_kind"].to_list() == kept["k_kind"].to_pylist()
    for name in [*kept, "a"]:
        assert found[name].type == table[name].type
        assert found[name].to_pylist() == table[name].to_pylist()


@pytest.mark.parametrize("suffix", [".parquet", ".arrow", ".csv"])
def test_the_text_and_categories_of_polars_are_written(suffix):
    frame = pl.from_arrow(TABLE).with_columns(kind=pl.col("id").cast(pl.Categorical))
    model().write_scores(frame, f"s{suffix}", keep=["id", "kind"])
    if suffix == ".csv":
        found = pd.read_csv("s.csv", dtype=str).to_dict("list")
    else:
        found = ds.dataset(f"s{suffix}", format=suffix[1:]).to_table().to_pydict()
    assert found["id"] == found["kind"] == IDS


def test_types_that_differ_are_joined_only_without_loss():
    def ids(*columns):
        parts = [table_of(MATRIX[:1]).append_column("id", pa.array(c)) for c in columns]
        return model().scores(parts, keep="id").read_all()["id"].to_pylist()

    assert ids([None], [1], np.int8([2]), [None]) == [None, 1, 2, None]
    for first, later in (([1], ["007"]), ([2**60 + 1], [1.5]), ([-1], np.uint64([2**63]))):
        with pytest.raises(ss.InputError, match="'id' holds 'int64' at first"):
            ids(first, later)


def test_a_long_json_id_loses_no_digit():
    Path("x.jsonl").write_text(json.dumps(dict.fromkeys(NAMES, 1) | {"id": 2**64 - 1}))
    assert model().scores("x.jsonl", keep="id").read_all()["id"].to_pylist() == [str(2**64 - 1)]


@pytest.mark.parametrize("suffix", tables.SUFFIXES)
def test_no_rows(suffix):
    pq.write_table(TABLE[:0], "x.parquet")
    for source in ("x.parquet", TABLE[:0]):
        assert model().scores(source, keep="id").schema.field("id").type == pa.string()
    assert model().scores([]).read_all().shape == (0, 2)
    model().write_scores("x.parquet", path := f"s{suffix}")
    found = np.load(path) if suffix == ".npy" else ds.dataset(path, format=suffix[1:]).to_table()
    assert found.shape == (0, 2)


def test_formulas_stay_text_in_csv():
    risky = ["=1+1", "+a", "-", "@x", "\tp", "\rq", "-1+2", "-1\n"]
    texts = [*risky, "-1.5e3", "+7", "007", 'a,"b"=', ""]
    table = table_of(MATRIX[: len(texts)]).append_column("=id", pa.array(texts))
    table = table.append_column("kind", pa.array(texts).dictionary_encode())
    with pytest.warns(ss.SketchWarning, match="apostrophe") as caught:
        model().write_scores([table, table], "s.csv", keep=["=id", "kind"])
    with open("s.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert len(caught) == 1 and header == ["'=id", "kind", *SCORES]
    assert [row[:2] for row in rows] == [["'" * (t in risky) + t] * 2 for t in texts] * 2


def test_refusals_leave_every_file_as_it_was():
    pca = model()
    np.save("x.npy", MATRIX)
    Path("old.csv").write_text("old")
    os.link("t.parquet", "link.parquet")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    clash = TABLE.append_column("component_1", TABLE["id"])
    nested = TABLE.append_column("tags", pa.array([[1]] * len(TABLE)))
    for source, path, keep, message in [
        ("t.parquet", "link.parquet", None, "is an input"),
        (iter([TABLE, "t.*"]), "t.parquet", None, "is an input"),
        (ds.dataset("t.parquet"), "t.parquet", None, "is an input"),
        (np.load("x.npy", mmap_mode="r"), "x.npy", None, "is an input"),
        (TABLE, "s.npy", "id", "only the scores"),
        (TABLE, "s.xlsx", None, "must end in"),
        (clash, "old.csv", "comp*", "name of a score"),
        (nested, "old.csv", "tags", "cannot hold the kept column 'tags'"),
        ([TABLE, TABLE.drop_columns("b")], "old.csv", None, "lacks the known column 'b'"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            pca.write_scores(source, path, keep=keep)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("suffix", tables.SUFFIXES)
@pytest.mark.usefixtures("furthest_ahead")
def test_memory_does_not_grow(suffix):
    held = []

    def stream():
        for _ in range(60):
            held.append(pa.total_allocated_bytes())
            yield TABLE.take(np.arange(len(TABLE)))

    model().write_scores(stream(), f"s{suffix}", keep=None if suffix == ".npy" else "id")
    assert max(held[20:]) <= max(held[:20]) + TABLE.nbytes
