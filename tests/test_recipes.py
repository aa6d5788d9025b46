"""Each recipe runs as it is printed, and gives what scikit-learn gives."""

import re
import shlex
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

from tests.support.cli import scratch, succeed  # noqa: F401
from tests.support.scores import UNITS, assert_scores, standardized_scores, write_customers

INTRODUCTION, *RECIPES = (
    (Path(__file__).parents[1] / "docs/recipes.md").read_text("utf-8").split("\n## ")
)
BOTH = pytest.mark.parametrize("language", ["console", "py"])


def follow(title, language="py"):
    """Run the recipe's lines in that language, and return the names that they define."""
    (recipe,) = (recipe for recipe in RECIPES if recipe.startswith(title))
    blocks = re.findall(rf"^```{language}\n(.*?)^```", INTRODUCTION + recipe, re.S | re.M)
    names = {}
    if language == "py":
        exec("\n".join(blocks), names)
    else:
        for line in "".join(blocks).splitlines():
            succeed("", *shlex.split(line.removeprefix("$ streamsketch")))
    return names


@BOTH
def test_embeddings(language):
    vectors = np.random.default_rng(0).normal(size=(300, 96)) / np.arange(1, 97) ** 0.5
    pd.DataFrame({"id": range(300), "embedding": list(vectors)}).to_parquet("embeddings.parquet")
    follow("Embeddings", language)
    found = pd.read_parquet("small.parquet")
    assert found["id"].tolist() == list(range(300))
    assert_scores(found, PCA(64, svd_solver="full").fit_transform(vectors))


@BOTH
def test_single_cells(language):
    counts = np.log1p(np.random.default_rng(0).poisson(0.5, size=(200, 82)))
    obs = pd.DataFrame({"batch": ["p", "q"] * 100}, [f"cell{row}" for row in range(200)])
    var = pd.DataFrame(index=["MT-1", "MT-2", *(f"gene{j}" for j in range(80))])
    anndata.AnnData(sp.csr_matrix(counts), obs, var).write_h5ad("cells.h5ad")
    follow("A single-cell", language)
    found = pd.read_parquet("cells.parquet")
    assert [*found["obs_names"], *found["batch"]] == [*obs.index, *obs["batch"]]
    assert_scores(found, standardized_scores(counts[:, 2:], 50))


@BOTH
def test_a_table_with_ids(language):
    write_customers()
    follow("A table", language)
    found = pd.read_parquet("customers.parquet")
    assert found["id"][7] == "007"
    assert_scores(found, standardized_scores(UNITS, 3))


def test_the_last_30_days():
    Path("days").mkdir()
    rows = np.random.default_rng(0).normal(size=(33, 20, 8)) + np.arange(33)[:, None, None]
    for day, part in zip(pd.date_range("2025-02-20", periods=33), rows, strict=True):
        pd.DataFrame(part).add_prefix("x").to_parquet(f"days/{day:%Y-%m-%d}.parquet")
    last = rows[3:].reshape(-1, 8)
    assert_scores(follow("The last")["pca"].transform(last), standardized_scores(last, 5))


def test_ridge():
    X = np.random.default_rng(0).normal(size=(200, 4)) * [1, 10, 0.1, 100] + 50
    y = X @ [1, -2, 3, 0.5] + np.random.default_rng(1).normal(size=200) + 9
    frame = pd.DataFrame(X).add_prefix("x").assign(id="house")
    frame.insert(2, "price", y)
    frame.to_parquet("houses.parquet")
    found, ridge = follow("Ridge"), Ridge(10.0).fit(X, y)
    assert_allclose([*found["coef"], found["intercept"]], [*ridge.coef_, ridge.intercept_], 1e-9)


def test_a_service():
    frame = write_customers()
    frame.to_csv("next_week.csv", index=False)
    follow("Fit once", "console")
    assert_scores(pd.read_parquet("next_week.parquet"), standardized_scores(UNITS, 3))
    handle = follow("Fit once")["handle"]
    assert_scores(list(map(handle, frame.to_dict("records"))), standardized_scores(UNITS, 3))
    with pytest.raises(ValueError, match="lacks"):
        handle({"x0": 1})
