"""The leading eigenpairs, against matrices that are built from known ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch.numerics import leading, linalg

pytestmark = pytest.mark.filterwarnings("error")

WIDTH = 401
STEPS = np.arange(1.0, WIDTH + 1)
# Each spectrum, and whether its first 100 values are found without the others; None for either.
SPECTRA = {
    "flat": (STEPS**-0.4, True),
    "steep": (STEPS**-2.5, True),
    "close pairs": ((STEPS // 2 + 1) ** -0.5 * (1 - 1e-7 * STEPS), True),
    "a tight cluster": (1 - 1e-9 * STEPS, True),
    "a tie across the cut": (np.where(abs(STEPS - 100) < 4, 0.1, STEPS**-0.5), True),
    "a tie of all the rest": (np.maximum(STEPS**-0.5, 0.1), None),  # LAPACK may give up
    "equal pairs": ((STEPS // 2 + 1) ** -0.5, True),
    "all equal": (np.ones(WIDTH), None),
    "nothing left over": (STEPS**-0.5 * (STEPS <= 100), True),
    "low rank": (STEPS**-0.5 * (STEPS <= 7), None),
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
@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-14), (True, 1e-6)])
@pytest.mark.parametrize("size", [1e-120, 1, 1e120])
def test_they_are_the_true_ones(name, kind, single, tolerance, size, whole):
    (truth, is_partial), basis = SPECTRA[name], basis_of(kind)
    gram = basis * truth @ basis.T
    values, vectors, rest = leading.leading_eigen(gram * size, 100, single)
    assert_allclose(values / size, truth[:100], atol=tolerance, rtol=0)
    assert_allclose(vectors @ vectors.T, np.eye(100), atol=1e-13)
    assert_allclose(vectors @ gram, truth[:100, None] * vectors, atol=10 * tolerance)
    assert rest / size == pytest.approx(truth[100:].sum(), rel=10 * tolerance, abs=1e-13)
    if not single and is_partial is not None:
        assert (not whole) == is_partial


@pytest.mark.parametrize(("decay", "in_single"), [(0.2, True), (0.5, False)])
def test_only_a_flat_spectrum_is_decomposed_in_float32(decay, in_single):
    basis, truth = basis_of("dense"), STEPS ** (-2 * decay)
    values, vectors, _ = leading.leading_eigen(gram := basis * truth @ basis.T, 100, single=True)
    assert (abs(vectors @ gram - values[:, None] * vectors).max() > 1e-10) == in_single
    assert_allclose(values, truth[:100], rtol=2e-6)


@pytest.mark.parametrize("twins", [0, 1, 4])
def test_lanczos_stands_only_if_it_has_missed_no_value(twins):
    """A Krylov space holds one vector of each eigenspace, so it passes over a value's twin."""
    truth = np.concatenate([[9.0, 7.0, 5.0, 3.0], np.linspace(1, 0, 1020)])
    truth[4 : 4 + twins] = truth[:twins]
    normal = linalg.orthonormal(np.random.default_rng(0).normal(size=(1, 1024)))
    basis = np.eye(1024) - 2 * normal.T @ normal
    gram, expected = basis * truth @ basis, np.sort(truth)[::-1]
    assert (leading._by_lanczos(gram, 3) is None) == bool(twins)
    values, vectors, rest = leading.leading_eigen(gram, 3, single=False)
    assert_allclose([*values, rest], [*expected[:3], expected[3:].sum()], rtol=1e-13)
    assert_allclose(vectors @ gram, values[:, None] * vectors, atol=1e-11)


def test_a_value_that_lanczos_cannot_reach_is_noticed(monkeypatch):
    monkeypatch.setattr(leading, "centered_uniforms", lambda _, n: 1.0 * (np.arange(n) > 0)[None])
    gram = np.diag(np.concatenate([[9.0, 7.0, 5.0, 3.0], np.linspace(1, 0, 1020)]))
    assert_allclose(leading.leading_eigen(gram, 3, single=False)[0], [9, 7, 5])
