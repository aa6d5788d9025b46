"""A bound is never higher than the true eigenvalues allow."""

import numpy as np
import pytest

from streamsketch.lowrank.exact import certificates


def turned(values):
    """A matrix with these eigenvalues, whose largest diagonal entry is 1, and their new values."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2)).Q
    matrix = basis * values @ basis.T
    return matrix / matrix.diagonal().max(), values / matrix.diagonal().max()


@pytest.mark.parametrize("width", [60, 300])
@pytest.mark.parametrize("margin", [1e-6, 1 / 32])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_bound_is_true_and_is_found_where_there_is_headroom(width, margin, is_first):
    count, outcomes = width // 3, set()
    for decay in np.geomspace(0.1, 8, 40):
        matrix, values = turned(np.arange(1.0, width + 1) ** -decay)
        found = certificates.diagonal_bound(matrix, count, margin, None, is_first)
        outcomes.add(found is None)
        if found is None:
            assert values[count - 1] < 1.5 * margin
        else:
            assert values[count - 1] >= margin * found.min() * (1 - 1e-9)
            assert (found >= matrix.diagonal()).all()
    assert outcomes == {False, True}


@pytest.mark.parametrize(("margin", "rounding"), [(1e-6, 1e-14), (1 / 32, 1e-5)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_rounding_does_not_stand_in_for_a_missing_direction(margin, rounding, sign):
    matrix, _ = turned(np.where(np.arange(300) < 40, 1.0, sign * rounding))
    assert certificates.diagonal_bound(matrix, 40, margin, None, True) is not None
    assert certificates.diagonal_bound(matrix, 41, margin, None, True) is None


@pytest.mark.parametrize("margin", [1e-6, 1 / 32])
def test_a_bound_is_true_where_the_corner_leaves_no_slack(margin):
    """The leading eigenvectors lie near the largest features, so nearly all can be certified."""
    outcomes = set()
    for last in np.geomspace(margin / 4, 0.5, 40):
        values = np.concatenate([np.geomspace(1, last, 50), np.full(100, last / 1e4)])
        matrix = np.kron(np.diag(values), np.ones((2, 2)))
        units = np.tile([1, np.sqrt(last) / 2], 150)  # a faint twin makes it singular
        matrix *= units * units[:, None]
        found = certificates.diagonal_bound(matrix, 50, margin, None, True)
        outcomes.add(found is None)
        if found is not None:
            assert np.linalg.eigvalsh(matrix)[-50] >= margin * found.min() * (1 - 1e-9)
    assert outcomes == {False, True}
