"""Kernels and blocks at sizes that the other tests do not reach, against plain NumPy."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.numerics import csr, dense


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("nonzeros", [1, 4])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_scatter_of_more_rows_than_the_cache_holds(dtype, nonzeros, order):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(5001, 1003)).astype(dtype, order=order)[:, 3:]
    buckets = rng.integers(8, size=(5001, nonzeros)) + 8 * np.arange(nonzeros)
    values = rng.normal(size=buckets.shape)
    weights = np.zeros((32, 5001))
    weights[buckets, np.arange(5001)[:, None]] = values
    out = np.ones((32, 1000))
    squares = dense.scatter(out, matrix, buckets, values)
    assert_allclose(out, 1 + weights @ matrix, atol=1e-10)
    if order == "C":
        assert_allclose(squares, (matrix.astype(float) ** 2).sum(axis=1))


def test_a_sparse_product_with_rows_of_every_length():
    rng = np.random.default_rng(0)
    matrix, factor = np.tril(rng.normal(size=(14, 13)), -1), rng.normal(size=(13, 19))
    assert_allclose(csr.times_dense(sparse.csr_array(matrix), factor), matrix @ factor)


def test_an_array_of_very_wide_rows_is_not_copied():
    matrix = np.tile(np.random.default_rng(0).normal(size=(256, 9000)), (32, 1))
    ss.QB(2, seed=0).consume(matrix[:1024])  # loads the kernels
    tracemalloc.start()
    ss.QB(2, seed=0).consume(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < matrix.nbytes / 20
