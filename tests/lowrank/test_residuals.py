"""A row's distance from a factorization, and the features that it recommends."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.preprocessing import Log1p, Normalize, Select
from tests.support.cli import scratch, succeed  # noqa: F401

COUNTS = np.random.default_rng(0).poisson(np.linspace(0.2, 2, 12), (200, 12)).astype(float)
NAMES = [f"x{j}" for j in range(12)]
FRAME = pd.DataFrame(COUNTS, columns=NAMES)


def distances(A, rank):
    return np.linalg.norm(A @ np.linalg.svd(A, full_matrices=False)[2][rank:].T, axis=1)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.float32])
@pytest.mark.parametrize("center", [False, True])
def test_residuals_are_measured_after_steps_and_scales(form, center):
    model = ss.factorize(COUNTS, 3, center=center, scale=True, preprocess=[Log1p(), Normalize()])
    A = np.log1p(COUNTS) / np.linalg.norm(np.log1p(COUNTS), axis=1, keepdims=True)
    wanted = distances((A - center * A.mean(axis=0)) / A.std(axis=0, ddof=1), 3)
    assert_allclose(model.residuals(form(COUNTS)), wanted, rtol=1e-5)
    assert_allclose(np.linalg.norm(model.residuals(COUNTS)), model.error)
    assert_allclose(model.residuals(COUNTS[5]), wanted[5], strict=True)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_small_residuals_keep_their_digits(form):
    rows = 1e3 + COUNTS[:, :2] @ COUNTS[:2]
    model, away = ss.factorize(rows, 2, center=True), np.linalg.svd(COUNTS[:2])[2][-1]
    assert_allclose(model.residuals(form(rows + 1e-6 * away)), 1e-6, rtol=1e-4)


def test_residuals_by_columns():
    model = ss.factorize(COUNTS.T, 3, by="columns")
    assert_allclose(model.residuals(COUNTS.T), distances(COUNTS, 3))


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16"])
def test_the_column_comes_last_and_is_not_rescaled(dtype):
    model, holed = ss.factorize(FRAME, 3, missing="skip"), FRAME.assign(id=range(200))
    holed.loc[7, "x2"] = np.nan
    form = {"whiten": True, "normalize": True, "dtype": dtype, "as_list": "v", "keep": "id"}
    table = model.scores(holed, residual=True, **form).read_all()
    assert table.column_names == ["id", "v", "residual"] and table["residual"].null_count == 1
    wanted = np.where(np.arange(200) == 7, np.nan, distances(COUNTS, 3))
    assert_allclose(table["residual"].to_numpy(), wanted.astype(dtype), 1e-3, strict=True)
    assert table["v"] == model.scores(holed, **form).read_all()["v"]
    assert model.scores([], residual=True).schema.names[-1] == "residual"


def test_files_of_residuals():
    FRAME.to_csv("rows.csv", index=False)
    succeed("qb rows.csv --rank 3 --scores fit.parquet --residual -o model.npz")
    succeed("transform model.npz rows.csv -o later.npy --residual")
    ss.load("model.npz").write_scores("rows.csv", "python.csv", residual=True)
    found = pq.read_table("fit.parquet")["residual"], np.load("later.npy")[:, 3]
    for each in (*found, pd.read_csv("python.csv")["residual"]):
        assert_allclose(each, distances(COUNTS, 3))


def test_the_column_needs_its_name():
    model = ss.factorize(FRAME, 3)
    with pytest.raises(ss.InputError, match="has the name of a score"):
        model.scores(FRAME.assign(residual=1), keep="residual", residual=True)
    with pytest.raises(ss.SketchError, match="cannot both be named"):
        model.scores(FRAME, as_list="residual", residual=True)
    assert model.scores(FRAME.assign(residual=1), keep="residual").read_all().num_columns == 4


@pytest.mark.parametrize("form", [np.asarray, lambda row: sp.csr_array(row[None]), sp.csr_array])
def test_it_recommends_what_a_row_lacks(form):
    model, row = ss.factorize(COUNTS, 3, center=True, scale=True), COUNTS[1]
    predicted = model.inverse_transform(model.transform(row))
    best = [j for j in np.argsort(-predicted) if not row[j]]
    table = model.recommend(form(row), 2)
    assert table.column_names == ["feature", "value"] and len(best) > 2
    assert table["feature"].to_pylist() == best[:2]
    assert_allclose(table["value"], predicted[best[:2]])
    assert [len(model.recommend(form(row), n)) for n in (0, 100)] == [0, len(best)]


def test_a_key_that_holds_zero_is_not_lacking_and_a_dropped_one_is_not_offered():
    dicts = [{k: v for k, v in row.items() if v} for row in FRAME.to_dict("records")]
    model = ss.factorize(dicts, 3, preprocess=[Select(NAMES[2:]), Log1p()])
    row = {"x0": 1, "x5": 0, "x11": 3, "unknown": 1}
    predicted = dict(zip(model.features, model.transform(row) @ model.components, strict=True))
    found = dict(zip(*model.recommend(row, 99).to_pydict().values(), strict=True))
    assert found == pytest.approx({k: v for k, v in predicted.items() if k not in row})
