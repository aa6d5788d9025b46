"""A Delta table has the rows and columns that deltalake finds in it."""

# ruff: noqa: F811 (fixtures are named again as arguments)

import json
import struct
import sys
import uuid
import zlib
from pathlib import Path

import deltalake
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from upath import UPath

import streamsketch as ss
from streamsketch.errors import InputError, SketchWarning
from streamsketch.io import files
from tests.support import cli
from tests.support.formats import read
from tests.support.remote import memory, s3, s3_server, squares, upload  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

RENAMING = {"configuration": {"delta.columnMapping.mode": "name"}}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def append(seed, names="ab", more=None, **options):
    values = np.random.default_rng(seed).normal(size=(len(names), 4))
    table = pa.table(dict(zip(names, values, strict=True)) | (more or {}))
    deltalake.write_deltalake("t", table, mode="append", **options)


def actions():
    commits = sorted(Path("t/_delta_log").glob("*.json"))
    return [json.loads(line) for commit in commits for line in commit.read_text().splitlines()]


def write_log(name, *entries):
    Path("t/_delta_log", name).write_text("\n".join(map(json.dumps, entries)))


def protocol(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def check(columns, **options):
    expected = pa.table(deltalake.DeltaTable("t").scan()).select(columns).to_pandas()
    (sketch := ss.QB(len(columns), missing="zero", **options)).consume("t")
    result = sketch.finalize()
    assert (list(result.features), result.count) == (columns, len(expected))
    values = np.linalg.svd(expected.fillna(0).to_numpy(float), compute_uv=False)
    assert_allclose(result.singular_values, values, rtol=1e-6)
    return result


@pytest.mark.parametrize("options", [{}, RENAMING])
def test_a_numeric_partition_column(options):
    for year in (1, 2):
        more = {"year": [year] * 4, "day": [f"day {year}"] * 4}
        append(year, more=more, partition_by=["year", "day"], **options if year == 1 else {})
    with pytest.warns(SketchWarning, match="partition column 'year' is left out"):
        result = check(["a", "b"])
    check(["a", "b"], exclude=["year"])
    check(["a", "b"], features=["a", "b"])
    check(["a", "year"], features=["a", "year"])
    check(["year"], features=["year"])
    result.write_scores("t", "scores.parquet", keep=["year", "day"])
    kept = pq.read_table("scores.parquet", columns=["year", "day"]).sort_by("year").to_pydict()
    assert kept == {"year": [1] * 4 + [2] * 4, "day": ["day 1"] * 4 + ["day 2"] * 4}
    assert cli.succeed("qb t --rank 1").err.count("'year' is left out") == 1


def test_a_column_that_was_added_later(monkeypatch):
    append(0)
    check(["a", "b"])
    append(1, "abc", schema_mode="merge")
    append(2, "ac", schema_mode="merge")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    check(["a", "b", "c"])
    check(["c"], features=["c"])
    with pytest.raises(InputError, match="missing value"):
        ss.QB(2).consume("t")


def test_a_column_that_only_the_files_have():
    append(0)
    (add,) = (action["add"] for action in actions() if "add" in action)
    table = pq.read_table(f"t/{add['path']}").append_column(
        "_change_type", pa.nulls(4, pa.string())
    )
    pq.write_table(table, "t/changed.parquet")
    size = Path("t/changed.parquet").stat().st_size
    write_log(f"{1:020}.json", {"add": add | {"path": "changed.parquet", "size": size}})
    check(["a", "b"])


def test_a_checkpoint_named_by_a_uuid(monkeypatch):
    for seed in range(3):
        append(seed)
    state = [action for action in actions() if "add" in action or "metaData" in action]
    state += [protocol("v2Checkpoint"), {"checkpointMetadata": {"version": 2}}]
    write_log(f"{2:020}.checkpoint.{uuid.uuid4()}.json", *state)
    assert len(files.expand("t")) == 3  # The commits still tell all.
    Path(f"t/_delta_log/{0:020}.json").unlink()
    check(["a", "b"])
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r'checkpoint of the second kind.*install "\.\[delta\]"'):
        ss.QB(2).consume("t")


def test_a_deletion_vector():
    append(0)
    (add,) = (action["add"] for action in actions() if "add" in action)
    # A portable Roaring bitmap of 64 bits, which holds only row 1.
    bitmap = struct.pack("<iQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 1)
    framed = b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (file := Path("t/deleted.bin").absolute()).write_bytes(framed)
    vector = {"storageType": "p", "pathOrInlineDv": file.as_uri(), "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": 1}
    remove = {"remove": {"path": add["path"], "dataChange": True}}
    marked = {"add": add | {"deletionVector": vector}}
    write_log(f"{1:020}.json", protocol("deletionVectors"), remove, marked)
    assert check(["a", "b"]).count == 3


def test_deltalake_gives_the_rows_in_one_order():
    for seed in range(12):
        append(seed, ["a b", 'c"'], **RENAMING if not seed else {})
    orders = [pa.Table.from_batches(read(Path("t"))) for _ in range(3)]
    assert orders[0].num_rows == 48 and orders[0] == orders[1] == orders[2]


def test_a_reader_feature_that_is_unknown():
    append(0)
    write_log(f"{1:020}.json", protocol("ofTheFuture"))
    with pytest.raises(InputError, match="deltalake cannot read this table"):
        ss.QB(2).consume("t")


def rewrite(change, folder=""):
    """Replace each live file by a changed copy in ``folder``, in a commit of its own."""
    entries = []
    for number, add in enumerate(action["add"] for action in actions() if "add" in action):
        (file := Path("t", folder, f"{number}.parquet")).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(change(pq.ParquetFile(f"t/{add['path']}").read(), number), file)
        moved = {"path": file.relative_to("t").as_posix(), "size": file.stat().st_size}
        entries += [{"remove": {"path": add["path"], "dataChange": True}}, {"add": add | moved}]
    write_log(f"{deltalake.DeltaTable('t').version() + 1:020}.json", *entries)


@pytest.mark.parametrize("folder", ["data", "data/2024/early"])
def test_files_in_a_folder_of_any_name(memory, folder):
    append(0)
    append(1, "abc", schema_mode="merge")
    rewrite(lambda table, _: table.append_column("dropped", pa.array([9.0] * 4)), folder)
    energy = (check(["a", "b", "c"]).singular_values ** 2).sum()
    for source in ("t/data", upload("t", memory), f"{memory}/t/{folder}/*.parquet"):
        assert squares(source, missing="zero") == pytest.approx(energy)


def test_files_that_repeat_a_partition_column():
    for year in (1, 2):
        append(year, more={"year": [year] * 4}, partition_by=["year"])
    rewrite(lambda table, number: table.append_column("year", pa.array([None, 7, 7, 7])))
    with pytest.warns(SketchWarning, match="partition column 'year' is left out"):
        result = check(["a", "b"])
    assert squares("t", features=["year"]) == 4 * 1 + 4 * 4
    result.write_scores("t", "scores.parquet", keep="year")
    assert pq.read_table("scores.parquet")["year"].to_pylist() == [1] * 4 + [2] * 4


def test_files_that_spell_a_column_in_another_case():
    append(0)
    append(1)
    expected = check(["a", "b"]).singular_values
    rewrite(lambda table, number: table.rename_columns(["A", "b"] if number else ["a", "B"]))
    result = ss.factorize("t", 2, missing="zero")
    assert list(result.features) == ["a", "b"]
    assert_allclose(result.singular_values, expected)


def test_deltalake_gets_the_keys_of_a_profile(s3, s3_server, monkeypatch):
    append(0, **RENAMING)
    url, expected = upload("t", s3), squares("t")
    Path("keys").write_text("[work]\naws_access_key_id=work-dummy\naws_secret_access_key=dummy")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(Path("keys").absolute()))
    settings = {k: v for k, v in s3_server.options.items() if k not in ("key", "secret")}
    monkeypatch.setitem(fsspec.config.conf, "s3", settings)
    s3_server.fails = lambda request: (
        "work-dummy" not in request["HTTP_AUTHORIZATION"] and "403 Forbidden"
    )
    assert squares(UPath(url, profile="work", **settings)) == expected


@pytest.mark.parametrize("name", ["my table", "50%25 é"])
def test_a_table_whose_name_needs_escapes(s3, name):
    append(0, **RENAMING)
    expected = squares("t")
    Path("t").rename(name)
    assert squares(name) == squares(upload(name, s3)) == expected
