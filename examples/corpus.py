"""Real text that needs no download: the docstrings of the packages that streamsketch installs."""

import re
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import sparse

PACKAGES = ("numpy", "scipy", "numba", "pyarrow", "river", "rich")


def docstrings() -> list[str]:
    """Each distinct docstring, less its code samples. Sources are read, and never imported."""
    found = []
    for package in PACKAGES:
        folder = Path(find_spec(package).origin).parent
        for path in sorted(folder.rglob("*.py")):
            if "tests" not in path.relative_to(folder).parts:
                found += re.findall(r':\n +r?"""(.*?)"""', path.read_text("utf-8"), re.DOTALL)
    prose = (text.partition(">>>")[0].strip() for text in found)
    return [text for text in dict.fromkeys(prose) if len(text) >= 60]


def word_counts(texts: list[str], width: int) -> tuple[sparse.csr_array, np.ndarray]:
    """A row of counts for each text, and the word of each column: the `width` commonest."""
    bags = [Counter(re.findall(r"\b[a-z]{3,}\b", text.lower())) for text in texts]
    users = Counter(word for bag in bags for word in bag)
    words = [word for word, _ in users.most_common(width)]
    column = {word: j for j, word in enumerate(words)}
    cells = [(i, column[w], n) for i, bag in enumerate(bags) for w, n in bag.items() if w in column]
    rows, columns, counts = np.array(cells).T
    shape = len(texts), len(words)
    return sparse.csr_array((counts, (rows, columns)), shape, dtype=float), np.array(words)
