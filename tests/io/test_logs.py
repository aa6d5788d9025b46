"""Folders that Spark and Delta Lake write: only their live files count."""

import json
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsketch.errors import InputError, SketchWarning
from streamsketch.io.files import expand

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, text="a\n1\n"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def found(path):
    return [file.as_posix() for file in expand(path)]


def spark_batch(name, *paths):
    entries = [{"path": f"s3a://old/out/{path}", "action": "add"} for path in paths]
    write(f"out/_spark_metadata/{name}", "\n".join(["v1", *map(json.dumps, entries)]))


def test_spark_streaming_output():
    for name in ("a.csv", "day=1 2/b.csv", "day=3/b.csv", "c.csv"):
        write(f"out/{name}")
    spark_batch("8", "gone.csv")
    spark_batch("9.compact", "a.csv")
    spark_batch("10", "day=1%202/b.csv")
    live = ["out/a.csv", "out/day=1 2/b.csv"]
    assert found("out") == found(".") == found("out/**/*.csv") == live
    assert found("out/day=*") == live[1:]
    with pytest.warns(SketchWarning, match="Spark streaming output keeps retired files"):
        assert found("out/c.csv") == ["out/c.csv"]
    Path("out/a.csv").unlink()
    with pytest.raises(InputError, match=r"lists 'a\.csv', which the folder lacks"):
        expand("out")
    spark_batch("12")
    with pytest.warns(SketchWarning, match="log that is incomplete"):
        assert len(found("out")) == 3


@pytest.mark.spark
def test_what_spark_itself_streams(tmp_path):
    from pyspark.sql import SparkSession

    spark = SparkSession.builder.master("local[1]").getOrCreate()
    write("in/0.csv", "1,x y\n2,z\n")
    rows = spark.readStream.schema("a double, day string").csv(str(tmp_path / "in"))
    writer = rows.writeStream.option("checkpointLocation", str(tmp_path / "state"))
    query = writer.partitionBy("day").trigger(availableNow=True).start(str(tmp_path / "out"))
    query.awaitTermination()
    live = expand("out")
    shutil.copy(live[0], live[0].with_name("part-00000-retried.parquet"))
    assert expand("out") == live and len(live) == 2


def test_delta_table_as_delta_lake_writes_it():
    deltalake = pytest.importorskip("deltalake")

    def add(values, mode):
        table = pa.table({"a": values, "day": ["x y"] * len(values)})
        deltalake.write_deltalake("t", table, mode=mode, partition_by=["day"])

    def values(path):
        return sorted(a for f in expand(path) for a in pq.ParquetFile(f).read()["a"].to_pylist())

    add([1, 2], "append")
    add([3, 4], "overwrite")
    assert values("t") == values("t/*/*.parquet") == [3, 4]
    deltalake.DeltaTable("t").create_checkpoint()
    Path(f"t/_delta_log/{0:020}.json").unlink()
    add([5], "append")
    deltalake.DeltaTable("t").delete("a = 3")
    assert values(".") == values("t/**/*.parquet") == values("t/day=*") == [4, 5]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"add": {"path": "a.csv", "deletionVector": {"cardinality": 1}}}, "marks deleted rows"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "renames"),
        ({"add": 3}, "has a log that is incomplete or damaged"),
    ],
)
def test_delta_table_whose_files_do_not_tell_all(action, message):
    write("t/a.csv")
    write(f"t/_delta_log/{0:020}.json", json.dumps(action))
    with pytest.raises(InputError, match=f"a Delta table {message}"):
        expand("t/*.csv")


@pytest.mark.parametrize(
    ("marker", "kind"),
    [(".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_other_table_formats_are_named(marker, kind):
    write(f"t/{marker}")
    write("t/data/a.csv")
    with pytest.warns(SketchWarning, match=kind):
        assert found("t/data") == ["t/data/a.csv"]


def test_empty_parts_are_passed_over():
    for name in ("part-00000-4f.c000.csv", "part-r-00001", "000002_0", "lost.csv", "part-1.csv"):
        write(f"out/{name}", "")
    write("out/_2023.csv")
    assert found("out") == found("out/*") == ["out/_2023.csv", "out/lost.csv", "out/part-1.csv"]
    write("out/_SUCCESS", "")
    assert found("out") == ["out/_2023.csv", "out/lost.csv"]
