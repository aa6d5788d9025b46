"""The result of `complete`."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamsketch.checks import limits
from streamsketch.completion.variational import Factors, less_origin
from streamsketch.core.result import saved_array, saved_count, saved_number
from streamsketch.core.saving import Restore
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Features
from streamsketch.inputs.fitted import FittedReader
from streamsketch.inputs.named import Names
from streamsketch.inputs.reader import UNOBSERVED, Reader
from streamsketch.numerics.arrays import Array
from streamsketch.scoring.models import ComponentModel
from streamsketch.scoring.projection import Projector
from streamsketch.scoring.scorer import Scorer
from streamsketch.storage.trees import Tree, require


@dataclass(frozen=True, eq=False, repr=False)
class Completion(ComponentModel):
    """A probabilistic PCA that was fitted to the observed entries alone.

    A row's predictions are ``transform(row) @ components + mean``. Its scores come from the entries
    that it has, and are drawn toward zero as far as those leave them uncertain. So scores vary less
    than ``explained_variance``, and a row with no entries is predicted as ``mean``.

    Attributes
    ----------
    components
        Orthonormal directions in feature space, one to a row, the strongest first.
    explained_variance
        The variance that whole rows have along each, the noise included. It falls toward
        ``noise_variance`` for components that the data does not support.
    mean
        Each feature's mean over all rows, observed or not. A feature with no entries gets the mean
        of all entries.
    noise_variance
        The variance of an entry that the components do not explain.
    count
        The number of observations.
    passes
        How often the data was read.
    """

    components: Array
    explained_variance: Array
    mean: Array
    noise_variance: float
    count: int
    passes: int
    _lengths: Array  # of the loadings along each component
    _variances: Array  # of each feature's loadings, a row for each feature
    _features: Features
    _reader: Reader

    @property
    def rank(self) -> int:
        """The number of components."""
        return len(self.components)

    @property
    def features(self) -> Names | None:
        """The features' names, or None if they had none."""
        return self._features.names

    def fill(self, X: Any) -> Array:
        """The observations ``X`` as dense rows in the order of `features`, with gaps predicted."""
        block = self._scorer.read(X)
        what = f"a dense array of {len(block):,} x {len(self.mean):,}"
        limits.check_memory(8 * len(block) * len(self.mean), what, "fill fewer rows at a time")
        out = self._scorer.model.rows(self._scorer.of_block(block))
        if len(block):
            cells = block.sides[0].tocoo()
            out[cells.row, cells.col] = cells.data
        return out[0] if block.given[0].vector else self._oriented(out)

    def __repr__(self) -> str:
        return (
            f"<Completion of rank {self.rank}: {self.count:,} observations, {len(self.mean):,} "
            f"features, noise variance {self.noise_variance:.3g}>"
        )

    @cached_property
    def _scorer(self) -> Scorer:
        own = self.components.T * self._lengths, self._variances
        loadings, variances = (np.pad(each, ((0, 0), (0, 1))) for each in own)  # μ is the origin
        factors = Factors(loadings, variances, self.noise_variance or 1.0)
        spreads = np.sqrt(self.explained_variance)
        model = _Inference(self.mean, self.components, spreads, factors, self._lengths)
        return Scorer(FittedReader(self._reader, self._features), model)

    def _to_tree(self) -> Tree:
        tree = {f.name.lstrip("_"): getattr(self, f.name) for f in dataclasses.fields(self)}
        reader = {name: self._reader.settings()[name] for name in READING_OPTIONS}
        return tree | {"features": self._features.to_tree(), "reader": reader}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        features = Features.from_tree(tree["features"])
        require(tree["reader"].keys() == set(READING_OPTIONS), "a setting is missing")
        components = saved_array(tree["components"], None, features.width)
        rank, width = components.shape
        explained, lengths = (saved_array(tree[k], rank) for k in ("explained_variance", "lengths"))
        variances = saved_array(tree["variances"], width, rank)
        negative = any((array < 0).any() for array in (explained, lengths, variances))
        require(rank > 0 and not negative, "a number is out of range")
        mean, noise = saved_array(tree["mean"], width), saved_number(tree["noise_variance"])
        count, passes = (saved_count(tree[name], least=1) for name in ("count", "passes"))
        parts = count, passes, lengths, variances, features
        return cls(components, explained, mean, noise, *parts, observing(**tree["reader"]))


READING_OPTIONS = ("by", "features", "exclude", "feature_dims")


def observing(**options: Any) -> Reader:
    """A reader with these `READING_OPTIONS`, whose rows store just what was observed."""
    return dataclasses.replace(Reader.checked(**options), missing=UNOBSERVED)


@dataclass(frozen=True)
class _Inference(Projector):
    """Scores that are the posterior means of z, in the units of the data."""

    factors: Factors
    lengths: Array

    def scores(self, block: Block, single: bool) -> Array:
        z = self.factors.scores(less_origin(block.sides[0], self.mean))
        return np.asarray((z * self.lengths).T)

    def rows(self, scores: Array) -> Array:
        return np.asarray(scores.T @ self.directions + self.mean)

    def residuals(self, block: Block, scores: Array) -> Array:
        rest = (cells := less_origin(block.sides[0], self.mean).tocoo()).data
        for direction, score in zip(self.directions, scores, strict=True):
            rest -= direction[cells.col] * score[cells.row]
        return np.sqrt(np.bincount(cells.row, rest**2, len(block)))
