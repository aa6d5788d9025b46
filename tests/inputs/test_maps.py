"""A column of maps is read as dicts are."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from tests.support.containers import in_threads, taken

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")
ROWS = [{"b": 1, "a": 2}, {}, {"c": 3}, {"a": 4, "d": 5, "b": 6}]
KIND = pa.map_(pa.string(), pa.int32())
TABLE = pa.table({"id": list("wxyz"), "words": pa.array(ROWS, KIND)})


def in_file(table, folder):
    pq.write_table(table, folder / "x.parquet", row_group_size=2)
    return folder / "x.parquet"


HOLDERS = {
    "table": lambda table, _: table,
    "slices": lambda table, _: [table.slice(0, 1), table.slice(1, 1), table.slice(2)],
    "chunks": lambda table, _: pa.concat_tables([table.slice(0, 3), table.slice(3)]),
    "parquet": in_file,
    "dataset": lambda table, folder: ds.dataset(in_file(table, folder)),
    "pandas": lambda table, _: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda table, _: pl.from_arrow(table),
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
def test_maps_give_what_dicts_give(holder, tmp_path):
    held, expected = holder(TABLE, tmp_path), taken([ROWS])
    for chosen in ({"exclude": "id"}, {"features": "words"}):
        for found in (taken(held, **chosen), in_threads([held], **chosen)):
            assert found.features == expected.features
            assert_allclose(found, expected.to_array())
    later = [{"a": 1, "new": None}, {"d": 2}]
    table = pa.table({"id": ["p", "q"], "words": pa.array(later, KIND)})
    fitted = ss.from_bytes(ss.factorize(held, 2, features="words").to_bytes())
    for model in (fitted, ss.factorize(ROWS, 2)):
        scores = model.scores(holder(table, tmp_path), keep="id").read_all()
        assert_allclose(np.column_stack(scores.columns[1:]), fitted.transform(later))


def test_a_lone_column_integer_keys_and_repeats():
    for column in (TABLE["words"], TABLE.to_pandas(types_mapper=pd.ArrowDtype)["words"]):
        assert taken(column).features == tuple("bacd")
    found = taken(pa.array([[(7, 1.0), (3, 2.0), (7, 2.0)]], pa.map_(pa.int64(), pa.float32())))
    assert found.features == (7, 3)
    assert_allclose(found, [[9, 6], [6, 4]])


def test_maps_go_beside_other_columns_but_may_not_share_their_names():
    table = TABLE.append_column("y", [[1.0, 2, 3, 4]])
    found = taken(table, features="words", targets="y")
    assert_allclose(found, [[25], [18], [9], [20]])
    assert taken(table, exclude="id").features == (*"bacd", "y")
    with pytest.raises(ss.InputError, match="more than one column is named 'a'"):
        taken(table.rename_columns(["id", "words", "a"]), exclude="id")
    with pytest.raises(ss.InputError, match="not numbers"):
        taken(pa.table({"m": pa.array([{"a": "text"}], pa.map_(pa.string(), pa.string()))}))
    with pytest.raises(ss.InputError, match="lacks"):
        ss.factorize(table, 1, exclude="id").transform(table.drop_columns("words"))


@pytest.mark.parametrize("gap", [None, {"a": None}])
def test_a_null_map_or_value_follows_missing(gap):
    batches = [pa.table({"m": pa.array(rows, KIND)}) for rows in ([gap], [{"a": 2}, gap])]
    with pytest.raises(ss.InputError, match="missing value"):
        taken(batches)
    for missing, count in (("zero", 3), ("skip", 1)):
        found = taken(batches, missing=missing)
        assert (found.count, found.features, found.to_array().tolist()) == (count, ("a",), [[4]])
    scores = ss.factorize(batches, 1, missing="skip").scores(batches).read_all()
    assert scores["component_0"].to_pylist() == [None, 2, None]
