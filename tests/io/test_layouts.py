"""Spaces as separators, row labels, and what the reader says where two readings are plausible."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.errors import InputError, SketchWarning
from streamsketch.inputs.selection import Selection
from streamsketch.io.delimited import text
from tests.support.formats import read

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

MATRIX = np.random.default_rng(0).normal(size=(6, 3))
AB = {"a": [1.5, -3], "b": [2, 4]}
BARE = {"f0": [1.5, -3], "f1": [2, 4]}


def load(content, features=None, **options):
    needed = Selection(features).needed
    batches = read(io.BytesIO(content.encode()), needed, **{"missing": "error", **options})
    return pa.Table.from_batches(batches).to_pydict()


def matrix_of(content, **options):
    return np.array(list(load(content, **options).values())).T


def test_spaces_without_a_header_separate_columns(tmp_path):
    (path := tmp_path / "m.txt").write_text("120 200 150\n130 210 160\n")
    (sketch := ss.QB(2)).consume(path)
    assert sketch.finalize().singular_values[0] == pytest.approx(404.34, abs=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fmt": "%26.18e"},
        {"fmt": "%-+26.18e"},
        {"delimiter": "\t\t"},
        {"delimiter": " \t "},
        {"newline": " \r\n"},
        {"header": "a b c"},
        {"header": "a b c", "comments": ""},
        {"header": "run 5 of, say, 7\n\n1 2 3", "footer": "that is; all"},
        {"header": "long\n" * 300},
        {"header": "a,b,c", "delimiter": ",", "footer": "the end"},
    ],
    ids=lambda options: str(options)[:50],
)
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX[:1], np.tile(MATRIX, (40, 1))], ids=len)
def test_numpy_savetxt(options, matrix):
    np.savetxt(file := io.StringIO(), matrix, **options)
    np.testing.assert_array_equal(matrix_of(file.getvalue()), matrix)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a b\n1.5 2\n-3 4", AB),
        ("# a b\n1.5 2\n# more\n\n-3 4\n#\n", AB),
        ("   a    b\n 1.5    2  \n  -3    4\n", AB),
        ("Survey of 2024\n\na b\n1.5 2\n-3 4\n", AB),
        ("Northern survey\na b\n1.5 2\n-3 4\n", AB),
        ("a b\n1,5 2\n-3,0 4\n", AB),
        ("a\t\tb\n1.500000\t2\n-3\t\t4\n", AB),
        ("a\tb\n1.5\t\t2\n-3\t\t4\n", AB),
        ('"a" "b"\n"1.5" "2"\n"-3" "4"\n', AB),
        ("1.5 2\n-3\t4\n", BARE),
        ("a b\tc\n1 2\t3\n4\t5 6\n7\t8\t9\n", {"a": [1, 4, 7], "b": [2, 5, 8], "c": [3, 6, 9]}),
        ("1,5 2,0\n-3,0 4,0\n", BARE),
        (" 0.15D+01 2\n-0.30D+01 4\n", BARE),
        ('"x y" z\n1 2\n', {"x y": [1], "z": [2]}),
        ("1 234\n2 345\n", {"f0": [1, 2], "f1": [234, 345]}),
        ("1 2\n120 200\n", {"f0": [1, 120], "f1": [2, 200]}),
        ("# note\n120 200\n", {"f0": [120], "f1": [200]}),
        ("# a b\n120 200\n", {"a": [120], "b": [200]}),
        ("a b\n10 200\n5 6\n", {"a": [10, 5], "b": [200, 6]}),
        ("amount\n1 234\n2 345\n", {"amount": [1234, 2345]}),
        ("net amount\n1 234 567\n", {"net amount": [1234567]}),
        ("net amount\n1 234\n56\n", {"net amount": [1234, 56]}),
        ('"net amount"\n1 234\n', {"net amount": [1234]}),
        ("net amount\n5\n6\n", {"net amount": [5, 6]}),
        ('"1 234"\n"2 345"\n', {"f0": [1234, 2345]}),
        ("1\u00a0234\n2\u00a0345\n", {"f0": [1234, 2345]}),
        ("1 234;5\n2 345;6\n", {"f0": [1234, 2345], "f1": [5, 6]}),
        ("1 234\t5\n2 345\t6\n", {"f0": [1234, 2345], "f1": [5, 6]}),
        ("a b,c d\n1, 2\n", {"a b": [1], "c d": [2]}),
    ],
)
def test_spaces(content, expected):
    assert load(content) == expected


@pytest.mark.parametrize("mark", "\t,;")
def test_spaces_in_text_cells_separate_nothing(mark):
    content = "where|at|a\n12 Main St|1 2|1.5\nRoom 7|3 4|-3\n".replace("|", mark)
    assert load(content, ("a",)) == {"a": AB["a"]}
    assert load("the point|a\n1 2|1.5\n3 4|-3\n".replace("|", mark), ("a",)) == {"a": AB["a"]}
    assert load("x y|1 2|1.5\nx z|3 4|-3\n".replace("|", mark), ("f2",)) == {"f2": AB["a"]}


def test_empty_cell_between_tabs_is_missing():
    assert load("a\tb\tc\n1\t\t3\n4\t5\t\n", missing="zero")["b"] == [None, 5]
    assert load("1\t\t3\n4\t\t6\n", missing="zero")["f1"] == [None, None]


def test_spaces_and_quotes_span_chunks(monkeypatch):
    monkeypatch.setattr(text, "HEAD_CHARS", 64)
    monkeypatch.setattr(text, "CHUNK_CHARS", 16)
    content = "note a\n" + '  "one  two\n three" 1\n' * 40
    assert load(content, ("a",)) == {"a": [1] * 40}
    with pytest.raises(InputError, match="line 82 has 3 cells where the table has 2: 'x 1 2'"):
        load(content + "x 1 2\n", ("a",))


INDEXES = {
    "floats": pd.Index(np.linspace(0.5, 3, 6)),
    "shuffled": pd.Index([7, 3, 9, 1, 5, 20]),
    "text": pd.Index(list("uvwxyz")),
    "dates": pd.date_range("2024-01-01", periods=6),
    "levels": pd.MultiIndex.from_product([[1, 2], [0.5, 1.5, 2.5]]),
    "mixed levels": pd.MultiIndex.from_product([["p", "q"], [1, 2, 3]]),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("columns", [list("abc"), [400, 450, 520], None, ["f0", "f1", "f2"]])
@pytest.mark.parametrize("mark", ",\t")
def test_index_of_pandas_is_no_feature(index, columns, mark):
    frame = pd.DataFrame(MATRIX, INDEXES[index], columns)
    expected = frame.rename(columns=str).to_dict("list")
    assert load(frame.to_csv(sep=mark)) == expected


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("saves_index", [True, False])
def test_index_that_pandas_read_back_is_no_feature(index, saves_index):
    content = pd.DataFrame(MATRIX, INDEXES[index], list("abc")).to_csv()
    for _ in range(2):
        frame = pd.read_csv(io.StringIO(content), float_precision="round_trip")
        content = frame.to_csv(index=saves_index)
        np.testing.assert_array_equal(matrix_of(content), MATRIX)


def test_what_pandas_writes_with_spaces():
    frame = pd.DataFrame(AB)
    assert load(frame.to_string()) == load(frame.to_csv(sep=" ")) == AB


@pytest.mark.parametrize("mark", " \t,;")
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"a"|"b"\n"1"|1.5|2\n"2"|-3|4\n', AB),
        ('"a"|"b"\n"7"|1.5|2\n"3"|-3|4\n', AB),
        ('"a"|"b"\n"Mazda RX4"|1.5|2\n"Fiat, 128"|-3|4\n', AB),
        ("a|b\n1|1.5|2\n2|-3|4\n", AB),
        ("a|b\nann|1.5|2\nbob|-3|4\n", AB),
        ('"x"\n"1"|234\n"2"|345\n', {"x": [234, 345]}),
        ('"400"|"450"\n"s1"|1.5|2\n"s2"|-3|4\n', {"400": AB["a"], "450": AB["b"]}),
    ],
)
def test_write_table_of_r(content, expected, mark):
    assert load(content.replace("|", mark)) == expected


def test_empty_corner_marks_a_header():
    assert load(",400,450,520\ns1,0.5,0.7,0.2\n") == {"400": [0.5], "450": [0.7], "520": [0.2]}
    assert load(",40,7\n0,1,2\n1,3,4\n") == {"40": [1, 3], "7": [2, 4]}
    assert load(",1,2\n3,4,5\n,6,7\n", missing="zero")["f0"] == [None, 3, None]


def test_labels_are_features_only_by_name():
    content = ",Unnamed: 0,a\n0.5,7,1\n"
    assert load(content, ("*",)) == {"a": [1]}
    assert load(content, ("f0", "a")) == {"f0": [0.5], "a": [1]}
    assert load(content, ("Unnamed: 0",)) == {"Unnamed: 0": [7]}


@pytest.mark.parametrize(
    ("content", "message", "usual", "other"),
    [
        ("a b\n1 234\n", "read as one number", {"a b": [1234]}, {"a": [1], "b": [234]}),
        (",9,2\n7,3,4\n", "could be a header", {"f1": [9, 3]}, {"9": [3]}),
        (
            "id,400,450,520\ns1,0.5,0.7,0.2\ns2,0.1,0.3,0.4\n",
            "could be a header",
            {"f1": [400, 0.5, 0.1]},
            {"400": [0.5, 0.1]},
        ),
        ("k,,a\n1,2,3\n", "no name for 'f1'", {"f1": [2]}, {"a": [3]}),
    ],
)
def test_doubt_is_voiced_and_features_settle_it(content, message, usual, other):
    with pytest.warns(SketchWarning, match=f"^standard input: .*{message}.*features="):
        found = load(content, on_text=lambda names: None, missing="zero")
    assert {name: found[name] for name in usual} == usual
    assert load(content, tuple(usual)) == usual
    assert load(content, tuple(other)) == other


def test_features_settle_a_header_that_is_otherwise_refused():
    content = "0,1,2\n5,6,7\n8,9,4\n"
    assert load(content, ("1",)) == {"1": [6, 9]}
    assert load(content, ("f1",)) == {"f1": [1, 6, 9]}


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("1 234\n56\n", "read as one number", {"f0": [1234, 56]}),
        ("1,5 2\n-3,0 4\n", "split at its spaces", BARE),
        ("1 2\t3\n", "split at its spaces", {"f0": [1], "f1": [2], "f2": [3]}),
        ("sum in euro\n1 234\n", "read as one number", {"sum in euro": [1234]}),
        ("a\tb\n9\t1.5\t2\n5\t-3\t4\n", "one name short", AB),
        ("a,b\nann,1,5\nbob,2,5\n", "if commas are decimal marks", {"a": [1, 2], "b": [5, 5]}),
    ],
)
def test_other_doubts(content, message, expected):
    with pytest.warns(SketchWarning, match=message):
        assert load(content) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("120 200 150\n130 210 160\n140 220\n", "line 3 has 2 cells where the table has 3"),
        ("a b\n1 2\n3 4 5\n6 7\n", "line 3 has 3 cells"),
        ("a b\n1 2\n3 x\n", "line 3, column 'b': 'x'"),
        ("a b\n1.5 2 3\n4.5 5 6\n", "line 2 has 3 cells"),
        ("price\n12 EUR\n13 EUR\n", "not a plain number"),
    ],
)
def test_refused(content, message):
    with pytest.raises(InputError, match=message):
        load(content)
