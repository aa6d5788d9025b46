"""A low-rank factorization that says how far off it is."""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamsketch.core.moments import degrees
from streamsketch.core.result import Result, feature_table, saved_array, saved_count, saved_number
from streamsketch.core.saving import Restore
from streamsketch.errors import InputError, SketchError
from streamsketch.inputs.features import Features
from streamsketch.inputs.fitted import FittedReader
from streamsketch.inputs.named import Names
from streamsketch.inputs.numbers import from_array
from streamsketch.inputs.reader import Reader
from streamsketch.lowrank.cx import CX, choose_columns
from streamsketch.lowrank.scores import Scorer
from streamsketch.numerics.arrays import Array, read_only
from streamsketch.storage.trees import Tree, require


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

        Columns and keys that the sketch did not use are ignored. With ``missing="skip"``, an
        observation with a gap gets NaN, so that the others keep their places.
        """
        block = self._scorer.fitted.read(X)
        out = np.ascontiguousarray(self._scorer.of_block(block).T)
        return out[0] if block.given[0].vector else self._oriented(out)

    def scores(self, source: Any, *, keep: Any = None, progress: bool = False) -> Any:
        """The coordinates of a whole stream, as a ``pyarrow.RecordBatchReader``.

        It has a row for each observation, in order: the kept columns, then ``component_0`` and
        so on, which are null where a row was skipped. The first batch is read at once.

        Parameters
        ----------
        source
            Anything that ``consume`` takes.
        keep
            Names or glob patterns of columns to pass through as they are. Those of a CSV file
            are text. AnnData always gives ``obs_names``, and ``keep`` chooses among its ``obs``.

        Examples
        --------
        >>> import streamsketch as ss
        >>> rows = [{"id": "007", "x": 3.0}, {"id": "008", "x": 4.0}]
        >>> pca = ss.factorize(rows, 1, exclude="id")
        >>> pca.scores(rows, keep="id").read_all().to_pydict()
        {'id': ['007', '008'], 'component_0': [3.0, 4.0]}
        """
        return self._scorer.keeping(keep).reader(source, progress)

    def write_scores(
        self,
        source: Any,
        path: str | os.PathLike[str],
        *,
        keep: Any = None,
        progress: bool = False,
    ) -> None:
        """Write `scores` as ``.parquet``, ``.arrow``, ``.csv`` or ``.npy``, in bounded memory.

        The file is replaced atomically, and may not be an input. ``.npy`` holds only the scores,
        with NaN for null. In ``.csv``, text that could be a formula gets a leading apostrophe.
        """
        self._scorer.keeping(keep).write(source, path, progress)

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

        A scaled result has ``scale`` after ``mean``. The schema's metadata holds
        ``singular_values`` and ``error`` as JSON.
        """
        own = {"mean": self.mean} | ({"scale": self.scale} if (self.scale != 1).any() else {})
        values = np.vstack([*own.values(), self.components]).T
        table = feature_table(self.features, [*own, *self._scorer.names], values)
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

    @cached_property
    def _scorer(self) -> Scorer:
        fitted = FittedReader(self._reader, self._features)
        spreads = np.sqrt(self.explained_variance)
        return Scorer(fitted, self.mean, self.components / self.scale, spreads)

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
        require(tree["reader"].keys() == reader.settings().keys(), "a setting is missing")
        components = saved_array(tree["components"], None, features.width)
        (rank, width), long = components.shape, tree["long"]
        values, squares = (saved_array(tree[name], rank) for name in ("singular_values", "squares"))
        spread = saved_array(tree["spread"], rank, nan=True)
        mean, scale = (saved_array(tree[name], width) for name in ("mean", "scale"))
        negative = any((array < 0).any() for array in (values, squares, spread))
        require(not negative and bool((scale > 0).all()), "a number is out of range")
        return cls(
            components,
            values,
            mean,
            scale,
            saved_number(tree["error"]),
            saved_count(tree["count"]),
            saved_count(tree["passes"], least=1),
            squares,
            spread,
            saved_number(tree["energy"]),
            saved_number(tree["weight"]),
            None if long is None else saved_array(long, None, rank),
            features,
            reader,
        )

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
