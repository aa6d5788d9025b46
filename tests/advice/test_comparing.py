"""The advice of `compare`. Each test checks the shift of the mean, which NumPy gives too."""

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.preprocessing import Scale, Weight, fit
from tests.advice.small import FRAME, X, exact, fed
from tests.support.advice import refused

PAST, NOW = X[:8], X[8:]
SHIFT = NOW.mean(axis=0) - PAST.mean(axis=0)
SCALED_SHIFT = SHIFT / X.std(axis=0, ddof=1)


def period(rows, weights=None, **options):
    return fed(ss.QB(2, **{"center": True} | options), rows, weights=weights)


def shift(reference, current=None):
    return ss.compare(reference, period(NOW) if current is None else current).mean_shift


def test_no_periods():
    with refused(lambda: shift([])) as advice:
        advice.follow("give at least one sketch", shift([period(PAST)]), SHIFT)


def test_a_period_does_not_center():
    with refused(lambda: shift(period(PAST, center=False))) as advice:
        advice.follow("build it with center=True", shift(period(PAST, center=True)), SHIFT)


def test_a_period_has_no_weight():
    with refused(lambda: shift(period(X, weights=0))) as advice:
        found = shift(period(X, weights=np.arange(12) < 8))
        advice.follow("give some a positive weight", found, SHIFT)


def test_each_period_is_scaled_by_itself():
    steps = fit([Scale()], X)
    found = shift(*(period(rows, preprocess=steps) for rows in (PAST, NOW)))
    with refused(lambda: shift(period(PAST, scale=True), period(NOW, scale=True))) as advice:
        advice.follow("give all periods one Scale() that has learned", found, SCALED_SHIFT)
    own = [period(rows, preprocess=fit([Scale()], rows)) for rows in (PAST, NOW)]
    with refused(lambda: shift(*own), "other values") as advice:
        advice.follow("give all periods the same preprocess=, learned once", found, SCALED_SHIFT)


@pytest.mark.parametrize("given", [exact(PAST), "past.sketch"])
def test_a_period_is_no_qb(given):
    with refused(lambda: shift(given), "not a QB") as advice:
        advice.follow("sketch each period with QB(rank, center=True)", shift(period(PAST)), SHIFT)


def test_a_period_is_a_result():
    sketch = period(PAST)
    with refused(lambda: shift(sketch.finalize())) as advice:
        advice.follow("give the QB itself, since a result keeps too little", shift(sketch), SHIFT)


def test_the_periods_are_in_a_mapping():
    days = fed(ss.Grouped(ss.QB(2, center=True), "day"), FRAME[:8].assign(day=[0, 1] * 4))
    for held in (days, dict(days)):
        with refused(lambda: shift(held)) as advice:  # noqa: B023
            advice.follow("for each period, give its values()", shift(held.values()), SHIFT)


def test_the_current_period_is_in_shards():
    shards = [period(NOW[:2]), period(NOW[2:])]
    with refused(lambda: shift(period(PAST), shards)) as advice:
        found = shift(period(PAST), ss.merge(shards))
        advice.follow("if it holds shards of one period, merge them", found, SHIFT)


def test_periods_have_their_columns_in_other_orders():
    def compared(**options):
        frames = FRAME[:8], FRAME[8:][["b", "a", "c"]]
        return shift(*(period(f, preprocess=[Weight([1, 2, 3])], **options) for f in frames))

    with refused(compared, "goes by position") as advice:
        found = compared(features=["a", "b", "c"])
        advice.follow("fix the order with features=", found, SHIFT * [1, 2, 3])


def test_too_many_wide_periods(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(11, 20, 400))
    *past, now = (period(each, exact_width=0, seed=0) for each in rows)
    monkeypatch.setattr(limits, "memory_limit", lambda: 2 * 10**6)
    with refused(lambda: shift(past, now), "comparing 11 periods") as advice:
        found = shift([ss.merge(past[:5]), ss.merge(past[5:])], now)
        right = rows[-1].mean(axis=0) - rows[:-1].mean(axis=(0, 1))
        advice.follow("merge them into fewer periods", found, right)


def test_exact_periods_are_too_wide(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(2, 600, 300))
    wide = [period(each, method="exact") for each in rows]
    monkeypatch.setattr(limits, "memory_limit", lambda: 3 * 10**6)
    with refused(lambda: shift(*wide), "comparing 2 periods") as advice:
        found = shift(*(period(each[:, :100], method="exact") for each in rows))
        advice.follow("sketch fewer features", found, (rows[1] - rows[0]).mean(axis=0)[:100])
