"""Products in slices and in place are those of NumPy, and sketches give BLAS its threads back."""

import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

import streamsketch as ss
from streamsketch.kernels import threads
from streamsketch.numerics import blas, gram, linalg
from streamsketch.numerics.rows import Rows
from tests.kernels.test_deployment import alone, limits_here  # noqa: F401 (a fixture)
from tests.support.catalog import fed


@pytest.fixture
def slices(alone, monkeypatch):  # noqa: F811
    """The number of slices of each product. Even small ones are cut, for three threads."""
    if not threads._pooled_blas():
        pytest.skip("needs OpenBLAS")
    counts, in_slices = [], blas.in_slices
    monkeypatch.setattr(threads, "cpu_count", lambda: 3)
    monkeypatch.setattr(blas, "_LEAST_WORK", 2**18)
    monkeypatch.setattr(blas, "in_slices", lambda *a: counts.append(a[-1]) or in_slices(*a))
    return counts


def whole_numbers(*shape, order="C", dtype=np.float64):
    return np.random.default_rng(shape).integers(-9, 10, shape).astype(dtype, order)


@pytest.mark.parametrize("shape", [(1001, 50, 70), (50, 1001, 70), (50, 70, 1001), (1, 999, 999)])
@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_a_product_in_slices_is_exact_on_whole_numbers(shape, orders, slices):
    left = whole_numbers(*shape[:2], order=orders[0], dtype=np.float32)
    right = whole_numbers(*shape[1:], order=orders[1], dtype=np.float32)
    with threads.serial_blas():
        assert_array_equal(blas.matmul(left, right), left @ right, strict=True)
    assert slices[0] > 1


def test_so_is_a_gram_matrix(slices):
    tile = whole_numbers(1001, 70)
    with threads.serial_blas():
        assert_array_equal(gram.gram(Rows(tile)), tile.T @ tile)
    assert slices == [3]


def test_slices_take_no_more_threads_than_blas_was_allowed(slices):
    assert threads.lent_threads() == 1
    for limit in (threadpool_limits, threads.limit_threads):
        for count in (1, 2):
            with limit(count), threads.serial_blas():
                assert threads.lent_threads() == count


def test_the_trial_of_float32_scores_wakes_none_of_blas_threads(slices, monkeypatch):
    rows = np.random.default_rng(0).standard_normal((2000, 40), np.float32)
    pca, matmul, lent = ss.factorize(rows, 5), np.matmul, []
    monkeypatch.setattr(
        np, "matmul", lambda *a, **k: lent.append(threads.lent_threads()) or matmul(*a, **k)
    )
    pca.transform(rows, dtype="float32")
    assert set(lent) == {3}


def test_the_callers_floating_point_settings_hold_in_every_slice(slices):
    large = np.full((1001, 70), 1e30, np.float32)
    with threads.serial_blas(), np.errstate(over="raise"), pytest.raises(FloatingPointError):
        blas.matmul(large, large[:70])


@pytest.mark.parametrize(
    "make",
    [
        lambda: ss.QB(5, center=True, exact_width=0, seed=0),
        lambda: ss.QB(5, center=True, method="exact"),
        lambda: ss.LowRankProduct(5, seed=0),
    ],
)
def test_slices_change_only_rounding_and_their_pace_not_even_that(make, slices, monkeypatch):
    def run():
        result = fed(make(), *np.split(A, 3)).finalize()
        return result.components if isinstance(result, ss.Factorization) else result.left

    A = np.random.default_rng(0).normal(size=(4200, 450)) / np.arange(1, 451)
    sliced = run()
    assert max(slices) > 1
    assert limits_here("blas") == {3}
    monkeypatch.setattr(blas, "run_split", lambda f, n, *_, **__: [f(i, i + 1) for i in range(n)])
    assert_array_equal(run(), sliced)
    monkeypatch.setenv("STREAMSKETCH_LIMIT_BLAS", "0")
    assert_allclose(run(), sliced, atol=1e-9)


def test_a_large_dense_basis_keeps_the_threads_of_blas(slices):
    A = np.random.default_rng(0).normal(size=(600, 300)) / np.arange(1, 301)
    fed(ss.QB(2, oversample=blas.MOST_BASIS_ROWS, both_factors=True), A).finalize()
    assert not slices


def test_ctrl_c_while_the_limit_is_restored_does_not_leave_one_thread(slices, monkeypatch):
    def interrupt(*_):
        monkeypatch.setattr(threads, "_set_threads", set_threads)
        raise KeyboardInterrupt

    set_threads = threads._set_threads
    with pytest.raises(KeyboardInterrupt), threads.serial_blas():
        monkeypatch.setattr(threads, "_set_threads", interrupt)
    assert limits_here("blas") == {3}


def test_beside_another_thread_blas_keeps_its_own(slices):
    done = threading.Event()
    (other := threading.Thread(target=done.wait)).start()
    try:
        with threads.serial_blas():
            assert (limits_here("blas"), threads.lent_threads()) == ({3}, 1)
    finally:
        done.set()
        other.join()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("count", [0, 7, 20])
def test_rows_are_combined_in_place(order, count, monkeypatch):
    monkeypatch.setattr(linalg, "_TILE_ENTRIES", 1000)
    weights, rows = whole_numbers(count, 20), whole_numbers(20, 999, order=order)
    expected = weights @ rows
    assert_array_equal(linalg.combine_in_place(weights, rows), expected)


def test_a_refined_svd_is_orthogonal_where_a_gram_matrix_is_not(monkeypatch):
    monkeypatch.setattr(linalg, "_TILE_ENTRIES", 1000)
    truth, rng = np.geomspace(1, 1.1e-4, 20), np.random.default_rng(0)
    left, right = (linalg.orthonormal(rng.normal(size=(20, width))) for width in (20, 500))
    span, rough = linalg.left_singular(rows := left * truth @ right)
    u, values, weights = linalg.refined_svd(span, rough, rows)
    assert_allclose(values, truth, rtol=1e-11)
    assert_allclose(weights @ rows @ (weights @ rows).T, np.eye(20), atol=1e-11)
    assert_allclose(span.T @ u * values @ weights @ rows, rows, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*resolved")
@pytest.mark.parametrize("exponent", [0, 1, 1.5])
def test_a_long_sparse_block_needs_little_more_than_the_state(exponent, monkeypatch):
    monkeypatch.setattr(linalg, "_TILE_ENTRIES", 2**15)
    count, width, rng = 17_000, 40_000, np.random.default_rng(0)
    chances = np.arange(1.0, width + 1) ** -exponent
    words = rng.choice(width, 5 * count, p=chances / chances.sum())
    A = sparse.csr_array((np.ones(len(words)), (np.arange(count).repeat(5), words)), (count, width))
    fed(ss.QB(2, exact_width=0), A[:600, :500]).finalize()  # loads the kernels
    tracemalloc.start()
    fed(ss.QB(60), A).finalize()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * 8 * width * (80 + 128)
