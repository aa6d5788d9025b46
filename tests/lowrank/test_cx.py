"""CX against least squares and against its formula, and as the named tuple that it is."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from tests.lowrank.test_qb import with_spectrum
from tests.lowrank.test_ranks import KINDS, SAVED, made

pytestmark = pytest.mark.filterwarnings("ignore:.* components (is|are) resolved")
DECAYING = with_spectrum(np.arange(1, 121) ** -0.6, 5000, 120)
RNG = np.random.default_rng(0)
MATRICES = {
    "decaying": DECAYING,
    "empty columns": np.pad(DECAYING[:, :80], ((0, 0), (0, 200))),
    "counts": RNG.poisson(RNG.gamma(0.3, size=(5000, 9)) @ RNG.lognormal(-4, 1.5, (9, 120))) * 1.0,
    "one-hot": np.eye(120)[RNG.zipf(1.3, 5000) % 120],
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("kind", ["exact", "tiers", "columns", "sampled"])
def test_it_is_near_least_squares_and_knows_its_error(name, kind):
    A = MATRICES[name]
    result = made(kind, A.T if kind == "columns" else A, 20).finalize()
    A = A - ("center" in KINDS[kind]) * A.mean(axis=0)
    for n in (2, 20):
        cx = result.cx(n)
        C = A[:, cx.indices]
        true, least = (np.linalg.norm(A - C @ X) for X in (cx.X, np.linalg.pinv(C) @ A))
        assert true <= 1.06 * least
        assert cx.error == pytest.approx(true, rel=0.15)
        assert cx.relative_error == pytest.approx(cx.error / np.linalg.norm(A))
        assert_allclose(cx.X[:, cx.indices], np.eye(n), atol=1e-9)


@pytest.mark.parametrize("rank", [7, 8])
def test_it_is_least_squares_where_the_rest_is_known(rank):
    """Outside seven of eight directions there is only one place for the rest."""
    A = DECAYING[:, :8]
    cx = ss.factorize(A, rank).cx(3)
    X = np.linalg.lstsq(A[:, cx.indices], A)[0]
    assert_allclose(cx.X, X, atol=1e-9)
    assert cx.error == pytest.approx(np.linalg.norm(A - A[:, cx.indices] @ X))


@pytest.mark.parametrize("kind", ["exact", "tiers", "columns", "sampled"])
@pytest.mark.parametrize("n", [4, 6])
def test_an_exact_rank_is_recovered(kind, n):
    A = with_spectrum(np.geomspace(1, 1e-8, 4), 6000, 30)
    cx = made(kind, A.T if kind == "columns" else A, 6).finalize().cx(n)
    A = A - ("center" in KINDS[kind]) * A.mean(axis=0)
    assert np.linalg.norm(A - A[:, cx.indices] @ cx.X) < 1e-13
    assert cx.relative_error < 1e-6


def test_many_columns_need_no_square_matrix():
    result = ss.factorize(RNG.normal(size=(12, 20_000)), 5, power=0, seed=0)
    result.cx(1)
    tracemalloc.start()
    result.cx(5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * result.components.nbytes


def test_it_is_a_named_tuple_of_three_that_keeps_its_errors():
    cx = ss.factorize(DECAYING[:50, :6], 3).cx(2)
    indices, names, X = cx
    assert isinstance(cx, tuple) and len(cx) == 3 and cx[2] is X and cx.error > 0
    assert list(cx._asdict()) == list(cx._fields) == ["indices", "names", "X"]
    pickled = (pickle.loads(pickle.dumps(cx, protocol)) for protocol in range(6))
    for same in (copy.copy(cx), copy.deepcopy(cx), *pickled):
        assert (type(same), same.error, same.relative_error) == (ss.CX, cx.error, cx.relative_error)
        assert_allclose(same.X, X)
    old = pickle.loads((SAVED / "v1/more/names.pickle").read_bytes())["cx"]
    for other in (ss.CX(indices, names, X), cx._replace(X=2 * X), old):
        assert type(other) is ss.CX and np.isnan([other.error, other.relative_error]).all()
    with pytest.raises(AttributeError):
        cx.error = 0.0
