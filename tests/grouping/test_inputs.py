"""Keys of each type, and the sources that a Grouped reads them from."""

import datetime as dt
from concurrent.futures import ThreadPoolExecutor

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.inputs.reader import Reader
from tests.support.catalog import assert_same, fed
from tests.support.groups import KEYS, assert_each_is_alone, events

TABLE = events(300, 4)


def qb(**options):
    return ss.QB(2, center=True, seed=0, **options)


def by(*columns, **options):
    tables = (pa.table({"k": keys, "x": np.arange(len(keys), dtype=float)}) for keys in columns)
    return fed(ss.Grouped(qb(**options), ["k"]), *tables)


def test_it_reads_as_a_mapping_in_the_order_of_its_keys():
    sketch = fed(ss.Grouped(qb(), KEYS), TABLE)
    keys = [(day, tenant) for day in (0, 1) for tenant in (None, "007", "b")]
    assert list(sketch) == list(sketch.keys()) == list(sketch.finalize()) == keys
    assert list(dict(sketch)) == [key for key, _ in sketch.items()] == keys
    assert (0, None) in sketch and (2, "b") not in sketch and 0 not in sketch
    assert list(sketch.rollup(["tenant"])) == [None, "007", "b"]
    assert list(sketch.rollup(KEYS[::-1]))[:2] == [(None, 0), (None, 1)]
    assert repr(sketch).startswith("<Grouped(QB(rank=2, oversample=10, center=True), ['day', ")
    assert "007" in sketch._repr_html_()
    assert list(reversed(sketch)) == keys[::-1] and sketch.get(3) is None is not sketch.get(keys[0])
    with pytest.raises(ss.MergeError, match="each cell"):
        sketch.merge(ss.Grouped(ss.QB(3, center=True), KEYS))
    with pytest.raises(KeyError):
        sketch[0, "7"]


@pytest.mark.parametrize(
    ("low", "high", "kind"),
    [
        (-1, 5, pa.int8()),
        (1, 2**64 - 1, pa.uint64()),
        ("", "é", pa.large_string()),
        (False, True, pa.bool_()),
        (dt.date(1999, 1, 1), dt.date(2026, 1, 1), pa.date32()),
        (dt.time(1), dt.time(2, 0, 0, 1), pa.time64("ns")),
        (dt.datetime(2026, 1, 1), dt.datetime(2026, 1, 1, 1), pa.timestamp("ns")),
    ],
)
@pytest.mark.parametrize("encoded", [False, True])
def test_keys_keep_their_values_and_types(low, high, kind, encoded):
    column = pa.array([high, None, low, high], kind)
    sketch = by(pa.nulls(1), column.dictionary_encode() if encoded else column)
    for each in (
        sketch,
        ss.from_bytes(sketch.to_bytes()),
        ss.Grouped.from_arrow(sketch.to_arrow()),
    ):
        assert [(key, own.count) for key, own in each.items()] == [(None, 2), (low, 1), (high, 2)]
        assert each.to_arrow().schema.field("k").type == kind


def test_the_hour_that_a_zone_repeats_is_two_groups():
    hours = pd.date_range("2026-10-25 00:00", periods=2, freq="h", tz="UTC")
    sketch = by(pa.array(local := hours.tz_convert("Europe/Berlin")))
    assert list(sketch) == list(hours) and local[0].hour == local[1].hour
    assert sketch.to_arrow()["k"].type.tz == "Europe/Berlin"


def test_key_types_may_widen_but_not_change():
    sketch = by(pa.array([1], pa.int8()), pa.array([1, 2**40]))
    assert list(sketch) == [1, 2**40] and sketch.to_arrow()["k"].type == pa.int64()
    for first, second, cause in [
        ([1], [True], "were integers, and these are booleans"),
        (["7"], [7], "were text"),
        (pa.array([2**63], pa.uint64()), [-1], "do not all fit"),
        ([1], [1.0], "Int64"),
        ([1], pa.array([1], pa.timestamp("ns")), "finer than a microsecond"),
    ]:
        with pytest.raises(ss.InputError, match=cause):
            by(first, second)


@pytest.mark.parametrize(
    ("template", "columns", "cause"),
    [
        (qb(), "count", "cannot be named 'count'"),
        (qb(), ["a", "sketch"], "cannot be named 'sketch'"),
        (qb(), [], "list of names"),
        (qb(), ["a", "a"], "twice"),
        (ss.QB, "a", "must be a sketch"),
        (fed(qb(), [1.0]), "a", "empty sketch"),
        (qb(by="columns"), "a", 'by="rows"'),
        (qb(features=["a", "b"]), "a", "also be a feature"),
        (ss.Grouped(qb(), "b"), "a", "all the columns"),
    ],
)
def test_what_cannot_be_grouped_is_refused(template, columns, cause):
    with pytest.raises(ss.SketchError, match=cause):
        ss.Grouped(template, columns)


def test_a_grouped_is_no_member_and_rolls_up_only_its_own_columns():
    with pytest.raises(ss.SketchError, match="group the whole"):
        ss.Bundle(a=ss.Grouped(qb(), "k"))
    with pytest.raises(ss.SketchError, match="'j' is not among the key columns"):
        by([1]).rollup("j")


@pytest.mark.parametrize("options", [{}, {"features": "*"}, {"exclude": "tenant"}], ids=str)
def test_every_kind_of_table_brings_its_keys(tmp_path, options):
    frame = TABLE.to_pandas()
    pq.write_table(TABLE, tmp_path / "a.parquet", row_group_size=70)
    frame.to_json(tmp_path / "a.jsonl", orient="records", lines=True, double_precision=15)
    pq.write_to_dataset(TABLE, tmp_path / "hive", ["day"])
    sources = [
        *(frame, frame.astype({"tenant": "category"}), frame.set_index("day")),
        *(pl.from_arrow(TABLE), pl.from_arrow(TABLE).cast({"tenant": pl.Categorical}).lazy()),
        *(TABLE.to_reader(50), [TABLE.to_pylist()], iter(TABLE.to_pylist())),
        *(tmp_path / "a.parquet", tmp_path / "a.jsonl"),
        ds.dataset(tmp_path / "hive", partitioning="hive"),
    ]
    for source in sources:
        (sketch := ss.Grouped(qb(**options), KEYS)).consume(source)
        assert_each_is_alone(sketch, TABLE, qb)
    with pytest.raises(ss.InputError, match=r"told by 'day'.*hive"):
        ss.Grouped(qb(), KEYS).consume(tmp_path / "hive")


def test_keys_in_delimited_text_stay_text_and_blank_lines_are_no_rows(tmp_path):
    (path := tmp_path / "a.csv").write_text("k,x,y\n007,1,2\n\n7,3,4\n,,\n,5,6\n 7 ,5,0\n,,\n")
    for missing in ("error", "zero", "skip"):
        with pytest.warns(ss.SketchWarning, match="skipped rows of empty cells"):
            (sketch := ss.Grouped(qb(missing=missing), "k")).consume(path)
        means = {key: result.mean.tolist() for key, result in sketch.finalize().items()}
        assert means == {None: [5, 6], "007": [1, 2], "7": [4, 2]} and not sketch.skipped


def test_cells_are_grouped_by_their_annotations(tmp_path):
    frame = TABLE.to_pandas().rename(index=str)
    data = anndata.AnnData(frame.drop(columns=KEYS), frame[KEYS].astype({"tenant": "category"}))
    data.write_h5ad(tmp_path / "a.h5ad")
    for source in (data, tmp_path / "a.h5ad"):
        (sketch := ss.Grouped(qb(), KEYS)).consume(source)
        assert_each_is_alone(sketch, TABLE, qb)


def test_groups_share_the_features_that_any_dict_brings():
    first = fed(ss.Grouped(qb(), "k"), [{"k": 1, "a": 1.0}, {"k": 1, "a": 3.0}], {"a": 5.0})
    first.decay(0.5)  # which gives the groups sketches of one feature
    first.merge(fed(ss.Grouped(qb(), "k"), [{"k": 2, "c": 1.0, "b": 2.0}, {"k": 2, "a": 4.0}]))
    for sketch in (first, ss.Grouped.from_arrow(first.to_arrow())):
        results = sketch.finalize()
        assert {result.features for result in results.values()} == {("a", "c", "b")}
        assert [list(r.mean) for r in results.values()] == [[5, 0, 0], [2, 0, 0], [2, 0.5, 1]]
    with pytest.warns(ss.SketchWarning, match="lack the key 'kk'"):
        assert list(fed(ss.Grouped(qb(), "kk"), {"k": 1, "a": 1.0})) == [None]


def test_python_values_are_never_coerced_into_one_key():
    def of(*keys):
        return list(fed(ss.Grouped(qb(), "k"), [{"k": key, "x": 1.0} for key in keys]))

    day, hour = dt.date(2026, 1, 1), dt.datetime(2026, 1, 1, 5)
    for keys in [
        (day, hour),
        (day, 5),
        (hour, hour.replace(tzinfo=dt.UTC)),
        (dt.time(1, tzinfo=dt.UTC),),
        (pd.Timestamp(1), pd.Timestamp(2)),
        ("\ud800",),
    ]:
        with pytest.raises(ss.InputError, match="'k'"):
            of(*keys)
    assert of(pd.Timestamp(hour), pd.NaT, hour) == [None, hour] and of(np.nan) == [None]
    assert (of("a", np.nan), of(1, pd.NA), of(np.datetime64(day))) == (
        [None, "a"],
        [None, 1],
        [day],
    )


def test_integer_keys_that_a_file_has_made_floats_are_integers_and_may_weigh_too(tmp_path):
    pd.DataFrame({"k": [3, None, 3], "x": [1.0, 2, 3]}).to_parquet(path := tmp_path / "a.parquet")
    (sketch := ss.Grouped(qb(), "k")).consume(path)
    assert sketch.to_arrow()["k"].to_pylist() == [None, 3] and type(list(sketch)[1]) is int
    pd.DataFrame({"k": [3, 3], "x": [1.0, 3]}).to_parquet(path)
    (sketch := ss.Grouped(ss.ExactProduct(), "k")).consume(path, weights="k")
    assert sketch.finalize()[3].to_array() == [[30]]


def test_a_key_whose_rows_are_all_skipped_is_no_group():
    table = pa.table({"k": [1, 2, 2, 3], "x": [None, 2.0, None, 4.0]})
    sketch = fed(ss.Grouped(qb(missing="skip"), "k"), table)
    assert (list(sketch), sketch.count, sketch.skipped) == ([2, 3], 2, 2)
    assert sketch.finalize()[3].mean == [4.0]


def test_a_batch_is_read_once_and_pairs_and_keyed_rows_reach_their_groups(monkeypatch):
    calls, read = [], Reader.read
    monkeypatch.setattr(Reader, "read", lambda *given: calls.append(1) or read(*given))
    both = ss.Bundle(exact=ss.ExactProduct(targets="x3"), other=ss.ExactProduct(targets="x3"))
    sketch = fed(ss.Grouped(both, KEYS), TABLE)
    assert len(sketch.finalize()) == 6 and len(calls) == 1
    assert_each_is_alone(sketch, TABLE, lambda: both.spawn(1)[0])
    table = TABLE.drop_columns("tenant").append_column("id", [np.arange(300) % 7])
    keyed, alone = ss.Grouped(ss.ProjectedProduct(8, seed=0), "day"), ss.ProjectedProduct(8, seed=0)
    keyed.consume(table, keys="id")
    alone.consume(table[150:].drop_columns("day"), keys="id")
    assert_same(keyed[1], alone)


def test_steps_learn_once_from_all_groups():
    table = pa.table({"k": [1, 1, 2, 2], "x": [None, 3.0, 6.0, 9.0]})
    template = ss.Grouped(qb(missing="mean"), "k")
    with pytest.raises(ss.InputError, match=r"learn.*exclude=\['k'\]"):
        template.consume(table)
    steps = ss.preprocessing.fit(ss.preprocessing.FillMean(), table, exclude=["k"])
    assert fed(ss.Grouped(qb(preprocess=steps), "k"), table).finalize()[1].mean == [4.5]
    with ThreadPoolExecutor(1) as threads:
        total = ss.sketch_parallel(template, [table[:2], table[2:]], executor=threads)
    assert total.finalize()[1].mean == [4.5]
