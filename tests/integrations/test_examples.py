import runpy
from pathlib import Path

import numpy as np


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def test_three_components_keep_most_of_the_accuracy():
    accuracy = example("river_pipeline")["compare"]()
    assert accuracy["3 principal components"] > accuracy["all 9 features"] - 0.05
    assert accuracy["3 principal components"] > accuracy["the commoner class"] + 0.25


def test_each_topic_is_one_of_the_themes():
    topics = example("topics")
    found = topics["find_topics"](topics["documents"](2_000), 4, top=10)
    themes = [theme.split() for theme in topics["THEMES"].values()]
    assert sorted(map(sorted, found)) == sorted(map(sorted, themes))


def test_recommendations_beat_popularity():
    rates = example("recommendations")["hit_rates"]()
    assert rates["sketch"] > 3 * rates["popularity"] > 0


def test_each_page_is_counted_in_one_byte():
    counter, exact = example("event_counts")["count_views"]()
    assert counter.nbytes == len(exact)
    ratios = counter.finalize().value[exact >= 100] / exact[exact >= 100]
    assert len(ratios) > 500
    assert abs(ratios.mean() - 1) < 0.03
    assert np.std(ratios) < 0.23
