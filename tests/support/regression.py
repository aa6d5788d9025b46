"""The check of a regression on an engine."""

from numpy.testing import assert_allclose

import streamsketch as ss
from tests.support.catalog import fed
from tests.support.groups import KEYS, assert_each_is_alone, events


def check_ridge(run):
    """``run(template, table)`` sketches a table on an engine."""
    table, options = events(width=6), {"targets": ["x0", "x1"], "seed": 0}
    model = run(ss.Ridge([1e6, 2], exclude=KEYS, **options), table).finalize()
    alone = fed(ss.Ridge(model.alpha, exclude=KEYS, **options), table).finalize()
    assert_allclose(model.coef, alone.coef)
    assert (model.count, model.cv_error.shape) == (len(table), (2,))
    total = run(ss.Grouped(ss.Ridge(**options), KEYS), table)
    assert_each_is_alone(total, table, lambda: ss.Ridge(**options))
