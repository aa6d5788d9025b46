"""A QB with another rank keeps its guarantees, and merges with sketches built so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from benchmarks import weak
from streamsketch.core import internal
from tests.laws.test_laws import assert_true_to, frozen
from tests.support.catalog import KINDS, TIERED, assert_same, fed, rows

pytestmark = pytest.mark.filterwarnings("ignore:.*resolved")


@pytest.mark.parametrize("count", [0, 20, 3000])
@pytest.mark.parametrize(("old", "new"), [(2, 40), (40, 2), (5, 5)])
@pytest.mark.parametrize("scale", [False, True])
def test_on_the_exact_route_it_equals_a_sketch_built_with_that_rank(count, old, new, scale):
    def qb(rank):
        return ss.QB(rank, center=True, scale=scale)

    A, first = rows(count + 1100, 60), qb(old)
    before = frozen(fed(first, A[:count]))
    total = fed(ss.from_bytes(first.resized(new).to_bytes()), A[count:-50])
    total.merge(fed(qb(new), A[-50:]))
    assert_same(total, fed(qb(new), A))
    assert not total.finalize().variance_error.any() and frozen(first) == before
    assert internal.settings(total) == internal.settings(qb(new))


def test_a_merge_of_unequal_sizes_names_it():
    for build in (ss.QB, ss.SampledProduct, ss.LowRankProduct, ss.FrequentDirections):
        with pytest.raises(ss.MergeError, match=r"is 3 here and 4 .* with resized\(\w+=3"):
            fed(build(3), rows(9)).merge(fed(build(4), rows(9)))


@pytest.mark.parametrize("name", ["tiers", "tiers-both", "sample-tiers"])
def test_tiers_shrink_with_a_true_error_and_cannot_grow(name):
    A, build = rows(3000), TIERED[name]
    large, small = fed(build(rank=8, center=True), A[:2000]), build(1, oversample=2, center=True)
    total = ss.merge([large.resized(3, oversample=2), fed(small, A[2000:])])
    result = ss.from_bytes(total.to_bytes()).finalize()
    assert_true_to(result, A, center=True)
    if name == "tiers-both":
        assert np.linalg.norm(A - result.mean - result.Q @ result.B) == pytest.approx(result.error)
    with pytest.raises(ss.SketchError, match="dropped all but 18 directions"):
        large.resized(9)
    assert large.resized(18, oversample=0).finalize().rank == 18


def shrunk_and_merged(A, seed):
    """The result of two unequal shards in tiers, and the true variances along its components."""
    large = fed(ss.QB(8, exact_width=0, seed=seed), A[:2048])
    assert seed or large.finalize(1).route == "tiers"
    small = fed(ss.QB(3, oversample=1, exact_width=0, seed=seed), A[2048:])
    result = ss.merge([large.resized(3, oversample=1), small]).finalize()
    return result, (result.transform(A) ** 2).sum(axis=0) / 2999


def test_shrunk_tiers_still_know_their_variances_and_what_is_resolved():
    """Each of 60 variances is within four of its deviations but once in 16, by Chebyshev."""
    A, misses = weak.spiked(3000, 300, [30, 12, 0.3]), []
    for seed in range(20):
        result, truth = shrunk_and_merged(A, seed)
        misses += list(abs(result.explained_variance - truth) > 4 * result.variance_error)
        assert weak.judge(A, 3)(result)[: result.resolved].min() > 0.88 and result.resolved == 2
    assert sum(misses) <= 12  # a binomial tail under 1e-4


def test_what_shrinking_drops_still_counts_in_the_variances():
    """It drops the first shard's part of the features that lead in the end.

    Each variance is unbiased, so by Chebyshev the mean of 30 is within six of its deviations
    but once in 36.
    """
    A, gaps = np.random.default_rng(0).normal(size=(3000, 300)), []
    A[:2048, :4] *= 10
    A[:2048, 4:7] *= 8
    A[2048:, 4:7] *= 20
    for seed in range(10):
        result, truth = shrunk_and_merged(A, seed)
        assert (result.singular_values**2 / 2999 < 0.85 * truth).all()
        gaps += list((result.explained_variance - truth) / result.variance_error)
    assert abs(np.mean(gaps)) < 6 / np.sqrt(30)


def test_tiers_that_dropped_nothing_grow():
    A = rows(1500, 4) @ np.random.default_rng(0).normal(size=(4, 300))
    grown = fed(ss.QB(2, exact_width=0), A[:1024]).resized(30)
    assert fed(grown, A[1024:]).finalize().error < 1e-6 * np.linalg.norm(A)


def test_an_oblivious_sketch_refuses():
    with pytest.raises(ss.SketchError, match="oblivious"):
        KINDS["oblivious-sparse"]().resized(2)
    with pytest.raises(ss.MergeError, match=r"rank is 3 here and 4.*the same value$"):
        KINDS["oblivious-sparse"]().merge(KINDS["oblivious-sparse"](rank=4))


def test_components_that_float32_has_blurred_say_so():
    """Products in float32 were safe for 12 components. The 20th is 1e4 times smaller."""
    rng, spread = np.random.default_rng(0), np.r_[np.ones(14), np.geomspace(1e-2, 1e-4, 6)]
    A = (rng.normal(size=(8192, 20)) * spread @ np.linalg.qr(rng.normal(size=(20, 20)))[0]).astype(
        "f4"
    )
    truth = np.linalg.svd(A.astype(float), compute_uv=False) ** 2 / 8191
    small = fed(ss.QB(2), A)
    assert not small.finalize(12).variance_error.any()
    for sketch in (small.resized(20), ss.merge([ss.QB(2, oversample=18), small])):
        result = sketch.finalize(20)
        gaps = abs(result.explained_variance - truth)
        assert (gaps > 1e-3 * truth).any() and not result.variance_error[:14].any()
        assert_allclose(gaps, 0, atol=result.variance_error.max())
        assert (gaps <= np.maximum(2e-5 * truth, result.variance_error))[
            result.singular_values > 0
        ].all()
