"""A low-rank factorization that says how far off it is."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamsketch.core.moments import degrees
from streamsketch.core.result import Result, feature_table
from streamsketch.core.saving import Restore
from streamsketch.errors import InputError, SketchError
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import Names
from streamsketch.inputs.numbers import from_array
from streamsketch.inputs.reader import Reader
from streamsketch.lowrank.cx import CX, choose_columns
from streamsketch.numerics.arrays import Array, read_only
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import Tree


@dataclass(frozen=True, eq=False, repr=False)
class Factorization(Result):
    """A ≈ QB, where A is the data less ``mean``, over ``scale``, and times √weight.

    Attributes
    ----------
    components
        Orthonormal directions in feature space, one to a row. Each one's largest loading is
        positive.
    singular_values
        Those of QB, largest first.
    mean
        The weighted mean of the observations; zeros if the sketch did not center.
    scale
        What each feature was divided by; ones if the sketch did not scale.
    error
        ‖A - QB‖ in the Frobenius norm. Projecting A on ``components`` loses at most this.
    count
        The number of observations behind it.
    passes
        How often the data was read.
    """

    components: Array
    singular_values: Array
    mean: Array
    scale: Array
    error: float
    count: int
    passes: int
    _squares: Array
    _spread: Array
    _energy: float
    _weight: float
    _long: Array | None
    _features: Features
    _reader: Reader

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    @property
    def features(self) -> Names | None:
        """The features' names, or None if they had none."""
        return self._features.names

    @property
    def relative_error(self) -> float:
        """``error`` / ‖A‖."""
        return self.error / math.sqrt(self._energy) if self._energy else 0.0

    @property
    def explained_variance(self) -> Array:
        """The variance of the data along each component, counting what the sketch has cut."""
        return self._squares / degrees(self._weight)

    @property
    def variance_error(self) -> Array:
        """The standard deviation of each ``explained_variance``: 0 if exact, NaN if unknown."""
        return self._spread / degrees(self._weight)

    @property
    def explained_variance_ratio(self) -> Array:
        return self._squares / (self._energy or 1.0)

    @property
    def Q(self) -> Array:
        """The factor with orthonormal columns. By rows, it needs ``both_factors=True``."""
        return self._long_factor("Q") if self._reader.by == "rows" else self.components.T

    @cached_property
    def B(self) -> Array:
        """The factor with orthogonal rows. By columns, it needs ``both_factors=True``."""
        rows = self.components if self._reader.by == "rows" else self._long_factor("B").T
        return read_only(self.singular_values[:, None] * rows)

    def transform(self, X: Any) -> Array:
        """The coordinates of observations, which are given as to ``update``.

        Keys of a dict that the sketch never saw are ignored. With ``missing="skip"``, an
        observation with a gap gets NaN, so that the others keep their places.
        """
        block = self._reader.without_targets().read(X)
        out = np.full((block.offered, self.rank), np.nan)
        if len(block):
            width = len(self.mean)
            data = self._features.align(block.given[0]).apply(block.sides[0])
            rows = Rows(data if data.shape[1] == width else data[:, :width], offset=self.mean)
            out[block.index] = rows.dots(self.components / self.scale).T
        return out[0] if block.given[0].vector else self._oriented(out)

    def inverse_transform(self, Z: Any) -> Array:
        """The observations that have these coordinates."""
        given = from_array(Z)
        coordinates = given.data if given.vector else self._oriented(given.data)
        if coordinates.shape[1] != self.rank:
            raise InputError(
                f"expected {self.rank} coordinates for each observation, got "
                f"{coordinates.shape[1]}; pass what transform() returns"
            )
        out: Array = coordinates @ (self.components * self.scale) + self.mean
        return out[0] if given.vector else self._oriented(out)

    def cx(self, n: int) -> CX:
        """``n`` actual columns of A, and the X for which A ≈ A[:, indices] @ X."""
        return choose_columns(self.B, n, self.features if self._reader.by == "rows" else None)

    def to_arrow(self) -> Any:
        """A table with a row for each feature: ``feature``, ``mean``, ``component_0`` and so on.

        The schema's metadata holds ``singular_values`` and ``error`` as JSON.
        """
        names = ["mean", *(f"component_{k}" for k in range(self.rank))]
        table = feature_table(self.features, names, np.vstack([self.mean, self.components]).T)
        facts = {"singular_values": self.singular_values.tolist(), "error": self.error}
        return table.replace_schema_metadata({k: json.dumps(v) for k, v in facts.items()})

    def plot(self) -> Any:
        """A matplotlib figure of the spectrum and the explained variance (the plot extra)."""
        from streamsketch.display import figures

        ratios, doubts = self.explained_variance_ratio, self._spread / (self._energy or 1.0)
        return figures.spectrum_and_shares(
            self.singular_values, ratios, doubts, self.relative_error
        )

    def __repr__(self) -> str:
        return (
            f"<Factorization of rank {self.rank}: {self.count:,} observations, "
            f"{len(self.mean):,} features, error {self.error:.3g}, "
            f"relative error {self.relative_error:.3g}>"
        )

    @property
    def _unexplained(self) -> float:
        """The total variance less that along the components."""
        cut = float((self._squares - self.singular_values**2).sum())
        return max(self.error**2 - cut, 0.0) / degrees(self._weight)

    def _to_tree(self) -> Tree:
        tree = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        return tree | {"features": self._features.to_tree(), "reader": self._reader.settings()}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        features, reader = Features.from_tree(tree["features"]), Reader.checked(**tree["reader"])
        tree = tree | {"features": features, "reader": reader}
        return cls(*(tree[field.name.lstrip("_")] for field in fields(cls)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        values, uncut = state["singular_values"], state["error"] ** 2 <= 1e-14 * state["_energy"]
        state["_reader"] = state.pop("_reading")
        state |= {"scale": np.ones(len(state["mean"])), "passes": 1, "_squares": values**2}
        state["_spread"] = np.full(len(values), 0.0 if uncut else np.nan)
        super().__setstate__(state)

    def _oriented(self, matrix: Array) -> Array:
        return matrix if self._reader.by == "rows" else matrix.T

    def _long_factor(self, name: str) -> Array:
        if self._long is None:
            raise SketchError(
                f"{name} grows with the stream and was not kept; build the sketch with "
                "both_factors=True, or use transform() on the data"
            )
        return self._long
