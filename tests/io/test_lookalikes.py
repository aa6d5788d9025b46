"""Text that would parse as one thing and may mean another. Every line of advice is run."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_svmlight_file

import streamsketch as ss
from streamsketch.io.delimited import text
from tests.support import cli
from tests.support.formats import matrix_in, refusal

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

ROWS = np.array([[1, 2.5], [4, -5], [7, 0.125]])
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def ignore(names):
    pass


def complaint(name, **options):
    """The error or the warning."""
    with pytest.raises((ss.InputError, ss.SketchWarning)) as caught:
        matrix_in(name, **options)
    return str(caught.value)


def converted(message, name, **options):
    exec(
        message.split("convert it with ")[1],
        {"pandas": pd, "numpy": np, "json": json, "path": name},
    )
    return matrix_in("data.parquet", **options)


DOCUMENTS = {
    **{
        orient: json.loads(FRAME.to_json(orient=orient))
        for orient in ("columns", "index", "split", "table", "records", "values")
    },
    "lists": FRAME.to_dict("list"),
    "rows under a key": {"rows": ROWS.tolist()},
    "records beside facts": {"count": 3, "items": FRAME.to_dict("records")},
    "matrix beside its shape": {"shape": [3, 2], "data": ROWS.tolist()},
    "lists beside facts": {"version": 1, "table": FRAME.to_dict("list")},
}


@pytest.mark.parametrize("on_text", [None, ignore])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("form", DOCUMENTS)
def test_a_json_document_is_never_one_observation_in_silence(form, indent, on_text):
    message = complaint(
        written("m.json", json.dumps(DOCUMENTS[form], indent=indent)), on_text=on_text
    )
    assert "one JSON document" in message
    assert_array_equal(converted(message, "m.json"), ROWS)


def test_json_that_is_a_record():
    lists = '{"a": [1, 4], "b": [2, 5]}\n'
    assert matrix_in(written("m.jsonl", lists)).tolist() == [[1, 4, 2, 5]]
    assert matrix_in(written("m.json", 2 * lists)).shape == (2, 4)
    assert matrix_in(written("m.json", '{"id": 7, "v": [1, 2]}')).tolist() == [[7, 1, 2]]
    with pytest.warns(ss.SketchWarning, match="read as one observation"):
        assert matrix_in(written("m.json", lists)).tolist() == [[1, 4, 2, 5]]
    assert "standard input: it is one" in cli.run("qb - --rank 1", stdin=lists.encode()).err


@pytest.mark.parametrize("name", ["m.txt", "m.dat", "m"])
@pytest.mark.parametrize(
    "lines",
    [
        "1 1:11 2:12\n0 1:21 2:22\n",
        "1 0:11 1:12 2:13\n" * 400,
        "1 3:11 7:12\n0 5:21\n",
        "1 3:11 7:12\n0\n",
        "1 qid:1 1:nan 2:12 # a note\n",
    ],
    ids=lambda lines: lines[:24],
)
def test_svmlight_whose_pairs_look_like_times(name, lines):
    expected = load_svmlight_file(written(name, lines))[0].toarray()
    assert_array_equal(matrix_in(name), expected)


def test_svmlight_without_labels():
    assert matrix_in(written("m.txt", "1:11 2:12\n1:21 2:22\n")).tolist() == [[11, 12], [21, 22]]


def test_pairs_that_may_be_times():
    lines = "1 3:11 7:12\n0 5:21 9:22\n"
    assert "'3:11' could be a time" in refusal(written("m.txt", lines), on_text=ignore)
    assert matrix_in(written("m.svm", lines)).shape == (2, 9)
    assert matrix_in(written("m.csv", lines), on_text=ignore).tolist() == [[1], [0]]
    with pytest.warns(ss.SketchWarning, match="read as a table"):
        assert matrix_in(written("m.txt", "1 3:11\n0 5:21\n"), on_text=ignore).shape == (2, 1)
    for times in ("1 9:15 17:00\n2 9:30 16:45\n", "1 22:15 6:30\n2 9:30 16:45\n"):
        assert matrix_in(written("m.txt", times), on_text=ignore).tolist() == [[1], [2]]


@pytest.mark.parametrize("separator", "\t,;| ")
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("last", [4, 6])
def test_stray_quotes_around_rows(separator, place, last):
    notes = ["note", "fine", "ok", "ok", "ok", "ok", "ok", "ok"]
    notes[2], notes[last - 1] = '"well', 'done"'
    rows = [["a", "b"], *([f"{n}.5", str(7 * n % 5)] for n in range(7))]
    lines = (separator.join([*r[:place], n, *r[place:]]) for r, n in zip(rows, notes, strict=True))
    message = complaint(written("m.tsv", "\n".join(lines)), on_text=ignore)
    assert f"opens in line 3 and closes in line {last}" in message


def test_prose_over_several_lines_is_no_row():
    notes = ["Dear Ann,\nhello", "12 High St,\nLeeds, 4, UK\n\nthanks", "1\n2"]
    for frame in (FRAME, FRAME[["a"]]):
        frame.assign(note=notes).to_csv("m.csv", index=False)
        assert_array_equal(matrix_in("m.csv", on_text=ignore), frame)


@pytest.mark.parametrize("marks", [",.", ".,"])
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "rows",
    [
        [["1,200.5", "1"], ["2,750", "2"]],
        [["2,750", "1"], ["-3,000", "2"], ["1,200.5", "3"]],
        [["2,750", "1"], ["1,200,000", "2"], ["3,400,000", "2"]],
        [["2,750", "1"], ["750.25", "2"], ["0.5", "2"]],
        [["2,750", "1,200.5"], ["3,000", "2"]],
    ],
)
def test_thousands_that_other_cells_settle(rows, separator, marks):
    lines = (
        ["a", "b"],
        *([f'"{cell}"'.translate(str.maketrans(",.", marks)) for cell in row] for row in rows),
    )
    expected = [[float(cell.replace(",", "")) for cell in row] for row in rows]
    assert matrix_in(written("m.csv", "\n".join(map(separator.join, lines)))).tolist() == expected


def test_thousands_stay_settled_in_later_chunks(monkeypatch):
    monkeypatch.setattr(text, "HEAD_CHARS", 64)
    monkeypatch.setattr(text, "CHUNK_CHARS", 64)
    assert matrix_in(written("m.csv", "a,b\n0.5,1\n" + "7,1\n" * 99 + '"2,750",1\n'))[-1, 0] == 2750


def test_one_slip_does_not_turn_decimals_into_thousands():
    assert "line 3" in refusal(written("m.csv", "a,b\n1.234,5.678\n1.234.567,2.345\n"))


WORDS = ["the", ",", '"', "1990", "#", "nan", "größe", ". . .", "total"]


@pytest.mark.parametrize("on_text", [None, ignore])
@pytest.mark.parametrize(
    ("name", "header", "end"),
    [("glove.txt", "", "\n"), ("w2v.txt", "9 6\n", "\n"), ("wiki.vec", "9 6\n", " \n")],
)
def test_word_vectors(name, header, end, on_text):
    vectors = np.random.default_rng(0).normal(size=(9, 6)).round(4)
    lines = (
        " ".join([word, *map(str, row)]) + end for word, row in zip(WORDS, vectors, strict=True)
    )
    message = refusal(written(name, header + "".join(lines)), on_text=on_text)
    assert_allclose(converted(message, name), vectors, rtol=1e-6)
    assert pd.read_parquet("data.parquet").index.tolist() == WORDS


@pytest.mark.parametrize(
    "spell", [list, tuple, np.array, lambda row: "{{{},{}}}".format(*tuple(row))]
)
@pytest.mark.parametrize(
    "options",
    [{}, {"index": False, "sep": "\t", "encoding": "utf-16"}, {"header": False, "index": False}],
)
def test_lists_in_cells(spell, options):
    pd.DataFrame({"n": [5, 3, 9], "v": list(map(spell, ROWS.tolist()))}).to_csv("m.csv", **options)
    expected = np.column_stack([[5, 3, 9], ROWS])
    assert_array_equal(converted(refusal("m.csv"), "m.csv"), expected)
    with pytest.warns(ss.SketchWarning, match="left out.*convert it with"):
        assert_array_equal(matrix_in("m.csv", on_text=ignore), expected[:, :1])


@pytest.mark.parametrize("spell", [list, np.array])
@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("columns", [["v"], ["id", "v"]])
def test_long_lists_are_not_split_into_columns(spell, separator, header, columns):
    vectors = np.random.default_rng(0).normal(size=(3, 6)).round(3)
    frame = pd.DataFrame({"id": list("abc"), "v": list(map(spell, vectors.tolist()))})[columns]
    frame.to_csv("m.csv", sep=separator, header=header, index=header)
    message = refusal("m.csv", on_text=ignore)
    assert_array_equal(converted(message, "m.csv", on_text=ignore), vectors)


def test_the_command_prints_the_line_for_lists_as_it_is():
    pd.DataFrame({"id": list("abc"), "v": ROWS.tolist()}).to_csv("m.csv", index=False)
    message = cli.refusal("qb m.csv --rank 1")
    assert_array_equal(converted(message, "m.csv", on_text=ignore), ROWS)
    pd.DataFrame({"v": list(np.ones((2, 2000)))}).to_csv("m.csv")
    assert "NumPy has shortened them" in cli.refusal("qb m.csv --rank 1")


def test_scores_of_numbered_files_without_ids():
    Path("parts").mkdir()
    names = [f"parts/emb_{number}.csv" for number in range(11)]
    for number, name in enumerate(names):
        FRAME.assign(a=number).to_csv(name, index=False)
    model = ss.factorize("parts", 1)
    for source in ("parts", "parts/*.csv", sorted(names)):
        with pytest.warns(ss.SketchWarning, match="emb_10.csv' is read before .*emb_2") as caught:
            model.write_scores(source, "s.npy")
        assert len(caught) == 1
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(np.load("s.npy"), model.scores(sorted(names)).read_pandas())
    model.write_scores(names, "s.npy")
    model.write_scores("parts", "s.csv", keep="a")
    model.save("model")
    for workers in ("", "--workers 1"):
        assert (
            cli.succeed(f"transform model parts -o s.npy {workers}").err.count("is read before")
            == 1
        )
