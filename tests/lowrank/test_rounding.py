"""Inputs on which rounding, or a hasty stop, could give a wrong answer with no message."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from tests.support.catalog import fed

pytestmark = pytest.mark.filterwarnings("ignore:.* components (is|are) resolved")
IN_TIERS = {"seed": 0, "exact_width": 0}


def noise(count, width):
    return np.random.default_rng(0).normal(size=(count, width))


@pytest.mark.parametrize("place", [0, 700, 4000])
@pytest.mark.parametrize("factor", [300, 3000, 30_000])
def test_one_huge_float32_row_leaves_the_error_true(place, factor):
    A = noise(4096, 300).astype(np.float32)
    A[place] *= factor
    result = fed(ss.QB(5, both_factors=True, seed=0), A).finalize()
    assert result.error == pytest.approx(np.linalg.norm(A - result.Q @ result.B), rel=1e-4)


@pytest.mark.parametrize("jitter", [0, 0.02])
@pytest.mark.parametrize("categories", [2000, 20_000])
def test_small_residuals_do_not_hide_a_larger_value(categories, jitter):
    columns = np.random.default_rng(0).permutation([*np.arange(categories).repeat(10), 7])
    sizes = 1 + jitter * np.random.default_rng(1).uniform(-1, 0, categories) * (
        np.arange(categories) != 7
    )
    A = sparse.csr_array((sizes[columns], (np.arange(len(columns)), columns)))
    result = ss.factorize(A, 5, accuracy=0.01, **IN_TIERS)
    assert result.singular_values[0] == pytest.approx(11**0.5, rel=0.01)


@pytest.mark.parametrize("factor", [1e3, 1e5, 3e6])
@pytest.mark.parametrize("exact_width", [0, 4096])
def test_values_above_the_stated_floor_are_accurate_or_warned_of(factor, exact_width):
    A = noise(2000, 400) * np.where(np.arange(400), 1, factor)
    with warnings.catch_warnings(record=True, action="always") as told:
        result = ss.factorize(A, 5, accuracy=1e-6, max_passes=60, seed=0, exact_width=exact_width)
    assert not told or (
        factor > 1e4 and not exact_width and "did not bring" in str(told[0].message)
    )
    if not told:
        assert_allclose(result.singular_values, np.linalg.svd(A, compute_uv=False)[:5], rtol=1e-6)


@pytest.mark.parametrize("exact_width", [0, 4096])
def test_a_timestamp_does_not_hide_what_was_truncated(exact_width):
    A = noise(8192, 300)
    A[:, 0] = 1.7e9 + 3600 * np.arange(8192)
    result = fed(ss.QB(5, seed=0, exact_width=exact_width), A).finalize()
    true = (result.transform(A) ** 2).sum(axis=0)[1:] / 8191
    assert (abs(result.explained_variance[1:] - true) <= 5 * result.variance_error[1:] + 1e-5).all()
    assert result.resolved == (5 if exact_width else 1)


@pytest.mark.parametrize("shift", [0.3, 1, 5])
@pytest.mark.parametrize("center", [False, True])
def test_float32_rows_take_the_same_steps_as_their_float64_copy(shift, center):
    A = noise(4096, 400).astype(np.float32)
    A[2048:] += shift
    single, double = (
        fed(ss.QB(5, center=center, **IN_TIERS), rows).finalize() for rows in (A, A.astype(float))
    )
    assert_allclose(np.vecdot(single.components, double.components), 1, atol=1e-5)
