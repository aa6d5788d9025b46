"""Ill conditioned and singular designs keep their digits, and rounding gets no coefficient."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(2000, 40))
Y = Z @ RNG.normal(size=40) + RNG.normal(size=2000)
containers = pytest.mark.parametrize("container", [np.array, sparse.csr_array])
no_penalty = pytest.mark.parametrize("alpha", [0, 1e-100, [0]])


def fit(X, y, alpha=0, weights=None, **options):
    """From two shards."""
    shards, halves = (
        ss.Ridge(alpha, seed=0, **options).spawn(2),
        [slice(0, None, 2), slice(1, None, 2)],
    )
    for shard, own in zip(shards, halves, strict=True):
        shard.update(X[own], y[own], weights=weights)
    return ss.merge(shards).finalize()


def least_squares(X, y, center=True):
    return np.linalg.lstsq(X - center * X.mean(axis=0), y - center * y.mean(), 1e-9)[0]


@pytest.mark.parametrize(("count", "others"), [(200_000, 0), (2000, 40)])
def test_the_powers_of_uniform_numbers(count, others):
    rng = np.random.default_rng(1)
    X = np.hstack([rng.random((count, 1)) ** np.arange(1, 13), rng.normal(size=(count, others))])
    coef = rng.normal(size=12 + others)
    assert_allclose(fit(X, X @ coef).coef[0], coef, atol=1e-6)
    twice = np.append(coef, coef[2])
    assert_allclose(fit(np.c_[X, X[:, 2]], X @ coef + X[:, 2] * coef[2]).coef[0], twice, atol=1e-6)


@containers
@no_penalty
def test_copies_and_constants_among_wild_units(container, alpha):
    units = 10.0 ** np.array([-30, -8, 0, 8, 20, 30])
    X, coef = Z[:, :6] * units, least_squares(Z[:, :6], Y) / units
    constants = np.c_[np.full((2000, 2), [0.1, 1e9 + 0.1]), np.diff(np.arange(2001) * 0.1)]
    X = np.c_[X, 3 * X[:, 4], 1e12 * X[:, 0], constants]
    shared = coef * [1e-24, 1, 1, 1, 0.1, 1], [0.3 * coef[4], 1e-12 * coef[0], 0, 0, 0]
    assert_allclose(fit(container(X), Y, alpha).coef[0], np.concatenate(shared), rtol=1e-11)


@containers
@no_penalty
def test_large_offsets(container, alpha):
    X, y = Z + 1e9, Y + 1e9
    model, coef = fit(container(X), y, alpha), least_squares(X - 1e9, y - 1e9)
    assert_allclose(model.coef[0], coef, atol=1e-11)
    assert_allclose(model.predict(X), (X - X.mean(axis=0)) @ coef + y.mean(), rtol=1e-14)
    # This sum is rounded to 1e-7, which is not a direction of the data.
    found = fit(container(np.c_[X, X[:, 0] + X[:, 1]]), Y, alpha).coef[0]
    assert_allclose(found, least_squares(np.c_[Z, Z[:, 0] + Z[:, 1]], Y), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-200, 1e-100, 1e60])
@pytest.mark.parametrize("y", [Y, Z[:, 0] - Z[:, 1]], ids=["noisy", "exact"])
def test_targets_in_any_unit(unit, y):
    plain, scaled = fit(Z, y, [0, 100]), fit(Z, y * unit, [0, 100])
    assert_allclose(scaled.coef[0] / unit, least_squares(Z, y), atol=1e-12)
    assert_allclose(scaled.cv_error / unit, plain.cv_error, atol=1e-12)
    assert_allclose(scaled.r2, plain.r2)


@containers
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("count", [30, 40_001])
def test_one_hot_columns_with_rare_levels(container, center, count):
    rng = np.random.default_rng(2)
    codes = rng.geometric([0.7, 0.3], (count, 2)).clip(max=[3, 35]) - 1
    X = 0.1 * np.hstack([np.eye(3)[codes[:, 0]], np.eye(35)[codes[:, 1]]])
    y = X @ rng.normal(size=38) + rng.normal(size=count)
    found = fit(container(X), y, weights=0.3, center=center).coef[0]
    assert_allclose(found, least_squares(X, y, center), atol=1e-9)


def in_fractions(X, y, alpha):
    """The ridge solution without an intercept, by Gauss-Jordan elimination with no rounding."""
    X, y = (np.vectorize(Fraction)(array) for array in (X, y))
    system = np.c_[X.T @ X + np.eye(X.shape[1], dtype=int) * Fraction(alpha), X.T @ y]
    for j in range(len(system)):
        row = system[j] / system[j, j]
        system -= np.outer(system[:, j], row)
        system[j] = row
    return system[:, -1].astype(float)


@pytest.mark.parametrize("seed", range(8))
def test_wide_or_singular_designs_in_wild_units_against_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(-9, 9, (3 + seed, 6)) * 2.0 ** rng.integers(-40, 40, 6)
    X, y = np.c_[X, X[:, 0] * 2.0 ** rng.integers(-20, 20)], rng.normal(size=len(X))
    for alpha in (0, 1e-12, 1, 1e12):
        right = in_fractions(X, y, alpha or 2.0**-300)
        error = fit(X, y, alpha, center=False).coef[0] - right
        for units in (1, abs(X).max(axis=0)):  # as coefficients, and as parts of the predictions
            assert np.linalg.norm(error * units) < 1e-10 * np.linalg.norm(right * units)


def test_a_sum_of_differences_between_correlated_columns():
    """The normal equations alone would find this column's multiples only to 1e-12."""
    X = np.round(1000 * (Z[:, 1:] + 60 * Z[:, :1]))
    X = np.c_[X, X[:, :38] @ np.resize([1, -1], 38) + X[:, 38]]
    coef = least_squares(X, Y)
    assert_allclose(fit(X, Y).coef[0], coef, atol=1e-9 * abs(coef).max())
