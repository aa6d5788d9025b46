"""`inverse_transform` finds a table's scores by their names."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from tests.support.catalog import rows

A = rows(30, 12)
PCA = ss.factorize(A, 12, center=True)
SORTED = PCA.scores(A).read_pandas().sort_index(axis=1)  # component_10 is before component_2


@pytest.mark.parametrize(
    "table",
    [
        SORTED,
        pa.table(SORTED),
        pl.from_pandas(SORTED),
        SORTED.to_dict("records"),
        SORTED.assign(id="kept", week1=1),
        SORTED.rename(columns=lambda name: f"PC{int(name[10:]) + 1}"),
        SORTED.rename(columns=lambda name: int(name[10:])),
        pd.DataFrame(PCA.transform(A), columns=list("zyxwvutsrqpo")),
    ],
    ids=["pandas", "arrow", "polars", "dicts", "kept columns", "PC1", "numbers", "other names"],
)
def test_a_table_of_scores(table):
    assert_allclose(PCA.inverse_transform(table), A, atol=1e-12)


def test_one_observation():
    for row in (SORTED.iloc[3], SORTED.iloc[3].to_dict()):
        assert_allclose(PCA.inverse_transform(row), A[3], atol=1e-12)


def test_by_columns_a_table_of_scores_still_has_a_row_for_each_observation():
    pca = ss.factorize(A.T, 12, by="columns")
    table = pca.scores(A.T).read_pandas().sort_index(axis=1)
    assert_allclose(pca.inverse_transform(table), A.T, atol=1e-12)
    turned = pd.DataFrame(pca.transform(A[:12].T), columns=np.arange(12)[::-1])
    assert_allclose(pca.inverse_transform(turned), A[:12].T, atol=1e-12)


@pytest.mark.parametrize("names", [["dim_100", "dim_10", "dim_1"], [7, 3, 5]], ids=str)
def test_numbers_that_do_not_count_the_components_go_by_position(names):
    rows = np.random.default_rng(0).normal(size=(9, 3))
    model = ss.factorize(rows, 3)
    assert_allclose(model.inverse_transform(pd.DataFrame(model.transform(rows), None, names)), rows)
