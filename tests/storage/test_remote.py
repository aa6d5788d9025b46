"""URLs and UPaths, on fsspec's memory file system and on a mock of S3."""

import itertools
import json
import pickle
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_allclose, assert_array_equal
from upath import UPath

import streamsketch as ss
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.io import batching, files, ranges
from streamsketch.io.columnar import parquet
from streamsketch.io.locations import location
from streamsketch.io.remote import without_credentials
from tests.support.cli import (  # noqa: F401
    COMMAND,
    MATRIX,
    facts,
    refusal,
    run,
    scratch,
    succeed,
    table_of,
)
from tests.support.remote import KEY, SECRET, memory, no_pauses, s3, s3_server, upload  # noqa: F401

# ruff: noqa: F811 (fixtures are named again as arguments)
GRAM = MATRIX.T @ MATRIX
pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture(params=["memory", "s3"])
def folder(request):
    return request.getfixturevalue(request.param)


def gram(source):
    sketch = ss.ExactProduct()
    sketch.consume(source)
    return sketch.finalize().to_array()


def content(url):
    fs, key = fsspec.core.url_to_fs(url)
    return fs.cat_file(key)


def listing(url):
    fs, key = fsspec.core.url_to_fs(url)
    fs.invalidate_cache()
    return sorted(name.rpartition("/")[2] for name in fs.find(key))


def write_parts(with_ids=False):
    Path("data/day=1").mkdir(parents=True)
    for number, rows in enumerate(np.split(MATRIX, 4)):
        table, ids = table_of(rows), pa.array(f"{number}.{row}" for row in range(len(rows)))
        table = table.append_column("id", ids) if with_ids else table
        pq.write_table(table, f"data/day=1/{number}.parquet", row_group_size=50)


def write_long(name, rows=40_000):
    """A file that takes several requests, and the matrix in it."""
    matrix = np.random.default_rng(0).normal(size=(rows, 4)).round(6)
    write = {".csv": pa.csv.write_csv, ".arrow": pa.feather.write_feather}.get(Path(name).suffix)
    if write:
        write(table_of(matrix), name)
    else:
        pq.write_table(table_of(matrix), name, row_group_size=rows // 8)
    return matrix


def test_folders_and_globs_name_what_they_do_on_disk(folder):
    write_parts()
    Path("data/_SUCCESS").touch()
    Path("data/part-00007").touch()
    Path("data/.hidden").write_text("x")
    Path("data/day=1.csv").write_text("a,b,c,y\n0,0,0,0\n")
    upload("data", folder)
    for name in ["data", "data/", "data/*", "data/**/[0-2].parquet", "d?ta/da?=1/?.parquet"]:
        there = [str(file).removeprefix(f"{folder}/") for file in files.expand(f"{folder}/{name}")]
        assert there == [file.as_posix() for file in files.expand(name)], name
    assert_allclose(gram(f"{folder}/data"), GRAM)
    for name in ["nothing.csv", "data/*.npy", "dat"]:
        with pytest.raises(ss.InputError, match=f"{folder}.*no such file"):
            gram(f"{folder}/{name}")


def test_each_further_folder_costs_one_listing(s3, s3_server):
    def requests(days):
        for day in days:
            fsspec.filesystem("s3").pipe_file(f"{s3}/t/day={day}/a.csv", b"a\n1\n")
        s3_server.requests = 0
        assert len(files.expand(f"{s3}/t")) == days.stop
        return s3_server.requests

    assert requests(range(2)) + 5 == requests(range(2, 7))


def test_a_folder_is_listed_afresh(s3, s3_server):
    upload("t.parquet", s3)
    assert_allclose(gram(s3), GRAM)
    another_host = fsspec.filesystem("s3", skip_instance_cache=True)
    another_host.pipe_file(f"{s3}/u.parquet", Path("t.parquet").read_bytes())
    another_host.pipe_file(f"{s3}/marker/", b"")
    assert_allclose(gram(s3), 2 * GRAM)


@pytest.mark.parametrize("kind", [str, UPath])
def test_every_place_that_takes_a_path(folder, kind):
    source = kind(upload("t.parquet", folder))
    result = ss.factorize(source, 2, center=True)
    assert_array_equal(result.components, ss.factorize("t.parquet", 2, center=True).components)
    with ThreadPoolExecutor(2) as threads:
        total = ss.sketch_parallel(ss.ExactProduct(), [source, source], executor=threads)
    total.save(kind(f"{folder}/out/a.sketch"))
    assert_allclose(ss.load(kind(f"{folder}/out/a.sketch")).finalize().to_array(), 2 * GRAM)
    result.save(kind(f"{folder}/out/a.result"))
    assert_array_equal(ss.load(kind(f"{folder}/out/a.result")).mean, result.mean)
    for suffix in ("parquet", "arrow", "csv", "npy"):
        result.write_scores([source], kind(f"{folder}/out/s.{suffix}"))
        result.write_scores("t.parquet", f"s.{suffix}")
        assert content(f"{folder}/out/s.{suffix}") == Path(f"s.{suffix}").read_bytes()
    assert len(listing(f"{folder}/out")) == 6
    with pytest.raises(ss.SketchError, match="is an input"):
        result.write_scores(source, f"{folder}/t.parquet")
    with pytest.raises(FileNotFoundError):
        ss.load(kind(f"{folder}/none.sketch"))
    with pytest.raises(ss.FormatError, match="not a saved sketch"):
        ss.load(source)


def test_local_urls_and_upaths_are_paths():
    whole = Path("t.parquet").absolute()
    for source in (f"file://{whole}", UPath(whole), UPath(f"file://{whole}")):
        assert files.expand(source) == [whole]
        assert_allclose(gram(source), GRAM)


def test_a_upath_brings_its_own_settings(s3, s3_server, monkeypatch):
    url = upload("t.parquet", s3)
    options = s3_server.options | {"key": "another-dummy"}
    s3_server.fails = lambda request: (
        "another-dummy" not in request["HTTP_AUTHORIZATION"] and "403 Forbidden"
    )
    with pytest.raises(ss.InputError, match="access is denied"):
        gram(url)
    assert_allclose(gram(UPath(url, **options)), GRAM)
    (piece,) = files.split(*files.expand(UPath(url, **options)), 1)
    assert_allclose(gram(pickle.loads(pickle.dumps(piece))), GRAM)
    assert SECRET not in repr(piece)


def test_two_processes_sketch_and_a_third_merges_and_scores(s3):
    write_parts(with_ids=True)
    upload("data", s3)

    def job(root, run_all):
        fit = "--rank 3 --center --exclude id --seed"
        run_all(
            f"qb {root}/data/*/[01].parquet {fit} 1 --save {root}/sketches/a.sketch",
            f"qb {root}/data/*/[23].parquet {fit} 2 --save {root}/sketches/b.sketch",
        )
        succeed(f"merge {root}/sketches -o {root}/total.sketch")
        return f"transform {root}/total.sketch {root}/data -o {root}/scores.parquet --keep id"

    def in_processes(*lines):
        children = [subprocess.Popen([*COMMAND, *line.split()]) for line in lines]
        assert [child.wait() for child in children] == [0, 0]

    Path("sketches").mkdir()
    succeed(job(".", lambda *lines: list(map(succeed, lines))))
    assert "wrote 600 x 3 scores" in succeed(job(s3, in_processes)).out
    totals = [ss.load(f"{root}/total.sketch").finalize() for root in (s3, ".")]
    assert_array_equal(*(total.components for total in totals))
    there = pq.read_table(pa.BufferReader(content(f"{s3}/scores.parquet")))
    assert there.equals(pq.read_table("scores.parquet"))
    assert there["id"][-1].as_py() == "3.149"


def test_the_command_and_its_workers(s3):
    url = upload("t.parquet", s3)
    line = "qb {} --rank 2 --center --seed 0"
    found = facts(f"{line.format(url)} --workers 2 -o {s3}/m.parquet --scores {s3}/s.npy")
    local = facts(f"{line.format('t.parquet')} --scores s.npy")
    assert_allclose(found["singular_values"], local["singular_values"])
    Path("there.npy").write_bytes(content(f"{s3}/s.npy"))
    assert_allclose(np.load("there.npy"), np.load("s.npy"), atol=1e-9)
    succeed(f"show {s3}/m.parquet -o {s3}/m.npz --plot {s3}/p.png")
    assert facts(f"show {s3}/m.npz")["singular_values"] == found["singular_values"]
    assert content(f"{s3}/p.png").startswith(b"\x89PNG")
    for more, status, message in [
        (f"-o {url}", 1, "also an input"),
        (url, 1, "given twice"),
        (f"--save {s3}/m.parquet", 1, "holds data"),
        (f"--save {s3}x/a.sketch", 1, "bucket does not exist"),
        (f"--checkpoint {s3}/run", 2, "must be local"),
        ("--save nosuch://a/b", 2, "check its scheme"),
    ]:
        assert message in refusal(f"qb --rank 2 {url} {more}", status=status)


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_a_tenth_of_the_columns_fetches_under_a_quarter_of_the_bytes(s3, s3_server, suffix):
    matrix = np.random.default_rng(0).normal(size=(6000, 50))
    table = pa.table({f"x{j}": column for j, column in enumerate(matrix.T)})
    if suffix == "parquet":
        pq.write_table(table, name := "wide.parquet", row_group_size=3000)
    else:
        pa.feather.write_feather(table, name := "wide.arrow", "uncompressed", chunksize=3000)
    url, sketch = upload(name, s3), ss.ExactProduct(features=table.column_names[::10])
    s3_server.sent = 0
    sketch.consume(url)
    assert_allclose(sketch.finalize().to_array(), matrix[:, ::10].T @ matrix[:, ::10])
    assert 1 / 10 < s3_server.sent / Path(name).stat().st_size < 1 / 4


@pytest.mark.parametrize("write", [pq.write_table, pa.feather.write_feather])
def test_many_columns_take_few_requests(memory, failing, monkeypatch, write):
    monkeypatch.setattr(ranges, "_MOST_BYTES", 2**24)
    matrix = np.random.default_rng(0).normal(size=(500, 200))
    table = pa.table({f"x{j}": column for j, column in enumerate(matrix.T)})
    write(table, "wide", compression="zstd")
    url, requests = upload("wide", memory), failing(lambda number: False)
    assert_allclose(gram(url), matrix.T @ matrix, atol=1e-9)
    assert next(requests) < 20


@pytest.mark.parametrize("most", [2**16, 2**20])
def test_parquet_is_fetched_a_bounded_part_at_a_time(memory, monkeypatch, most):
    matrix, fetched, fetch = write_long("long.parquet"), [], MemoryFileSystem.cat_ranges
    monkeypatch.setattr(parquet, "_FETCHED_BYTES", most)

    def counted(fs, *request):
        fetched.append(sum(map(len, parts := fetch(fs, *request))))
        return parts

    monkeypatch.setattr(MemoryFileSystem, "cat_ranges", counted)
    assert_allclose(gram(upload("long.parquet", memory)), matrix.T @ matrix)
    assert max(fetched) < Path("long.parquet").stat().st_size / 4


def test_a_remote_file_reads_as_bytes_do(memory):
    data = np.random.default_rng(0).bytes(300_000)
    Path("bytes").write_bytes(data)
    with location(upload("bytes", memory)).open("rb") as file:
        for start, size in np.random.default_rng(1).integers(0, 310_000, (50, 2)).tolist():
            assert file.seek(start) == start
            assert file.read(size // 3) + file.read(9) == data[start : start + size // 3 + 9]
        file.seek(-5, 2)
        assert file.read() == data[-5:]


@pytest.fixture
def failing(monkeypatch):
    """Make the memory file system's requests for ranges fail where ``fails(number)`` is true."""

    def failing(fails, fault="raise"):
        fetch, numbers = MemoryFileSystem.cat_file, itertools.count()

        def flaky(fs, *request, **options):
            if not fails(next(numbers)):
                return fetch(fs, *request, **options)
            if fault == "short":
                return fetch(fs, *request, **options)[:-1]
            raise ConnectionResetError(f"signed with {SECRET}")

        monkeypatch.setattr(MemoryFileSystem, "cat_file", flaky)
        return numbers

    monkeypatch.setattr(ranges, "_MOST_BYTES", 2**16)
    monkeypatch.setattr(parquet, "_FETCHED_BYTES", 2**20)
    monkeypatch.setattr(batching, "MOST_ROWS", 1000)
    monkeypatch.setattr("streamsketch.io.delimited.text.CHUNK_CHARS", 2**16)
    return failing


@pytest.mark.parametrize("fault", ["raise", "short"])
@pytest.mark.parametrize("name", ["long.csv", "long.parquet", "long.arrow"])
def test_a_read_that_fails_is_tried_again(memory, failing, name, fault):
    matrix = write_long(name)
    url = upload(name, memory)
    requests = failing(lambda number: number % 4 < 3, fault)
    assert_allclose(gram(url), matrix.T @ matrix)
    assert next(requests) > 12


@pytest.mark.parametrize("name", ["long.csv", "long.parquet"])
def test_a_read_that_keeps_failing_leaves_the_rows_before_it(memory, failing, name):
    matrix = write_long(name)
    url, sketch = upload(name, memory), ss.ExactProduct()
    failing(lambda number: number >= (20 if name == "long.csv" else 5))
    with pytest.raises(ss.InputError, match=f"{name}.*failed 4 times .ConnectionResetE") as caught:
        sketch.consume(url)
    assert SECRET not in "".join(traceback.format_exception(caught.value, limit=0))
    assert 0 < sketch.count < len(matrix)
    taken = matrix[: sketch.count]
    assert_allclose(sketch.finalize().to_array(), taken.T @ taken)


def test_a_load_that_keeps_failing_is_no_damage(memory, failing):
    ss.ExactProduct().save(f"{memory}/a.sketch")
    failing(lambda number: True)
    with pytest.raises(ss.InputError, match="failed 4 times"):
        ss.load(f"{memory}/a.sketch")


def test_a_file_that_is_replaced_while_it_is_read_is_refused(folder):
    write_long("long.csv", 100_000)
    (file,) = files.expand(upload("long.csv", folder))
    Path("long.csv").write_bytes(Path("long.csv").read_bytes().replace(b"1", b"2"))
    upload("long.csv", folder)
    with pytest.raises(ss.InputError, match="changed while it was read"):
        gram(files.Piece(file))


def test_a_folder_is_not_written_over(folder):
    upload("t.parquet", f"{folder}/data")
    for name in ("data", "data/"):
        with pytest.raises(IsADirectoryError):
            ss.ExactProduct().save(f"{folder}/{name}")
    assert listing(folder) == ["t.parquet"]


def test_a_failed_upload_leaves_the_old_object(s3, s3_server):
    result = ss.factorize(MATRIX, 2)
    result.write_scores(MATRIX[:5], f"{s3}/s.csv")
    before = content(f"{s3}/s.csv")
    s3_server.fails = lambda request: request["REQUEST_METHOD"] == "PUT" and "403 Forbidden"
    for name in ("s.csv", "new.csv"):
        with pytest.raises(PermissionError, match=f"access is denied.*{name}"):
            result.write_scores(MATRIX, f"{s3}/{name}")
    assert (listing(s3), content(f"{s3}/s.csv")) == (["s.csv"], before)


def test_a_write_that_breaks_off_leaves_nothing_partial(memory, monkeypatch):
    result = ss.factorize(MATRIX, 2)
    result.write_scores(MATRIX[:5], f"{memory}/s.csv")
    before = content(f"{memory}/s.csv")
    with pytest.raises(ss.InputError, match="infinity"):
        result.write_scores([MATRIX, np.full((1, 4), np.inf)], f"{memory}/s.csv")

    def half(fs, local, key):
        fs.pipe_file(key, Path(local).read_bytes()[:100])
        raise ConnectionResetError

    monkeypatch.setattr(MemoryFileSystem, "put_file", half)
    with pytest.raises(OSError, match="failed 4 times"):
        result.write_scores(MATRIX, f"{memory}/s.csv")
    assert (listing(memory), content(f"{memory}/s.csv")) == (["s.csv"], before)


def stop_after_a_batch(line, monkeypatch):
    def save_and_stop(checkpoint, progress):
        checkpoint.save(progress)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(batching, "MOST_ROWS", 32)
        patch.setattr(Checkpoint, "save_if_due", save_and_stop)
        assert run(line).status == 130


def test_a_checkpoint_judges_a_remote_file_by_its_version(folder, monkeypatch):
    Path("t.csv").write_text("a,b\n" + "1,2\n" * 100)
    url = upload("t.csv", folder)
    line = "qb {} --rank 1 --checkpoint run"
    stop_after_a_batch(line.format(folder), monkeypatch)
    assert "after 32 rows" in succeed(line.format(url)).err  # listed before, and looked up now
    stop_after_a_batch(line.format(url), monkeypatch)
    Path("t.csv").write_text("a,b\n" + "2,1\n" * 100)
    upload("t.csv", folder)
    assert f"has changed in {url!r}" in refusal(line.format(url))


def test_a_signed_address_is_read_and_its_signature_is_kept_out(s3, s3_server, monkeypatch):
    upload("t.parquet", s3)
    plain = f"{s3_server.endpoint}/{s3.removeprefix('s3://')}/t.parquet"
    signed = fsspec.filesystem("s3").sign(f"{s3}/t.parquet")
    assert signed.startswith(f"{plain}?") and KEY in signed
    line = f"qb {signed} --rank 2 --checkpoint run"
    stop_after_a_batch(line, monkeypatch)
    assert list(json.loads(Path("run").read_bytes().split(b"\n")[1])["inputs"]) == [plain]
    kept = [Path("run").read_bytes()]
    assert facts(f"{line} --save a.sketch")["count"] == 600
    kept.append(Path("a.sketch").read_bytes())
    said = [
        refusal(f"qb {signed} --rank 2 --features z"),
        refusal(f"qb {signed.replace('t.parquet', 'none.csv')} --rank 2"),
        refusal(f"qb {signed} {signed} --rank 2"),
        refusal(f"show {signed}"),
        refusal(f"show a.sketch {signed}", status=2),
        refusal(f"show a.sketch --plot {signed}", status=2),
    ]
    for status, cause in [("403 Forbidden", "denied (HTTP 403)"), ("500 Error", "4 times")]:
        s3_server.fails = lambda request, status=status: status
        said.append(refusal(line))
        assert cause in said[-1]
    with pytest.raises(ss.InputError) as caught:
        ss.QB(1).update(signed)
    said.append(str(caught.value))
    assert not any(KEY.encode() in each for each in [*kept, *map(str.encode, said)])


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sftp://me:pass@host:22/a.csv", "sftp://host:22/a.csv"),
        ("s3://key:se/cr@et@bucket/a.csv", "s3://bucket/a.csv"),
        ("https://token@host/a.csv?x", "https://host/a.csv"),
        ("az://box/a.csv?sv=1&sig=2", "az://box/a.csv"),
        ("abfs://box@account/a?.csv", "abfs://box@account/a?.csv"),
        ("https://host:80/a@b.csv", "https://host:80/a@b.csv"),
        ("s3://bucket/?/day=1/a.csv", "s3://bucket/?/day=1/a.csv"),
    ],
)
def test_credentials_in_a_url(url, shown):
    assert without_credentials(url) == shown


def test_without_fsspec_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "fsspec", None)
    with pytest.raises(ss.InputError, match=r"memory://a/b\.csv.*\[remote\]"):
        gram("memory://a/b.csv")
