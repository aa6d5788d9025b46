"""Passes until the singular values are as accurate as asked."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from tests.lowrank.test_qb import with_spectrum
from tests.support.catalog import rows

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")
IN_TIERS = {"seed": 0, "exact_width": 0}
J = np.arange(1.0, 301)
SPECTRA = {
    "flat": J**-0.1,
    "tied": np.where(J < 30, 1.0, 0.9 * J**-0.01),
    "steep": 0.1**J,
    "low rank": np.where(J < 4, 1.0, 0.0),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("accuracy", [1e-2, 1e-8])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("center", [False, True])
def test_the_accuracy_is_reached(name, accuracy, container, center):
    A, calls = with_spectrum(SPECTRA[name], 900, 300) + center * 0.01, []

    def source():
        calls.append(1)
        return container(A)

    result = ss.factorize(source, 6, accuracy=accuracy, max_passes=40, center=center, **IN_TIERS)
    truth = np.linalg.svd(A - center * A.mean(axis=0), compute_uv=False)[:6]
    assert_allclose(result.singular_values, truth, rtol=accuracy, atol=1e-14)
    assert result.passes == len(calls) > 1


@pytest.mark.parametrize("options", [{"accuracy": 1e-9}, {"power": 3}])
def test_narrow_data_is_read_once(options):
    result = ss.factorize(rows(500), 5, **options)
    assert result.passes == 1
    assert_allclose(result.singular_values, np.linalg.svd(rows(500))[1][:5], rtol=1e-12)


@pytest.mark.parametrize("most", [1, 2, 4])
def test_too_few_passes_are_warned_of(most):
    A = with_spectrum(SPECTRA["flat"], 900, 300)
    with pytest.warns(ss.SketchWarning, match="max_passes"):
        assert ss.factorize(A, 6, accuracy=1e-9, max_passes=most, **IN_TIERS).passes == most


@pytest.mark.parametrize("width", [30, 300])
def test_both_factors_of_scaled_data(width):
    A = rows(900, width) * np.logspace(-6, 6, width)
    result = ss.factorize(
        A, 4, accuracy=1e-6, center=True, scale=True, both_factors=True, **IN_TIERS
    )
    C = (A - A.mean(axis=0)) / A.std(axis=0, ddof=1)
    assert_allclose(result.singular_values, np.linalg.svd(C, compute_uv=False)[:4], rtol=1e-6)
    assert result.error == pytest.approx(np.linalg.norm(C - result.Q @ result.B))
