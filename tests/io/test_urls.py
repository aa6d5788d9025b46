"""No file is dropped in silence, and an address means what it says."""

# ruff: noqa: F811 (fixtures are named again as arguments)

import email.utils
import errno
import ftplib
import glob
import io
import itertools
import os
import pickle
import tarfile
import traceback
import types
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pytest
from fsspec.implementations.ftp import FTPFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from upath import UPath

import streamsketch as ss
from streamsketch.errors import InputError, SketchWarning
from streamsketch.io import files, remote
from streamsketch.io.locations import location
from tests.support.cli import refusal, scratch, succeed  # noqa: F401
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
    pytest.mark.filterwarnings("ignore:UPath .* not explicitly implemented"),
    pytest.mark.usefixtures("no_pauses"),
]

MONTHS = {"year=1/month=1/a.csv": 1, "year=1/month=2/a.csv": 2, "year=2/month=1/a.csv": 3}
CSV = b"a\n3\n4\n"
LONG = b"a\n" + b"1\n" * 50_000


def arrays():
    np.savez(buffer := io.BytesIO(), **{"x": np.ones((2, 2)), "y z": np.full((2, 2), 2.0)})
    return buffer.getvalue()


# Listings


@pytest.mark.parametrize("pattern", ["year=*/month=*/*.csv", "**/*.csv", "*/*/a.csv", "year=?"])
@pytest.mark.parametrize("error", [ConnectionResetError, PermissionError, FileNotFoundError])
def test_a_listing_that_fails_under_a_glob(memory, monkeypatch, pattern, error):
    put(memory, MONTHS)
    assert squares(f"{memory}/{pattern}") == 14
    fail(monkeypatch, "ls", lambda key: key.endswith("month=2") and error())
    with pytest.raises(InputError, match="year=1/month=2"):
        squares(f"{memory}/{pattern}")


@pytest.mark.parametrize("prefix", ["", "year=1/", "year=1/month=2/"])
def test_a_listing_that_fails_on_s3(s3, s3_server, prefix):
    put(s3, MONTHS)
    s3_server.fails = lambda request: (
        "list-type" in (query := request["QUERY_STRING"])
        and (not prefix or f"prefix={prefix.replace('=', '%3D').replace('/', '%2F')}&" in query)
        and "500 Error"
    )
    with pytest.raises(InputError, match="failed 4 times"):
        squares(f"{s3}/year=*/month=*/*.csv")


def test_s3_lists_only_the_names_that_begin_as_the_glob_does(s3, s3_server):
    put(s3, {"d/jan-1.csv": 1, "d/jan-2.csv": 2, "d/jan-3.txt": 7, "d/feb-1.csv": 3})
    asked = []
    s3_server.fails = lambda request: asked.append(request["QUERY_STRING"])
    assert squares(f"{s3}/d/jan-*.csv") == 5
    assert not [query for query in asked if "prefix=d%2F&" in query and "max-keys=1&" not in query]


def test_a_local_listing_that_fails_under_a_glob(monkeypatch):
    put("d", MONTHS)
    scandir, code = os.scandir, errno.EACCES

    def failing(folder):
        if str(folder).endswith("month=2"):
            raise OSError(code, os.strerror(code), str(folder))
        return scandir(folder)

    monkeypatch.setattr(os, "scandir", failing)
    with pytest.warns(SketchWarning, match="month=2' may not be searched"):
        assert squares("d/*/*/*.csv") == 10
    code = errno.EIO
    with pytest.raises(InputError, match="month=2': input/output error"):
        squares("d/**/*.csv")


def test_globs_match_what_pythons_do(memory):
    put("d", MONTHS | {"a.csv": 1, "b[1].csv": 1, "e/b.csv": 1, ".f/a.csv": 1, "e/.a.csv": 1})
    upload("d", memory)
    parts = ["*", "**", "e", ".f", "year=[!2]", "*.csv", "a.csv", "b[[]1].csv"]
    for chosen in itertools.product(parts, parts, ["", "**", "*.csv", "a.csv"]):
        pattern = "/".join(filter(None, ["d", *chosen]))
        matches = map(Path, filter(os.path.exists, glob.glob(pattern, recursive=True)))
        found = {
            file for each in matches for file in [each, *each.rglob("[!.]*")] if file.is_file()
        }
        found = {file for file in found if ".f" in pattern or ".f" not in file.parts}
        for root in ("", f"{memory}/"):
            if found:
                assert list(map(str, files.expand(root + pattern))) == [
                    root + file.as_posix() for file in sorted(found)
                ], pattern
            else:
                with pytest.raises(InputError, match=r"no such file|no data files"):
                    files.expand(root + pattern)


def test_a_link_back_does_not_repeat_the_rows_of_a_glob():
    put("d", {"e/a.csv": 2})
    Path("d/e/back").symlink_to("..")
    assert squares("d/**/*.csv") == 4


@pytest.mark.parametrize("pattern", ["d", "d/*.csv", "**/*.csv"])
@pytest.mark.parametrize("store", ["memory", "s3"])
def test_a_key_with_two_slashes(request, store, pattern):
    put(folder := request.getfixturevalue(store), {"d/a.csv": 1, "d//b.csv": 2})
    with pytest.warns(SketchWarning, match="d//' is left out, since its name has two slashes"):
        assert squares(f"{folder}/{pattern}") == 1
    assert squares(f"{folder}/d//b.csv") == 4


def test_two_slashes_as_gcsfs_lists_them(memory, monkeypatch):
    """It strips the slashes from a folder's name, and gives a marker the same entry."""
    put(memory, {"d/a.csv": 1})
    ls, keys = MemoryFileSystem.ls, []
    monkeypatch.setattr(remote.Remote, "protocols", {"gs", "gcs"})
    monkeypatch.setattr(MemoryFileSystem, "find", lambda fs, key, **options: keys)
    monkeypatch.setattr(
        MemoryFileSystem,
        "ls",
        lambda fs, key, detail: [{"name": key, "size": 0, "type": "directory"}, *ls(fs, key)],
    )
    assert squares(f"{memory}/d") == 1
    keys.append("d//b.csv")
    with pytest.warns(SketchWarning, match="two slashes"):
        assert squares(f"{memory}/d") == 1
    monkeypatch.undo()


@pytest.mark.parametrize(
    ("name", "why"), [("d/e.csv", "a folder has the same name"), ("d/./b.csv", "only dots")]
)
def test_other_keys_that_no_path_stands_for(s3, name, why):
    put(s3, {"d/e.csv/a.csv": 1, "d/f/a.csv": 1, name: 2})
    for marker in ("d/f", "d/f/", "d/"):
        fsspec.filesystem("s3").pipe_file(f"{s3}/{marker}", b"")
    with pytest.warns(SketchWarning, match=why) as caught:
        assert squares(f"{s3}/d") == 2
    assert len(caught) == 1
    assert squares(f"{s3}/{name}") == 4


@pytest.fixture
def ftp(memory, monkeypatch):
    """fsspec's FTP client, whose connection is replaced by the memory file system."""
    store = fsspec.filesystem("memory")

    def mlsd(folder):
        try:
            entries = store.ls(folder)
        except OSError:
            raise ftplib.error_temp from None
        for info in entries:
            kind = "dir" if info["type"] == "directory" else "file"
            yield info["name"].rpartition("/")[2], {"type": kind, "size": info["size"]}

    def retrbinary(command, callback, blocksize, rest):
        callback(store.cat_file(command.removeprefix("RETR "), rest))

    connection = types.SimpleNamespace(mlsd=mlsd, retrbinary=retrbinary, close=lambda: None)
    connection.abort = connection.getmultiline = connection.close
    monkeypatch.setattr(FTPFileSystem, "_connect", lambda fs: setattr(fs, "ftp", connection))
    yield memory.replace("memory://", "ftp://127.0.0.1/")
    FTPFileSystem.clear_instance_cache()


def test_a_file_that_grew_since_its_folder_was_listed(memory, ftp):
    put(memory, {"d/a.csv": 3})
    assert squares(f"{ftp}/d") == 9
    put(memory, {"d/a.csv": "3\n4"})
    assert squares(f"{ftp}/d/a.csv") == 25
    (file,) = files.expand(f"{ftp}/d")
    put(memory, {"d/a.csv": "3\n4\n5"})
    with pytest.raises(InputError, match="changed while it was read"):
        squares(files.Piece(file))


def test_a_listing_that_ftp_gives_as_empty(memory, ftp, monkeypatch):
    put(memory, MONTHS)
    fsspec.filesystem("memory").mkdir(f"{memory}/year=3")
    assert squares(ftp) == 14
    fail(monkeypatch, "ls", lambda key: key.endswith("month=2") and OSError())
    with pytest.raises(InputError, match=r"month=2.*failed 4 times"):
        squares(ftp)


class HttpError(Exception):
    """As gcsfs raises it."""

    code = 401


@pytest.mark.parametrize(
    "error", [ValueError("a repository's id"), OSError("Forbidden: b"), HttpError()], ids=repr
)
def test_a_store_that_refuses_to_look_above_the_data(memory, monkeypatch, error):
    put(memory, {"me/set/data/a.csv": 3})
    for method in ("info", "ls", "invalidate_cache"):
        fail(monkeypatch, method, lambda key: "/set/data" not in key and error)
    for name in ("", "/a.csv", "/*.csv"):
        assert squares(f"{memory}/me/set/data{name}") == 9


def test_a_search_for_a_log_that_breaks_off_is_no_answer(memory, monkeypatch):
    put(memory, {"t/data/a.csv": 3})
    fail(monkeypatch, "info", lambda key: key.endswith("t/_delta_log") and TimeoutError())
    with pytest.raises(InputError, match=r"_delta_log.*failed 4 times"):
        squares(f"{memory}/t/data")


def test_a_worker_does_not_search_for_a_log_again(memory, monkeypatch):
    (file,) = files.expand(upload("t.parquet", f"{memory}/some/deep/folder"))
    fail(monkeypatch, "info", lambda key: "_delta_log" in key and TimeoutError())
    assert squares(pickle.loads(pickle.dumps(files.Piece(file)))) == squares("t.parquet")


# Names


@pytest.mark.parametrize("kind", [str, UPath])
@pytest.mark.parametrize("store", ["memory", "s3"])
def test_an_output_whose_name_has_two_colons(request, store, kind):
    put(folder := request.getfixturevalue(store), {"run": 3})
    (result := ss.factorize(np.diag([3.0, 4.0]), 2)).save(kind(f"{folder}/run::1.sketch"))
    result.write_scores(np.eye(2), kind(f"{folder}/run::1.csv"))
    fs, key = fsspec.core.url_to_fs(folder)
    assert fs.cat_file(f"{key}/run") == b"a\n3\n" and fs.isfile(f"{key}/run::1.sketch")
    assert ss.load(kind(f"{folder}/run::1.sketch")).singular_values == pytest.approx([4, 3])
    assert squares(kind(f"{folder}/run::1.csv")) == 2


def test_the_command_takes_such_a_name(memory):
    succeed(f"qb t.parquet --rank 1 --save {memory}/run::1.sketch")
    succeed(f"merge {memory}/run::1.sketch -o {memory}/run::2.sketch")
    assert ss.load(f"{memory}/run::2.sketch").count == 600
    assert [file.name for file in files.expand(memory)] == ["run::1.sketch", "run::2.sketch"]


@pytest.mark.parametrize("name", ["x[1]", "x*"])
def test_an_output_in_a_folder_that_looks_like_a_glob(memory, name):
    ss.ExactProduct().save(url := f"{memory}/{name}/a.sketch")
    assert [str(file) for file in files.expand(memory)] == [url]


@pytest.mark.parametrize("kind", [str, UPath])
def test_an_array_is_picked_in_any_kind_of_url(memory, web, kind):
    Path("m.npz").write_bytes(arrays())
    web.files["/m.npz"], url = arrays(), upload("m.npz", f"{memory}/d")
    local = Path("m.npz").absolute().as_uri()
    for each in (url, f"{memory}/d", f"{memory}/*/*.npz", f"{web.url}/m.npz", local):
        assert (squares(kind(f"{each}::x")), squares(kind(f"{each}::y z"))) == (4, 16)


@pytest.mark.parametrize("kind", [str, UPath])
def test_a_file_url_with_escapes(kind):
    put("a b/é", {"c d.csv": 3})
    put("k=x%20y", {"a.csv": 2})
    folder, here = Path("a b/é").absolute().as_uri(), Path.cwd()
    for url in (folder, f"{folder}/c%20d.csv", f"{folder}/c%20*.csv"):
        assert squares(kind(url)) == 9
    assert squares(folder.replace("file://", "file://localhost")) == 9
    assert squares(kind(f"file://{here}/k=x%20y/*.csv")) == 4
    assert squares(kind((here / "k=x%20y").as_uri())) == 4
    ss.ExactProduct().save(kind(f"{folder}/new%20one.sketch"))
    assert ss.load("a b/é/new one.sketch").count == 0


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_cache_never_gives_an_old_copy(memory, cache):
    put(memory, {"d/a.csv": "3\n4"})
    for name in ("d", "d/*.csv", "d/a.csv"):
        assert squares(path := UPath(f"{cache}::{memory}/{name}")) == 25
    assert path.read_bytes() == CSV
    put(memory, {"d/a.csv": 6})
    assert squares(path) == 36


def test_files_in_an_archive(memory):
    put("d", {"a.csv": 1, "b.csv": 2, "e/c.csv": 3})
    for name in ("one.zip", "two.zip"):
        with zipfile.ZipFile(name, "w") as zipped, tarfile.open("d.tar", "w") as tar:
            for member in ("a.csv", "b.csv", "e/c.csv"):
                zipped.write(f"d/{member}", member)
                tar.add(f"d/{member}", member)
    url = upload("one.zip", memory)
    for pattern, expected in {"*.csv": 5, "**/*.csv": 14, "": 14, "e": 9, "b.csv": 4}.items():
        assert squares(UPath(f"zip://{pattern}", fo="one.zip")) == expected
        assert squares(UPath(f"tar://{pattern}", fo="d.tar")) == expected
        assert squares(UPath(f"zip://{pattern}::{url}")) == expected
    assert len({location(UPath("zip://a.csv", fo=name)) for name in ("one.zip", "two.zip")}) == 2
    with pytest.raises(InputError, match=r"cannot open it \(FileNotFoundError"):
        squares(UPath("zip://a.csv", fo="three.zip"))


# The web

SIGNED = [
    "/a.csv?sig=s3cr::et9",
    "/a.csv?sig=s3cr%3Det9%2F%2B%7e",
    "/a.csv?sig=s3cret9/",
    "/a.csv?sig=s3cr::https://et9",
    "/x%2Fy%3D/run::1.csv?sig=s3cret9",
    "/a.csv/?sig=s3cret9",
    "/a.csv/",
]


@pytest.mark.parametrize("address", SIGNED)
def test_a_signed_address_is_sent_as_given_and_never_shown(web, address):
    web.files[address], web.absent, url = CSV, 403, web.url + address
    assert squares(url) == 25
    assert set(web.asked) == {address}
    said = [refusal(f"qb {url} --rank 1 --features z"), repr(files.expand(url))]
    web.files.clear()
    for web.absent in (403, 404, 410, 500):
        with pytest.raises(InputError) as caught:
            squares(url)
        said += [*traceback.format_exception(caught.value, limit=0), refusal(f"qb {url} --rank 1")]
    assert not [text for text in said if "s3cr" in text or "et9" in text]


@pytest.mark.parametrize("address", SIGNED[:3])
def test_a_signed_upath(web, address):
    web.files[address] = CSV
    assert squares(UPath(web.url + address)) == 25
    assert squares(UPath(f"simplecache::{web.url}{address}")) == 25


def test_an_address_that_needs_escapes(web):
    web.files["/a%20%C3%A9%25.csv?q=%2F%20"] = CSV
    assert squares(f"{web.url}/a é%.csv?q=%2F ") == 25


def test_two_colons_in_a_password_or_a_host(web):
    web.files["/a.csv"] = CSV
    url = web.url.replace("://", "://me:s3cr::et9@") + "/a.csv"
    assert squares(url) == 25 and str(*files.expand(url)) == f"{web.url}/a.csv"
    assert not location("http://[::1]:1/a.csv").readings  # parsed, and never asked


@pytest.mark.parametrize("ignores_query", [False, True])
def test_an_array_at_a_signed_address(web, ignores_query):
    web.absent, web.ignores_query = 403, ignores_query
    web.files = dict.fromkeys(["/m.npz", "/m.npz?sig=1", "/m.npz?sig=1::2"], arrays())
    if not ignores_query:
        del web.files["/m.npz?sig=1"]
        assert squares(f"{web.url}/m.npz?sig=1::2::y z") == 16
        web.files["/m.npz?sig=1"] = arrays()
    assert squares(f"{web.url}/m.npz?sig=1::y z") == 16


def test_an_upload_to_the_web_is_not_confirmed(web):
    with pytest.warns(SketchWarning, match=r"/a\.sketch': the upload was a POST, and it cannot"):
        ss.ExactProduct().save(f"{web.url}/a.sketch?sig=s3cret9")


@pytest.mark.parametrize("name", ["/export", "/export.php?id=1"])
def test_a_web_file_is_known_by_its_media_type(web, name):
    web.files[name] = CSV
    web.headers = lambda: {"Content-Type": "text/csv; charset=utf-8"}
    assert squares(web.url + name) == 25
    web.headers = lambda: {"Content-Type": "text/html"}
    with pytest.raises(InputError, match="type of the file is unknown"):
        squares(web.url + name)


def test_a_date_that_is_always_the_present(web):
    web.files["/a.csv"] = LONG
    web.headers = lambda: {"Last-Modified": email.utils.formatdate(usegmt=True)}
    (file,) = files.expand(f"{web.url}/a.csv")
    file.stat().st_mtime_ns += 1  # as if it had been looked up a second ago
    assert squares(files.Piece(file)) == 50_000


@pytest.mark.parametrize("new", [LONG.replace(b"1", b"2"), CSV], ids=["as long", "shorter"])
def test_a_web_file_that_is_replaced(web, monkeypatch, new):
    monkeypatch.setattr(remote, "_TICK_SECONDS", 0)
    web.files["/a.csv"], web.headers = LONG, lambda: {"Last-Modified": email.utils.formatdate(0)}
    with (
        pytest.raises(remote.RemoteError, match="changed while it was read"),
        location(f"{web.url}/a.csv").open() as file,
    ):
        web.files["/a.csv"], web.headers = new, lambda: {"Last-Modified": email.utils.formatdate(9)}
        file.seek(90_000)
        file.read()


# Causes


@pytest.mark.parametrize(
    ("status", "cause", "tries"),
    [
        (410, r"it is gone \(HTTP 410", 1),
        (400, r"not valid \(HTTP 400", 1),
        (401, "access is denied", 1),
        (429, r"failed 4 times \(HTTP 429", 4),
        (503, r"failed 4 times \(HTTP 503", 4),
    ],
)
def test_only_a_passing_failure_is_tried_again(web, status, cause, tries):
    web.absent = status
    with pytest.raises(InputError, match=cause):
        squares(f"{web.url}/a.csv")
    assert len(web.asked) == 2 * tries  # fsspec asks by HEAD, and then by GET


def test_a_bad_bucket_name(s3, s3_server):
    with pytest.raises(InputError, match=r"not valid \(ParamValidationError\); check each name"):
        squares("s3://my bucket/a.csv")
    s3_server.requests, s3_server.fails = 0, lambda request: "400 Bad Request"
    with pytest.raises(InputError, match=r"not valid \(HTTP 400"):
        squares("s3://My_Bucket/a.csv")
    assert s3_server.requests <= 2  # the client asks once more, for the bucket's region


def test_two_stars_within_a_name(memory):
    put("d", {"a.csv": 1, "e/b.csv": 2})
    with pytest.raises(InputError, match="every depth only as a whole part"):
        squares(f"{upload('d', memory)}/**.csv")
    with pytest.warns(SketchWarning, match="every depth only as a whole part"):
        assert squares("d/**.csv") == 1


def test_the_command_opens_a_sketch_at_an_address_that_ends_in_a_slash(web):
    succeed("qb t.parquet --rank 1 --save a.sketch")
    web.files["/a.sketch?sig=s3cret9/"] = Path("a.sketch").read_bytes()
    assert "600" in succeed(f"show {web.url}/a.sketch?sig=s3cret9/").out
