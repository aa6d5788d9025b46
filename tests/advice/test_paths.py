"""The advice of errors about paths, URLs, formats and logged tables works."""

# ruff: noqa: F811 (fixtures are named again as arguments)

import gzip
import io
import json
import shutil
import sys
import zipfile
from pathlib import Path

import deltalake
import fsspec
import joblib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import zarr
from upath import UPath

from streamsketch.errors import SketchWarning
from streamsketch.io import files
from tests.support.advice import refused
from tests.support.cli import scratch  # noqa: F401
from tests.support.remote import (  # noqa: F401
    fail,
    memory,
    no_pauses,
    put,
    s3,
    s3_server,
    squares,
    upload,
    web,
)

pytestmark = [
    pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning"),
    pytest.mark.usefixtures("no_pauses"),
]

CSV, TABLE, MATRIX = b"a\n3\n4\n", pa.table({"a": [3.0, 4.0]}), np.diag([3.0, 4.0])
RENAMING = {"delta.columnMapping.mode": "name"}


def refusing(source, match):
    """The advice on reading a source. Warnings are raised here, so theirs is followed too."""
    return refused(lambda: squares(source), match)


def test_a_wrong_path(memory):
    put("d", {"a.csv": 5})
    with refusing("d/b.csv", "no such file") as advice:
        advice.follow("check the path", squares("d/a.csv"), 25)
    url = upload("d", memory)
    with refusing(f"{url}x/*.csv", "no such file or directory") as advice:
        advice.follow("check the path and its permissions", squares(f"{url}/*.csv"), 25)


def test_a_wrong_glob(s3):
    put(s3, {"a.csv": 3, "d/b.csv": 4})
    with refusing(f"{s3}/**.csv", "whole part") as advice:
        advice.follow("write **/* for every depth", squares(f"{s3}/**/*.csv"), 25)
        advice.follow("* for one", squares(f"{s3}/*.csv"), 9)


def test_a_key_that_is_left_out(s3):
    put(s3, {"d/a.csv": 3, "d//b.csv": 4})
    with refused(lambda: squares(f"{s3}/d"), "two slashes", SketchWarning) as advice:
        both = [f"{s3}/d/a.csv", f"{s3}/d//b.csv"]
        advice.follow("give each such file by its own URL", squares(both), 25)
        (fs := fsspec.filesystem("s3")).cp_file(both[1], f"{s3}/d/b.csv")
        fs.rm_file(both[1])
        advice.follow("rename it", squares(f"{s3}/d"), 25)


def test_a_chain(memory):
    put(memory, {"a.csv": 5})
    with refusing(chain := f"simplecache::{memory}/a.csv", "a chain") as advice:
        advice.follow("give one URL", squares(f"{memory}/a.csv"), 25)
        advice.follow("a UPath", squares(UPath(chain)), 25)
    with zipfile.ZipFile("c.zip", "w") as archive:
        archive.writestr("a.csv", CSV)
    with refusing(chain := f"zip://a.csv::{upload('c.zip', memory)}", "a chain") as advice:
        advice.follow("give one URL", squares(f"{memory}/c.zip"), 25)
        advice.follow("a UPath", squares(UPath(chain)), 25)


def test_a_url_that_fsspec_cannot_open(memory, monkeypatch):
    put(memory, {"a.csv": 5})
    url = f"{memory}/a.csv"
    with refusing(url.replace("memory", "memroy"), "cannot open") as advice:
        advice.follow("check its scheme and settings", squares(url), 25)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "fsspec", None)
        with refusing(url, "needs fsspec") as advice:
            patch.undo()
            advice.follow("install the remote extra, as in pip", squares(url), 25)


def test_a_request_that_fails(s3, s3_server):
    put(s3, {"a.csv": 5})
    url, options = f"{s3}/a.csv", s3_server.options
    with refusing(url.replace("//b", "// b"), "not valid") as advice:
        advice.follow("check each name in the URL, and the store's settings", squares(url), 25)
    s3_server.fails = lambda request: "right" not in request["HTTP_AUTHORIZATION"] and "403 No"
    with refusing(url, "denied") as advice:
        right = UPath(url, **options | {"key": "right-dummy"})
        advice.follow("check the credentials", squares(right), 25)


def test_a_connection_that_fails(memory, monkeypatch):
    put(memory, {"a.csv": 5})
    with monkeypatch.context() as patch:
        fail(patch, "cat_file", lambda key: ConnectionResetError())
        with refusing(memory, "failed 4 times") as advice:
            patch.undo()
            advice.follow("check the connection", squares(memory), 25)


def test_a_file_that_changes(memory):
    put(memory, {"a.csv": 1})
    (file,) = files.expand(memory)
    put(memory, {"a.csv": 5})
    with refusing(files.Piece(file), "changed") as advice:
        advice.follow("start again once it is written", squares(memory), 25)


def test_a_server_that_tells_no_size(web):
    web.files["/a.csv"], web.headers = CSV, lambda: {"Content-Length": None}
    with refusing(url := f"{web.url}/a.csv", "its size") as advice:
        fsspec.filesystem("http").get_file(url, "a.csv")
        advice.follow("download it first", squares("a.csv"), 25)


def test_an_empty_file():
    put("d", {"a.csv": 3})
    Path("d/b.csv").touch()
    with refusing("d", "is empty") as advice:
        put("d", {"b.csv": 4})
        advice.follow("write it again", squares("d"), 25)
        Path("d/b.csv").unlink()
        advice.follow("remove it", squares("d"), 9)


def test_an_empty_pipe():
    def rows(content):
        batches = files.read(io.BytesIO(content), files.Request())
        return sum(len(batch.values) for batch in batches)

    with refused(lambda: rows(b""), "is empty") as advice:
        advice.follow("check the program that writes it", rows(CSV), 2)


def test_an_unknown_type():
    put("d", {"a.csv": 3, "b.data": 4})
    with refusing("d", "unknown") as advice:
        advice.follow("leave it out", squares("d/*.csv"), 9)
        Path("d/b.data").rename("d/b.csv")
        advice.follow("give it the suffix of its format", squares("d"), 25)


def test_a_folder_where_a_file_belongs():
    put("d", {"a.csv": 5})
    with refusing(files.Piece(Path("d")), "is a folder") as advice:
        advice.follow("name the files in it", squares(files.Piece(Path("d/a.csv"))), 25)


def test_a_store_without_its_hidden_files():
    zarr.save_array("whole.zarr", MATRIX, zarr_format=2)
    shutil.copytree("whole.zarr", "m.zarr", ignore=shutil.ignore_patterns(".*"))
    with refusing("m.zarr", "lacks the metadata") as advice:
        shutil.copytree("whole.zarr", "m.zarr", dirs_exist_ok=True)
        advice.follow("copy it again, hidden files too", squares("m.zarr"), 25)


def test_a_compressed_parquet_file():
    pq.write_table(TABLE, "a.parquet")
    Path("b.parquet.gz").write_bytes(gzip.compress(Path("a.parquet").read_bytes()))
    with refusing("b.parquet.gz", "through gzip") as advice:
        Path("b.parquet").write_bytes(gzip.decompress(Path("b.parquet.gz").read_bytes()))
        advice.follow("decompress it first", squares("b.parquet"), 25)


def converted(remedy, path):
    modules = {"numpy": np, "scipy": scipy, "joblib": joblib}
    exec(remedy.rpartition(" it with ")[2], modules | {"path": path})
    (output,) = Path().glob("data.*")
    total = squares(output)
    output.unlink()
    return total


@pytest.mark.parametrize("matrix", [MATRIX, scipy.sparse.csr_array(MATRIX)], ids=type)
def test_a_format_that_is_converted(matrix):
    joblib.dump(matrix, "m.joblib")
    scipy.io.savemat("m.mat", {"m": matrix})
    for name in ("m.joblib", "m.mat"):
        with refusing(name, "is not read") as advice:
            advice.follow("convert it with ", converted(advice.quoting("convert"), name), 25)


def test_a_format_that_is_converted_only_from_a_plain_local_file(memory):
    scipy.io.savemat("m.mat", {"m": MATRIX})
    Path("m.mat.gz").write_bytes(gzip.compress(Path("m.mat").read_bytes()))
    with refusing(upload("m.mat", memory), "is not read") as advice:
        remedy = advice.quoting("download it and convert it with")
        advice.follow("download it and convert it with", converted(remedy, "m.mat"), 25)
    with refusing("m.mat.gz", "is not read") as advice:
        remedy = advice.quoting("decompress it and convert it with").replace('"name"', '"m"')
        advice.follow("decompress it and convert it with", converted(remedy, "m.mat"), 25)


def damaged_copy(damage, **options):
    deltalake.write_deltalake("whole", TABLE, **options)
    shutil.copytree("whole", "t")
    damage()


def copied_again():
    shutil.rmtree("t")
    return squares(shutil.copytree("whole", "t"))


def test_a_damaged_log():
    damaged_copy(lambda: Path(f"t/_delta_log/{0:020}.json").write_text("{"))
    with refusing("t", "incomplete or damaged") as advice:
        advice.follow("copy it again", copied_again(), 25)


def test_a_table_that_lacks_a_file():
    damaged_copy(lambda: next(Path("t").rglob("*.parquet")).unlink())
    with refusing("t", "the folder lacks") as advice:
        advice.follow("copy it again", copied_again(), 25)


def test_a_table_that_deltalake_cannot_read():
    def ask_for_more():
        features = {"readerFeatures": ["future"], "writerFeatures": ["future"]}
        protocol = {"minReaderVersion": 3, "minWriterVersion": 7} | features
        Path(f"t/_delta_log/{1:020}.json").write_text(json.dumps({"protocol": protocol}))

    damaged_copy(ask_for_more, configuration=RENAMING)
    with refusing("t", "deltalake cannot read") as advice:
        pq.write_table(pa.table(deltalake.DeltaTable("whole").scan()), "out.parquet")
        advice.follow("export it to Parquet with the program", squares("out.parquet"), 25)
        advice.follow("copy it again", copied_again(), 25)


def test_a_table_that_only_deltalake_reads(memory):
    deltalake.write_deltalake("t", TABLE, configuration=RENAMING)
    with refusing("t/**/*.parquet", "renames") as advice:
        advice.follow("give the table's whole folder", squares("t"), 25)
    with refusing(url := upload("t", memory), "its own connections") as advice:
        fsspec.filesystem("memory").get(url, "copy", recursive=True)
        advice.follow("copy the table to a local folder", squares("copy"), 25)
