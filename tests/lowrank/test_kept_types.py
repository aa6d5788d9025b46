"""Kept columns whose type changes from one part of the source to the next."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.io import batching
from streamsketch.storage import tables
from tests.support.cli import scratch, succeed  # noqa: F401
from tests.support.filling import filled

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")


@pytest.fixture(scope="module")
def model():
    return ss.factorize(pa.table({"a": [1.0, 3.0]}), 1)


def categories(letter, count):
    return pa.array(pd.Categorical([f"{letter}{k}" for k in range(count)]))


def parts(columns):
    return [pa.table({"a": np.ones(len(column)), "k": column}) for column in columns]


def files(columns):
    for number, part in enumerate(parts(columns)):
        pq.write_table(part, f"part{number}.parquet")
    return "part*.parquet"


def values(columns):
    return [value for column in columns for value in column.to_pylist()]


def read_back(path):
    return ds.dataset(path, format=Path(path).suffix[1:]).to_table()["k"].to_pylist()


HUNDREDS = [categories(letter, 100) for letter in "pqr"]
FITTING = {
    "100 categories each": HUNDREDS,
    "3 categories, then 300": [categories("p", 3), categories("q", 300)],
    "categories, then text": [categories("p", 3), categories("q", 300).cast("string")],
    "text, then categories": [pa.array(["x"]), categories("q", 300)],
    "no type, then integers": [pa.nulls(2), pa.array([2**60 + 1])],
    "short integers in int64": [pa.array([1], "int32"), pa.array([2], "int64")],
    "text, then large text": [pa.array(["x"]), pa.array(["y"], "large_string")],
}
WIDENING = {
    "long integers": [pa.array([1], "int8"), pa.array([300], "int32"), pa.array([2**40])],
    "fractions": [pa.array([1]), pa.array([1.5], "float32"), pa.array([0.1])],
    "null floats, then integers": [pa.nulls(1, "float64"), pa.array([2**60 + 1])],
    "null text, then integers": [pa.nulls(1, "string"), pa.array([7])],
}


@pytest.mark.parametrize("name", FITTING | WIDENING)
def test_files_are_read_back_whole(model, name):
    source = files(columns := (FITTING | WIDENING)[name])
    assert model.scores(source, keep="k").read_all()["k"].to_pylist() == values(columns)
    for path in ("s.parquet", "s.arrow", "s.csv"):
        model.write_scores(source, path, keep="k")
        assert read_back(path) == values(columns)


@pytest.mark.parametrize("name", FITTING)
def test_a_live_stream_is_not_read_ahead(model, name):
    stream = iter(parts([*FITTING[name], FITTING[name][-1]]))
    reader = model.scores(stream, keep="k")
    assert stream.__length_hint__() > 0
    pq.write_table(reader.read_all(), "s.parquet")
    assert read_back("s.parquet") == values([*FITTING[name], FITTING[name][-1]])


def test_lists_and_structs_of_categories(model):
    for columns in (
        [pa.ListArray.from_arrays([0, 100], column) for column in HUNDREDS],
        [pa.StructArray.from_arrays([column], ["inner"]) for column in HUNDREDS],
        [pa.array([[]]), pa.array([["x"]]), pa.array([[]])],
    ):
        model.write_scores(parts(columns), "s.parquet", keep="k")
        assert read_back("s.parquet") == values(columns)


def test_ordered_categories_keep_their_order(model):
    grades = pa.array(pd.Categorical(["low", "high"], ["low", "mid", "high"][::-1], ordered=True))
    model.write_scores(parts([grades, grades]), "s.parquet", keep="k")
    assert pd.read_parquet("s.parquet")["k"].dtype == grades.to_pandas().dtype


def test_polars_reads_no_category_as_null(model):
    frames = [pl.DataFrame({"a": [1.0], "k": pl.Series([k], dtype=pl.Enum([k]))}) for k in "pq"]
    model.write_scores(frames, "s.parquet", keep="k")
    assert pl.read_parquet("s.parquet")["k"].to_list() == ["p", "q"]
    model.write_scores(iter(frames[:1] * 2), "s.parquet", keep="k")
    assert pl.read_parquet("s.parquet")["k"].dtype == pl.Enum(["p"])
    with pytest.raises(ss.InputError, match="'k' is an Enum of Polars whose categories change"):
        model.write_scores(iter(frames), "s.parquet", keep="k")


def test_values_after_too_many_nulls_are_kept_as_text(model, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_BATCHES", 2)
    with pytest.warns(ss.SketchWarning, match="no value in 2 rows, so later values become text"):
        reader = model.scores(parts([[None], [None], [7]]), keep="k")
    assert reader.read_all()["k"].to_pylist() == [None, None, "7"]


def write_lines(path, ids):
    Path(path).write_text("".join(json.dumps({"a": 1, "k": k}) + "\n" for k in ids))


def test_ids_of_json_lines_lose_no_digit_in_a_later_batch(model, monkeypatch):
    monkeypatch.setattr(batching, "MOST_ROWS", 1)
    for ids in ([None, 2**60 + 1], [None, "x"], [1, 1.5]):
        write_lines("x.jsonl", ids)
        assert model.scores("x.jsonl", keep="k").read_all()["k"].to_pylist() == ids
    write_lines("x.jsonl", [1, 2**64 - 1])
    with pytest.raises(ss.InputError, match="'int64' at first and 'string' later"):
        model.scores("x.jsonl", keep="k").read_all()


def test_a_null_feature_of_json_lines_gets_every_digit_of_its_mean():
    model = ss.factorize(pa.table({"a": [1.7e9, 1.7e9 + 63]}), 1, center=True, missing="mean")
    Path("x.jsonl").write_text('{"a": null}\n')
    with filled(100):
        assert model.scores("x.jsonl").read_all()["component_0"].to_pylist() == [0]


def test_workers_join_types_as_one_process_does(model):
    model.save("m.sketch")
    source = files(columns := [pa.nulls(1), *HUNDREDS])
    assert not succeed(f"transform m.sketch {source} -o s.parquet --keep k --workers 2").err
    assert read_back("s.parquet") == values(columns)
