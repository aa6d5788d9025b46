"""Tables, list columns, dicts, and whole streams of them."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.inputs.containers import base
from streamsketch.inputs.reader import Reader
from tests.support.catalog import KINDS, assert_same, fed, named, rows

every_kind = pytest.mark.parametrize("name", KINDS)
frames = pytest.mark.parametrize("frame", [pa.table, pa.record_batch, pd.DataFrame, pl.DataFrame])


def gram(*batches, **options):
    return fed(ss.ExactProduct(**options), *batches).finalize()


def table(A, order=slice(None)):
    return pa.table({f"x{j}": A[:, j] for j in np.arange(A.shape[1])[order]})


@every_kind
def test_batches_align_by_name(name):
    A, B = rows(700), rows(700, seed=1)
    turned = fed(KINDS[name](center=True), table(A), table(B, slice(None, None, -1)))
    assert_same(turned, fed(KINDS[name](center=True), table(A), table(B)))


@pytest.mark.parametrize("name", [n for n in KINDS if n not in ("sampled-function", "directions")])
def test_shards_align_by_name(name):
    def merged(order):
        first, second = KINDS[name](center=True).spawn(2)
        return ss.merge(
            [fed(first, table(rows(700))), fed(second, table(rows(600, seed=1), order))]
        )

    turned, plain = merged(slice(None, None, -1)), merged(slice(None))
    if name == "morris-features":  # its draws belong to a feature's place
        assert_allclose(turned.finalize().value, plain.finalize().value, rtol=0.3)
    else:
        assert_same(turned, plain)


def test_frequent_directions_shards_align_by_name():
    A = rows(1300)
    first, second = ss.FrequentDirections(8).spawn(2)
    shards = fed(first, table(A[:700])), fed(second, table(A[700:], slice(None, None, -1)))
    result = ss.merge(shards).finalize()
    assert np.linalg.norm(result.to_array() - A.T @ A, 2) <= result.spectral_bound


@frames
def test_a_missing_or_unknown_column_is_named(frame):
    sketch = fed(ss.QB(1), frame({"a": [1.0], "b": [2.0]}))
    with pytest.raises(ss.InputError, match="lacks the known column 'b'"):
        sketch.update(frame({"a": [1.0]}))
    with pytest.raises(ss.InputError, match="unknown column 'c'"):
        sketch.update(frame({"a": [1.0], "b": [2.0], "c": [3.0]}))
    with pytest.raises(ss.MergeError, match="'b'"):
        sketch.merge(fed(ss.QB(1), frame({"a": [1.0], "c": [2.0]})))


@pytest.mark.parametrize("how", ["rows", "flushed", "list", "merged"])
@pytest.mark.parametrize("center", [False, True])
def test_an_absent_key_is_zero_and_a_new_key_is_a_feature(how, center):
    first, second = {"a": 1, "b": 2}, {"a": 3, "c": 4}
    sketch = fed(ss.ExactProduct(center=center), [first, second] if how == "list" else first)
    if how == "merged":
        sketch.merge(fed(ss.ExactProduct(center=center), second))
    elif how != "list":
        if how == "flushed":
            sketch.flush()
        sketch.update(second)
    assert sketch.finalize().features == ("a", "b", "c")
    assert_allclose(sketch.finalize(), gram([[1, 2, 0], [3, 0, 4]], center=center))


@pytest.mark.parametrize("name", named(without="counter function"))
def test_features_may_arrive_late(name):
    A = np.kron(np.diag([1, 2, 3]), np.outer(np.linspace(1, 2, 700), np.arange(1.0, 9.0)))
    dicts = [{f"x{j}": value for j, value in enumerate(row) if value} for row in A]
    sketch = fed(KINDS[name](center=True), dicts[:700], dicts[700:1400], dicts[1400:])
    assert_same(sketch, fed(KINDS[name](center=True), table(A)), 1e-6)


VECTORS = np.arange(24.0).reshape(8, 3)
LISTS = {
    "list": pa.array(VECTORS.tolist()),
    "large": pa.array(VECTORS.tolist(), pa.large_list(pa.float64())),
    "fixed": pa.array(VECTORS.tolist(), pa.list_(pa.float32(), 3)),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS),
}


@pytest.mark.parametrize("kind", LISTS)
def test_a_list_column_gives_one_feature_for_each_element(kind):
    column = LISTS[kind]
    chunked = pa.chunked_array([column[5:], column[1:3]])
    for given, kept in [(column, range(8)), (column[2:6], range(2, 6)), (chunked, [5, 6, 7, 1, 2])]:
        result = gram(pa.table({"v": given}))
        assert result.features == ("v[0]", "v[1]", "v[2]")
        assert_allclose(result, VECTORS[kept].T @ VECTORS[kept])


@pytest.mark.parametrize("kind", LISTS)
def test_a_list_column_is_not_copied(kind):
    column = LISTS[kind][2:6]
    values = getattr(column, "storage", column).values.to_numpy()
    assert np.shares_memory(Reader().read(pa.record_batch({"v": column})).sides[0], values)


@pytest.mark.parametrize("kind", [pa.list_(pa.float64()), pa.list_(pa.float64(), 2)])
def test_a_null_list_shifts_no_row(kind):
    batch = pa.table({"v": pa.array([[1, 2], None, [3, 4]], kind), "x": [10, 20, 30]})
    with pytest.raises(ss.InputError, match=r"row 1, column 'v\[0\]'"):
        gram(batch)
    assert_allclose(gram(batch, missing="zero"), gram([[1, 2, 10], [0, 0, 20], [3, 4, 30]]))
    assert_allclose(gram(batch, missing="skip"), gram([[1, 2, 10], [3, 4, 30]]))
    for order in ([1, 0, 2], [0, 1, 2]):
        singly = gram(*(batch[i : i + 1] for i in order), missing="zero")
        place = [singly.features.index(name) for name in ("v[0]", "v[1]", "x")]
        assert_allclose(singly.to_array()[np.ix_(place, place)], gram(batch, missing="zero"))


def test_ragged_lists_are_refused():
    with pytest.raises(ss.InputError, match="'v' has lists of different lengths: 1 in row 1"):
        gram(pa.table({"v": [[1, 2], [3], [4, 5, 6]]}))


@pytest.mark.parametrize(
    ("column", "value"),
    [
        (pa.array([Decimal("59.99")]), 59.99),
        (pa.array(np.array([1.5], np.float16)), 1.5),
        (pa.array([True]), 1.0),
        (pa.array([7.0, 2.5]).dictionary_encode()[1:], 2.5),
    ],
)
def test_other_numeric_types_give_their_values(column, value):
    batch = pa.table({"x": column, "one": [1]})
    for given in (batch, batch.to_pandas(), batch.to_pylist()):
        assert gram(given).to_array()[0, 1] == value


@frames
@pytest.mark.parametrize("cell", ["12", datetime.datetime(2020, 1, 1)])
def test_text_and_dates_point_to_features(frame, cell):
    batch = frame({"x": [2.0], "label": [cell]})
    with pytest.raises(ss.InputError, match=r"'label'.*features="):
        gram(batch)
    assert gram(batch, features="x").to_array().tolist() == [[4]]


@pytest.mark.parametrize("index", [pd.Index([7, 9]), pd.Index([7, 9], name="id"), ["p", "q"]])
def test_a_pandas_index_is_no_feature(index, tmp_path):
    frame = pd.DataFrame({"x": [3.0, 4.0]}, index)
    frame.to_parquet(tmp_path / "frame.parquet", index=True)
    saved = tmp_path / "frame.parquet"
    for source in (frame, saved, pq.read_table(saved), pyarrow.dataset.dataset(saved)):
        sketch = ss.ExactProduct()
        sketch.consume(source)
        assert sketch.finalize().to_array().tolist() == [[25]]


@frames
def test_features_and_targets_select_by_name_or_glob(frame):
    batch = frame({"x1": [1, 2], "y": [3, 4], "note": ["p", "q"], "x2": [5, 6]})
    result = gram(batch, features="x*", targets=["y"])
    assert (result.features, result.targets) == (("x1", "x2"), ("y",))
    assert result.to_arrow().to_pydict() == {"feature": ["x1", "x2"], "y": [11, 39]}
    with pytest.raises(ss.InputError, match="asks for 'z', but no column matches"):
        gram(batch, features="z")


def test_columns_stream_with_the_matching_rows_of_b():
    A, B = rows(5, 40), rows(40, 3)
    sketch = ss.ExactProduct(by="columns")
    sketch.consume([(A[:, :25], B[:25]), (sparse.csc_array(A[:, 25:39]), B[25:39])])
    sketch.update(A[:, 39], B[39])
    assert_allclose(sketch.finalize(), A @ B)
    assert_allclose(gram(A, by="columns"), A @ A.T)


def test_every_kind_of_stream_is_consumed(tmp_path, monkeypatch):
    monkeypatch.setattr(base, "BATCH_ENTRIES", 100)
    monkeypatch.setattr(base, "VIEW_ENTRIES", 100)
    A = rows(300, 4)
    whole = table(A)
    np.save(tmp_path / "a.npy", A)
    pq.write_table(whole, tmp_path / "a.parquet", row_group_size=70)
    streams = [
        *(A, sparse.csc_array(A), np.load(tmp_path / "a.npy", mmap_mode="r"), iter(A), A.tolist()),
        *(whole, whole.to_reader(50), whole.to_batches(50), whole.to_pylist()),
        *(whole.to_pandas(), pl.from_arrow(whole), pyarrow.dataset.dataset(whole)),
        *(tmp_path / "a.npy", [str(tmp_path / "a.parquet")], str(tmp_path / "*.parquet")),
    ]
    for stream in streams:
        sketch = ss.ExactProduct()
        sketch.consume(stream)
        assert sketch.count == 300
        assert_allclose(sketch.finalize(), A.T @ A)


def test_a_refused_batch_of_a_stream_is_located():
    sketch = ss.ExactProduct()
    with pytest.raises(ss.InputError, match=r"starts at observation 5: .* row 1, column 0"):
        sketch.consume([np.ones((5, 1)), np.array([[1], [np.nan]])])
    assert sketch.count == 5
    with pytest.raises(ss.InputError, match="could be A and B, or two batches"):
        sketch.consume((np.ones((5, 1)), np.ones((5, 1))))


def test_a_stream_can_name_its_key_column(tmp_path):
    batch = pa.table({"id": ["p", "q", "p"], "x": [1.0, 2.0, -1.0]})
    pq.write_table(batch, tmp_path / "a.parquet")
    for source in (batch, batch.to_pandas(), pl.from_arrow(batch), tmp_path / "a.parquet"):
        sketch = ss.ProjectedProduct(16, seed=0)
        sketch.consume(source, keys="id")
        assert_allclose(sketch.finalize(), [[4]])
    with pytest.raises(ss.InputError, match="no such column"):
        sketch.consume(batch, keys="key")


@pytest.mark.parametrize("number", [int, np.int64])
def test_column_numbers_as_names_align_with_unnamed_rows(number):
    named_row, unnamed = {number(1): 0.0, number(0): 1.0}, [1, 0]
    for batches in ([named_row, unnamed], [unnamed, named_row]):
        merged = ss.merge(map(fed, ss.ExactProduct().spawn(2), batches)).finalize()
        for result in (merged, gram(*batches)):
            place = result.features.index(0) if result.features else 0
            assert result.to_array()[place, place] == 2


def test_tables_and_dicts_merge_in_either_order():
    batches = [pa.table({"a": [1.0], "b": [2.0]}), {"a": 1, "c": 3}]
    for order in (batches, batches[::-1]):
        result = ss.merge(map(fed, ss.ExactProduct().spawn(2), order)).finalize()
        diagonal = dict(zip(result.features, result.to_array().diagonal(), strict=True))
        assert diagonal == {"a": 2, "b": 4, "c": 9}


def test_a_stream_of_rows_is_not_taken_for_columns():
    whole = table(rows(4, 2))
    for source in (pyarrow.dataset.dataset(whole), whole.to_reader(2)):
        with pytest.raises(ss.InputError, match="row by row"):
            ss.ExactProduct(by="columns").consume(source)
