"""Files and pickles of format version 1, which every release must open. Never remake them.

Each sketch was merged from two shards and then given three more rows, which still wait in it. So
its result also shows that its random stream goes on as it did.
"""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from tests.support.catalog import KINDS, fed, figures, named, rows

FOLDER = Path(__file__).parents[1] / "saved/v1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_expected(result, name):
    for ours, theirs in zip(figures(result), EXPECTED[name]["figures"], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8 * np.abs(theirs).max() + 1e-10)
    features = getattr(result, "features", None)
    assert (features and list(features)) == EXPECTED[name]["features"]


def test_every_type_has_a_file():
    types = {type(kind()) for kind in KINDS.values()}
    assert {type(ss.load(FOLDER / f"{name}.sketch")) for name in EXPECTED} == types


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


MORE = json.loads((FOLDER / "more/expected.json").read_text())


@pytest.mark.parametrize("name", MORE["results"])
def test_a_pickled_result_of_each_sketch_opens_and_pickles_again(name):
    result = pickle.loads((FOLDER / f"more/result-{name}.pickle").read_bytes())
    for opened in (result, pickle.loads(pickle.dumps(result))):
        for ours, theirs in zip(figures(opened), MORE["results"][name], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


def test_pickled_columns_classes_and_functions_open():
    found = pickle.loads((FOLDER / "more/names.pickle").read_bytes())
    chosen = found.pop("cx")
    assert type(chosen) is ss.CX
    assert [chosen.indices.tolist(), chosen.X.tolist()] == MORE["cx"]
    assert len(found) == 24
    assert all(value is getattr(ss, name) for name, value in found.items())


def test_new_pickles_name_only_what_is_public():
    sketches = [fed(KINDS[name](), rows(40)) for name in named(without="function")]
    results = [sketch.finalize() for sketch in sketches]
    others = [ss.RandomProjection(3), fed(ss.QB(2), rows(9)).finalize().cx(1)]
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps([sketches, results, others]))).load()
    ours = {name for name in found if not name.startswith("numpy")}
    assert ours == {"streamsketch.unpickle", "streamsketch.CX"}
