"""JSON Lines, svmlight, compression, and the formats that are refused by name."""

import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file

import streamsketch as ss
from streamsketch.inputs.selection import Selection
from streamsketch.io import batching
from tests.support.formats import (
    EVERY,
    MATRIX,
    PACKERS,
    matrix_in,
    read,
    refusal,
)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[2**25, 8], ids=["together", "line by line"])
def any_runs(request, monkeypatch):
    monkeypatch.setattr(batching, "BATCH_BYTES", request.param)


def written(name, text):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('{"a":1,"b":2}\n\n{"b":0.5,"a":-3e2}', [[1, 2], [-300, 0.5]]),
        ('{"a":1,"b":null}\n{"b":2}\n{}\n', [[1, np.nan], [np.nan, 2], [np.nan, np.nan]]),
        ('{"a":true,"v":[1,2]}\n{"a":3,"v":[0.5,null]}\n', [[1, 1, 2], [3, 0.5, np.nan]]),
        ('{"a":1}\n{"a":100000000000000000000}\n{"a":NaN}\n', [[1], [1e20], [np.nan]]),
        ('{"m":[[1,2],[3,4]]}\n{"m":[[5,6],[7,8.5]]}\n', [[1, 2, 3, 4], [5, 6, 7, 8.5]]),
        ("[1, 2]\n[3.5, 4]\n", [[1, 2], [3.5, 4]]),
        ("1\n2.5\n", [[1], [2.5]]),
    ],
)
def test_json_values(any_runs, text, values):
    assert_array_equal(matrix_in(written("m.jsonl", text)), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a":1}\n{"a":2\n', "line 2 is not one whole JSON value"),
        ('{"a":1}\n{"a":2}{"a":3}\n', "line 2 is not one whole JSON value"),
        ('{"a":1}\n{"a":2}{"a":\n{"a":3}}\n', "line 2 is not one whole JSON value"),
        ('{"a":1}\n\n{"a":"2"}\n', "line 3: 'a' is '2'"),
        ('{"a":1}\n{"a":[2]}\n', "line 2: 'a' is [2]"),
        ('{"a":1}\nnull\n', "line 2 is not an object"),
        ('{"a":1}\n{"a":1,"a":2}\n', "line 2 repeats the key 'a'"),
        ('{"a":1}\n{"a":null}\n', "line 2 has no value for 'a'"),
        ('[1]\n["x"]\n', "line 2 is not a number or a list of numbers"),
        ('[{"a":1},{"a":2}]', "convert it with pandas.DataFrame"),
        ('[\n{"a":1}\n]', "convert it with pandas.DataFrame"),
        ("[[1,2],[3,4]]", "convert it with pandas.DataFrame"),
        ('{"a":1}\n{"a":' + "[" * 10**5 + "\n", "line 2 is not one whole JSON value"),
    ],
    ids=lambda value: value[:30],
)
def test_json_is_refused_with_its_line(any_runs, text, message):
    assert message in refusal(written("m.json", text), missing="error")


def test_json_columns_that_are_no_numbers(any_runs):
    text = '{"id":"a","meta":{"x":1},"v":[1,2]}\n{"id":"b","v":[3,4],"note":"late"}\n'
    notes = []
    assert_array_equal(matrix_in(written("m.jsonl", text), on_text=notes.extend), [[1, 2], [3, 4]])
    assert set(notes) == {"id", "meta", "note"}
    assert "choose the numeric columns with features=" in refusal("m.jsonl")
    mixed = written("m.jsonl", '{"id":"none","a":1}\n{"id":7,"a":2}\n')
    assert "unlike its value on other lines" in refusal(mixed, on_text=notes.extend)
    assert_array_equal(matrix_in(mixed, needed=Selection(("a",)).needed), [[1], [2]])


def test_json_key_that_comes_late_is_not_lost(monkeypatch):
    path = written("m.jsonl", '{"a":1}\n{"a":2,"b":3}\n')
    assert_array_equal(matrix_in(path), [[1, np.nan], [2, 3]])
    monkeypatch.setattr(batching, "BATCH_BYTES", 8)
    assert "line 2 brings the new key 'b'" in refusal(path)
    assert_array_equal(matrix_in(path, needed=Selection(("a",)).needed), [[1], [2]])


@pytest.mark.parametrize("keys", [[2**60 + 1, 2**60], ["p", "q"]])
def test_json_keys_stay_as_they_are(keys):
    frame = pd.DataFrame({"id": keys, "a": [1.0, 2.0]})
    frame.to_json("m.jsonl", orient="records", lines=True)
    assert next(read(Path("m.jsonl"), keys="id"))["id"].to_pylist() == keys


@pytest.mark.parametrize("name", ["m.jsonl", "m.svm"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_as_windows_saves_it(name, encoding):
    EVERY[name](name, MATRIX)
    Path(name).write_text(Path(name).read_text(), encoding, newline="\r\n")
    assert_array_equal(matrix_in(name), MATRIX)


def test_svmlight_labels_are_no_features(any_runs):
    text = "# note\n+1 qid:7 3:+2.5e0\t1:1 # 4:9\n\n1,2 2:-.5\n-1\n 3:4.\n"
    values = [[1, 0, 2.5], [0, -0.5, 0], [0, 0, 0], [0, 0, 4]]
    for name in ("m.svm", "m.txt", "m.dat", "m"):
        assert_array_equal(matrix_in(written(name, text)), values)


def test_svmlight_files_line_up_by_index():
    first, second = MATRIX * [0, 1, 1, 1, 0], MATRIX
    dump_svmlight_file(first, np.ones(600), "a.svm")
    dump_svmlight_file(second, np.ones(600), "b.svm")
    sketch = ss.QB(5, seed=0)
    sketch.consume("*.svm")
    expected = np.linalg.svd(np.vstack([first, second]), compute_uv=False)
    assert_allclose(sketch.finalize().singular_values, expected)
    dump_svmlight_file(first, np.ones(600), "a.svm", comment="says that it counts from zero")
    assert_array_equal(matrix_in("a.svm"), first[:, :4])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:1,5", "line 2 holds '2:1,5'"),
        ("1 2:", "line 2 holds '2:'"),
        ("1 2 3:1", "line 2 holds '2'"),
        ("1 -2:1", "line 2 holds '-2:1'"),
        ("spam 2:1", "line 2 holds 'spam'"),
        ("1 2:1 3:1 2:1", "line 2 repeats the index 2"),
        ("1 99999999999:1", "the limit is"),
        ("1 9999999:1", "2 values for 9,999,999 features"),
    ],
)
def test_svmlight_is_refused_with_its_line(any_runs, line, message):
    assert message in refusal(written("m.svm", f"1 1:1\n{line}\n"))


def test_times_of_day_are_no_svmlight():
    assert "unknown" in refusal(written("log", "1 10:30 17:00\n2 9:15 16:45\n"))


@pytest.mark.parametrize("suffix", PACKERS)
def test_compression(suffix):
    pack, name = PACKERS[suffix], f"m.csv{suffix}"
    first, second = pack(b"a,b\n1,2\n"), pack(b"3,4\n" * 50)
    values = [[1, 2]] + [[3, 4]] * 50
    Path(name).write_bytes(first + second)  # As parallel compressors write it.
    assert_array_equal(matrix_in(name), values)
    assert sum(batch.num_rows for batch in read(io.BytesIO(first + second))) == 51
    for damaged in (first[:-3], first + second[:-5], first + b"?" + second[1:]):
        Path(name).write_bytes(damaged)
        assert "cut short, damaged" in refusal(name)
    EVERY["m.h5"]("m.h5", MATRIX)
    Path(f"m.h5{suffix}").write_bytes(pack(Path("m.h5").read_bytes()))
    assert "decompress it first" in refusal(f"m.h5{suffix}")


def test_xz_that_asks_for_a_huge_dictionary(monkeypatch):
    monkeypatch.setattr("streamsketch.io.streams._XZ_MEMORY", 2**20)
    Path("m.csv.xz").write_bytes(lzma.compress(b"a\n1\n"))
    assert "limit" in refusal("m.csv.xz")


@pytest.mark.parametrize("name", ["m.jsonl.gz", "m.svm.gz"])
def test_an_endless_line(monkeypatch, name):
    monkeypatch.setattr("streamsketch.io.plaintext.MAX_LINE_CHARS", 2**10)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**10)
    Path(name).write_bytes(PACKERS[".gz"](b"1" * 2**20))
    assert "a line is longer than the limit" in refusal(name)


def test_json_through_a_pipe():
    (batch,) = read(io.BytesIO(b'{"a": 1}\n{"a": 2}\n'))
    assert batch.to_pydict() == {"a": [1, 2]}


def test_a_title_in_json_makes_no_table_json():
    assert_array_equal(matrix_in(written("m.txt", '{"run": 7}\na,b\n1,2\n3,4\n')), [[1, 2], [3, 4]])


def test_zip_archives():
    with zipfile.ZipFile("m.zip", "w") as archive:
        archive.writestr("a.csv", "a\n1\n")
        archive.writestr("b.csv", "a\n2\n")
    assert "holds 'a.csv', 'b.csv', and not one file" in refusal("m.zip")
    with zipfile.ZipFile("m.zip", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("a.csv", "a\n1\n")
    assert "unpack it first" in refusal("m.zip")
    pd.DataFrame({"a": [1.5]}).to_csv("m.csv.zip", index=False)
    assert matrix_in("m.csv.zip") == [[1.5]]


def test_formats_that_are_refused_by_name():
    scipy.io.savemat("m.mat", {"x": MATRIX})
    EVERY["m.h5"]("v73.mat", MATRIX)
    for name in ("m.mat", "v73.mat"):
        assert "a MATLAB file is not read; convert it with numpy.save(" in refusal(name)
    EVERY["m.zip"]("M.XLSX", MATRIX)
    assert "Excel" in refusal("M.XLSX") and "pandas.read_excel(path)" in refusal("M.XLSX")
    pd.DataFrame(MATRIX).to_pickle("m.pkl")
    assert "a pickle" in refusal("m.pkl")
