"""Files and pickles of format version 2, which every release must open. Never remake them.

Each sketch was merged from two shards, decayed, and then given three more rows, which still wait
in it. `expected.json` has its result, which is also saved beside it, and that after more rows.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from tests.support.catalog import KINDS, assert_same, fed, figures, rows

FOLDER = Path(__file__).parents[1] / "saved/v2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def summary(result):
    """The result's numbers, with each long array brought down to a few mixtures of it."""
    numbers = figures(result)
    if isinstance(result, ss.Factorization):
        numbers += [result.explained_variance, result.variance_error, result.scale]
    flat = [array.ravel() for array in numbers]
    return [a if len(a) <= 4 else np.cos(np.outer([1, 2, 3], np.arange(len(a)))) @ a for a in flat]


def more_rows(name, width):
    more = rows(20, width, seed=9)
    columns = {"id": np.arange(20)} | {f"x{k}": more[:, k] for k in range(width)}
    return pa.table(columns) if "table" in name else more


def assert_expected(result, expected):
    for ours, theirs in zip(summary(result), expected, strict=True):
        np.testing.assert_allclose(ours, np.array(theirs, float), rtol=1e-6, atol=1e-6)


def test_every_type_has_a_file():
    types = {type(ss.load(FOLDER / f"{name}.sketch")) for name in EXPECTED}
    assert types == {type(kind()) for kind in KINDS.values()}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_sketch_opens_whole_and_goes_on(name):
    unpickled, _ = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    for sketch in (ss.load(FOLDER / f"{name}.sketch"), unpickled):
        assert_expected(sketch.finalize(), EXPECTED[name]["now"])
        more = more_rows(name, EXPECTED[name]["width"])
        assert_expected(fed(sketch, more).finalize(), EXPECTED[name]["later"])


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_result_opens_whole(name):
    _, unpickled = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert_expected(unpickled, EXPECTED[name]["now"])
    if name != "bundle":  # its result is a plain dict
        assert_expected(ss.load(FOLDER / f"{name}.result"), EXPECTED[name]["now"])


def test_a_qb_whose_rows_all_wait_keeps_the_route_of_its_width():
    old = ss.load(FOLDER.with_name("v2-waiting") / "qb.sketch")
    new = fed(ss.QB(3, center=True, seed=0, exact_width=0), rows(5, 300))
    assert_same(fed(old, rows(1100, 300, seed=1)), fed(new, rows(1100, 300, seed=1)))
    assert old.finalize().route == "tiers"


@pytest.mark.parametrize(
    ("name", "route", "resolved"), [("qb", "exact", 3), ("qb-tiers", "tiers", None)]
)
def test_an_older_qb_tells_what_it_can_and_merges_with_a_new_one(name, route, resolved):
    old, result = (ss.load(FOLDER / f"{name}.{suffix}") for suffix in ("sketch", "result"))
    assert {(r.route, r.resolved) for r in (old.finalize(), result)} == {(route, resolved)}
    new = fed(
        ss.QB(old.rank, oversample=1 if route == "tiers" else None, center=True),
        more_rows(name, EXPECTED[name]["width"]),
    )
    for pair in ([old, new], [new, old]):
        merged = ss.merge(pair).finalize()
        assert (merged.route, merged.count) == (route, old.count + 20)
