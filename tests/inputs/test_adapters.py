"""A new kind of container is one class and one line in the table."""

import numpy as np
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.inputs import containers
from streamsketch.inputs.containers.base import Container
from streamsketch.inputs.named import NamedMatrix
from tests.support.containers import M, assert_same_everywhere


class Ledger:
    """It has none of the methods by which an array or a table is known."""

    def __init__(self, rows):
        self.text = [" ".join(map(str, row)) for row in rows]


class LedgerAdapter(Container):
    types = ((__name__, "Ledger"),)

    def open(self):
        return NamedMatrix(np.loadtxt(self.value.text, ndmin=2))


def test_a_toy_container_is_read_by_every_entry_point(monkeypatch):
    monkeypatch.setattr(containers, "ADAPTERS", [LedgerAdapter, *containers.ADAPTERS])
    assert_same_everywhere(Ledger(M))
    model = ss.factorize([Ledger(M[:10]), Ledger(M[10:])], 2)
    scores = model.scores(Ledger(M)).read_all()
    assert_allclose(np.column_stack(scores.columns), model.transform(M))
