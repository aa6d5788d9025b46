"""The advice that the command gives of itself."""

import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.cli import checkpoint, reading, results
from tests.support.cli import MATRIX, advised, facts, product, run, scratch, succeed  # noqa: F401

GRAM = MATRIX.T @ MATRIX
TOP = np.linalg.norm(MATRIX, 2)
QB, EXACT = "qb --rank 1", "product --method exact"
CSV = b"a\n3\n4\n"  # its one singular value is 5


def top(line, **options):
    return facts(line, **options)["singular_values"][0]


def saved(name="s.sketch", source="t.parquet"):
    succeed(f"{QB} {source} --save {name}")
    return name


def length(path):
    """The length of the first component's scores, which is its singular value."""
    table = pq.read_table(path)
    return np.linalg.norm(table["component_0"])


def test_options_that_are_wrong():
    with advised("qb t.parquet", "--rank") as advice:
        shown = succeed(advice.remedies[0].removeprefix("see streamsketch ")).out
        advice.follow("see streamsketch qb --help", "--rank K" in shown, True)
    line = f"{QB} t.parquet --as-list v --scores s"
    with advised(f"{line}.csv", "no lists") as advice:
        statuses = [run(line + suffix).status for suffix in (".parquet", ".arrow")]
        advice.follow("for --as-list, write .parquet or .arrow", statuses, [0, 0])
        assert np.linalg.norm(pq.read_table("s.parquet")["v"].to_pylist()) == pytest.approx(TOP)
    line = f"{QB} t.parquet --keep y --scores s"
    with advised(f"{line}.npy", "only the scores") as advice:
        statuses = [run(line + suffix).status for suffix in (".parquet", ".arrow", ".csv")]
        advice.follow("for --keep, write .parquet, .arrow or .csv", statuses, [0, 0, 0])
        assert pq.read_table("s.parquet")["y"].to_pylist() == MATRIX[:, 3].tolist()


def test_options_that_do_not_go_together():
    np.save("t.npy", MATRIX.T)
    with advised(f"{QB} t.npy --by columns --weights w", "needs --by rows") as advice:
        advice.follow("drop it", top(f"{QB} t.npy --by columns"), TOP)
    np.save("cube.npy", cube := MATRIX.T.reshape(2, 2, -1))
    with advised(f"{QB} cube.npy --by columns --feature-dims 2", "needs --by rows") as advice:
        np.save("cube.npy", np.moveaxis(cube, -1, 0))
        moved = top(f"{QB} cube.npy --feature-dims 2")
        advice.follow("put the observations' axes first, and drop --by", moved, TOP)
    Path("long.csv").write_text("u,i,v\np,x,3\nq,x,4\n")
    with advised(f"{QB} long.csv --entries u,i,v --weights v", "does not apply") as advice:
        advice.follow("drop it", top(f"{QB} long.csv --entries u,i,v"), 5.0)


def test_a_checkpoint_with_a_url_or_workers():
    with advised(f"{QB} t.parquet --checkpoint memory://c", "must be local") as advice:
        advice.follow("give a path on disk", top(f"{QB} t.parquet --checkpoint c"), TOP)
    Path("a.csv").write_text("a\n3\n")
    Path("b.csv").write_text("a\n4\n")
    with advised(f"{QB} *.csv --checkpoint c --workers 1", "cannot be combined") as advice:
        both = [top(f"{QB} *.csv --checkpoint c"), top(f"{QB} *.csv --workers 1")]
        advice.follow("drop one", both, [5.0, 5.0])
        parts = [saved(f"{name}.sketch", f"{name}.csv --checkpoint c") for name in "ab"]
        succeed("merge -o all.sketch", *parts)
        advice.follow("sketch parts of the data in separate runs", top("show all.sketch"), 5.0)


def test_a_single_result_of_groups():
    Path("g.csv").write_text("k,a\np,3\np,4\nq,2\n")
    line = f"{QB} g.csv --group-by k"
    with advised(f"{line} -o r.npz", "for a single result") as advice:
        found = [group["singular_values"][0] for group in facts(line)["groups"]]
        advice.follow("drop it, and get the groups' results with --json", found, [5.0, 2.0])
        succeed(f"{line} --save g.sketch")
        found = ss.load("g.sketch").finalize()["p"].singular_values
        advice.follow("open the saved groups in Python", found, [5.0])


def test_steps():
    Path("t.csv").write_text("a,b\n3,0\n5,0\nNA,0\n")
    with advised(f"{EXACT} t.csv --preprocess fill", "no step") as advice:
        filled = product(f"{EXACT} t.csv --missing mean")[0, 0]
        advice.follow("--missing mean", filled, 9.0 + 25 + 16)
        unit = np.trace(product(f"{EXACT} t.parquet --preprocess l2"))
        advice.follow("use 'l1', 'l2', 'log1p'", unit, 600.0)
    with advised(f"{EXACT} t.parquet --preprocess l2=x", "cannot read") as advice:
        tenfold = np.trace(product(f"{EXACT} t.parquet --preprocess l2=10"))
        advice.follow("write l2, or l2=10", tenfold, 60_000.0)
    np.savetxt("w.npy", [2] * 4)
    with advised(line := f"{EXACT} t.parquet --preprocess weight=w.npy", "no intact") as advice:
        np.save("w.npy", np.loadtxt("w.npy"))
        advice.follow("write it with np.save", product(line), 4 * GRAM)
    pq.write_table(pa.table({"é": [3, 4], "b": [1, 1]}), "e.parquet")
    Path("names").write_bytes("é\n".encode("cp1252"))
    with advised(line := f"{EXACT} e.parquet --preprocess select=names", "not UTF-8") as advice:
        Path("names").write_text("é\n", encoding="utf-8")
        advice.follow("write a name on each line, in UTF-8", product(line), [[25.0]])


def test_standard_input():
    Path("t.csv").write_bytes(CSV)
    with advised(f"{QB} - -", "only once", stdin=CSV) as advice:
        advice.follow("give - once", top(f"{QB} -", stdin=CSV), 5.0)
    with advised(f"{QB} - --accuracy 1e-3", "needs files", stdin=CSV) as advice:
        advice.follow("save the data to a file", top(f"{QB} t.csv --accuracy 1e-3"), 5.0)
        advice.follow("drop --accuracy", top(f"{QB} -", stdin=CSV), 5.0)
    Path("t.csv").write_bytes(gap := CSV + b"NA\n")
    with advised(f"{QB} - --missing mean", "needs files", stdin=gap) as advice:
        filled = top(f"{QB} t.csv --missing mean")
        advice.follow("save the data to a file", filled, np.hypot(5, 3.5))
        advice.follow("use --missing skip", top(f"{QB} - --missing skip", stdin=gap), 5.0)
    with advised(f"{QB} -", "holds no rows", stdin=b"a\n") as advice:
        advice.follow("check the program that writes it", top(f"{QB} -", stdin=CSV), 5.0)
    with advised("merge - -o m.sketch", "standard input") as advice:
        succeed("merge -o m.sketch", saved())
        advice.follow("give the paths of saved sketches", top("show m.sketch"), TOP)


def test_standard_input_that_is_closed(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(reading, "sys", mock.Mock(stdin=None, stderr=sys.stderr))
        with advised(f"{QB} -", "is closed") as advice:
            patch.undo()
            advice.follow("pipe the data in", top(f"{QB} -", stdin=CSV), 5.0)
            advice.follow("give its path", top(f"{QB} t.parquet"), TOP)


def test_inputs():
    with advised(f"{QB} t.parquet *.parquet", "given twice") as advice:
        advice.follow("give it once", top(f"{QB} *.parquet"), TOP)
    Path("t.csv").write_text("a,b,c,k\n3,,1,p\n4,0,,q\n")
    with advised(f"{QB} t.csv --missing skip --exclude k", "was skipped") as advice:
        right = np.linalg.norm([[3, 1], [4, 0]], 2)
        advice.follow("use --missing zero", top(f"{QB} t.csv --missing zero --exclude k"), right)
        fewer = top(f"{QB} t.csv --missing skip --features a")
        advice.follow("leave the emptiest columns out with --features", fewer, 5.0)
    with advised(f"{EXACT} t.csv --missing zero --targets k", "not numbers") as advice:
        found = product(f"{EXACT} t.csv --missing zero --targets c")
        advice.follow("choose numeric columns with --targets", found, [[3.0], [0]])


def test_outputs():
    def elsewhere(source="t.parquet"):
        return top(f"show {saved('other.sketch', source)}")

    with advised(f"{QB} t.parquet --save t.parquet", "is also an input") as advice:
        advice.follow("give another path", elsewhere(), TOP)
    with advised(f"{QB} t.parquet --save no/s.sketch", "cannot write") as advice:
        advice.follow("give another path", elsewhere(), TOP)
    Path("t.csv").write_bytes(CSV)
    with advised(f"{QB} t.parquet --save t.csv", "holds data") as advice:
        advice.follow("give another path", elsewhere(), TOP)
    pytest.importorskip("zarr").create_array("t.zarr", data=MATRIX)
    with advised(f"{QB} t.zarr --save t.zarr/s.sketch", "inside an input") as advice:
        advice.follow("give another path", elsewhere("t.zarr"), TOP)


def test_merging():
    shutil.copy(saved(), "copy.sketch")
    with advised(line := "merge s.sketch copy.sketch -o m.sketch", "count twice") as advice:
        succeed("merge s.sketch -o m.sketch")
        advice.follow("leave out copies and earlier totals", top("show m.sketch"), TOP)
        succeed(line, "--allow-repeats")
        advice.follow("give --allow-repeats", top("show m.sketch"), TOP * 2**0.5)
    succeed("show s.sketch -o r.npz")
    with advised("merge r.npz -o m.sketch", "finished result") as advice:
        succeed("merge s.sketch -o m.sketch")
        advice.follow("give the files that --save wrote", top("show m.sketch"), TOP)
    with advised("merge s.sketch --group-by k -o g.sketch", "no groups") as advice:
        succeed("merge s.sketch -o g.sketch")
        advice.follow("drop --group-by", top("show g.sketch"), TOP)


def test_a_table_of_sketches_with_a_repeat():
    Path("g.csv").write_text("k,a\np,3\np,4\n")
    table = pq.read_table(saved("g.parquet", "g.csv --group-by k"))
    pq.write_table(twice := pa.concat_tables([table, table]), "g.parquet")
    with advised(line := "merge g.parquet -o m.sketch", "count twice") as advice:
        succeed(line, "--allow-repeats")
        advice.follow("give --allow-repeats", facts("show m.sketch")["count"], 4)
        pq.write_table(twice[:1], "g.parquet")
        succeed(line)
        advice.follow("drop one of them", facts("show m.sketch")["count"], 2)


def bundle(**members):
    (sketch := ss.Bundle(**members)).update(MATRIX)
    sketch.save("b.sketch")


def test_showing_a_bundle():
    bundle(pca=ss.QB(1), gram=ss.ExactProduct())
    with advised("show b.sketch --top 1", "needs a product") as advice:
        largest = facts("show b.sketch --top 1 --member gram")["top"][0]["value"]
        advice.follow("choose one with --member", np.isclose(largest, GRAM).any(), True)
    with advised("show b.sketch -o r.parquet", "one result") as advice:
        succeed("show b.sketch -o r.parquet --member pca")
        advice.follow("choose one of 'pca', 'gram' with --member", top("show r.parquet"), TOP)
        succeed("show b.sketch -o r.npz")
        with np.load("r.npz") as arrays:
            advice.follow("write them all as .npz", arrays["pca.singular_values"], [TOP])
    with advised("show b.sketch --plot p.png", "one result") as advice:
        succeed("show b.sketch --plot p.png --member pca")
        advice.follow("with --member", Path("p.png").read_bytes()[1:4], b"PNG")
    bundle(pca=ss.QB(1))
    with advised("show b.sketch --top 1", "needs a product") as advice:
        advice.follow("drop it", facts("show b.sketch")["count"], 600)


def test_showing_what_a_sketch_does_not_have():
    with advised(f"show {saved()} --member pca", "needs a Bundle") as advice:
        advice.follow("drop it", top("show s.sketch"), TOP)
    ss.QB(1).save("empty.sketch")
    with advised("show empty.sketch -o r.npz --plot p.png", "no data") as advice:
        advice.follow("drop -o and --plot", facts("show empty.sketch")["count"], 0)
    ss.MorrisCounter().save("count.sketch")
    with advised("show count.sketch --plot p.png", "no spectrum") as advice:
        advice.follow("drop --plot", facts("show count.sketch")["type"], "MorrisCounter")
    (sketch := ss.QB(2, center=True)).update(MATRIX)
    ss.compare(sketch, sketch).save("c.sketch")
    with advised("show c.sketch -o c.npz", "no file for -o") as advice:
        advice.follow("use --json instead", facts("show c.sketch")["mean_shift"], np.zeros(4))


def test_a_product_that_is_too_large_for_parquet(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**24)
    np.save("wide.npy", np.ones((1, 1000)))
    line = "product wide.npy --size 2 --method sampled"
    with advised(f"{line} -o r.parquet", "for Parquet") as advice:
        advice.follow("write its factors as .npz", product(line), np.ones((1000, 1000)))


def test_a_model_that_gives_no_scores():
    succeed(f"{EXACT} t.parquet --save p.sketch")
    with advised("transform p.sketch t.parquet -o s.parquet", "no scores") as advice:
        succeed(f"{QB} t.parquet --save m.sketch -o m.npz")
        for model in ("m.sketch", "m.npz"):
            succeed(f"transform {model} t.parquet -o s.parquet")
            advice.follow("give what qb wrote with --save or -o", length("s.parquet"), TOP)


RESUMING = f"{QB} t.parquet --checkpoint c"


def interrupt():
    with mock.patch.object(results, "show", side_effect=KeyboardInterrupt):
        assert run(RESUMING).status == 130


def afresh(line=RESUMING):
    os.remove("c")
    return top(line)


def test_a_checkpoint_that_cannot_be_read():
    Path("c").write_text("notes")
    with advised(RESUMING, "another kind of file") as advice:
        advice.follow("give another path", top(f"{QB} t.parquet --checkpoint d"), TOP)
    os.remove("c")
    interrupt()
    Path("c").write_bytes(Path("c").read_bytes()[:-1])
    with advised(RESUMING, "cut short") as advice:
        advice.follow("delete it to start again", afresh(), TOP)
    with mock.patch.object(checkpoint, "VERSION", 99):
        interrupt()
    with advised(RESUMING, "version 99") as advice:
        advice.cannot_follow("upgrade streamsketch", "there is no later release")


def test_a_checkpoint_of_another_run():
    interrupt()
    with advised(line := f"{RESUMING} --features a", "--features was not given") as advice:
        advice.follow("repeat the earlier options", top(RESUMING), TOP)
        interrupt()
        advice.follow("delete the checkpoint to start again", afresh(line), GRAM[0, 0] ** 0.5)
    interrupt()
    pq.write_table(pa.table({"a": [3, 4]}), "t.parquet")
    with advised(RESUMING, "has changed") as advice:
        advice.follow("delete the checkpoint to start again", afresh(), 5.0)
