"""Whitened, normalized, narrowed and listed scores."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

import streamsketch as ss
from benchmarks import data
from tests.support.catalog import rows
from tests.support.scores import assert_scores

A = rows(200, 8)
GAPPY = pd.DataFrame(np.where(np.arange(200)[:, None] == 3, np.nan, A)).add_prefix("x")


def test_whitened_scores_are_those_of_scikit_learn():
    pca = ss.factorize(A, 4, center=True, accuracy=1e-6)
    wanted = PCA(4, whiten=True, svd_solver="full").fit_transform(A)
    assert_scores(pca.transform(A, whiten=True), wanted, 1e-12)
    assert_scores(
        pca.scores(A, whiten=True, normalize=True).read_pandas(), normalize(wanted), 1e-12
    )
    np.testing.assert_allclose(pca.transform(A[7], normalize=True), normalize(pca.transform(A))[7])
    by_columns = ss.factorize(A.T, 4, center=True, by="columns")
    assert_scores(by_columns.transform(A.T, whiten=True, normalize=True).T, normalize(wanted))


def test_no_variance_and_no_length_give_zero():
    line = 300 + np.outer(np.arange(9.0) - 4, [0.1, 0.2, 0.3])
    pca = ss.factorize(line, 3, center=True)
    scores = pca.transform(line, whiten=True)
    assert scores[:, 0].std(ddof=1) == pytest.approx(1) and not scores[:, 1:].any()
    assert not ss.factorize(A, 2).transform(np.zeros(8), normalize=True).any()


@pytest.mark.parametrize("dtype", [np.float32, "float16", pa.float32(), None])
@pytest.mark.parametrize("suffix", ["parquet", "arrow", "npy", "csv"])
def test_the_type_is_that_of_the_array_and_the_file(tmp_path, dtype, suffix):
    pca = ss.factorize(GAPPY, 3, center=True, missing="skip")
    wanted = pca.transform(GAPPY, dtype=dtype)
    assert wanted.dtype == ("f4" if isinstance(dtype, pa.DataType) else dtype)
    np.testing.assert_array_equal(wanted, pca.transform(GAPPY).astype(wanted.dtype))
    pca.write_scores(GAPPY, path := tmp_path / f"scores.{suffix}", dtype=dtype)
    read = {"parquet": pd.read_parquet, "arrow": pd.read_feather, "npy": np.load}
    if suffix == "csv":
        found = pd.read_csv(path, float_precision="round_trip").to_numpy(wanted.dtype)
    else:
        found = np.asarray(read[suffix](path))
    np.testing.assert_array_equal(found, wanted, strict=True)


def test_a_list_column_holds_the_scores_and_null_for_a_skipped_row(tmp_path):
    table = GAPPY.assign(id=range(200))
    pca = ss.factorize(table, 3, center=True, missing="skip", exclude="id")
    options = {"keep": "id", "as_list": "v", "dtype": "float32"}
    pca.write_scores([table[:50], table[50:]], tmp_path / "scores.parquet", **options)
    wanted = pca.transform(table, dtype="float32").tolist()
    wanted[3] = None
    for found in (
        pq.read_table(tmp_path / "scores.parquet"),
        pca.scores(table, **options).read_all(),
    ):
        assert found.schema.names == ["id", "v"] and found["v"].type == pa.list_(pa.float32(), 3)
        assert found["v"].to_pylist() == wanted
    assert pca.scores([], as_list="v").schema.types == [pa.list_(pa.float64(), 3)]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("s.csv", {"as_list": "v"}, "holds no lists"),
        ("s.npy", {"as_list": "v"}, "holds no lists"),
        ("s.arrow", {"as_list": True}, "name of a column"),
        ("s.arrow", {"as_list": "x0", "keep": "x*"}, "has the name of a score"),
        ("s.arrow", {"dtype": int}, "dtype must be one of"),
        ("s.arrow", {"dtype": "float16"}, "too large for float16"),
        ("s.arrow", {"whiten": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, name, options, message):
    frame = pd.DataFrame(A * 1e6).add_prefix("x")
    with pytest.raises(ss.SketchError, match=message):
        ss.factorize(frame, 2).write_scores(frame, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def spoiled(name, matrix):
    """Rows on which float32 loses digits in one way or another."""
    rng = np.random.default_rng(1)
    match name:
        case "a large mean":
            return matrix + 300
        case "mixed units":
            return matrix * np.logspace(4, -4, matrix.shape[1])
        case "a dominant direction":
            return matrix + 1000 * rng.normal(size=(len(matrix), 1))
        case "heavy tails":
            return matrix * rng.lognormal(0, 0.5, (len(matrix), 1))
        case "tiny":
            return matrix * 1e-30
    return matrix


@pytest.mark.parametrize(
    ("name", "is_fast"),
    [
        *(("plain", True), ("a large mean", True), ("mixed units", True), ("heavy tails", True)),
        *(("a dominant direction", False), ("tiny", False)),
    ],
)
def test_float32_scores_are_right_to_1e_5_deviations(name, is_fast):
    matrix = spoiled(name, data.decaying(6000, 300)).astype(np.float32)
    pca = ss.factorize(matrix, 3 if name == "mixed units" else 8, center=True, seed=0)
    matrix[77] = pca.mean + (matrix[77] - pca.mean) * 40
    truth, spreads = pca.transform(matrix), np.sqrt(pca.explained_variance)
    listed = pca.scores(matrix, dtype="float32", as_list="v").read_all()["v"].to_pylist()
    for scores in (pca.transform(matrix, dtype="float32"), np.float32(listed)):
        assert (abs(scores - truth) <= np.maximum(1e-5 * spreads, 6e-8 * abs(truth))).all()
        assert (scores != truth.astype(np.float32)).any() == is_fast
    whitened = pca.transform(matrix, dtype="float32", whiten=True, normalize=True)
    np.testing.assert_allclose(whitened, normalize(truth / spreads), atol=1e-4)
