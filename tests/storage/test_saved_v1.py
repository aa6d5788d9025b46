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
    types = {type(kind()) for kind in KINDS.values()} - {ss.LowRankProduct}  # that came later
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


# Each QB took rows(540, width), of which the last 28 still wait. Its rank is 3 and its seed 0.
QBS = {
    "narrow": (30, {}),
    "narrow-centered": (30, {"center": True}),
    "uncut": (8, {"center": True}),
    "both": (30, {"center": True, "both_factors": True}),
    "wide": (260, {"center": True}),
    "wide-single": (260, {"precision": "single"}),
    "wide-power": (260, {"power": 1, "oversample": 2}),
}


@pytest.mark.parametrize("name", QBS)
def test_a_saved_qb_gives_its_result_goes_on_and_merges(name):
    expected, (width, options) = json.loads((FOLDER / "qb/expected.json").read_text()), QBS[name]
    sketch, tolerance = ss.load(FOLDER / f"qb/{name}.sketch"), 1e-5 if "single" in name else 1e-10
    twins = [pickle.loads((FOLDER / "qb/wide.pickle").read_bytes())] if name == "wide" else []
    for opened in (sketch, ss.from_bytes(sketch.to_bytes()), *twins):
        for member, value in expected[name].items():
            found = getattr(opened.finalize(), member)
            np.testing.assert_allclose(found, value, rtol=tolerance, atol=tolerance)
    A = np.vstack([rows(540, width), rows(5000, width, 1), rows(700, width, 2)])
    new = fed(ss.QB(3, seed=0, **options), A[5540:])
    fed(sketch, A[540:5540])
    C = A - options.get("center", False) * A.mean(axis=0)
    for result in (ss.merge(order).finalize() for order in ([sketch, new], [new, sketch])):
        np.testing.assert_allclose(result.singular_values, np.linalg.svd(C, False)[1][:3], 1e-2)
        total = result.error**2 + (result.singular_values**2).sum()
        assert total == pytest.approx((C**2).sum())
        assert np.isnan(result.variance_error).all() == (name != "uncut")
    if name == "both":
        result = ss.merge([sketch, new]).finalize()
        np.testing.assert_allclose(result.B, result.Q.T @ C, atol=1e-9)
