"""Shorten each row by an oblivious random map."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from scipy import sparse

from streamsketch.checks import limits, settings
from streamsketch.core.saving import Restore, Savable
from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs.block import Block
from streamsketch.inputs.convert import by_name, open_batch
from streamsketch.inputs.features import Features
from streamsketch.inputs.identity import name_ids
from streamsketch.inputs.named import Columns
from streamsketch.inputs.reader import Missing, Reader
from streamsketch.inputs.selection import excluded_in_vain
from streamsketch.inputs.steps import pipeline
from streamsketch.inputs.steps.base import Step
from streamsketch.numerics.arrays import Array, is_dense
from streamsketch.numerics.projections import FAMILIES, SPARSE_FAMILIES, Family, Projection
from streamsketch.numerics.randomness import Seed, derive, plain_seed
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import Tree

_DIGITS = 'columns that are numbered, as 0 or 1, and columns named by text, as "0" or "1"'
_UNRELATED = {
    ("none", "digits"): _DIGITS,
    ("integers", "digits"): _DIGITS,
    ("none", "other"): "columns with names and columns without",
}


class RandomProjection(Savable):
    """A Johnson-Lindenstrauss map, which keeps lengths and inner products on average.

    It learns nothing. Its randomness is keyed by each feature's name, or position if it has no
    name, so workers with the same seed agree whatever order the features come in.

    Parameters
    ----------
    n_components
        The length of a projected row.
    projection
        The family of maps; see `ProjectedProduct`.
    seed, features, exclude, missing, preprocess
        As on the sketches. With ``missing="skip"``, a row with a gap becomes NaN. The steps must
        have learned already.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.RandomProjection(4, seed=0).transform({"a": 2.0}) ** 2
    array([1., 1., 1., 1.])
    """

    _namings: frozenset[str] = frozenset()  # each `_naming` of the batches so far; never saved

    def __init__(
        self,
        n_components: int,
        *,
        projection: Family = "sparse",
        seed: Seed = None,
        features: settings.GivenPatterns = None,
        exclude: settings.GivenPatterns = None,
        missing: Missing = "error",
        preprocess: Step | Iterable[Step] | None = None,
    ) -> None:
        self._map = Projection(
            settings.choice("projection", projection, FAMILIES),
            settings.whole("n_components", n_components),
            derive("features", plain_seed(seed)),
        )
        self._check_memory(1, 0)
        self._reader = Reader.checked(
            "rows", features, None, missing, exclude, preprocess=preprocess
        )
        try:
            self._reader.steps.require_learned()
        except InputError as error:  # no engine runs a projection
            raise error.with_remedies(error.remedies[0]) from None

    @property
    def n_components(self) -> int:
        """The length of a projected row."""
        return self._map.size

    def transform(self, X: Any) -> Array:
        """Project ``X``, which is one observation or a batch, given as to `Sketch.update`."""
        block = self._read(X)
        if not block.offered:
            return np.empty((0, self.n_components))
        block, given = self._reader.preprocess(block, Features())
        data, names = block.sides[0], given[0].names
        self._notice(names)
        if is_dense(data):
            used, columns = np.arange(data.shape[1]), data.T
        else:  # there may be billions of features, so take only those that occur
            used, slots = np.unique(data.indices, return_inverse=True)
            shape = (len(used), data.shape[0])
            columns = sparse.csc_array((data.data, slots, data.indptr), shape=shape).tocsr()
        ids = used.astype(np.uint64) if names is None else name_ids(names)[used]
        self._check_memory(block.offered, len(used))
        projected = np.zeros((self.n_components, data.shape[0]))
        self._map.add([projected], [Rows(columns)], ids)
        out = np.full((block.offered, self.n_components), np.nan)
        out[block.index] = projected.T
        return out[0] if block.given[0].vector else out

    def _check_memory(self, rows: int, features: int) -> None:
        """The result is held twice, and a dense map is made for 64 features at a time or more."""
        slab = 0 if self._map.family in SPARSE_FAMILIES else min(features, 64)
        limits.check_memory(
            8 * self.n_components * (2 * rows + slab),
            f"a projection of {rows:,} row{'s' * (rows != 1)} to {self.n_components:,} components",
            "use a smaller n_components",
            *["transform fewer rows at a time"] * (rows > 1),
        )

    def _notice(self, names: Sequence[Hashable] | None) -> None:
        """Warn, once, if columns that were numbered come with other names, or the reverse."""
        if (naming := _naming(names)) in self._namings:
            return
        self._namings = seen = self._namings | {naming}
        for pair, how in _UNRELATED.items():
            if naming in pair and seen.issuperset(pair):
                warn(
                    f"this RandomProjection has had {how}. It draws a feature's random numbers by "
                    "name, so those projections cannot be compared",
                    "if they are the same features, name them alike in every batch",
                )
                return

    def _read(self, X: Any) -> Block:
        """Read a batch. The map suits any table, so an absent column to exclude only warns."""
        selection = self._reader.selection
        source = by_name(open_batch(X)) if selection.exclude else X
        if not isinstance(source, Columns) or not source.strict:
            return self._reader.read(source)
        if absent := excluded_in_vain(selection.exclude, source.names):
            warn(f"exclude asks for {listed(absent)}, but no column matches", "check the spelling")
        return self._reader.read(source)

    def __repr__(self) -> str:
        return f"RandomProjection({self.n_components}, projection={self._map.family!r})"

    def _to_tree(self) -> Tree:
        return {"map": vars(self._map), "reader": pipeline.saved(self._reader.settings())}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        projection = object.__new__(cls)
        projection._map = Projection(**tree["map"])
        projection._reader = Reader.checked(**pipeline.restored(tree["reader"]))
        return projection

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the state in a pickle of format 1."""
        self._map, self._reader = state["_map"], state["_reading"]


def _naming(names: Sequence[Hashable] | None) -> str:
    if names is None:
        return "none"
    if not names:
        return "empty"
    if all(isinstance(name, int | np.integer) for name in names):
        return "integers"
    return "digits" if all(isinstance(n, str) and n.isdecimal() for n in names) else "other"
