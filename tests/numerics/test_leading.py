"""The leading eigenpairs, against matrices that are built from known ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch.numerics import leading, linalg, tridiagonal

pytestmark = pytest.mark.filterwarnings("error")

WIDTH = 301
STEPS = np.arange(1.0, WIDTH + 1)
# Each spectrum, and whether its first 100 values can be found without the others.
SPECTRA = {
    "flat": (STEPS**-0.4, True),
    "steep": (STEPS**-2.5, True),
    "close pairs": ((STEPS // 2 + 1) ** -0.5 * (1 - 1e-7 * STEPS), True),
    "a tight cluster": (1 - 1e-9 * STEPS, True),
    "a tie across the cut": (np.maximum(STEPS**-0.5, 0.1), True),
    "equal pairs": ((STEPS // 2 + 1) ** -0.5, False),
    "all equal": (np.ones(WIDTH), False),
    "nothing left over": (STEPS**-0.5 * (STEPS <= 100), False),
    "low rank": (STEPS**-0.5 * (STEPS <= 7), False),
}


def basis_of(kind):
    rng = np.random.default_rng(0)
    if kind == "dense":
        return np.linalg.qr(rng.normal(size=(WIDTH, WIDTH))).Q
    basis = np.eye(WIDTH)
    if kind == "blocks":
        for part in (slice(0, 40), slice(40, 290)):
            basis[part, part] = np.linalg.qr(rng.normal(size=basis[part, part].shape)).Q
    return basis[:, rng.permutation(WIDTH)]


@pytest.fixture
def whole(monkeypatch):
    """The calls that found every eigenpair."""
    calls, eigen = [], linalg.eigen
    monkeypatch.setattr(linalg, "eigen", lambda gram: calls.append(gram) or eigen(gram))
    return calls


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("kind", ["dense", "blocks", "diagonal"])
@pytest.mark.parametrize(("rough", "tolerance"), [(False, 1e-14), (True, 1e-6)])
@pytest.mark.parametrize("size", [1e-120, 1, 1e120])
def test_they_are_the_true_ones(name, kind, rough, tolerance, size, whole):
    (truth, is_partial), basis = SPECTRA[name], basis_of(kind)
    gram = basis * truth @ basis.T
    values, vectors, rest = leading.leading_eigen(gram * size, 100, rough)
    assert_allclose(values / size, truth[:100], atol=tolerance, rtol=0)
    assert_allclose(vectors @ vectors.T, np.eye(100), atol=1e-13)
    assert_allclose(vectors @ gram, truth[:100, None] * vectors, atol=10 * tolerance)
    assert rest / size == pytest.approx(truth[100:].sum(), rel=10 * tolerance, abs=1e-13)
    if not rough:  # float32 parts equal values, and then either way is right
        assert (not whole) == is_partial


@pytest.mark.parametrize(("decay", "in_single"), [(0.2, True), (0.5, False)])
def test_only_a_flat_spectrum_is_decomposed_in_float32(decay, in_single):
    basis, truth = basis_of("dense"), STEPS ** (-2 * decay)
    values, _, _ = leading.leading_eigen(basis * truth @ basis.T, 100, rough=True)
    assert (abs(values / truth[:100] - 1).max() > 1e-10) == in_single
    assert_allclose(values, truth[:100], rtol=2e-6)


@pytest.mark.parametrize("width", [2, 3, 64, 255])
def test_a_string_has_its_known_modes(width):
    """Shifts that bisection tries here are eigenvalues of corners, so pivots are exactly zero."""
    angles = np.arange(1, width + 1) * np.pi / (width + 1)
    diagonal, beside = np.full(width, 0.5), np.full(width - 1, 0.25)
    values = tridiagonal.eigenvalues(diagonal, beside, width, 56)
    assert_allclose(values, (1 + np.cos(angles)) / 2, atol=1e-15, rtol=0)
    modes = np.sin(np.outer(np.arange(1, width + 1), angles))
    vectors = tridiagonal.eigenvectors(diagonal, beside, values)
    assert_allclose(vectors / vectors[0] * modes[0], modes, atol=1e-10)
