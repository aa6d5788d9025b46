"""Recommendations from a log of plays, which has a line for each play, in time order.

`Entries` turns the log into a sparse row for each user, in bounded memory. Projecting such a row on
the top components fills in the songs that similar users played. The model holds nothing for each
user, so it also serves users that it never saw.

A song that was not played counts as zero, since that says something of a user's taste. For ratings,
where a gap is just unknown, `streamsketch.complete` takes the place of `factorize`.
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


def hit_rates() -> dict[str, float]:
    """How often the song that a new user plays next is among the ten recommended."""
    rng = np.random.default_rng(0)
    model = ss.factorize(ss.Entries(log(rng), "user", "song"), TASTES, center=True, seed=0)

    histories = [choose(np.full(DAYS, user), rng).tolist() for user in range(1_000)]
    trials = [(known, hidden) for *known, hidden in histories if hidden not in known]
    popular = np.array(model.features)[np.argsort(-model.mean)][: DAYS + 10].tolist()
    hits = {"sketch": 0, "popularity": 0}
    for known, hidden in trials:
        hits["sketch"] += hidden in model.recommend(Counter(known), 10)["feature"].to_pylist()
        hits["popularity"] += hidden in [song for song in popular if song not in known][:10]
    return {name: count / len(trials) for name, count in hits.items()}


def main() -> None:
    for name, rate in hit_rates().items():
        print(f"{name:<10} has the next song in its top ten for {rate:.1%} of new users")


if __name__ == "__main__":
    main()
