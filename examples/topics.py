"""Topics from a stream of documents, with each topic's top words.

Each document is a dict of word counts, so the vocabulary need not be known in advance. Two steps
turn the counts into TF-IDF, which plays down the words that every document has, so no list of stop
words is needed. The components span the topics but mix them. `cx` picks one anchor word for each
topic, and writing the components in terms of those anchors unmixes them.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

import streamsketch as ss
from streamsketch.preprocessing import Idf, Normalize

THEMES = {
    "cooking": "oven flour butter simmer garlic dough recipe roast whisk pepper",
    "astronomy": "orbit comet galaxy telescope planet nebula eclipse lunar quasar meteor",
    "sailing": "mast harbour keel rudder tide anchor hull regatta jib mooring",
    "music": "chord melody tempo violin choir rhythm sonata octave cello encore",
}
STOP_WORDS = ("the", "a", "of", "and", "in")


def documents(count: int) -> Iterator[str]:
    """Made-up texts. Each blends the themes, with stop words and rare words in between."""
    rng = np.random.default_rng(0)
    words = np.array([theme.split() for theme in THEMES.values()])
    for _ in range(count):
        blend = rng.dirichlet(np.full(len(words), 0.2))
        themed = words[rng.choice(len(words), 30, p=blend), rng.integers(words.shape[1], size=30)]
        rare = [f"word{number}" for number in rng.integers(5_000, size=10)]
        yield " ".join([*themed, *rng.choice(STOP_WORDS, 15), *rare])


def find_topics(texts: Callable[[], Iterable[str]], count: int, top: int = 6) -> list[list[str]]:
    """``texts`` opens the stream afresh, since the word frequencies take a pass of their own."""

    def batches() -> Iterator[list[Counter[str]]]:
        bags = (Counter(text.split()) for text in texts())
        while batch := list(itertools.islice(bags, 500)):
            yield batch

    topics = ss.factorize(batches, count, preprocess=[Idf(), Normalize()], power=0, seed=0)
    words = np.array(topics.features)
    unmixed = np.linalg.solve(topics.B[:, topics.cx(count).indices], topics.B)
    return [words[np.argsort(-weights)[:top]].tolist() for weights in unmixed]


def main() -> None:
    for number, words in enumerate(find_topics(lambda: documents(4_000), len(THEMES))):
        print(f"topic {number}: {', '.join(words)}")


if __name__ == "__main__":
    main()
