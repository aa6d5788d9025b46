import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.support.scripts import run

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_whitened_components_beat_all_the_features():
    accuracy = example("river_pipeline")["compare"]()
    assert max(accuracy, key=accuracy.get) == "14 whitened and aligned"
    assert accuracy["14 principal components"] > accuracy["the commonest class"] + 0.25


def test_each_topic_is_one_of_the_themes():
    topics = example("topics")
    found = topics["find_topics"](lambda: topics["documents"](2_000), 4, top=10)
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


def test_the_quickstart_finds_related_words_at_nearly_the_least_error(tmp_path):
    output = run(EXAMPLES / "quickstart.py", tmp_path, quiet=True)
    sizes = np.array(re.findall(r"([\d.]+) MB +([\d.]+) MB", output), float)
    assert sizes.shape == (2, 2)
    assert (10 * sizes[:, 0] < sizes[:, 1]).all()
    assert re.search(r"eigenvalues: .*eigenvectors", output)
    errors = np.array(re.findall(r"([\d.]+)% +([\d.]+)%", output), float)
    assert errors.shape == (2, 2)
    np.testing.assert_allclose(errors[:, 0], errors[:, 1], rtol=0.3)


@pytest.mark.slow
def test_the_comparison_draws_its_figure(tmp_path):
    output = run(EXAMPLES / "compare_products.py", tmp_path, "--runs=1", "--largest=16")
    best, ours = (
        np.array(re.findall(rf"{name} +(\S+)", output), float)
        for name in ("best possible", "LowRankProduct")
    )
    assert len(best) == 4
    np.testing.assert_allclose(ours, best, rtol=0.15)
    assert (tmp_path / "compare_products.png").read_bytes().startswith(b"\x89PNG")


def test_aligned_summaries_find_their_texts(tmp_path):
    aligned, chance = map(int, re.findall(r"(\d+)%", run(EXAMPLES / "alignment.py", tmp_path)))
    assert aligned > 20 * chance > 0
