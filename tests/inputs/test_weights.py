"""A column of weights gives what the rows give when each is repeated so often."""

from concurrent.futures import ThreadPoolExecutor

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.integrations import dask as on_dask
from streamsketch.preprocessing import Scale, fit
from tests.support.cli import facts, product, refusal, run, scratch  # noqa: F401
from tests.support.containers import M

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")
WEIGHTS, NAMES = np.arange(len(M)) % 4, list("abcde")
FRAME = pd.DataFrame(M, columns=NAMES).assign(w=WEIGHTS)[["a", "w", *NAMES[1:]]]
REPEATED = M.repeat(WEIGHTS, axis=0)
GRAM = REPEATED.T @ REPEATED


def weighed(source, weights="w", **options):
    sketch = ss.ExactProduct(**options)
    sketch.consume(source, weights=weights)
    return sketch.finalize()


def cells():
    obs = pd.DataFrame({"w": WEIGHTS}, list(map(str, range(len(M)))))
    return anndata.AnnData(M, obs, pd.DataFrame(index=NAMES))


SOURCES = {
    "frame": lambda: FRAME,
    "index": lambda: FRAME.set_index("w"),
    "reader": lambda: pa.table(FRAME).to_reader(7),
    "polars": lambda: pl.from_pandas(FRAME).lazy(),
    "records": lambda: FRAME.to_records(index=False),
    "dicts": lambda: iter(FRAME.to_dict("records")),
    "anndata": cells,
    "h5ad": lambda: cells().write_h5ad("x.h5ad") or "x.h5ad",
    "parquet": lambda: FRAME.to_parquet("x.parquet") or "x.parquet",
    "csv": lambda: FRAME.to_csv("x.csv", index=False) or "x.csv",
    "jsonl": lambda: FRAME.to_json("x.jsonl", orient="records", lines=True) or "x.jsonl",
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_the_column_weighs_the_rows_and_is_no_feature(source):
    found = weighed(source())
    assert (found.features, found.count, found.weight) == (tuple(NAMES), len(M), WEIGHTS.sum())
    assert_allclose(found, GRAM)
    assert_allclose(weighed(source(), features=["a", "b"]), GRAM[:2, :2])


def test_it_goes_with_targets_keys_and_exclude():
    assert_allclose(weighed(FRAME, targets="e", exclude=["w", "d"]), GRAM[:3, 4:])
    with pytest.warns(ss.SketchWarning, match="exclude asks for 'z'"):
        weighed(FRAME, exclude="z")
    found, expected = (ss.ProjectedProduct(8, seed=0) for _ in range(2))
    found.consume(FRAME.assign(id=range(len(M))), keys="id", weights="w")
    expected.update(M, keys=range(len(M)), weights=WEIGHTS)
    assert_allclose(found.finalize().to_array(), expected.finalize().to_array())


def test_steps_learn_from_weighted_rows_on_every_engine():
    options = {"center": True, "preprocess": [Scale()]}
    expected = ss.factorize(REPEATED, 2, **options)
    with ThreadPoolExecutor(1) as pool:
        template, halves = ss.QB(2, **options), [FRAME[:9], FRAME[9:]]
        learned = ss.QB(2, center=True, preprocess=fit([Scale()], FRAME, weights="w"))
        learned.consume(FRAME, weights="w")
        sketches = [
            ss.sketch_parallel(template, halves, executor=pool, weights="w"),
            on_dask.sketch(template, dd.from_pandas(FRAME, 3), weights="w"),
            learned,
        ]
    direct = ss.factorize(FRAME, 2, weights="w", both_factors=True, **options)
    for model in (direct, *(sketch.finalize() for sketch in sketches)):
        assert_allclose(model.explained_variance, expected.explained_variance)
        assert_allclose(model.transform(FRAME), expected.transform(M), atol=1e-12)


@pytest.mark.parametrize(
    ("source", "weights", "message"),
    [
        (FRAME, "v", "weights='v' names a column.*'w'.*spelling"),
        (M, "w", r"no such column.*update\(\)"),
        (FRAME, WEIGHTS, "weights is the name of a column"),
        (FRAME.assign(w=-1), "w", "weight of row 0 is -1"),
        (FRAME.assign(w=np.nan), "w", "weight of row 0 is nan"),
        (FRAME.assign(w="heavy"), "w", "not numbers"),
        (FRAME.assign(w=[[1, 2]] * len(M)), "w", "one number for each row"),
        ([[{"a": 1, "w": 1}, {"a": 2}]], "w", "weight of row 1 is nan"),
    ],
)
def test_bad_weights_are_refused_whatever_missing_says(source, weights, message):
    with pytest.raises(ss.InputError, match=message):
        weighed(source, weights, missing="zero")


@pytest.mark.parametrize("kind", ["csv", "h5ad"])
def test_the_command_takes_them_also_after_a_kill(kind, monkeypatch):
    line = f"product {SOURCES[kind]()} --method exact --weights w"
    assert_allclose(product(line), GRAM)

    def save_and_die(self, run):
        self.save(run)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save_if_due", save_and_die)
        assert run(f"{line} --checkpoint c").status == 130
    assert "--weights was 'w'" in refusal(f"{line.removesuffix('w')}a --checkpoint c")
    assert_allclose(product(f"{line} --checkpoint c"), GRAM)


def test_the_command_s_workers_and_scores_take_them():
    line = f"qb {SOURCES['parquet']()} --rank 2 --weights"
    found = facts(f"{line} w --workers 1 --scores s.csv --keep w")
    assert_allclose(found["singular_values"], np.linalg.svd(REPEATED, compute_uv=False)[:2])
    assert pd.read_csv("s.csv")["w"].tolist() == WEIGHTS.tolist()
    assert "--weights 'v' names a column" in refusal(f"{line} v")
