"""What counts as observed in each kind of input, and what a `Completion` does with rows."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.core import internal
from streamsketch.storage.archive import FORMAT_VERSION
from tests.completion.test_fit import drawn
from tests.support.cli import facts, scratch, succeed  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error")

HOLED = np.round(drawn(300, 12, missing=0.3)[1] / 2)  # so that many entries are zeros
NAMES = [f"x{j}" for j in range(12)]
FRAME = pd.DataFrame(HOLED, columns=NAMES)
DICTS = [{k: v for k, v in row.items() if v == v} for row in FRAME.to_dict("records")]
ROWS, COLUMNS = np.nonzero(~np.isnan(HOLED))
STORED = sp.csr_array((HOLED[ROWS, COLUMNS], (ROWS, COLUMNS)), HOLED.shape)
LONG = pa.table({"row": ROWS, "name": np.array(NAMES)[COLUMNS], "value": STORED.data})
MAPS = [[(k, v) for k, v in row.items() if k != "x0"] for row in DICTS]


@pytest.fixture(scope="module")
def model():
    return ss.complete(FRAME.assign(id="a"), 3, seed=0, exclude="id")


def written(name, write):
    write(name)
    return name


def as_lines(path):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in DICTS))


SOURCES = {
    "array": lambda: HOLED,
    "float32": lambda: HOLED.astype("f4"),
    "masked": lambda: np.ma.masked_invalid(HOLED),
    "csr": lambda: STORED,
    "csc": STORED.tocsc,
    "dicts": lambda: DICTS,
    "dicts with None": lambda: [dict.fromkeys(NAMES) | row for row in DICTS],
    "single dicts": lambda: lambda: iter(DICTS),
    "single arrays": lambda: lambda: iter(HOLED),
    "dense and sparse": lambda: [HOLED[:9], STORED[9:100], HOLED[100:]],
    "tables and dicts": lambda: [FRAME[:9], DICTS[9:100], FRAME[100:][NAMES[::-1]]],
    "entries": lambda: ss.Entries(LONG, "row", "name", "value"),
    "a map beside a column": lambda: pa.table(
        {"x0": HOLED[:, 0], "rest": pa.array(MAPS, pa.map_(pa.string(), pa.float64()))}
    ),
    "csv": lambda: written("a.csv", lambda path: FRAME.to_csv(path, index=False)),
    "parquet": lambda: written("a.parquet", FRAME.to_parquet),
    "jsonl": lambda: written("a.jsonl", as_lines),
    "mtx": lambda: written("a.mtx", lambda path: scipy.io.mmwrite(path, STORED)),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_a_zero_is_observed_and_a_gap_is_not(model, kind):
    assert (STORED.data == 0).sum() > 200
    own = ss.complete(source := SOURCES[kind](), 3, seed=0)
    scores = own.scores(source() if callable(source) else source).read_all().to_pandas()
    assert_allclose(own.explained_variance, model.explained_variance, rtol=1e-9)
    assert_allclose(scores.filter(like="component"), model.transform(HOLED), atol=1e-9)


def test_columns_and_fields_as_observations(model):
    filled, fields = model.fill(HOLED), HOLED.reshape(-1, 3, 4)
    assert_allclose(ss.complete(HOLED.T, 3, by="columns").fill(HOLED.T).T, filled, atol=1e-9)
    assert_allclose(ss.complete(fields, 3, feature_dims=2).fill(fields), filled, atol=1e-9)


def test_fill_keeps_what_was_observed_and_predicts_the_rest(model):
    predicted = model.transform(FRAME) @ model.components + model.mean
    wanted = np.where(np.isnan(HOLED), predicted, HOLED)
    assert_allclose(model.fill(FRAME[NAMES[::-1]].assign(note="text")), wanted, atol=1e-12)
    assert (model.fill(STORED)[ROWS, COLUMNS] == STORED.data).all()
    assert_allclose(model.fill(DICTS[4]), wanted[4], atol=1e-12)
    assert (model.fill({}) == model.mean).all() and model.fill(FRAME[:0]).shape == (0, 12)


def test_a_column_that_a_table_lacks_is_unobserved(model):
    with pytest.warns(ss.SketchWarning, match="'x3', so it counts as unobserved"):
        filled = model.fill(FRAME.drop(columns="x3"))
    assert_allclose(filled, model.fill(FRAME.assign(x3=np.nan)))


def test_residuals_are_over_the_observed_entries(model):
    table = model.scores(DICTS, residual=True, whiten=True).read_all().to_pandas()
    scores = model.transform(HOLED)
    squares = np.nansum((scores @ model.components + model.mean - HOLED) ** 2, axis=1)
    assert_allclose([table.pop("residual"), model.residuals(HOLED)], [squares**0.5] * 2)
    assert_allclose(table, scores / model.explained_variance**0.5)


@pytest.mark.parametrize(
    "row", [DICTS[0], pd.Series(DICTS[0]), HOLED[0], STORED[[0]], FRAME[:1]], ids=type
)
def test_it_recommends_what_a_row_lacks(model, row):
    filled, lacking = model.fill(HOLED[0]), np.flatnonzero(np.isnan(HOLED[0]))
    best = lacking[np.argsort(-filled[lacking])]
    assert 0 in DICTS[0].values() and 2 < len(best) < 10
    assert model.recommend(row)["feature"].to_pylist() == [NAMES[j] for j in best]
    assert_allclose(model.recommend(row, 2)["value"], filled[best[:2]])


def test_it_is_saved_and_pickled_whole(model):
    model.save("model")
    for again in (ss.load("model"), pickle.loads(pickle.dumps(model))):
        assert again.to_bytes() == model.to_bytes() and repr(again) == repr(model)
        assert again.features == tuple(NAMES) and not again.components.flags.writeable
        assert_allclose(again.fill(FRAME.assign(id="b")), model.fill(HOLED), atol=1e-12)


@pytest.mark.parametrize(
    "damage",
    [{"lengths": -np.ones(3)}, {"variances": np.ones((3, 12))}, {"passes": 0}, {"reader": {}}],
)
def test_a_malformed_one_is_refused(model, damage):
    with pytest.raises(ss.FormatError):
        ss.unpickle(FORMAT_VERSION, {"type": "Completion"} | internal.tree(model) | damage)


def test_it_shows_itself_and_scores_files(model):
    model.save("model")
    FRAME.assign(id="007").to_csv("rows.csv", index=False)
    assert "Completion of rank 3" in model._repr_html_() and "x8 +0.60" in succeed("show model").out
    assert facts("show model")["noise_variance"] == model.noise_variance
    succeed("transform model rows.csv -o command.parquet --keep id --residual")
    model.write_scores("rows.csv", "python.parquet", keep="id", residual=True)
    table = pq.read_table("command.parquet")
    assert table == pq.read_table("python.parquet") and table["id"][0].as_py() == "007"
    assert_allclose(table["component_2"], model.transform(HOLED)[:, 2])


@pytest.mark.parametrize("option", ["missing", "center", "preprocess", "weights", "targets"])
def test_options_that_it_would_ignore_are_refused(option):
    with pytest.raises(TypeError, match=f"complete.* '{option}'"):
        ss.complete(HOLED, 3, **{option: None})


@pytest.mark.parametrize("source", [[], HOLED[:0], HOLED * np.nan])
def test_nothing_to_fit(source):
    with pytest.raises(ss.InputError, match="nothing to fit"):
        ss.complete(source, 3)
