"""How near `LowRankProduct` comes to the best product of its rank, and what others do in its room.

All pairs are centered, and the exact route is switched off, as it would give the best itself.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Options
from streamsketch.core import internal

_OTHERS = {
    "Deflated": functools.partial(ss.DeflatedProduct, seed=0),
    "Directions": ss.FrequentDirections,
    "Sampled": functools.partial(ss.SampledProduct, seed=0),
    "Projected": functools.partial(ss.ProjectedProduct, seed=0),
}


def best_product(options: Options) -> Iterator[str]:
    """A table of its own. Other sketches get as many bytes as this one holds when flushed."""
    yield (
        "\n| Pair | Size | Least error | One pass | Sorted, 16 shards | Reported / true | MB | "
        f"{' | '.join(_OTHERS)} |\n{'|---' * 11}|"
    )
    for name, (matrix, order) in _pairs(options).items():
        halves = np.hsplit(matrix, 2)
        truth = data.scatter(matrix, True)[: halves[0].shape[1], halves[0].shape[1] :]
        values = np.linalg.svd(truth, compute_uv=False)
        for size in (64, 256):
            one = _fed(_in_tiers(size, center=True, seed=0), halves)
            shards = zip(one.spawn(16), np.array_split(order, 16), strict=True)
            many = ss.merge(_fed(shard, [h[rows] for h in halves]) for shard, rows in shards)
            results = [one.finalize(), many.finalize()]
            rows = one.nbytes // (8 * matrix.shape[1])
            results += [
                _fed(kind(rows, center=True), halves).finalize() for kind in _OTHERS.values()
            ]
            errors = np.array([np.linalg.norm(result.to_array() - truth) for result in results])
            least, norm = np.linalg.norm(values[size:]), np.linalg.norm(values)
            cells = [f"{least / norm:.2g}", *(f"{error / least:.3f}×" for error in errors[:2])]
            cells += [f"{results[0].error / errors[0]:.2f}", f"{one.nbytes / 1e6:.1f}"]
            cells += [f"{error / least:.3g}×" for error in errors[2:]]
            yield f"| {name} | {size} | {' | '.join(cells)} |"


def _pairs(options: Options) -> dict[str, tuple[Any, Any]]:
    """Matrices whose halves are the pair, each with an order that sorts its rows."""
    images, classes = data.fashion(options.fashion)
    layer = data.activations()
    leading = ss.factorize(layer, 1, center=True, seed=0).transform(layer)[:, 0]
    rng = np.random.default_rng(0)
    late = np.tile(rng.normal(size=(120_000, 400)) / np.arange(1, 401) ** 0.5, 2)
    late += 0.1 * rng.normal(size=late.shape)
    late[90_000:, [399, 799]] += 2.5 * rng.normal(size=(30_000, 1))
    return {
        "Fashion-MNIST's halves": (images, np.argsort(classes, kind="stable")),
        "A late correlation": (late, np.arange(len(late))),
        "The activations' halves": (layer, np.argsort(leading)),
    }


def _in_tiers(size: int, **options: Any) -> Any:
    return internal.tuned(ss.LowRankProduct(size, **options), narrow_share=0.0)


def _fed(sketch: Any, halves: Any) -> Any:
    sketch.consume(list(zip(*map(data.batches, halves), strict=True)))
    sketch.flush()
    return sketch
