"""--entries gives what Entries gives, and is suggested where it seems to be meant."""

import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.inputs.entries import grouping
from tests.support.cli import facts, product, refusal, run, scratch, succeed  # noqa: F401

RNG = np.random.default_rng(0)
RATINGS = pd.DataFrame(
    {
        "user": RNG.integers(80, size=500),
        "item": RNG.integers(1, 30, 500),
        "rating": RNG.integers(1, 6, 500),
        "timestamp": 1_700_000_000 + np.arange(500),
    }
)
MATRIX = RATINGS.pivot_table("rating", "user", "item", "sum", fill_value=0)
VALUES = np.linalg.svd(MATRIX, compute_uv=False)[:3]
LINE = "--entries user,item,rating --rank 3"


@pytest.fixture(autouse=True)
def ratings(scratch):  # noqa: F811
    RATINGS[:200].to_parquet("a.parquet")
    RATINGS[200:].to_csv("b.csv", index=False)


@pytest.mark.parametrize("model", ["items.parquet", "items.npz"])
def test_a_fit_over_several_files_scores_them_and_new_users(model):
    found = facts(f"qb a.parquet b.csv {LINE} -o {model} --scores users.parquet")
    assert_allclose(found["singular_values"], VALUES)
    assert found["features"] == MATRIX.columns.tolist()
    scores = pd.read_parquet("users.parquet").set_index("user")
    assert scores.index.tolist() == MATRIX.index.tolist()
    assert_allclose(scores, MATRIX.to_numpy() @ ss.load(model).components.T, atol=1e-12)
    later = b"u,i,r\nnew,3,2\nnew,999,5\n"
    assert not succeed(f"transform {model} - --entries u,i,r -o new.csv", stdin=later).err
    new = pd.read_csv("new.csv").set_index("u")
    assert_allclose(new.loc["new"], ss.load(model).transform({3: 2}))


def test_standard_input_serves_for_every_pass():
    more = "--accuracy 1e-6 --preprocess idf --scores users.csv"
    succeed(f"qb - {LINE} {more}", stdin=RATINGS.to_csv(index=False).encode())
    assert len(pd.read_csv("users.csv")) == len(MATRIX)


def test_integer_keys_are_chosen_by_number_and_workers_change_nothing():
    line = "product a.parquet b.csv --method exact --entries user,item,rating"
    rest = MATRIX.drop(columns=[3, 7]).to_numpy()
    assert_allclose(product(f"{line} --exclude 3,7 --workers 1"), rest.T @ rest)
    assert_allclose(product(f"{line} --features 3 --targets 7"), [[MATRIX[3] @ MATRIX[7]]])


def test_a_killed_run_goes_on(monkeypatch):
    for name, size in {"PAGE_ENTRIES": 16, "BATCH_ENTRIES": 64}.items():
        monkeypatch.setattr(grouping, name, size)

    def save_and_die(self, run):
        self.save(run)
        raise KeyboardInterrupt

    line = f"qb a.parquet b.csv {LINE} --checkpoint c"
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save_if_due", save_and_die)
        assert [run(line).status for _ in range(2)] == [130, 130]
    assert "--entries was" in refusal(line.replace(",rating", ""))
    found = facts(line)
    assert found["count"] == len(MATRIX)
    assert_allclose(found["singular_values"], VALUES)


def test_wrong_uses_are_refused():
    for more in ("--scores s.csv --keep x", "--weights x", "--by columns", "--feature-dims 1"):
        assert "--entries" in refusal(f"qb a.parquet {LINE} {more}", status=2)
    for names in ("user", "user,user", "a,b,c,d"):
        assert "two or three" in refusal(f"qb a.parquet --rank 1 --entries {names}", status=2)
    assert "--entries asks for 'usr'" in refusal("qb a.parquet --rank 1 --entries usr,item")


UNNAMED = RATINGS.set_axis(["a", "b", "c", "d"], axis=1)
LONG = {
    "user,item,rating": RATINGS,
    "userId,movieId": RATINGS.set_axis(["userId", "movieId", "note", "time"], axis=1).assign(
        note="x"
    ),
    "a,b,c": UNNAMED[["a", "b", "c"]],
    '"a, b",b,c': UNNAMED.assign(a="u" + UNNAMED.a.astype(str), c=UNNAMED.c / 2).rename(
        columns={"a": "a, b"}
    ),
}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("names", LONG)
def test_a_long_table_gets_a_note_whose_option_works(names, suffix):
    getattr(LONG[names], f"to_{suffix}")(f"x.{suffix}", index=False)
    note = run(f"qb x.{suffix} --rank 2").err.splitlines()[0]
    option = shlex.split(note[note.index("--entries") :])
    assert option == ["--entries", names]
    assert facts(f"qb x.{suffix} --rank 2", *option)["count"] == len(MATRIX)


OTHERS = {
    "measures": pd.DataFrame(RNG.normal(size=(500, 3))).add_prefix("x"),
    "colours": pd.DataFrame(RNG.integers(256, size=(500, 3)), columns=list("rgb")),
    "people": pd.DataFrame(RNG.integers([18, 150, 50], [80, 200, 120], (500, 3))).add_prefix("x"),
    "row ids": RATINGS[["user", "rating"]].assign(id=range(500)),
    "classes": pd.DataFrame({"kind": list("pq") * 250, "sex": list("fmmf") * 125, "mass": 1.5}),
    "wide": RATINGS.assign(more=1.0),
}


@pytest.mark.parametrize("table", OTHERS.values(), ids=OTHERS)
def test_other_tables_get_none(table):
    table.to_csv("x.csv", index=False)
    assert "--entries" not in succeed("qb x.csv --rank 2").err
