"""A run that is killed and resumed equals one that never stopped."""

import hashlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.cli import reading
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.core import internal
from streamsketch.io import batching
from streamsketch.io.columnar import parquet
from tests.support.cli import MATRIX, facts, product, refusal, run, scratch, succeed, table_of  # noqa: F401

CHECKPOINT = Path("run.checkpoint")
QB = f"qb t.parquet --rank 2 --checkpoint {CHECKPOINT}"

# The command, with short batches that each take a while, so that small files make a long run.
SLOW_COMMAND = """
import sys, time
import streamsketch as ss
from streamsketch.cli import main
from streamsketch.io import batching

batching.MOST_ROWS = 32
update = ss.Sketch._update
ss.Sketch._update = lambda *args, **more: (update(*args, **more), time.sleep(0.01))
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def short_batches(monkeypatch):
    monkeypatch.setattr(batching, "MOST_ROWS", 32)


@pytest.fixture
def interrupt(monkeypatch):
    """Run a command that saves after every batch, and stop it once it has taken so many rows."""

    def interrupt(line, rows):
        def save_and_stop(checkpoint, progress):
            checkpoint.save(progress)
            if internal.offered(progress.sketch) >= rows:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "save_if_due", save_and_stop)
            assert run(line).status == 130

    return interrupt


def write_data(rows):
    """Four files of so many rows each, with gaps, and with text in the first."""
    parts = np.random.default_rng(1).normal(size=(4, rows, 40)) * np.geomspace(1, 0.1, 40)
    parts[:, ::50, 0] = np.nan
    frames = [pd.DataFrame(part).add_prefix("x") for part in parts]
    Path("data").mkdir()
    frames[0].assign(label="p").to_csv("data/0.csv", index=False)
    frames[1].to_parquet("data/1.parquet", row_group_size=rows // 5)
    np.save("data/2.npy", parts[2])
    sp.save_npz("data/3.npz", sp.csr_array(parts[3]))


def held_sketch():
    return ss.from_bytes(CHECKPOINT.read_bytes().split(b"\n", 2)[2])


def assert_same(resumed, whole):
    assert resumed.keys() == whole.keys()
    for key, value in whole.items():
        rounded = np.asarray(value).dtype.kind == "f"
        assert resumed[key] == (pytest.approx(value, rel=1e-9) if rounded else value), key


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("command", ["qb --rank 3 --center", "product --size 20"])
@pytest.mark.slow
def test_killed_at_random_moments(command):
    write_data(1600)
    line = f"{command} data --missing skip"
    counts = [0]
    for delay in np.random.default_rng(len(command)).uniform(0, 0.4, 3):
        before = CHECKPOINT.exists() and CHECKPOINT.read_bytes()
        arguments = [sys.executable, "-c", SLOW_COMMAND, *line.split(), "--checkpoint", CHECKPOINT]
        with subprocess.Popen(arguments) as child:
            while (
                child.poll() is None and (CHECKPOINT.exists() and CHECKPOINT.read_bytes()) == before
            ):
                time.sleep(0.005)
            time.sleep(delay)
            child.kill()
        assert child.returncode == -signal.SIGKILL
        counts.append(held_sketch().count)
    assert counts == sorted(set(counts))
    seed = held_sketch()._driver.context.stream.seed  # none was given, so the first run drew it
    assert_same(facts(f"{line} --checkpoint {CHECKPOINT}"), facts(f"{line} --seed {seed}"))
    assert not CHECKPOINT.exists()


@pytest.mark.parametrize("method", ["deflated", "sampled", "projected", "directions", "exact"])
def test_stopped_in_every_file(interrupt, monkeypatch, method):
    monkeypatch.setattr(reading, "_PIECE_BYTES", 2**12)
    write_data(200)
    line = f"product data --size 12 --method {method} --missing zero --seed 2"
    resumable = f"{line} --checkpoint {CHECKPOINT}"
    for rows in (70, 200, 280, 330, 500, 700, 800):
        interrupt(resumable, rows)
    assert_allclose(product(resumable), product(line), rtol=1e-9, atol=1e-9)


def test_rows_behind_are_not_decoded_again(interrupt, monkeypatch):
    monkeypatch.setattr(reading, "_PIECE_BYTES", 1)
    interrupt(QB, 410)
    opened, width = [], parquet._width
    monkeypatch.setattr(parquet, "_width", lambda *args: opened.append(args[1]) or width(*args))
    assert succeed(QB).err == "streamsketch: note: going on after 432 rows\n"
    assert opened == [range(2, 3)]


def test_a_failure_to_write_the_result_loses_no_work(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ss.QB, "finalize", lambda _: bytearray(2**62))
        assert "out of memory" in refusal(QB)
    monkeypatch.setattr(parquet, "_width", lambda *_: pytest.fail("the data was read again"))
    assert facts(QB)["count"] == 600


def test_a_run_refused_at_once_leaves_no_checkpoint():
    refusal(f"{QB} --features z")
    assert not CHECKPOINT.exists()


def test_checkpoint_among_the_data(interrupt):
    line = f"qb . --rank 2 --checkpoint {CHECKPOINT}"
    interrupt(line, 100)
    assert facts(line)["count"] == 600


def test_changed_input_is_refused(interrupt):
    for name in ("1.npy", "2.npy", "3.npy"):
        np.save(name, MATRIX)
    line = f"qb --rank 2 --checkpoint {CHECKPOINT}"
    interrupt(f"{line} 1.npy 2.npy", 100)
    kept = CHECKPOINT.read_bytes()
    assert "has gained" in refusal(f"{line} 1.npy 2.npy 3.npy")
    assert "has lost" in refusal(f"{line} 1.npy")
    assert "order of the files" in refusal(f"{line} 2.npy 1.npy")

    before = os.stat("1.npy")
    while os.stat("1.npy").st_ctime_ns == before.st_ctime_ns:  # the file system's clock is coarse
        np.save("1.npy", -MATRIX)
        os.utime("1.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    said = refusal(f"{line} 1.npy 2.npy")
    assert "has changed in" in said and "1.npy" in said
    assert CHECKPOINT.read_bytes() == kept


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{QB} --rank 3", "--rank was 2 and is now 3"),
        (f"{QB} --center", "--center was not given and is now given"),
        (f"{QB} --seed 0", "--seed was not given and is now 0"),
        (f"{QB} --features a,b", "--features was not given and is now 'a', 'b'"),
        (f"{QB} --accuracy 1e-6", "--accuracy was not given and is now 1e-06"),
        (f"{QB} --scores s.csv --keep y", "--keep was not given and is now 'y'"),
        (f"{QB} --missing zero", "--missing was 'error' and is now 'zero'"),
        (QB.replace("qb", "product").replace("rank", "size"), "the command was 'qb'"),
    ],
)
def test_changed_options_are_refused(interrupt, line, message):
    interrupt(QB, 100)
    assert message in refusal(line)
    assert facts(QB, "-o", "outputs-may-change.npz")["count"] == 600


def test_damage_is_refused_and_nothing_is_overwritten(interrupt):
    interrupt(QB, 100)
    whole = CHECKPOINT.read_bytes()
    cases = {
        b"some notes": "another kind of file",
        whole[:50]: "damaged",
        whole[:-1]: "damaged",
        whole.replace(b'"rows": 128', b'"rows": 129'): "damaged",
        whole.replace(b"checkpoint 1", b"checkpoint 2"): "upgrade streamsketch",
    }
    for content, message in cases.items():
        CHECKPOINT.write_bytes(content)
        assert message in refusal(QB)
        assert CHECKPOINT.read_bytes() == content


def test_version_1_as_documented():
    sketch = ss.ExactProduct()
    sketch.update(table_of(2 * MATRIX[:45]))
    status = os.stat("t.parquet")
    stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    header = {
        "options": {"command": "product", "method": "exact", "center": False, "missing": "error"},
        "inputs": {os.path.realpath("t.parquet"): stamp},
        "position": {"file": 0, "rows": 45, "left_out": []},
    }
    body = json.dumps(header).encode() + b"\n" + sketch.to_bytes()
    seal = f"streamsketch checkpoint 1 {hashlib.sha256(body).hexdigest()}\n"
    CHECKPOINT.write_bytes(seal.encode() + body)
    rows = np.vstack([2 * MATRIX[:45], MATRIX[45:]])
    assert_allclose(
        product(f"product t.parquet --method exact --checkpoint {CHECKPOINT}"), rows.T @ rows
    )


def test_one_of_the_first_release_goes_on():
    """That command took 128 rows of MATRIX. Only the stamp of its input is renewed here."""
    saved = Path(__file__).parents[1] / "saved/v1/exports/qb.checkpoint"
    _, header, sketch = saved.read_bytes().split(b"\n", 2)
    status = os.stat("t.parquet")
    stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    header = json.loads(header) | {"inputs": {os.path.realpath("t.parquet"): stamp}}
    body = json.dumps(header).encode() + b"\n" + sketch
    seal = f"streamsketch checkpoint 1 {hashlib.sha256(body).hexdigest()}\n"
    CHECKPOINT.write_bytes(seal.encode() + body)
    assert "--scale was not given and is now given" in refusal(f"{QB} --center --scale")
    assert "--exclude was not given" in refusal(f"{QB} --center --exclude y")
    assert "after 128 rows" in succeed(f"{QB} --center -o r.npz").err
    expected = np.linalg.svd(MATRIX - MATRIX.mean(axis=0), compute_uv=False)[:2]
    assert_allclose(ss.load("r.npz").singular_values, expected)


@pytest.mark.parametrize("absent", [True, False])
def test_an_option_that_an_older_checkpoint_lacks_counts_as_its_default(interrupt, absent):
    interrupt(QB, 100)
    _, header, sketch = CHECKPOINT.read_bytes().split(b"\n", 2)
    header = json.loads(header)
    nulls = {} if absent else dict.fromkeys([*header["options"], "size"])
    header["options"] = nulls | {"command": "qb", "rank": 2}
    body = json.dumps(header).encode() + b"\n" + sketch
    seal = f"streamsketch checkpoint 1 {hashlib.sha256(body).hexdigest()}\n"
    CHECKPOINT.write_bytes(seal.encode() + body)
    assert "--missing was 'error' and is now 'zero'" in refusal(f"{QB} --missing zero")
    assert "after 128 rows" in succeed(QB).err
