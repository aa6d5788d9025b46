"""A stream's schema may drift, and a gap means the same wherever it comes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.preprocessing import FillMean, fit
from tests.support.advice import refused
from tests.support.containers import taken

pytestmark = pytest.mark.filterwarnings("error")

NULL_LISTS = pa.array([None], pa.list_(pa.float64()))


def in_shards(parts, **options):
    shards = ss.ExactProduct(**options).spawn(len(parts))
    for shard, part in zip(shards, parts, strict=True):
        shard.consume(part)
    return ss.merge([ss.from_bytes(shard.to_bytes()) for shard in shards]).finalize()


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
    with pytest.warns(ss.SketchWarning, match="lacks the known column 'v',"):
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
        advice.follow('use missing="mean" (with factorize', mean(missing="mean"), [3.0, 2])
        assert_allclose(mean(missing="skip"), [3, 1])
