"""The advice of the product sketches, of their result and of `matmul`."""

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from tests.advice.small import X, estimate, fed, scatter, square
from tests.support.advice import refused

RNG, TRUE = np.random.default_rng(0), square(X)


@pytest.fixture
def memory(monkeypatch):
    return lambda nbytes: monkeypatch.setattr(limits, "memory_limit", lambda: nbytes)


def is_near(product, true):
    return np.linalg.norm(product.to_array() - true) <= product.error_bound(1e-3) + 1e-9


def test_data_whose_error_underflows():
    with refused(lambda: fed(ss.SampledProduct(12), X * 1e-80).finalize()) as advice:
        advice.follow("rescale it", estimate(fed(ss.SampledProduct(12), X * 1e-80 * 1e80)), TRUE)


@pytest.mark.parametrize("kind", [ss.SampledProduct, ss.FrequentDirections, ss.LowRankProduct])
def test_growing_after_something_was_dropped(kind):
    A = RNG.normal(size=(600, 300)) * 0.9 ** np.arange(300)

    def sketch(size, rows, seed):
        return fed(kind(size, **{} if kind is ss.FrequentDirections else {"seed": seed}), rows)

    small, large = sketch(2, A, 0), sketch(4, 2 * A, 1)
    small.flush()
    with refused(lambda: small.resized(4)) as advice:
        total = ss.merge([sketch(4, A, 0), large]).finalize()
        advice.follow("sketch the data again with size 4", is_near(total, 5 * square(A)), True)
        total = ss.merge([small, large.resized(2)]).finalize()
        advice.follow(
            "to merge, shrink the larger sketches with resized(2)",
            is_near(total, 5 * square(A)),
            True,
        )


def test_matmul_needs_one_way_to_choose():
    with refused(lambda: ss.matmul(X.T, X)) as advice:
        advice.follow("give accuracy=", ss.matmul(X.T, X, accuracy=0.01).to_array(), TRUE, 0.01)
        advice.follow("size", ss.matmul(X.T, X, size=12).to_array(), TRUE)
    with refused(lambda: ss.matmul(X.T, X, 4, method="sampled", accuracy=0.01)) as advice:
        found = ss.matmul(X.T, X, accuracy=0.01).to_array()
        advice.follow("give it without them", found, TRUE, 0.01)


def test_a_result_that_is_too_large_to_write_out(memory):
    A = RNG.normal(size=(2, 100))
    product, true = fed(ss.SampledProduct(2), A).finalize(), square(A)
    memory(10_000)
    with refused(lambda: product.top(1000)) as advice:
        found = abs(product.top(1)["value"][0].as_py())
        advice.follow("ask for fewer", found, abs(np.triu(true, 1)).max())
    with refused(product.to_array) as advice:
        advice.follow("use its factors, left and right", product.left @ product.right, true)


def test_keys_with_centering():
    def product(rows, center, **options):
        return fed(ss.ProjectedProduct(4096, center=center, seed=0), rows, **options)

    with refused(lambda: product(X, True, keys=range(12))) as advice:
        found = estimate(product(X - X.mean(axis=0), False, keys=range(12)))
        advice.follow("center the rows first, and leave center=True out", found, scatter(X), 0.1)
        advice.follow("drop the keys", estimate(product(X, True)), scatter(X), 0.1)


def test_a_function_that_gives_bad_scores():
    def sampled(function):
        return estimate(fed(ss.SampledProduct(12, probabilities=function), X))

    with refused(lambda: sampled(lambda A: A.sum(axis=0))) as advice:
        advice.follow("return one score for each", sampled(lambda A: A.sum(axis=1)), TRUE)
    with refused(lambda: sampled(lambda A: A[:, 0] - 5)) as advice:
        found = sampled(lambda A: abs(A[:, 0] - 5))
        advice.follow("scores must be positive and finite, from", found, TRUE)


def test_an_exact_product_that_does_not_fit_in_memory(memory):
    A = RNG.normal(size=(50, 1)) @ RNG.normal(size=(1, 600))
    memory(2_000_000)
    with refused(lambda: fed(ss.ExactProduct(), A), "600 features") as advice:
        sketches = ss.LowRankProduct(4, seed=0), ss.DeflatedProduct(8, seed=0)
        for product in (fed(sketch, A).finalize() for sketch in sketches):
            advice.follow("use a low-rank or a deflated product", product @ np.eye(600), A.T @ A)
        advice.follow(
            "or fewer features", estimate(fed(ss.ExactProduct(), A[:, :9])), square(A[:, :9])
        )


def test_factors_that_do_not_fit_in_memory(memory):
    A, B = (RNG.normal(size=(600, 1)) @ RNG.normal(size=(1, 200)) for _ in range(2))
    memory(1_500_000)
    with refused(lambda: ss.matmul(A.T, B, 600)) as advice:
        found = ss.matmul(A.T, B, 8, seed=0)
        advice.follow(
            "use a size well under their shared dimension", found.left @ found.right, A.T @ B
        )


def test_a_product_that_does_not_fit_in_memory_at_its_accuracy(memory):
    A = np.outer(RNG.normal(size=1000), RNG.normal(size=300)) + RNG.normal(size=(1000, 300)) / 5
    A, true = A.T.copy(), A @ A.T
    memory(4_000_000)

    def product(B, accuracy):
        return ss.matmul(A.T, B.copy(), accuracy=accuracy, seed=0) @ np.eye(B.shape[1])

    with refused(lambda: product(A, 1e-6)) as advice:
        advice.follow("ask for less accuracy", product(A, 0.1), true, 0.1)
        found = np.hstack([product(part, 1e-6) for part in np.hsplit(A, 4)])
        advice.follow("multiply by a few columns of B at a time", found, true)
