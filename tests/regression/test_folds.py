"""Cross-validation, and the folds that rows go to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model

import streamsketch as ss
from streamsketch.regression import folds
from tests.support.catalog import rows


def counts(sketch):
    sketch.flush()
    return [fold.count for fold in sketch._driver.algorithm.state.folds]


def refitted(X, Y, weights, places, alpha, center, scale):
    total = 0.0
    for place in set(places):
        held, rest = places == place, places != place
        # The weights are counts, so this is the divisor of the library's variances.
        scales = np.repeat(X[rest], weights[rest], 0).std(axis=0, ddof=1) if scale else 1
        peer = linear_model.Ridge(alpha, fit_intercept=center)
        peer.fit(X[rest] / scales, Y[rest], weights[rest])
        total += weights[held] @ (peer.predict(X[held] / scales) - Y[held]) ** 2
    return np.sqrt(total.mean() / weights.sum())


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize(("count", "container"), [(23, sparse.csr_array), (900, np.array)])
def test_the_errors_are_those_of_refitting(center, scale, count, container):
    (X, Y), alphas = np.hsplit(rows(count, 12), [10]), [3.0, 1e4, 0.01]
    weights, places = np.arange(count) % 3 + 1, []
    shards = ss.Ridge(alphas, center=center, scale=scale, seed=0).spawn(2)
    for shard, own in zip(shards, np.array_split(np.arange(count), 2), strict=True):
        places += list(folds.assigned(shard._driver.context.stream.key, 0, len(own), 5))
        for part in np.split(own, [3]):
            shard.update(container(X[part]), Y[part], weights=weights[part])
            shard.flush()
    model = (total := ss.merge(shards)).finalize()
    errors = [refitted(X, Y, weights, np.array(places), a, center, scale) for a in alphas]
    assert_allclose(model.cv_error, errors, rtol=1e-11)
    assert model.alpha == alphas[np.argmin(errors)]
    assert_allclose(total.finalize(alphas[:0:-1]).cv_error, errors[:0:-1], rtol=1e-11)
    plain = ss.Ridge(9, center=center, scale=scale)
    plain.update(X, Y, weights=weights)
    assert_allclose(model.coef, plain.finalize(model.alpha).coef, atol=1e-12)
    assert_allclose(total.finalize(9).coef, plain.finalize().coef, atol=1e-12)


def test_the_folds_are_pinned_balanced_and_blind_to_periods():
    places = folds.assigned(7, 0, 5000, 5)
    assert places[:10].tolist() == [1, 0, 4, 3, 2, 3, 0, 2, 4, 1]
    assert (folds.assigned(7, 13, 9, 5) == places[13:22]).all()
    assert (np.sort(places.reshape(-1, 5)) == np.arange(5)).all()
    # Each cell is binomial(1000, 1/5), and all 25 are within 6 deviations but for 1e-7.
    cells = np.bincount(5 * places + np.arange(5000) % 5)
    assert abs(cells - 200).max() < 6 * 160**0.5


@pytest.mark.parametrize("is_spawned", [True, False])
def test_shards_of_one_row_are_balanced_and_blind_to_periods(is_spawned):
    template = ss.Ridge([1e-6], seed=0)
    shards = template.spawn(100) if is_spawned else [ss.Ridge([1e-6], seed=0) for _ in range(100)]
    for number, shard in enumerate(shards):
        shard.update(np.eye(5)[number % 5], number % 5)
    assert counts(ss.merge(shards[:5])) == [1] * 5
    assert counts(total := ss.merge(shards)) == [20] * 5
    assert total.finalize().cv_error[0] < 1e-5  # no fold has all the rows of one kind


def test_fewer_rows_than_folds_are_left_out_one_by_one():
    (X, Y), sketch = np.hsplit(rows(3, 6), [4]), ss.Ridge([0.1, 7])
    sketch.update(X[0], Y[0])
    model = sketch.finalize()
    assert (model.alpha, model.cv_error) == (7, None)
    assert_allclose(model.predict(X[1]), Y[0])
    sketch.update(X[1:], Y[1:])
    errors = [refitted(X, Y, np.ones(3), np.arange(3), alpha, True, False) for alpha in (0.1, 7)]
    assert_allclose(sketch.finalize().cv_error, errors)
