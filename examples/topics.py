"""Topics from a stream of documents, with each topic's top words.

Each document is a dict of word counts, so the vocabulary need not be known in advance. The
components of the sketch span the topics but mix them. `cx` unmixes them: it picks one anchor word
for each topic, and writes every other word in terms of the anchors.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

import streamsketch as ss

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


def find_topics(texts: Iterable[str], count: int, top: int = 6) -> list[list[str]]:
    sketch = ss.QB(count, seed=0)
    bags = (Counter(word for word in text.split() if word not in STOP_WORDS) for text in texts)
    while batch := list(itertools.islice(bags, 500)):
        sketch.update(batch)
    result = sketch.finalize()
    words = np.array(result.features)
    return [words[np.argsort(-weights)[:top]].tolist() for weights in result.cx(count).X]


def main() -> None:
    for number, words in enumerate(find_topics(documents(4_000), len(THEMES))):
        print(f"topic {number}: {', '.join(words)}")


if __name__ == "__main__":
    main()
