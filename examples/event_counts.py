"""Count the views of 100,000 pages in one byte each, with the Morris counter.

With ``relative_error=0.2`` a byte counts to four billion.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import streamsketch as ss

PAGES = 100_000


def views() -> Iterator[NDArray[np.int64]]:
    """Batches of made-up page numbers. A few pages get most of the views."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        yield (rng.zipf(1.2, 100_000) - 1) % PAGES


def count_views() -> tuple[ss.MorrisCounter, NDArray[np.int64]]:
    """The counter and, to judge it by, the exact counts."""
    counter = ss.MorrisCounter(per="feature", relative_error=0.2, seed=0)
    exact = np.zeros(PAGES, np.int64)
    for pages in views():
        events = np.arange(len(pages))  # a row for each view, with a one in its page's column
        counter.update(
            sparse.csr_array((np.ones(len(pages)), (events, pages)), (len(pages), PAGES))
        )
        exact += np.bincount(pages, minlength=PAGES)
    return counter, exact


def main() -> None:
    counter, exact = count_views()
    counts = counter.finalize()
    print(f"{counter.count:,} views of {PAGES:,} pages, counted in {counter.nbytes:,} bytes")
    for page in (0, 1, 10, 100, 1_000):
        estimate = f"{counts.value[page]:,.0f} ± {counts.error[page]:,.0f}"
        print(f"page {page:>5}: {estimate:>18}, exactly {exact[page]:,}")


if __name__ == "__main__":
    main()
