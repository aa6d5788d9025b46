"""What `complete` finds, against the model that made the data and against tuned peers."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import streamsketch as ss
from benchmarks.gaps import TASTES, ratings, tuned
from streamsketch.lowrank.routes.base import QBSettings
from streamsketch.passes import observed

pytestmark = pytest.mark.filterwarnings("error")


def drawn(rows=1500, width=40, lengths=(9.0, 5.0, 3.0), noise=0.5, missing=0.5):
    """Whole rows of a probabilistic PCA, the same with gaps, and its loadings."""
    rng = np.random.default_rng(0)
    loadings = np.linalg.qr(rng.normal(size=(width, len(lengths))))[0] * lengths
    whole = rng.normal(size=(rows, len(lengths))) @ loadings.T + 5 * rng.normal(size=width)
    whole += noise * rng.normal(size=whole.shape)
    return whole, np.where(rng.random(whole.shape) < missing, np.nan, whole), loadings


def error(filled, whole, holed):
    return np.sqrt(np.mean((filled - whole)[np.isnan(holed)] ** 2))


@pytest.mark.parametrize(("width", "missing"), [(40, 0.5), (8, 0.25), (400, 0.95)])
def test_gaps_are_predicted_nearly_as_well_as_by_the_true_model(width, missing):
    lengths = np.array([1.4, 0.8, 0.5]) * width**0.5
    whole, holed, W = drawn(2000, width, lengths, missing=missing)
    mean, has = whole.mean(axis=0), ~np.isnan(holed)
    precisions = np.einsum("ij,ja,jb->iab", has, W, W, optimize=True) + 0.25 * np.eye(3)
    best = np.linalg.solve(precisions, (np.nan_to_num(holed - mean) @ W)[..., None])[..., 0]
    model = ss.complete(holed, 3, seed=0)
    # Four numbers for each feature, fitted to n of its entries, add 2 / n to the error.
    allowed = 1.01 + 2 * 2 / has.sum(axis=0).mean()
    assert error(model.fill(holed), whole, holed) < allowed * error(best @ W.T + mean, whole, holed)
    # The noise's variance is off by √(2 / its degrees of freedom). Five of those: 6e-7.
    freedom = has.sum() - 3 * (2000 + width)
    assert abs(model.noise_variance / 0.25 - 1) < 5 * (2 / freedom) ** 0.5
    _, values, directions = np.linalg.svd(whole - mean, full_matrices=False)
    assert_allclose(model.explained_variance, values[:3] ** 2 / 1999, rtol=0.05)
    assert (abs(np.vecdot(model.components, directions[:3])) > 0.98).all()


def test_without_gaps_it_is_probabilistic_pca():
    whole = drawn()[0]
    model, pca = ss.complete(whole, 3, seed=0), ss.factorize(whole, 40, center=True)
    assert_allclose(model.components, pca.components[:3], atol=2e-3)
    assert_allclose(model.explained_variance, pca.explained_variance[:3], rtol=5e-3)
    assert_allclose(model.noise_variance, pca.explained_variance[3:].mean(), rtol=5e-3)
    assert_allclose(model.mean, pca.mean, atol=1e-3)


@pytest.mark.parametrize("rank", [3, 8])
def test_data_of_exact_rank_is_recovered(rank):
    whole, holed, _ = drawn(500, noise=0)
    assert_allclose(ss.complete(holed, rank, seed=0).fill(holed), whole, atol=1e-5)


def test_means_count_the_rows_that_lack_a_feature():
    whole, _, W = drawn()
    holed, j = whole.copy(), abs(W[:, 0]).argmax()
    holed[whole @ W[:, 0] > np.median(whole @ W[:, 0]), j] = np.nan
    bias = abs(np.nanmean(holed[:, j]) - whole[:, j].mean())
    assert abs(ss.complete(holed, 3, seed=0).mean[j] - whole[:, j].mean()) < bias / 20


@pytest.mark.parametrize(("taste", "skew", "rank"), [(0.7, 1, 6), (0.7, 0, 12), (0.4, 1, 10)])
def test_ratings_match_tuned_least_squares(taste, skew, rank):
    split = ratings(800, 300, 40_000, taste, skew)
    ours = split.error_of(ss.complete(split.known, rank, seed=0))
    assert ours < 1.01 * tuned(split, TASTES) and ours < tuned(split, 0)


def test_weak_tastes_are_found_where_the_start_is_in_tiers(monkeypatch):
    split = ratings(2500, 1200, 60_000, skew=0)
    exact = split.error_of(ss.complete(split.known, 6, seed=0))
    monkeypatch.setattr(observed, "QBSettings", partial(QBSettings, exact_width=0, block_rows=256))
    in_tiers = ss.complete(split.known, 6, seed=0)
    assert split.error_of(in_tiers) < 1.01 * exact < 0.95 * tuned(split, 0)


@pytest.mark.parametrize("draws", [8000, 40_000])
def test_a_rank_that_is_too_high_costs_nothing(draws):
    split = ratings(800, 300, draws, taste=0)
    model = ss.complete(split.known, 10, seed=0)
    assert split.error_of(model) < 1.01 * tuned(split, 0)
    levels, *others = model.explained_variance - model.noise_variance
    assert sum(others) < levels / 20


def test_what_has_no_entries_gets_the_mean():
    holed = drawn(300)[1]
    holed[:100] = holed[:, 7] = np.nan
    model = ss.complete(holed, 3, seed=0)
    filled = model.fill(holed)
    assert model.count == 300 and (filled[:100] == model.mean).all()
    assert_allclose(filled[:, 7], np.nanmean(holed), rtol=1e-12)


@pytest.mark.parametrize(("unit", "offsets"), [(1e-60, 0), (1e60, 0), (1, 1e9)])
def test_units_and_offsets_do_not_matter(unit, offsets):
    holed = drawn(300, 12, missing=0.3)[1]
    shift = offsets * np.random.default_rng(1).normal(size=12)
    moved = ss.complete(holed * unit + shift, 3, seed=0).fill(holed * unit + shift)
    assert_allclose((moved - shift) / unit, ss.complete(holed, 3, seed=0).fill(holed), atol=0.01)


def test_order_batches_and_workers_do_not_matter(tmp_path):
    holed = drawn(900)[1]
    usual = ss.complete(holed, 3, seed=0).fill(holed)
    by_size = holed[np.argsort(np.nansum(holed, axis=1))]
    for number, part in enumerate(parts := np.split(by_size, [1, 20, 600])):
        np.save(tmp_path / f"{number}.npy", part)
    for model in (ss.complete(parts, 3, seed=1), ss.complete(tmp_path, 3, workers=2)):
        assert_allclose(model.fill(holed), usual, atol=1e-8)


@pytest.mark.parametrize("shape", [(600, 1), (600, 2), (2, 40)])
def test_the_rank_is_at_most_the_datas(shape):
    holed = drawn()[1][: shape[0], : shape[1]]
    model = ss.complete(holed, 3, seed=0)
    assert_allclose(model.components @ model.components.T, np.eye(min(shape)), atol=1e-12)
    assert np.isfinite(model.fill(holed)).all()


@pytest.mark.parametrize("width", [40, 800])
def test_memory_does_not_grow_with_the_rows(width):
    batch = sp.csr_array(np.nan_to_num(drawn(3000, width, missing=1 - 8 / width)[1]))

    def peak(batches):
        tracemalloc.start()
        with pytest.warns(ss.SketchWarning, match="still improving"):
            ss.complete(lambda: iter([batch] * batches), 3, seed=0, max_passes=3)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(24) < 1.1 * peak(3)


@pytest.mark.parametrize("most", [1, 2, 3])
def test_it_warns_if_it_is_stopped_early(most):
    holed, reads = drawn(300)[1], []
    with pytest.warns(ss.SketchWarning, match=f"still improving when max_passes={most}"):
        model = ss.complete(lambda: reads.append(1) or holed, 3, max_passes=most)
    assert model.passes == len(reads) == most and np.isfinite(model.fill(holed)).all()


def test_it_stops_once_a_pass_gains_little():
    holed, reads = drawn(300)[1], []
    assert ss.complete(lambda: reads.append(1) or holed, 3).passes == len(reads) < 12


def test_it_warns_of_entries_that_are_all_alike():
    plays = ss.Entries([("al", 1), ("al", 2), ("bo", 2), ("bo", 3)], 0, 1)
    with pytest.warns(ss.SketchWarning, match="use factorize"):
        assert ss.complete(plays, 2).fill({1: 1}).tolist() == [1, 1, 1]


@pytest.mark.parametrize("spread", [30, 300, 3e3, 3e4])
def test_one_large_feature_does_not_hide_the_others(spread):
    whole, holed, _ = drawn(width=12, missing=0.3)
    beside = np.column_stack([holed, spread * np.random.default_rng(1).normal(size=len(whole))])
    alone, filled = (ss.complete(X, 4, seed=0).fill(X)[:, :12] for X in (holed, beside))
    assert error(filled, whole, holed) < 1.02 * error(alone, whole, holed)


@pytest.mark.parametrize(("large", "spread"), [(1, 1e7), (8, 100)])
def test_it_warns_of_features_that_are_swamped(large, spread):
    holed = drawn(300, missing=0.2)[1]
    holed[:, :large] += spread * np.random.default_rng(1).normal(size=(300, large))
    with pytest.warns(ss.SketchWarning, match="takes those for noise"):
        ss.complete(holed, 4, seed=0)


@pytest.mark.parametrize("after", [1, 2, 3])
@pytest.mark.parametrize("change", [lambda x: x[1:], lambda x: np.hstack([x, x]), lambda x: x + 1])
def test_a_source_that_changes_is_refused(after, change):
    holed, reads = drawn(300)[1], []

    def source():
        reads.append(1)
        return holed if len(reads) <= after else change(holed)

    with pytest.raises(ss.InputError, match="changed between passes"):
        ss.complete(source, 3, seed=0)
