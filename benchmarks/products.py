"""Product sketches beside SciPy, the exact product and the speed of memory.

The error is the Frobenius error of the estimate of AᵀA, over the norm of AᵀA. A sketch gives its
estimate as two factors, which is less work than to form it, so `LowRankProduct` is timed both
ways beside NumPy's formed one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import clarkson_woodruff_transform

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, faster, fastest, race
from streamsketch.numerics.rows import row_squares


def dense(options: Options) -> Iterator[Line]:
    matrix = data.decaying(65536, 2048)
    stream, judge, repeats = data.batches(matrix), _relative_error(matrix), 2 * options.repeats
    work = "65,536 × 2,048"

    def sweep(parts: list[Any]) -> None:
        for part in parts:
            row_squares(part)

    runs = {
        "SampledProduct(1024)": lambda: data.fed(ss.SampledProduct(1024, seed=0), stream).right,
        "a sweep of row norms": lambda: sweep(stream),
        "a sweep of row norms, in one call": lambda: sweep([matrix]),
    }
    ours, *limits = race(runs, repeats, judge)
    yield faster(work, ours, fastest(limits))

    for size in (256, 1024):
        whole, batched, peer = race(_count_sketches(matrix, size), repeats, judge)
        yield faster(work, whole, peer)
        yield faster(work, batched, peer)

    rng = np.random.default_rng(0)
    rows = rng.integers(64, size=(len(matrix), 4)) + 64 * np.arange(4)
    parts = (rng.choice([-0.5, 0.5], rows.size), rows.ravel(), 4 * np.arange(len(matrix) + 1))
    by_columns = sparse.csc_array(parts, shape=(256, len(matrix)))
    by_rows = by_columns.tocsr()
    runs = {
        "sparse signs, size 256": lambda: data.fed(ss.ProjectedProduct(256, seed=0), stream).right,
        "SciPy CSC × dense": lambda: by_columns @ matrix,
        "SciPy CSR × dense": lambda: by_rows @ matrix,
    }
    ours, *peers = race(runs, repeats, judge)
    for peer in peers:
        yield faster(work, ours, peer)


def low_rank(options: Options) -> Iterator[Line]:
    """The halves of one matrix, as a pair."""
    matrix = data.decaying(32768, 8192)
    first, second = matrix[:, :4096], matrix[:, 4096:]
    stream, exact = list(zip(*map(data.batches, (first, second)), strict=True)), first.T @ second

    def judge(product: Any) -> float:
        return float(np.linalg.norm(np.asarray(product) - exact) / np.linalg.norm(exact))

    def factors(precision: str = "auto") -> Any:
        sketch = ss.LowRankProduct(48, precision=precision, seed=0)
        sketch.consume(stream)
        return sketch.finalize()

    runs = {
        "LowRankProduct(48), as two factors": factors,
        "LowRankProduct(48), formed": lambda: factors().to_array(),
        "LowRankProduct(48), in single precision, as two factors": lambda: factors("single"),
        "NumPy A.T @ B, formed": lambda: first.T @ second,
        "NumPy A.T @ B, in float32": lambda: first.astype("f4").T @ second.astype("f4"),
    }
    factored, formed, single, peer, single_peer = race(runs, options.repeats, judge)
    work = "halves of 32,768 × 8,192"
    yield faster(work, factored, peer)
    yield faster(work, formed, peer)
    yield faster(work, single, peer)
    yield faster(work, single, single_peer)


def _count_sketches(matrix: Any, size: int) -> dict[str, Callable[[], Any]]:
    def ours(stream: list[Any]) -> Any:
        return data.fed(ss.ProjectedProduct(size, projection="countsketch", seed=0), stream).right

    peer = functools.partial(clarkson_woodruff_transform, matrix, size, rng=0)
    return {
        f"CountSketch, size {size}, in one call": functools.partial(ours, [matrix]),
        f"CountSketch, size {size}, in batches": functools.partial(ours, data.batches(matrix)),
        "clarkson_woodruff_transform": peer,
    }


def _relative_error(matrix: Any) -> Callable[[Any], float | None]:
    """A judge of sketches S A. It expands the squared error, so that no estimate is formed."""
    truth = ((matrix.T @ matrix) ** 2).sum()

    def judge(sketch: Any) -> float | None:
        if sketch is None:
            return None
        squared = truth - 2 * ((matrix @ sketch.T) ** 2).sum() + ((sketch @ sketch.T) ** 2).sum()
        return math.sqrt(squared / truth)

    return judge
