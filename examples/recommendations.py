"""Recommendations from a sparse stream that has a row for each user and a column for each item.

Projecting a user's row on the top components fills in the items that similar users chose. The
sketch holds nothing for each user, so it also serves users that it never saw.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import streamsketch as ss

ITEMS, TASTES, CHOICES = 2_000, 10, 20


def choices(users: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Made-up users. Four in five choices follow the user's taste, and low numbers are popular."""
    shape, per_taste = (users, CHOICES), ITEMS // TASTES
    own = rng.integers(TASTES, size=(users, 1))
    taste = np.where(rng.random(shape) < 0.8, own, rng.integers(TASTES, size=shape))
    return (per_taste * rng.random(shape) ** 2).astype(np.int64) * TASTES + taste


def as_rows(items: NDArray[np.int64]) -> sparse.csr_array:
    users = np.repeat(np.arange(len(items)), items.shape[1])
    counts = sparse.csr_array((np.ones(items.size), (users, items.ravel())), (len(items), ITEMS))
    return counts.sign()


def stream(rng: np.random.Generator) -> Iterator[sparse.csr_array]:
    for _ in range(20):
        yield as_rows(choices(1_000, rng))


def recommend(scores: NDArray[np.float64], known: sparse.csr_array) -> NDArray[np.int64]:
    """The ten best items that each user does not have yet."""
    return np.argsort(np.where(known.toarray(), np.inf, -scores), axis=1)[:, :10]


def hit_rates() -> dict[str, float]:
    """How often a new user's hidden last choice is among the ten recommended."""
    rng = np.random.default_rng(0)
    sketch = ss.QB(TASTES, center=True, seed=0)
    sketch.consume(stream(rng))
    model = sketch.finalize()

    items = choices(1_000, rng)
    items = items[(items[:, :-1] != items[:, -1:]).all(axis=1)]
    known, hidden = as_rows(items[:, :-1]), items[:, -1:]
    scores = {"sketch": model.inverse_transform(model.transform(known)), "popularity": model.mean}
    return {
        name: float((recommend(values, known) == hidden).any(axis=1).mean())
        for name, values in scores.items()
    }


def main() -> None:
    for name, rate in hit_rates().items():
        print(f"{name:<10} has the hidden item in its top ten for {rate:.1%} of new users")


if __name__ == "__main__":
    main()
