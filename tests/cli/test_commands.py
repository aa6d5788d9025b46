"""The four commands, and what they print and write."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from tests.support.catalog import assert_same
from tests.support.cli import (  # noqa: F401
    MATRIX,
    NAMES,
    facts,
    product,
    refusal,
    run,
    scratch,
    succeed,
    table_of,
)

CENTERED = MATRIX - MATRIX.mean(axis=0)
SKETCHES = {
    "qb": lambda: ss.QB(2, center=True, both_factors=True, seed=0),
    "sampled": lambda: ss.SampledProduct(32, seed=0),
    "projected": lambda: ss.ProjectedProduct(32, seed=0),
    "deflated": lambda: ss.DeflatedProduct(32, targets="y", seed=0),
    "directions": lambda: ss.FrequentDirections(2),
    "median": lambda: ss.MedianProduct(ss.SampledProduct(32, seed=0), 3),
    "exact": ss.ExactProduct,
    "counter": lambda: ss.MorrisCounter(seed=0),
    "counters": lambda: ss.MorrisCounter(per="feature", seed=0),
}


def saved(sketch, path="s.sketch"):
    sketch.consume("t.parquet")
    sketch.save(path)
    return sketch.finalize()


def test_version_and_help():
    assert succeed("--version").out == f"streamsketch {ss.__version__}\n"
    for command in ("qb", "product", "merge", "show"):
        assert command in succeed("--help").out
        assert succeed(f"{command} --help").out.startswith(f"usage: streamsketch {command}")


@pytest.mark.parametrize(("flag", "matrix"), [("", MATRIX), ("--center", CENTERED)])
def test_qb_is_the_svd(flag, matrix):
    found = facts(f"qb t.parquet --rank 2 {flag}")
    values = np.linalg.svd(matrix, compute_uv=False)
    assert (found["count"], found["features"], found["width"]) == (600, NAMES, 4)
    assert_allclose(found["singular_values"], values[:2])
    assert_allclose(found["error"], np.linalg.norm(values[2:]))


def test_qb_outputs():
    expected = saved(ss.QB(2, center=True, seed=3))
    succeed("qb t.parquet --rank 2 --center --seed 3 -o r.npz --plot p.PNG --save mine.sketch")
    assert_same(ss.load("mine.sketch"), ss.load("s.sketch"), 0)
    assert Path("p.PNG").read_bytes().startswith(b"\x89PNG")
    with np.load("r.npz", allow_pickle=False) as result:
        assert result["features"].tolist() == NAMES
        for name in set(result) - {"features", "model"}:
            assert_allclose(result[name], getattr(expected, name))
    succeed("show mine.sketch -o r.parquet")
    table = pq.read_table("r.parquet")
    assert table.equals(expected.to_arrow())
    assert json.loads(table.schema.metadata[b"count"]) == 600


def test_report():
    Path("d.csv").write_text("x,y\n3,0\n0,4\n,1\n")
    assert succeed("qb d.csv --rank 1 --missing skip").out.splitlines()[1:] == [
        "observations  2 (1 more skipped)",
        "features      2: x, y",
        "error         3 (60% of the norm)",
        "route         exact",
        "resolved      1 of 1",
        "",
        "component  singular value  variance  ±  explained  cumulative  largest loadings",
        "0                       4        16  0      64.0%       64.0%  y +1.00, x +0.00",
    ]
    assert succeed("product d.csv --method exact --missing zero").out.splitlines()[-3:] == [
        "   x   y",
        "x  9   0",
        "y  0  17",
    ]


@pytest.mark.parametrize("line", ["qb --rank 30", "product --size 8"])
def test_report_of_wide_data_is_short(line):
    np.save("wide.npy", np.random.default_rng(0).normal(size=(40, 500)))
    lines = succeed(line, "wide.npy").out.splitlines()
    assert len(lines) < 20 and max(map(len, lines)) <= 100


@pytest.mark.parametrize("method", ["deflated", "sampled", "projected", "directions", "exact"])
def test_product_is_that_of_the_library(method):
    expected = ss.matmul(MATRIX[:, :3].T, MATRIX[:, 3:], 16, method=method, seed=5)
    line = f"product t.parquet --size 16 --method {method} --targets y --seed 5"
    assert_allclose(product(line), expected.to_array())
    found = facts(line)
    assert (found["features"], found["targets"], found["shape"]) == (NAMES[:3], ["y"], [3, 1])
    assert found["error"] == pytest.approx(expected.error)


def test_centered_product_as_parquet():
    succeed("product t.parquet --method exact --center -o r.parquet")
    table = pq.read_table("r.parquet")
    assert_allclose([table[name] for name in NAMES], CENTERED.T @ CENTERED)
    assert json.loads(table.schema.metadata[b"error"]) == 0


def test_choosing_features():
    Path("d.csv").write_text('x1,x2,"price, net",other\n1,2,3,4\n')
    line = "qb d.csv --rank 1 --features"
    assert facts(line, "other, x*")["features"] == ["other", "x1", "x2"]
    assert facts(line, '"price, net"', "--features", "x2")["features"] == ["price, net", "x2"]
    assert "--features asks for 'z'" in refusal(line, "z")


def test_json_has_no_infinity():
    Path("d.csv").write_text("x,y\n" + "1,1\n1,-1\n" * 50)
    sketches = (ss.ProjectedProduct(2, targets="y", seed=seed) for seed in range(50))
    for sketch in sketches:
        sketch.consume("d.csv")
        if sketch.finalize().relative_error == math.inf:
            break
    sketch.save("s.sketch")
    assert facts("show s.sketch")["relative_error"] is None
    assert "mostly noise" in succeed("show s.sketch").out


def test_names_stay_text():
    names = ["[bold red]x[/]", "\x1b]0;title\x07\x1b[2J", "a\nb\r\x9b\u202e", "$\\frac{$", "=1+1"]
    columns = {name: [1.0, 2.0] for name in names} | {"\x1b[31mtext": ["p", "q"]}
    pq.write_table(pa.table(columns), "n.parquet")
    for line in ("qb n.parquet --rank 1 --plot p.png", "product n.parquet --size 4 -o r.parquet"):
        outcome = succeed(line)
        assert (outcome.out + outcome.err).replace("\n", "").isprintable()
        assert r"[bold red]x[/], \x1b]0;title\x07\x1b[2J, a\nb\r\x9b\u202e" in outcome.out
        assert succeed(line, "--json").out[:-1].isprintable()
        assert facts(line)["features"] == names
    assert pq.read_table("r.parquet").column_names == ["feature", *names]
    assert "[bold red]" in refusal("qb n.parquet --rank 1 --features z")
    assert r"\x1b" in refusal("qb n.parquet --rank 1", "--\x1b[2J", status=2)


def test_a_name_is_never_reworded_as_an_option():
    Path("d.csv").write_text("features=,it's targets=\n1,2\n")
    assert """'features=', "it's targets=\"""" in refusal("qb d.csv --rank 1 --features z")


@pytest.mark.parametrize("kind", SKETCHES)
def test_show_every_type(kind):
    sketch = SKETCHES[kind]()
    sketch.save("empty.sketch")
    assert facts("show empty.sketch")["count"] == 0
    assert "observations  0" in succeed("show empty.sketch").out
    assert "no data" in refusal("show empty.sketch -o r.npz")

    result = saved(sketch)
    found = facts("show s.sketch -o r.npz")
    assert (found["type"], found["count"]) == (type(sketch).__name__, 600)
    assert found["features"] == (result.features and list(result.features))
    assert_allclose(found["error"], result.error)
    with np.load("r.npz", allow_pickle=False) as arrays:
        assert_allclose(arrays["error"], result.error)
    assert "observations  600" in succeed("show s.sketch -o r.parquet").out
    assert pq.read_table("r.parquet").num_rows == len(result.features or [None])


def test_show_bundle():
    members = {"pca": ss.QB(2, seed=0), "../\x1b": ss.Bundle(n=ss.MorrisCounter(seed=0))}
    result = saved(ss.Bundle(**members))
    found = facts("show s.sketch -o r.npz")["members"]
    assert_allclose(found["pca"]["singular_values"], result["pca"].singular_values)
    assert found["../\x1b"]["members"]["n"]["value"] == result["../\x1b"]["n"].value
    with np.load("r.npz") as arrays:
        assert_allclose(arrays["pca.components"], result["pca"].components)
        assert not any("/" in key for key in arrays)
    assert "../\\x1b: Bundle" in succeed("show s.sketch").out
    assert facts("show s.sketch --member pca -o r.parquet") == found["pca"]
    assert "--member" in refusal("show s.sketch --plot p.png")
    assert "--member" in refusal("show s.sketch -o r.parquet")
    assert "there are 'pca'" in refusal("show s.sketch --member other")


def test_show_refuses():
    saved(ss.MorrisCounter(seed=0))
    assert "no spectrum" in refusal("show s.sketch --plot p.png")
    assert "needs a Bundle" in refusal("show s.sketch --member n")
    assert "not a saved sketch" in refusal("show t.parquet")
    assert "'none.sketch': no such file" in refusal("show none.sketch")
    Path("cut.sketch").write_bytes(Path("s.sketch").read_bytes()[:-1])
    assert "'cut.sketch'" in refusal("show cut.sketch")


@pytest.fixture
def shards():
    Path("shards").mkdir()
    for number, part in enumerate(np.split(MATRIX, 3)):
        pq.write_table(table_of(part), "part.parquet")
        succeed(f"product part.parquet --method exact --center --save shards/{number}.sketch")


@pytest.mark.parametrize("inputs", ["shards", "shards/*.sketch", "shards/2.sketch shards/[01].*"])
def test_merge(shards, inputs):
    assert "3 sketches of 600 observations" in succeed(f"merge {inputs} -o all.sketch").out
    assert_allclose(product("show all.sketch"), CENTERED.T @ CENTERED)


def test_merge_adds_to_a_running_total(shards):
    outcome = succeed("merge shards/0.sketch shards/1.sketch -o shards/0.sketch")
    assert "was an input too" in outcome.err
    assert facts("show shards/0.sketch")["count"] == 400


def test_merge_refuses_a_sketch_given_twice(shards):
    Path("soft").symlink_to("shards/0.sketch")
    Path("hard").hardlink_to("shards/0.sketch")
    for again in ("shards/0.sketch", "shards/../shards/0.sketch", "soft", "hard", "shards"):
        assert "given twice" in refusal(f"merge shards/0.sketch {again} -o all.sketch")
    assert not Path("all.sketch").exists()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("qb --rank 2", "ExactProduct here and QB in the other; make all sketches with the same"),
        ("product --method exact", "center is True here and False in the other; give all the"),
    ],
)
def test_merge_names_what_differs(shards, other, message):
    succeed(f"{other} t.parquet --save other.sketch")
    shutil.copy("other.sketch", "all.sketch")
    said = refusal("merge shards other.sketch -o all.sketch")
    assert message in said and "with 'other.sketch'" in said
    assert Path("all.sketch").read_bytes() == Path("other.sketch").read_bytes()


def test_workers_give_the_same_product_and_notice():
    Path("data").mkdir()
    labelled = table_of(MATRIX).append_column("label", pa.array(["p"] * 600))
    pq.write_table(labelled, "data/0.parquet", row_group_size=200)
    Path("data/1.csv").write_text("y,day,a,b,c\n1,2024-03-01,2,3,4\n5,2024-03-02,,6,7\n")
    line = "product data --method exact --targets y --missing skip --json"
    alone, together = run(f"{line} -o alone.npz"), run(f"{line} -o together.npz --workers 2")
    assert together == alone and "'label', 'day'" in together.err
    assert json.loads(together.out)["count"] == 601
    with np.load("alone.npz") as first, np.load("together.npz") as second:
        assert_allclose(second["left"], first["left"])


def test_workers_name_the_file_that_fails():
    pq.write_table(table_of(MATRIX * [1, np.nan, 1, 1]), "gaps.parquet")
    said = refusal("qb t.parquet gaps.parquet --rank 1 --workers 1")
    assert "gaps.parquet" in said and "column 'b'" in said and "--missing zero" in said


def test_a_sample_is_reported_saved_and_exported():
    pq.write_table(table_of(np.tile(MATRIX, (50, 1))), "long.parquet")
    line = "qb long.parquet --rank 2 --center --seed 0 --sample"
    found = facts(line, "0.1", "--save", "s.sketch", "-o", "r.parquet")
    assert 0.2 < found["sampled"] < 0.25 and found["passes"] == 1
    assert ss.load("r.parquet").sampled == facts("show s.sketch")["sampled"] == found["sampled"]
    assert "% of the observations were multiplied" in succeed("show r.parquet").out
    assert facts(line, "1")["sampled"] == facts(line, "0.1", "--accuracy", "1e-3")["sampled"] == 1
    assert "raise --sample" in succeed(line, "0.001").err
    assert "above 0 and up to 1" in refusal(line, "5", status=2)
    assert "needs every row" in refusal(line, "0.5", "--method", "oblivious", status=2)
