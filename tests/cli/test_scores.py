"""From raw files to scores: the everyday jobs, and the options that serve them."""

import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file
from sklearn.decomposition import PCA

import streamsketch as ss
from streamsketch.integrations.sklearn import StreamingPCA
from tests.support.cli import MATRIX, NAMES, facts, refusal, scratch, succeed, table_of  # noqa: F401
from tests.support.scores import UNITS, assert_scores, standardized_scores, write_customers

RANDOM = np.random.default_rng(0)


def test_embeddings_to_scores():
    vectors = (RANDOM.normal(size=(400, 96)) / np.arange(1, 97) ** 0.5).astype(np.float32)
    table = pa.table({"id": np.arange(400), "text": ["t"] * 400, "embedding": list(vectors)})
    pq.write_table(table, "e.parquet")
    succeed("qb e.parquet --rank 64 --center --scores s.parquet --keep id --save s.sketch")
    found = pd.read_parquet("s.parquet")
    assert found.shape == (400, 65) and found["id"].tolist() == list(range(400))
    expected = PCA(64, svd_solver="full").fit_transform(vectors.astype(float))
    assert_scores(found, expected, atol=1e-3)
    assert_scores(ss.load("s.sketch").finalize().transform(table), expected, atol=1e-3)

    pca = ss.factorize("e.parquet", 64, center=True, features="embedding")
    pca.write_scores("e.parquet", "p.parquet", keep="id")
    assert_scores(pd.read_parquet("p.parquet"), expected, atol=1e-3)
    assert_allclose(pca.transform(vectors[0]), pca.transform(table)[0])


def test_a_table_with_different_units():
    frame = write_customers()
    outcome = succeed("qb customers.csv --rank 3 --center --scale --scores s.csv --keep id,city")
    found = pd.read_csv("s.csv", dtype={"id": str})
    assert outcome.err == "" and found[["id", "city"]].equals(frame[["id", "city"]])
    assert_scores(found, standardized_scores(UNITS, 3))


@pytest.mark.parametrize("model", ["m.sketch", "m.npz", "m.parquet", "m.result"])
def test_fit_today_and_apply_next_week(model):
    frame = write_customers()
    fit = "qb customers.csv --rank 3 --center --scale --exclude id --save m.sketch"
    succeed(fit, *["-o", model] * (model.endswith(("npz", "parquet"))))
    ss.load("m.sketch").finalize().save("m.result")
    frame.iloc[:, ::-1].assign(new="text").to_parquet("later.parquet")
    assert "wrote 300 x 3" in succeed(f"transform {model} later.parquet -o s.npy").out
    assert_scores(np.load("s.npy"), standardized_scores(UNITS, 3))
    succeed(f"transform {model} - -o s.arrow --keep id", stdin=Path("customers.csv").read_bytes())
    assert pd.read_feather("s.arrow")["id"].tolist() == frame["id"].tolist()


def test_an_estimator_hands_over_its_scaled_sketch():
    frame = write_customers().filter(like="x")
    pca = StreamingPCA(3, scale=True).fit(frame[:100])
    pca.merge(StreamingPCA(3, scale=True).fit(frame[100:])).sketch_.save("m.sketch")
    succeed("transform m.sketch customers.csv -o s.npy")
    assert_scores(np.load("s.npy"), standardized_scores(UNITS, 3))
    assert_allclose(pca.transform(frame), np.load("s.npy"), atol=1e-9)


def test_workers_write_the_same_file():
    pq.write_table(table_of(MATRIX[:0]), "empty.parquet")
    succeed("qb t.parquet --rank 2 --scores one.parquet --keep y -o m.npz")
    succeed("transform m.npz empty.parquet t.parquet -o two.parquet --keep y --workers 2")
    pd.testing.assert_frame_equal(pd.read_parquet("one.parquet"), pd.read_parquet("two.parquet"))
    assert not list(Path().glob(".*"))


def test_columns_are_chosen_in_anndata_and_svmlight():
    obs = pd.DataFrame({"a": ["p", "q"] * 300}, [f"cell{row}" for row in range(600)])
    anndata.AnnData(MATRIX, obs, pd.DataFrame(index=NAMES)).write_h5ad("x.h5ad")
    dump_svmlight_file(MATRIX, np.ones(600), "x.svm", zero_based=False)
    expected = standardized_scores(MATRIX[:, :3], 2)
    for choice in ["x.svm --exclude 4", "x.svm --features 1,2,3", "x.h5ad --features a,b,c"]:
        succeed(f"qb {choice} --rank 2 --center --scale --scores s.npy")
        assert_scores(np.load("s.npy"), expected)
    succeed("qb x.h5ad --exclude y --rank 2 --center --scale --scores s.parquet --keep a")
    assert_scores(found := pd.read_parquet("s.parquet"), expected)
    assert [*found["obs_names"], *found["a"]] == [*obs.index, *obs["a"]]
    assert ss.factorize("x.h5ad", 1, features="[bc]").features == ("b", "c")
    assert ss.factorize("x.svm", 1, exclude="1").features == ("2", "3", "4")


def test_an_index_can_be_kept():
    frame = table_of(MATRIX).to_pandas().set_index(pd.Index(np.arange(600) ** 2, name="id"))
    frame.to_parquet("x.parquet")
    frame.to_csv("x.csv")
    for name in ("x.parquet", "x.csv"):
        assert facts(f"qb {name} --rank 2 --scores s.csv --keep id")["features"] == NAMES
        assert pd.read_csv("s.csv")["id"].tolist() == frame.index.tolist()


@pytest.mark.parametrize("more", ["", "--workers 1", "--checkpoint run.checkpoint"])
def test_accuracy(more):
    A = np.random.default_rng(1).normal(size=(200, 4200)) / np.arange(1, 4201) ** 0.3
    np.save("a.npy", A)
    found = facts(f"qb a.npy --rank 3 --center --accuracy 1e-6 --seed 0 {more}")
    assert found["passes"] > 2
    assert_allclose(found["singular_values"], np.linalg.svdvals(A - A.mean(axis=0))[:3], 1e-6)


@pytest.mark.parametrize(
    ("name", "column", "options", "said"),
    [
        ("userId", RANDOM.permutation(9000)[:600], "--center", "looks like an id"),
        ("userId", RANDOM.permutation(9000)[:600], "--center --scale", "looks like an id"),
        ("n", np.arange(600) + 5000, "--center", "looks like a counter"),
        ("n", np.arange(600), "", "looks like a counter"),
        ("at", 1.7e12 + 1e7 * RANDOM.random(600), "--center", "looks like a time"),
        ("paid", 100 * RANDOM.normal(size=600), "--center", "holds 100% of the variance"),
        ("paid", 100 * RANDOM.normal(size=600), "--center --scale", None),
        ("paid", 2 * RANDOM.normal(size=600), "--center", None),
    ],
)
def test_a_column_that_takes_over_is_named(name, column, options, said):
    shared = np.random.default_rng(1).normal(size=(600, 5)) + MATRIX[:, :1] / 8
    pd.DataFrame(shared).add_prefix("x").assign(**{name: column}).to_parquet("x.parquet")
    err = succeed(f"qb x.parquet --rank 2 {options}").err
    if said is None:
        assert err == ""
    else:
        assert err.count("\n") == 1 and f"{name!r} {said}" in err
        assert "--exclude" in err and "--scale" in err


def test_show_takes_a_result_and_merge_does_not():
    for sketch in (ss.QB(2), ss.ExactProduct(), ss.MorrisCounter(per="feature")):
        sketch.consume("t.parquet")
        sketch.finalize().save("r.result")
        assert facts("show r.result -o r.npz")["features"] == NAMES
        assert succeed("show r.result").out.startswith(type(sketch.finalize()).__name__)
        assert "only sketches merge" in refusal("merge r.result -o m.sketch")
    assert "gives no scores" in refusal("transform r.result t.parquet -o s.csv")


def test_refusals_come_first_and_write_nothing():
    succeed("qb t.parquet --rank 2 -o m.parquet")
    pq.write_table(table_of(MATRIX).drop_columns("b"), "short.parquet")
    Path("gap.csv").write_text("a,b,c,y\n1,,3,4\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    fit, apply = "qb t.parquet --rank 2 --save s.sketch", "transform m.parquet t.parquet"
    for line, status, message in [
        (f"{fit} --scores t.parquet", 1, "also an input"),
        (f"{fit} --scores s.csv --keep di", 1, "--keep asks for 'di'"),
        (f"{fit} --scores s.npy --keep y", 2, "only the scores"),
        (f"{fit} --keep y", 2, "--keep needs --scores"),
        (f"{fit} --accuracy 2", 2, "between 0 and 1"),
        ("qb - --rank 2 --scores s.csv", 2, "--scores needs files"),
        ("product t.parquet --size 8 --scale --method sampled", 2, "or exact"),
        (f"{apply} -o m.parquet", 1, "also an input"),
        (f"{apply} gap.csv -o s.csv", 1, "takes these options from the fit"),
        (f"{apply} short.parquet -o s.csv", 1, "lacks the known column 'b'"),
    ]:
        assert message in refusal(line, status=status)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    if hasattr(os, "mkfifo"):
        os.mkfifo("pipe")
        assert "the pipe 'pipe'" in refusal("qb pipe --rank 2 --accuracy 0.1", status=2)


def test_a_name_to_exclude_that_no_file_has_gets_a_warning():
    assert (
        "--exclude asks for 'di', but no batch" in succeed("qb t.parquet --rank 2 --exclude di").err
    )
    pq.write_table(table_of(MATRIX).append_column("di", [MATRIX[:, 0]]), "later.parquet")
    assert "--exclude asks" not in succeed("qb t.parquet later.parquet --rank 2 --exclude di").err
