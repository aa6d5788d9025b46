"""Shorten each row by an oblivious random map."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from streamsketch import settings
from streamsketch.arrays import Array, is_dense
from streamsketch.inputs.identity import name_ids
from streamsketch.inputs.reading import Reading
from streamsketch.kernels.randomness import Seed, derive, plain_seed
from streamsketch.projections import FAMILIES, Projection
from streamsketch.rows import Rows


class RandomProjection:
    """A Johnson-Lindenstrauss map, which keeps lengths and inner products on average.

    It learns nothing. Its randomness is keyed by each feature's name, or position if it has no
    name, so workers with the same seed agree whatever order the features come in.

    Parameters
    ----------
    n_components
        The length of a projected row.
    projection
        The family of maps; see `ProjectedProduct`.
    features, missing
        As on the sketches. With ``missing="skip"``, a row with a gap becomes NaN.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.RandomProjection(4, seed=0).transform({"a": 2.0}) ** 2
    array([1., 1., 1., 1.])
    """

    def __init__(
        self,
        n_components: int,
        *,
        projection: str = "sparse",
        seed: Seed = None,
        features: Any = None,
        missing: str = "error",
    ) -> None:
        self._map = Projection(
            settings.choice("projection", projection, FAMILIES),
            settings.whole("n_components", n_components),
            derive("features", plain_seed(seed)),
        )
        self._reading = Reading.checked("rows", features, None, missing)

    @property
    def n_components(self) -> int:
        return self._map.size

    def transform(self, X: Any) -> Array:
        """Project one observation or a batch, given as to ``update``."""
        batch = self._reading.read(X)
        data, names = batch.block.sides[0], batch.labels[0].names
        if is_dense(data):
            used, columns = np.arange(data.shape[1]), data.T
        else:  # only the features that occur, of what may be billions
            used, slots = np.unique(data.indices, return_inverse=True)
            shape = (len(used), data.shape[0])
            columns = sparse.csc_array((data.data, slots, data.indptr), shape=shape).tocsr()
        ids = used.astype(np.uint64) if names is None else name_ids(names)[used]
        projected = np.zeros((self.n_components, data.shape[0]))
        self._map.add([projected], [Rows(columns)], ids)
        out = np.full((batch.offered, self.n_components), np.nan)
        out[batch.block.index] = projected.T
        return out[0] if batch.labels[0].vector else out

    def __repr__(self) -> str:
        return f"RandomProjection({self.n_components}, projection={self._map.family!r})"
