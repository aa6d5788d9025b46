"""`Ridge` against scikit-learn. The error is that of the coefficients, against `lstsq`'s."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.linear_model import Ridge, RidgeCV

import streamsketch as ss
from benchmarks.harness import Line, Options, faster, race

ALPHAS = np.logspace(-3, 9, 13)


def regression(options: Options) -> Iterator[Line]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500_000, 100)) @ rng.normal(size=(100, 100)) + 1
    Y = X @ rng.normal(size=(100, 10)) / 100 + 10 * rng.normal(size=(len(X), 10))
    work = "Ridge, 500,000 × 100, 10 targets"
    yield _line(f"{work}, 13 alphas", X, Y, ALPHAS, RidgeCV(ALPHAS), options)
    yield _line(f"{work}, one alpha", X, Y, 1.0, Ridge(), options)

    # Each variable's columns add up to one, so the scatter matrix is singular.
    codes = rng.integers(100, size=(200_000, 10)) + 100 * np.arange(10)
    X = sparse.csr_array((np.ones(codes.size), codes.ravel(), np.arange(0, codes.size + 1, 10)))
    Y = X @ rng.normal(size=(1000, 1)) + rng.normal(size=(len(codes), 1))
    yield _line("Ridge, one-hot 200,000 × 1,000", X, Y, 1.0, Ridge(tol=1e-10), options)


def _line(work: str, X: Any, Y: Any, alpha: Any, peer: Any, options: Options) -> Line:
    mean = np.asarray(X.mean(axis=0))
    gram = X.T @ X - len(Y) * np.outer(mean, mean)
    moments = X.T @ (Y - Y.mean(axis=0))

    def ours() -> tuple[Any, float]:
        sketch = ss.Ridge(alpha, seed=0)
        sketch.update(X, Y)
        model = sketch.finalize()
        return model.coef, model.alpha

    def theirs() -> tuple[Any, float]:
        return peer.fit(X, Y).coef_, getattr(peer, "alpha_", alpha)

    def error(found: tuple[Any, float]) -> float:
        truth = linalg.lstsq(gram + found[1] * np.eye(len(mean)), moments)[0].T
        return float(np.linalg.norm(found[0] - truth) / np.linalg.norm(truth))

    timings = race(
        {"Ridge": ours, f"scikit-learn {type(peer).__name__}": theirs}, options.repeats, error
    )
    return faster(work, *timings)
