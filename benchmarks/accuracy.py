"""Whether the error that a product reports is its true one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import streamsketch as ss
from benchmarks.harness import Options


def reported(options: Options) -> Iterator[str]:
    """A table of its own: the error that a product reports over the true one, in 100 runs."""
    rng, count = np.random.default_rng(0), 2000
    sizes, is_rare = rng.uniform(1, 2, (count, 1)), np.arange(count)[:, None] % 100 == 57
    pairs = {
        "Terms of which a hundredth disagree": lambda: (sizes, np.where(is_rare, -1.0, 1.0)),
        "A decaying spectrum": lambda: [rng.normal(size=(count, 100)) / np.arange(1, 101)] * 2,
    }
    yield "\n| Pair | Sketch | Reported / true: least, median, most |\n|---|---|---|"
    for name, pair in pairs.items():
        for method in ("sampled", "directions") if "spectrum" in name else ("sampled",):
            ratios = []
            for seed in range(100):
                A, B = pair()
                product = ss.matmul(A.T, B, 32, method=method, seed=seed)
                ratios.append(product.error / np.linalg.norm(product.to_array() - A.T @ B))
            figures = ", ".join(f"{ratio:.2f}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
            yield f"| {name} | {method} | {figures} |"
