"""The exact route on sparse rows, and at widths where it takes its quicker ways."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.core import internal
from streamsketch.kernels import sparse_syrk
from streamsketch.lowrank.exact import certificates, scatter
from streamsketch.numerics import gram, leading
from streamsketch.numerics.rows import Rows
from tests.laws.test_interrupts import check, merge, update
from tests.lowrank.test_exact import jacobi, mixed
from tests.support.catalog import fed

pytestmark = pytest.mark.filterwarnings("error")


def exact(rank, **options):
    return ss.QB(rank, method="exact", center=True, **options)


def spy(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a: calls.append(a) or function(*a))
    return calls


@pytest.fixture
def wide_at_40(monkeypatch):
    """So that Jacobi's method can give the truth in little time."""
    monkeypatch.setattr(scatter, "_WIDE", 40)
    monkeypatch.setattr(certificates, "_WORTH_ITERATING", 40)
    monkeypatch.setattr(leading, "_LEAST_SIDE", 40)


def thin(count=6000, width=150, dtype=np.float64):
    rng = np.random.default_rng(0)
    return (rng.normal(3, 1, (count, width)) * (rng.random((count, width)) < 0.05)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("threads", ["1", "3"])
def test_the_sparse_product_of_whole_numbers_is_exact(dtype, index, threads, monkeypatch):
    monkeypatch.setenv("STREAMSKETCH_THREADS", threads)
    A, weights = thin(9000, 300).round(), np.arange(9000.0) % 3
    A[:, 7], A[:, 8], A[:, -1], A[5] = 2, 0, 1, 0
    stored = sparse.csr_array(A.astype(dtype))
    stored.indices, stored.indptr = stored.indices.astype(index), stored.indptr.astype(index)
    assert (sparse_syrk.upper_gram(stored, weights) == np.triu(A.T * weights @ A)).all()


@pytest.mark.parametrize("kind", ["plain", "far", "late", "sorted", "weighted", "heavy"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_centering_sparse_rows_cancels_no_digits(kind, dtype, monkeypatch):
    A, weights = thin(dtype=dtype), np.ones(6000)
    calls = spy(monkeypatch, sparse_syrk, "upper_gram")
    if kind == "far":
        A[:, 3] += 1e6
    if kind == "late":
        A[3000:, 3] += 1e3
    if kind == "sorted":
        A = A[np.argsort(A[:, 0])]
    if kind == "weighted":
        weights = np.random.default_rng(1).exponential(size=6000)
    if kind == "heavy":
        A[::100, 3], weights[::100] = A[::100, 3] + 1e5, 1e9
    sketch = exact(20)
    for part in np.split(np.arange(6000), 4):
        sketch.update(sparse.csr_array(A[part]), weights=weights[part])
    centered = (A - np.average(A, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    assert_allclose(sketch.finalize().singular_values, jacobi(centered)[:20], rtol=1e-9)
    assert calls


def test_a_mean_that_was_not_shifted_beforehand_is_subtracted_from_dense_tiles():
    A = thin()
    A[:, 3] += 1e7
    rows = Rows(sparse.csr_array(A), offset=A.mean(axis=0))
    assert_allclose(gram.gram(rows), rows.to_array().T @ rows.to_array(), atol=1e-8)


def test_the_bands_of_a_long_sparse_block_add_up(monkeypatch):
    rng = np.random.default_rng(0)
    A, weights = rng.poisson(0.5, (3001, 7)).astype(float), rng.integers(4, size=3001).astype(float)
    monkeypatch.setattr(sparse_syrk, "_BAND_ENTRIES", 1)
    assert (
        sparse_syrk.upper_gram(sparse.csr_array(A), weights) == np.triu(A.T * weights @ A)
    ).all()


def test_sparse_rows_wait_until_they_pay_for_a_pass_over_the_matrix(monkeypatch):
    A = sparse.random_array((40_000, 600), density=0.01, format="csr", rng=0)
    calls = spy(monkeypatch, sparse_syrk, "upper_gram")
    sketch = fed(exact(3), *(A[start : start + 2000] for start in range(0, 40_000, 2000)))
    assert [len(weights) for _, weights in calls] == [36_000]
    assert sketch.nbytes < 2 * 8 * 600**2


STREAMS = {
    "noise": lambda: mixed(1500, 160),
    "short": lambda: mixed(70, 160),
    "fewer rows than features": lambda: mixed(120, 160),
    "a time": lambda: mixed(1500, 160) * np.where(np.arange(160) == 5, 1e16, 1),
    "short, with a time": lambda: mixed(70, 160) * np.where(np.arange(160) == 5, 1e16, 1),
    "three sizes": lambda: mixed(1500, 160) * np.r_[1e5, 1e12, 3e11, np.ones(157)],
    "two times": lambda: mixed(1500, 160) * np.r_[1e17, 3e14, np.ones(158)],
    "a loud row": lambda: mixed(1500, 160) * np.where(np.arange(1500) == 1490, 1e4, 1)[:, None],
    "twins": lambda: np.tile(mixed(1500, 80) * np.r_[1e4, np.ones(79)], 2),
}


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize("day", [7, 400])
def test_a_running_total_has_each_value_right_to_its_own_size(name, day, wide_at_40):
    A, total = STREAMS[name](), exact(5)
    for start in range(0, len(A), day):
        total.merge(fed(exact(5), A[start : start + day]))
    result, centered = ss.from_bytes(total.to_bytes()).finalize(), A - A.mean(axis=0)
    truth = jacobi(centered if len(A) > 160 else np.pad(centered, ((0, 160), (0, 0))))
    assert_allclose(result.singular_values, truth[:5], rtol=1e-9)
    assert result.error == pytest.approx(np.linalg.norm(truth[5:]), rel=1e-6)


def test_rows_of_low_rank_are_found_whole(wide_at_40):
    A = mixed(1500, 3) @ mixed(3, 160)
    result = fed(exact(5), A).finalize()
    assert_allclose(result.singular_values, [*jacobi(A - A.mean(axis=0))[:3], 0, 0], rtol=1e-9)
    assert result.relative_error < 1e-13


def test_short_shards_share_a_pass_over_the_matrix_and_can_be_interrupted(wide_at_40, monkeypatch):
    A, total = mixed(1100, 160), exact(5)
    days = [fed(exact(5), part) for part in np.split(A[1024:1096], 24)]
    for day in days:
        internal.fold_waiting(day)
    check(total, update(A[:1024]), *map(merge, days[:7]), lambda sketch: sketch.decay(0.5))
    total.update(A[:1024])
    calls = spy(monkeypatch, scatter, "gram")
    for day in days:
        total.merge(day)
    assert len(calls) == 4


@pytest.mark.parametrize("rounding", [0, 1e-7])
@pytest.mark.parametrize("rank", [30, 160])
def test_a_matrix_gives_rows_that_have_it(rank, rounding, wide_at_40):
    A = mixed(400, rank) @ mixed(rank, 160, seed=1)
    noise = rounding * np.random.default_rng(2).normal(size=(160, 160))
    matrix, state = A.T @ A * (1 + noise + noise.T), scatter.Scatter.of(A[:0])
    state.matrix = matrix
    rows = state.as_rows()
    assert_allclose(rows.T @ rows, matrix, rtol=0, atol=(20 * rounding + 1e-13) * matrix.max())
    assert rounding or len(rows) == rank


def test_a_ritz_value_never_certifies_too_much(wide_at_40):
    basis, outcomes = np.linalg.qr(mixed(160, 160)).Q, set()
    for decay in np.geomspace(0.1, 8, 20):
        values = np.arange(1.0, 161) ** -decay
        matrix = basis * values @ basis.T
        assert 0.9 < certificates._ritz_value(matrix, np.arange(160), 20) / values[19] < 1 + 1e-5
        bound = certificates.diagonal_bound(matrix, 20, 1 / 32, None, False)
        outcomes.add(bound is None)
        assert bound is None or values[19] >= bound.min() / 32 * (1 - 1e-9)
    assert outcomes == {False, True}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_needs_few_arrays_of_width_squared(dtype):
    A = np.random.default_rng(0).standard_normal((2048, 1024), dtype)
    A[:, 0] *= 30  # which fails the cheap certificates of float32
    fed(exact(3), A[:300, :100]).finalize()  # loads the kernels
    tracemalloc.start()
    fed(exact(3), A, A, A).finalize()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.3 * 8 * 1024**2 + 8 * A.size


@pytest.mark.parametrize(("length", "route"), [(4095, "exact"), (4096, "tiers")])
def test_strong_wide_data_is_exact_until_its_first_block_is_full(length, route):
    rng, sketch = np.random.default_rng(0), ss.QB(3, seed=0)
    noise = rng.normal(size=(length, 300))
    sketch.update(noise[:, :3] @ rng.normal(size=(3, 300)) + noise / 100)
    assert sketch.finalize().route == route
