"""Recommendations from a log of plays, which has a line for each play, in time order.

`Entries` turns the log into a sparse row for each user, in bounded memory. Projecting such a row on
the top components fills in the songs that similar users played. The model holds nothing for each
user, so it also serves users that it never saw.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import streamsketch as ss

USERS, SONGS, TASTES, DAYS = 20_000, 2_000, 10, 20


def choose(users: NDArray[np.int64], rng: np.random.Generator) -> NDArray[np.int64]:
    """A song for each made-up user. Four in five suit their taste, and low numbers are popular."""
    follows, popular = rng.random((2, len(users)))
    taste = np.where(follows < 0.8, users % TASTES, rng.integers(TASTES, size=len(users)))
    return (SONGS // TASTES * popular**2).astype(np.int64) * TASTES + taste


def log(rng: np.random.Generator) -> Iterator[pa.Table]:
    """A table for each day. A path to Parquet or CSV files would do as well."""
    for _ in range(DAYS):
        users = rng.integers(USERS, size=USERS)
        yield pa.table({"user": users, "song": choose(users, rng)})


def top_ten(songs: NDArray[np.int64], scores: NDArray[np.float64], known: list[int]) -> list[int]:
    """The best songs that the user has not played yet."""
    best = songs[np.argsort(-scores)[: 10 + len(known)]].tolist()
    return [song for song in best if song not in known][:10]


def hit_rates() -> dict[str, float]:
    """How often the song that a new user plays next is among the ten recommended."""
    rng = np.random.default_rng(0)
    model = ss.factorize(ss.Entries(log(rng), "user", "song"), TASTES, center=True, seed=0)

    histories = [choose(np.full(DAYS, user), rng).tolist() for user in range(1_000)]
    trials = [(known, hidden) for *known, hidden in histories if hidden not in known]
    filled = model.inverse_transform(model.transform([Counter(known) for known, _ in trials]))
    songs, hits = np.array(model.features), {"sketch": 0, "popularity": 0}
    for (known, hidden), scores in zip(trials, filled, strict=True):
        hits["sketch"] += hidden in top_ten(songs, scores, known)
        hits["popularity"] += hidden in top_ten(songs, model.mean, known)
    return {name: count / len(trials) for name, count in hits.items()}


def main() -> None:
    for name, rate in hit_rates().items():
        print(f"{name:<10} has the next song in its top ten for {rate:.1%} of new users")


if __name__ == "__main__":
    main()
