"""A new sketch is one algorithm, and the shared keywords show on every class."""

import inspect
import pickle
import pydoc
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.core.algorithm import Algorithm, Settings
from streamsketch.core.keywords import SHARED, Centered
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.state import weighted
from streamsketch.numerics.arrays import Sides
from tests.support.catalog import KINDS, fed, rows


@dataclass
class Sums:
    squares: Sides = weighted(1)


class Squaring(Algorithm):
    @classmethod
    def blank(cls, settings, widths):
        return Sums(Sides([np.zeros(widths[0])]))

    def fold(self, block):
        self.state.squares[0] += (block.sides[0].to_array() ** 2).sum(axis=0)
        return self

    def combine(self, other, merge):
        self.state.squares[0] += other.state.squares[0]
        return self.fold(merge.mean_correction) if merge.mean_correction else self

    def result(self):
        return self.settings.factor * self.state.squares[0]


@dataclass(frozen=True)
class Factor(Settings):
    factor: int


class ColumnSquares(MatrixSketch):
    def __init__(self, factor=1, **shared: Unpack[Centered]):
        super().__init__(Squaring, Factor(factor), shared)


def test_one_algorithm_gives_the_whole_life_cycle():
    A = rows(3000)
    total = ss.merge(map(fed, ColumnSquares(3, center=True).spawn(3), np.split(A, 3)))
    total.decay(0.5)
    total = pickle.loads(pickle.dumps(ss.from_bytes(total.to_bytes())))
    np.testing.assert_allclose(total.finalize(), 3 * 1500 * A.var(axis=0))
    assert repr(total).startswith("<ColumnSquares(factor=3, center=True): 3,000 observations")
    with pytest.raises(ss.MergeError, match="factor is 3 here and 1 in the other"):
        total.merge(fed(ColumnSquares(center=True), A))


CLASSES = {type(kind()) for kind in KINDS.values() if isinstance(kind(), MatrixSketch)}


@pytest.mark.parametrize("cls", sorted(CLASSES, key=str))
def test_help_shows_the_shared_keywords(cls):
    parameters, text = inspect.signature(cls).parameters, pydoc.render_doc(cls)
    assert "shared" not in parameters
    for name in ("by", "features", "targets", "missing"):
        assert parameters[name].default == SHARED[name][0]
        assert SHARED[name][1] in text


@pytest.mark.parametrize(
    "build",
    [
        lambda: ss.QB(2, centre=True),
        lambda: ss.ExactProduct(seed=0),
        lambda: ss.MorrisCounter(center=True),
    ],
)
def test_a_keyword_that_a_class_lacks_is_refused(build):
    with pytest.raises(TypeError, match="unexpected keyword argument"):
        build()
