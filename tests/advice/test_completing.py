"""The advice of `complete`, and of what low-rank models do with rows."""

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from tests.support.advice import refused

WHOLE = np.outer(np.arange(30.0), [1, 2, -1]) + 5
HOLED = np.where(np.eye(30, 3), np.nan, WHOLE)


def filled(source, rank=1):
    return ss.complete(source, rank, seed=0).fill(HOLED)


def test_a_source_that_is_read_once():
    with refused(lambda: filled(iter([HOLED])), "complete reads its source again") as advice:
        again = filled(lambda: iter([HOLED]))
        advice.follow("pass a list, paths or a function that returns", again, WHOLE, 1e-6)


def test_a_rank_that_cannot_fit_is_refused_before_reading():
    with refused(lambda: filled(pytest.fail, 10**5), "this machine's memory") as advice:
        advice.follow("use a smaller rank, since the memory grows", filled(HOLED), WHOLE, 1e-6)


def test_a_width_that_cannot_fit_is_refused_at_the_first_batch(monkeypatch):
    def source():
        yield np.ones((1, 5000))
        pytest.fail("it read on")

    monkeypatch.setattr(limits, "memory_limit", lambda: 10**7)
    with pytest.raises(ss.InputError, match="5,000 features needs"):
        ss.complete(source, 10)


def test_too_many_rows_to_fill(monkeypatch):
    model = ss.complete(HOLED, 1, seed=0)
    monkeypatch.setattr(limits, "memory_limit", lambda: 500)
    with refused(lambda: model.fill(HOLED), "a dense array of 30 x 3") as advice:
        parts = np.vstack([model.fill(part) for part in np.split(HOLED, 3)])
        advice.follow("fill fewer rows at a time", parts, WHOLE, 1e-6)


def test_recommending_for_many_rows():
    model = ss.complete(HOLED, 1, seed=0)
    with refused(lambda: model.recommend(HOLED[:3]), "was given 3") as advice:
        found = [model.recommend(row)["feature"].to_pylist() for row in HOLED[:3]]
        advice.follow("call it once for each of them", found, [[0], [1], [2]])


def test_recommending_for_a_row_that_is_skipped():
    model = ss.factorize([{"a": 1, "b": 1}], 1, missing="skip")
    with refused(lambda: model.recommend({"a": 1, "b": None}), "skips rows") as advice:
        found = model.recommend({"a": 1})["value"].to_numpy()
        advice.follow("give this row without its gap", found, [0.5])
