"""``factorize(workers=)``: every pass runs on the workers, whatever the source."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.inputs.containers import base
from streamsketch.parallel import processes
from streamsketch.preprocessing import Scale
from tests.parallel.test_executor import Inline
from tests.support import engines
from tests.support.catalog import rows
from tests.support.cli import facts, scratch  # noqa: F401

WIDE = rows(240, 260)
OPTIONS = {"center": True, "exact_width": 0, "accuracy": 1e-6, "seed": 0}


class Pickling(Inline):
    """Tasks and results travel as they would to a process, and none is started."""

    def submit(self, task):
        return super().submit(
            lambda: pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(task))()))
        )


@pytest.fixture
def pool(monkeypatch):
    pool = Pickling()
    monkeypatch.setattr(processes, "process_pool", lambda _: contextlib.nullcontext(pool))
    monkeypatch.setattr(base, "BATCH_ENTRIES", 2**14)
    monkeypatch.setattr(base, "VIEW_ENTRIES", 2**14)
    return pool


@pytest.mark.filterwarnings("ignore:0 of the 1 components")
@pytest.mark.parametrize("check", [engines.check_factorize, engines.check_sample])
def test_it_is_as_right_as_in_one_process(check, pool):
    check(lambda matrix, rank, **more: ss.factorize(np.split(matrix, 4), rank, workers=2, **more))


SOURCES = {
    "array": lambda: WIDE,
    "sparse": lambda: sparse.csr_array(WIDE),
    "frame": lambda: pd.DataFrame(WIDE).add_prefix("x"),
    "rows": WIDE.tolist,
    "dicts": lambda: [{j: x for j, x in enumerate(row) if x} for row in WIDE.tolist()],
}


@pytest.mark.parametrize("name", SOURCES)
def test_data_in_memory_is_cut_into_tasks(name, pool):
    source = SOURCES[name]()
    ours, truth = (ss.factorize(source, 2, workers=n, **OPTIONS) for n in (2, None))
    assert pool.tasks >= 2 * ours.passes and ours.features == truth.features
    assert_allclose(ours.singular_values, truth.singular_values, rtol=1e-5)
    assert_allclose(ours.components, truth.components, atol=1e-3)


@pytest.mark.parametrize("labelled", ["names", "coordinates"])
def test_each_pass_lines_the_shards_up_as_the_first_did(labelled, pool):
    if labelled == "names":
        first, second = (pd.DataFrame(half).add_prefix("x") for half in np.split(WIDE, 2))
        sources = [first, second[second.columns[::-1]]]
    else:
        whole = xr.DataArray(WIDE, dims=("time", "x"), coords={"x": np.arange(260) / 2})
        sources = [whole[:120], whole[120:, ::-1]]
    truth = ss.factorize(WIDE, 2, **OPTIONS)
    assert_allclose(ss.factorize(sources, 2, workers=2, **OPTIONS).B, truth.B, atol=1e-2)


def test_steps_weights_scales_and_both_factors(pool):
    frame = pd.DataFrame(WIDE + WIDE[:, :1]).add_prefix("x").assign(w=np.arange(240) % 3)
    more = {"weights": "w", "preprocess": [Scale(3)], "scale": True, "both_factors": True}
    ours, truth = (ss.factorize(frame, 1, workers=n, **more, **OPTIONS) for n in (2, None))
    assert_allclose(ours.Q @ ours.B, truth.Q @ truth.B, atol=1e-3)


def test_a_source_that_changes_is_refused(pool, monkeypatch):
    monkeypatch.setattr(Pickling, "submit", Inline.submit)
    lengths = iter(range(100, 200))
    with pytest.raises(ss.InputError, match="changed between passes"):
        ss.factorize(lambda: WIDE[: next(lengths)], 2, workers=1, **OPTIONS)


def test_the_command_makes_its_further_passes_in_real_workers():
    matrix = engines.weak_signals()[:, :, None].repeat(14, axis=2).reshape(600, -1)[:200]
    np.save("first.npy", matrix[:100]), np.save("second.npy", matrix[100:])
    found = facts("qb first.npy second.npy --rank 2 --center --accuracy 1e-4 --workers 2 --seed 0")
    truth = np.linalg.svd(matrix - matrix.mean(axis=0), compute_uv=False)[:2]
    assert found["passes"] > 2 and found["singular_values"] == pytest.approx(truth, rel=1e-4)
