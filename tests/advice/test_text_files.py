"""The advice for delimited text, JSON Lines, svmlight and Matrix Market."""

import contextlib
import functools
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.io import batching, plaintext
from streamsketch.io.delimited import text
from streamsketch.io.files import Piece
from streamsketch.io.plaintext import market, svmlight
from tests.support.advice import refused

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

ROWS = np.array([[1.0, 2], [3, 4]])
BOTH, FIRST = ROWS.T @ ROWS, [[10.0]]  # the products of both columns, and of the first alone


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def product(*rows):
    return np.array(rows, float).T @ np.array(rows, float)


def gram(source, keys=None, **options):
    sketch = ss.ExactProduct(**options) if keys is None else ss.ProjectedProduct(4, seed=0)
    sketch.consume(source, keys=keys)
    return np.asarray(sketch.finalize())


class File:
    """A file that is refused, and the changes that a user makes to it."""

    def __init__(self, name, content, **options):
        self.name, self.content, self.options = name, content, options

    def read(self, **options):
        return self.edited("", "", **options)

    def edited(self, old, new, **options):
        assert old in self.content
        Path(self.name).write_text(self.content.replace(old, new), encoding="utf-8")
        return gram(self.name, **self.options | options)

    def renamed(self, name, **options):
        return File(name, self.content).read(**options)

    def converted(self, remedy, **options):
        names = {"pandas": pd, "numpy": np, "json": json, "path": self.name}
        exec(remedy.partition("convert it with ")[2], names)
        return gram("data.parquet", **options)


@contextlib.contextmanager
def refusing(name, content, match, **options):
    file = File(name, content, **options)
    with refused(file.read, match) as advice:
        yield file, advice


# The code that some advice gives leaves its file for Python to close.
runs_code = pytest.mark.filterwarnings("ignore::ResourceWarning")


def test_spellings_of_numbers():
    with refusing("t.csv", "a;b\n1;2\n3;4,000\n", "could be a decimal") as (file, advice):
        plain = file.edited(file.content, "a,b\n1,2\n3,4.000\n")
        advice.follow("save the file with decimal points, no thousands", plain, BOTH)
    with refusing("t.csv", "a;b\n1,0;2,0\n3;4.0\n", "lacks the decimal mark") as (file, advice):
        advice.follow("use one mark throughout", file.edited(".", ","), BOTH)
    with refusing("t.csv", "a,b\n1,$2\n3,$4\n", "not a plain number") as (file, advice):
        advice.follow("save it without currency, percent or", file.edited("$", ""), BOTH)


def test_a_cell_that_is_no_number():
    with refusing("t.csv", "a,b\n1,2\n3,?\n", "not a number") as (file, advice):
        advice.follow("correct the cell", file.edited("?", "4"), BOTH)
        emptied = file.edited("?", "", missing="skip")
        advice.follow('empty it and use missing="skip"', emptied, product([1, 2]))
        advice.follow("leave the column out with features=", file.read(features="a"), FIRST)
    with refusing("t.csv", "a,b\n1,true\n3,true\n5,no\n", "neither true") as (file, advice):
        mended = file.edited("no", "false")
        advice.follow("correct the cell", mended, product([1, 1], [3, 1], [5, 0]))


def test_a_cell_that_is_empty():
    lines = '{"a": 1, "b": 2}\n{"a": 3, "b": null}\n'
    for name, content in (("t.csv", "a,b\n1,2\n3,null\n"), ("t.jsonl", lines)):
        with refusing(name, content, "line [23]") as (file, advice):
            advice.follow("fill it in", file.edited("null", "4"), BOTH)
            filled = [file.read(missing="zero"), file.read(missing="skip")]
            right = [product([1, 2], [3, 0]), product([1, 2])]
            advice.follow('use missing="zero" or "skip"', filled, right)
            advice.follow("leave the column out with features=", file.read(features="a"), FIRST)


def test_a_weight_that_is_empty():
    def weighed(name, content):
        Path(name).write_text(content)
        (sketch := ss.ExactProduct()).consume(name, weights="w")
        return np.asarray(sketch.finalize())

    for name, content in (("t.csv", "a,w\n3,null\n"), ("t.jsonl", '{"a": 3, "w": null}\n')):
        with refused(functools.partial(weighed, name, content)) as advice:
            advice.follow("fill it in", weighed(name, content.replace("null", "2")), [[18.0]])


def test_a_value_far_down_in_a_column_that_was_left_out(monkeypatch):
    monkeypatch.setattr(text, "HEAD_CHARS", 8)
    monkeypatch.setattr(text, "CHUNK_CHARS", 8)
    content = "a,\n" + "1,\n" * 20 + "3,4\n"
    with refusing("t.csv", content, "column with no name", missing="zero") as (file, advice):
        advice.follow("delete it", file.edited("4", ""), [[29.0]])
        advice.follow("name the column", file.edited("a,", "a,b"), [[29.0, 12], [12, 16]])
    file = File("t.csv", "a,b\n" + "1,two\n" * 20 + "3,4\n")
    Path(file.name).write_text(file.content)
    piece = Piece(Path(file.name), on_text=lambda names: None)
    with refused(lambda: gram(piece), "is not a number, yet line 22") as advice:
        right = product(*[[1, 2]] * 20, [3, 4])
        advice.follow("correct the column", file.edited("two", "2"), right)
        advice.follow("leave it out with features=", file.read(features="a"), [[29.0]])


def test_a_row_without_a_key():
    with refusing("t.csv", "k,a\np,1\n,3\n", "cell is empty", keys="k") as (file, advice):
        right = gram(pd.DataFrame({"k": ["p", "q"], "a": [1, 3]}), keys="k")
        advice.follow("give every row a key", file.edited("\n,", "\nq,"), right)


def test_lines_that_are_no_rows():
    content, named = "k,a\np,1\nq,3\nTotal,4\n", {"features": "a"}
    with refusing("t.csv", content, "sum up", **named) as (file, advice):
        both = [file.edited("Total,4\n", ""), file.edited("Total", "r")]
        advice.follow("delete it or, if it is data, change its label", both, [FIRST, [[26.0]]])
    with refusing("t.csv", "a,k\n1,p\n3,q\n4\n", "has 1 cells", **named) as (file, advice):
        both = [file.edited("4\n", ""), file.edited("4\n", "4,r\n")]
        advice.follow("complete or delete the line", both, [FIRST, [[26.0]]])
    with refusing("t.csv", "a,k\n1,p\n0,q\n3,r, s\n", "has 3 cells", **named) as (file, advice):
        advice.follow("and quote any cell that holds", file.edited("r, s", '"r, s"'), FIRST)
    with refusing("t.csv", 'a,k\n1,p\n3,"q\n', "never closed", **named) as (file, advice):
        advice.follow("close it", file.edited("q", 'q"'), FIRST)


def test_a_header_that_is_short():
    with refusing("t.csv", "a\n1,2\n3,4\n", "1 of the 2 names") as (file, advice):
        advice.follow("name every column, and if", file.edited("a", "a,b"), BOTH)
        split = file.edited("\n", ";\n")
        advice.follow("separate the cells with semicolons", split, product([1.2], [3.4]))


def test_a_line_that_could_be_a_header():
    with refusing("t.csv", "0,1\n1,2\n3,4\n", "header or data") as (file, advice):
        both = [file.edited("0,1", "a,b"), file.edited("0,1", "a,b\n0,1")]
        right = [BOTH, product([0, 1], *ROWS)]
        advice.follow("begin the file with a line of names", both, right)
        both = [file.read(features=["0", "1"]), file.read(features=["f0", "f1"])]
        advice.follow("name columns in features=", both, right)
    with refusing("t.csv", "x,7\n1,2\n3,4\n", "stands among numbers") as (file, advice):
        advice.follow("correct the cell", file.edited("x", "0"), product([0, 7], *ROWS))
        advice.follow("give every column a name that is not", file.edited("7", "y"), BOTH)


def test_a_file_of_blank_lines():
    Path("good.csv").write_text("a,b\n1,2\n")
    (blank := Path("late.csv")).write_text("\n \n")
    with refused(lambda: gram("*.csv"), "only blank lines") as advice:
        blank.write_text("a,b\n3,4\n")
        advice.follow("write it again", gram("*.csv"), BOTH)
        blank.unlink()
        advice.follow("remove it", gram("*.csv"), product([1, 2]))


def test_binary_data():
    with zipfile.ZipFile("t.csv", "w") as archive:
        archive.writestr("inner.csv", content := "a,b\n1,2\n3,4\n")
    with refused(lambda: gram("t.csv"), "binary data") as advice:
        shutil.unpack_archive("t.csv", format="zip")
        advice.follow("unpack an archive", gram("inner.csv"), BOTH)
        exported = File("sheet.csv", "\ufeff" + content.replace("\n", "\r\n"))  # as Excel does
        advice.follow("export a workbook as CSV", exported.read(), BOTH)
        padded = File("t.csv", content + "\0\0")
        with pytest.raises(ss.InputError, match="binary data"):
            padded.read()
        advice.follow("remove the NUL characters", padded.edited("\0", ""), BOTH)


@runs_code
def test_vectors_as_text():
    with refusing("t.vec", "2 2\ncat 1 2\ndog 3 4\n", "word vectors") as (file, advice):
        advice.follow("convert it with", file.converted(advice.remedies[0]), BOTH)
    with refusing("t.txt", "cat 1 2\ndog 3 4\n", "text or a date") as (file, advice):
        converted = file.converted(advice.remedies[0])
        advice.follow(". If it holds word vectors,", converted, BOTH)
        advice.follow("choose the numeric columns", file.read(features=["f1", "f2"]), BOTH)
    with refusing("t.vec", "1 2 0\n3 4 0\n", "word vectors") as (file, advice):
        advice.follow(
            "if it is a table, give it the suffix .txt", file.renamed("t.txt")[:2, :2], BOTH
        )
    with refusing("t.csv", 'v\n"[1, 2]"\n"[3, 4]"\n', "lists as text") as (file, advice):
        advice.follow("convert it with", file.converted(advice.remedies[0]), BOTH)
    rows = np.ones((2, 1001))
    content = f"v\n{rows[0]}\n{rows[1]}\n"
    with refusing("t.csv", content, "NumPy has shortened") as (file, advice):
        pd.DataFrame({"v": list(rows)}).to_parquet("t.parquet")
        advice.follow("save the table again, as Parquet", gram("t.parquet"), rows.T @ rows)


RECORDS = [{"id": "007", "a": 1, "run_time": 2e9}, {"id": "08", "a": 3, "run_time": 4e9}]


@runs_code
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_one_json_document(mark):
    def follow(content):
        with refusing("t.json", mark + content, "one JSON document") as (file, advice):
            converted = file.converted(advice.remedies[0], exclude="id")
            assert pd.read_parquet("data.parquet")["id"].tolist() == ["007", "08"]
            yield advice, converted

    right = product([1, 2e9], [3, 4e9])
    for advice, found in follow(json.dumps(RECORDS)):
        advice.follow('convert it with pandas.DataFrame(json.load(open(path, "rb")))', found, right)
    split = pd.DataFrame(RECORDS).to_json(orient="split", indent=1)
    for content in (json.dumps({"rows": RECORDS}, indent=1), split):
        for advice, found in follow(content):
            advice.follow('.to_parquet("data.parquet")', found, right)
    with refusing("t.jsonl", mark + "[[1, 2], [3, 4]]", "one JSON document") as (file, advice):
        advice.follow('.to_parquet("data.parquet")', file.converted(advice.remedies[0]), BOTH)


@runs_code
def test_lines_that_are_no_records():
    with refusing("t.jsonl", "[1, 2]\n[3, 4\n", "not one whole") as (file, advice):
        advice.follow("correct it or, if the file is", file.edited("4", "4]"), BOTH)
    with refusing("t.jsonl", json.dumps(ROWS.tolist(), indent=1), "one whole") as (file, advice):
        converted = file.converted(advice.remedies[0])
        advice.follow("if the file is one JSON document,", converted, BOTH)
    with refusing("t.jsonl", '{"a": 1}\n3\n', "not an object") as (file, advice):
        advice.follow("correct it", file.edited("3", '{"a": 3}'), FIRST)
    with refusing("t.jsonl", '{"a": 1, "a": 2}\n', "repeats the key") as (file, advice):
        mended = file.edited('"a": 2', '"b": 2')
        advice.follow("give each a name of its own", mended, product([1, 2]))
    with refusing("t.jsonl", '{"a": 1, "b": 2}\n{"a": 3, "b": "4"}', "unlike") as (file, advice):
        advice.follow("correct the column", file.edited('"4"', "4"), BOTH)
        advice.follow("leave it out with features=", file.read(features="a"), FIRST)


def test_a_key_that_comes_late(monkeypatch):
    monkeypatch.setattr(batching, "MOST_ROWS", 1)
    content = '{"a": 1}\n{"a": 3, "b": 4}\n'
    with refusing("t.jsonl", content, "new key") as (file, advice):
        advice.follow("give it a value in every line", file.edited("1}", '1, "b": 2}'), BOTH)
        advice.follow("leave it out with features=", file.read(features="a"), FIRST)
    with refusing("t.jsonl", content, "new key", missing="zero") as (file, advice):
        mended = file.edited("1}", '1, "b": null}')
        advice.follow("put it in the first line too, if only", mended, product([1, 0], [3, 4]))
        advice.follow("leave it out with features=", file.read(features="a"), FIRST)


def test_a_line_that_is_too_long(monkeypatch):
    monkeypatch.setattr(plaintext, "MAX_LINE_CHARS", 8)
    monkeypatch.setattr(batching, "BATCH_BYTES", 8)
    with refusing("t.jsonl", "[1, 2] [3, 4]\n", "longer than the limit") as (file, advice):
        advice.follow("write one record to a line", file.edited("] ", "]\n"), BOTH)
        np.save("t.npy", ROWS)
        advice.follow("save data this wide as .npy or .npz", gram("t.npy"), BOTH)


def test_what_may_not_be_svmlight():
    with refusing("t.txt", "1 2:30 5:15\n3 2:45 5:20\n", "could be a time") as (file, advice):
        advice.follow("suffix .csv or", file.renamed("t.csv", features="f0"), FIRST)
        pairs = file.renamed("t.svm", features=["2", "5"])
        advice.follow("give the file the suffix .csv or .svm", pairs, product([30, 15], [45, 20]))
    with refusing("t.svm", "1\n3\n", "no index:value pair") as (file, advice):
        advice.follow("if it is a table, give it the suffix .csv", file.renamed("t.csv"), FIRST)


def test_flaws_in_svmlight(monkeypatch):
    with refusing("t.svm", "0 1:1 2:2\n0 1:3 2=4\n", "no label") as (file, advice):
        advice.follow("correct the line", file.edited("=", ":"), BOTH)
    with refusing("t.svm", "0 1:1 2:2\n0 1:3 2:4 2:5\n", "repeats") as (file, advice):
        advice.follow("give each feature one value", file.edited(" 2:5", ""), BOTH)
    monkeypatch.setattr(svmlight, "_FREE_NAMES", 8)
    with refusing("t.svm", "0 1:1 300:2\n0 1:3 300:4\n", "for 300 features") as (file, advice):
        advice.follow("number the features densely", file.edited("300", "2"), BOTH)
        sp.save_npz("t.npz", sp.csr_array((ROWS.ravel(), [0, 299] * 2, [0, 2, 4])))
        advice.follow("save the matrix with scipy.sparse", gram("t.npz")[::299, ::299], BOTH)


BANNER = "%%MatrixMarket matrix coordinate real general"
MARKET = f"{BANNER}\n2 2 4\n1 1 1\n1 2 2\n2 1 3\n2 2 4\n"


@contextlib.contextmanager
def flawed(old, new, match):
    """The advice for MARKET with one flaw, and the product once that is undone."""
    with refusing("t.mtx", MARKET.replace(old, new), match) as (file, advice):
        yield advice, file.edited(file.content, MARKET)


def test_flaws_in_the_header_of_matrix_market(monkeypatch):
    with refusing("t.mtx", MARKET.partition("\n")[2], "it begins with") as (file, advice):
        banner = advice.remedies[0].split("'")[1]
        begun = file.edited(file.content, f"{banner}\n{file.content}")
        advice.follow("begin it with a line such as", begun, BOTH)
    with flawed("real", "complex", "complex values") as (advice, mended):
        advice.follow("save real numbers", mended, BOTH)
    with flawed("\n2 2 4\n1", f"\n2 {2**50} 4\n1", "declares a size") as (advice, mended):
        advice.follow("correct it", mended, BOTH)
    with flawed("general\n2 2", "symmetric\n2 3", "not square") as (advice, mended):
        advice.follow("correct its header", mended, BOTH)
    with flawed(MARKET, BANNER, "before its line of sizes") as (advice, mended):
        advice.follow("copy or write it again", mended, BOTH)
    monkeypatch.setattr(market, "MAX_HEADER_BYTES", 100)
    monkeypatch.setattr(text, "HEAD_CHARS", 100)
    with flawed("general", "general" + "\n% note" * 50, "header is longer") as (advice, mended):
        advice.follow("shorten the comments", mended, BOTH)


def test_flaws_in_the_entries_of_matrix_market(monkeypatch):
    with flawed("2 1 3\n", "", "3 of its 4 entries") as (advice, mended):
        advice.follow("copy or write it again", mended, BOTH)
    for old, new in (("2 1 3", "2 1 x"), ("real", "pattern")):
        with flawed(old, new, "line [35] ") as (advice, mended):
            advice.follow("correct the line, or the header", mended, BOTH)
    with refusing("t.mtx", MARKET + "2 2 1\n", "follows the last") as (file, advice):
        advice.follow("delete what is too much", file.edited("2 2 1\n", ""), BOTH)
        counted = file.edited("2 2 4\n1", "2 2 5\n1")
        advice.follow("correct the line of sizes", counted, product([1, 2], [3, 5]))
    with refusing("t.mtx", MARKET.replace("general", "symmetric"), "mirror") as (file, advice):
        advice.follow("declare it general", file.edited("symmetric", "general"), BOTH)
        lower = file.edited("2 2 4\n1 1 1\n1 2 2", "2 2 3\n1 1 1")
        advice.follow("keep one triangle", lower, product([1, 3], [3, 4]))
    monkeypatch.setattr(market, "_parse", lambda *given: None)
    with refusing("t.mtx", MARKET, "damaged after line") as (file, advice):
        advice.cannot_follow("copy or write it again", "no known file fails only Arrow's parser")


def test_matrix_market_that_does_not_fit_in_memory(monkeypatch):
    def write(matrix, name="t.mtx"):
        scipy.io.mmwrite(name, matrix)
        return name

    monkeypatch.setattr(limits, "memory_limit", lambda: 24_000)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2_000)
    monkeypatch.setattr(text, "HEAD_CHARS", 500)
    monkeypatch.setattr(text, "CHUNK_CHARS", 500)
    tall = np.tile(ROWS, (800, 1))
    with refused(lambda: gram(write(tall)), "1,600 × 2 matrix") as advice:
        np.save("t.npy", tall)
        halves = [write(tall[:800], "a.mtx"), write(tall[800:], "b.mtx")]
        both = [gram("t.npy"), gram(halves)]
        advice.follow("save it as .npy, or in several smaller files", both, [800 * BOTH] * 2)
    with refused(lambda: gram(write(sp.csc_array(tall).tocoo())), "1,600 × 2 matrix") as advice:
        ordered = gram(write(sp.csr_array(tall).tocoo()))
        advice.follow("as a general matrix, with the entries sorted by", ordered, 800 * BOTH)
    repeats = sp.coo_array((np.ones(1000), ([0] * 1000, [0] * 1000)), shape=(1, 2))
    with refused(lambda: gram(write(repeats)), "one run of its entries") as advice:
        repeats.sum_duplicates()
        summed = gram(write(repeats))
        advice.follow("add up the entries that share a cell", summed, product([1000, 0]))
