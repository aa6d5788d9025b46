"""Every format gives one kind of record, whose fields hold all that the file says."""

import dataclasses
import io
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from streamsketch.io import files
from streamsketch.io.records import FileBatch, Request
from tests.support.formats import EVERY, MATRIX, records

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")


@pytest.mark.parametrize("name", EVERY)
def test_every_format_gives_frozen_records_without_schema_metadata(tmp_path, name):
    EVERY[name](tmp_path / name, MATRIX)
    (path,) = files.expand(tmp_path / name)
    batches = list(files.read(path, Request()))
    assert {type(batch) for batch in batches} == {FileBatch}
    assert sum(batch.values.shape[0] for batch in batches) == len(MATRIX)
    for batch in batches:
        assert batch.kept is batch.blank_rows is None
        assert not (isinstance(batch.values, pa.RecordBatch) and batch.values.schema.metadata)
    with pytest.raises(dataclasses.FrozenInstanceError):
        batches[0].kept = None


@pytest.mark.parametrize("name", ["m.parquet", "m.arrow", "m.csv", "m.jsonl", "renaming"])
def test_kept_columns_stand_apart_from_the_features(tmp_path, name):
    EVERY[name](tmp_path / name, MATRIX)
    (batch,) = records(tmp_path / name, lambda names: ["g0", "g1"], keep=["g4", "g1"])
    assert (batch.values.schema.names, batch.kept.schema.names) == (["g0", "g1"], ["g4", "g1"])
    assert batch.kept.schema.metadata is None
    assert batch.is_text == (name == "m.csv")
    assert batch.kept["g4"].cast(pa.float64()).to_pylist() == MATRIX[:, 4].tolist()


def test_annotations_are_kept_columns(tmp_path):
    EVERY["csr.h5ad"](path := tmp_path / "c.h5ad", MATRIX)
    piece = files.Piece(path, span=range(7, 9))
    (batch,) = records(piece, lambda names: ["g3"], keep=["obs_names"])
    assert (batch.names, batch.values.shape) == (("g3",), (2, 1))
    assert batch.kept.to_pydict() == {"obs_names": ["cell7", "cell8"]}


def test_blank_rows_are_marked():
    (batch,) = records(io.BytesIO(b"a,id\n1,007\n,\n2,x\n"), lambda names: ["a"], keep=["id"])
    assert batch.blank_rows.tolist() == [False, True, False]
    assert batch.kept["id"].to_pylist() == ["007", None, "x"]


def test_a_table_without_rows_gives_the_types_of_its_kept_columns(tmp_path):
    pd.DataFrame({"a": [1.0], "id": [7]}).iloc[:0].to_parquet(path := Path(tmp_path, "e.parquet"))
    assert list(records(path)) == []
    (batch,) = records(path, lambda names: ["a"], keep=["id"])
    assert (len(batch.values), batch.kept.schema) == (0, pa.schema({"id": pa.int64()}))
