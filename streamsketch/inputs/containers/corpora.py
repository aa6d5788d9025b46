"""gensim's corpora, whose documents are lists of (term number, value), as sparse rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError
from streamsketch.inputs.containers.base import Container, Needed
from streamsketch.inputs.named import NamedMatrix

_DOCUMENTS, _ENTRIES = 2**14, 2**20
ADVICE = "if these are gensim's (term, count) pairs, give map(dict, corpus) to consume()"


class Corpus(Container):
    """A corpus whose term j is feature j. As with dicts, a later document may add a feature."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        names = [c.__name__ for c in type(value).__mro__ if c.__module__.startswith("gensim.")]
        return isinstance(value, Iterable) and any("Corpus" in n or n == "MmReader" for n in names)

    def open(self) -> NamedMatrix:
        return _rows(list(map(list, self.value)), _declared(self.value))

    def slices(self, by: str, needed: Needed = list) -> Iterator[NamedMatrix]:
        width, documents, entries = _declared(self.value), [], 0
        for document in self.value:
            documents.append(document := list(document))
            entries += len(document)
            if len(documents) == _DOCUMENTS or entries >= _ENTRIES:
                yield (batch := _rows(documents, width))
                width, documents, entries = batch.data.shape[1], [], 0
        if documents:
            yield _rows(documents, width)

    shards = slices


def looks_like_document(value: Any) -> bool:
    """Whether a plain list could be a gensim document, as well as rows of two numbers."""
    if type(value) is not list or not value:
        return False
    if not all(type(pair) is tuple and len(pair) == 2 for pair in value):
        return False
    terms = [term for term, _ in value]
    whole_numbers = all(isinstance(term, int | np.integer) and term >= 0 for term in terms)
    return whole_numbers and len(set(terms)) == len(terms)


def _declared(corpus: Any) -> int:
    return int(getattr(corpus, "num_terms", None) or 0)


def _rows(documents: list[list[Any]], width: int) -> NamedMatrix:
    pairs = list(itertools.chain.from_iterable(documents))
    try:
        terms, values = np.array(pairs or np.empty((0, 2)), np.float64).T
        if terms.ndim != 1 or not (np.isfinite(terms) & (terms >= 0)).all() or (terms % 1).any():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "a document of this corpus is not a list of (term number, value)",
            "turn off its metadata",
            "convert texts with dictionary.doc2bow",
        ) from None
    limits.check_width(width := max(width, int(terms.max(initial=-1)) + 1))
    starts = np.cumsum([0, *map(len, documents)])
    parts = (values.copy(), terms.astype(np.int64), starts)
    matrix = sparse.csr_array(parts, (len(documents), width))
    return NamedMatrix(matrix, tuple(range(width)), open=True)
