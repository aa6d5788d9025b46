"""Each recipe runs as it is printed, and gives what scikit-learn gives."""

import re
import shlex
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles
from scipy.sparse.linalg import svds
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.preprocessing import normalize

from benchmarks.gaps import ratings, tuned
from tests.support.cli import scratch, succeed  # noqa: F401
from tests.support.counts import counts, most_variable
from tests.support.scores import UNITS, assert_scores, standardized_scores, write_customers

INTRODUCTION, *RECIPES = (
    (Path(__file__).parents[1] / "docs/recipes.md").read_text("utf-8").split("\n## ")
)
BOTH = pytest.mark.parametrize("language", ["console", "py"])


def recipe(title):
    (text,) = (text for text in RECIPES if text.startswith(title))
    return text


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def follow(title, language="py"):
    """Run the recipe's lines in that language, and return the names that they define."""
    code, names = "\n".join(blocks(INTRODUCTION + recipe(title), language)), {}
    if language == "py":
        exec(code, names)
    else:
        for line in filter(None, code.splitlines()):
            succeed("", *shlex.split(line.removeprefix("$ streamsketch")))
    return names


def leading(A, rank):
    """The scores and the components of an SVD."""
    U, s, V = np.linalg.svd(A, full_matrices=False)
    return (U * s)[:, :rank], V[:rank]


def maps_of(names, path):
    maps = names["maps"] if names else np.load(path)["maps"]
    return maps, maps.reshape(len(maps), -1).T


@pytest.mark.parametrize(
    "title", ["Embed", "Single", "Modes", "A stack", "Topics", "A table with g"]
)
def test_a_raw_job_is_one_command_or_four_lines(title):
    command, lines = (blocks(recipe(title), language)[0] for language in ("console", "py"))
    assert command.count("\n") == 1 and lines.count("\n") <= 4


@BOTH
def test_embeddings(language):
    vectors = np.random.default_rng(0).normal(size=(300, 96)) / np.arange(1, 97) ** 0.5
    pd.DataFrame({"id": range(300), "embedding": list(vectors)}).to_parquet("embeddings.parquet")
    follow("Embeddings", language)
    found = pd.read_parquet("small.parquet")
    assert list(found) == ["id", "v"] and found["id"].tolist() == list(range(300))
    assert found["v"][0].dtype == np.float32
    wanted = normalize(PCA(64, whiten=True, svd_solver="full").fit_transform(vectors))
    assert_scores(np.stack(found["v"]), wanted, atol=1e-6)


@BOTH
def test_single_cells(language):
    """The comparison with scanpy itself is in ``preprocessing/test_scanpy.py``."""
    raw = counts(58, 2300)
    obs = pd.DataFrame({"batch": ["p", "q"] * 29}, [f"cell{row}" for row in range(58)])
    var = pd.DataFrame(index=[f"gene{j}" for j in range(2300)])
    anndata.AnnData(sp.csr_matrix(raw), obs, var).write_h5ad("cells.h5ad")
    names = follow("Single-cell", language)
    found = pd.read_parquet("cells.parquet")
    assert [*found["obs_names"], *found["batch"]] == [*obs.index, *obs["batch"]]
    logged = np.log1p(1e4 * raw / raw.sum(axis=1, keepdims=True))
    wanted = standardized_scores(logged[:, most_variable(logged, 2000)], 50)
    assert_scores(found, wanted)
    if names:
        assert_scores(names["cells"].obsm["X_pca"], wanted)
        names["cells"].file.close()


@BOTH
def test_modes_of_a_field(language):
    rng, lat = np.random.default_rng(0), np.linspace(-75, 75, 8)
    sst = 290 + rng.normal(size=(120, 8, 9))
    sst[rng.random(sst.shape) < 0.01] = sst[:, 2:4, 3:7] = np.nan
    field = xr.DataArray(sst, {"lat": lat}, ("time", "lat", "lon"), "sst")
    field.to_netcdf("sst.nc")
    np.save("sqrt_area.npy", weights := np.sqrt(np.cos(np.deg2rad(lat)))[:, None])
    maps, flat = maps_of(follow("Modes", language), "modes.npz")
    sea = ~np.isnan(sst).all(axis=0)
    series, modes = leading(((field - field.mean("time")).fillna(0).values * weights)[:, sea], 5)
    assert (np.isnan(maps) == ~sea).all()
    assert_scores(flat[sea.ravel()], modes.T)
    assert_scores(np.load("series.npy"), series)


@BOTH
def test_a_stack_of_images(language):
    np.save(
        "faces.npy", faces := np.random.default_rng(0).integers(256, size=(90, 7, 5), dtype="u1")
    )
    maps, flat = maps_of(follow("A stack", language), "eigenfaces.npz")
    assert maps.shape == (6, 7, 5) and Path("eigenfaces.png").exists()
    assert_scores(flat, PCA(6, svd_solver="full").fit(faces.reshape(90, -1)).components_.T)


@BOTH
def test_topics(language):
    A, words = counts(200, 70), np.array([f"word{j}" for j in range(70)])
    bags = [[(word, n) for word, n in zip(words, row, strict=True) if n] for row in A]
    column = pa.array(bags, pa.map_(pa.string(), pa.int32()))
    pq.write_table(pa.table({"id": range(200), "words": column}), "documents.parquet")
    names = follow("Topics", language)
    found = names["topics"].to_arrow().to_pandas() if names else pd.read_parquet("topics.parquet")
    _, wanted = leading(TfidfTransformer().fit_transform(A).toarray(), 8)
    assert_scores(found.set_index("feature").loc[words], wanted.T)
    if names:
        assert (names["top_words"][:, 0] == words[abs(wanted).argmax(axis=1)]).all()


def test_a_table_with_many_gaps():
    rng = np.random.default_rng(0)
    pattern = rng.normal(size=(3, 20))
    whole = 290 + rng.normal(size=(400, 3)) @ pattern + 0.01 * rng.normal(size=(400, 20))
    kelvin = pd.DataFrame(whole).add_prefix("t").mask(rng.random(whole.shape) < 0.4)
    kelvin.assign(time=pd.date_range("2025", periods=400)).to_csv("stations.csv", index=False)
    filled = follow("A table with gaps")["filled"]
    assert_scores(pd.read_parquet("stations.parquet"), PCA(3).fit_transform(whole), atol=0.2)
    covariance = np.cov(whole.T)[:, [0, 3]]
    shift = np.linalg.solve(covariance[[0, 3]], [291.5, 288.0] - whole.mean(axis=0)[[0, 3]])
    assert_allclose(filled[0], whole.mean(axis=0) + covariance @ shift, atol=0.02)


def test_a_table_with_few_gaps():
    rng = np.random.default_rng(0)
    kelvin = pd.DataFrame(290 + rng.normal(size=(200, 6)) @ rng.normal(size=(6, 6))).add_prefix("t")
    kelvin = kelvin.mask(rng.random(kelvin.shape) < 0.02)
    kelvin.assign(time=pd.date_range("2025", periods=200)).to_csv("stations.csv", index=False)
    follow("A table with gaps", "console")
    wanted = PCA(3, svd_solver="full").fit_transform(SimpleImputer().fit_transform(kelvin))
    assert_scores(pd.read_parquet("stations.parquet"), wanted)


@BOTH
def test_a_table_with_ids(language):
    write_customers()
    follow("A table with ids", language)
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
    y = X @ [1, -2, 3, 0.5] + 9 * np.random.default_rng(1).normal(size=200) + 9
    frame = pd.DataFrame(X).add_prefix("x").assign(id="house")
    frame.to_parquet("for_sale.parquet")
    frame.insert(2, "price", y)
    frame.to_parquet("houses.parquet")
    model, standard = follow("Ridge")["model"], X / X.std(axis=0, ddof=1)
    assert model.alpha == np.logspace(-3, 3, 13)[model.cv_error.argmin()]
    wanted = Ridge(model.alpha).fit(standard, y).predict(standard)
    assert_allclose(pd.read_parquet("prices.parquet")["predicted_price"], wanted, 1e-9)


@BOTH
def test_outliers(language):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(400, 3)) @ rng.normal(size=(3, 12)) + 0.1 * rng.normal(size=(400, 12))
    A[77] = A[rng.integers(400, size=12), range(12)]  # each value is another row's
    frame = pd.DataFrame(A * np.logspace(0, 4, 12)).add_prefix("x").assign(id=range(400))
    frame.to_parquet("sensors.parquet")
    follow("Outliers", language)
    found, standard = pd.read_parquet("checked.parquet"), (A - A.mean(axis=0)) / A.std(0, ddof=1)
    scores, components = leading(standard, 3)
    assert_allclose(found["residual"], np.linalg.norm(standard - scores @ components, axis=1))
    assert found["id"][found["residual"].argmax()] == 77


def test_canonical_correlations():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(500, 3))
    image, text = (shared @ rng.normal(size=(3, m)) + rng.normal(size=(500, m)) for m in (16, 9))
    pq.write_table(pa.table({"image": list(image), "text": list(text)}), "pairs.parquet")
    names = follow("Canonical")
    angles = subspace_angles(image - image.mean(axis=0), text - text.mean(axis=0))
    assert_allclose(names["correlations"], np.cos(angles[::-1]))
    first = names["views"][0].transform(image, whiten=True) @ names["U"]
    second = names["views"][1].transform(text, whiten=True) @ names["Vt"].T
    assert_allclose(np.corrcoef(first[:, 1], second[:, 1])[0, 1], names["correlations"][1])


def test_a_service():
    frame = write_customers()
    frame.to_csv("next_week.csv", index=False)
    follow("Fit once", "console")
    assert_scores(pd.read_parquet("next_week.parquet"), standardized_scores(UNITS, 3))
    handle = follow("Fit once")["handle"]
    assert_scores(list(map(handle, frame.to_dict("records"))), standardized_scores(UNITS, 3))
    with pytest.raises(ValueError, match="lacks"):
        handle({"x0": 1})


@BOTH
def test_ratings(language):
    split = ratings(800, 300, 25_000)
    (users, items), values = split.known.tocoo().coords, split.known.data
    pd.DataFrame({"user": users, "item": items, "rating": values}).to_parquet("ratings.parquet")
    names = follow("Ratings", language)
    if names:
        model, vectors = names["model"], pd.read_parquet("users.parquet").set_index("user")
        left = vectors.reindex(range(800), fill_value=0).to_numpy()
        assert split.error(left, model.components, model.mean) < 1.01 * tuned(split, 5)
        assert len(names["best"]) == len(names["likely"]) == 10
    loadings = names["items"].to_pandas() if names else pd.read_parquet("items.parquet")
    scores = pd.read_parquet("picks.parquet")
    U, values, Vt = svds(split.known, 50, v0=np.ones(300))
    ours, theirs = scores.filter(like="component"), loadings.filter(like="component")
    assert_allclose(np.linalg.norm(ours, axis=0), values[::-1], rtol=1e-6)
    best = (U * values)[scores["user"]] @ Vt[:, loadings["feature"].astype(int)]
    # Vectors converge as the square root of values do.
    assert np.linalg.norm(ours.to_numpy() @ theirs.to_numpy().T - best) < 1e-3 * values.max()


@BOTH
def test_what_changed_today(language):
    rng = np.random.default_rng(0)
    A, days = rng.normal(size=(6300, 24)), np.arange(6300) // 300
    A[-15:, 7] += 12
    tenants = rng.choice(["acme", "007"], len(A))
    Path("events").mkdir()
    pq.write_table(pa.table({"day": days, "tenant": tenants, "v": list(A)}), "events/a.parquet")
    names = follow("What changed", language)
    if not names:
        exec("import streamsketch as ss\n" + blocks(recipe("What changed"), "py")[1], names)
    expected = PCA(16).fit(A[tenants == "acme"]).explained_variance_
    assert_allclose(names["pca"].explained_variance, expected)
    assert names["change"].score > 1 and names["change"].directions[0].argmax() == 7
    assert Path("change.png").stat().st_size


def test_a_live_model():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 2)) * [5, 2] + 10
    y = X @ [2, 3] + rng.normal(size=600)
    trips = pd.DataFrame({"id": "trip", "km": X[:, 0], "stops": X[:, 1], "minutes": y})
    trips[:200].to_csv("east.csv", index=False)
    trips[200:].to_csv("west.csv", index=False)
    ages = np.concatenate([np.arange(200)[::-1], np.arange(400)[::-1]])
    wanted, names = Ridge().fit(X, y, 0.5 ** (ages / 5000)), follow("A live model")
    assert_allclose(names["fit"].coef[0], wanted.coef_)
    assert names["total"].predict_one({}) == pytest.approx(wanted.intercept_)
