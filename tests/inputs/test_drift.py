"""A stream's schema may drift, and a gap means the same wherever it comes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.preprocessing import FillMean, Scale, Select, fit
from tests.support.advice import refused
from tests.support.containers import taken
from tests.support.filling import filled

pytestmark = pytest.mark.filterwarnings("error")

NULL_LISTS = pa.array([None], pa.list_(pa.float64()))


def in_shards(parts, **options):
    shards = ss.ExactProduct(**options).spawn(len(parts))
    for shard, part in zip(shards, parts, strict=True):
        shard.consume(part)
    return ss.merge([ss.from_bytes(shard.to_bytes()) for shard in shards]).finalize()


def written(folder, suffix, tables):
    folder.mkdir()
    write = {
        "parquet": pq.write_table,
        "arrow": pyarrow.feather.write_feather,
        "csv": lambda table, path: table.to_pandas().to_csv(path, index=False),
        "jsonl": lambda table, path: table.to_pandas().to_json(path, orient="records", lines=True),
    }[suffix]
    paths = [folder / f"{k}.{suffix}" for k in range(len(tables))]
    for table, path in zip(tables, paths, strict=True):
        write(table, path)
    return paths


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "jsonl"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_file_of_empty_lists_is_refused_wherever_it_comes(tmp_path, suffix, order):
    empty, full = pa.array([[], []], pa.list_(pa.float64())), pa.array([[1.0, 2.0]])
    files = written(tmp_path / "in", suffix, [pa.table({"v": v}) for v in (empty, full)][::order])
    for how in (taken, in_shards):
        with pytest.raises(ss.InputError, match=r"no features|no numeric column|empty list"):
            how(files)


def test_the_advice_for_rows_without_features():
    empty, full = pa.table({"v": pa.array([[]], NULL_LISTS.type)}), pa.table({"v": [[1, 2]]})
    with refused(lambda: taken([empty, full]), "only empty lists") as advice:
        advice.follow("leave these rows out", taken([full]), [[1.0, 2], [2, 4]])
        skipping = taken([pa.table({"v": NULL_LISTS}), full], missing="skip")
        advice.follow("write null for each empty list", skipping, [[1.0, 2], [2, 4]])
    with pytest.raises(ss.InputError, match="no features"):
        taken([np.empty((3, 0)), np.eye(3)])
    counter = ss.MorrisCounter(seed=0)
    counter.update(empty)
    assert counter.count == 1


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "csv", "jsonl", None])
@pytest.mark.parametrize("how", [taken, in_shards])
def test_a_column_that_comes_later_can_be_excluded(tmp_path, suffix, how):
    parts = [pa.table({"a": [1], "b": [2]}), pa.table({"a": [3], "b": [4], "d": [5]})]
    parts = written(tmp_path / "in", suffix, parts) if suffix else parts
    right = [[10.0, 14], [14, 20]]
    with refused(lambda: how(parts), "unknown column 'd'") as advice:
        advice.follow("leave it out with exclude=", how(parts, exclude="d"), right)
        advice.follow("name the columns to use with features=", how(parts, features="[ab]"), right)
    with pytest.warns(ss.SketchWarning, match="exclude asks for 'e', but no batch had") as caught:
        assert_allclose(how(parts, exclude=["d", "e"]), right)
    assert len(caught) == 1


def test_an_excluded_name_counts_as_seen_however_its_column_is_dropped(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 3], "w": 1})
    frame.to_csv(path := tmp_path / "indexed.csv", index_label="Unnamed: 0")
    assert taken(path, exclude=["Unnamed: 0", "w"]).features == ("a",)
    assert taken(iter([{"a": 1}] * 5 + [{"a": 1, "d": "x"}]), exclude="d").features == ("a",)
    long = pa.record_batch({"a": np.arange(9000.0), "b": np.ones(9000)})
    ss.factorize([long, long.append_column("d", long["a"])], 1, exclude="d")
    for source, options in [(frame, {"weights": "w"}), ([{"a": 1}], {}), ([long, long], {})]:
        with pytest.warns(ss.SketchWarning, match="no batch had"):
            ss.factorize(source, 1, exclude="d", **options)


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_file_may_type_a_column_of_nulls_as_text(tmp_path, suffix, order):
    parts = [pa.table({"a": [1], "b": pa.nulls(1, pa.string())}), pa.table({"a": [2], "b": [3]})]
    files = written(tmp_path / "in", suffix, parts[::order])
    with filled(25):
        model = ss.factorize(files, 1, center=True, missing="mean")
    assert_allclose(model.mean, [1.5, 3])
    with filled(25):
        assert_allclose(model.scores(files).read_all()[0], [-0.5, 0.5][::order])
    late = pa.table({"a": np.ones(3000), "b": [None] * 2999 + ["text"]})
    with pytest.raises(ss.InputError, match="not numbers"):
        taken(written(tmp_path / "late", suffix, [late]), missing="zero")


@pytest.mark.parametrize(
    "options", [{"missing": "mean"}, {"power": 1, "method": "oblivious"}], ids=str
)
def test_a_table_before_dicts_that_add_a_key_can_be_read_again(options):
    parts = [pa.table({"a": [1, 2]}), [{"a": 3, "b": 6}]]
    assert_allclose(ss.factorize(parts, 2, center=True, seed=0, **options).mean, [2, 2])


def test_the_zeros_of_such_a_table_are_clipped_as_those_of_dicts_are():
    later = [[{"a": 1, "b": 9}, {"a": 2, "b": 11}] * 20]
    found, right = (
        ss.factorize([first, *later], 1, center=True, preprocess=[Scale(2)]).mean
        for first in (pa.table({"a": [1]}), [{"a": 1}])
    )
    assert_allclose(found, right)


def test_arrays_after_dicts_still_go_through_a_step_by_position():
    parts = [np.array([[1.0, 2]]), [{0: 3, 1: 4}], np.array([[5.0, 6]])]
    assert_allclose(taken(parts, preprocess=[Select([1])]), [[56]])


@pytest.mark.parametrize("how", [taken, in_shards])
@pytest.mark.parametrize("order", [1, -1])
def test_null_lists_excuse_their_own_elements_and_no_other_column(how, order):
    nulls, full = pa.table({"v": NULL_LISTS, "x": [1]}), pa.table({"v": [[2, 3]], "x": [4]})
    found = how([nulls, full][::order], missing="zero")
    assert dict(zip(found.features, np.diag(found.to_array()), strict=True)) == {
        "v[0]": 4,
        "v[1]": 9,
        "x": 17,
    }
    for parts in ([nulls.drop_columns("x"), full], [nulls, full.drop_columns("x")]):
        with pytest.raises(ss.SketchError, match="column 'x'"):
            how(parts[::order], missing="zero")


@pytest.mark.parametrize(
    "kind", [pa.string(), pa.large_binary(), pa.date32(), pa.dictionary(pa.int8(), pa.string())]
)
def test_a_column_of_only_nulls_is_missing_whatever_its_type(kind):
    parts = [pa.table({"a": [1], "b": pa.nulls(1, kind)}), pa.table({"a": [2], "b": [3]})]
    assert_allclose(taken(parts, missing="zero"), [[5, 6], [6, 9]])
    with pytest.raises(ss.InputError, match="missing value"):
        taken(parts)


@pytest.mark.parametrize(
    ("missing", "mean"), [("mean", [2, 4]), ("zero", [1, 2]), ("skip", [2, 4])]
)
@pytest.mark.parametrize("steps", [[], [Select(["v[0]", "v[1]", "x"])]], ids=str)
@pytest.mark.parametrize("suffix", ["parquet", "jsonl", None])
def test_known_lists_may_come_as_nulls_of_no_type(tmp_path, missing, mean, steps, suffix):
    parts = [pa.table({"v": [[2, 4]], "x": [1]}), pa.table({"x": [1], "v": [None]})]
    parts = written(tmp_path / "in", suffix, parts) if suffix else parts
    with filled(33, missing):
        found = ss.factorize(parts, 1, center=True, missing=missing, preprocess=steps, power=1)
    assert_allclose(found.mean, [*mean, 1])


def test_so_is_such_a_column_of_lists_or_of_a_frame():
    lists = [pa.table({"v": pa.nulls(1, pa.list_(pa.string()))}), pa.table({"v": [[2, 3]]})]
    assert_allclose(fit([FillMean()], lists)[0].mean, [2, 3])
    frame = pd.DataFrame({"a": [1.0], "b": pd.array([None], "string")})
    assert_allclose(taken(frame, missing="zero"), [[1, 0], [0, 0]])


@pytest.mark.parametrize("late", ["b", "v[1]"])
@pytest.mark.parametrize("cuts", [[700], [300, 700], [300, 400, 700], [1, 299, 699, 700]], ids=str)
def test_a_key_that_comes_late_was_zero_until_then(late, cuts):
    early = {"a": 1, "v[0]": None}
    rows = [early] * 300 + [early | {late: 10}] * 100 + [early | {late: None}] * 300
    batches = [rows[start:stop] for start, stop in zip([0, *cuts], cuts, strict=False)]
    assert fit([FillMean()], batches)[0].mean[-1] == pytest.approx(2.5)


@pytest.mark.parametrize("how", ["table", "frame", "row", "parquet", "csv"])
def test_a_model_that_fills_gaps_fills_a_column_that_a_table_lacks(how, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(5, size=(50, 40))).add_prefix("g")
    model, lacking = ss.factorize(frame, 3, center=True, missing="mean"), frame.drop(columns="g7")
    expected = (frame.assign(g7=frame.g7.mean()) - frame.mean()).to_numpy() @ model.components.T
    given = {"table": pa.table(lacking), "frame": lacking, "row": lacking.iloc[0]}.get(how)
    if given is None:
        getattr(lacking, f"to_{how}")(given := tmp_path / f"rows.{how}", index=False)
    with pytest.warns(ss.SketchWarning, match="lacks the known column 'g7', so its mean is used"):
        found = model.transform(given) if how == "row" else model.scores(given).read_all()
    assert_allclose(np.asarray(found), expected[0] if how == "row" else expected, atol=1e-10)


def test_it_fills_a_whole_list_but_refuses_a_short_one_and_a_table_with_no_feature():
    table = pa.table({"v": [[1, 2], [3, 6]], "x": [0, 2]})
    model = ss.factorize(table, 1, center=True, missing="mean")
    with filled(67), pytest.warns(ss.SketchWarning, match="lacks the known column 'v',"):
        assert_allclose(model.transform(pa.table({"x": [3]})), 2 * model.components[:, 2:])
    for wrong in (pa.table({"v": [[1]], "x": [0]}), pa.table({"y": [0]})):
        with pytest.raises(ss.InputError, match="lacks the known column"):
            model.transform(wrong)
    with pytest.raises(ss.InputError, match="lacks the known column 'x'"):
        ss.factorize(table, 1, missing="zero").transform(table.drop_columns("x"))


def test_the_advice_for_a_sparse_frame_that_leaves_out_nan_names_zero():
    frame = pd.DataFrame({"a": [3.0, None, None], "b": [1.0, 2, 3]}).astype(pd.SparseDtype(float))

    def mean(rows=frame, **options):
        return ss.factorize(rows, 1, center=True, **options).mean

    with refused(mean, "missing value") as advice:
        advice.follow(
            'does not store are zeros, use missing="zero"', mean(missing="zero"), [1.0, 2]
        )
        advice.follow("fill it", mean(frame.fillna(6.0)), [5.0, 2])
        with filled(33):
            advice.follow('use missing="mean" (with factorize', mean(missing="mean"), [3.0, 2])
        assert_allclose(mean(missing="skip"), [3, 1])


def test_lists_that_grow_are_refused_with_advice_that_works():
    short, long = pa.table({"v": [[1, 2]]}), pa.table({"v": [[3, 4, 5]]})
    with refused(lambda: taken([short, long]), "longer lists") as advice:
        padded = taken([pa.table({"v": [[1, 2, 0]]}), long])
        advice.follow("cut or pad all lists to one length", np.diag(padded), [10.0, 20, 25])


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["x"])], ids=str)
def test_categories_of_polars_are_text_unless_all_are_null(kind):
    def frame(cell):
        return pl.DataFrame({"a": [2.0], "b": pl.Series([cell], dtype=kind)})

    assert_allclose(taken(frame(None), missing="zero"), [[4, 0], [0, 0]])
    with pytest.raises(ss.InputError, match="column 'b' holds"):
        taken(frame("x"))


@pytest.mark.parametrize(("missing", "mean"), [("mean", 55), ("zero", 110 / 3), ("skip", 10)])
def test_a_gap_does_not_wipe_out_a_repeat_of_its_cell(missing, mean):
    cells = sparse.coo_array(([10, np.nan, 100, np.nan], ([1, 0, 0, 2], [0, 0, 0, 0])))
    with filled(33, missing):
        assert ss.factorize(cells, 1, center=True, missing=missing).mean == pytest.approx([mean])


def test_a_group_that_is_taken_out_still_knows_what_exclude_missed():
    grouped = ss.Grouped(ss.QB(1, exclude="ID"), "g")
    grouped.update(pa.table({"g": [1, 1], "id": [1, 2]}))
    for each in (grouped, grouped[1], ss.Grouped.from_arrow(grouped.to_arrow())):
        with pytest.warns(ss.SketchWarning, match="exclude asks for 'ID'"):
            each.finalize()
    grouped.update(pa.table({"g": [2], "id": [1], "ID": [0]}))
    assert grouped[1].finalize().features == ("id",)
