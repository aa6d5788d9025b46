"""The advice of the Morris counter."""

import numpy as np

import streamsketch as ss
from tests.advice.small import fed
from tests.support.advice import refused

FIVE_DEVIATIONS = 0.05


def test_incrementing_a_counter_of_features():
    counter = ss.MorrisCounter(per="feature", relative_error=0.01, seed=0)
    with refused(lambda: counter.increment(1000), 'needs per="stream"') as advice:
        found = fed(counter, np.tile([1, 0], (1000, 1))).finalize().value
        advice.follow("give a batch to update() instead", found, [1000.0, 0], FIVE_DEVIATIONS)


def test_too_many_events():
    counter = ss.MorrisCounter(relative_error=0.01, seed=0)
    with refused(lambda: counter.increment(10**20), "takes up to") as advice:
        counter.increment(10**20 // 1000)
        found = 1000 * counter.finalize().value
        advice.follow("count in larger units", found, 1e20, FIVE_DEVIATIONS)
