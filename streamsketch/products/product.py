"""An approximate matrix product that says how far off it is."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import FrozenInstanceError, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
from scipy.sparse.linalg import LinearOperator

from streamsketch.checks import limits, settings
from streamsketch.core.moments import degrees
from streamsketch.core.result import (
    Result,
    feature_table,
    saved_array,
    saved_count,
    saved_names,
    saved_number,
)
from streamsketch.core.saving import Restore
from streamsketch.errors import warn
from streamsketch.inputs.named import Names
from streamsketch.inputs.steps import pipeline
from streamsketch.inputs.steps.base import Step
from streamsketch.numerics.arrays import Array, read_only, sum_squares
from streamsketch.products.accuracy import Bound, Spread, bound_from_tree, bound_to_tree, inner
from streamsketch.products.largest import largest_entries
from streamsketch.storage.trees import Tree, from_names, from_tree, require


@dataclass(frozen=True)
class Origin:
    """How a product was made: of A alone, centered, scaled, and divided by n - 1."""

    gram: bool = False
    centered: bool = False
    scaled: bool = False
    averaged: bool = False


class Product(Result, LinearOperator):  # type: ignore[misc]
    """An estimate of a matrix product, kept as ``left @ right``. It is a SciPy LinearOperator.

    Attributes
    ----------
    left, right
        The factors, read-only.
    features, targets
        The names of the estimate's rows and columns, or None if they had none.
    count
        The number of observations behind it.
    weight
        Their total weight.
    mean, target_mean
        What was taken off each column of A and of B; zeros if the sketch did not center.
    scale, target_scale
        What each was then divided by; ones if the sketch did not scale.
    indices
        For a sample, the stream position of the observation in each column of ``left``. Merged
        shards are numbered one after another, and -1 marks a row added by a centered merge.
    spectral_bound
        For `FrequentDirections`, a certain bound on the spectral norm of the error.
    """

    def __init__(
        self,
        left: Array,
        right: Array | None,
        spread: Spread,
        bound: Bound,
        *,
        count: int,
        features: Names | None,
        targets: Names | None,
        indices: Array | None = None,
        spectral_bound: float | None = None,
        norm: float | None = None,
        weight: float | None = None,
        means: Sequence[Array] | None = None,
        scales: Sequence[Array] | None = None,
        origin: Origin | None = None,
        preprocess: Sequence[Step] = (),
    ) -> None:
        """Made by ``finalize``. Without ``right``, ``left`` is the estimate itself.

        ``means`` and ``scales`` are those of A and B. Only a pickle of format 1 has no ``means``,
        and only formats 1 and 2 have no ``origin``.
        """
        columns = (left if right is None else right).shape[1]
        LinearOperator.__init__(self, np.float64, (left.shape[0], columns))
        self.left, self._right = left, right
        self._spread, self._bound, self._norm = spread, bound, norm
        self.count, self.features, self.targets = count, features, targets
        self.indices, self.spectral_bound = indices, spectral_bound
        self.weight = float(count) if weight is None else weight
        self._means = means and [read_only(mean) for mean in means]
        scales = scales or [np.ones(width) for width in self.shape]
        self.scale, self.target_scale = scales[0], scales[1]
        self._origin = origin or self._likely_origin()
        self._steps = tuple(preprocess)
        self.__post_init__()
        self._frozen = True

    def _likely_origin(self) -> Origin:
        mirror = self.left if self._right is None else self._right
        gram = self.features == self.targets and self.left.shape == mirror.T.shape
        gram = gram and np.allclose(self.left, mirror.T, rtol=1e-6, atol=0)
        centered = any(mean.any() for mean in self._means or ())
        return Origin(gram, centered, any((s != 1).any() for s in (self.scale, self.target_scale)))

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise FrozenInstanceError(f"cannot assign to {name!r}: a result is immutable")
        super().__setattr__(name, value)

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments that would make this product again."""
        hidden = ("right", "spread", "bound", "norm", "origin")
        private = {name: vars(self)[f"_{name}"] for name in hidden} | {"preprocess": self._steps}
        public = ("left", "count", "features", "targets", "indices", "spectral_bound")
        taken = {"means": self._means, "scales": [self.scale, self.target_scale]}
        return private | taken | {name: vars(self)[name] for name in (*public, "weight")}

    def _to_tree(self) -> Tree:
        names = {"features": from_names(self.features), "targets": from_names(self.targets)}
        accuracy = {"spread": vars(self._spread), "bound": bound_to_tree(self._bound)}
        return pipeline.saved(self._arguments()) | names | accuracy | {"origin": vars(self._origin)}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        def optional(value: Any, check: Callable[..., Any], *shape: int, **how: Any) -> Any:
            return None if value is None else check(value, *shape, **how)

        def sides(pair: Any) -> list[Array]:
            return [saved_array(array, width) for array, width in zip(pair, shape, strict=True)]

        left, spread = saved_array(tree["left"], None, None), tree["spread"]
        height, inside = left.shape
        right = None if tree["right"] is None else saved_array(tree["right"], inside, None)
        shape = height, inside if right is None else right.shape[1]
        base, slope = (saved_number(spread[name], least=-math.inf) for name in ("base", "slope"))
        scales = sides(tree["scales"])
        require(all((scale > 0).all() for scale in scales), "a scale is not positive")
        require(base >= 0 or slope != 0, "its error is negative")
        return cls(
            left,
            right,
            Spread(base, slope, optional(spread["weights"], saved_array, inside)),
            bound_from_tree(tree["bound"]),
            count=saved_count(tree["count"]),
            features=saved_names(tree["features"], shape[0]),
            targets=saved_names(tree["targets"], shape[1]),
            indices=optional(tree["indices"], saved_array, inside, kinds="i"),
            spectral_bound=optional(tree["spectral_bound"], saved_number, infinite=True),
            norm=optional(tree["norm"], saved_number),
            weight=saved_number(tree["weight"]),
            means=optional(tree["means"], sides),
            scales=scales,
            origin=optional(tree["origin"], lambda saved: from_tree(saved, Origin())),
            preprocess=pipeline.from_trees(tree["preprocess"]),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        Product.__init__(self, **state)

    @property
    def preprocess(self) -> list[Step]:
        """The steps that were applied to A, as they were learned."""
        return list(self._steps)

    @property
    def mean(self) -> Array:
        return self._mean(0)

    @property
    def target_mean(self) -> Array:
        return self._mean(1)

    def _mean(self, side: int) -> Array:
        if self._means:
            return self._means[side]
        warn(
            "this result was pickled by a release that kept no means, so zeros stand in for them; "
            "if its sketch centered, finalize that again"
        )
        return read_only(np.zeros(self.shape[side]))

    @cached_property
    def right(self) -> Array:
        return read_only(np.eye(self.shape[1])) if self._right is None else self._right

    @cached_property
    def error(self) -> float:
        """An estimate of the root-mean-square Frobenius error."""
        spread = self._spread
        if not spread.slope:
            return math.sqrt(spread.base)
        if spread.weights is None:
            squared = self._squared_norm
        else:
            factors = (self.left * spread.weights, self.right)
            squared = inner(factors, factors)
        return math.sqrt(max(spread.base + spread.slope * squared, 0.0))

    @property
    def relative_error(self) -> float:
        """``error`` over an estimate of the true product's norm. Near 1 or above, it is noise."""
        if not self.error:
            return 0.0
        norm = self._norm
        if norm is None:  # an unbiased estimate's norm includes its noise
            norm = math.sqrt(max(self._squared_norm - self.error**2, 0.0))
        return self.error / norm if norm else math.inf

    def error_bound(self, delta: float) -> float:
        """A Frobenius error that is exceeded with probability at most ``delta``."""
        return self._bound.at(settings.fraction("delta", delta))

    def covariance(self) -> Product:
        """This product over n - 1, and so are its errors. n is the total ``weight``.

        After ``center=True`` it holds covariances, and with ``scale=True`` too, correlations.
        A second call changes nothing.
        """
        if self._origin.averaged:
            return self
        factor, changes = 1 / degrees(self.weight), self._arguments()
        shares = {"left": factor, "norm": factor, "spectral_bound": factor}
        if self._right is not None:
            shares["left"] = shares["right"] = math.sqrt(factor)
        changes |= {k: changes[k] * share for k, share in shares.items() if changes[k] is not None}
        changes["spread"] = replace(self._spread, base=self._spread.base * factor * factor)
        changes["bound"] = self._bound.times(factor)
        changes["origin"] = replace(self._origin, averaged=True)
        return Product(**changes)

    def top(self, n: int) -> Any:
        """The ``n`` entries of largest magnitude, largest first, without forming the product.

        They come as an Arrow table of ``feature``, ``target`` and ``value``. Positions stand in for
        absent names. Of AᵀA it lists each pair once, and no diagonal.

        Examples
        --------
        >>> import streamsketch as ss
        >>> sketch = ss.ExactProduct(center=True, scale=True)
        >>> sketch.update([{"x": t, "y": t % 2, "z": -3 * t} for t in range(5)])
        >>> [best] = sketch.finalize().covariance().top(1).to_pylist()
        >>> best["feature"], best["target"], round(best["value"], 9)
        ('x', 'z', -1.0)
        """
        rows, columns, values = self._largest(settings.whole("n", n, least=0))
        names = _labels(self.features, rows), _labels(self.targets, columns)
        return pa.table([*names, values], names=["feature", "target", "value"])

    def _largest(self, n: int) -> tuple[Array, Array, Array]:
        n = min(n, math.prod(self.shape))
        limits.check_memory(64 * n, f"a table of {n:,} entries", "ask for fewer")
        return largest_entries(self.left, self._right, n, self._origin.gram)

    def to_array(self) -> Array:
        """The estimate as a new dense array."""
        what = f"a dense {self.shape[0]:,} x {self.shape[1]:,} product"
        limits.check_memory(8 * math.prod(self.shape), what, "use its factors, left and right")
        return self.left.copy() if self._right is None else self.left @ self._right

    def to_arrow(self) -> Any:
        """The estimate as a table: a ``feature`` column, then one column for each target."""
        names = [str(name) for name in self.targets or range(self.shape[1])]
        return feature_table(self.features, names, self.to_array())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a factored product cannot become an array without a copy")
        return np.asarray(self.to_array(), dtype)

    def __repr__(self) -> str:
        noise = " (mostly noise: use a larger size)" if self.relative_error >= 1 else ""
        return (
            f"<Product {self.shape[0]:,} x {self.shape[1]:,} of {self.count:,} observations, "
            f"error {self.error:.3g}, relative error {self.relative_error:.3g}{noise}>"
        )

    def plot(self) -> Any:
        """A matplotlib figure of the estimate's spectrum beside its error (the plot extra)."""
        from streamsketch.display import figures

        core = self.left
        if self._right is not None:
            core = np.linalg.qr(core).R @ np.linalg.qr(self._right.T).R.T
        values = np.linalg.svd(core, compute_uv=False)
        return figures.spectrum_and_error(values, self.error, self.relative_error)

    def _reassessed(self, spread: Spread, bound: Bound) -> Product:
        """The same estimate, with another account of its error."""
        changes: dict[str, Any] = {"spread": spread, "bound": bound}
        return Product(**self._arguments() | changes)

    @cached_property
    def _squared_norm(self) -> float:
        if self._right is None:
            return sum_squares(self.left)
        factors = (self.left, self._right)
        return inner(factors, factors)

    def _matmat(self, other: Any) -> Any:
        return self.left @ (other if self._right is None else self._right @ other)

    def _rmatmat(self, other: Any) -> Any:
        half = self.left.T @ other
        return half if self._right is None else self._right.T @ half

    _matvec = _matmat
    _rmatvec = _rmatmat


def _labels(names: Names | None, places: Array) -> Any:
    """An Arrow column of the names at ``places``: integers if all names are, and else text."""
    if names is None:
        return pa.array(places)
    if all(type(name) is int and abs(name) < 2**63 for name in names):
        return pa.array([names[place] for place in places], pa.int64())
    return pa.array([str(names[place]) for place in places], pa.string())
