"""Long blocks of text, whose search starts among the heaviest features."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds

import streamsketch as ss
from streamsketch.numerics.rows import Rows
from streamsketch.subspace.warm_start import sparse_warm_start

COUNT, WIDTH = 17_000, 30_000


def text(dtype=np.float64):
    """Words by Zipf's law. The last feature is nearly constant, and only a mean would show it."""
    rng = np.random.default_rng(0)
    words = rng.permutation(WIDTH - 1)[rng.zipf(1.2, size=(COUNT, 5)) % (WIDTH - 1)]
    words[:, -1] = WIDTH - 1
    cells = (rng.uniform(1, 1.1, words.size), (np.arange(COUNT).repeat(5), words.ravel()))
    return sparse.csr_array(cells, shape=(COUNT, WIDTH), dtype=dtype)


def operator(A, weights, center):
    roots = np.sqrt(weights)[:, None]
    mean = center * (weights @ A / weights.sum())

    def times(columns):
        columns = columns.reshape(WIDTH, -1)
        return roots * (A @ columns - mean @ columns)

    def back(columns):
        columns = roots * columns.reshape(COUNT, -1)
        return A.T @ columns - np.outer(mean, columns.sum(axis=0))

    energy = weights @ A.power(2).sum(axis=1) - weights.sum() * (mean @ mean)
    return LinearOperator(A.shape, times, back, times, np.float64, back), mean, energy


def caught(X, directions):
    best = svds(X, len(directions), return_singular_vectors=False, rng=0)
    return ((X @ directions.T) ** 2).sum() / (best @ best)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_start_is_near_the_leading_directions(center, weighted):
    A = text()
    rare = np.argsort(A.sum(axis=0))[-100]
    weights = 1 + 500.0 * weighted * (A[:, [rare]].toarray()[:, 0] > 0)
    X, mean, energy = operator(A, weights, center)
    rows = Rows(A, np.sqrt(weights) if weighted else None, mean if center else None)
    guide = sparse_warm_start(rows, energy, 12, key=0).to_array()
    assert_allclose(guide @ guide.T, np.eye(12), atol=1e-9)
    assert caught(X, guide) > 0.99


def test_there_is_no_start_where_no_features_stand_out():
    A = sparse.random_array((COUNT, 2000), density=0.003, format="csr", rng=0)
    assert sparse_warm_start(Rows(A), A.data @ A.data, 12, key=0) is None


@pytest.mark.parametrize(("dtype", "rounding"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_a_long_block_gives_a_true_error_in_any_batches(dtype, rounding):
    A, results = text(dtype), []
    for size in (COUNT, 3000):
        sketch = ss.QB(10, center=True, seed=0)
        sketch.consume(A[start : start + size] for start in range(0, COUNT, size))
        results.append(sketch.finalize())
    whole, batched = results
    X, _, energy = operator(A.astype(np.float64), np.ones(COUNT), center=True)
    assert caught(X, whole.components) > 0.999
    assert whole.error**2 == pytest.approx(energy - (whole.singular_values**2).sum(), rel=rounding)
    assert_allclose(batched.components, whole.components, atol=rounding)
