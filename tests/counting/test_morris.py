"""What a Morris counter says of its own error, and of its arguments."""

import copy
import pickle
import warnings

import numpy as np
import pytest

import streamsketch as ss

# Over 100 runs a root mean square of near-normal errors is off by 7%, so 1.5 is five times that.
RUNS, FACTOR = 100, 1.5


def daily(seeds, weight=0.1, factor=1.0, **options):
    days = [ss.MorrisCounter(seed=seed, **options) for seed in seeds]
    for day in days:
        day.update(np.ones((10, 1)), weights=weight)
        day.decay(factor)
    return days


def reported_over_true(counts, truth):
    reported = np.mean([count.error**2 for count in counts])
    return np.sqrt(reported / np.mean([(count.value - truth) ** 2 for count in counts]))


@pytest.mark.parametrize("per", ["stream", "feature"])
def test_a_hundred_days_with_one_seed(per):
    counts = [ss.merge(daily([seed] * 100, per=per)).finalize() for seed in range(8)]
    assert any(count.value == 0 for count in counts)
    assert all(abs(count.value - 100) <= 2 * count.error <= 400 for count in counts)


@pytest.mark.parametrize(
    ("distinct", "weight", "factor"), [(1, 0.3, 1), (3, 0.3, 1), (12, 0.3, 1), (1, 1, 0.35)]
)
def test_the_error_follows_how_many_days_share_a_seed(distinct, weight, factor):
    counts = []
    for run in range(RUNS):
        seeds = [run * distinct + day % distinct for day in range(12)]
        counts.append(ss.merge(daily(seeds, weight, factor, relative_error=0.01)).finalize())
    # The rounding of a decay is counted by a ceiling, which is here five times its deviation.
    ceiling = FACTOR if factor == 1 else 4 * FACTOR
    assert 1 / FACTOR <= reported_over_true(counts, 120 * weight * factor) <= ceiling


def test_a_total_that_is_saved_and_decays_remembers_its_seeds():
    total = ss.MorrisCounter(seed=0, relative_error=0.001)
    for day in daily([1] * 50, 100.5, relative_error=0.001):
        total = ss.from_bytes(total.to_bytes())
        total.merge(day)
    total.decay(0.5)
    assert total.finalize().error >= 0.5 * 50 * np.sqrt(10 * 0.25)


def test_a_register_that_hardly_moved_does_not_claim_to_be_exact():
    counters = [ss.MorrisCounter(base=2, seed=seed) for seed in range(20)]
    for counter in counters:
        counter.increment(2)
    assert {(c.value, c.error) for c in map(ss.MorrisCounter.finalize, counters)} >= {(1, 1)}


@pytest.mark.parametrize("error", [0.05, 0.1])
def test_relative_error_beside_base_warns_once(error):
    with pytest.warns(ss.SketchWarning, match=f"relative_error={error} is ignored.*0.707"):
        counter, twin = (ss.MorrisCounter(relative_error=error, base=2) for _ in range(2))
    counter.increment(5)
    with warnings.catch_warnings(action="error"):
        ss.MorrisCounter(base=2), ss.MorrisCounter(relative_error=error)
        saved = ss.from_bytes(ss.Bundle(counter=counter).to_bytes())["counter"]
        for other in (saved, pickle.loads(pickle.dumps(counter)), copy.copy(counter)):
            assert ss.merge([twin, other, *other.spawn(1)]).count == 5
            assert repr(other) == repr(counter)
