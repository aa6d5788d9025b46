"""The saved format: damage is always noticed, and nothing in a file is trusted."""

import hashlib
import io
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from tests.support.catalog import KINDS, assert_same, fed, named, rows

SAVABLE = named(without="function")


def resealed(data, change, version=2):
    """A file with a right checksum, whose members ``change`` has edited."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = b"streamsketch %04d " % version + b"0" * 64
        for name, content in members.items():
            archive.writestr(name, content)
    body = buffer.getvalue()[:-64]
    return body + hashlib.sha256(body).hexdigest().encode()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def test_another_process_goes_on_where_this_one_stopped(tmp_path):
    first = [{f"x{j}": value for j, value in enumerate(row)} for row in rows(700)]
    np.save(tmp_path / "more.npy", rows(900, seed=1))
    steady = {name: fed(KINDS[name](center=True), first) for name in SAVABLE}
    for name, sketch in steady.items():
        sketch.save(tmp_path / f"{name}.sketch")
    script = """
import pathlib, streamsketch as ss
for path in list(pathlib.Path().glob("*.sketch")):
    sketch = ss.load(path)
    sketch.consume("more.npy")
    sketch.save(path)
"""
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    for name, sketch in steady.items():
        assert_same(ss.load(tmp_path / f"{name}.sketch"), fed(sketch, rows(900, seed=1)), 1e-10)


@pytest.mark.parametrize(
    "name",
    ["sampled", "sparse", "deflated", "directions", "median", "exact", "qb", "morris", "bundle"],
)
def test_every_truncation_and_every_flipped_byte_is_refused(name):
    data = fed(KINDS[name](), rows(3, 2)).to_bytes()
    for at in range(len(data)):
        flipped = bytearray(data)
        flipped[at] ^= 1 << at % 8
        for damaged in (data[:at], flipped):
            with pytest.raises(ss.FormatError):
                ss.from_bytes(damaged)


def test_a_newer_version_says_to_upgrade():
    data = resealed(ss.QB(2).to_bytes(), lambda members: None, version=5)
    with pytest.raises(ss.FormatError, match=r"version 5 .* upgrade streamsketch"):
        ss.from_bytes(data)


@pytest.mark.parametrize("name", SAVABLE)
def test_an_empty_sketch_is_saved(name):
    assert_same(
        *(fed(s, rows(9)) for s in (ss.from_bytes(KINDS[name]().to_bytes()), KINDS[name]()))
    )


def test_the_layout_is_as_documented(tmp_path):
    sketch = fed(ss.ExactProduct(), {"é\n<b>": 3, ("t", 1): 4})
    sketch.flush()
    sketch.save(tmp_path / "saved")
    data = (tmp_path / "saved").read_bytes()
    assert data[-82:] == b"streamsketch 0004 " + hashlib.sha256(data[:-64]).hexdigest().encode()
    with np.load(tmp_path / "saved") as archive:
        header = json.loads(archive["header.json"])
        assert archive[str(header["state"]["product"]["$array"])].tolist() == [[9, 12], [12, 16]]
    parts = {"type", "settings", "stream", "features", "widths", "tally", "state", "pending"}
    assert set(header) == parts | {"learning_passes"}
    assert ss.from_bytes(data).finalize().features == ("é\n<b>", ("t", 1))


@pytest.mark.parametrize(
    "content",
    [
        npy(np.array([print], object)),
        npy(np.zeros(3)).replace(b"(3,), }" + b" " * 12, b"(1000000000000,), }"),
        npy(np.zeros((7, 7))),
        npy(np.full((2, 2), np.nan)),
    ],
    ids=["pickle", "false size", "wrong shape", "not finite"],
)
def test_a_sealed_file_is_still_checked(content):
    sketch = fed(ss.ExactProduct(), [1, 2])
    sketch.flush()

    def swap(members):
        members[f"{json.loads(members['header.json'])['state']['product']['$array']}.npy"] = content

    with pytest.raises(ss.FormatError, match="damaged"):
        ss.from_bytes(resealed(sketch.to_bytes(), swap))


@pytest.mark.parametrize("internal", [{"rank": 3}, {"measures_floor": 1}, {"tier_blocks": -1.0}])
def test_internal_settings_are_checked(internal):
    def add(members):
        header = json.loads(members["header.json"])
        members["header.json"] = json.dumps(header | {"internal": internal})

    with pytest.raises(ss.FormatError):
        ss.from_bytes(resealed(ss.QB(2).to_bytes(), add, version=4))


def test_sizes_are_checked_before_anything_is_allocated():
    data = fed(ss.ProjectedProduct(4), [1, 2]).to_bytes()

    def vast(members):
        members["header.json"] = members["header.json"].replace(
            b'"size": 4', b'"size": %d' % 10**13
        )

    def padded(members):
        members["header.json"] += b" " * limits.MAX_HEADER_BYTES

    with pytest.raises(ss.FormatError, match="GiB and the limit is"):
        ss.from_bytes(resealed(data, vast))
    with pytest.raises(ss.FormatError, match="bytes and the limit is 16,777,216"):
        ss.from_bytes(resealed(data, padded))


def test_a_function_cannot_be_saved(tmp_path):
    with pytest.raises(ss.SketchError, match=r"by_first_column.*pickle"):
        KINDS["sampled-function"]().save(tmp_path / "saved")
    assert not list(tmp_path.iterdir())


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    sketch = fed(ss.ExactProduct(), [1, 2])
    sketch.save(tmp_path / "saved")

    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        fed(sketch, [3, 4]).save(tmp_path / "saved")
    assert ss.load(tmp_path / "saved").count == 1
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def test_another_kind_of_file_is_named(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ss.FormatError, match=r"data\.csv.*not a saved sketch"):
        ss.load(tmp_path / "data.csv")
