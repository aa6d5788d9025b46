"""What delimited text says of its rows: columns to keep, keys, and rows of empty cells."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.errors import InputError, SketchWarning
from streamsketch.io import delimited
from streamsketch.io.delimited import text
from tests.support.formats import request, whole_table

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")


@pytest.fixture(params=[8, 2**16], autouse=True)
def chunk_size(request, monkeypatch):
    monkeypatch.setattr(text, "HEAD_CHARS", request.param)
    monkeypatch.setattr(text, "CHUNK_CHARS", request.param)


def table_of(content, needed=None, **options):
    def all_but_kept(names):
        return [name for name in names if name not in options.get("keep", ())]

    asked = request(needed or all_but_kept, "error", **options)
    return whole_table(delimited.read(io.BytesIO(content.encode()), asked))


@pytest.mark.parametrize("mark", ",;\t ")
def test_kept_cells_are_as_written(mark):
    ids = ["007", "1e3", "NA", "1.50", " x ", 'say, "hi"', "a, ", "one\n,\n# two\n\n3", "é"] * 3
    frame = pd.DataFrame({"id": ids, "a": np.arange(27.0)})
    table = table_of(frame.to_csv(index=False, sep=mark, quoting=2), keep=["id"])
    assert table.schema == pa.schema({"a": pa.float64(), "id": pa.string()})
    assert table.to_pydict() == frame.to_dict("list")


def test_kept_cells_of_uneven_lines():
    table = table_of("a,id,k\n1, 007 ,p,\n2,,q\n", keep=["k", "id"])
    assert table.to_pydict() == {"a": [1, 2], "k": ["p", "q"], "id": [" 007 ", ""]}


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (",a\n007,1\n008,2\n", "f0"),
        ("Unnamed: 0,a\n007,1\n008,2\n", "Unnamed: 0"),
        ('"a"\n"007" 1\n"008" 2\n', "f0"),
    ],
)
def test_row_labels_can_be_kept(content, name):
    assert table_of(content, keep=[name]).to_pydict() == {"a": [1, 2], name: ["007", "008"]}


def test_feature_that_is_kept_comes_twice():
    table = table_of("a,b\n1.50,2\n", lambda names: ["a"], keep=["a"])
    assert [column.to_pylist() for column in table.columns] == [[1.5], ["1.50"]]


def test_kept_column_must_be_there_once():
    with pytest.raises(InputError, match=r"keep asks for 'id'.*the columns are 'a', 'b'"):
        table_of("a,b\n1,2\n", keep=["id"])
    with pytest.raises(InputError, match="several columns are named 'id'"):
        table_of("a,id,id\n1,2,3\n", lambda names: ["a"], keep=["id"])


GAPS = "a,id\n,\n" + "1,x\n" * 8 + "\n" + ",\n" * 20 + '2,y\n"", \n3,z\n,\n,\n'


def test_empty_rows_between_data_are_counted_in_one_warning():
    with pytest.warns(SketchWarning, match="skipped 21 rows .* first on line 12") as caught:
        assert table_of(GAPS, lambda names: ["a"])["a"].to_pylist() == [1] * 8 + [2, 3]
    assert len(caught) == 1
    assert table_of("a,b\n,\n1,2\n\n  \n3,4\n,\n").num_rows == 2


def test_every_row():
    assert table_of(GAPS, keep=["id"]).to_pydict() == {
        "a": [1] * 8 + [None] * 20 + [2, None, 3],
        "id": ["x"] * 8 + [None] * 20 + ["y", None, "z"],
    }
    with pytest.raises(InputError, match="line 4, column 'b': the cell is empty"):
        table_of("a,b\n1,2\n,\n3,\n", keep=[])


def test_empty_line_is_a_row_of_a_single_column():
    assert table_of("a\n1\n\n# note\n3\n\n", keep=[])["a"].to_pylist() == [1, None, 3]
    assert table_of("a\r\r\n1\r\r\n3\r\r\n", keep=[])["a"].to_pylist() == [1, 3]


@pytest.mark.parametrize(
    "keys", [[7, -2, 7, 2**62 + 1], np.uint64([1, 2**64 - 1, 1, 0]), ["007", "x", "007", "07"]]
)
def test_keys_name_the_rows_that_they_name_in_a_frame(tmp_path, keys):
    frame = pd.DataFrame({"a": [1.0, 2, 3, 4], "id": keys, "b": [5.0, 6, 7, 8]})
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    found, expected = ss.ProjectedProduct(8, seed=1), ss.ProjectedProduct(8, seed=1)
    found.consume(path, keys="id")
    expected.consume(frame, keys="id")
    np.testing.assert_allclose(np.asarray(found.finalize()), np.asarray(expected.finalize()))


def test_empty_key_is_named():
    with pytest.raises(InputError, match=r"line 3, column 'id': .*give every row a key"):
        table_of("id,a\nx,1\n,2\n", keys="id")


def test_a_row_with_only_a_weight_is_no_gap_in_a_group(tmp_path):
    (path := tmp_path / "t.csv").write_text("k,w,a\np,1,4\n,3,\n,1,8\n")
    (groups := ss.Grouped(ss.QB(1, center=True, missing="zero"), "k")).consume(path, weights="w")
    assert groups.finalize()[None].mean.tolist() == [2]
    path.write_text("k,w,a\np,1,4\np,,5\n")
    with pytest.raises(InputError, match="the weight of row 1 is nan"):
        groups.consume(path, weights="w")
