"""QB's adaptive method as the papers give it: dense, in float64, with no centering or scaling.

The sketch never calls this, but the tests hold every fast path to it. The sketch differs in that it
iterates on a block for as long as that gains much, and merges tiers by weight.

References
----------
Halko, Martinsson and Tropp, "Finding structure with randomness", 2011: algorithms 4.4 and 5.1.
Himpe, Leibner and Rave, "Hierarchical approximate proper orthogonal decomposition", 2018.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from streamsketch.numerics.arrays import Array


def truncate(M: Array, size: int) -> Array:
    """The best ``size`` rows for M: B = ΣVᵀ of its truncated SVD. This is the exact route."""
    _, s, Vt = np.linalg.svd(M, full_matrices=False)
    return np.asarray(s[:size, None] * Vt[:size])


def range_finder(M: Array, omega: Array, size: int, iterations: int = 0) -> Array:
    """B = QᵀM, truncated, where Q spans (MMᵀ)^iterations MΩ: randomized subspace iteration."""
    Q = np.linalg.qr(M @ omega).Q
    for _ in range(iterations):
        Q = np.linalg.qr(M @ np.linalg.qr(M.T @ Q).Q).Q
    return truncate(Q.T @ M, size)


def tiered_qb(blocks: Iterable[Array], size: int, rng: np.random.Generator) -> Array:
    """B = QᵀA for a stream of equally long blocks, by merge-and-reduce."""
    tiers: list[tuple[Array, int]] = []  # each tier's B and its number of blocks, oldest first
    for X in blocks:
        warm_start = tiers[-1][0] if tiers else X[:0]
        if not tiers or tiers[-1][1] == 4:
            while len(tiers) > 1 and tiers[-2][1] == tiers[-1][1]:  # carry, as a counter does
                (young, count), (old, _) = tiers.pop(), tiers.pop()
                tiers.append((truncate(np.vstack([old, young]), size), 2 * count))
            tiers.append((X[:0], 0))
        B, count = tiers.pop()
        samples = rng.normal(size=(size + 6 - len(warm_start), len(X))) @ X
        omega = np.vstack([warm_start, samples]).T
        iterations = 0 if len(warm_start) else 2
        tiers.append((range_finder(np.vstack([B, X]), omega, size, iterations), count + 1))
    return truncate(np.vstack([B for B, _ in tiers]), size)
