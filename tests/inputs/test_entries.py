"""A long table gives the sparse matrix that SciPy assembles from it."""

import contextlib
import errno
import gc
import pickle
import sqlite3
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.inputs.entries import grouping
from streamsketch.preprocessing import Log1p, MostVariable, Select
from tests.support.containers import in_threads, taken
from tests.support.filling import filled

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")
ROLES = "user", "item", "rating"


@pytest.fixture(autouse=True)
def spills(monkeypatch, tmp_path):
    """Make small tables take many runs and pages on disk. Gives the temporary files made."""
    sizes = {"RUN_BYTES": 2000, "PAGE_ENTRIES": 16, "BATCH_ENTRIES": 64, "_SPOOLED_BYTES": 1}
    for name, size in (sizes | {"_SMALL_BATCHES": 3}).items():
        monkeypatch.setattr(grouping, name, size)
    made, make = [], tempfile.TemporaryFile

    def recorded(**options):
        made.append(make(**options))
        return made[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", recorded)
    return made


def ratings(n=600):
    """One user has a third of the entries, and many cells are repeated."""
    rng = np.random.default_rng(0)
    users = np.where(rng.random(n) < 0.3, 7, rng.integers(-5, 90, n))
    items = (25 * rng.random(n) ** 3).astype(int) * 3
    return pd.DataFrame({"user": users, "item": items, "rating": rng.normal(size=n), "note": "x"})


def in_parts(frame, length=50):
    return [frame[start : start + length] for start in range(0, len(frame), length)]


def assert_assembles(entries, frame, **options):
    matrix = frame.pivot_table("rating", "user", "item", "sum", fill_value=0)
    model = ss.factorize(entries, 3, **options)
    assert model.features == tuple(matrix.columns)
    assert_allclose(model.singular_values, np.linalg.svd(matrix, compute_uv=False)[:3])
    scores = model.scores(entries).read_all()
    assert scores.column_names[:2] == ["user", "component_0"]
    assert scores["user"].to_pylist() == matrix.index.tolist()
    expected = matrix.to_numpy() @ model.components.T
    assert_allclose(np.column_stack(scores.columns[1:]), expected, atol=1e-12)
    assert_allclose(model.transform(entries), expected, atol=1e-12)


def in_files(frame, folder, suffix):
    for number, part in enumerate(in_parts(frame, 150)):
        path = folder / f"{number}{suffix}"
        if suffix == ".jsonl":
            part.to_json(path, orient="records", lines=True, double_precision=15)
        else:
            getattr(part.reset_index(drop=True), f"to_{suffix[1:]}")(path)
    return folder


SOURCES = {
    "frame": lambda frame, _: frame,
    "indexed": lambda frame, _: frame.set_index(["user", "item"]),
    "categories": lambda frame, _: in_parts(frame.astype({"user": "category", "item": "category"})),
    "function": lambda frame, _: lambda: iter(in_parts(frame, 7)),
    "reader": lambda frame, _: pa.table(frame).to_reader(40),
    "polars": lambda frame, _: pl.from_pandas(frame).lazy(),
    "dicts": lambda frame, _: frame.to_dict("records"),
    "named tuples": lambda frame, _: frame.itertuples(),
    "lists of dicts": lambda frame, _: (part.to_dict("records") for part in in_parts(frame)),
    "dataset": lambda frame, folder: ds.dataset(in_files(frame, folder, ".parquet")),
    **{
        suffix: lambda frame, folder, suffix=suffix: in_files(frame, folder, suffix)
        for suffix in (".parquet", ".csv", ".jsonl", ".feather")
    },
}


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_any_long_table_is_assembled(source, text, tmp_path):
    frame = ratings()
    if text:
        frame = frame.assign(user="ü" + frame.user.astype(str), item="i" + frame.item.astype(str))
    assert_assembles(ss.Entries(source(frame, tmp_path), *ROLES), frame)


@pytest.mark.parametrize("suffix", [".parquet", ".csv", ".jsonl", ".feather"])
def test_without_values_each_entry_counts_as_one(suffix, tmp_path):
    entries = ss.Entries(in_files(ratings(), tmp_path, suffix), "user", "item")
    assert_assembles(entries, ratings().assign(rating=1))


@pytest.mark.parametrize("order", ["user", "item", "rating"])
def test_the_order_of_the_table_does_not_matter(order):
    frame = ratings().assign(user=lambda frame: frame.user * 2**56)
    assert_assembles(ss.Entries(in_parts(frame.sort_values(order)), *ROLES), frame)


def test_records_go_by_position_or_by_a_cursor_s_names():
    frame = ratings()
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        frame.to_sql("ratings", database)
        assert_assembles(ss.Entries(database.execute("select * from ratings"), *ROLES), frame)
    rows = list(frame.itertuples(index=False, name=None))
    expected = taken(ss.Entries(frame, *ROLES)).to_array()
    for source in (rows, iter(rows), in_parts(rows)):
        assert_allclose(taken(ss.Entries(source, 0, 1, 2)), expected)
    with pytest.raises(ss.InputError, match=r"'user'.* are 0, 1, 2, 3; .*positions"):
        taken(ss.Entries(rows, *ROLES))
    with pytest.raises(ss.InputError, match=r"\(1, 2\) does not have"):
        taken(ss.Entries([*rows, (1, 2)], 0, 1, 2))


def test_polars_categories_are_keys():
    frame = ratings().astype({"user": str})
    coded = pl.from_pandas(frame).cast({"user": pl.Categorical})
    assert_assembles(ss.Entries(coded, *ROLES), frame)
    found, expected = (ss.ProjectedProduct(4, seed=0, features="rating") for _ in range(2))
    found.consume(coded, keys="user")
    expected.consume(frame, keys="user")
    assert_allclose(found.finalize().to_array(), expected.finalize().to_array())


def test_a_model_takes_integer_keys_as_text_too_but_a_fit_warns_of_both():
    both = [ss.Entries(ratings().astype({"item": kind}), *ROLES) for kind in (int, str)]
    for fitted, other in (both, both[::-1]):
        model = ss.factorize(fitted, 2)
        assert_allclose(model.transform(other), model.transform(fitted), atol=1e-12)
        with pytest.warns(ss.SketchWarning, match="another feature than the known"):
            taken([fitted, other])


def test_keys_of_several_types_meet_in_one(tmp_path):
    frame = ratings()
    parts = [part.astype({"user": ("i1", "i8")[k % 2]}) for k, part in enumerate(in_parts(frame))]
    assert_assembles(ss.Entries(parts, *ROLES), frame)
    huge = frame.assign(user=frame.user.astype("u8"))
    assert_assembles(ss.Entries(in_parts(huge), *ROLES), huge)
    texts = frame.astype({"user": str, "item": str})
    texts.loc[590, ["user", "item"]] = "007", "03"  # only the last file shows that they are text
    assert_assembles(ss.Entries(in_files(texts, tmp_path, ".csv"), *ROLES), texts)


def test_a_null_value_follows_missing_and_spares_the_rest_of_its_cell():
    table = pa.table({"u": [1, 1, 2, 2], "i": list("aaab"), "v": [3, None, 1, 2]})
    entries = ss.Entries(table, "u", "i", "v")
    with pytest.raises(ss.InputError, match=r"missing value .* row 1, column 'a'"):
        taken(entries)
    assert_allclose(taken(entries, missing="zero"), [[10, 2], [2, 4]])
    assert_allclose(taken(entries, missing="skip"), [[1, 2], [2, 4]])
    scores = ss.factorize(entries, 1, missing="skip").scores(entries).read_all().to_pydict()
    assert (scores["u"], scores["component_0"][0]) == ([1, 2], None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"user": lambda f: f.user.astype("Int64").mask(f.index == 570)}, "'user' is null .* 570"),
        ({"item": lambda f: f.item + 0.5}, "'item' must be integers or strings, not double"),
        ({"rating": "good"}, "'rating' holds .* not numbers"),
        ({"rating": [[1, 2]] * 600}, "one number for each row"),
    ],
)
def test_a_bad_table_is_refused_and_leaves_no_file(change, message, spills):
    sketch, entries = ss.QB(2), ss.Entries(in_parts(ratings().assign(**change)), *ROLES)
    with pytest.raises(ss.InputError, match=message):
        sketch.consume(entries)
    assert not sketch.count
    assert all(file.closed for file in spills)


def test_wrong_names_and_uses_are_refused(tmp_path):
    for source in (ratings(), in_files(ratings(), tmp_path, ".csv")):
        for roles in (("usr", "item"), ("user", "item", "stars")):
            with pytest.raises(ss.InputError, match=r"Entries asks for '(usr|stars)'.*'rating'"):
                taken(ss.Entries(source, *roles))
    with pytest.raises(ss.InputError, match="no named columns"):
        taken(ss.Entries([np.eye(3)], 0, 1))
    with pytest.raises(ss.SketchError, match="different columns"):
        ss.Entries(ratings(), "user", "user")
    entries = ss.Entries(tmp_path, *ROLES)
    with pytest.raises(ss.InputError, match="swap the keys"):
        taken(entries, by="columns")
    with pytest.raises(ss.InputError, match="keep asks for 'note'"):
        ss.factorize(entries, 1).scores(entries, keep="note")
    with pytest.raises(ss.SketchError, match="is an input"):
        ss.factorize(entries, 1).write_scores(entries, tmp_path / "0.csv")
    with pytest.raises(ss.SketchError, match="no data"):
        taken(ss.Entries(ratings()[:0], *ROLES))


def test_blank_lines_of_a_text_file_are_no_entries_but_a_blank_key_is_refused(tmp_path):
    (path := tmp_path / "x.csv").write_text("u,i,v\n1, a,2\n,,\n1,b,3\n")
    assert taken(ss.Entries(path, "u", "i", "v")).features == ("a", "b")
    path.write_text("u,i,v\n1,a,2\n,,\n,b,3\n")
    with pytest.raises(ss.InputError, match=r"x\.csv.*'u' is null in entry 2"):
        taken(ss.Entries(path, "u", "i", "v"))


def test_it_is_grouped_once_and_its_file_goes_with_it(spills):
    calls = []
    entries = ss.Entries(lambda: calls.append(1) or in_parts(ratings()), *ROLES)
    ss.factorize(entries, 2, both_factors=True).scores(entries).read_all()
    assert calls == [1]
    assert [file.closed for file in spills[:2]] == [True, False]
    del entries
    gc.collect()
    assert spills[1].closed


def test_a_stream_that_failed_is_not_taken_up_halfway(spills):
    def stream():
        yield from in_parts(ratings())
        raise KeyboardInterrupt

    entries = ss.Entries(stream(), *ROLES)
    with pytest.raises(KeyboardInterrupt):
        taken(entries)
    assert [file.closed for file in spills] == [True]
    with pytest.raises(ss.InputError, match="only once"):
        taken(entries)


def test_a_full_disk_is_explained(monkeypatch):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(ss.InputError, match=r"no space left.*TMPDIR"):
        taken(ss.Entries(ratings(), *ROLES))


def test_workers_merges_and_new_items():
    frame = ratings()
    entries = ss.Entries(in_parts(frame), *ROLES)
    whole = taken(entries).to_array()
    assert_allclose(in_threads(entries), whole)
    assert_allclose(taken(pickle.loads(pickle.dumps(entries))), whole)
    halves = in_threads([ss.Entries(half, *ROLES) for _, half in frame.groupby(frame.user < 7)])
    order = np.argsort(halves.features)
    assert_allclose(halves.to_array()[np.ix_(order, order)], whole)
    model = ss.factorize(entries, 2)
    newcomer = pa.table({"user": ["new"] * 2, "item": [3, 1000], "rating": [2, 5]})
    assert_allclose(model.transform(ss.Entries(newcomer, *ROLES)), [model.transform({3: 2})])


def test_memory_does_not_grow_with_the_table(monkeypatch):
    for name, size in {"RUN_BYTES": 2**20, "PAGE_ENTRIES": 2**9, "BATCH_ENTRIES": 2**15}.items():
        monkeypatch.setattr(grouping, name, size)

    def peak(batches):
        rng = np.random.default_rng(0)
        keys = (rng.integers([[10**9], [50]], size=(2, 10_000)) for _ in range(batches))
        entries = ss.Entries((pa.table(list(pair), ["u", "i"]) for pair in keys), "u", "i")
        tracemalloc.start()
        taken(entries)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(100) < 1.5 * peak(10)


@pytest.mark.parametrize("value", [3, 3.5])
def test_an_array_of_triplets_is_a_long_table(value):
    triplets = [(9, 10, value), (2, 11, 4), (9, 10, 1)]
    entries = ss.Entries(np.array(triplets), 0, 1, 2)
    model = ss.factorize(entries, 2)
    assert model.features == (10, 11) and model.scores(entries).read_all()[0].to_pylist() == [2, 9]
    assert_allclose(sorted(model.singular_values), sorted([4, value + 1]))
    with pytest.raises(ss.InputError, match="integers or strings"):
        ss.factorize(ss.Entries(np.array(triplets) / 2, 0, 1, 2), 1)


@pytest.mark.parametrize("options", [{}, {"exclude": "z"}])
def test_a_refused_value_is_named_by_its_keys(options):
    def entries(value):
        return ss.Entries([("al", "x", 1), ("al", "z", 1), ("bo", "y", value)], 0, 1, 2)

    steps, where = [Select(["x", "y"]), Log1p()], "in row 'bo', (feature|column) 'y'"
    model = ss.factorize(entries(2), 1, preprocess=steps, **options)
    for value in (-3, None):
        for more in ([], [MostVariable(1)]):
            with pytest.raises(ss.InputError, match=where):
                ss.factorize(entries(value), 1, preprocess=steps + more, **options)
        with pytest.raises(ss.InputError, match=where):
            model.scores(entries(value)).read_all()


@pytest.mark.parametrize(
    ("missing", "column"), [("mean", [100, 2, 51]), ("zero", [100, 2, 0]), ("skip", [2])]
)
def test_a_null_does_not_wipe_out_the_other_values_of_its_cell(missing, column):
    lines = [(1, 7, 60), (1, 7, None), (1, 7, 40), (2, 7, 2), (3, 7, None), (3, 7, None)]
    entries = ss.Entries(lines, 0, 1, 2)
    with filled(33, missing):
        model = ss.factorize(entries, 1, missing=missing)
    np.testing.assert_allclose(model.singular_values, [np.linalg.norm(column)])
    with filled(33, missing):
        scores = model.scores(entries).read_all()["component_0"].drop_null()
    np.testing.assert_allclose(scores, column)
