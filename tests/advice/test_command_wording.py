"""The library's advice that the command puts into words of its own."""

import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.cli import wording
from tests.support.cli import MATRIX, advised, facts, product, run, scratch, succeed  # noqa: F401
from tests.support.filling import ROWS, WITH_GAPS

SOURCE = Path(__file__).resolve()
GRAM, EXACT = MATRIX.T @ MATRIX, "product --method exact"
NOISY = "qb noise.npy --rank 1 --seed 0"
GAP = [[1.0, 2], [3, 6], [5, np.nan]]


def test_every_topic_has_a_test():
    uses = "".join(re.findall("topic(?:=| in ).*", SOURCE.read_text("utf-8")))
    assert [topic for topic in wording._TOPICS if f'"{topic}"' not in uses] == []


def gram(last, center=False):
    """The product of GAP with this value in its gap, or without that row for None."""
    rows = np.array([*GAP[:2], *[[5, last]] * (last is not None)])
    rows -= rows.mean(axis=0) * center
    return rows.T @ rows


def each_missing(line, *choices, **options):
    return [product(f"{line} --missing {choice}", **options) for choice in choices]


def test_a_gap_in_an_array():
    np.save("gap.npy", GAP)
    np.save("full.npy", np.nan_to_num(GAP, nan=7))
    with advised(line := f"{EXACT} gap.npy", "missing value", topic="fill or skip") as advice:
        advice.follow("fill it", product(f"{EXACT} full.npy"), gram(7))
        found = each_missing(line, "zero", "skip")
        advice.follow("use --missing zero or skip", found, [gram(0), gram(None)])
    with advised(line := f"{line} --center", "missing value", topic="learn means") as advice:
        advice.follow("fill it", product(f"{EXACT} full.npy --center"), gram(7, True))
        found = each_missing(line, "mean", "skip")
        advice.follow("use --missing mean or skip", found, [gram(4, True), gram(None, True)])


def test_a_gap_in_text():
    Path("gap.csv").write_bytes(gap := b"a,b\n1,2\n3,6\n5,\n")
    full, line = gap.replace(b",\n", b",7\n"), f"{EXACT} -"
    with advised(line, "is empty", topic="fill or skip in files", stdin=gap) as advice:
        advice.follow("fill it in", product(line, stdin=full), gram(7))
        found = each_missing(line, "zero", "skip", stdin=gap)
        advice.follow("use --missing zero or skip", found, [gram(0), gram(None)])
        advice.follow("out with --features", product(f"{line} --features a", stdin=gap), [[35.0]])
    with advised(
        line := f"{line} --center", "empty", topic="learn means elsewhere", stdin=gap
    ) as advice:
        advice.follow("fill it in", product(line, stdin=full), gram(7, True))
        found = [*each_missing(line, "skip", stdin=gap)]
        found += each_missing(f"{EXACT} gap.csv --center", "mean")
        advice.follow("skip, or --missing mean on a file", found, [gram(None, True), gram(4, True)])
        advice.follow("out with --features", product(f"{line} --features a", stdin=gap), [[8.0]])


def test_a_gap_in_a_target():
    for name, last in (("gap", None), ("full", 7)):
        pq.write_table(pa.table({"a": [1, 3, 5], "b": [2, 6, last]}), f"{name}.parquet")
    with advised(
        line := f"{EXACT} --targets b gap.parquet", "B holds", topic="skip or fill"
    ) as advice:
        advice.follow("fill it", product(f"{EXACT} --targets b full.parquet"), [[55.0]])
        advice.follow("--missing skip or zero", each_missing(line, "skip", "zero"), [[[20.0]]] * 2)


def test_options_that_name_the_columns_of_an_array():
    np.save("t.npy", MATRIX)
    plain = product(line := f"{EXACT} t.npy")
    with advised(f"{line} --features a", "by name", topic="drop selection") as advice:
        advice.follow("drop those options", plain, GRAM)
    for topic in ("give to update", "give tables", "setting and value"):
        with advised(f"{line} --weights w", "--weights 'w' names a column", topic) as advice:
            advice.follow("drop --weights", plain, GRAM)
    with advised(f"{line} --entries u,i", "--entries asks for", topic="Entries") as advice:
        Path("long.csv").write_text("u,i\np,x\nq,x\n")
        advice.follow("give tables", product(f"{EXACT} long.csv --entries u,i"), [[2.0]])
    Path("g.csv").write_text("key,a\np,1\nq,2\n")
    with advised(f"{EXACT} g.csv --group-by kye", "no such column", topic="hive") as advice:
        advice.follow(
            "check the spelling", len(facts(f"{EXACT} g.csv --group-by key")["groups"]), 2
        )


def test_arrays_of_other_shapes():
    np.save("cube.npy", MATRIX.reshape(-1, 2, 2))
    pairs, line = MATRIX.reshape(-1, 2), f"{EXACT} cube.npy"
    for topic in ("give axes", "one axis", "flatten"):
        with advised(line, "two-dimensional", topic) as advice:
            advice.follow("give --feature-dims 2", product(f"{line} --feature-dims 2"), GRAM)
            advice.follow("--feature-dims 1", product(f"{line} --feature-dims 1"), pairs.T @ pairs)
    np.save("a.npy", MATRIX)
    np.save("b.npy", MATRIX[:, :3])
    with advised(line := f"{EXACT} a.npy b.npy", "3 features", topic="same columns") as advice:
        np.save("a.npy", MATRIX[:, :3])
        advice.follow("give all files the same columns", product(line), 2 * GRAM[:3, :3])


def test_counts_that_are_not_logged():
    np.save("counts.npy", counts := np.array([[1.0, 900], [1, 0], [1, 30]]))
    line = f"{EXACT} counts.npy --preprocess"
    with advised(f"{line} variable=1", "logged counts", topic="Log1p") as advice:
        right = [[(np.log1p(counts[:, 1]) ** 2).sum()]]
        advice.follow("put log1p before it", product(f"{line} log1p,variable=1"), right)


def test_a_score_that_is_too_large():
    np.save("large.npy", [[1e50]])
    line = "qb large.npy --rank 1 --scores s.npy"
    with advised(f"{line} --float32", "too large", topic="wider scores") as advice:
        succeed(line)
        advice.follow("drop --float32", np.load("s.npy"), [[1e50]])


MERGE = "merge a.sketch b.sketch -o m.sketch"


def shards(first, second):
    for name, line, rows in (("a", first, MATRIX[:300]), ("b", second, MATRIX[300:])):
        keys = {"k": ["p"] * 300, "j": ["q"] * 300}
        pq.write_table(pa.table(dict(zip("wxyz", rows.T, strict=True)) | keys), f"{name}.parquet")
        succeed(f"{line} {name}.parquet --save {name}.sketch")


def merged(*options):
    succeed(MERGE, *options)
    return facts("show m.sketch")


def test_shards_that_differ():
    qb, right = "qb --rank 1", [np.linalg.norm(MATRIX, 2)]
    shards(qb, EXACT)
    with advised(MERGE, "the type is", topic="same type") as advice:
        shards(qb, qb)
        advice.follow("make all sketches with the same options", merged()["singular_values"], right)
    for topic in ("same value", "spawn"):
        shards(qb, f"{qb} --center")
        with advised(MERGE, "center is", topic) as advice:
            shards(qb, qb)
            advice.follow("give all the same value", merged()["singular_values"], right)
    shards(qb, "qb --rank 2")
    with advised(MERGE, "rank is", topic="resize") as advice:
        ss.load("b.sketch").resized(1).save("b.sketch")
        advice.follow("one rank in Python, with resized()", merged()["singular_values"], right)
    shards(f"{qb} --group-by k", f"{qb} --group-by k,j")
    with advised(MERGE, "columns is", topic="roll up") as advice:
        found = merged("--group-by", "k")["groups"][0]["singular_values"]
        advice.follow("the same columns with --group-by", found, right)


def test_shards_that_learned_apart():
    shards(line := "qb --rank 1 --preprocess scale", line)
    right = [np.linalg.norm(MATRIX / MATRIX.std(axis=0, ddof=1), 2)]
    with advised(MERGE, "data in both", topic="learn once") as advice:
        at_once = facts(f"{line} a.parquet b.parquet")["singular_values"]
        advice.follow("sketch all the files in one run", at_once, right)
        steps = ss.preprocessing.fit([ss.preprocessing.Scale()], "[ab].parquet", exclude=["k", "j"])
        for name in "ab":
            sketch = ss.QB(1, preprocess=steps, exclude=["k", "j"])
            sketch.consume(f"{name}.parquet")
            sketch.save(f"{name}.sketch")
        advice.follow("learn once in Python", merged()["singular_values"], right)


@pytest.fixture
def noise(monkeypatch):
    """The largest singular value of noise.npy, which now counts as too wide for the exact route."""
    monkeypatch.setitem(ss.QB.__init__.__kwdefaults__, "exact_width", 0)
    np.save("noise.npy", matrix := np.random.default_rng(0).normal(size=(1500, 600)))
    return [np.linalg.norm(matrix, 2)]


def without_warning(options):
    outcome = succeed(f"{NOISY} {options} --json")
    assert "warning" not in outcome.err
    return json.loads(outcome.out)["singular_values"]


def test_a_component_that_one_pass_misses(noise):
    with advised(NOISY, "resolved", topic="further passes") as advice:
        advice.follow("with --accuracy 1e-3", without_warning("--accuracy 1e-3"), noise, 1e-3)
        advice.follow("use --method exact", without_warning("--method exact"), noise)
        advice.follow("raise --oversample", without_warning("--oversample 599"), noise)


def test_an_accuracy_that_is_not_reached(noise):
    line = f"{NOISY} --accuracy 1e-12 --oversample 0"
    with advised(line, "20 passes", topic="more passes") as advice:
        advice.follow("a larger --accuracy", without_warning("--accuracy 0.01"), noise, 0.01)
        advice.follow("or --oversample", without_warning("--accuracy 1e-12 --oversample 40"), noise)
        advice.follow("use --method exact", without_warning("--method exact"), noise)


def test_an_exact_route_that_does_not_fit(noise, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**23)
    with advised(f"{NOISY} --method exact", "needs", topic="passes for exact") as advice:
        found = without_warning("--accuracy 1e-3")
        advice.follow("use --accuracy, not --method", found, noise, 1e-3)


def test_a_column_of_numbers_that_a_later_file_types_as_text():
    pq.write_table(pa.table({"a": [2], "b": [3]}), "1.parquet")
    pq.write_table(pa.table({"a": [1], "b": pa.nulls(1, pa.string())}), "2.parquet")
    line = "product 1.parquet 2.parquet --method exact --missing zero"
    with advised(line, "has it as text or empty") as advice:
        found = product(f"{line} --features a,b")
        advice.follow("if it has no value here, name all the columns", found, [[5.0, 6], [6, 9]])


def test_means_that_fill_many_cells():
    np.save("gaps.npy", WITH_GAPS)
    line = "qb gaps.npy --rank 1 --center --missing mean"
    with advised(line, "shrink", topic="complete") as advice:
        found = ss.complete("gaps.npy", 1, seed=0).fill(WITH_GAPS)
        advice.follow("use streamsketch.complete() in Python", found, ROWS, 0.02)
