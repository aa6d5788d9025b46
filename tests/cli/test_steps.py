"""Steps and the form of scores on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.io import batching
from streamsketch.preprocessing import (
    Idf,
    Log1p,
    MostVariable,
    Normalize,
    Scale,
    Select,
    Weight,
)
from tests.support.cli import facts, product, refusal, run, scratch, succeed  # noqa: F401
from tests.support.counts import assert_learned_alike, counts

WEIGHTS = np.linspace(1, 2, 30)
NAMES = [f"g{j}" for j in range(29, 2, -1)]
WORDS = "weight=w.npy,l1=1e4,log1p,select=names.txt,variable=12,scale=3,idf,l2"
STEPS = [Weight(WEIGHTS), Normalize("l1", 1e4), Log1p(), Select(NAMES), MostVariable(12)]
STEPS += [Scale(3), Idf(), Normalize()]
QB = f"qb data --rank 3 --center --missing mean --preprocess {WORDS}"


@pytest.fixture
def frame():
    frame = pd.DataFrame(counts(240, 30)).add_prefix("g")
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.03)
    frame.loc[:79, "g4"] = np.nan  # a whole file has no value for it
    Path("data").mkdir()
    frame[:80].assign(note="text").to_csv("data/0.csv", index=False)
    frame[80:160].to_parquet("data/1.parquet", index=False)
    frame[160:].to_json("data/2.jsonl", orient="records", lines=True)
    np.save("w.npy", WEIGHTS)
    Path("names.txt").write_bytes("\r\n".join([*NAMES, ""]).encode("utf-8-sig"))
    return frame


def assert_is_the_model(path, frame):
    wanted = ss.factorize(frame, 3, center=True, missing="mean", preprocess=STEPS)
    found = ss.load(path)
    found = found.finalize() if isinstance(found, ss.QB) else found
    assert (found.features, found.passes) == (wanted.features, 4)
    assert_learned_alike(found.preprocess, wanted.preprocess)
    assert_allclose(found.transform(frame), wanted.transform(frame), atol=1e-10)
    assert_allclose(found.maps(), wanted.maps(), atol=1e-10)
    return wanted.transform(frame)


@pytest.mark.parametrize("output", ["-o m.npz", "-o m.parquet", "--workers 2 --save m.sketch"])
def test_the_model_holds_its_steps(frame, output):
    assert facts(f"{QB} --scores s.npy {output}")["passes"] == 4
    scores = assert_is_the_model(model := output.split()[-1], frame)
    Path("w.npy").unlink()
    succeed(f"transform {model} data -o again.npy")
    assert_allclose([np.load("s.npy"), np.load("again.npy")], [scores] * 2, atol=1e-10)


def test_a_run_resumes_in_every_pass(frame, monkeypatch):
    def save_and_stop(checkpoint, progress):
        checkpoint.save(progress)
        raise KeyboardInterrupt

    monkeypatch.setattr(batching, "MOST_ROWS", 50)
    monkeypatch.setattr(Checkpoint, "save_if_due", save_and_stop)
    line, stops = f"{QB} --checkpoint run.checkpoint -o m.npz", 0
    while (outcome := run(line)).status == 130 and (stops := stops + 1) < 99:
        if stops == 2:
            np.save("w.npy", WEIGHTS + 1)
            assert "--preprocess was" in refusal(line)
            np.save("w.npy", WEIGHTS)
    assert outcome.status == 0 and stops >= 4 * 3, outcome.err
    assert_is_the_model("m.npz", frame)


def test_a_product_takes_steps_and_a_pipe_those_that_learn_nothing():
    A, text = np.array([[3.0, 4], [0, 2]]), b"a,b\n3,4\n0,2\n"
    found = product("product - --method exact --preprocess l2", stdin=text)
    assert_allclose(found, (A / [[5], [2]]).T @ (A / [[5], [2]]))
    for option in ("--preprocess scale", "--missing mean"):
        assert "can be read only once" in refusal(f"qb - --rank 1 {option}", stdin=text, status=2)


def test_an_array_of_more_dimensions_needs_feature_dims():
    np.save("images.npy", images := counts(20, 24).reshape(20, 2, 4, 3))
    assert "--feature-dims 3 if" in refusal("qb images.npy --rank 2")
    assert "--by rows" in refusal("qb images.npy --rank 2 --feature-dims 3 --by columns", status=2)
    succeed("qb images.npy --rank 2 --feature-dims 3 -o m.npz")
    succeed("transform m.npz images.npy -o s.npy")
    wanted = ss.factorize(images.reshape(20, 24), 2)
    assert_allclose(np.load("m.npz")["maps"], wanted.components.reshape(2, 2, 4, 3), atol=1e-12)
    assert_allclose(np.load("s.npy"), wanted.transform(images.reshape(20, 24)), atol=1e-12)


def test_the_form_of_scores():
    options = "--whiten --normalize --float32 --as-list v --keep y"
    succeed(f"qb t.parquet --rank 2 --center --scores s.parquet -o m.npz {options}")
    succeed(f"transform m.npz t.parquet -o again.parquet {options}")
    wanted = ss.load("m.npz").transform(pq.read_table("t.parquet"), whiten=True, normalize=True)
    for table in map(pq.read_table, ["s.parquet", "again.parquet"]):
        assert table.schema.names == ["y", "v"] and table["v"].type == pa.list_(pa.float32(), 2)
        assert_allclose(table["v"].to_pylist(), wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--preprocess log", 2, "no step 'log'"),
        ("--preprocess variable", 2, "variable=2000"),
        ("--preprocess scale=-1", 2, "positive"),
        ("--preprocess idf=2", 2, "without a value"),
        ("--preprocess weight=none.npy", 1, "no such file"),
        ("--preprocess weight=t.parquet", 1, "no intact .npy"),
        ("--preprocess select=t.parquet", 1, "not UTF-8"),
        ("--preprocess log1p", 1, "Log1p() refuses"),
        ("--whiten", 2, "needs --scores"),
        ("--scores s.csv --as-list v", 2, "holds no lists"),
        ("--scores s.arrow --as-list y --keep y", 1, "name of a score"),
    ],
)
def test_refusals(options, status, message):
    assert message in refusal(f"qb t.parquet --rank 1 {options}", status=status)


def test_a_steps_file_is_not_overwritten(frame):
    assert "also an input" in refusal(f"{QB} --scores w.npy")


def test_the_advice_for_gaps_and_for_shards_that_learned_apart(frame):
    assert "--missing mean or skip" in refusal("qb data --rank 1 --center")
    assert "--missing mean or skip" in refusal("qb data/1.parquet --rank 1 --center")
    assert "--missing skip, or" in refusal("qb - --rank 1 --center", stdin=b"a,b\n1,\n2,3\n")
    for name in ("1.parquet", "2.jsonl"):
        succeed(f"qb data/{name} --rank 1 --missing mean --save {name}.sketch")
    succeed("merge 1.parquet.sketch 2.jsonl.sketch -o all.sketch")  # each filled in its own means
    for name in ("1.parquet", "2.jsonl"):
        succeed(f"qb data/{name} --rank 1 --missing zero --preprocess scale --save {name}.sketch")
    assert "preprocessing.fit" in refusal("merge 1.parquet.sketch 2.jsonl.sketch -o all.sketch")
