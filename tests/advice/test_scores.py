"""The advice for scores, their kept columns and their files."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import result_files
from streamsketch.checks import limits
from streamsketch.inputs.sources import Part
from streamsketch.scoring.models import scorer_of
from streamsketch.storage import tables
from tests.support.advice import refused

TABLE = pa.table({"a": [1.0, 3.0], "id": ["p", "q"]})
PLAIN = {"component_0": [1, 3]}
KEPT = {"id": ["p", "q"]} | PLAIN


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model():
    return ss.factorize(TABLE, 1, exclude="id")


def scores(source, **options):
    return model().scores(source, **options).read_all().to_pydict()


def read_back(path):
    return ds.dataset(path, format=Path(path).suffix[1:]).to_table().to_pydict()


def written(source, *paths, **options):
    for path in paths:
        model().write_scores(source, path, **options)
    return list(map(read_back, paths))


def test_what_a_format_cannot_hold(monkeypatch):
    with refused(lambda: written(TABLE, "s.npy", keep="id")) as advice:
        found = written(TABLE, "s.parquet", "s.arrow", "s.csv", keep="id")
        advice.follow("to keep columns, write .parquet, .arrow or .csv", found, [KEPT] * 3)
    with refused(lambda: written(TABLE, "s.csv", as_list="v")) as advice:
        found = written(TABLE, "s.parquet", "s.arrow", as_list="v")
        advice.follow("for as_list, write .parquet or .arrow", found, [{"v": [[1], [3]]}] * 2)
    lists = TABLE.set_column(1, "id", [[["p"], ["q"]]])
    right = KEPT | {"id": [["p"], ["q"]]}
    with refused(lambda: written(lists, "s.csv", keep="id"), "CSV file cannot") as advice:
        found = written(lists, "s.parquet", "s.arrow", keep="id")
        advice.follow("write .parquet or .arrow", found, [right] * 2)
    mixed = pa.UnionArray.from_sparse(pa.array([0, 0], "int8"), [pa.array(["p", "q"])])
    mixed = TABLE.set_column(1, "id", mixed)
    with refused(lambda: written(mixed, "s.parquet", keep="id"), "Parquet cannot") as advice:
        advice.follow("write .arrow", written(mixed, "s.arrow", keep="id"), [KEPT])
    monkeypatch.setattr(tables, "_RUN_BATCHES", 1)
    coded = [pa.ListArray.from_arrays([0, 1], pa.array([k]).dictionary_encode()) for k in "pq"]
    parts = [TABLE[row : row + 1].set_column(1, "id", coded[row]) for row in (0, 1)]
    with refused(lambda: written(parts, "s.arrow", keep="id"), "Arrow file cannot") as advice:
        advice.follow("write .parquet", written(parts, "s.parquet", keep="id"), [right])


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_a_pipe():
    def piped(name):
        os.mkfifo(name)
        with ThreadPoolExecutor(1) as pool:
            received = pool.submit(Path(name).read_bytes)
            model().write_scores(TABLE, name)
        Path(f"copy-{name}").write_bytes(received.result())
        return read_back(f"copy-{name}")

    with refused(lambda: piped("s.npy"), "to a pipe") as advice:
        advice.follow("write .arrow or .csv", [piped("s.arrow"), piped("s.csv")], [PLAIN] * 2)


def test_an_output_that_is_an_input():
    pq.write_table(TABLE, "t.parquet")
    with refused(lambda: written("t.parquet", "t.parquet"), "is an input") as advice:
        advice.follow("give another path", written("t.parquet", "s.parquet"), [PLAIN])


def test_a_score_that_is_too_large():
    large = pa.table({"a": [1e6]})
    with refused(lambda: scores(large, dtype="float16"), "too large") as advice:
        advice.follow("use a wider dtype", scores(large, dtype="float32"), {"component_0": [1e6]})


def test_a_kept_column_that_is_named_like_a_score():
    clash = TABLE.rename_columns(["a", "component_0"])
    with refused(lambda: scores(clash, keep="component_0"), "name of a score") as advice:
        advice.follow("rename it", scores(clash.rename_columns(["a", "id"]), keep="id"), KEPT)
        advice.follow("do not keep it", scores(clash), PLAIN)


def test_kept_values_that_do_not_line_up():
    part = Part(np.ones((3, 1)), kept=pa.record_batch({"id": ["p", "q"]}))
    with refused(lambda: list(scorer_of(model()).batches([part])), "for each row") as advice:
        advice.follow("give a table", scores(TABLE, keep="id"), KEPT)


def test_parts_that_differ():
    parts = [TABLE, TABLE.append_column("id2", [[7, 8]])]
    with refused(lambda: scores(parts, keep="id*"), "only some of the source") as advice:
        each = [scores(part, keep="id*") for part in parts]
        advice.follow("score its parts one by one", each, [KEPT, KEPT | {"id2": [7, 8]}])
        advice.follow("keep what all have", scores(parts, keep="id")["id"], list("pqpq"))
    parts = [TABLE.set_column(1, "id", [[7, 8]]), TABLE]
    with refused(lambda: scores(parts, keep="id"), "'int64' at first") as advice:
        each = [scores(part, keep="id")["id"] for part in parts]
        advice.follow("score the parts one by one", each[0] + each[1], [7, 8, "p", "q"])
        alike = [part.cast(TABLE.schema) for part in parts]
        advice.follow("give it one type", scores(alike, keep="id")["id"], list("78pq"))


def test_a_result_file_that_cannot_be_loaded(monkeypatch):
    result_files.write(model(), path := Path("m.parquet"))
    shutil.copy(path, "copy")
    path.write_bytes(path.read_bytes()[:-20])
    with refused(lambda: ss.load(path), "cut short") as advice:
        shutil.copy("copy", path)
        advice.follow("restore it from a copy", ss.load(path).singular_values, [10**0.5])
    result_files.write(ss.factorize(pd.DataFrame(np.eye(50)), 50), path := Path("m.npz"))
    with monkeypatch.context() as smaller:
        smaller.setattr(limits, "memory_limit", lambda: 10_000)
        with refused(lambda: ss.load(path), "loading it needs") as advice:
            smaller.undo()
            advice.follow("load it on a larger machine", ss.load(path).singular_values, np.ones(50))
