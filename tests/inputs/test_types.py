"""The types of columns and cells, the labels of a series, and the precision that they give."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.inputs.reader import Reader
from streamsketch.integrations.sklearn import StreamingPCA
from tests.inputs.test_containers import Capsule
from tests.support.catalog import KINDS, assert_same, fed, rows
from tests.support.containers import A, assert_reads, taken

VECTOR = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)


def vectors(*cells):
    return pa.table({"v": pa.array(cells, VECTOR), "x": np.ones(len(cells))})


def test_spark_vectors_in_parquet_are_dense_or_sparse(tmp_path):
    dense = [(1, None, None, row) for row in A.tolist()]
    mixed = [dense[0], (0, 2, [1], [3.0]), (0, 2, [0], [5.0])]
    for cells in (dense, mixed):
        pq.write_table(table := vectors(*cells), path := tmp_path / "a.parquet")
        result = taken(path, features="v")
        assert result.features == ("v[0]", "v[1]")
        assert_allclose(result, A.T @ A)
        for held in (table, pd.read_parquet(path), pl.read_parquet(path)):
            assert_reads(held, np.c_[A, np.ones(3)])
        for column in (table["v"], pd.read_parquet(path)["v"]):
            assert_reads(column, A)
    assert sparse.issparse(Reader().read(vectors(*mixed)).sides[0])
    assert_reads(vectors(*mixed, None), A, features="v", missing="skip")


@pytest.mark.parametrize(
    "cell", [(0, 3, [0], [1.0]), (0, 2, [0, 1], [1.0]), (0, 2, [2], [1.0]), (0, None, [0], [1.0])]
)
def test_a_malformed_spark_vector_is_refused(cell):
    with pytest.raises(ss.InputError, match="column 'v' has"):
        taken(vectors((0, 2, [0], [1.0]), cell))


def test_an_extension_type_is_not_read_by_its_storage():
    periods = pd.DataFrame({"x": [1.0, 2.0], "t": pd.period_range("2020", periods=2, freq="M")})
    marked = pa.field("t", pa.float64(), metadata={"ARROW:extension:name": "some.unit"})
    opaque = pa.ExtensionArray.from_storage(pa.opaque(pa.int64(), "a", "b"), pa.array([1, 2]))
    for held in [
        periods,
        periods.astype({"t": "category"}),
        pa.table(periods),
        pa.table([[1.0, 2.0], [3.0, 4.0]], pa.schema([("x", pa.float64()), marked])),
        pa.table({"x": [1, 2], "t": opaque}),
    ]:
        with pytest.raises(ss.InputError, match=r"column 't' holds .*exclude="):
            taken(held)
        assert_reads(held, np.array([[1.0], [2.0]]), exclude="t")


def test_a_period_is_refused_where_pandas_has_not_registered_it(tmp_path):
    pd.DataFrame({"t": pd.period_range("2020", periods=2)}).to_parquet(tmp_path / "a.parquet")
    code = "import sys, streamsketch as ss; ss.ExactProduct().consume(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "a.parquet"], capture_output=True)
    assert b"'t'" in done.stderr.splitlines()[-1]


def coded(indices, values):
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), pa.array(values))


RUNS = pc.run_end_encode(pa.array([1.0, 1.0, None, 4.0, 4.0]))
WIDE = [coded(range(100), np.arange(100.0) + start) for start in (0, 100)]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        (pa.ExtensionArray.from_storage(pa.bool8(), pa.array([-128, 0, 7], pa.int8())), [1, 0, 1]),
        (pa.chunked_array([coded([0, None], [2.0]), coded([1, 0], [None, 5.0])]), [2, 0, 5, 0]),
        (pa.chunked_array(WIDE), range(200)),
        (pa.chunked_array([pa.FixedSizeListArray.from_arrays(c, 1) for c in WIDE]), range(200)),
        (RUNS[1:4], [1, 0, 4]),
        (pa.chunked_array([RUNS[3:], RUNS[:1]]), [4, 4, 1]),
        (pl.Series([2**100, None, -3], dtype=pl.Int128), [2.0**100, 0, -3]),
        (pl.Series([2**127 - 1], dtype=pl.Int128), [2.0**127]),
        (pl.Series([[2], [3]], dtype=pl.List(pl.Int128)), [2, 3]),
    ],
)
def test_encoded_columns_give_their_values(column, values):
    table = (pl.DataFrame if isinstance(column, pl.Series) else pa.table)({"x": column})
    assert Reader(missing="zero").read(table).sides[0].ravel().tolist() == list(values)
    assert_reads(table, np.array(values, float)[:, None], missing="zero")


def test_a_sparse_frame_of_mixed_types_stays_sparse():
    held = pd.DataFrame({"b": [True, False, True], "x": [0.0, 2.5, 0.0]})
    held = held.astype({"b": pd.SparseDtype(bool), "x": pd.SparseDtype(float, 0.0)})
    assert sparse.issparse(Reader().read(held).sides[0])
    assert_reads(held, np.array([[1, 0], [0, 2.5], [1, 0]]))


@pytest.mark.parametrize("index_type", [np.uint8, np.uint32, np.uint64])
@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_matrix])
def test_unsigned_indices_are_read(layout, index_type):
    held = layout(A)
    held.indices, held.indptr = held.indices.astype(index_type), held.indptr.astype(index_type)
    assert_reads(held, A)
    assert_allclose(taken(held, by="columns"), A @ A.T)
    assert_allclose(StreamingPCA(1).fit(held).mean_, A.mean(axis=0))
    assert held.indices.dtype == index_type


def test_duplicate_cells_do_not_wrap():
    held = sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])), (2, 1))
    assert_reads(held, np.array([[200.0], [0.0]]))
    pca = StreamingPCA(1).fit(held).partial_fit(held)
    assert pca.mean_.tolist() == [100]
    assert_allclose(pca.transform(held), [[100], [-100]])
    assert (held.dtype, held.nnz) == (np.int8, 2)


def test_a_column_named_nan_is_refused_only_if_it_is_used():
    held = pd.DataFrame(A, columns=[1, np.nan])
    assert_reads(held, A[:, :1], features=1)
    with pytest.raises(ss.InputError, match="named by the float nan"):
        taken(held)


def test_a_named_index_behind_a_capsule_is_no_feature():
    held = pd.DataFrame(A, pd.Index([7, 8, 10], name="id"), ["a", "b"])
    assert_reads(Capsule(held), A)
    assert_reads(Capsule(pa.chunked_array([A.tolist()])), A)


def test_integer_labels_put_a_series_in_the_order_of_the_first():
    first, turned = pd.Series(A[0], [1, 2]), pd.Series(A[1, ::-1], [2, 1])
    other = pd.Series(A[2], [9, 1])
    assert_reads([first, turned, other], A)
    assert taken([first, turned]).features is None
    assert_allclose(taken([first, turned, other], by="columns"), A.T @ A)
    assert_allclose(taken([pd.DataFrame(A[:1], columns=[1, 2]), turned, other]), A.T @ A)
    assert_allclose(taken([first, turned.to_frame().T, A[2]]), A.T @ A)
    left, right = ss.ExactProduct().spawn(2)
    left.update(first)
    right.update(turned)
    assert_allclose(ss.merge([left, right]).finalize(), A[:2].T @ A[:2])
    for restored in (ss.from_bytes(left.to_bytes()), pickle.loads(pickle.dumps(left))):
        restored.update(turned)
        assert_allclose(restored.finalize(), A[:2].T @ A[:2])


def test_a_series_is_one_observation_with_or_without_an_arrow_capsule(monkeypatch):
    def stream(series, requested_schema=None):
        return pa.chunked_array([series.to_numpy()]).__arrow_c_stream__()

    for speaks_arrow in (True, False):
        monkeypatch.setattr(pd.Series, "__arrow_c_stream__", stream, raising=False)
        if not speaks_arrow:
            monkeypatch.delattr(pd.Series, "__arrow_c_stream__")
        with pytest.warns(ss.SketchWarning, match=r"one observation.*to_frame"):
            assert_allclose(taken(pd.Series([1.0, 2.0])), [[1, 2], [2, 4]])
        assert taken(pd.Series({"a": 1.0, "b": 2.0})).features == ("a", "b")


def narrow_containers(dtype):
    X, kind = A.astype(dtype), pa.from_numpy_dtype(dtype)
    table = pa.table({"a": X[:, 0], "b": X[:, 1]})
    gapped = pa.array(X[:, 0], mask=np.array([False, True, False]))
    lists = pa.FixedSizeListArray.from_arrays(X.ravel(), 2, mask=pa.array([False, True, False]))
    return [
        *(X, X.astype(X.dtype.newbyteorder()), np.ma.masked_equal(X, 3), list(X), xr.DataArray(X)),
        *(table, pa.concat_tables([table, table]), table.to_pandas(), pd.Series(list(X))),
        *(pa.table({"a": gapped, "v": lists}), pa.table({"v": lists.cast(pa.list_(kind))})),
        *(pd.Series(X[0]), pd.Series(X[0], ["a", "b"]), pl.from_arrow(table)),
    ]


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.int16])
def test_only_narrow_floats_are_read_as_float32(dtype):
    expected = np.float32 if dtype in (np.float16, np.float32) else np.float64
    for held in narrow_containers(dtype):
        assert Reader(missing="zero").read(held).sides[0].dtype == expected, held


@pytest.mark.parametrize("frame", [pa.table, pd.DataFrame, pl.DataFrame])
def test_the_chosen_columns_decide_the_precision(frame):
    held = frame({"a": np.ones(2, np.float32), "b": np.ones(2, np.float16), "id": [1, 2]})
    assert Reader().read(held).sides[0].dtype == np.float64
    assert Reader.checked(exclude="id").read(held).sides[0].dtype == np.float32


def test_nullable_float32_is_float32():
    held = pd.DataFrame({"a": pd.array([1, None], "Float32"), "b": np.ones(2, np.float32)})
    assert Reader(missing="zero").read(held).sides[0].dtype == np.float32


def test_sparse_float32_stays_so_unless_duplicates_are_summed():
    held = sparse.csr_array(A.astype(np.float32))
    assert np.shares_memory(Reader().read(held).sides[0].data, held.data)
    unsorted = sparse.csr_array((np.float32([1, 2]), [1, 0], [0, 2]))
    for same in (held.tocsc(), held.tocoo(), held.tolil(), unsorted):
        assert Reader().read(same).sides[0].dtype == np.float32
    cells = np.float32([2**24, 1])
    for twice in (
        sparse.csr_array((cells, [0, 0], [0, 2])),
        sparse.coo_array((cells, ([0, 0],) * 2)),
    ):
        assert Reader().read(twice).sides[0].data.tolist() == [2**24 + 1]


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("name", KINDS)
def test_sparse_float32_gives_what_its_float64_copy_does(name, center):
    X = sparse.csr_array((rows(1300) * 1e20).astype(np.float32))
    sketch = pickle.loads(pickle.dumps(fed(KINDS[name](center=center), X[:100])))
    assert_same(fed(sketch, X[100:]), fed(KINDS[name](center=center), X.astype(np.float64)))
