"""CSV as programs, spreadsheets and people write it: the right values, or a message."""

import gzip
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from streamsketch.errors import InputError
from streamsketch.inputs.selection import Selection
from streamsketch.io.delimited import text
from tests.support.formats import read

CLEAN = "größe,b\n1.5,2\n-3,4000\n"
VALUES = {"größe": [1.5, -3.0], "b": [2.0, 4000.0]}


@pytest.fixture
def load(tmp_path):
    def load(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        batches = list(read(path, **options))
        return pa.Table.from_batches(batches).to_pydict() if batches else {}

    return load


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(text, "HEAD_CHARS", 64)
    monkeypatch.setattr(text, "CHUNK_CHARS", 64)


def ignore(names):
    pass


SAME_AS_CLEAN = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'größe,b\n"1,5",2\n-3,4000\n',
    "quotes": '"größe","b"\n"1.5","2"\n"-3","4000"\n',
    "spaces": CLEAN.replace(",", ", "),
    "spaces and quotes": '"größe", "b"\n"1.5", "2"\n"-3", "4000"\n',
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": "größe,b\n1.5,2,\n-3,4000,\n",
    "trailing separator in one row": "größe,b\n1.5,2\n-3,4000,\n",
    "trailing separator in header": "größe,b,\n1.5,2\n-3,4000\n",
    "empty first column": ",größe,b\n,1.5,2\n,-3,4000\n",
    "blank rows": "\ngröße,b\n\n1.5,2\n,\n  \n-3,4000\n,\n\n",
    "rows that only look blank": 'größe,b\n1.5,2\n\u00a0,\n" ",""\n-3,4000\n',
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,\n,\n" + CLEAN,
    "title with commas": "Survey, north, final\n" + CLEAN,
    "comments": "# made on Monday, late\n" + CLEAN,
    "numpy header": "# " + CLEAN,
    "sep line": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "minus sign and spaced thousands": "größe;b\n1,5;2\n−3;4\u00a0000\n",
    "marked thousands": 'größe,b\n1.5,2\n-3,"4,000.00"\n',
    "pandas index": ",größe,b\n0,1.5,2\n1,-3,4000\n",
    "row names of R": '"","größe","b"\n"7",1.5,2\n"3",-3,4000\n',
}


@pytest.mark.filterwarnings("ignore:.*of empty cells")
@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_variant_reads_as_the_clean_file(load, variant):
    assert load(SAME_AS_CLEAN[variant], missing="error") == VALUES


def test_stray_byte_in_utf_8_leaves_the_names_alone(load):
    content = "größe,note\n1,caf".encode() + b"\xe9\n"
    assert load(content, on_text=ignore) == {"größe": [1.0]}


def test_suffixes_and_gzip(load):
    assert load(CLEAN, "DATA.CSV") == VALUES
    assert load(gzip.compress(CLEAN.encode("utf-16")), "data.csv.gz") == VALUES
    assert load(CLEAN.replace(",", "\t"), "data.tsv") == VALUES


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_pipe_that_trickles(pack):
    class Trickle(io.RawIOBase):
        data = io.BytesIO(pack(CLEAN.encode()))

        def read(self, size=-1):
            return self.data.read(1)

    pipe = Trickle()
    assert [batch.to_pydict() for batch in read(pipe)] == [VALUES]
    assert not pipe.closed


def test_integers_then_a_fraction(load):
    assert load("a\n" + "1234567\n" * 100_000 + "2.5\n") == {"a": [1234567] * 100_000 + [2.5]}


def test_decimal_comma_that_shows_late(load, small_chunks):
    assert load("a;b\n" + "1;2\n" * 99 + "1,5;1,250\n")["b"] == [2] * 99 + [1.25]


def test_booleans(load):
    assert load("a,b\nTRUE,1\n false,2\n,3\n")["a"] == [True, False, None]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2,3\n4,5,6\n", {"f0": [1, 4], "f1": [2, 5], "f2": [3, 6]}),
        ("1.5\n2\n", {"f0": [1.5, 2]}),
        ("NA,2\n3,4\n", {"f0": [None, 3], "f1": [2, 4]}),
        ("0,1\n1,1\n0,1\n", {"f0": [0, 1, 0], "f1": [1, 1, 1]}),
        ("ann,2\nbob,4\n", {"f1": [2, 4]}),
        ("ann,\nbob,4\n", {"f1": [None, 4]}),
        ("0,1\n0.5,1.0\n2.5,3.0\n", {"0": [0.5, 2.5], "1": [1, 3]}),
        (",0,1\n0,5,6\n1,7,8\n", {"0": [5, 7], "1": [6, 8]}),
        ("2019,2020\n5,6\n", {"2019": [5], "2020": [6]}),
        ("Sales,,\nland,2019,2020\nPeru,5,6\n", {"2019": [5], "2020": [6]}),
        ("2019,2020\n2001,2003\n", {"f0": [2019, 2001], "f1": [2020, 2003]}),
        ("x,y,50\n1,2,3\n", {"x": [1], "y": [2], "50": [3]}),
        ("#1,2,\n#2,3,4\n", {"f1": [2, 3], "f2": [None, 4]}),
        (",a\n0,5\n1,6\n0,7\n", {"a": [5, 6, 7]}),
        ("a,b\n", {}),
    ],
)
def test_header_or_data(load, content, expected):
    assert load(content, on_text=ignore) == expected


@pytest.mark.parametrize("index", [True, False])
def test_array_saved_by_pandas(load, index):
    matrix = np.random.default_rng(0).normal(size=(5, 4))
    found = load(pd.DataFrame(matrix).to_csv(index=index))
    assert found == {str(place): list(matrix[:, place]) for place in range(4)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,b\n1,2\n3,"1,234"\n', r"line 3, column 'b': '1,234' could be a decimal.*save"),
        ('a,b\n1.5,2\n3,"1,234"\n', r"line 3, column 'b': '1,234' could be a decimal"),
        ("a;b\n1.234;2\n", r"line 2, column 'a': '1.234' could be a decimal"),
        ("a\tb\n1.234\t2\n".encode("utf-16"), r"'1.234' could be a decimal"),
        ("a;b\n1,5;2,5\n3.5;4\n", r"line 3, column 'a': '3.5' lacks the decimal mark"),
        ("a\n1,5\n2,5\n", r"line 1 has 1 of the 2 names.*decimal marks"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", r"line 1 has 2 of the 4 names|line 2 has 4 cells"),
        ("a,b\n$5,1\n$6,2\n", r"line 2, column 'a': '\$5' is not a plain number"),
        ("a,b\n5%,1\n6%,2\n", r"line 2, column 'a': '5%' is not a plain number"),
        ("a,b\ntrue,1\nfalse,2\nmaybe,3\n", r"line 4, column 'a': 'maybe' is neither"),
        ("0,1,2\n5,6,7\n8,9,4\n", r"line 1 .* could be a header or data"),
        ("400,410,420,430,440\n5,1,7,2,2\n", r"line 1 .* could be a header or data"),
        ("about 3,1,2\n4,5,6\n", r"line 1, column 1: 'about 3'"),
        ("#DIV/0!,1\n4,5\n", r"line 1, column 'f0': '#DIV/0!'"),
        ("a,b\n1,2\n3\n4,5\n", r"line 3 has 1 cells where the table has 2"),
        ("a,b\n1,2\n3,4,5\n6,7\n", r"line 3 has 3 cells where the table has 2"),
        ("a,b\n1,2\na,b\n3,4\n", r"line 3, column 'a': 'a' is not a number"),
        ('a,b\n1,x\n2,"y\n3,z\n', r"line 3 opens a quote"),
        ('a,b\n1,"x\n2,y\n3,"z"\n', r"line 2 opens a quote"),
        ("n,b\nann,1\nbob,2\nTotal,3\n,\n", r"line 4 is labelled 'Total'"),
        ("a,b\n1,1\n2,2\nTotal,3\n", r"line 4.*'Total'"),
        ("a,a\n1,2\n", r"several columns are named 'a'"),
        ("a:b\n1:2\n", r"no numeric column"),
        ("\n \n", r"only blank lines"),
        (b"PK\3\4\0\0", r"binary data"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], r"cut short"),
    ],
)
def test_refused_with_cause(load, content, message):
    with pytest.raises(InputError, match=rf"^'.*data\.csv': .*(?:{message})") as caught:
        load(content, on_text=ignore)
    assert "\n" not in str(caught.value)


def test_total_is_seen_in_a_column_that_is_not_needed(load, small_chunks):
    with pytest.raises(InputError, match="line 52 is labelled 'Grand Total'"):
        load("n,b\n" + "x,1\n" * 50 + "Grand Total,50\n" + ",\n" * 99, needed=lambda names: ["b"])


@pytest.mark.parametrize("stray", ["#DIV/0!", "about 3"])
@pytest.mark.parametrize("row", [0, 57, 199])
@pytest.mark.parametrize("empties", [0, 150])
def test_stray_cell_is_named(load, small_chunks, stray, row, empties):
    column = [""] * empties + ["7"] * (200 - empties)
    column[row] = stray
    content = "a,b\n" + "".join(f"1,{cell}\n" for cell in column)
    with pytest.raises(InputError, match=f"data.csv': line {row + 2}, column 'b': '{stray}'"):
        load(content, on_text=ignore)


def test_text_and_dates_are_left_out_with_one_notice(load, small_chunks):
    content = "who,day,a,note\n" + 'Ann,01.02.2024,1,\n5" disk,2024-02-01,2,\n' * 50 + "x,,3,late\n"
    notices = []
    assert load(content, on_text=notices.append) == {"a": [1, 2] * 50 + [3]}
    assert notices == [["who", "day", "note"]]
    with pytest.raises(InputError, match=r"'who', 'day', 'note'.*features="):
        load(content)


def test_only_needed_columns_are_judged(load):
    assert load("a,b,c\n1,x,3\n4,5,6\n", needed=Selection(("c", "a")).needed) == {
        "a": [1, 4],
        "c": [3, 6],
    }


def test_line_breaks_in_quotes_span_chunks(load, small_chunks):
    content = "note,a\n" + '"one,\n""two""\nthree",1\n' * 40
    assert load(content, on_text=ignore) == {"a": [1] * 40}
    with pytest.raises(InputError, match="line 122, column 'a': 'oops'"):
        load(content + "x,oops\n", on_text=ignore)


@pytest.mark.filterwarnings("ignore:.*of empty cells")
def test_missing_cells(load):
    content = "a,b\n1,2\n\n,\n3,\nNA,4\n"
    assert load(content) == {"a": [1, 3, None], "b": [2, None, 4]}
    with pytest.raises(InputError, match=r"line 5, column 'b': the cell is empty.*missing=\"zero"):
        load(content, missing="error")


def test_lone_empty_cell_is_missing_not_blank(load):
    content = pd.DataFrame({"a": [1.5, None, 2.5]}).to_csv(index=False)
    assert load(content) == {"a": [1.5, None, 2.5]}
    with pytest.raises(InputError, match="line 3, column 'a': the cell is empty"):
        load(content, missing="error")


def test_overlong_line(load, small_chunks, monkeypatch):
    monkeypatch.setattr(text, "MAX_RECORD_CHARS", 100)
    with pytest.raises(InputError, match="longer than the limit of 100"):
        load("1," * 500)
