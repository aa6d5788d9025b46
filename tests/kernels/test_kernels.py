"""Kernels and blocks at sizes that the other tests do not reach, against plain NumPy."""

import os
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.kernels import scatter_add, spmm, sums
from streamsketch.numerics import linalg
from streamsketch.numerics.rows import Rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("nonzeros", [1, 4])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_scatter_add_of_more_rows_than_the_cache_holds(dtype, nonzeros, order):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(5001, 1003)).astype(dtype, order=order)[:, 3:]
    buckets = rng.integers(8, size=(5001, nonzeros)) + 8 * np.arange(nonzeros)
    values = rng.normal(size=buckets.shape)
    weights = np.zeros((32, 5001))
    weights[buckets, np.arange(5001)[:, None]] = values
    out = np.ones((32, 1000))
    squares = scatter_add.add_dense(out, matrix, buckets, values)
    assert_allclose(out, 1 + weights @ matrix, atol=1e-10)
    if order == "C":
        assert_allclose(squares, (matrix.astype(float) ** 2).sum(axis=1))


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("nonzeros", "size"), [(1, 300), (4, 32), (4, 300)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_scatter_add_onto_a_base(order, nonzeros, size, threads, monkeypatch):
    monkeypatch.setenv("STREAMSKETCH_THREADS", str(threads))
    monkeypatch.setattr(scatter_add, "_CACHED_ENTRIES", 1)
    rng = np.random.default_rng(0)
    matrix = np.asarray(rng.random((1301 if nonzeros > 1 else 301, 1104)), order=order)[:, 3:]
    band = size // nonzeros
    buckets = rng.integers(band, size=(len(matrix), nonzeros)) + band * np.arange(nonzeros)
    values, base = rng.normal(size=buckets.shape), rng.normal(size=(size, 1101))
    weights = np.zeros((size, len(matrix)))
    weights[buckets, np.arange(len(matrix))[:, None]] = values
    expected, out = base + weights @ matrix, np.full_like(base, np.nan)
    squares = scatter_add.add_dense(out, matrix, buckets, values, base)
    scatter_add.add_dense(base, matrix, buckets, values)
    assert_allclose([out, base], [expected, expected], atol=1e-10)
    if order == "C":
        assert_allclose(squares, (matrix**2).sum(axis=1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [1, 2, 1001])
@pytest.mark.parametrize("order", ["C", "F"])
def test_squares_and_dots(order, length, dtype):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(length, 603)).astype(dtype, order=order)[:, 3:]
    direction, exact = rng.normal(size=600), matrix.astype(float)
    expected = [(exact**2).sum(axis=1), exact @ direction]
    assert_allclose(sums.squares_and_dots(matrix, direction), expected, atol=1e-10)


@pytest.mark.parametrize("family", ["countsketch", "sparse"])
def test_sides_and_twins_that_see_one_array_do_not_share_an_image(family):
    matrix = np.random.default_rng(0).normal(size=(300, 5))
    first, second, alone = (ss.ProjectedProduct(8, projection=family, seed=0) for _ in range(3))
    twins = ss.Bundle(first=first, second=second)
    for batch, weights in [(matrix, None), (matrix + 1, 2.0), (matrix + 2, None)]:
        twins.update(batch, batch, weights=weights)
        alone.update(np.asfortranarray(batch), weights=weights)
    for result in twins.finalize().values():
        assert_allclose(result.to_array(), alone.finalize().to_array())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [14, 400])
def test_sparse_products_with_rows_of_every_length_and_factors_of_every_width(length, dtype):
    rng = np.random.default_rng(0)
    matrix = np.tril(rng.normal(size=(length, 13)), -1).astype(dtype)
    stored, slack = sparse.csr_array(matrix), 2000 * np.finfo(dtype).eps
    for width in range(1, 180):
        right, left = (rng.normal(size=(n, width)).astype(dtype) for n in (13, length))
        assert_allclose(spmm.times_dense(stored, right), matrix @ right, atol=slack)
        assert_allclose(Rows(stored).rmatmat(left.T).T, matrix.T @ left, atol=slack)


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="for tox's bounds environment")
def test_bounds_are_checked_in_simd_vectors_too():
    matrix = sparse.csr_array(np.ones((2, 3)))
    with pytest.raises(IndexError):
        spmm.times_dense(matrix, np.ones((2, 8)))  # one row short


def test_an_array_of_very_wide_rows_is_not_copied():
    matrix = np.tile(np.random.default_rng(0).normal(size=(256, 9000)), (32, 1))
    ss.QB(2, seed=0).consume(matrix[:1024])  # loads the kernels
    tracemalloc.start()
    ss.QB(2, seed=0).consume(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < matrix.nbytes / 20


def test_the_largest_entry_gives_the_sign_and_the_first_breaks_a_tie():
    rows = np.array([[1, -2], [-1, 2], [-1, -2], [-1, 1 + 1e-12], [1, -1 - 1e-12], [0, 0]])
    assert linalg.leading_signs(rows).ravel().tolist() == [-1, 1, -1, -1, 1, 1]
