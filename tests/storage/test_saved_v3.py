"""Files and pickles of format version 3, which every release must open. Never remake them.

They were made as those of version 2 were. A result is pickled with its sketch.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.core import internal
from tests.storage.test_saved_v2 import assert_expected, more_rows
from tests.support.catalog import KINDS, fed

pytestmark = pytest.mark.filterwarnings("ignore:.* resolved")
FOLDER = Path(__file__).parents[1] / "saved/v3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def later_rows(name):
    more = more_rows(name, EXPECTED[name]["width"])
    return (
        np.reshape(more, (20, 3, 4)) if "field" in name else abs(more) if "steps" in name else more
    )


def test_every_type_has_a_file():
    types = {type(ss.load(FOLDER / f"{name}.sketch")) for name in EXPECTED}
    assert types == {type(kind()) for kind in KINDS.values()}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_sketch_opens_whole_and_goes_on(name):
    unpickled, _ = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for sketch in (ss.load(FOLDER / f"{name}.sketch"), unpickled):
        assert sketch.metadata == {"offset": 7, "topic": name}
        assert_expected(sketch.finalize(), EXPECTED[name]["now"])
        assert_expected(fed(sketch, later_rows(name)).finalize(), EXPECTED[name]["later"])


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_result_opens_whole(name):
    results = [pickle.loads((FOLDER / f"{name}.pickle").read_bytes())[1]]
    if name != "bundle":  # its result is a plain dict
        results.append(ss.load(FOLDER / f"{name}.result"))
    for result in results:
        assert_expected(result, EXPECTED[name]["now"])
        if isinstance(result, ss.Factorization):
            assert [result.route, result.resolved] == EXPECTED[name]["trust"]
            assert_expected_scores(result, name)


def assert_expected_scores(result, name):
    scores = result.transform(later_rows(name))[0]
    np.testing.assert_allclose(scores, EXPECTED[name]["scores"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - {"bundle", "median"}))
def test_a_saved_sketch_merges_with_a_new_one_of_its_arguments(name):
    old = ss.load(FOLDER / f"{name}.sketch")
    seed = {"seed": old._driver.context.stream.seed} if "oblivious" in name else {}
    new = fed(type(old)(**internal.settings(old), **seed), later_rows(name))
    for pair in ([old, new], [new, old]):
        assert ss.merge(pair).count == old.count + 20
