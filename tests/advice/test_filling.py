"""The advice of the warnings that means have filled too much, or left absent cells at zero."""

import warnings

import numpy as np
import pytest

import streamsketch as ss
from tests.support.advice import refused
from tests.support.filling import ROWS, WITH_GAPS

ADVICE = "to model the observed cells alone, use complete()"


@pytest.fixture(autouse=True)
def strict():
    with warnings.catch_warnings(action="error", category=ss.SketchWarning):
        yield


def test_a_fit_with_many_gaps():
    with refused(lambda: ss.factorize(WITH_GAPS, 1, center=True, missing="mean"), "shrink") as told:
        variance = ss.complete(WITH_GAPS, 1, seed=0).explained_variance
        told.follow(ADVICE, variance, [ROWS.var(axis=0, ddof=1).sum()], 0.02)


def test_scored_rows_with_many_gaps():
    model = ss.factorize(ROWS, 1, center=True, missing="mean")
    with refused(lambda: model.transform(WITH_GAPS), "shrink") as told:
        scores = ss.complete(ROWS, 1, seed=0).transform(WITH_GAPS)
        told.follow(ADVICE, scores, model.transform(ROWS), 0.02)


def test_entries_that_lack_cells():
    lines = [(i, j, value) for (i, j), value in np.ndenumerate(WITH_GAPS) if not np.isnan(value)]
    entries = ss.Entries(lines, 0, 1, 2)
    with refused(lambda: ss.factorize(entries, 1, center=True, missing="mean"), "zero") as told:
        told.follow(ADVICE, ss.complete(entries, 1, seed=0).fill(entries), ROWS, 0.02)
