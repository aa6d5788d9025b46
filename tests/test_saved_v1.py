"""Files and pickles of format version 1, which every release must open. Never remake them.

Each sketch was merged from two shards and then given three more rows, which still wait in it. So
its result also shows that its random stream goes on as it did.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from catalog import figures

import streamsketch as ss
from streamsketch import storage

FOLDER = Path(__file__).parent / "saved/v1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_expected(result, name):
    for ours, theirs in zip(figures(result), EXPECTED[name]["figures"], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * np.abs(theirs).max() + 1e-10)
    features = getattr(result, "features", None)
    assert (features and list(features)) == EXPECTED[name]["features"]


def test_every_type_has_a_file():
    assert {type(ss.load(FOLDER / f"{name}.sketch")) for name in EXPECTED} == set(storage._TYPES)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_sketch_opens_whole(name):
    loaded = ss.load(FOLDER / f"{name}.sketch")
    unpickled = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert_expected(loaded.finalize(), name)
    assert_expected(unpickled.finalize(), name)
    assert ss.merge([loaded, unpickled]).count == 2 * loaded.count == 126


def test_pickled_results_open():
    results = pickle.loads((FOLDER / "results.pickle").read_bytes())
    projection, projected = results.pop("projection")
    np.testing.assert_allclose(projection.transform({"a": 1, "b": 2}), projected)
    for name, result in results.items():
        assert_expected(result, name)
    assert results["qb"].transform({"x0": 1}).shape == (2,)
