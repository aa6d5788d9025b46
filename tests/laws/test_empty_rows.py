"""A shard of dicts with no keys is a shard of rows of zeros."""

import numpy as np
import pytest

import streamsketch as ss
from tests.support.catalog import KINDS, REGRESSIONS, TIERED, assert_same, fed, figures, kind, rows

pytestmark = pytest.mark.filterwarnings("ignore:.* resolved")
SCALED = {
    "qb-scaled": kind(ss.QB, {}, rank=3, scale=True),
    "both-scaled": kind(ss.QB, {}, rank=3, scale=True, both_factors=True),
    "oblivious-scaled": kind(ss.QB, {}, rank=3, scale=True, method="oblivious"),
}
EVERY = KINDS | TIERED | SCALED | REGRESSIONS
DICTS = [dict(zip("abc", row, strict=True)) for row in rows(40, 3)]


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("name", EVERY)
def test_it_is_flushed_saved_and_merged_on_either_side(name, center):
    def totals(row):
        empty, other, full = EVERY[name](center=center).spawn(3)
        fed(empty, [row] * 600).merge(fed(other, [row] * 3))
        empty.flush()
        if "function" not in EVERY[name].traits:
            empty = ss.from_bytes(empty.to_bytes())
        full.update(DICTS)
        return ss.merge([empty, full]), ss.merge([full, empty]), fed(empty, DICTS)

    for found, right in zip(totals({}), totals(dict.fromkeys("abc", 0.0)), strict=True):
        assert found.count == 643
        assert all(np.isfinite(figure).all() for figure in figures(found.finalize()))
        if isinstance(
            found, ss.QB | ss.ExactProduct | ss.LowRankProduct | ss.DeflatedProduct | ss.Ridge
        ):
            assert_same(found, right, 1e-6)  # which lose nothing of three features
