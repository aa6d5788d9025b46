"""The advice of `Grouped`, for its arguments, its keys and its stored tables."""

import decimal
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import preprocessing
from streamsketch.checks import limits
from tests.advice.small import (
    FRAME,
    X,
    consumed,
    estimate,
    exact,
    fed,
    in_parallel,
    spectrum,
    square,
)
from tests.support.advice import refused

KEYS = [0] * 6 + [1] * 6
TABLE = FRAME.assign(k=KEYS)
TWO_KEYS = TABLE.assign(j=[0, 1] * 6)
RIGHT = [square(X[:6]), square(X[6:])]


def grouped(*batches, columns="k", **options):
    return fed(ss.Grouped(ss.ExactProduct(**options), columns), *batches)


def grams(sketch):
    return [result.to_array() for result in sketch.finalize().values()]


def with_keys(keys, rows=FRAME):
    return pa.table(rows).append_column("k", [keys])


def test_a_grouped_as_the_template():
    with refused(lambda: ss.Grouped(grouped(), "j")) as advice:
        found = grams(grouped(TWO_KEYS, columns=["k", "j"]))
        right = [square(half[j::2]) for half in (X[:6], X[6:]) for j in (0, 1)]
        advice.follow("give one Grouped all the columns", found, right)


def test_a_template_with_rows():
    sketch = exact(FRAME)
    with refused(lambda: ss.Grouped(sketch, "k")) as advice:
        template = eval(advice.quoting("pass ").removeprefix("pass "))
        found = grams(fed(ss.Grouped(template, "k"), TABLE))
        advice.follow("pass sketch.spawn(1)[0]", found, RIGHT)


def test_a_key_that_is_also_a_feature():
    with refused(lambda: grouped(features=["a", "k"])) as advice:
        found = grams(grouped(TABLE.assign(copy=TABLE.k), features=["a", "copy"]))
        right = [square(half) for half in np.split(np.c_[X[:, 0], KEYS], 2)]
        advice.follow("give the table a copy of it under another name", found, right)


@pytest.mark.parametrize("none", [[], None])
def test_no_key_columns(none):
    template, sketch = ss.ExactProduct(), grouped(TABLE)
    with refused(lambda: ss.Grouped(template, none)) as advice:
        found = estimate(fed(template, FRAME))
        advice.follow("for one sketch of all rows, use the template itself", found, square(X))
    with refused(lambda: sketch.rollup(none)) as advice:
        total = eval(advice.quoting("use ").partition("use ")[2], {"ss": ss, "grouped": sketch})
        advice.follow("use ss.merge(grouped.values())", estimate(total), square(X))


def test_names_that_key_columns_cannot_have():
    numbered, counted = (TABLE.rename(columns={"k": name}) for name in (3, "count"))
    with refused(lambda: grouped(numbered, columns=3)) as advice:
        found = grams(grouped(numbered.rename(columns=str), columns="3"))
        advice.follow("give them names that are text", found, RIGHT)
    with refused(lambda: grouped(counted, columns="count")) as advice:
        advice.follow("rename it", grams(grouped(counted.rename(columns={"count": "k"}))), RIGHT)
    with refused(lambda: grouped(TABLE, columns=["k", "k"])) as advice:
        advice.follow("name it once", grams(grouped(TABLE, columns=["k"])), RIGHT)


@pytest.mark.parametrize("form", [pa.table, pd.DataFrame, lambda frame: frame.to_dict("records")])
def test_an_array_has_no_key_column(form):
    with refused(lambda: grouped(TABLE.to_numpy())) as advice:
        found = grams(grouped(form(TABLE)))
        advice.follow("give tables, frames or dicts that have it", found, RIGHT)


def test_the_key_is_in_the_names_of_folders(tmp_path):
    pq.write_to_dataset(pa.table(TABLE), tmp_path, ["k"])
    with refused(lambda: consumed(tmp_path, grouped()), "no such column") as advice:
        code = advice.quoting("give ").partition("give ")[2]
        source = eval(code, {"pyarrow": pyarrow, "path": tmp_path})
        advice.follow("if folders name it, give pyarrow", grams(consumed(source, grouped())), RIGHT)
        advice.follow("check the spelling", grams(grouped(TABLE)), RIGHT)


@pytest.mark.parametrize(
    ("more", "options", "weights"),
    [
        ({}, {}, None),
        ({"id": "text"}, {"exclude": "id"}, None),
        ({"id": "text"}, {"features": ["a", "b", "c"]}, None),
        ({"w": 1.0}, {}, "w"),
    ],
)
@pytest.mark.parametrize("missing", ["error", "zero", "mean"])
def test_steps_that_have_not_learned(more, options, weights, missing):
    is_gap = np.arange(12)[:, None] < (missing != "error")
    rows = np.where(is_gap, X[1:].mean(axis=0) * (missing == "mean"), X)
    source = TABLE.assign(**more)
    source[["a", "b", "c"]] = np.where(is_gap, np.nan, X)
    right = [square(half) for half in np.split(rows / rows.std(axis=0, ddof=1), 2)]

    def template(steps):
        return grouped(preprocess=steps, missing=missing, **options)

    steps = [preprocessing.Scale()]
    with refused(lambda: consumed(source, template(steps), weights=weights), "learn") as advice:
        code = re.search("that (.*) returns", advice.quoting("preprocessing.fit"))[1]
        learned = eval(code, {"preprocessing": preprocessing, "steps": steps, "source": source})
        found = grams(consumed(source, template(learned), weights=weights))
        advice.follow("give preprocess= the steps that preprocessing.fit(", found, right)
        total = in_parallel(template(steps), [source], weights=weights)
        advice.follow("use sketch_parallel()", grams(total), right)


def test_rolling_up_to_another_column():
    sketch = grouped(TWO_KEYS, columns=["k", "j"])
    with refused(lambda: sketch.rollup("a"), "'k', 'j'") as advice:
        advice.follow("choose among those", grams(sketch.rollup("k")), RIGHT)


def test_merging_groups_of_other_columns():
    by_k, twice = grouped(TABLE), 2 * np.array(RIGHT)
    by_both = grouped(TWO_KEYS, columns=["k", "j"])
    with refused(lambda: by_k.merge(by_both)) as advice:
        found = grams(ss.merge([by_k, by_both.rollup("k")]))
        advice.follow("give them the same columns with rollup()", found, twice)
    with refused(lambda: by_k.merge(by_both.rollup("j"))) as advice:
        found = grams(ss.merge([by_k, grouped(TWO_KEYS, exclude="j")]))
        advice.follow("sketch the data again, grouped by the same columns", found, twice)


def with_cells(table, change):
    cells = [change(ss.from_bytes(cell)).to_bytes() for cell in table["sketch"].to_pylist()]
    return table.drop_columns("sketch").append_column("sketch", [cells])


def test_merging_groups_of_other_ranks():
    small, large = (fed(ss.Grouped(ss.QB(rank), "k"), TABLE) for rank in (2, 3))
    with refused(lambda: small.merge(large), "rank is 2") as advice:
        cells = with_cells(large.to_arrow(), lambda sketch: sketch.resized(2))
        small.merge(ss.Grouped.from_arrow(cells))
        found, right = small[1].finalize().singular_values, spectrum(X[6:], X[6:])[:2]
        advice.follow("call resized() on the sketch in each cell of the larger", found, right)


def test_too_many_groups(monkeypatch):
    def build(size=256):
        return ss.Grouped(ss.ProjectedProduct(size, projection="countsketch", seed=0), ["k", "j"])

    def counts(sketch):
        return [each.count for each in sketch.values()]

    sketch, later = fed(build(), TWO_KEYS[:6]), TWO_KEYS[6:]
    monkeypatch.setattr(limits, "memory_limit", lambda: 45_000)
    with refused(lambda: sketch.update(later), "4 groups") as advice:
        found = counts(fed(build(), TWO_KEYS.assign(j=0)))
        advice.follow("group by fewer or coarser columns", found, [6, 6])
        found = sketch.to_arrow()["count"].to_pylist() + counts(fed(build(), later))
        advice.follow("store the groups so far and begin anew", found, [3] * 4)
        advice.follow("use a smaller sketch", counts(fed(build(8), TWO_KEYS)), [3] * 4)
    # A first batch has no groups to store, and no sketch is small enough for twelve of them.
    with refused(lambda: fed(build(), TABLE.assign(j=range(12))), "12 groups") as advice:
        advice.follow("coarser columns", counts(fed(build(), TABLE.assign(j=0))), [6, 6])


def test_keys_change_their_type():
    def both(first, second):
        return grams(grouped(with_keys(first, FRAME[:6]), with_keys(second, FRAME[6:])))

    numbers, texts = pa.array([7] * 6), pa.array(["8"] * 6)
    with refused(lambda: both(numbers, texts), "were integers") as advice:
        found = both(numbers, texts.cast(pa.int64()))
        advice.follow("give that column one type everywhere", found, RIGHT)
    huge = pa.array([2**63] * 6, pa.uint64())
    with refused(lambda: both(numbers, huge), "do not all fit") as advice:
        found = both(numbers.cast(pa.uint64()), huge)
        advice.follow("give that column one type everywhere", found, RIGHT)


def test_keys_are_floats():
    frame = FRAME.assign(k=[np.nan] * 6 + [1.0] * 6)
    with refused(lambda: grouped(frame), "not double") as advice:
        advice.follow(
            'in pandas with astype("Int64")', grams(grouped(frame.astype({"k": "Int64"}))), RIGHT
        )
        advice.follow("cast them to text", grams(grouped(frame.astype({"k": "string"}))), RIGHT)


@pytest.mark.parametrize("kind", [decimal.Decimal, lambda key: str(key).encode()])
def test_keys_of_other_types(kind):
    keys = pa.array(map(kind, KEYS))
    with refused(lambda: grouped(with_keys(keys)), "must be integers") as advice:
        advice.follow("to text", grams(grouped(with_keys(keys.cast(pa.string())))), RIGHT)


def test_times_that_python_cannot_hold():
    fine = pa.array(np.array(KEYS) * 10**9 + np.arange(12), pa.timestamp("ns"))
    with refused(lambda: grouped(with_keys(fine)), "finer") as advice:
        found = grams(grouped(with_keys(pc.floor_temporal(fine, unit="second"))))
        advice.follow("round the times to the periods that are to be the groups", found, RIGHT)
    late = pa.array(np.array(KEYS) * 10**12, pa.timestamp("s"))
    with refused(lambda: grouped(with_keys(late)), "outside the years") as advice:
        found = grams(grouped(with_keys(late.cast(pa.int64()))))
        advice.follow("cast the keys to integers", found, RIGHT)


def opened(table):
    return grams(ss.Grouped.from_arrow(table))


def test_what_is_no_stored_table(tmp_path):
    stored, path = grouped(TABLE).to_arrow(), tmp_path / "groups.parquet"
    pq.write_table(stored, path)
    with refused(lambda: opened(path), "not a path") as advice:
        advice.follow("give it pq.read_table(path)", opened(pq.read_table(path)), RIGHT)
    with refused(lambda: opened(X), "not a ndarray") as advice:
        advice.follow("give what to_arrow() gave", opened(stored), RIGHT)
    with refused(lambda: opened(stored.select(["k", "count"])), "has a column") as advice:
        advice.follow("give what to_arrow() gave", opened(stored), RIGHT)
    with refused(lambda: opened(stored[:0]), "no rows") as advice:
        found = grams(fed(ss.Grouped(ss.ExactProduct(), "k"), TABLE))
        advice.follow("build an empty one with Grouped(template, columns)", found, RIGHT)


def test_cells_that_hold_no_sketch():
    stored = grouped(TABLE).to_arrow()
    frame = stored.to_pandas()
    gappy, texts = frame.assign(sketch=[frame.sketch[0], None]), frame.sketch.map(bytes.hex)
    with refused(lambda: opened(gappy), "is null") as advice:
        advice.follow("drop the row", opened(gappy.dropna()), RIGHT[:1])
    with refused(lambda: opened(frame.assign(sketch=texts)), "is a str") as advice:
        found = opened(frame.assign(sketch=texts.map(bytes.fromhex)))
        advice.follow("store sketches as binary", found, RIGHT)
    results = with_cells(stored, lambda sketch: sketch.finalize())
    with refused(lambda: opened(results), "holds a Product") as advice:
        cells = [group.to_bytes() for group in grouped(TABLE).values()]
        found = opened(frame.assign(sketch=cells))
        advice.follow("store what a group's to_bytes() gives", found, RIGHT)
