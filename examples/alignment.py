"""Align two spaces: the words of a docstring's first paragraph, and the words of the rest.

The factors of `LowRankProduct` are the directions in which two sides covary most, as in partial
least squares. They map both sides into one small space, where a summary lies near its own text.
"""

import numpy as np
from corpus import docstrings, word_counts
from scipy import sparse

import streamsketch as ss

SIZE, HELD_OUT = 100, 500


def tf_idf(texts: list[str], width: int) -> sparse.csr_array:
    counts = word_counts(texts, width)[0].log1p()
    weighted = counts * np.log(len(texts) / (counts > 0).sum(axis=0))
    return sparse.csr_array(weighted / np.sqrt(weighted.power(2).sum(axis=1) + 1e-9)[:, None])


def hit_rate(queries: np.ndarray, answers: np.ndarray) -> float:
    """How often a query's own answer is among the ten nearest, by cosine."""
    likeness = queries @ answers.T / (np.linalg.norm(answers, axis=1) + 1e-9)
    return float(((likeness >= likeness.diagonal()[:, None]).sum(axis=1) <= 10).mean())


def hit_rates() -> dict[str, float]:
    pairs = [text.split("\n\n", 1) for text in docstrings() if "\n\n" in text]
    order = np.random.default_rng(0).permutation(len(pairs))
    # Each side has a vocabulary of its own, so equal columns are not equal words.
    A = tf_idf([pairs[i][0] for i in order], 2000)
    B = tf_idf([pairs[i][1] for i in order], 4000)

    sketch = ss.LowRankProduct(SIZE, center=True, seed=0)
    for start in range(HELD_OUT, len(pairs), 1000):
        sketch.update(A[start : start + 1000], B[start : start + 1000])
    cross = sketch.finalize()

    summaries, texts = A[:HELD_OUT] - cross.mean, B[:HELD_OUT] - cross.target_mean
    lengths = np.linalg.norm(cross.left, axis=0)  # the square roots of the singular values
    return {
        "aligned": hit_rate(summaries @ cross.left / lengths, texts @ cross.right.T / lengths),
        "chance": 10 / HELD_OUT,
    }


if __name__ == "__main__":
    print(f"How often an unseen summary finds its own text in the nearest 10 of {HELD_OUT}")
    for name, rate in hit_rates().items():
        print(f"  {name:10}{rate:.0%}")
